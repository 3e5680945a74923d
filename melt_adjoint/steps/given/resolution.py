"""Warn where the mesh or the step is too coarse for a user's formula or table."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ...arrays import Array, place_name
from ...errors import CoarseMeshWarning, KeyedWarning, LongStepWarning, warn_about
from ...physics.fields import GivenField, kind_of
from ...taping.quadrature.boxes import Cells, SinglePoint
from ...taping.quadrature.integrand import Budget, Integrand, Samples, coordinates_in
from ...taping.symbols import Symbols
from .averages import IntegrationDomains

_SEARCH = Budget(
    ordinary=3_000, extended=10_000, at_most=40_000, fine_points=200_000, skips_zeros=False
)
# What may be lost of a peak, as a share of the data's scale.
_LOST_IN_A_STEP = 0.25
_LOST_IN_A_CELL = 0.4
_MISSED_BY_SAMPLES = 0.1
_BLENDED = 0.03  # Of a body's resistance or conductance: what its cells' means may leave in doubt.


class Resolution:
    """Warns if a field has a peak that the cells or the steps do not resolve.

    It finds the field's extremes, and looks at its course in time and its shape there. ``usual``
    are the values from which it counts: 0, or the temperatures at the start.
    """

    def __init__(
        self,
        given: GivenField,
        places: IntegrationDomains,
        symbols: Symbols,
        usual: Sequence[float],
    ) -> None:
        self._given, self._places, self._symbols, self._usual = given, places, symbols, usual

    def check(self, times: Array) -> None:
        """Collective. The times are the start, and the end of each step."""
        symbols, expression = self._symbols, self._symbols.adopt(self._given.expression)
        for part in expression if expression.ufl_shape else [expression]:
            varies = coordinates_in(part, symbols)
            if "field" in varies or not varies & {"space", "time"}:
                continue
            self._integrand = Integrand(part, symbols)
            numbers = [symbol for symbol in self._integrand.inputs if symbol in symbols.originals]
            self._at = symbols.complete({}, numbers)
            cells = (
                self._places.cells(self._given.boundary)
                if "space" in varies
                else SinglePoint([0.0])
            )
            span = self._integrand.knots(times[0], times[-1] if "time" in varies else times[0])
            extremes = self._extremes(cells, span)
            self._scale = float(np.ptp([value for value, _, _ in extremes] + list(self._usual)))
            self._scale = max(self._scale, 1e-6 * abs(extremes[0][0]))
            if "space" in varies:
                self._warn(CoarseMeshWarning, (self._too_narrow(cells, t) for _, _, t in extremes))
            if "space" in varies and kind_of(self._given.name) == "conductivity":
                self._warn(CoarseMeshWarning, (self._blended(cells, t) for _, _, t in extremes))
            if "time" in varies and len(times) > 1:
                self._warn(LongStepWarning, (self._too_brief(x, times) for _, x, _ in extremes))

    def _warn(self, kind: type[KeyedWarning], complaints: Iterable[str | None]) -> None:
        if complaint := next(filter(None, complaints), None):
            warn_about(self._given.name, complaint, kind)

    def _samples(self, cells: Cells, times: Array) -> Iterator[Samples]:
        return self._integrand.sweep(self._at, cells, times, _SEARCH)

    def _extremes(self, cells: Cells, times: Array) -> list[tuple[float, Array, float]]:
        """The highest and the lowest value, each with its place and time."""
        rows = []
        for part in self._samples(cells, times):
            values = np.where(np.isfinite(part.values), part.values, 0)
            for index in (values.argmax(), values.argmin()) if values.size else ():
                moment, place, box = np.unravel_index(index, values.shape)
                where = [*part.places[:, 0, place, box], part.times[moment, 0, box]]
                rows.append([values.flat[index], *where])
        found = np.array([row for own in cells.ranks.comm.allgather(rows) for row in own])
        extremes = found[[found[:, 0].argmax(), found[:, 0].argmin()]]
        return [(row[0], row[1:-1], row[-1]) for row in extremes]

    def _too_narrow(self, cells: Cells, time: float) -> str | None:
        instant, ranks = np.array([time, time]), cells.ranks
        loads, means = np.zeros(len(cells.points)), np.zeros(len(cells.nodes))
        for part in self._samples(cells, instant):
            by_corner = part.by_corner(np.nan_to_num(part.values))
            loads += cells.to_nodes(part.boxes.simplices.cells, by_corner)
            means += np.bincount(part.boxes.simplices.cells, by_corner.sum(axis=1), len(means))
        sizes = self._places.sizes(self._given.boundary, degree=2)
        nodal = cells.owned(loads)[sizes > 0] / sizes[sizes > 0]
        if not ranks.any(sizes > 0):  # The axis of a body of revolution.
            return None
        kept = ranks.max(nodal), ranks.min(nodal)
        peaks = self._extremes(cells, instant)
        for sign, (peak, place, _), left in zip((1, -1), peaks, kept, strict=True):
            if sign * (peak - left) > _LOST_IN_A_CELL * self._scale:
                return self._narrow(f"reaches {peak:.4g} near {place_name(place)}")
        if not self._given.is_sampled:
            return None
        corners = cells.points[cells.nodes].T
        areas = cells.sizes * cells.circumferences(corners.mean(axis=1))
        means /= np.where(areas > 0, areas, np.nan)
        sampled = self._integrand.values(self._at, corners, instant[:1, None])
        missed = np.nan_to_num(np.maximum(means - sampled.max(0), sampled.min(0) - means))
        worst, place = ranks.worst(missed, corners.mean(axis=1).T)
        if worst > _MISSED_BY_SAMPLES * self._scale:
            return self._narrow(f"has a peak near {place_name(place)}")
        return None

    def _blended(self, cells: Cells, time: float) -> str | None:
        """A cell conducts as its mean does, but layers in series as their harmonic mean."""
        sizes, sums, resistances = np.zeros((3, len(cells.nodes)))
        for part in self._samples(cells, np.array([time, time])):
            values = np.where(part.values > 0, part.values, 1)
            for total, power in ((sizes, 0), (sums, 1), (resistances, -1)):
                by_box = part.by_corner(values**power).sum(axis=1)
                total += np.bincount(part.boxes.simplices.cells, by_box, len(total))
        counts = self._places.domain.in_cells(self._given.cells) & (sizes > 0)
        sizes, sums, resistances = sizes[counts], sums[counts], resistances[counts]
        doubt, ranks = 1 - sizes**2 / (sums * resistances), cells.ranks
        share = max(ranks.dot(doubt, total) / ranks.sum(total) for total in (sums, resistances))
        if share <= _BLENDED:
            return None
        _, place = ranks.worst(doubt, cells.points[cells.nodes[counts]].mean(axis=1))
        return (
            f"changes steeply near {place_name(place)}, within less than a cell. Each cell "
            f"conducts as its mean, so temperature differences may be some {share:.0%} off. Put "
            "the change on the cells' faces, as regions do, or raise mesh.cells."
        )

    def _narrow(self, finding: str) -> str:
        outcome = (
            "It is read at single points, which misrepresent that peak."
            if self._given.is_sampled
            else "Its heat is all there, but the temperature near it is not resolved."
        )
        return (
            f"{finding}, within less than a cell. {outcome} Raise mesh.cells, or refine "
            "mesh.file there."
        )

    def _too_brief(self, place: Array, times: Array) -> str | None:
        lost, peaks = self._lost_in_time(place, times)
        if lost[worst := int(lost.argmax())] <= 1:
            return None
        around = times[max(worst - 1, 0) : worst + 3]
        step = np.diff(around).max()
        advice = "Shorten time.step."
        for parts in (2, 5, 10, 20, 50, 100, 200, 500, 1000):
            shorter = np.arange(around[0], around[-1] + step / parts / 2, step / parts)
            inside = (shorter[1:] > times[worst]) & (shorter[:-1] < times[worst + 1])
            if self._lost_in_time(place, shorter)[0][inside].max(initial=0) <= 1:
                advice = f"Shorten time.step to about {step / parts:.2g}."
                break
        outcome = (
            "It is read at the end of each step, which misrepresents that peak."
            if self._given.is_sampled
            else "Each step gets its mean, so the temperature's peaks are not resolved."
        )
        return (
            f"reaches {peaks[worst]:.4g} between t = {times[worst]:g} and {times[worst + 1]:g}, "
            f"for much less than a step. {outcome} {advice}"
        )

    def _lost_in_time(self, place: Array, times: Array) -> tuple[Array, Array]:
        """By step: how far the field goes beyond the means nearby, over what is allowed; and to."""
        ends = self._integrand.values(self._at, place[:, None], times)
        means = np.zeros(len(times) - 1)
        lows, highs = means + np.inf, means - np.inf
        knots = np.union1d(times, self._integrand.knots(times[0], times[-1]))
        for part in self._samples(SinglePoint(place), knots):
            steps = np.searchsorted(times, part.boxes.times.mean(axis=0)).clip(1, len(means)) - 1
            values = np.nan_to_num(part.values)
            means += np.bincount(steps, part.by_corner(values)[:, 0], len(means))
            np.minimum.at(lows, steps, values.min(axis=(0, 1)))
            np.maximum.at(highs, steps, values.max(axis=(0, 1)))
        means *= (times[-1] - times[0]) / np.diff(times)
        # A ramp may well have its extreme at the start or the end of the run.
        is_straight = np.abs(2 * means - ends[:-1] - ends[1:]) < 0.4 * np.abs(np.diff(ends))
        first, last = (ends[side] if is_straight[side] else means[side] for side in (0, -1))
        nearby = np.array([np.r_[first, means[:-1]], means, np.r_[means[1:], last]])
        above, below = highs - nearby.max(axis=0), nearby.min(axis=0) - lows
        lost = np.maximum(above, below) / _LOST_IN_A_STEP
        if self._given.is_sampled:
            read = np.array([ends[:-1], ends[1:]])
            missed = np.maximum(means - read.max(axis=0), read.min(axis=0) - means)
            lost = np.fmax(lost, missed / _MISSED_BY_SAMPLES)
        return lost / (self._scale or 1), np.where(above > below, highs, lows)
