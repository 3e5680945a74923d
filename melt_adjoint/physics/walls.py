"""Where the walls hold a buoyant flow: in full, or only across themselves where it slips."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from ..arrays import Mask, read
from ..errors import InputError
from ..upstream import boundary_facets
from .domain import Domain
from .sides import Side

_PARALLEL = 1e-6  # Of one less the squared cosine between two normals.
_SHARP = 0.75  # Facets whose squared cosine is less meet in a corner, and not in a curve.


@no_annotations
def held_values(space: fd.FunctionSpace, domain: Domain, slipping: Sequence[Side]) -> Mask:
    """Which values of the flow are zero. An axis is no wall: the liquid slides along it."""
    mesh, (w, _) = domain.mesh, fd.TestFunctions(space)
    if not (domain.axisymmetric or slipping):
        outside = fd.Function(space)
        fd.DirichletBC(space.sub(0), (1,) * domain.dimension, "on_boundary").apply(outside)
        return read(outside) > 0
    rule = {"domain": mesh, "degree": 4}
    axes, normal, area = range(domain.dimension), ufl.FacetNormal(mesh), ufl.FacetArea(mesh)
    is_along = [ufl.conditional(normal[axis] ** 2 > 1 - _PARALLEL, 0, 1) for axis in axes]
    on_axis = 0
    if domain.axisymmetric:
        on_axis = ufl.conditional(
            ufl.SpatialCoordinate(mesh)[0] > 1e-9 * domain.shortest_side, 0, 1
        )
    trial = ufl.split(fd.TrialFunction(space))[0]
    free = sum(is_along[axis] * trial[axis] * w[axis] for axis in axes) / area
    form = (ufl.dot(trial, w) / area - on_axis * free) * ufl.ds(**rule)
    for side in slipping:
        form -= (1 - on_axis) * free * ufl.ds(side.number, **rule)
    # A node's own entry is at least a thirtieth for each facet that holds it.
    return read(fd.assemble(form, diagonal=True)) > 0.01


def oblique(domain: Domain, slipping: Sequence[Side]) -> list[Side]:
    """Those with facets that face along no axis. It refuses one that is curved or buried."""
    found, comm = [], domain.mesh.comm
    points = domain.mesh.coordinates.dat.data_ro_with_halos
    for side in slipping:
        corners = points[boundary_facets(domain.space, [side.number])[0]]
        if not domain.is_outside(side.number):
            raise InputError(f"boundary.{side.name}.slip: lies within the body. Remove it.")
        edges = corners[:, 1:] - corners[:, :1]
        own = (
            edges[:, 0, ::-1] * [1, -1]
            if domain.dimension == 2
            else np.cross(*edges.swapaxes(0, 1))
        )
        own /= np.linalg.norm(own, axis=1, keepdims=True)
        normals = np.concatenate(comm.allgather(np.unique(own.round(7), axis=0)))
        cosines = (normals @ normals[:: 1 + len(normals) // 500].T) ** 2
        if ((cosines < 1 - 10 * _PARALLEL) & (cosines > _SHARP)).any():
            raise InputError(
                f"boundary.{side.name}.slip: only a flat boundary can slip, and this one is "
                "curved. Remove it, or name the flat parts by themselves."
            )
        if ((normals**2).max(axis=1) <= 1 - _PARALLEL).any():
            found.append(side)
    return found
