"""A preconditioner for velocity and pressure, which factorises in full on the pressures alone.

Each component of the velocity gets an incomplete factorisation, and the pressure the least-squares
commutator of Elman and others (2006), weighted by the diagonal to bear the drag.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from ..arrays import Array, Mask, Sparse
from .coupled import PIVOTING
from .ksp import MatrixSolver, subset

# Neither multigrid nor the coupling between the components saves an iteration.
_INCOMPLETE = {
    "ksp_type": "preonly",
    "pc_type": "bjacobi",
    "sub_pc_factor_mat_ordering_type": "rcm",
}
_CHOLESKY = PIVOTING | {"pc_type": "cholesky"}


class Commutator:
    """Approximates the inverse of a flow's matrix, to precondition GMRES.

    ``components`` mark the rows of each direction's velocity. The pressures come after all.
    """

    def __init__(self, flow: Sparse, components: list[Mask]) -> None:
        is_velocity = np.any(components, axis=0)
        self._count, self._rows = int(is_velocity.sum()), list(map(np.flatnonzero, components))
        self._diagonal = np.abs(flow.diagonal[is_velocity])

        def block(rows: Mask, columns: Mask) -> Sparse:
            return Sparse(flow.mat.createSubMatrix(*(subset(flow.mat, m) for m in (rows, columns))))

        self._momenta = [block(rows, rows) for rows in components]
        self._gradient = block(is_velocity, ~is_velocity)
        # Slight as it is, it alone sets the level of the pressure in each pool.
        self._compression = block(~is_velocity, ~is_velocity)
        scaled, inverse = self._gradient.mat.copy(), self._gradient.mat.createVecLeft()
        inverse.setArray(1 / self._diagonal)
        scaled.diagonalScale(L=inverse)
        laplacian = self._gradient.mat.transposeMatMult(scaled)
        laplacian.axpy(-1.0, self._compression.mat, PETSc.Mat.Structure.UNKNOWN)
        #: With these, the rows of a residual can be compared.
        self.weights = np.r_[self._diagonal, Sparse(laplacian).diagonal] ** -0.5
        self._pressure = MatrixSolver(laplacian, 1, _CHOLESKY, symmetric=True)
        self._velocities = [
            MatrixSolver(momentum.mat, 1, _INCOMPLETE, symmetric=False)
            for momentum in self._momenta
        ]

    def estimate(self, residual: Array, *, transposed: bool) -> Array:
        by_component = partial(self._by_component, transposed=transposed)
        force, outflow = np.split(residual, [self._count])
        potential = self._pressure.solve(outflow)
        push = self._gradient.times(potential) / self._diagonal
        push = by_component((momentum.times for momentum in self._momenta), push) / self._diagonal
        inflow = self._compression.times(potential) - self._gradient.times(push, transposed=True)
        pressure = self._pressure.solve(inflow)
        force = force - self._gradient.times(pressure)
        return np.r_[by_component((solver.solve for solver in self._velocities), force), pressure]

    def _by_component(
        self, actions: Iterable[Callable[..., Array]], values: Array, *, transposed: bool
    ) -> Array:
        result = np.empty_like(values)
        for rows, action in zip(self._rows, actions, strict=True):
            result[rows] = action(values[rows], transposed=transposed)
        return result

    def destroy(self) -> None:
        for solver in (self._pressure, *self._velocities):
            solver.destroy()
