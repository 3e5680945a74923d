"""Apply values that are known in advance for every step."""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..arrays import Array, write
from ..steps.state import State
from .decision import Decision, Strategy
from .goals.goal import Goal


class Playback(Strategy):
    """A strategy that applies a known schedule, so that a plan or a fit can be run again.

    Each row of ``values`` holds the goal's inputs until its time in ``ends``. ``flux`` gives the
    controlled flux at the nodes, from a step's end and length.
    """

    actuator = None

    def __init__(
        self,
        goal: Goal,
        ends: Array,
        values: Array,
        flux: Callable[[float, float], Array] | None = None,
    ) -> None:
        self.stepper, self.goal = goal.stepper, goal
        self._ends, self._values, self._flux = ends, values, flux

    def check(self, times: Sequence[float]) -> None:
        self.goal.check(times)

    def begin(self, state: State, end: float, *, is_initial: bool) -> Decision:
        inputs = self._apply(self.stepper.grid.after(state.time, end))
        state = self.stepper.initial_state() if is_initial else state
        return self._decision(state, fd.Function(self.stepper.space, name="flux"), inputs)

    def decide(self, state: State, *, end: float | None = None) -> Decision:
        time, length = self.stepper.grid.next_step(state.time, end)
        inputs, flux = self._apply(time), fd.Function(self.stepper.space, name="flux")
        given = None if self._flux is None else write(flux, self._flux(time, length))
        return self._decision(self.stepper.advance(state, given, end=end), flux, inputs)

    def memory(self) -> dict[str, Any]:
        return {}

    def recall(self, memory: dict[str, Any], latest: Decision) -> None:
        """Nothing has been learnt on the way."""

    def _apply(self, time: float) -> dict[str, float]:
        row = int(np.searchsorted(self._ends, time - self.stepper.grid.slack))
        pairs = list(
            zip(self.goal.inputs, self._values[min(row, len(self._ends) - 1)], strict=True)
        )
        for each, value in pairs:
            write(each.value, value)
        return {each.name: float(value) for each, value in pairs}

    def _decision(self, state: State, flux: fd.Function, inputs: dict[str, float]) -> Decision:
        return Decision(
            flux=flux, state=state, cost=0.0, evaluations=0, converged=True, inputs=inputs
        )
