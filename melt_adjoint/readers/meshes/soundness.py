"""Refuse a mesh with flat cells, or whose parts overlap or touch without being joined."""

from collections.abc import Iterator

import numpy as np

from ...errors import InputError
from ...physics.nearest import PointTree
from .cell_list import CellList, Integers, Reals, place

_STEP = 1e-4  # Of a cell's height: how far off a facet to look for another part.
_ROUNDING = 1e-6
_BATCH = 5_000
_JOIN = (
    "Join them and mesh again: in Gmsh with BooleanFragments or Coherence, elsewhere by merging "
    "or sharing their faces."
)


def check_sound(mesh: CellList) -> None:
    points, cells = mesh.points, mesh.cells
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    longest = np.maximum(np.abs(edges).max(axis=(1, 2), keepdims=True), 1e-50)
    volumes = np.linalg.det(edges / longest)
    if np.abs(volumes).min() < 1e-12:
        at = points[cells[np.abs(volumes).argmin(), 0]]
        raise InputError(f"has a cell of no size at {place(at)}. Mesh it again.")
    _check_folds(mesh, np.sign(volumes))
    _check_outside(mesh, np.abs(volumes))
    _, first, counts = np.unique(
        np.round(points / np.ptp(points), 10), axis=0, return_index=True, return_counts=True
    )
    if counts.max() > 1:
        raise _unjoined(points[first[counts.argmax()]])


def _overlap(at: Reals) -> InputError:
    return InputError(
        f"has cells that overlap at {place(at)}, so that space would count twice. Either a cell is "
        f"badly warped, or parts meet there that are not joined. {_JOIN}"
    )


def _unjoined(at: Reals) -> InputError:
    return InputError(
        f"has parts that touch at {place(at)} without sharing their nodes, so no heat could pass "
        f"between them. {_JOIN}"
    )


def _check_folds(mesh: CellList, signs: Reals) -> None:
    """The two cells of an inner facet must lie on its two sides. Their corners are sorted."""
    pairs = mesh.sides.pairs
    cells, opposite = np.divmod(pairs, mesh.dimension + 1)
    facing = signs[cells] * (-1) ** opposite
    is_wrong = facing[:, 0] == facing[:, 1]
    is_wrong[1:] |= pairs[1:, 0] == pairs[:-1, 1]  # A third cell has the facet too.
    if is_wrong.any():
        raise _overlap(mesh.points[mesh.sides.vertices[pairs[is_wrong.argmax(), 0]]].mean(axis=0))


def _check_outside(mesh: CellList, fullness: Reals) -> None:
    """No cell but its own may hold a node of the outside, or a point beside a facet there."""
    outer = mesh.sides.outer
    facets, nodes = mesh.sides.vertices[outer], np.unique(mesh.sides.vertices[outer])
    normals, heights = mesh.normals(outer)
    centres, owners = mesh.points[facets].mean(axis=1), outer // (mesh.dimension + 1)
    within = centres + _STEP * (mesh.points[mesh.cells.ravel()[outer]] - centres)
    probes = np.concatenate([within, centres + _STEP * heights[:, None] * normals])
    probes = np.concatenate([probes, mesh.points[nodes]])
    # Across a sliver, a node may lie very near a cell that it is properly joined to.
    slack = np.full(len(mesh.points), _ROUNDING)
    np.minimum.at(slack, mesh.cells.ravel(), np.repeat(0.01 * fullness, mesh.dimension + 1))
    touching = None
    for probe, cell, depth in _holders(mesh, probes):
        kind, facet = np.divmod(probe, len(outer))
        node = nodes[np.maximum(probe - 2 * len(outer), 0)]
        is_other = np.where(
            kind < 2, cell != owners[facet], (mesh.cells[cell] != node[:, None]).all(axis=1)
        )
        is_inside = is_other & np.where(kind == 0, depth > _ROUNDING, depth > 0.01)
        is_inside &= kind != 1
        places = np.where(kind[:, None] < 2, centres[facet], probes[probe])
        if is_inside.any():
            raise _overlap(places[is_inside.argmax()])
        is_touching = is_other & (kind > 0) & (depth > -np.where(kind == 1, 1e-13, slack[node]))
        if touching is None and is_touching.any():
            touching = places[is_touching.argmax()]
    if touching is not None:
        raise _unjoined(touching)


def _holders(mesh: CellList, probes: Reals) -> Iterator[tuple[Integers, Integers, Reals]]:
    """In batches: a probe, a cell that holds it, and its least barycentric coordinate there."""
    tree = PointTree(probes)
    for start in range(0, len(mesh.cells), _BATCH):
        corners = mesh.points[mesh.cells[start : start + _BATCH]]
        centres = (corners.min(axis=1) + corners.max(axis=1)) / 2
        radii = 1.001 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        near = np.flatnonzero(tree.any_within(centres, radii))
        if not len(near):
            continue
        found = tree.within(centres[near], radii[near])
        row = np.repeat(np.arange(len(near)), [len(some) for some in found])
        probe = np.concatenate(found).astype(np.int64)
        offsets = probes[probe] - corners[near[row], 0]
        weights = np.einsum("pij,pj->pi", mesh.gradients(start + near)[row], offsets)
        weights[:, 0] += 1
        depth = weights.min(axis=1)
        held = depth > -_ROUNDING
        yield probe[held], start + near[row[held]], depth[held]
