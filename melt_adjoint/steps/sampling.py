"""Values of P1 functions at points, as a matrix."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..arrays import Array, Mask, Sparse
from ..errors import InputError
from ..physics.domain import Domain
from ..upstream import Space, located_points

# PointEvaluator extrapolates up to half a cell. Beyond this weight a point counts as outside.
_OUTSIDE = 1e-4
# A probe on a curved wall may lie this many cells outside the polygon that stands for the wall.
PROBE_MARGIN = 0.05


class Sampler:
    """Evaluates P1 functions at this rank's points. ``inside`` says which are in the mesh.

    Its matrix gives what ``PointEvaluator.evaluate`` gives, but far faster, and its transpose is
    the adjoint. No weight is negative, so no value exceeds those at the nodes. A point that lies
    outside by less than ``margin`` cells takes a value from the boundary.
    """

    @no_annotations
    def __init__(self, space: Space, points: Array, *, margin: float = _OUTSIDE) -> None:
        evaluator = fd.PointEvaluator(
            space.mesh(), points, missing_points_behaviour="ignore", redundant=False
        )
        cloud = located_points(evaluator)
        self._trial, self._located = fd.TrialFunction(space), fd.FunctionSpace(cloud, "DG", 0)
        as_given = fd.FunctionSpace(cloud.input_ordering, "DG", 0)
        self._reordering = _interpolation(fd.TrialFunction(self._located), as_given)
        product = self._matrix_of(self._trial)
        starts, columns, weights = product.getValuesCSR()
        rows = np.repeat(np.arange(len(points)), np.diff(starts))
        weights = np.where(weights < 1e-13, 0, weights)
        sums = np.bincount(rows, weights, minlength=len(points))
        self.inside: Mask = np.abs(sums - 1) <= margin
        weights = np.where(self.inside[rows], weights / np.maximum(sums[rows], 0.5), 0)
        self.matrix = Sparse(
            PETSc.Mat().createAIJ(
                product.getSizes(), csr=(starts, columns, weights), comm=space.comm
            )
        )
        product.destroy()

    @cached_property
    @no_annotations
    def gradients(self) -> list[Sparse]:
        """For each axis, the matrix that gives a function's slope at the points."""
        axes = range(self._trial.function_space().mesh().geometric_dimension)
        return [Sparse(self._matrix_of(self._trial.dx(axis))) for axis in axes]

    def _matrix_of(self, expression: Expr) -> PETSc.Mat:
        return self._reordering.matMult(_interpolation(expression, self._located))


def _interpolation(expression: Expr, into: Space) -> PETSc.Mat:
    return fd.assemble(fd.interpolate(expression, into), mat_type="aij").petscmat


def probes(domain: Domain, places: Sequence[Sequence[float]], key: str) -> Sparse:
    """The matrix that reads a function at a user's points. The first rank has all its rows."""
    comm = domain.mesh.comm
    for place in places:
        check_coordinates(place, domain.dimension, key)
    points = np.reshape(np.array(places, dtype=float), (-1, domain.dimension))
    sampler = Sampler(domain.space, points if comm.rank == 0 else points[:0], margin=PROBE_MARGIN)
    for place, found in zip(places, comm.bcast(sampler.inside), strict=True):
        if not found:
            raise InputError(outside(key, place, *domain.box))
    return sampler.matrix


def check_coordinates(place: Sequence[float], dimension: int, key: str) -> None:
    if np.size(place) != dimension:
        raise InputError(f"{key}: {place} must have {dimension} coordinates, like the mesh.")


def outside(key: str, place: Sequence[float], low: Array, high: Array) -> str:
    spans = (f"{axis} = {a:g} to {b:g}" for axis, a, b in zip("xyz", low, high, strict=False))
    return f"{key}: {place} is outside the mesh, which lies within {', '.join(spans)}."
