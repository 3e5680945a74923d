"""Firedrake's refinement of marked cells, made quicker in 3D.

PETSc has a kind of tetrahedron for each order in which its numbered edges are halved, and searches
all the kinds for each point. With the corners numbered by the lengths of the edges, few kinds are
left. The cells that result are the same.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import combinations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ...arrays import Mask
from ...upstream import plex_of

_EDGES = np.array(list(combinations(range(4), 2)))
_TURNS = range(-12, 12)  # PETSc's numbers for the arrangements of a tetrahedron.


def halved(mesh: fd.MeshGeometry, is_marked: Mask) -> fd.MeshGeometry:
    """``is_marked`` has a value for each of this rank's cells."""
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marks.dat.data_wo[marks.cell_node_map().values[:, 0]] = is_marked
    if mesh.topological_dimension < 3:
        return mesh.refine_marked_elements(marks)
    with _turned_alike(plex_of(mesh)):
        return mesh.refine_marked_elements(marks)


@contextmanager
def _turned_alike(plex: PETSc.DMPlex) -> Iterator[None]:
    cells = range(*plex.getHeightStratum(0))
    before = [(plex.getCone(cell), plex.getConeOrientation(cell)) for cell in cells]
    try:
        for cell, turn in zip(cells, _best_turns(plex, cells), strict=True):
            plex.orientPoint(cell, _TURNS[turn])
        yield
    finally:
        for cell, (faces, orientations) in zip(cells, before, strict=True):
            plex.setCone(cell, faces, orientations)


def _best_turns(plex: PETSc.DMPlex, cells: range) -> NDArray[np.intp]:
    """They follow from the geometry alone, so ranks that share a cell agree."""
    section, vertices = plex.getCoordinateSection(), range(*plex.getDepthStratum(0))
    rows = np.array([section.getOffset(vertex) // 3 for vertex in vertices], dtype=int)
    corners = np.array([_corners(plex, cell) for cell in cells], dtype=int).reshape(-1, 4)
    points = plex.getCoordinatesLocal().array_r.reshape(-1, 3)[rows[corners - vertices.start]]
    ends = points[:, _EDGES[:, 0]], points[:, _EDGES[:, 1]]
    middles, lengths = ends[0] + ends[1], np.linalg.norm(ends[0] - ends[1], axis=2)
    order = np.lexsort((*np.moveaxis(middles, 2, 0)[::-1], lengths))  # As PETSc breaks ties.
    ranks = np.zeros((len(cells), 4, 4), dtype=int)
    ranks[:, _EDGES[:, 0], _EDGES[:, 1]] = order.argsort(axis=1)
    ranks += ranks.transpose(0, 2, 1)
    worths = 6 ** np.arange(6)
    codes = [ranks[:, new[_EDGES[:, 0]], new[_EDGES[:, 1]]] @ worths for new in _arrangements()]
    return np.argmax(codes, axis=0)


def _corners(plex: PETSc.DMPlex, cell: int) -> NDArray[np.intp]:
    return plex.getTransitiveClosure(cell)[0][-4:]


@cache
def _arrangements() -> list[NDArray[np.intp]]:
    """For each turn, which corner comes to each place."""
    found = []
    for turn in _TURNS:
        plex = PETSc.DMPlex().createFromCellList(
            3, [[0, 1, 2, 3]], np.eye(4)[:, 1:], comm=PETSc.COMM_SELF
        )
        before = list(_corners(plex, 0))
        plex.orientPoint(0, turn)
        found.append(np.array([before.index(corner) for corner in _corners(plex, 0)]))
        plex.destroy()
    return found
