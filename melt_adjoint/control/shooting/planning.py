"""The problem of a `Scheduler`'s window: follow a front or a field, or make something least."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...physics.fields import number
from ...taping.replay import Dual
from ...taping.symbols import terminals
from ..goals.cost import Cost
from ..goals.goal import Goal
from ..goals.limits import Limit, PathConstraint
from ..goals.quantities import QUANTITIES
from ..goals.quantities.base import StepOutputs
from ..goals.quantities.regional import sensible_excess
from .regularisation import Smoothing
from .rollout import Fields, Output, Rollout, Stage
from .simulation import Loss, Simulation
from .tracking import TrackingProblem, Window, tracking_outputs

FRONT, LEAST = "target.front", "target.minimise"
#: Beside a target, how much the whole energy or peak counts, in squared cells.
_SECOND_PLACE = 0.1
_NOISE = 1e-5  # Of the cost's size.
_NARROWING = 2.5  # By how much one search may shorten the time, unless its steps are few.
_SHORT = 20  # So few steps count as few.
_NUDGE = 1e-4  # Of a step, for the difference that gives the slopes by the end.
_RECALIBRATED = 0.1  # A change of the weights that calls for another round.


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


class PlanningProblem(TrackingProblem):
    """A front's distance counts in cells. The end or the peak, if least, is the last variable."""

    def __init__(self, rollout: Rollout, window: Window, objective: Objective) -> None:
        self._objective, goal, peak = objective, objective.goal, objective.peak
        super().__init__(
            rollout, window, objective.cost, goal.constraints + ([peak] if peak else [])
        )
        self.front, self._target = goal.front, goal.target
        self.is_timed, times = objective.minimises == "time", self.times
        self.size = self.parameterisation.size + (self.is_timed or bool(peak))
        least = (times[-1] - times[0]) / _NARROWING
        self._earliest = times[0] + (least if len(times) > _SHORT else 1e-3 * (times[1] - times[0]))
        self._coldest, self._scales = np.inf, np.zeros(0)
        #: By the bytes of some variables, the groups of channels that have no slope there.
        self.flat_groups: dict[bytes, list[int]] = {}
        units = np.eye(len(self.space.groups))
        #: For each group, the change of the variables that raises all its settings by 1.
        self._shifts = np.zeros((len(units), self.size))
        self._shifts[:, : self.parameterisation.size] = list(
            map(self.parameterisation.spread, units)
        )

    def variables(self, plan: Array, end: float) -> Array:
        x, times = self.parameterisation.nearest(plan), self.times
        if self.is_timed:
            return np.r_[x, end if times[0] < end < times[-1] else times[-1]]
        if (peak := self._objective.peak) is None:
            return x
        run = self.simulate(np.r_[x, 0], np.zeros((0, self.size)))
        coldest, hottest = self.ranks.span(run.values(LEAST))
        if self._coldest == np.inf:  # A peak counts from it, so it must not move with the plan.
            start = self._start.get("temperature", run.first["temperature"])
            self._coldest = min(coldest, self.ranks.min(start.values))
            peak.quantity.fixed_range = hottest - self._coldest or 1.0
        return np.r_[x, hottest]

    def plan(self, x: Array) -> Array:
        within = self.parameterisation.nearest(x[self.parameterisation.index])
        rows = [stage.settings.values for stage in self.stages(np.r_[within, x[len(within) :]])]
        return np.clip(rows, self.space.low, self.space.high)

    def end(self, x: Array) -> float:
        return float(x[-1]) if self.is_timed else self.times[-1]

    def is_cramped(self, end: float) -> bool:
        """Whether a shorter window would let a plan end sooner than this."""
        start = self.times[0]
        return len(self.times) > _SHORT and end - start < 1.05 * (self._earliest - start)

    def stages(self, x: Array) -> list[Stage]:
        if not self.is_timed:
            return super().stages(x)
        last = max(int(np.searchsorted(self.times, x[-1] - self.stepper.grid.slack)) - 1, 0)
        return [*super().stages(x)[:last], self._last_stage(x, last, float(x[-1]))]

    def _last_stage(self, x: Array, step: int, end: float) -> Stage:
        start, whole = self.times[step], self.times[step + 1] - self.times[step]
        settings = self.parameterisation.settings(x, step, min((end - start) / whole + 1e-9, 1))
        return Stage(end, self.stepper.grid.length(start, end), settings, is_last=True)

    def observe(self, run: Simulation, index: int, before: Fields, after: Fields) -> None:
        """No derivative is taken by a step's length, so the last step is taken once more."""
        super().observe(run, index, before, after)
        if not self.is_timed or self.times[index + 1] < run.x[-1] - self.stepper.grid.slack:
            return
        end, (start, latest) = run.x[-1], self.times[index : index + 2]
        nudge = _NUDGE * (latest - start) * (1 if end - start < latest - end else -1)
        guess = {name: after[name].values for name in self.stepper.carried}
        other = self.rollout.step(before, self._last_stage(run.x, index, end + nudge), None, guess)
        for name in self.rollout.outputs:
            here = after[name]
            run.by_end[name] = slope = (other[name].values - here.values) / nudge
            slopes = here.widened(run.width) + np.outer(run.last_variable, slope)
            after[name] = Dual(here.values, slopes)

    def allowed(
        self, constraint: PathConstraint, sign: int, x: Array, times: list[float]
    ) -> tuple[Array, Array]:
        if constraint is self._objective.peak:
            return np.full(len(times), x[-1]), np.ones(len(times))
        allowed, slopes = super().allowed(constraint, sign, x, times)
        if self.is_timed:
            nudge = _NUDGE * min(times[-1] - self.times[0], self.stepper.time_step)
            slopes[-1] = (allowed[-1] - constraint.bound(sign, [times[-1] - nudge])[0]) / nudge
        return allowed, slopes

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

    def calibrate(self, x: Array) -> bool:
        before, run = self._smoothing.weights, self.simulate(x, self._shifts)
        self.adapt(run, *self.quadratic(run))
        return not np.allclose(self._smoothing.weights, before, rtol=_RECALIBRATED, atol=0)

    def adapt(self, run: Simulation, loss: Loss, gradient: Array, hessian: Array) -> None:
        shifts = self._shifts if run.directions is None else np.eye(run.width)
        if not len(self._scales):
            self._scales = self._first_scales(run, shifts)
            self._bound(run.x)
        gains = np.sqrt(np.maximum(np.sum(shifts @ hessian * shifts, axis=1), 0))
        self.regularisation = self._smoothing(gains, self._scales, loss.size, self.end(run.x))
        slopes = [gradient[:, None], *(found.readings.tangents for found in run.residuals.values())]
        acts = np.any([each.any(axis=1) for each in slopes], axis=0)
        self.flat_groups[run.x.tobytes()] = [
            group for group, shift in enumerate(shifts) if not self.ranks.any(acts[shift > 0])
        ]

    @cached_property
    def _smoothing(self) -> Smoothing:
        travel = 0.0
        if self.front is not None and self._follows:
            travel = sum(map(self.front.travel, self.times[:-1], self.times[1:]))
        is_priced = self._cost is not None and self.space.actuator is not None
        return Smoothing(self.parameterisation, self.size, travel, flux_is_priced=is_priced)

    def _first_scales(self, run: Simulation, shifts: Array) -> Array:
        """By group, its range; without one, as much as would melt the body."""
        stepper, scales = self.stepper, []
        start = self._start.get("enthalpy", run.first["enthalpy"]).values
        heats = shifts @ run.last["enthalpy"].widened(run.width)
        needed = stepper.heat_to_melt() + self.ranks.dot(stepper.volumes, np.abs(start))
        for group, added in zip(self.space.groups, heats, strict=True):
            heat, scale = self.ranks.dot(stepper.volumes, np.abs(added)), group.high - group.low
            if scale == np.inf:
                scale = needed / heat if heat > 0 else max(abs(group.first_guess), 1)
            scales.append(scale or 1.0)
        return np.array(scales)

    def _bound(self, first: Array) -> None:
        steps, times = self.parameterisation, self.times
        scales, shares, more = steps.spread(self._scales), steps.shares(), []
        if self.is_timed:
            scales = np.r_[scales, times[-1] - times[0]]
            more = [(min(self._earliest, first[-1]), times[-1])]
        elif self._objective.peak:
            scales = np.r_[scales, self._objective.peak.quantity.fixed_range]
            more = [(-np.inf, np.inf)]
        self.feasible_set = steps.feasible_set(scales, np.r_[shares, [1.0] * len(more)], *more)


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
