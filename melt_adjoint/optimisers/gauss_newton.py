"""Minimise by tangents: Gauss-Newton steps in a trust region, with the constraints linearised.

Each step solves a quadratic program with an exact penalty (Fletcher's Sl1QP, 1987). It is accepted
if it lowers the cost while the violation stays within a funnel, or if it lowers the violation,
which narrows the funnel (Gould and Toint, 2010). Where no step can meet the constraints, the result
is the point that breaks them least.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from ..errors import SolveError
from .program import (
    FEASIBLE,
    NEARLY_FEASIBLE,
    Deadline,
    NonlinearProgram,
    QuadraticModel,
    Solution,
    regularised,
)
from .quadratic import best_step

MOST_ITERATIONS = 150
_FIRST_FUNNEL = 0.05
_PRICE = 1e4  # Of a unit of violation, relative to the cost.
_SMALLEST_RADIUS = 1e-9
_ON_A_BOUND = 3e-6  # Of a variable's scale.
_SOLVED_TO = 1e-8  # Of all that the cost could change within the box.
_MOST_UNSOLVED = 5
_KINK = 10  # A curvature that no smooth cost has, relative to the cost and a variable's scale.


@dataclass(frozen=True)
class TrialStep:
    """A step from a model. The groups that it leaves ``infeasible`` count as cost, at their prices.

    ``gain`` is the fall in that merit which the model expects; ``enough`` is one that matters.
    """

    origin: QuadraticModel
    step: Array
    infeasible: Mask
    prices: Array
    gain: float
    enough: float

    def merit(self, model: QuadraticModel) -> float:
        cost = regularised(model, self.origin.regularisation)
        return cost + float(self.prices @ model.constraints.excesses())

    def violation(self, model: QuadraticModel) -> float:
        """Of the other groups."""
        return float(model.constraints.excesses()[~self.infeasible].max(initial=0))

    @property
    def is_for_cost(self) -> bool:
        """Whether it is judged by the cost, and not by the violation."""
        violation = self.violation(self.origin)
        at_stake = violation * abs(self.merit(self.origin)) * (violation > FEASIBLE)
        return self.gain > self.enough + at_stake

    def success(self, model: QuadraticModel) -> float:
        """The share of the expected gain that it has brought."""
        return (self.merit(self.origin) - self.merit(model)) / self.gain

    def is_spoilt(self, model: QuadraticModel, funnel: float) -> bool:
        """Whether it fails by the curvature of the constraints alone."""
        allowed = max(funnel, self.violation(self.origin))
        return self.violation(model) > allowed and self.success(model) > 0.25

    def kinks(self, model: QuadraticModel, length: float, scales: Array) -> Mask:
        """The few variables that have spoilt it by crossing a kink of the cost, as of a tariff."""
        origin = self.origin
        jumps = (model.gradient - origin.gradient - origin.hessian @ self.step) * np.sign(self.step)
        found = jumps * scales > _KINK * abs(origin.value) * length
        if not (self.is_for_cost and 2 * found.sum() <= len(found)) or self.success(model) > 0.7:
            return found & False
        lost = (1 - self.success(model)) * self.gain
        return found & (jumps[found] @ np.abs(self.step[found]) > lost / 2)

    def is_negligible(self, *, is_cramped: bool = False) -> bool:
        """A step that fills the first radius may be all that it allows, far from the end."""
        enough = self.enough / (1e3 if is_cramped else 1)
        return self.violation(self.origin) <= FEASIBLE and self.gain <= enough


class GaussNewton:
    """The optimiser for few variables. It stops at a relative gain below the ``tolerance``."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        #: The radius from which a search begins. A small one suits a start that is nearly right.
        self.first_radius = 1.0
        #: The radius and the funnel of a search that ran out of time, for the next to go on with.
        self._unfinished: tuple[float, float] | None = None

    @property
    def is_unfinished(self) -> bool:
        return self._unfinished is not None

    def minimise(self, program: NonlinearProgram, x: Array, deadline: Deadline) -> Solution:
        here, safe = program.model(x), None  # The cheapest point that meets the constraints.
        feasible, (radius, funnel) = (
            program.feasible_set,
            self._unfinished or (self.first_radius, _FIRST_FUNNEL),
        )
        self._unfinished = None
        converged, failures, unsolved = False, 0, 0
        visited, widest_radius = [here.x], np.inf
        limits = np.full(len(here.x), np.inf)  # For each variable, a radius of its own.
        for _ in range(MOST_ITERATIONS):
            is_met, term = here.violation <= FEASIBLE, here.regularisation
            if is_met and (safe is None or regularised(here, term) < regularised(safe, term)):
                safe = here
            if (trial := self._trial(program, here, np.minimum(radius, limits))) is None:
                radius, unsolved = radius / 4, unsolved + 1
                if unsolved < _MOST_UNSOLVED:
                    continue
                break
            length = float(np.abs(trial.step / feasible.scales).max(initial=0))
            if trial.is_negligible(is_cramped=length > 0.9 * radius >= 0.9 * self.first_radius):
                widest = trial if is_met or radius == 1 else self._trial(program, here, 1.0)
                converged = is_met or bool(widest and widest.infeasible.any())
                break
            if radius < self.tolerance and here.violation <= NEARLY_FEASIBLE:
                converged = True  # On a kink, where no model holds for any distance.
                break
            if radius < _SMALLEST_RADIUS:
                break
            if deadline.cuts_short():
                self._unfinished = max(radius, 10 * self.tolerance), funnel
                break
            try:
                there = _moved(program, here, trial.step)
                if trial.is_for_cost and trial.is_spoilt(there, funnel) and not deadline.is_near():
                    there = self._corrected(program, there, length)
            except SolveError:
                radius, failures = length / 4, failures + 1
                continue
            before, after = trial.violation(here), trial.violation(there)
            if trial.is_for_cost:
                success = trial.success(there) * (after <= max(funnel, before))
            else:
                success = 1 - after / max(before, 1e-300)
                if success > 0.05:
                    funnel = max(min(funnel, (funnel + 3 * after) / 4), FEASIBLE)
            moves = np.abs(trial.step / feasible.scales)
            kinks = trial.kinks(there, length, feasible.scales)
            limits = np.where(kinks, moves / 3, np.maximum(limits, 2 * moves * (success > 0.7)))
            if success > 0.05:
                # The groups that count as cost change from step to step, which allows a circle.
                distances = np.abs((np.array(visited) - there.x) / feasible.scales).max(axis=1)
                widest_radius = length / 3 if distances.min() < 0.01 * length else widest_radius
                here = there
                visited.append(here.x)
            if success < 0.25 and not kinks.any():
                radius = length / 3
            elif success > 0.7:
                radius = max(radius, 2.5 * length)
            radius = min(radius, widest_radius)
        if converged and (failures or unsolved) and radius < 1:
            # Failures narrow the trust region, in which any point soon looks like a minimum.
            widest = self._trial(program, here, 1.0)
            converged = widest is not None and widest.is_negligible()
        working = None
        if here.violation > NEARLY_FEASIBLE and safe is not None:
            here, working = safe, here.x if self._unfinished else None
        infeasibility = float(here.constraints.priorities @ here.constraints.excesses())
        return Solution(here.x, here.value, here.violation, infeasibility, converged, working)

    def _corrected(
        self, program: NonlinearProgram, there: QuadraticModel, radius: float
    ) -> QuadraticModel:
        """The second-order correction (Fletcher, 1982): a short step back to the constraints."""
        nearness = np.diag((radius * program.feasible_set.scales) ** -2.0)
        flat: dict[str, Any] = {
            "value": 1.0,
            "gradient": 0 * there.x,
            "regularisation": None,
            "noise": 0.0,
        }
        back = self._trial(program, replace(there, hessian=nearness, **flat), radius / 2)
        return there if back is None or back.infeasible.any() else _moved(program, there, back.step)

    def _trial(
        self, program: NonlinearProgram, here: QuadraticModel, radius: float | Array
    ) -> TrialStep | None:
        reach = radius * program.feasible_set.scales
        return self.step_within(program, here, here.x - reach, here.x + reach)

    def step_within(
        self, program: NonlinearProgram, here: QuadraticModel, lower: Array, upper: Array
    ) -> TrialStep | None:
        """None if its quadratic program was not solved. The first rank solves it for all."""
        feasible, x, rows = program.feasible_set, here.x, here.constraints
        gradient, hessian, term = here.gradient, here.hessian, here.regularisation
        if term is not None:
            gradient = gradient + term.gradient(x)
            hessian = hessian + (term.matrix.T @ term.matrix).toarray()
        cost = abs(regularised(here, term))
        prices = _PRICE * (cost + 1e3 * here.noise) * rows.priorities
        box = np.maximum(feasible.lower, lower) - x, np.minimum(feasible.upper, upper) - x
        hard = np.zeros((0, len(x))), x[:0], x[:0]
        if (most := feasible.greatest_rates) is not None:
            # A rate that rounding has left too high may stay so, or no step would be allowed.
            now = feasible.rates @ x
            hard = feasible.rates.toarray(), np.minimum(-most - now, 0), np.maximum(most - now, 0)
        step = program.ranks.on_root(lambda: best_step(gradient, hessian, rows, prices, hard, box))
        if step is None:
            return None
        before, after = rows.excesses(), rows.excesses(step)
        infeasible = after > FEASIBLE
        prices = prices * infeasible
        gain = prices @ (before - after) - gradient @ step - step @ hessian @ step / 2
        enough = self.tolerance * (cost + 10 * prices @ before) + here.noise
        enough += _SOLVED_TO * np.abs(gradient) @ np.maximum(-box[0], box[1])
        may_stay = (box[0] <= 0).all() and (box[1] >= 0).all()
        if gain < -enough and may_stay and not before.any():
            return None  # It is worse than no step at all.
        return TrialStep(here, step, infeasible, prices, float(gain), float(enough))


def _moved(program: NonlinearProgram, here: QuadraticModel, step: Array) -> QuadraticModel:
    """An interior-point method stops just short of a bound, which the user would have to read."""
    feasible, x = program.feasible_set, here.x + step
    for sign, bound in ((-1, feasible.lower), (1, feasible.upper)):
        is_on_it = (sign * (bound - x) < _ON_A_BOUND * feasible.scales) & (sign * step >= 0)
        x = np.where(is_on_it, bound, x)
    return program.model(np.clip(x, feasible.lower, feasible.upper))
