"""PETSc's linear solvers: which to use, and how to set one up."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..arrays import Array, Mask, as_columns
from ..errors import SolveError
from ..options import configure
from .recycling import FEWEST_FOR_RECYCLING, RecycledFactor

_MOST_FOR_A_DIRECT_SOLVER = {1: np.inf, 2: 1_000_000, 3: 8_000}
_MOST_FOR_EACH_RANK = 3_000
# On a graded plane mesh, minimum degree halves the work of PETSc's own nested dissection.
_ORDERINGS = {
    1: "natural",
    2: "amd" if PETSc.Sys.hasExternalPackage("amd") else "nd",
    3: "nd",
}
# Over-relaxed Gauss-Seidel needs no set-up, and beats multigrid while it needs few iterations.
_SWEEPS = {"pc_type": "sor", "pc_sor_omega": 1.7, "ksp_max_it": 250}
_TRANSPOSABLE = {"pc_type": "bjacobi"}
_MULTIGRID = {"pc_type": "gamg", "ksp_max_it": 1000}


def direct_options(
    dimension: int, ranks: int, *, symmetric: bool, is_small: bool = False
) -> dict[str, Any]:
    """Each rank factorises a small system whole, which is quicker than to share it out."""
    kind, options = "cholesky" if symmetric else "lu", {"ksp_type": "preonly"}
    if ranks > 1 and not is_small:
        return options | {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
    own = {"pc_type": kind, "pc_factor_mat_ordering_type": _ORDERINGS[dimension]}
    if ranks == 1:
        return options | own
    return options | {"pc_type": "redundant"} | {f"redundant_{key}": own[key] for key in own}


def is_large(size: int, dimension: int) -> bool:
    """Whether a system is left to an iterative solver."""
    return size > _MOST_FOR_A_DIRECT_SOLVER[dimension]


def subset(matrix: PETSc.Mat, chosen: Mask) -> PETSc.IS:
    """Some of the rows that this rank owns."""
    rows = matrix.getOwnershipRange()[0] + np.flatnonzero(chosen)
    return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=matrix.comm)


def _solve_batch(ksp: PETSc.KSP, loads: Array) -> Array:
    """A solution for each row, from one factorisation."""
    solutions = np.zeros(loads.shape)
    with as_columns(loads, ksp.comm) as given, as_columns(solutions, ksp.comm) as found:
        ksp.matSolve(given, found)
    if ksp.getConvergedReason() < 0:
        raise SolveError("the linear solver failed")
    return solutions


class MatrixSolver:
    """Solves with a matrix whose values may change: directly if small, or else iteratively."""

    def __init__(
        self, matrix: PETSc.Mat, dimension: int, options: Mapping[str, Any], *, symmetric: bool
    ) -> None:
        self._matrix, self._symmetric = matrix, symmetric
        self._load, self._solution = matrix.createVecs()
        krylov: dict[str, Any] = {"ksp_type": "cg" if symmetric else "gmres", "ksp_rtol": 1e-11}
        if "pc_type" in options:
            choices = [krylov]
        elif is_large(matrix.getSize()[0], dimension):
            choices = [krylov | _SWEEPS | ({} if symmetric else _TRANSPOSABLE), krylov | _MULTIGRID]
        else:
            ranks, is_small = matrix.comm.size, matrix.getSize()[0] <= _MOST_FOR_EACH_RANK
            is_small &= not any(name.startswith("pc_factor") for name in options)
            choices = [direct_options(dimension, ranks, symmetric=symmetric, is_small=is_small)]
        self._choices = [choice | dict(options) for choice in choices]
        self._take_next_choice()
        is_wide = dimension == 2 and matrix.getSize()[0] >= FEWEST_FOR_RECYCLING
        # On several ranks a solve by MUMPS is too dear, beside its factorisation.
        recycles = is_wide and symmetric and self._factorises and matrix.comm.size == 1
        self._recycled = RecycledFactor(self._ksp, matrix) if recycles and not options else None

    def _take_next_choice(self) -> None:
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOperators(self._matrix)
        self._unread: Any = configure(self._ksp, self._choices.pop(0))
        self._tolerance = self._ksp.rtol
        #: Whether the latest solve was.
        self.is_direct = self._factorises = self._ksp.getType() == "preonly"

    def solve(self, load: Array, *, transposed: bool = False, slack: float = 0.0) -> Array:
        """An iterative solver may leave the share ``slack`` of the residual."""
        if self._unread is not None:
            # PETSc reads the options of a factorisation when it first makes one.
            with self._unread.inserted_options():
                self._ksp.setUp()
            self._unread = None
        self.is_direct = self._factorises
        if not self.is_direct:
            self._ksp.rtol = max(slack, self._tolerance)
        if load.ndim == 2:
            if self.is_direct and not transposed:
                return _solve_batch(self._ksp, load)
            return np.array([self.solve(row, transposed=transposed, slack=slack) for row in load])
        self._load.setArray(load)
        if self._recycled is not None and self._recycled.solve(self._load, self._solution, slack):
            self.is_direct = False
            return self._solution.array_r.copy()
        solve = self._ksp.solveTranspose if transposed and not self._symmetric else self._ksp.solve
        solve(self._load, self._solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            if self._choices:
                self._ksp.destroy()
                self._take_next_choice()
                return self.solve(load, transposed=transposed, slack=slack)
            reasons = vars(PETSc.KSP.ConvergedReason).items()
            names = {code: name for name, code in reasons if name.isupper()}
            raise SolveError(f"the linear solver failed ({names[reason]})")
        return self._solution.array_r.copy()

    def destroy(self) -> None:
        """In parallel, PETSc would not free it before the next collective clean-up."""
        if self._recycled is not None:
            self._recycled.destroy()
        self._ksp.destroy()
