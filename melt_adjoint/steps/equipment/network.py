"""The equations of lumps and channels in one step, for given exchanges with the body.

A channel's segment, with the capacity rate W and the conductance G to its wall, obeys

    W (T_right - T_left) = gain,    T_mean = a T_left + (1 - a) T_right,

where a = 1/N - 1/(exp N - 1) and N = G/W. That is the exponential approach to a wall at one
temperature, so it is exact there for any length, and for a flow of any size and either sign.
"""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from ...arrays import Array
from ...errors import SolveError

_MOST_DENSE = 120  # Rows. Up to so many, a dense matrix is quicker to make than a sparse one.


class NetworkData(NamedTuple):
    """By lump, its `Circuit.imbalance`; by channel, W and the inlet; by port, its gain and G."""

    imbalances: Array
    rates: Array
    inlets: Array
    gains: Array
    conductances: Array


class Network:
    """Its unknowns are the *ports*, which the body reads, and then the ends of the segments.

    The ports are the lumps, the outlets, and the mean temperatures of the segments, in that order.
    """

    def __init__(self, lumps: int, segments: Sequence[int]) -> None:
        counts, channels = np.array(segments, dtype=np.intp), np.arange(len(segments))
        #: How many of the ports have a name.
        self.named = lumps + len(counts)
        self.ports = self.named + int(counts.sum())
        self.size = self.ports + int(counts.sum()) + len(counts)
        #: By channel, the port of its first segment.
        self.first_ports = self.named + np.cumsum(counts) - counts
        self._lumps, self._outlets = np.arange(lumps), lumps + channels
        self._means, self._channel = np.arange(self.named, self.ports), channels.repeat(counts)
        self._left = self._means - self.named + self.ports + self._channel
        self._first = self.first_ports - self.named + self.ports + channels
        self._last = self._first + counts
        #: Where each kind of data starts in one vector of them all, and its length.
        self.offsets = np.cumsum([0, lumps, len(counts), len(counts), self.ports, self.ports])

    def split(self, data: Array) -> NetworkData:
        ends = self.offsets.tolist()
        return NetworkData(*(data[a:b] for a, b in pairwise(ends)))

    def residual(self, unknowns: Array, data: NetworkData) -> Array:
        residual, means, left = np.empty(self.size), self._means, self._left
        residual[self._lumps] = data.imbalances - data.gains[self._lumps]
        if len(means):
            (entry, leaving), rise = self._ends(data), unknowns[left + 1] - unknowns[left]
            weight, _ = _upstream_weight(self._units(data))
            residual[self._outlets] = unknowns[self._outlets] - unknowns[leaving]
            residual[self._first] = unknowns[entry] - data.inlets
            residual[left + 1] = data.rates[self._channel] * rise - data.gains[means]
            residual[means] = unknowns[means] - unknowns[left + 1] + weight * rise
        return residual

    def by_unknowns(self, data: NetworkData) -> list[tuple[Any, Any, Any]]:
        """The residual's slopes while the data are held, as rows, columns and values."""
        (entry, leaving), means, left = self._ends(data), self._means, self._left
        (weight, _), rates = _upstream_weight(self._units(data)), data.rates[self._channel]
        return [
            (self._outlets, self._outlets, 1.0),
            (self._outlets, leaving, -1.0),
            (self._first, entry, 1.0),
            (left + 1, left + 1, rates),
            (left + 1, left, -rates),
            (means, means, 1.0),
            (means, left + 1, weight - 1),
            (means, left, -weight),
        ]

    def by_own_gains(self, slopes: Array) -> list[tuple[Any, Any, Any]]:
        """What is added to those, if each port's gain has this slope by that port."""
        ports = np.r_[self._lumps, self._means]
        return [(np.r_[self._lumps, self._left + 1], ports, -slopes[ports])]

    def by_data(self, unknowns: Array, data: NetworkData) -> Any:
        """The matrix of the residual's slopes by the vector of all data."""
        (_, rates, inlets, gains, conductances, count), means = self.offsets, self._means
        rise, units = unknowns[self._left + 1] - unknowns[self._left], self._units(data)
        by_conductance = rise * _upstream_weight(units)[1] / data.rates[self._channel]
        entries = [
            (self._lumps, self._lumps, 1.0),
            (self._lumps, gains + self._lumps, -1.0),
            (self._first, inlets + np.arange(len(self._first)), -1.0),
            (self._left + 1, rates + self._channel, rise),
            (self._left + 1, gains + means, -1.0),
            (means, conductances + means, by_conductance),
            (means, rates + self._channel, -by_conductance * units),
        ]
        return matrix_of(entries, (self.size, count))

    def _ends(self, data: NetworkData) -> tuple[Any, Any]:
        """Where each channel's fluid enters, and where it leaves."""
        entry = np.where(data.rates > 0, self._first, self._last)
        return entry, self._first + self._last - entry

    def _units(self, data: NetworkData) -> Array:
        """Each segment's number of transfer units, with the sign of its flow."""
        return data.conductances[self._means] / data.rates[self._channel]


def _upstream_weight(units: Array) -> tuple[Array, Array]:
    """1/N - 1/(exp N - 1), and its slope. Near 0 they are series, since the terms cancel."""
    is_small = np.abs(units) < 1e-2
    size = np.where(is_small, 1.0, np.abs(units))
    left = np.exp(-size) / -np.expm1(-size)
    weight, slope = 1 / size - left, left * (1 + left) - 1 / size**2
    return (
        np.where(
            is_small, 0.5 - units / 12 + units**3 / 720, np.where(units > 0, weight, 1 - weight)
        ),
        np.where(is_small, units**2 / 240 - 1 / 12, slope),
    )


def matrix_of(entries: Sequence[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Any:
    """From rows, columns and values, which add up. It is dense if it is small."""
    rows, columns = (np.concatenate([entry[axis] for entry in entries]) for axis in (0, 1))
    values = np.concatenate([value + np.zeros(len(places)) for places, _, value in entries])
    if shape[0] > _MOST_DENSE:
        return scipy.sparse.csc_array((values, (rows, columns)), shape=shape)
    return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape)


class Factors:
    """Solves with a square matrix of `matrix_of`, for one load or a row of them each."""

    def __init__(self, matrix: Any) -> None:
        self._is_dense = isinstance(matrix, np.ndarray)
        try:
            with warnings.catch_warnings(action="error"):
                self._factors = (scipy.linalg.lu_factor if self._is_dense else _sparse_lu)(matrix)
        except (RuntimeError, ValueError, scipy.linalg.LinAlgWarning):
            raise SolveError(
                "nothing sets the temperature of a lump or a channel, or its data are not finite"
            ) from None

    def solve(self, loads: Array, *, transposed: bool = False) -> Array:
        if self._is_dense:
            return scipy.linalg.lapack.dgetrs(*self._factors, loads.T, int(transposed))[0].T
        return self._factors.solve(loads.T, "T" if transposed else "N").T


def _sparse_lu(matrix: Any) -> Any:
    return scipy.sparse.linalg.splu(matrix)
