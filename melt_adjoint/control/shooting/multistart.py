"""Search one window for its best plan, from more than one start if need be."""

from contextlib import suppress

import numpy as np

from ...arrays import Array
from ...errors import SolveError
from ...optimisers.gauss_newton import FEASIBLE, GaussNewton, Model, Outcome
from ...optimisers.search import Deadline
from ...ranks import Ranks
from ..goals.limits import TOLERANCE
from ..variables.control_space import Knobs
from .problem import Planning

#: Where an input that has no slope is tried, in its scale from its first guess.
_LEVELS = np.linspace(-0.5, 0.5, 5)


class Descent:
    def __init__(
        self, planning: Planning, knobs: Knobs, tolerance: float, ranks: Ranks, deadline: Deadline
    ) -> None:
        self._planning, self._tolerance = planning, tolerance
        self._ranks, self._deadline = ranks, deadline
        self._low, self._high = np.array([[c.low, c.high] for c in knobs.channels]).T[:, None]
        self._inputs = knobs.inputs
        #: The trials so far, and those of them in which a step failed.
        self.evaluations = self.failures = 0
        #: The keys of the inputs that have been found to act, though they have no slope.
        self.unseen: set[str] = set()

    def first_model(self, plan: Array, end: float) -> Model:
        """From a plan or, if its steps fail, from a gentler one."""
        plans = [plan, np.clip(0, self._low, self._high)]
        plans.append(np.where(np.isfinite(self._high), self._high, plan[:1]))
        for other in plans[:-1]:
            with suppress(SolveError):
                return self._evaluate(other, end)
        return self._evaluate(plans[-1], end)

    def best(self, plan: Array, end: float, *, is_warm: bool) -> Outcome:
        """Before a goal is given up for the first time, low and high settings are tried too."""
        first = self.first_model(plan, end)
        best = self._descend(first)
        region = self._planning.region(first.x)
        span = region.scales[[course.variables[0] for course in self._planning.basis.courses]]
        for sign in (1, -1):
            if is_warm or not self._planning.is_far_off(best.model) or self._deadline.is_near():
                break
            with suppress(SolveError):
                other = self._descend(self._evaluate(plan[:1] + sign * 0.41 * span, end))
                best = other if _is_better(other, best) else best
        return best

    def look_beyond_slopes(self, best: Outcome) -> Outcome:
        """Try other values of each input that has no slope, and go on from any that act."""
        for index, knob in enumerate(self._inputs):
            origin, variables = best.model, self._planning.basis.courses[index].variables
            region = self._planning.region(origin.x)
            if origin.gradient[variables].any() or origin.rows.slopes[:, variables].any():
                continue
            for level in knob.first_guess + _LEVELS * region.scales[variables[0]]:
                if self._deadline.is_near():
                    return best
                plan = self._planning.plan(origin.x)
                plan[:, index] = level
                x = origin.x.copy()
                x[variables] = self._planning.basis.nearest(plan)[variables]
                with suppress(SolveError):
                    if _differ(model := self._trial(x), origin):
                        self.unseen.add(knob.key)
                        other = self._descend(model)
                        best = other if _is_better(other, best, margin=self._tolerance) else best
        return best

    def _evaluate(self, plan: Array, end: float) -> Model:
        return self._trial(self._planning.variables(plan, end))

    def _trial(self, x: Array) -> Model:
        self.evaluations += 1
        try:
            return self._planning.evaluate(x)
        except SolveError:
            self.failures += 1
            raise

    def _descend(self, first: Model) -> Outcome:
        region = self._planning.region(first.x)
        optimiser = GaussNewton(self._trial, region, self._tolerance, self._ranks)
        return optimiser.minimise(first, self._deadline)


def _differ(one: Model, other: Model) -> bool:
    """In the cost, or in how near they come to a limit."""
    worst, others = (each.rows.worst(len(each.weights)) for each in (one, other))
    is_same = np.allclose(worst[1:], others[1:], rtol=0, atol=FEASIBLE)
    return not is_same or abs(one.value + one.peak() - other.value - other.peak()) > one.noise


def _is_better(one: Outcome, other: Outcome, margin: float = 0.01) -> bool:
    """By a margin, so that rounding does not choose."""
    if max(one.model.violation(), other.model.violation()) <= TOLERANCE:
        return one.model.cost(other.model) < (1 - margin) * other.model.cost(other.model)
    badness = [float(each.model.weights[1:] @ each.model.excesses()) for each in (one, other)]
    return one.model.violation() <= TOLERANCE or badness[0] < (1 - margin) * badness[1]
