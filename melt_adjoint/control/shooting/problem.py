"""The planning of one window, as least squares with constraints."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...optimisers.gauss_newton import Model, Region
from ...optimisers.quadratic import Rows
from ...steps.state import State
from ...taping.replay import Dual
from ..excesses import Excesses
from ..goals.goal import Goal, Tally
from ..goals.limits import TOLERANCE
from ..goals.quantities import Seen
from ..variables.control_space import Basis, Knobs
from .objective import Objective, Sums
from .regularisation import smoothing
from .rollout import Forecast

_NARROWING = 2.5  # By how much one search may shorten the time, unless its steps are few.
_SHORT = 20
_BLOCKS = 20  # A limit that must be broken at one time is still kept in the other blocks of time.
_ON_THE_WAY = 100.0  # A limit on the way is about safety, and gives way after one at the end.


@dataclass(frozen=True)
class Past:
    """What the steps before a window leave for it."""

    settings: Array  # A row for each of the last two.
    tallies: list[Tally] = field(default_factory=list)


class Planning:
    """The variables are those of the basis and, for the least time, the end.

    ``times`` are the start and the end of each step. ``reaches_end`` says whether the last of
    them is the end of the run. Without a state, the window begins with the initial one.
    """

    def __init__(
        self,
        goal: Goal,
        objective: Objective,
        knobs: Knobs,
        forecast: Forecast,
        basis: Basis,
        state: State | None,
        times: list[float],
        past: Past,
        *,
        reaches_end: bool,
    ) -> None:
        self._goal, self._objective, self._knobs, self._forecast = goal, objective, knobs, forecast
        self.basis, self._state, self._times, self._past = basis, state, times, past
        self._step, self._ranks = goal.stepper.time_step, goal.stepper.symbols.ranks
        self.is_timed = objective.minimises == "time"
        self.size = basis.size + self.is_timed
        self._reaches_end = reaches_end
        #: By limit, from the first evaluation, so that all plans are measured alike.
        self._spreads: dict[str, float] = {}
        self._nodes_watched = min(4 + 4 * len(knobs.channels), 60)
        self._scales: Array | None = None
        self._coldest = math.inf
        least = (times[-1] - times[0]) / _NARROWING if len(times) > _SHORT else 1e-3 * self._step
        self._earliest = times[0] + least

    def is_far_off(self, model: Model) -> bool:
        """Whether it breaks a limit, or leaves the front some cells from the wanted one."""
        return model.violation() > TOLERANCE or (self._goal.front is not None and model.value > 2)

    def times(self, x: Array) -> list[float]:
        if not self.is_timed:
            return self._times
        steps = max(self._goal.stepper.grid.count(self._times[0], x[-1]), 1)
        return [*self._times[:steps], float(x[-1])]

    def plan(self, x: Array) -> Array:
        """A row of settings for each step."""
        times = self.times(x)
        shares = np.minimum(np.diff(times) / self._step + 1e-9, 1)
        rows = [self.basis.settings(x, step, share).values for step, share in enumerate(shares)]
        return np.clip(rows, *np.transpose([(c.low, c.high) for c in self._knobs.channels]))

    def region(self, near: Array) -> Region:
        """Call it after a first evaluation, at the point ``near``."""
        assert self._scales is not None
        (low, high), (rates, greatest) = self.basis.bounds(), self.basis.rates()
        if not self.is_timed:
            return Region(low, high, self._scales, rates, greatest)
        rates, earliest = np.c_[rates, np.zeros(len(rates))], min(self._earliest, near[-1])
        return Region(
            np.r_[low, earliest], np.r_[high, self._times[-1]], self._scales, rates, greatest
        )

    def is_too_long_for(self, end: float) -> bool:
        """Whether a shorter window could end sooner, or would follow the plan more finely."""
        start, last = self._times[0], self._times[-1]
        is_cramped = len(self._times) > _SHORT and end - start < 1.05 * (self._earliest - start)
        return is_cramped or (self.basis.is_thinned and end - start < 0.7 * (last - start))

    def variables(self, plan: Array, end: float) -> Array:
        """The nearest to a plan, which has a row of settings for each step or fewer."""
        x = self.basis.nearest(plan)
        is_ahead = self._times[0] < end < self._times[-1]
        return np.r_[x, end if is_ahead else self._times[-1]] if self.is_timed else x

    def evaluate(self, x: Array) -> Model:
        times, sums, watches = self.times(x), Sums(self.size), self._goal.watches
        steps = self._forecast(self._state, self.basis, x, times)
        start = before = next(steps)
        tallies = self._past.tallies or [Tally(watch.quantity.usual(start)) for watch in watches]
        pace_row = self.size - 1 if self.is_timed else None
        limits = [
            Excesses(watch, tally, start, self._nodes_watched, pace_row)
            for watch, tally in zip(watches, tallies, strict=True)
            if self._reaches_end or watch.limit.when == "always"
        ]
        heats = np.zeros(len(self._knobs.groups))
        for now, steps_left in zip(steps, reversed(range(len(times) - 1)), strict=True):
            self._objective.add(sums, before, now, len(times) - 1, is_last=not steps_left)
            for limit in limits:
                limit.add(before, now, steps_left)
            if self._scales is None:
                heats = np.maximum(heats, self._heats(now))
            before = now
        if self._scales is None:
            self._scales, self._coldest = self._first_scales(heats, start), sums.coldest
        sums.coldest = self._coldest  # A peak counts from it, so it must not move with the plan.
        return self._model(x, sums, limits, times)

    def _shift(self, group: list[int]) -> Array:
        """The change of the variables that raises some channels by 1 throughout."""
        shift = np.zeros(self.size)
        for index in group:
            shift[self.basis.courses[index].variables] = 1
        return shift

    def _heats(self, now: Seen) -> Array:
        """For each group of channels, the heat that a unit of it has moved."""
        slopes, volumes = now.enthalpy.slopes, self._goal.stepper.volumes
        moved = [self._shift(group)[: len(slopes)] @ slopes for group in self._knobs.groups]
        return np.array([self._ranks.dot(volumes, np.abs(change)) for change in moved])

    def _first_scales(self, heats: Array, start: Seen) -> Array:
        """A channel's range; without one, as much as would melt the body."""
        stepper, scales = self._goal.stepper, np.zeros(self.size)
        needed = stepper.heat_to_melt() + self._ranks.dot(
            stepper.volumes, np.abs(start.enthalpy.values)
        )
        for group, heat in zip(self._knobs.groups, heats, strict=True):
            channel = self._knobs.channels[group[0]]
            scale = channel.high - channel.low
            if scale == math.inf:
                scale = needed / heat if heat > 0 else max(abs(channel.first_guess), 1)
            scales += self._shift(group) * (scale or 1)
        if self.is_timed:
            scales[-1] = self._times[-1] - self._times[0]
        return scales

    def _model(self, x: Array, sums: Sums, limits: list[Excesses], times: list[float]) -> Model:
        assert self._scales is not None
        size = self._objective.finish(sums, times, self.is_timed)
        shifts = [self._shift(group) for group in self._knobs.groups]
        matrix, offsets = smoothing(
            self._knobs, self.basis, sums, shifts, self._scales, times, size
        )
        matrix = np.c_[matrix, np.zeros((len(matrix), int(self.is_timed)))]
        rows, weights = self._rows(sums.peaks, limits)
        return Model(
            x, sums.value, sums.gradient, sums.hessian, rows, weights, matrix, offsets, 1e-5 * size
        )

    def _rows(self, peaks: list[Dual], limits: list[Excesses]) -> tuple[Rows, Array]:
        """The peaks are group 0, and each bound has a group for each block of time."""
        found, weights, steps = [(peak, 0) for peak in peaks], [1.0], len(self._times) - 1
        for limit in limits:
            key, is_on_the_way = limit.watch.key, limit.watch.limit.when == "always"
            for by_step in limit.scaled(self._spreads.setdefault(key, limit.spread)):
                found += [
                    (rows, len(weights) + _BLOCKS * step // steps)
                    for step, rows in enumerate(by_step)
                ]
                weights += [_ON_THE_WAY / min(_BLOCKS, steps) if is_on_the_way else 1.0] * _BLOCKS
        rows = Rows(
            np.concatenate([np.zeros(0), *(part.values for part, _ in found)]),
            np.vstack(
                [np.zeros((0, self.size)), *(part.widened(self.size).T for part, _ in found)]
            ),
            np.array([group for part, group in found for _ in part.values], dtype=int),
        )
        return rows, np.array(weights)
