"""Fields that come from recorded numbers: a table in time, and a flux on boundary points.

Each becomes a Firedrake function with a ``record``, whose ``at_time(time, step)`` gives its values.
"""

from collections.abc import Sequence
from itertools import combinations
from types import SimpleNamespace

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Array, Mask, node_coordinates, nodes_on
from ..errors import InputError
from .domain import Domain
from .nearest import PointTree


def _check_covers(name: str, first: float, last: float, time: float, step: float) -> None:
    slack = 1e-6 * step
    if first > max(time - step, 0) + slack or time > last + slack:
        raise InputError(
            f"{name} covers t = {first:g} to {last:g}, which does not cover the step to "
            f"t = {time:g}. Extend the table so that it runs from 0 to the end, or end sooner."
        )


class Table:
    """A field in time alone, linear between the given values.

    Args:
        times: Two or more, which increase and cover the run.
        values: One for each time.
        name: What messages call it.
    """

    #: What was read, in one line, if it came from a file.
    understood = ""

    def __init__(self, times: ArrayLike, values: ArrayLike, *, name: str = "the table") -> None:
        self._times, self._values = np.array(times, dtype=float), np.array(values, dtype=float)
        # Steps remember what they have read.
        self._times.flags.writeable = self._values.flags.writeable = False
        self.name = name
        if self.times.ndim != 1 or self.times.shape != self.values.shape or len(self.times) < 2:
            raise InputError(f"{name} needs two or more times, and a value for each.")
        if not (np.isfinite(self.times) & np.isfinite(self.values)).all():
            raise InputError(f"{name} holds NaN or infinity. Remove those rows.")
        if not (np.diff(self.times) > 0).all():
            raise InputError(
                f"{name} has times that do not increase. Sort them, and remove repeats."
            )

    @property
    def times(self) -> Array:
        return self._times

    @property
    def values(self) -> Array:
        return self._values

    def at(self, times: Array) -> Array:
        # np.interp would copy a long read-only table at every call.
        rows = self._times.searchsorted(times).clip(1, len(self._times) - 1)
        (start, end), (first, last) = (
            (column[rows - 1], column[rows]) for column in (self._times, self._values)
        )
        return first + (last - first) * ((times - start) / (end - start)).clip(0, 1)

    def at_time(self, time: float, step: float) -> Array:
        _check_covers(self.name, self.times[0], self.times[-1], time, step)
        return self.at(np.array([time]))

    def knots(self, start: float, end: float) -> Array:
        """The times of the rows strictly between two times."""
        return self._times[self._times.searchsorted(start, "right") : self._times.searchsorted(end)]

    def until(self, time: float) -> list[Array]:
        """The numbers that decide the field up to a time."""
        used = slice(np.searchsorted(self.times, time))
        return [self.times[used], self.values[used], np.interp([time], self.times, self.values)]

    def on(self, domain: Domain, boundary: Sequence[int] | None) -> fd.Function:
        function = fd.Function(fd.FunctionSpace(domain.mesh, "R", 0), val=self.at(np.zeros(1))[0])
        function.record = self
        return function


class RecordedFlux:
    """A saved flux: a row of ``values`` for each time, a column for each of the points.

    Each row holds for the step that ends at its time. Other steps get the mean over their length.
    """

    understood = ""

    def __init__(self, times: Array, points: Array, values: Array, name: str) -> None:
        self.times, self.points, self.values, self.name = times, points, values, name

    def until(self, time: float) -> list[Array]:
        used = slice(np.searchsorted(self.times, time) + 1)
        return [self.times[used], self.values[used], self.points]

    def on(self, domain: Domain, boundary: Sequence[int] | None) -> fd.Function:
        if boundary is None or self.points.shape[1] != domain.dimension:
            raise InputError(
                f"{self.name} holds a flux on the boundary of a {self.points.shape[1]}D mesh, "
                "and serves only as such."
            )
        places, nodes = node_coordinates(domain.mesh), nodes_on(domain.space, *boundary)
        columns, weights, misses = _interpolation(self.points, places[nodes])
        strays = np.concatenate(domain.mesh.comm.allgather(places[nodes][misses][:1]))
        if len(strays):
            raise InputError(
                f"{self.name} has no points near {strays[0].tolist()}. Replay it on the boundary "
                "that was controlled."
            )
        starts = np.r_[0, self.times[:-1]]

        def at_time(time: float, step: float) -> Array:
            _check_covers(self.name, 0, self.times[-1], time, step)
            overlaps = np.minimum(self.times, time) - np.maximum(starts, time - step)
            rows = np.flatnonzero(overlaps > 1e-9 * step)
            flux = np.zeros(len(places))
            mean = (overlaps[rows] / step) @ self.values[rows]
            flux[nodes] = (mean[columns] * weights).sum(axis=1)
            return flux

        function = fd.Function(domain.space)
        function.record = SimpleNamespace(at_time=at_time)
        return function


def _interpolation(known: Array, wanted: Array) -> tuple[NDArray[np.intp], Array, Mask]:
    """Linear weights on the nearest small facet that known points span, and which miss all."""
    corners = min(known.shape[1], len(known))
    count = min(len(known), 4 * corners)
    near = PointTree(known).nearest(wanted, count)
    facets = near[:, list(combinations(range(count), corners))]
    vertices = known[facets]
    edges = vertices[..., 1:, :] - vertices[..., :1, :]
    along = np.einsum("pfi,pfij->pfj", wanted[:, None] - vertices[..., 0, :], np.linalg.pinv(edges))
    weights = np.maximum(np.concatenate([1 - along.sum(axis=-1, keepdims=True), along], axis=-1), 0)
    weights /= weights.sum(axis=-1, keepdims=True)
    gaps = np.linalg.norm(np.einsum("pfk,pfki->pfi", weights, vertices) - wanted[:, None], axis=-1)
    spreads = (weights * np.linalg.norm(vertices - wanted[:, None, None], axis=-1)).sum(axis=-1)
    best = np.arange(len(wanted)), np.argmin(gaps + 0.2 * spreads, axis=1)
    spacing = np.linalg.norm(known[near[:, min(corners, count) - 1]] - known[near[:, 0]], axis=1)
    return facets[best], weights[best], gaps[best] > spacing / 2 + 1e-9 * np.abs(known).max()


def along_boundary(values: Array, known: Array, wanted: Array) -> Array:
    """From a column for each of some points on a boundary, to one for each of some others."""
    if np.array_equal(known, wanted):
        return values
    columns, weights, _ = _interpolation(known, wanted)
    return (values[..., columns] * weights).sum(axis=-1)
