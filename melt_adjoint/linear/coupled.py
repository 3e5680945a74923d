"""The linear system of flow and heat together, and its direct solver."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..arrays import Array
from .ksp import MatrixSolver

#: The pressure's diagonal is next to nothing, so the factorisation has to pivot.
PIVOTING = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
}
# On a small system, minimum degree and no matching halve the time of the first factorisation.
_QUICK_ANALYSIS, _MOST_FOR_IT = {"mat_mumps_icntl_7": 0, "mat_mumps_icntl_6": 0}, 50_000


class Blocks(NamedTuple):
    """The Jacobian of flow and heat together, as two by two blocks."""

    flow: PETSc.Mat
    flow_by_heat: PETSc.Mat | None
    heat_by_flow: PETSc.Mat
    heat: PETSc.Mat

    def joined(self) -> PETSc.Mat:
        return PETSc.Mat().createNest([self[:2], self[2:]], comm=self.heat.comm).convert("aij")


class CoupledFactors:
    """Solves for flow and heat by one LU factorisation.

    Call `update` first, and again with other values in the same places. It takes the arguments of
    `SplitSolver`, but needs neither ``superheat`` nor ``rough``.
    """

    def __init__(self) -> None:
        self._matrix: PETSc.Mat = None

    def update(self, blocks: Blocks, superheat: Array) -> None:
        whole = blocks.joined()
        if self._matrix is None:
            options = PIVOTING | (_QUICK_ANALYSIS if whole.size[0] <= _MOST_FOR_IT else {})
            self._matrix, self._solver = whole, MatrixSolver(whole, 1, options, symmetric=False)
        else:
            # Copying into the same matrix keeps the symbolic factorisation.
            whole.copy(self._matrix, PETSc.Mat.Structure.SAME)
            whole.destroy()

    def solve(
        self, flow: Array, heat: Array, *, transposed: bool, rough: bool
    ) -> tuple[Array, Array]:
        solution = self._solver.solve(np.concatenate([flow, heat], axis=-1), transposed=transposed)
        return solution[..., : flow.shape[-1]], solution[..., flow.shape[-1] :]

    def destroy(self) -> None:
        self._solver.destroy()
