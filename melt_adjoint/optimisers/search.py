"""What every optimiser shares: the scaled problem, the best point so far, and when to stop."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pyadjoint import ReducedFunctional

from ..arrays import Array
from ..errors import SolveError
from ..ranks import Ranks
from .plan import Plan

MOST_ITERATIONS = 1000
_STALLED_STEPS = 4
_SHORT_STEP = 30  # In tolerances.


class OutOfTime(Exception):
    """Leaves an optimiser's loop."""


class Deadline:
    def __init__(self, seconds: float | None, ranks: Ranks) -> None:
        self._asked = time.perf_counter()
        self._end = None if seconds is None else self._asked + seconds
        self._ranks = ranks
        #: Whether any work has been left undone for lack of time.
        self.was_met = False

    def is_near(self) -> bool:
        """Whether work as long as that since the last call would pass it. Collective."""
        if self._end is None:
            return False
        before, self._asked = self._asked, time.perf_counter()
        self.was_met |= self._ranks.any(2 * self._asked - before > self._end)
        return self.was_met


@dataclass(frozen=True)
class Trial:
    x: Array
    cost: float
    gradient: Array


class Search:
    """One minimisation of a reduced functional within bounds.

    The optimiser sees x, the flux scaled so that its Euclidean norm is the root mean square over
    the boundary in units of ``flux_scale``. No tolerance then depends on the mesh.
    """

    def __init__(
        self,
        functional: ReducedFunctional,
        start: Plan,
        bounds: tuple[float, float],
        flux_scale: float,
        tolerance: float,
        deadline: Deadline,
    ) -> None:
        self.ranks = start.ranks
        self.evaluations = self.failures = 0
        self._has_settled = self.may_restart = False
        #: The curvature of the cost along the first step that had any.
        self.first_curvature = 0.0
        #: The size of the gradient at the latest iterate, where no bound blocks it.
        self.slope = 0.0
        self._functional = functional
        self._plan = start
        self._bounds = bounds
        self._tolerance = tolerance
        self._deadline = deadline
        shares = np.broadcast_to(start.areas / self.ranks.sum(start.areas), start.values.shape)
        self._scale = (np.sqrt(shares / len(shares)) / flux_scale).ravel()
        self.lower, self.upper = (bound * self._scale for bound in bounds)
        self.start = np.clip(start.values.ravel() * self._scale, self.lower, self.upper)
        self._latest: Trial | None = None
        self._best: Trial | None = None
        self._failure: Trial | None = None
        self._iterates: list[Trial] = []
        self._size = self._first_slope = 0.0
        self._curvature = np.inf
        self._bracketed = False

    @property
    def converged(self) -> bool:
        """A search that a failed step has stopped is at no minimum."""
        if self._failure is not None and self._best is not None:
            return self._has_settled and not self._is_near(self._failure, self._best, _SHORT_STEP)
        return self._has_settled

    def optimiser_converged(self) -> None:
        """By a test of its own, which the user has asked for."""
        self._has_settled = True

    def plan(self, x: Array) -> Plan:
        values = np.clip(x / self._scale, *self._bounds)
        return self._plan.like(values.reshape(self._plan.values.shape))

    def evaluate(self, x: Array) -> Trial:
        if self._latest is None or not self.ranks.same(self._latest.x, x):
            if self._latest is not None and self._deadline.is_near():
                raise OutOfTime
            self.evaluations += 1
            try:
                cost = float(self._functional(self.plan(x)))
            except SolveError:
                if self._best is None:
                    raise
                self.failures += 1
                self._latest = self._failure = self._turn_back(x, self._best)
                return self._latest
            gradient = self._functional.derivative().values.ravel() / self._scale
            self._latest = trial = Trial(x.copy(), cost, gradient)
            if self._best is not None and self._is_near(trial, self._best):
                self._bracketed |= self._brackets(trial, self._best)
            else:
                self._bracketed &= self._best is not None and cost >= self._best.cost
            if self._best is None or cost <= self._best.cost:
                self._best, self._size = trial, max(self._size, self._norm(x))
        return self._latest

    def _turn_back(self, x: Array, best: Trial) -> Trial:
        """Stands in for a point where a step fails: a parabola whose minimum lies well before."""
        step = x - best.x
        fall = abs(self.ranks.dot(best.gradient, step)) or abs(best.cost) or 1.0
        return Trial(x.copy(), best.cost + fall, 3 * fall * step / self.ranks.dot(step, step))

    def hessian(self, x: Array) -> Callable[[Array], Array]:
        x = x.copy()

        def times(direction: Array) -> Array:
            self.evaluate(x)  # The tape may since have been at a point that was rejected.
            change = self._plan.like((direction / self._scale).reshape(self._plan.values.shape))
            return self._functional.hessian(change).values.ravel() / self._scale

        return times

    def accept(self, x: Array) -> bool:
        """Note the optimiser's new iterate, and say whether it should stop.

        On a smooth piece of the cost, the gradient over the least curvature seen estimates the
        distance left. At a kink the gradient never vanishes, but the steps do.
        """
        best = self._best
        trial = best if best is not None and self.ranks.same(best.x, x) else self.evaluate(x)
        if self._iterates:
            step, change = x - self._iterates[-1].x, trial.gradient - self._iterates[-1].gradient
            if (bending := self.ranks.dot(step, change)) > 0:
                self._curvature = min(self._curvature, bending / self.ranks.dot(step, step))
                self.first_curvature = self.first_curvature or self._curvature
        self._iterates = [*self._iterates[-_STALLED_STEPS:], trial]

        blocked = np.where(trial.gradient > 0, x <= self.lower, x >= self.upper)
        self.slope = slope = self._norm(np.where(blocked, 0, trial.gradient))
        self._first_slope = self._first_slope or slope
        # A long step may have taken its curvature from another piece.
        settled = len(self._iterates) > 1 and self._is_near(trial, self._iterates[-2], _SHORT_STEP)
        close = settled and np.isfinite(self._curvature) and slope <= self._reach * self._curvature
        stalled = len(self._iterates) > _STALLED_STEPS and self._is_near(trial, self._iterates[0])
        self._has_settled = bool(slope <= 1e-9 * self._first_slope or close or stalled)
        assert self._best is not None
        if (
            self._has_settled
            and not self._is_near(trial, self._best, _SHORT_STEP)
            and trial.cost - self._best.cost > 1e-9 * abs(trial.cost)
        ):
            # A line search has passed over a better point, which the result would be.
            self._has_settled, self.may_restart = False, True
            self.start, self._iterates, self._curvature = self._best.x, [], np.inf
            return True
        return self._has_settled

    def line_search_failed(self) -> None:
        """That is convergence if the cost turns upwards within the tolerance.

        Otherwise a search that has still found a better point may start again from there.
        """
        assert self._best is not None
        self._has_settled = self._bracketed
        moved = not self.ranks.same(self._best.x, self.start)
        self.may_restart = moved and not self._has_settled
        self.start, self._iterates = self._best.x, []

    def finish(self) -> Plan:
        """The best plan, at which the tape is left."""
        assert self._best is not None
        plan = self.plan(self._best.x)
        if self._best is not self._latest:
            self._functional(plan)
        return plan

    @property
    def _reach(self) -> float:
        return self._tolerance * self._size

    def _is_near(self, one: Trial, other: Trial, tolerances: float = 1) -> bool:
        return self._norm(one.x - other.x) <= tolerances * self._reach

    def _brackets(self, one: Trial, other: Trial) -> bool:
        step = one.x - other.x
        turns = self.ranks.dot(one.gradient, step) * self.ranks.dot(other.gradient, step) <= 0
        return turns or abs(one.cost - other.cost) <= 1e-13 * abs(other.cost)

    def _norm(self, x: Array) -> float:
        return self.ranks.dot(x, x) ** 0.5
