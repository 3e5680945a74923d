"""Part a cell list along the facets between regions, and fill each gap with thin simplices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from .cell_list import CellList, Integers, Reals, find_rows, has_distinct_corners, label

_THICKNESS = 1e-6  # Of the least height of the cells beside it.
_LEAST_OPENING = 0.05  # Of that thickness.
_RIGID = 1e8  # The weight of a condition that is to hold all but exactly.


def open_gaps(
    mesh: CellList, pairs: Sequence[tuple[int, int]], *, axisymmetric: bool = False
) -> CellList:
    """The old cells keep their indices. Each new one has exactly one edge between twin nodes."""
    between = _sides_between(mesh, pairs)
    contacts = np.concatenate(between)
    cells, origins = _double_nodes(mesh, contacts)

    def nodes_of(sides: Integers) -> Integers:
        return _corners(cells, sides, mesh.cells)[1]

    near, far = nodes_of(contacts[:, 0]), nodes_of(contacts[:, 1])
    outer = mesh.sides.outer[np.isin(mesh.sides.vertices[mesh.sides.outer], origins[near]).any(1)]
    moves = _Moves(mesh, origins, contacts, near, far)
    points = moves.opened(nodes_of(outer), mesh.normals(outer)[0], axisymmetric=axisymmetric)

    regions, gaps, pieces = dict(mesh.regions), dict(mesh.gaps), [cells]
    for pair, sides in zip(pairs, between, strict=True):
        thin = _fill(nodes_of(sides[:, 0]), nodes_of(sides[:, 1]))
        if not len(thin):
            raise InputError(
                f"{_both(mesh, pair)} are joined through other regions at every node that they "
                "share. Refine the mesh there, or give those regions contacts too."
            )
        number = gaps[frozenset(pair)] = max([*regions, *mesh.region_names.values()]) + 1
        regions[number] = sum(map(len, pieces)) + np.arange(len(thin))
        pieces.append(thin)

    # Of the two sides of a contact, a named facet goes to the one that is listed first.
    sides = np.r_[contacts[:, 0], mesh.sides.outer, mesh.sides.pairs[:, 0]]
    vertices = mesh.sides.vertices[sides]
    facets = {
        number: nodes_of(sides[find_rows(rows, vertices)]) for number, rows in mesh.facets.items()
    }
    return replace(
        mesh, points=points, cells=np.concatenate(pieces), regions=regions, facets=facets, gaps=gaps
    )


def _both(mesh: CellList, pair: tuple[int, int]) -> str:
    return "regions " + " and ".join(label(number, mesh.region_names) for number in pair)


def _sides_between(mesh: CellList, pairs: Sequence[tuple[int, int]]) -> list[Integers]:
    """For each pair, a row for each shared facet: its side in the first region, and the second."""
    sides = np.concatenate([mesh.sides.pairs, mesh.sides.pairs[:, ::-1]])
    owners = sides // (mesh.dimension + 1)
    found, taken = [], np.zeros(len(mesh.sides.vertices), dtype=bool)
    for pair in pairs:
        first, second = (mesh.regions[number] for number in pair)
        if np.isin(first, second).any():
            raise InputError(f"{_both(mesh, pair)} have cells in common. Name two that do not.")
        shared = sides[np.isin(owners[:, 0], first) & np.isin(owners[:, 1], second)]
        if not len(shared):
            raise InputError(
                f"{_both(mesh, pair)} do not touch: they share no face. `melt-adjoint check` "
                "draws the regions."
            )
        if taken[shared].any():
            raise InputError(f"{_both(mesh, pair)} already have a contact. Give it only once.")
        taken[shared] = True
        found.append(shared)
    return found


def _corners(cells: Integers, sides: Integers, old: Integers) -> tuple[Integers, Integers]:
    """The flat indices of each side's corners, by rising ``old`` vertex, and the nodes there."""
    width = cells.shape[1]
    corners = sides[:, None] // width * width + (sides[:, None] + np.arange(1, width)) % width
    corners = np.take_along_axis(corners, np.argsort(old.ravel()[corners], axis=1), axis=1)
    return corners, cells.ravel()[corners]


