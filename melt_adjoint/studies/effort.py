"""Roughly what a run takes, before it is begun."""

from dataclasses import dataclass

from ..readers.meshes.box import most_nodes

#: Rough seconds on one core, by dimension: for each node, to set up; and for each step of one.
_SET_UP, _STEP = {1: 2e-5, 2: 3e-5, 3: 2e-4}, {1: 2e-6, 2: 6e-6, 3: 2e-5}
_STEP_WITH_FLOW = {2: 1e-4, 3: 2e-3}


@dataclass(frozen=True)
class Effort:
    """For the runs of one case."""

    dimension: int
    has_flow: bool
    solves_per_step: int = 1

    def seconds(self, nodes: int, steps: int) -> float:
        each = (_STEP_WITH_FLOW if self.has_flow else _STEP)[self.dimension]
        solving = steps * self.solves_per_step * (5e-3 + nodes * each)
        return 1 + nodes * _SET_UP[self.dimension] + solving

    def fits(self, nodes: int) -> bool:
        return nodes < most_nodes(self.dimension, has_flow=self.has_flow)
