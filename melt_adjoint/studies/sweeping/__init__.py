"""Run a case for each combination of some values of its keys."""
