"""Least squares with constraints: Gauss-Newton steps in a trust region.

Each step solves a quadratic program with the constraints linearised. It is accepted if it lowers
the cost while the violation stays within a funnel, or if it lowers the violation, which narrows the
funnel. Where no step can meet the constraints, the result is the point that breaks them least.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, Mask
from ..errors import SolveError
from ..ranks import Ranks
from .quadratic import Rows, best_step
from .search import Deadline

#: A constraint counts as met up to this value; or where no step can do better, up to the next.
FEASIBLE = 1e-4
_NEARLY = 7e-4
MOST_ITERATIONS = 150
_FIRST_FUNNEL = 0.05
_PRICE = 1e4  # Of a unit of violation, relative to the cost.
_SMALLEST_RADIUS = 1e-9


@dataclass(frozen=True)
class Model:
    """A problem near one point, the same on every rank.

    The cost is ``value``, plus the largest of the ``rows`` in group 0 if there are any, plus the
    sum of squares of ``smoothing @ x + offsets``. All other rows must be at most 0, and ``weights``
    say how much it matters by group. A change in the cost of less than ``noise`` means nothing.
    """

    x: Array
    value: float
    gradient: Array
    hessian: Array
    rows: Rows
    weights: Array
    smoothing: Array
    offsets: Array
    noise: float

    def cost(self, like: "Model") -> float:
        """With the smoothing of another model, which may differ from this one's."""
        roughness = like.smoothing @ self.x + like.offsets
        return self.value + self.peak() + float(roughness @ roughness) / 2

    def peak(self, step: Array | None = None) -> float:
        return float(np.nan_to_num(self.rows.worst(len(self.weights), step)[0], neginf=0))

    def excesses(self, step: Array | None = None) -> Array:
        return np.maximum(self.rows.worst(len(self.weights), step)[1:], 0)

    def violation(self, step: Array | None = None) -> float:
        return float(self.excesses(step).max(initial=0))


@dataclass(frozen=True)
class Region:
    """Bounds on the variables and on ``rates @ x``. A step is measured in the ``scales``."""

    lower: Array
    upper: Array
    scales: Array
    rates: Array
    greatest_rates: Array


@dataclass(frozen=True)
class Proposal:
    """A step from a model. The groups that it leaves ``hopeless`` count as cost, at their prices.

    ``gain`` is the fall in that merit which the model expects; ``enough`` is one that matters.
    """

    origin: Model
    step: Array
    hopeless: Mask
    prices: Array
    gain: float
    enough: float

    def merit(self, model: Model) -> float:
        return model.cost(self.origin) + float(self.prices @ model.excesses())

    def violation(self, model: Model) -> float:
        """Of the other groups."""
        return float(model.excesses()[~self.hopeless].max(initial=0))


@dataclass
class Outcome:
    model: Model
    evaluations: int = 0
    converged: bool = False
    #: How many of the evaluations failed.
    failures: int = 0
    #: The cheapest point so far that meets the constraints.
    safe: Model | None = field(default=None, repr=False)


class GaussNewton:
    """``evaluate`` is collective. The first rank solves the small dense problems for all."""

    def __init__(
        self, evaluate: Callable[[Array], Model], region: Region, tolerance: float, ranks: Ranks
    ) -> None:
        self._evaluate, self._region = evaluate, region
        self._tolerance, self._ranks = tolerance, ranks

    def minimise(self, here: Model, deadline: Deadline) -> Outcome:
        """From a model at a point within the region."""
        outcome, radius, funnel = Outcome(here), 1.0, _FIRST_FUNNEL
        for _ in range(MOST_ITERATIONS):
            proposal = self._propose(here, radius)
            length = float(np.abs(proposal.step / self._region.scales).max(initial=0))
            is_met = here.violation() <= FEASIBLE
            if is_met and (outcome.safe is None or here.cost(here) < outcome.safe.cost(here)):
                outcome.safe = here
            if self._is_done(here, proposal, is_cramped=length > 0.9 * radius >= 0.9):
                outcome.converged = is_met or bool(self._propose(here, 1.0).hopeless.any())
                break
            if radius < self._tolerance and here.violation() <= _NEARLY:
                outcome.converged = True  # On a kink, where no model holds for any distance.
                break
            if radius < _SMALLEST_RADIUS or deadline.is_near():
                break
            outcome.evaluations += 1
            try:
                x = np.clip(here.x + proposal.step, self._region.lower, self._region.upper)
                there = self._evaluate(x)
            except SolveError:
                outcome.failures += 1
                radius = length / 4
                continue
            before, after = proposal.violation(here), proposal.violation(there)
            if proposal.gain > proposal.enough + before * abs(proposal.merit(here)) * (
                before > FEASIBLE
            ):
                success = (proposal.merit(here) - proposal.merit(there)) / proposal.gain
                success *= after <= max(funnel, before)
            else:
                success = 1 - after / max(before, 1e-300)
                if success > 0.05:
                    funnel = max(min(funnel, (funnel + 3 * after) / 4), FEASIBLE)
            if success > 0.05:
                outcome.model = here = there
            if success < 0.25:
                radius = length / 3
            elif success > 0.7:
                radius = max(radius, 2.5 * length)
        if outcome.converged and outcome.failures:
            # Failures narrow the trust region, in which any point soon looks like a minimum.
            outcome.converged = self._is_done(here, self._propose(here, 1.0), is_cramped=False)
        if here.violation() > _NEARLY and outcome.safe is not None:
            outcome.model = outcome.safe
        return outcome

    def _is_done(self, here: Model, proposal: Proposal, *, is_cramped: bool) -> bool:
        """A step that fills the first radius may be all that it allows, far from the end."""
        enough = proposal.enough / (1e3 if is_cramped else 1)
        return proposal.violation(here) <= FEASIBLE and proposal.gain <= enough

    def _propose(self, here: Model, radius: float) -> Proposal:
        region, x = self._region, here.x
        gradient = here.gradient + here.smoothing.T @ (here.smoothing @ x + here.offsets)
        hessian = here.hessian + here.smoothing.T @ here.smoothing
        price = _PRICE * (abs(here.cost(here)) + 1e3 * here.noise)
        prices, floors = price * here.weights, np.zeros_like(here.weights)
        prices[0], floors[0] = 1, -np.inf
        reach, rates = radius * region.scales, region.rates @ x
        box = np.maximum(region.lower - x, -reach), np.minimum(region.upper - x, reach)
        # A rate that rounding has left too high may stay so, or no step would be allowed.
        hard = (
            region.rates,
            np.minimum(-region.greatest_rates - rates, 0),
            np.maximum(region.greatest_rates - rates, 0),
        )
        step = self._ranks.on_root(
            lambda: best_step(gradient, hessian, here.rows, prices, floors, hard, box)
        )
        gain = here.peak() - here.peak(step) - gradient @ step - step @ hessian @ step / 2
        hopeless = here.excesses(step) > FEASIBLE
        prices = prices[1:] * hopeless
        gain += prices @ (here.excesses() - here.excesses(step))
        enough = self._tolerance * (abs(here.cost(here)) + 10 * prices @ here.excesses())
        return Proposal(here, step, hopeless, prices, float(gain), float(enough) + here.noise)
