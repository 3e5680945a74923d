"""Let an old factorisation precondition a matrix that has since changed a little.

On a plane mesh, the work of a factorisation grows with the power 1.5 of the nodes, and that of a
solve with it hardly faster than they do. So the larger the mesh, the more iterations are worth it.
"""

import math

from firedrake.petsc import PETSc

#: Of a plane mesh. Below so many nodes, a factorisation costs too few solves.
FEWEST_FOR_RECYCLING = 25_000
_ROOT_OF_NODES_PER_SOLVE = 10  # A factorisation costs the root of the nodes, over this, in solves.
_ITERATIONS_TO_JUDGE = 4
_TIGHTEST = 1e-13


class RecycledFactor:
    """Conjugate gradients with the factorisation of a ``direct`` solver."""

    def __init__(self, direct: PETSc.KSP, matrix: PETSc.Mat) -> None:
        self._matrix, self._pc = matrix, direct.pc
        self._factorised: int | None = None
        self._worth = math.sqrt(matrix.getSize()[0]) / _ROOT_OF_NODES_PER_SOLVE
        #: The iterations beyond one for each digit, which a recent factorisation would have spared.
        self._wasted = 0.0
        self._ksp = ksp = PETSc.KSP().create(matrix.comm)
        ksp.setPC(self._pc)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec, slack: float) -> bool:
        """False where the direct solver is quicker, which is then expected to solve."""
        state, share = self._matrix.stateGet(), max(slack, _TIGHTEST)
        is_old = self._factorised not in (None, state)
        if is_old and self._wasted < self._worth and self._iterate(load, solution, share):
            self._wasted += max(self._ksp.getIterationNumber() + math.log10(share), 0)
            return True
        self._factorised, self._wasted = state, 0.0
        return False

    def _iterate(self, load: PETSc.Vec, solution: PETSc.Vec, share: float) -> bool:
        reasons, norms, worth = PETSc.KSP.ConvergedReason, list[float](), self._worth

        def test(_: PETSc.KSP, count: int, norm: float) -> int:
            norms.append(norm)
            if norm <= share * norms[0]:
                return reasons.CONVERGED_RTOL
            in_time = min(norms) <= share ** (count / worth) * norms[0]
            return 0 if in_time or count < _ITERATIONS_TO_JUDGE else reasons.DIVERGED_MAX_IT

        self._ksp.setConvergenceTest(test)
        self._pc.setReusePreconditioner(True)
        try:
            self._ksp.solve(load, solution)
        finally:
            self._pc.setReusePreconditioner(False)
        return self._ksp.getConvergedReason() > 0

    def destroy(self) -> None:
        self._ksp.destroy()
