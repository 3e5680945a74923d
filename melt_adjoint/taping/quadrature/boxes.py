"""Pieces of space and time: each a simplex within a cell, over a stretch of time."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...arrays import Array, Mask, write
from ...ranks import Ranks
from ...upstream import Indices, Space, sum_over_ranks

_CHUNK = 8_000  # So many boxes at a time keep the arrays in the processor's cache.
_MOST_KEPT = 500_000


class Cells:
    """The simplices of a mesh, or of a part of its boundary, that this rank owns.

    ``nodes`` has a row of P1 nodes for each. They are revolved round x = 0 into so many
    more ``turns`` of space: 1 for rings, and 2 for shells.
    """

    _whole: Sequence["Simplices"] = ()

    def __init__(self, space: Space, nodes: Indices, *, turns: int = 0) -> None:
        mesh = space.mesh()
        self.ranks, self._turns = Ranks(space.comm), turns
        self._scratch = fd.Function(space)
        self.points = mesh.coordinates.dat.data_ro_with_halos.reshape(
            -1, mesh.geometric_dimension
        ).copy()
        # Ordering the corners by place makes the result the same on any number of ranks.
        place = np.argsort(np.lexsort(self.points.T))
        self.nodes = np.take_along_axis(nodes, np.argsort(place[nodes], axis=1), axis=1)

    def moved(self, points: Array, nodes: Indices | None = None) -> "Cells":
        """The same, with the nodes at other places."""
        other = copy(self)
        vars(other).pop("sizes", None)
        other.points, other.nodes, other._whole = points, self.nodes if nodes is None else nodes, ()
        return other

    def apart(self, corners: Array) -> "Cells":
        """Each with these corners of its own, which it shares with no other."""
        nodes = np.arange(self.nodes.size).reshape(self.nodes.shape)
        return self.moved(corners.reshape(-1, self.points.shape[1]), nodes)

    def with_halos(self, owned: Array) -> Array:
        return write(self._scratch, owned).dat.data_ro_with_halos.copy()

    @cached_property
    def sizes(self) -> Array:
        edges = self.points[self.nodes[:, 1:]] - self.points[self.nodes[:, :1]]
        return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / factorial(edges.shape[1])

    def simplices(self, cells: Indices) -> "Simplices":
        corners = self.nodes.shape[1]
        return Simplices(
            self, cells, np.broadcast_to(np.eye(corners), (len(cells), corners, corners))
        )

    def whole(self) -> Sequence["Simplices"]:
        """All cells, in chunks. Unless there are very many, they keep their geometry."""
        count = len(self.nodes)
        chunks = self._whole or [
            self.simplices(cells) for cells in np.array_split(np.arange(count), 1 + count // _CHUNK)
        ]
        self._whole = chunks if count <= _MOST_KEPT else []
        return chunks

    def circumferences(self, places: Array) -> Array | float:
        """The first axis of the places is that of their coordinates."""
        return 2 * self._turns * np.pi * places[0] ** self._turns if self._turns else 1.0

    def to_nodes(self, cells: Indices, by_corner: Array) -> Array:
        """This rank's sums, with halos. `owned` finishes them."""
        nodes = self.nodes.take(cells, axis=0).ravel()
        return np.bincount(nodes, by_corner.ravel(), len(self.points)).astype(float)

    def owned(self, sums: Array) -> Array:
        return sums if self.ranks.comm.size == 1 else sum_over_ranks(self._scratch, sums)


class SinglePoint(Cells):
    """One point, which every rank holds."""

    def __init__(self, point: Sequence[float] | Array) -> None:
        self.ranks, self._turns = Ranks(MPI.COMM_SELF), 0
        self.points, self.nodes = np.array([point]), np.zeros((1, 1), dtype=int)


