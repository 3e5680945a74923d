"""Apply values that are known in advance for every step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..arrays import Array, write
from ..steps.heat.rates import HeatRates
from ..steps.state import State
from ..taping.tape import Values
from .decision import Decision, Strategy
from .goals.goal import Goal
from .goals.quantities.base import StepOutputs
from .periodic import starting_state
from .variables.actuator import Actuator


class Playback(Strategy):
    """A strategy that applies a known schedule, so that a plan or a fit can be run again.

    Each row of ``values`` holds the goal's inputs until its time in ``ends``, where a step ends
    too. Any further columns are the values that make up the flux. ``flux`` gives that at the nodes,
    from a step's end and length.

    With the ``outcome`` of the search that made the schedule, its decisions report that search as
    its own would have, and a run for the least time ends with the schedule. ``cost`` is a step's.
    """

    actuator: Actuator | None = None
    can_repeat = True

    def __init__(
        self,
        goal: Goal,
        ends: Array,
        values: Array,
        flux: Callable[[float, float], Array] | None = None,
        *,
        outcome: Decision | None = None,
        cost: Callable[[StepOutputs], float] | None = None,
    ) -> None:
        self.stepper, self.goal, self.outcome = goal.stepper, goal, outcome
        self._ends, self._values, self._flux, self._cost = ends, values, flux, cost
        self._heat_rates = cache(partial(HeatRates, self.stepper))

    def check(self, times: Sequence[float]) -> None:
        self.goal.check(times)

    def begin(self, state: State, end: float, *, is_initial: bool) -> Decision:
        row = self._apply(self.stepper.grid.after(state.time, self._stop(state.time, end)))
        state = self._start(end) if is_initial else state
        inputs = row[: len(self.goal.inputs)].copy()
        for column, each in enumerate(self.goal.inputs if self.outcome else ()):
            inputs[column] = inputs[column] if each.start is None else each.start
        first = self._decision(state, fd.Function(self.stepper.space, name="flux"), inputs)
        return replace(first, converged=True)

    def decide(self, state: State, *, end: float | None = None) -> Decision:
        end = self._stop(state.time, end)
        time, length = self.stepper.grid.next_step(state.time, end)
        row, flux = self._apply(time), fd.Function(self.stepper.space, name="flux")
        given = None if self._flux is None else write(flux, self._flux(time, length))
        decision = self._decision(self.stepper.advance(state, given, end=end), flux, row)
        if self._cost is not None:
            decision = replace(decision, cost=self._cost_of(state, decision, length))
        if (outcome := self.outcome) is None or float(state.time):
            return decision
        # The first step carries the whole search.
        work = outcome.evaluations, outcome.failed_trials
        return replace(decision, evaluations=work[0], failed_trials=work[1])

    def memory(self) -> dict[str, Any]:
        return {}

    def recall(self, memory: dict[str, Any], latest: Decision) -> None:
        """Nothing has been learnt on the way."""

    def _start(self, end: float) -> State:
        times, grid = [0.0], self.stepper.grid
        while self.stepper.problem.periodic and grid.count(times[-1], end) > 0:
            times.append(grid.after(times[-1], self._stop(times[-1], end)))
        values = lambda time: self._values[self._row(time)]  # noqa: E731
        return starting_state(self.stepper, times, self.goal.inputs, values, self._flux)

    def _row(self, time: float) -> int:
        """That of the step which ends then."""
        row = int(np.searchsorted(self._ends, time - self.stepper.grid.slack))
        return min(row, len(self._ends) - 1)

    def _stop(self, start: float, end: float | None) -> float | None:
        """The time that the step from a start must not pass."""
        slack = self.stepper.grid.slack
        later = self._ends[np.searchsorted(self._ends, float(start) + slack, "right") :]
        return float(later[0]) if len(later) and (end is None or later[0] < end - slack) else end

    def _apply(self, time: float) -> Array:
        row = self._values[self._row(time)]
        for each, value in zip(self.goal.inputs, row, strict=False):
            write(each.value, value)
        return row

    @no_annotations
    def _cost_of(self, before: State, decision: Decision, length: float) -> float:
        assert self._cost is not None
        start, after, flux = float(before.time), decision.state, decision.flux
        earlier = np.zeros_like(self.stepper.volumes)
        if self._flux is not None and start:
            row = self._row(start)
            earlier = self._flux(start, start - (self._ends[row - 1] if row else 0.0))
        rates = cache(lambda: self._heat_rates()(before, after, flux, length))
        return self._cost(StepOutputs(before, after, length, flux, rates, Values(earlier)))

    def _decision(self, state: State, flux: fd.Function, row: Array) -> Decision:
        values, amplitudes = np.split(row, [len(self.goal.inputs)])
        own: dict[str, Any] = {"flux": flux, "state": state, "cost": 0.0, "evaluations": 0}
        own["inputs"] = {k.name: float(u) for k, u in zip(self.goal.inputs, values, strict=True)}
        own["extremes"] = (amplitudes.min(), amplitudes.max()) if len(amplitudes) else (0.0, 0.0)
        if self.outcome is None:
            return Decision(**own, converged=True)
        end = float(self._ends[-1]) if self.goal.is_timed else None
        return replace(self.outcome, **own, failed_trials=0, end=end)
