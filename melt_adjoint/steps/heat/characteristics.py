"""Follow straight characteristics backwards, and stop them where they would leave the domain."""

import numpy as np
from numpy.typing import NDArray

from ...arrays import Array, Mask, node_coordinates
from ...physics.advection import GRAZING
from ...physics.domain import Domain
from ...physics.nearest import PointTree
from ...upstream import boundary_facets

_NUDGE = 1e-7  # In cells. Keeps a path clear of the vertices and walls that it would graze.
_MOST_SLIDES = 200
_BATCH = 2_000


class BoundaryFacets:
    """Traces characteristics back to the boundary, all of whose facets every rank holds."""

    def __init__(self, domain: Domain) -> None:
        mesh, space, dimension = domain.mesh, domain.space, domain.dimension
        self._comm = mesh.comm
        self._points = node_coordinates(mesh)
        points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dimension)

        self._own_facets, inner_nodes = boundary_facets(space)
        corners = self._gather(points[self._own_facets])
        opposite = self._gather(points[inner_nodes])

        # The rows of each inverse give a point's coordinates along the facet and into its cell.
        self._origins = corners[:, 0]
        edges = np.concatenate([corners[:, 1:], opposite[:, None]], axis=1) - corners[:, :1]
        self._inverses = np.linalg.inv(edges.transpose(0, 2, 1))
        self._heights = 1 / np.linalg.norm(self._inverses[:, -1], axis=1)
        self._inward = self._inverses[:, -1] * self._heights[:, None]
        centres = corners.mean(axis=1)
        self._reach = (
            np.linalg.norm(corners - centres[:, None], axis=2).max() + self._heights.max() * 1e-3
        )
        self._tree = PointTree(centres)

        # Unequal weights keep the nudged points off the mesh's lines of symmetry.
        all_cells = space.cell_node_map().values_with_halo
        weights = np.sqrt([2.0, 3.0, 5.0, 7.0])[: dimension + 1]
        cell_of_node = np.empty(len(points), dtype=int)
        cell_of_node[all_cells] = np.arange(len(all_cells))[:, None]
        inside = weights @ points[all_cells[cell_of_node[: len(self._points)]]] / weights.sum()
        self._nudges = _NUDGE * (inside - self._points)

    def _gather(self, values: Array) -> Array:
        return np.concatenate(self._comm.allgather(values))

    def trace(self, velocity_with_halos: Array, step: float) -> tuple[Array, Mask]:
        """The foot of each owned node, and whether its path came in through the boundary.

        A path ends on the first inlet that it meets. Any other wall it can meet only because a
        straight line leaves a curved streamline, so there it slides along.
        """
        on_facets = self._gather(velocity_with_halos[self._own_facets]).mean(axis=1)
        speeds = np.linalg.norm(on_facets, axis=1)
        inlets = (on_facets * self._inward).sum(axis=1) > GRAZING * speeds

        left = -step * velocity_with_halos[: len(self._points)]
        feet = self._points + left
        entered = np.zeros(len(feet), dtype=bool)
        paths, starts = np.arange(len(feet)), self._points + self._nudges
        for slide in range(_MOST_SLIDES):
            shares, facets = self._first_hits(starts, left)
            hit = facets >= 0
            if slide:
                feet[paths] = starts + left
            if not hit.any():
                break
            paths, starts, left = paths[hit], starts[hit], left[hit]
            shares, facets = shares[hit, None], facets[hit]
            inward = self._inward[facets]
            feet[paths] = starts + shares * left
            entered[paths] = inlets[facets]

            # Stop just short of the wall, on the side from which the path came.
            gap = _NUDGE * self._heights[facets, None]
            back = np.minimum(shares, gap / np.linalg.norm(left, axis=1, keepdims=True))
            starts = feet[paths] - back * left
            left = (1 - shares) * (left - (left * inward).sum(axis=1, keepdims=True) * inward)
            sliding = ~inlets[facets] & (np.linalg.norm(left, axis=1) > gap[:, 0])
            paths, starts, left = paths[sliding], starts[sliding], left[sliding]
        return feet, entered

    def _first_hits(self, starts: Array, moves: Array) -> tuple[Array, NDArray[np.intp]]:
        """For each move, the share of it before it leaves the domain, and the facet (or -1)."""
        shares, facets = np.ones(len(starts)), np.full(len(starts), -1)
        middles = starts + moves / 2
        radii = np.linalg.norm(moves, axis=1) / 2 + self._reach
        near = np.flatnonzero(self._tree.any_within(middles, radii))
        for first in range(0, len(near), _BATCH):
            batch = near[first : first + _BATCH]
            lists = self._tree.within(middles[batch], radii[batch] * 1.001)
            path = np.repeat(batch, [len(found) for found in lists])
            facet = np.concatenate(lists).astype(int)
            start = np.einsum(
                "pij,pj->pi", self._inverses[facet], starts[path] - self._origins[facet]
            )
            move = np.einsum("pij,pj->pi", self._inverses[facet], moves[path])
            leaves = (start[:, -1] > -1e-12) & (start[:, -1] + move[:, -1] < -1e-12)
            path, facet, start, move = path[leaves], facet[leaves], start[leaves], move[leaves]
            share = np.maximum(-start[:, -1] / np.minimum(move[:, -1], -1e-300), 0)
            along = (start + share[:, None] * move)[:, :-1]
            within = (along > -1e-11).all(axis=1) & (along.sum(axis=1) < 1 + 1e-11)
            # Of several assignments to one path the last stands, so the nearest hit goes last.
            order = np.flatnonzero(within)[np.argsort(-share[within], kind="stable")]
            shares[path[order]], facets[path[order]] = share[order], facet[order]
        return shares, facets
