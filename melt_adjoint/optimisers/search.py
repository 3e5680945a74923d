"""What TAO and ROL share: the scaled problem, the best point so far, and when to stop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array, Mask
from ..errors import SolveError
from ..ranks import Ranks
from .program import Deadline, FeasibleSet

MOST_ITERATIONS = 1000
_STALLED_STEPS = 4
_SHORT_STEP = 30  # In tolerances.
_STIFF = 1e-2  # Of the tolerance, for the steps on a stiff function.
_PATIENCE = 20  # So many iterations that gain less than the noise, on average, are the end.


class OutOfTime(Exception):
    """Leaves an optimiser's loop."""


class SmoothFunction(Protocol):
    """What a search minimises. Its derivatives are those at the latest point."""

    ranks: Ranks
    #: A change in its value that means nothing.
    noise: float
    #: Whether a penalty bends it far more in some directions, so that short steps prove little.
    is_stiff: bool

    def value(self, x: Array) -> float: ...

    def gradient(self) -> Array: ...

    def hessian_product(self, direction: Array) -> Array: ...


@dataclass(frozen=True)
class Trial:
    """A point that has been evaluated."""

    x: Array
    cost: float
    gradient: Array
    noise: float = 0.0


class Search:
    """One minimisation of a function within bounds.

    The optimiser sees variables whose Euclidean norm is the root mean square of the function's own,
    each in its scale. No tolerance then depends on the mesh or the step. The first rank holds them.
    """

    def __init__(
        self,
        function: SmoothFunction,
        start: Array,
        feasible: FeasibleSet,
        tolerance: float,
        deadline: Deadline,
    ) -> None:
        self.ranks = function.ranks
        self._has_settled = self.may_restart = False
        #: The curvature of the cost along the first step that had any.
        self.first_curvature = 0.0
        #: The size of the gradient at the latest iterate, where no bound blocks it.
        self.slope = 0.0
        self._function, self._feasible = function, feasible
        self._tolerance, self._deadline = tolerance, deadline
        self._own = slice(None if self.ranks.comm.rank == 0 else 0)
        self._scale = (np.sqrt(feasible.shares) / feasible.scales)[self._own]
        # The size of the variables counts from here, and not from a zero that they cannot reach.
        self._origin = np.clip(0, feasible.lower, feasible.upper)[self._own]
        self.lower, self.upper, x = (
            (values[self._own] - self._origin) * self._scale
            for values in (feasible.lower, feasible.upper, start)
        )
        self.start = self._first = np.clip(x, self.lower, self.upper)
        self._costs: list[float] = []
        self._latest: Trial | None = None
        self._best: Trial | None = None
        self._failure: Trial | None = None
        self._iterates: list[Trial] = []
        self._size = self._first_slope = 0.0
        self._curvature = self._cost_at_failure = np.inf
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

    @property
    def has_moved(self) -> bool:
        assert self._best is not None
        return self._norm(self._best.x - self._first) > _SHORT_STEP * self._reach

    def _unscaled(self, x: Array) -> Array:
        values = self.ranks.from_root(x / self._scale + self._origin)
        return np.clip(values, self._feasible.lower, self._feasible.upper)

    def evaluate(self, x: Array) -> Trial:
        if self._latest is None or not self.ranks.same(self._latest.x, x):
            if self._latest is not None and self._deadline.is_near():
                raise OutOfTime
            try:
                cost = self._function.value(self._unscaled(x))
            except SolveError:
                if self._best is None:
                    raise
                self._latest = self._failure = self._turn_back(x, self._best)
                return self._latest
            gradient = self._function.gradient()[self._own] / self._scale
            if self._function.is_stiff:
                # A penalty's pull on variables that cannot move would spoil the secant updates.
                gradient = np.where(self._blocked(x, gradient), 1e-9 * gradient, gradient)
            self._latest = trial = Trial(x.copy(), cost, gradient, self._function.noise)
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
            change = self.ranks.from_root(direction / self._scale)
            return self._function.hessian_product(change)[self._own] / self._scale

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

        blocked = self._blocked(x, trial.gradient)
        self.slope = slope = self._norm(np.where(blocked, 0, trial.gradient))
        self._first_slope = self._first_slope or slope
        strictness = _STIFF if self._function.is_stiff else 1.0
        # A long step may have taken its curvature from another piece.
        settled = len(self._iterates) > 1 and self._is_near(trial, self._iterates[-2], _SHORT_STEP)
        close = (
            settled
            and np.isfinite(self._curvature)
            and slope <= strictness * self._reach * self._curvature
        )
        stalled = len(self._iterates) > _STALLED_STEPS and self._is_near(
            trial, self._iterates[0], strictness
        )
        self._costs = [*self._costs[-_PATIENCE:], trial.cost]
        if len(self._costs) > _PATIENCE:
            stalled |= 0 <= self._costs[0] - trial.cost < _PATIENCE * trial.noise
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
        self._has_settled = bool(self._bracketed)
        moved = not self.ranks.same(self._best.x, self.start)
        if self._function.is_stiff:  # A kink may run along a valley.
            gain, self._cost_at_failure = self._cost_at_failure - self._best.cost, self._best.cost
            self._has_settled = bool(gain <= self._best.noise or (self._bracketed and not moved))
        self.may_restart = moved and not self._has_settled
        self.start, self._iterates = self._best.x, []

    def finish(self) -> Array:
        """The best point, at which the function is left."""
        assert self._best is not None
        x = self._unscaled(self._best.x)
        if self._best is not self._latest:
            self._function.value(x)
        return x

    @property
    def _reach(self) -> float:
        return self._tolerance * self._size

    def _blocked(self, x: Array, gradient: Array) -> Mask:
        return np.where(gradient > 0, x <= self.lower, x >= self.upper)

    def _is_near(self, one: Trial, other: Trial, tolerances: float = 1) -> bool:
        return self._norm(one.x - other.x) <= tolerances * self._reach

    def _brackets(self, one: Trial, other: Trial) -> bool:
        step = one.x - other.x
        turns = self.ranks.dot(one.gradient, step) * self.ranks.dot(other.gradient, step) <= 0
        return turns or abs(one.cost - other.cost) <= 1e-13 * abs(other.cost)

    def _norm(self, x: Array) -> float:
        return self.ranks.dot(x, x) ** 0.5