def _double_nodes(mesh: CellList, contacts: Integers) -> tuple[Integers, Integers]:
    """The cells in new nodes, and the old node of each. The new ones keep the order of the old.

    A node on a contact gets a copy for each set of cells that are still joined round it.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    old, count = mesh.cells, mesh.cells.size
    is_parted = np.zeros(len(mesh.points), dtype=bool)
    is_parted[mesh.sides.vertices[contacts]] = True
    joined = mesh.sides.pairs[~np.isin(mesh.sides.pairs[:, 0], contacts)]
    joined = joined[is_parted[mesh.sides.vertices[joined[:, 0]]].any(axis=1)]
    here, there = (_corners(old, joined[:, side], old)[0].ravel() for side in (0, 1))
    links = coo_array((np.ones(len(here)), (here, there)), shape=(count, count))
    copies = connected_components(links, directed=False)[1] * is_parted[old.ravel()]
    keys, cells = np.unique(old.ravel().astype(np.int64) * count + copies, return_inverse=True)
    return cells.reshape(old.shape), keys // count


def _fill(near: Integers, far: Integers) -> Integers:
    """Split each prism from its smallest node, so that neighbours agree on their diagonals."""
    lower, simplices = np.minimum(near, far), []
    for k in range(near.shape[1]):
        twins = np.c_[near[:, k], far[:, k]]
        across = np.where(twins[:, :1] < twins[:, 1:], far[:, k + 1 :], near[:, k + 1 :])
        simplices.append(np.c_[lower[:, :k], twins, across])
    thin = np.concatenate(simplices)
    return thin[has_distinct_corners(thin)]


class _Moves:
    """Finds, by least squares, moves of the twins that open each gap by one thickness."""

    def __init__(
        self, mesh: CellList, origins: Integers, contacts: Integers, near: Integers, far: Integers
    ) -> None:
        self._origins, self._points = origins, mesh.points[origins]
        normals, heights = mesh.normals(contacts[:, 0])
        heights = np.minimum(heights, mesh.normals(contacts[:, 1])[1])
        self._thickness = np.full(len(mesh.points), heights.max())
        np.minimum.at(self._thickness, origins[near], heights[:, None])
        self._thickness *= _THICKNESS
        facet, corner = np.nonzero(near != far)
        self._near, self._far = near[facet, corner], far[facet, corner]
        self._normals = normals[facet]
        self._twins = np.union1d(self._near, self._far)

    def opened(self, walls: Integers, wall_normals: Reals, *, axisymmetric: bool) -> Reals:
        """The points. Twins slide along these outer facets wherever that opens the gap."""
        points, twins = self._points.copy(), self._twins
        if not len(twins):
            return points
        facet, corner = np.nonzero(np.isin(walls, twins))
        off_wall = self._along(walls[facet, corner], wall_normals[facet])
        opening = self._along(self._far, self._normals) - self._along(self._near, self._normals)
        origins, thickness = self._origins[twins], self._thickness[self._origins[twins], None]
        is_free = np.ones((len(twins), points.shape[1]), dtype=bool)
        if axisymmetric:
            is_free[:, 0] = points[twins, 0] > 100 * thickness[:, 0]

        tries = [_least_squares(opening, off_wall, hold, is_free) for hold in (_RIGID, 1, 0)]
        # Round a node of a jagged interface no move may open every facet. A thin cell conducts
        # just as well if its sides have passed through each other, so long as it is not flat.
        random = np.random.default_rng(0)
        tries += [tries[-1] + is_free * random.normal(0, 0.5, is_free.shape) for _ in range(8)]
        moves, best = np.zeros(is_free.shape), np.full(len(self._thickness), -np.inf)
        for move in tries:
            openings, least = opening @ move.ravel(), np.full((2, len(best)), np.inf)
            np.minimum.at(least[0], self._origins[self._near], openings)
            np.minimum.at(least[1], self._origins[self._near], np.abs(openings))
            score = np.where(least[0] > _LEAST_OPENING, np.inf, least[1])
            better = (score > best)[origins]
            moves[better], best = move[better], np.maximum(score, best)
        points[twins] += thickness * moves
        return points

    def _along(self, nodes: Integers, directions: Reals) -> Any:
        """The matrix that takes all the moves to each node's move in its direction."""
        from scipy.sparse import csr_array

        count, axes = directions.shape
        columns = np.searchsorted(self._twins, nodes)[:, None] * axes + np.arange(axes)
        entries = directions.ravel(), (np.repeat(np.arange(count), axes), columns.ravel())
        return csr_array(entries, shape=(count, len(self._twins) * axes))


def _least_squares(opening: Any, off_wall: Any, hold: float, is_free: np.ndarray) -> Reals:
    from scipy.sparse import diags
    from scipy.sparse.linalg import spsolve

    damping = diags(np.where(is_free.ravel(), 1e-2, _RIGID**2))
    matrix = opening.T @ opening + hold * off_wall.T @ off_wall + damping
    moves = spsolve(matrix.tocsc(), opening.T @ np.ones(opening.shape[0]))
    return moves.reshape(is_free.shape) * is_free
