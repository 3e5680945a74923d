"""A whole mesh of simplices as plain arrays, on one rank, and its geometry."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Reals: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]


@dataclass(frozen=True)
class CellList:
    """A mesh of simplices. A cell may be in several regions, and a facet in several boundaries."""

    points: Reals
    #: A row of indices into the points for each cell.
    cells: Integers
    #: By number, the indices of a region's cells.
    regions: dict[int, Integers] = field(default_factory=dict)
    #: By number, a row of vertices for each facet of a boundary, which may be inside the body.
    facets: dict[int, Integers] = field(default_factory=dict)
    region_names: dict[str, int] = field(default_factory=dict)
    boundary_names: dict[str, int] = field(default_factory=dict)
    #: As in `Domain`. Their cells are among the ``regions``.
    gaps: dict[frozenset[int], int] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @cached_property
    def sides(self) -> "Sides":
        return Sides(self.cells)

    def gradients(self, cells: Integers) -> Reals:
        """For each of these cells, a row for each corner: the gradient of its hat function."""
        corners = self.points[self.cells[cells]]
        rest = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)

    def normals(self, sides: Integers) -> tuple[Reals, Reals]:
        """The outward unit normal of each of these sides, and its cell's height over it."""
        cells, opposite = np.divmod(sides, self.dimension + 1)
        inward = self.gradients(cells)[np.arange(len(sides)), opposite]
        heights = 1 / np.linalg.norm(inward, axis=1)
        return -inward * heights[:, None], heights


class Sides:
    """The facets as each cell sees them. Side ``i`` is opposite the corner ``cells.flat[i]``."""

    def __init__(self, cells: Integers) -> None:
        width = cells.shape[1]
        others = [[j for j in range(width) if j != i] for i in range(width)]
        #: A row of rising vertices for each side.
        self.vertices: Integers = np.sort(cells[:, others].reshape(-1, width - 1), axis=1)
        order = np.lexsort(self.vertices.T)
        same = (self.vertices[order[1:]] == self.vertices[order[:-1]]).all(axis=1)
        #: The two sides of each inner facet.
        self.pairs: Integers = np.stack([order[:-1][same], order[1:][same]], axis=1)
        #: The sides on the outside of the body.
        self.outer: Integers = order[~(np.r_[same, False] | np.r_[False, same])]


def find_rows(wanted: Integers, among: Integers) -> Integers:
    """For each wanted set of vertices, the index of the first row with that set, or -1."""
    near = np.flatnonzero(np.isin(among, wanted).all(axis=1))
    rows = np.sort(np.concatenate([among[near], wanted]), axis=1)
    _, first, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return np.r_[near, np.full(len(wanted), -1)][first[kinds.ravel()[len(near) :]]]


def sizes(corners: Reals) -> Reals:
    """The length, area or volume of each simplex. A point counts as 1."""
    edges = corners[:, 1:] - corners[:, :1]
    count, axes = edges.shape[1:]
    if count == axes:
        return np.abs(np.linalg.det(edges)) / math.factorial(count)
    if count == 2:
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    return np.linalg.norm(edges, axis=2).prod(axis=1)


def has_distinct_corners(simplices: Integers) -> NDArray[np.bool_]:
    return np.asarray(np.diff(np.sort(simplices, axis=1), axis=1).all(axis=1))


def label(number: int, names: dict[str, int]) -> str:
    """A part as a message calls it."""
    return next((f"'{name}'" for name, known in names.items() if known == number), str(number))


def place(point: Iterable[float]) -> str:
    return ", ".join(f"{axis} = {value + 0:g}" for axis, value in zip("xyz", point, strict=False))
