"""What a `Scheduler` makes least: a misfit of a front or a field, or some quantity."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...physics.fields import number
from ...taping.symbols import terminals
from ..goals.cost import Cost
from ..goals.goal import Goal
from ..goals.limits import Limit, PathConstraint
from ..goals.quantities import QUANTITIES
from ..goals.quantities.base import StepOutputs
from ..goals.quantities.regional import sensible_excess
from .free_times import FreeTimeProblem
from .rollout import Output, Rollout
from .simulation import Loss, Simulation
from .tracking import Window, tracking_outputs

FRONT, LEAST = "target.front", "target.minimise"
#: Beside a target, how much the whole energy or peak counts, in squared cells.
_SECOND_PLACE = 0.1
_NOISE = 1e-5  # Of the cost's size.


class Objective:
    """What a `Scheduler` makes least in every window. ``cost`` is that of a target temperature."""

    def __init__(self, goal: Goal, cost: Cost | None) -> None:
        self.goal, self.cost, self.outputs = goal, cost, tracking_outputs(goal, cost)
        self.minimises = goal.target and goal.target.minimise
        self.tracks = goal.front is not None or cost is not None
        #: Beside a target, the size of what is to be least, from the first run.
        self.unit = 0.0
        #: For the lowest peak, the constraint that the last variable is above all temperatures.
        self.peak: PathConstraint | None = None
        if self.minimises in QUANTITIES:
            self.outputs[LEAST] = Output.of(QUANTITIES[self.minimises](goal.stepper, LEAST), "end")
        elif self.minimises == "temperature_max":
            self.peak = PathConstraint(LEAST, Limit("temperature", maximum=0), goal.stepper)
            self.outputs[LEAST] = Output.of(self.peak.quantity, "always")
        if (front := goal.front) is not None and goal.target is not None:
            excess = sensible_excess(goal.stepper)

            def misses(step: StepOutputs) -> Any:
                after = step.after
                return front(after.time, after.solid_fraction, *excess(after.enthalpy))[0]

            self.outputs[FRONT] = Output(misses, goal.target.when)


class ObjectiveProblem(FreeTimeProblem):
    """A front's distance counts in cells. The end or the peak, if least, is the last variable."""

    def __init__(self, rollout: Rollout, window: Window, objective: Objective) -> None:
        self._objective, goal, peak = objective, objective.goal, objective.peak
        super().__init__(
            rollout, window, objective.cost, goal.constraints + ([peak] if peak else [])
        )
        self.front, self._target, self.is_timed = goal.front, goal.target, goal.is_timed
        #: For the lowest peak, the temperature from which it counts.
        self._coldest = np.inf

    def allowed(
        self, constraint: PathConstraint, sign: int, x: Array, times: list[float]
    ) -> tuple[Array, Array]:
        if constraint is self._objective.peak:
            return np.full(len(times), x[-1]), np.ones(len(times))
        return super().allowed(constraint, sign, x, times)

    @cached_property
    def _follows(self) -> bool:
        return self._target is None or self._target.when == "always"

    @cached_property
    def _shares(self) -> Array:
        lengths = np.diff(self.times)
        return lengths / lengths.sum() if self._follows else np.ones(len(lengths))

    @cached_property
    def step_weights(self) -> Array:
        """So a front that is a cell off counts as its solid fraction's misfit would."""
        if self.front is None or self._cost is None:
            return self._shares
        cells = [self.front.patches(time).cell for time in self.times[1:]]
        return self._shares * self._cost.length / np.array(cells)

    def loss(self, run: Simulation) -> Loss:
        objective, (value, gradients), curvatures = self._objective, self.papers_cost(run), {}
        if self.is_timed:
            duration = run.x[-1] - self.times[0]
            return Loss(duration, {}, duration, _NOISE * duration, by_last_variable=1.0)
        if self.front is not None and self._target is not None:
            misses, counts = run.values(FRONT), [len(each.values) for each in run.series[FRONT]]
            weights = self._target.solid_fraction_weight * self._shares[-len(counts) :].repeat(
                counts
            )
            value += float(weights @ misses**2) / 2
            gradients[FRONT], curvatures[FRONT] = weights * misses, weights
        if objective.minimises is None:
            size = abs(value) or 1.0 if self.front is None else 1.0
            return Loss(value, gradients, size, _NOISE * size, curvatures)

        least = float(run.x[-1] - self._coldest if objective.peak else run.values(LEAST)[0])
        size = abs(least) or (1.0 if objective.peak else 1e-6 * self.stepper.heat_to_melt())
        weight = 1.0
        if objective.tracks:
            objective.unit = objective.unit or size
            weight, size = _SECOND_PLACE / objective.unit, 1.0
        if objective.tracks and self.front is None:
            # The weight is in proportion to the misfit, and so has the misfit's slope.
            factor = 1 + weight * np.sign(value) * least
            gradients = {name: factor * g for name, g in gradients.items()}
            weight = weight * abs(value)
        loss = Loss(value + weight * least, gradients, size, _NOISE * size, curvatures)
        if objective.peak:
            return replace(loss, by_last_variable=weight)
        return replace(loss, gradients=gradients | {LEAST: np.array([weight])})


def papers_terms(goal: Goal, price: float | None, change_price: float) -> Cost | None:
    """Their cost, if the target has a temperature or terms, or if a price is given."""
    target = goal.target
    prices = {"control.change_cost": change_price, "control.cost": 0.0 if price is None else price}
    priced = [key for key, value in prices.items() if number(value, key, 0)]
    if priced and not (target and target.is_tracked and goal.flux_bounds):
        raise InputError(
            f"{priced[0]}: prices a controlled flux against a front or a temperature, and there "
            "is no such pair. Remove it."
        )
    if target is None or not (priced or target.temperature is not None or target.terms):
        return None
    usual = 0.0 if target.temperature is None else 1e-4
    cost = Cost(
        goal.stepper, target, usual if price is None else price, change_price, sees_front=False
    )
    if target.terms:
        goal.refuse_inputs("target.terms", terminals(goal.stepper.symbols.adopt(cost.own_terms)))
    return cost
