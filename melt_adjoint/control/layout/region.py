"""The cells in which a second material may lie, as plain arrays that every rank holds."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ...arrays import Array, Mask
from ...physics.nearest import PointTree
from ...readers.meshes.cell_list import CellList, Integers, find_rows, sizes

#: A boundary by its number, or with a minus the number of a region beyond.
Border = int
_THINNEST = 1.5  # In cells. A thinner part would hang together only at corners.
_WORTH_A_ROOT = 0.1  # Of the benefit beside the best border.
_UNNAMED = 0


class DesignRegion:
    """Some ``cells`` of a mesh, of which a design may take a ``share`` by volume.

    A design is a mask of those cells. It grows from the `roots`, which are some of their outer
    facets.
    """

    def __init__(
        self, mesh: CellList, cells: Integers, turns: int, share: float, feature: float
    ) -> None:
        self.mesh, self.cells, self.dimension = mesh, cells, mesh.dimension
        corners = mesh.points[mesh.cells[cells]]
        self.centres, plain, radii = corners.mean(axis=1), sizes(corners), corners[..., 0]
        squares = radii.mean(axis=1) ** 2 + radii.var(axis=1) / 3
        self.volumes = plain * (1.0, 2 * math.pi * radii.mean(axis=1), 4 * math.pi * squares)[turns]
        self.allowed = share * self.volumes.sum() * (1 - 1e-10)  # No rounding may pass it.
        #: The usual length of a cell's edge.
        self.cell_size = (plain.mean() * math.factorial(self.dimension)) ** (1 / self.dimension)
        self.feature = max(feature, _THINNEST * self.cell_size)
        self._find_borders(is_revolved=bool(turns))
        self.roots = np.zeros(len(self.borders), dtype=bool)

    def _find_borders(self, *, is_revolved: bool) -> None:
        mesh, width = self.mesh, self.dimension + 1
        own = np.full(len(mesh.cells), -1)
        own[self.cells] = np.arange(len(self.cells))
        pairs = np.r_[mesh.sides.pairs, mesh.sides.pairs[:, ::-1]]
        inside, beyond = own[pairs // width].T
        both = (inside >= 0) & (beyond >= 0)
        entries = np.ones(both.sum()), (inside[both], beyond[both])
        self._neighbours = scipy.sparse.csr_array(entries, (len(self.cells),) * 2)
        labels = np.full(len(mesh.cells), max(mesh.regions, default=0) + 1)
        for number, cells in mesh.regions.items():
            labels[cells] = number
        between, outer = pairs[(inside >= 0) & (beyond < 0)], mesh.sides.outer
        outer = outer[own[outer // width] >= 0]
        if is_revolved:  # The axis is no border.
            outer = outer[
                mesh.points[mesh.sides.vertices[outer], 0].max(axis=1) > 1e-6 * self.cell_size
            ]
        sides = np.r_[between[:, 0], outer]
        #: For each outer facet: its vertices, its cell, its inward normal and its `Border`.
        self.facets, self.beside = mesh.sides.vertices[sides], own[sides // width]
        self.normals = -mesh.normals(sides)[0]
        self.borders = np.r_[-labels[between[:, 1] // width], np.full(len(outer), _UNNAMED)]
        #: By its number, the outer facets that are in a boundary.
        self.named = {n: find_rows(self.facets, rows) >= 0 for n, rows in mesh.facets.items()}
        self.middles = mesh.points[self.facets].mean(axis=1)
        self.areas = sizes(mesh.points[self.facets])

    def open(self, boundaries: Collection[int]) -> None:
        """Name the boundaries that heat can cross. The others count as one insulated border."""
        for number in boundaries:
            self.borders[self.named.get(number, False) & (self.borders >= 0)] = number

    def choose_roots(self, benefits: Array) -> list[Border]:
        """The borders that heat crosses and beside which the material pays, the best first."""
        dense = benefits / self.volumes
        gains = {
            int(border): dense[self.beside[self.borders == border]].mean()
            for border in np.unique(self.borders[self.borders != _UNNAMED])
        }
        order = sorted(gains, key=gains.__getitem__, reverse=True)
        return order[:1] + [b for b in order[1:] if gains[b] > _WORTH_A_ROOT * gains[order[0]] > 0]

    @cached_property
    def tree(self) -> PointTree:
        return PointTree(self.centres)

    def nearest_border(self, points: Array, among: Mask | None = None) -> tuple[Array, Integers]:
        """The distance of each point from the outer facets, or from some of them, and which."""
        facets = np.arange(len(self.facets)) if among is None else np.flatnonzero(among)
        corners, middles = self.mesh.points[self.facets[facets]], self.middles[facets, None]
        samples = np.concatenate([middles, (middles + 3 * corners) / 4], axis=1)
        gaps, found = PointTree(samples.reshape(-1, self.dimension)).closest(points)
        return gaps, facets[found // samples.shape[1]]

    def rooted(self, design: Mask) -> Mask:
        """Its pieces that touch a root; without roots, its largest. Cells join by their facets."""
        cells, kept = np.flatnonzero(design), np.zeros_like(design)
        if len(cells):
            pieces = np.full(len(design), -1)
            pieces[cells] = connected_components(self._neighbours[cells][:, cells], directed=False)[
                1
            ]
            largest = np.bincount(pieces[cells], self.volumes[cells]).argmax()
            wanted = pieces[self.beside[self.roots]] if self.roots.any() else largest
            kept = design & np.isin(pieces, wanted)
        return kept

    def filled(self, ranks: Array, at_most: float = np.inf) -> Mask:
        """As many cells of low finite rank as the share and a volume allow. Ties go together."""
        order = np.argsort(ranks, kind="stable")
        beyond = order[np.cumsum(self.volumes[order]) > min(self.allowed, at_most)]
        return ranks < (ranks[beyond[0]] if len(beyond) else np.inf)

    def share_of(self, design: Mask | Array) -> float:
        return float(self.volumes @ design / self.volumes.sum())
