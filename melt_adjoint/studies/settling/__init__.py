"""Before a run is recorded, settle its cells, its steps and its plan, for all of its products."""
