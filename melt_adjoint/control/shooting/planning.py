"""The problem of a `Scheduler`'s window: follow a front or a field, or make something least."""

from functools import cached_property

import numpy as np

from ...arrays import Array
from .objective import LEAST, Objective, ObjectiveProblem
from .regularisation import Smoothing
from .rollout import Rollout
from .simulation import Loss, Simulation
from .tracking import Window

_NARROWING = 2.5  # By how much one search may shorten the time, unless its steps are few.
_SHORT = 20  # So few steps count as few.
_RECALIBRATED = 0.1  # A change of the weights that calls for another round.


class PlanningProblem(ObjectiveProblem):
    """Gives the variables their bounds and scales, and a ragged plan its price."""

    def __init__(self, rollout: Rollout, window: Window, objective: Objective) -> None:
        super().__init__(rollout, window, objective)
        times, peak = self.times, objective.peak
        self.size = self.parameterisation.size + (self.is_timed or bool(peak))
        least = (times[-1] - times[0]) / _NARROWING
        self._earliest = times[0] + (least if len(times) > _SHORT else 1e-3 * (times[1] - times[0]))
        self._scales = np.zeros(0)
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

    def is_cramped(self, end: float) -> bool:
        """Whether a shorter window would let a plan end sooner than this."""
        start = self.times[0]
        return len(self.times) > _SHORT and end - start < 1.05 * (self._earliest - start)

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
