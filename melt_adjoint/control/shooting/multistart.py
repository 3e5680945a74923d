"""Search a window from more than one start, where its gradient may be blind or mislead."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from ...arrays import Array
from ...errors import SolveError
from ...optimisers.choice import Optimiser
from ...optimisers.program import FEASIBLE, Deadline, Evaluation, Solution, regularised
from ..goals.limits import TOLERANCE
from .planning import PlanningProblem
from .tracking import TrackingProblem

#: Where an input that has no slope is tried, in its scale from its first guess.
_LEVELS = np.linspace(-0.5, 0.5, 5)
_FAR_OFF = 2.0  # The cost of a front that is two cells from the wanted one.
_WORSE = 0.2  # A scan ends once its cost rises by this share.
_PENALTY = 5.0  # On a guess that breaks a limit, relative to the cost.


class Multistart:
    """Runs an optimiser on a problem from each of the starts that it is asked to try."""

    def __init__(self, problem: TrackingProblem, optimiser: Optimiser, deadline: Deadline) -> None:
        self.problem, self._optimiser, self.deadline = problem, optimiser, deadline

    def descend(self, x: Array) -> Solution:
        return self._optimiser.minimise(self.problem, x, self.deadline)

    def from_first(self, plans: Iterable[Array], end: float) -> Solution:
        """From the first of some plans whose steps can be taken."""
        *others, last = plans
        for plan in others:
            with suppress(SolveError):
                return self.descend(self.problem.variables(plan, end))
        return self.descend(self.problem.variables(last, end))

    def better(self, best: Solution, x: Array, margin: float) -> Solution:
        """The search from another start, if that wins by a margin, so that rounding does not."""
        with suppress(SolveError):
            other = self.descend(x)
            if max(other.violation, best.violation) <= TOLERANCE:
                new, old = (regularised(s, self.problem.regularisation) for s in (other, best))
                return other if new < old - margin * abs(old) else best
            is_nearer = other.infeasibility < (1 - margin) * best.infeasibility
            return other if other.violation <= TOLERANCE or is_nearer else best
        return best

    def cheapest(self, best: Solution, *scans: Iterable[Array]) -> Array | None:
        """Of some guesses, the one that costs least, if that is less than a solution does."""
        found, least = None, best.value - 1e-6 * abs(best.value)
        for scan in scans:
            before = np.inf
            for x in scan:
                if self.deadline.is_near():
                    return found
                cost = np.inf
                with suppress(SolveError):
                    here = self.problem.solution(x)
                    cost = here.value + _PENALTY * abs(best.value) * here.violation**2
                if cost < least:
                    found, least = x, cost
                if cost > before + _WORSE * abs(before):
                    break
                before = cost
        return found

    def from_low_and_high(self, best: Solution, row: Array, end: float) -> Solution:
        """Before a goal is given up, settings well above and below a row are tried."""
        problem = self.problem
        assert isinstance(problem, PlanningProblem)
        span = problem.feasible_set.scales[problem.parameterisation.index[0]]
        for sign in (1, -1):
            is_lost = problem.front is not None and best.value > _FAR_OFF
            if not (is_lost or best.violation > TOLERANCE) or self.deadline.is_near():
                break
            self._optimiser.by_adjoint.move(None)
            with suppress(SolveError):
                x = problem.variables(row[None] + sign * 0.41 * span, end)
                best = self.better(best, x, 0.01)
        return best

    def beyond_slopes(self, best: Solution, margin: float) -> tuple[Solution, set[str]]:
        """Try other values of each input that has no slope. Also gives any that act with none."""
        problem, unseen = self.problem, set()
        assert isinstance(problem, PlanningProblem)
        at_first = next(iter(problem.flat_groups.values()), [])
        for index, given in enumerate(problem.space.inputs):
            # One that had no slope at the start may have found only the minimum beside it.
            is_constant = given.hold == np.inf and index in at_first
            if not (is_constant or index in problem.flat_groups.get(best.x.tobytes(), ())):
                continue
            here, is_flat = problem.evaluate(best.x), []
            for x in self._other_levels(best.x, index):
                with suppress(SolveError):
                    if not self.deadline.is_near() and self._differ(problem.evaluate(x), here):
                        best = self.better(best, x, margin)
                        is_flat.append(index in problem.flat_groups.get(x.tobytes(), ()))
            if is_flat and all(is_flat):
                unseen.add(given.key)
        return best, unseen

    def _other_levels(self, x: Array, index: int) -> Iterator[Array]:
        problem, steps = self.problem, self.problem.parameterisation
        variables, plan = steps.groups[index].variables.ravel(), problem.plan(x)
        scale = problem.feasible_set.scales[variables[0]]
        for level in problem.space.first_guess[index] + _LEVELS * scale:
            plan[:, index], other = level, x.copy()
            other[variables] = steps.nearest(plan)[variables]
            yield other

    def _differ(self, one: Evaluation, other: Evaluation) -> bool:
        """In the cost, or in how near they come to a limit."""
        pairs = zip(one.constraints.values(), other.constraints.values(), strict=True)
        moved = [self.problem.ranks.max(np.abs(a.values - b.values)) for a, b in pairs]
        return max(moved, default=0) > FEASIBLE or abs(one.value - other.value) > one.noise
