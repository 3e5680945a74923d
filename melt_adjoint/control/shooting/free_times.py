"""A window in which the search chooses when some steps end: at each switch, and at its own end."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...upstream import Indices
from ..schedule import Schedule
from ..variables.parameterisation import Settings, Stretches
from ..variables.segmentation import segments
from .stage import Stage
from .tracking import TrackingProblem

_SLIVER = 1e-3  # Of a step. No two switches are nearer, unless they are the same.
_ROUNDING = 1e-8
_INSTANT = 3e-4  # Of a step. In so short a time, a surface's temperature hardly moves.


class FreeTimeProblem(TrackingProblem):
    """After the settings, its variables are the times of switching, and if it ``is_timed`` its end.

    A switch cuts its step in two. The switches of one input count in rising order.
    """

    #: Whether each stage begins with a very short step, if a limited quantity may peak there.
    #: A whole step sees only the mean of the heat flow, which falls off quickly after a jump.
    resolves_jumps = False

    @cached_property
    def switches(self) -> list[tuple[Stretches, Indices]]:
        """Each group in stages, with the variables that are the times between these."""
        found, first = [], self.parameterisation.size
        for group in (group for group in self.parameterisation.groups if group.is_staged):
            found.append((group, first + np.arange(len(group.variables) - 1)))
            first += len(group.variables) - 1
        return found

    @cached_property
    def switch_count(self) -> int:
        return sum(len(variables) for _, variables in self.switches)

    def plan(self, x: Array) -> Array:
        steps = self.parameterisation
        within = x.copy()
        for group in (group for group in steps.groups if not group.is_staged):
            within[group.variables] = steps.nearest(x[steps.index])[group.variables]
        rows = np.array([stage.settings.values for stage in self.stages(within)])
        for bound in (self.space.low, self.space.high):  # Nobody should have to read 39.9999999.
            rows = np.where(np.abs(rows - bound) < _ROUNDING * np.abs(rows).max(0), bound, rows)
        return np.clip(rows, self.space.low, self.space.high)

    def ends(self, x: Array) -> list[float] | None:
        is_cut = self.switch_count or self._has_peaks
        return [stage.time for stage in self.stages(x)] if is_cut else None

    def end(self, x: Array) -> float:
        return float(x[-1]) if self.is_timed else self.times[-1]

    def schedule(self, x: Array) -> Schedule:
        times = [self.times[0], *(stage.time for stage in self.stages(x))]
        return Schedule(np.array(times), self.plan(x))

    def timetable(self, schedule: Schedule) -> Array:
        """The variables of the settings and the switches that come nearest to a schedule."""
        steps, times = self.parameterisation, np.array(self.times)
        x = np.r_[steps.nearest(schedule.during(times)), np.zeros(self.switch_count)]
        for place, (group, switches) in enumerate(self.switches):
            column = schedule.settings[:, group.channels.columns.start]
            levels, between = segments(schedule.times, column, len(group.variables))
            low, high = (bounds[group.variables[:, 0]] for bounds in steps.bounds())
            x[group.variables[:, 0]] = np.clip(levels, low, high)
            # Two inputs that switch at the very same time would share one slope.
            between = between + [2 * place * self._sliver(times, time) for time in between]
            x[switches] = np.clip(between, times[0], times[-1])
        return x

    def by_lengths(self, x: Array, stages: Sequence[Stage], slopes: Array) -> Array:
        """From a cost's slope by the length of each stage to its gradient by the variables."""
        gradient = np.zeros(len(x))
        for stage, slope in zip((each for each in stages if each.length), slopes, strict=True):
            for variable in () if stage.is_rigid else stage.moving:
                gradient[variable] += slope if variable == stage.ends_at else -slope
        return gradient

    def stages(self, x: Array) -> list[Stage]:
        if not (self.is_timed or self.switch_count or self._has_peaks):
            return super().stages(x)
        found, start, starts_at, times = [], self.times[0], None, np.array(self.times)
        switched = self._switch_times(x)
        for end, ends_at in (cuts := self._cuts(x, switched)):
            step = int(np.clip(times.searchsorted((start + end) / 2) - 1, 0, len(times) - 2))
            span, length = times[step + 1] - times[step], self.stepper.grid.length(start, end)
            settings = self._staged(x, self.parameterisation.settings(x, step), switched, start)
            stage = Stage(end, length, settings, end == cuts[-1][0], step, span, starts_at, ends_at)
            found.append(self._blended(x, stage) if stage.is_last and self.is_timed else stage)
            start, starts_at = end, ends_at
        return found

    def _switch_times(self, x: Array) -> dict[int, float]:
        """By variable, in rising order. Those that differ keep a sliver apart."""
        times, found, latest = np.array(self.times), {}, (self.times[0], self.times[0])
        for variable in sorted((int(v) for _, each in self.switches for v in each), key=x.item):
            if (time := float(x[variable])) > latest[0]:
                latest = time, max(time, latest[1] + self._sliver(times, time))
            found[variable] = latest[1]
        return found

    @staticmethod
    def _sliver(times: Array, time: float) -> float:
        step = int(np.clip(times.searchsorted(time), 1, len(times) - 1))
        return _SLIVER * float(times[step] - times[step - 1])

    @cached_property
    def _has_peaks(self) -> bool:
        """Whether something is limited on the way that may peak just after a stage begins."""
        limited = (each for each, _ in self._constraints if each.limit.when == "always")
        is_asked = self.resolves_jumps and bool(self.window.stages)
        return is_asked and any(not each.quantity.is_temperature for each in limited)

    def _cuts(self, x: Array, switched: dict[int, float]) -> list[tuple[float, int | None]]:
        """When each stage ends, and any variable that says so."""
        times, end = np.array(self.times), self.end(x)
        kept, cuts = times[1:] < end - self.stepper.grid.slack, dict[float, int | None]()
        for variable, time in switched.items():
            if times[0] < time < end - self._sliver(times, time):
                kept &= np.abs(times[1:] - time) > self.stepper.grid.slack
                cuts.setdefault(time, variable)
        starts = {times[0]: None} | cuts if self._has_peaks else {}
        cuts |= dict.fromkeys(times[1:][kept].tolist())
        for time, at in starts.items():
            soon = time + self._sliver(times, time) * _INSTANT / _SLIVER
            if min(each for each in (*cuts, end) if each > time) > 2 * soon - time:
                cuts[soon] = at
        return [*sorted(cuts.items()), (end, len(x) - 1 if self.is_timed else None)]

    def _staged(
        self, x: Array, settings: Settings, switched: dict[int, float], time: float
    ) -> Settings:
        """With each input in stages at the level that it has from this time on."""
        if not self.switch_count:
            return settings
        values, terms = settings.values.copy(), [(v.copy(), w) for v, w in settings.terms]
        for group, switches in self.switches:
            level = group.variables[sum(switched[each] <= time for each in switches), 0]
            values[group.channels.columns] = x[level]
            for variables, _ in terms:
                variables[group.channels.columns] = level
        return Settings(values, terms)

    def _blended(self, x: Array, stage: Stage) -> Stage:
        """A last step that is cut short goes only so far from the settings before it."""
        steps, share = self.parameterisation, (stage.time - self.times[stage.step]) / stage.span
        blend, none = (steps.settings(x, stage.step, s) for s in (min(share + 1e-9, 1), 0.0))
        own = np.zeros(len(blend.values), dtype=bool)
        for group, _ in self.switches:
            own[group.channels.columns] = True
        ((variables, _),) = stage.settings.terms
        terms = [(np.where(own, variables, each), weights) for each, weights in blend.terms]
        settings = Settings(np.where(own, stage.settings.values, blend.values), terms)
        drift = np.where(own, 0, x[steps.index[stage.step]] - none.values) / stage.span
        return replace(stage, settings=settings, drift=drift)