@dataclass(frozen=True)
class Simplices:
    """Parts of cells. ``barycentric`` places each corner within its cell."""

    mesh: Cells
    cells: Indices
    barycentric: Array

    @cached_property
    def corners(self) -> Array:
        """By axis, corner and simplex."""
        of_cells = self.mesh.points[self.mesh.nodes[self.cells]]
        return np.ascontiguousarray((self.barycentric @ of_cells).T)

    def __getitem__(self, rows: Mask | slice) -> "Simplices":
        return Simplices(self.mesh, self.cells[rows], self.barycentric[rows])

    @cached_property
    def centres(self) -> Array:
        return self.corners.mean(axis=1)

    @cached_property
    def extent(self) -> tuple[Array, Array]:
        """By axis, the middle and half the width."""
        low, high = self.corners.min(axis=1), self.corners.max(axis=1)
        return (low + high) / 2, (high - low) / 2


@dataclass(frozen=True)
class Boxes:
    """Regions of quadrature: simplices, each over a stretch of time."""

    simplices: Simplices
    times: Array  # A row of starts and one of ends.
    measures: Array  # The size of each, times its share of the time.

    @staticmethod
    def over(mesh: Cells, times: Array) -> list["Boxes"]:
        """Every cell, over each stretch between some times. Two equal times are an instant."""
        if len(times) == 2:
            return [
                Boxes(p, np.broadcast_to(times[:, None], (2, len(p.cells))), mesh.sizes[p.cells])
                for p in mesh.whole()
            ]
        count, shares = len(mesh.nodes), np.diff(times) / (times[-1] - times[0])
        stretches = np.repeat([times[:-1], times[1:]], count, axis=1)
        simplices = mesh.simplices(np.tile(np.arange(count), len(shares)))
        return list(Boxes(simplices, stretches, np.outer(shares, mesh.sizes).ravel()).chunks())

    def __len__(self) -> int:
        return len(self.measures)

    def __getitem__(self, rows: Mask | slice) -> "Boxes":
        return Boxes(self.simplices[rows], self.times[:, rows], self.measures[rows])

    @staticmethod
    def join(parts: Sequence["Boxes"]) -> "Boxes":
        rows = [(p.simplices.cells, p.simplices.barycentric, p.times.T, p.measures) for p in parts]
        cells, barycentric, times, measures = map(np.concatenate, zip(*rows, strict=True))
        return Boxes(Simplices(parts[0].simplices.mesh, cells, barycentric), times.T, measures)

    def chunks(self) -> Iterator["Boxes"]:
        """At least one, though it may be empty."""
        if len(self) <= _CHUNK:
            return iter([self])
        return (self[first : first + _CHUNK] for first in range(0, len(self), _CHUNK))

    @cached_property
    def extent(self) -> tuple[Array, Array]:
        """The middle and half the width: a row for each axis, and a last one for the time."""
        (middle, half), (start, end) = self.simplices.extent, self.times
        return np.vstack([middle, (start + end) / 2]), np.vstack([half, (end - start) / 2])

    def halved(self, steepness: Array) -> "Boxes":
        """Cut each where a function, so steep along each axis and in time, changes the most.

        The first halves come first, and then the second ones.
        """
        whole, barycentric = self.simplices, self.simplices.barycentric
        edges = np.array(list(combinations(range(barycentric.shape[1]), 2)), int).reshape(-1, 2)
        sides = np.abs(whole.corners[:, edges[:, 0]] - whole.corners[:, edges[:, 1]])
        duration = self.times[1] - self.times[0]
        changes = np.vstack([(sides * steepness[:-1, None]).sum(axis=0), duration * steepness[-1]])
        # The slight preference for the first keeps rounding from deciding a tie.
        cut = np.argmax(changes * (1 - 1e-6 * np.arange(len(changes)))[:, None], axis=0)
        in_space = np.flatnonzero(cut < len(edges))
        in_time, ends = cut == len(edges), edges[cut[in_space]].T
        middles = (barycentric[in_space, ends[0]] + barycentric[in_space, ends[1]]) / 2
        halves = []
        for side in (0, 1):
            half, times = barycentric.copy(), self.times.copy()
            half[in_space, ends[side]] = middles
            times[side, in_time] = self.times[:, in_time].mean(axis=0)
            halves.append(Boxes(Simplices(whole.mesh, whole.cells, half), times, self.measures / 2))
        return Boxes.join(halves)
