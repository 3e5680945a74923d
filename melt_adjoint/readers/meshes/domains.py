"""From a cell list on the first rank to a `Domain` on all ranks, and back."""

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ... import upstream
from ...physics.domain import Domain
from ...ranks import Ranks
from .cell_list import CellList, Integers


def to_domain(
    make: Callable[[], CellList], ranks: Ranks, *, axisymmetric: bool, spherical: bool = False
) -> Domain:
    """Only the first rank calls ``make``. All get the domain, or the error that it raises."""
    made: list[CellList] = []

    def outline() -> CellList:
        made.append(whole := make())
        return replace(whole, points=whole.points[:0], cells=whole.cells[:0], regions={}, facets={})

    shared = ranks.on_root(outline)
    cells, points = (made[0].cells, made[0].points) if made else (None, None)
    plex = upstream.plex_from_cell_list(shared.dimension, cells, points, ranks.comm)
    plex.createLabel("Cell Sets")
    plex.createLabel("Face Sets")
    ranks.on_root(lambda: _label(plex, made[0]))
    return Domain(
        fd.Mesh(plex, comm=ranks.comm),
        boundaries=shared.boundary_names,
        regions=shared.region_names,
        axisymmetric=axisymmetric,
        gaps=shared.gaps,
        spherical=spherical,
    )


def _label(plex: PETSc.DMPlex, mesh: CellList) -> None:
    first_vertex = plex.getDepthStratum(0)[0]
    for number, cells in mesh.regions.items():
        members = PETSc.IS().createGeneral(np.unique(cells).astype(PETSc.IntType), PETSc.COMM_SELF)
        plex.getLabel("Cell Sets").setStratumIS(number, members)
    for number, facets in mesh.facets.items():
        for vertices in (facets + first_vertex).tolist():
            for facet in vertices if len(vertices) == 1 else plex.getFullJoin(vertices):
                plex.setLabelValue("Face Sets", facet, number)


def to_cell_list(domain: Domain) -> CellList | None:
    """Collective. The first rank gets the whole mesh, in an order that no partition changes."""
    mesh, space, comm = domain.mesh, domain.space, domain.mesh.comm
    own_points = mesh.coordinates.dat.data_ro.reshape(-1, domain.dimension)
    numbering = fd.Function(space)
    numbering.dat.data_wo[:] = (comm.exscan(len(own_points)) or 0) + np.arange(len(own_points))
    nodes = numbering.dat.data_ro_with_halos.astype(np.int64)
    own_cells = nodes[space.cell_node_map().values]
    first_cell = comm.exscan(len(own_cells)) or 0

    def gather(own: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.gather(own) or [own])

    points, cells = gather(own_points), gather(own_cells)
    regions = {
        number: gather(first_cell + upstream.region_cells(mesh, number))
        for number in [*domain.region_numbers, *domain.gaps.values()]
    }
    facets = {
        number: gather(nodes[upstream.boundary_facets(space, [number])[0]])
        for number in upstream.boundary_numbers(mesh)
    }
    if comm.rank:
        return None
    point_order = np.lexsort(points.T)
    new_point = np.argsort(point_order)
    cells = np.sort(new_point[cells], axis=1)
    cell_order = np.lexsort(cells.T)
    new_cell: Integers = np.argsort(cell_order)
    return CellList(
        points[point_order],
        cells[cell_order],
        {number: np.sort(new_cell[members]) for number, members in regions.items()},
        {
            number: np.unique(np.sort(new_point[rows], axis=1), axis=0)
            for number, rows in facets.items()
            if len(rows)
        },
        dict(domain.regions),
        dict(domain.boundaries),
        dict(domain.gaps),
    )
