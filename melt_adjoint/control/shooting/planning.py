"""The problem of a `Scheduler`'s window: follow a front or a field, or make something least."""

from functools import cached_property

import numpy as np

from ...arrays import Array
from ..schedule import Schedule
from .objective import LEAST, Objective, ObjectiveProblem
from .regularisation import Smoothing
from .rollout import Rollout
from .simulation import Loss, Simulation
from .tracking import Window

_NARROWING = 2.5  # By how much one search may shorten the time, unless its steps are few.
_SHORT = 20  # So few steps count as few.
#: Bounds that are so many times what would melt the body tell nothing of an input's scale.
WIDE = 30
_RECALIBRATED = 0.1  # A change of the weights that calls for another round.


class PlanningProblem(ObjectiveProblem):
    """Gives the variables their bounds and scales, and a ragged plan its price."""

    def __init__(self, rollout: Rollout, window: Window, objective: Objective) -> None:
        super().__init__(rollout, window, objective)
        times, peak = self.times, objective.peak
        self.size = self.peak_variable + bool(peak) + self.is_timed
        least = (times[-1] - times[0]) / _NARROWING
        self._narrows = len(times) > _SHORT and objective.sense > 0 and not window.stages
        self._earliest = times[0] + (least if self._narrows else 1e-3 * (times[1] - times[0]))
        self._scales = np.zeros(0)
        #: By the bytes of some variables, the groups of channels that have no slope there.
        self.flat_groups: dict[bytes, list[int]] = {}
        units = np.eye(len(self.space.groups))
        #: For each group, the change of the variables that raises all its settings by 1.
        self.shifts = np.zeros((len(units), self.size))
        for shift, unit in zip(self.shifts, units, strict=True):
            shift[: self.parameterisation.size] = self.parameterisation.spread(unit)

    def variables(self, plan: Array, end: float) -> Array:
        rows = np.minimum(np.arange(len(self.times) - 1), len(plan) - 1)
        return self.variables_of(Schedule(np.array(self.times), plan[rows]), end)

    def variables_of(self, schedule: Schedule, end: float) -> Array:
        x, times = self.timetable(schedule), self.times
        ends = [end if times[0] < end < times[-1] else times[-1]] * self.is_timed
        if (peak := self._objective.peak) is None:
            return np.r_[x, ends]
        run = self.simulate(np.r_[x, 0, ends], np.zeros((0, self.size)))
        coldest, hottest = self.ranks.span(run.values(LEAST))
        if self._coldest == np.inf:  # A peak counts from it, so it must not move with the plan.
            start = self._start.get("temperature", run.first["temperature"])
            self._coldest = min(coldest, self.ranks.min(start.values))
            unit = self.stepper.problem.temperature_scale
            peak.quantity.fixed_range = max(hottest - self._coldest, 1e-3 * unit)
        return np.r_[x, hottest, ends]

    def is_cramped(self, end: float) -> bool:
        """Whether a shorter window would let a plan end sooner than this."""
        start = self.times[0]
        return self._narrows and end - start < 1.05 * (self._earliest - start)

    def calibrate(self, x: Array) -> bool:
        if not self.space.groups:  # Beside a layout, the end may be all that it chooses.
            self._bound(x)
            return False
        before, run = self._smoothing.weights, self.simulate(x, self.shifts)
        self.adapt(run, *self.quadratic(run))
        return not np.allclose(self._smoothing.weights, before, rtol=_RECALIBRATED, atol=0)

    def adapt(self, run: Simulation, loss: Loss, gradient: Array, hessian: Array) -> None:
        shifts = self.shifts if run.directions is None else np.eye(run.width)
        if not len(self._scales):
            self._scales = self._first_scales(run)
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

    def heat_slopes(self, run: Simulation) -> tuple[Array, Array]:
        """By group: the heat that a unit of it adds, and as much of it as would melt the body."""
        stepper, start = self.stepper, self.first_enthalpy(run)
        needed = stepper.heat_to_melt() + self.ranks.dot(stepper.volumes, np.abs(start))
        heats = run.last["enthalpy"].widened(run.width)
        heats = self.shifts @ heats if run.directions is None else heats
        net, moved = (self.ranks.total(each @ stepper.volumes) for each in (heats, np.abs(heats)))
        return net, np.divide(needed, moved, out=np.full(len(moved), np.inf), where=moved > 0)

    def first_enthalpy(self, run: Simulation) -> Array:
        return self._start.get("enthalpy", run.first["enthalpy"]).values

    def _first_scales(self, run: Simulation) -> Array:
        """By group, its range; if that is far too wide, as much as would melt the body."""
        scales, (_, amounts) = [], self.heat_slopes(run)
        for group, amount in zip(self.parameterisation.groups, amounts, strict=True):
            channels = group.channels
            if (scale := channels.high - channels.low) == np.inf:
                scale = amount if amount < np.inf else max(abs(channels.first_guess), 1)
            elif scale > WIDE * amount > 0:
                size = np.abs(run.x[group.variables] - np.clip(0, channels.low, channels.high))
                scale = min(3 * max(amount, size.max()), scale)
            scales.append(scale or 1.0)
        return np.array(scales)

    def _bound(self, first: Array) -> None:
        steps, times = self.parameterisation, self.times
        duration = (self.end(first) if self.window.stages else times[-1]) - times[0]
        more = [(times[0], times[-1])] * self.switch_count
        scales = np.r_[steps.spread(self._scales), [duration] * self.switch_count]
        if self._objective.peak:
            scales = np.r_[scales, self._objective.peak.quantity.fixed_range]
            more.append((-np.inf, np.inf))
        if self.is_timed:
            scales = np.r_[scales, duration]
            more.append((min(self._earliest, first[-1]), times[-1]))
        shares = np.r_[steps.shares(), [1.0] * len(more)]
        self.feasible_set = steps.feasible_set(scales, shares, *more)
