"""Where the searches for a plan start, and over which windows they go."""

import math
import warnings

import numpy as np

from ..arrays import Array
from ..errors import SolveWarning
from ..optimisers.program import Solution
from ..optimisers.taylor import unseen_message
from .receding_horizon import RecedingHorizon, SearchLevel
from .shooting.multistart import Multistart
from .shooting.planning import PlanningProblem
from .shooting.tracking import TrackingProblem
from .variables.jumps import inputs_in_jumps

_ROOM = 1.15  # For the least time, a window is cut to so many times its plan's length.


class Planner(RecedingHorizon):
    """Searches a window for the best plan, with no first guess from its user."""

    _tolerance: float

    def _solve(self, search: Multistart, plan: Array, *, is_cold: bool) -> Solution:
        space, end = search.problem.space, self._plan_end if self._feasible else math.inf
        gentlest = np.clip(0, space.low, space.high)[None]
        strongest = np.where(np.isfinite(space.high), space.high, plan[:1])
        best = search.from_first([plan, gentlest, strongest], end)
        if is_cold:
            best = search.from_low_and_high(best, plan[0], end)
            best, unseen = search.beyond_slopes(best, self._tolerance)
            for key in sorted(
                (unseen | inputs_in_jumps(self.goal, search.problem.times)) - self._unseen
            ):
                warnings.warn(unseen_message(key), SolveWarning, stacklevel=2)
                self._unseen.add(key)
        return best

    def _next_level(
        self, problem: TrackingProblem, level: SearchLevel, whole: list[float]
    ) -> SearchLevel | None:
        """For the least time, the window shrinks to what is needed, and grows if that fails."""
        assert isinstance(problem, PlanningProblem)
        if not (self.goal.is_timed and self._feasible):
            is_cut = len(level.times) < len(whole)
            return SearchLevel(whole, False) if level.is_coarse or is_cut else None
        start, end = whole[0], self._plan_end
        shorter = level.times[: self.stepper.grid.count(start, start + _ROOM * (end - start)) + 1]
        if self._converged and problem.is_cramped(end):
            return SearchLevel(shorter, level.is_coarse)
        return SearchLevel(shorter, False) if level.is_coarse else None
