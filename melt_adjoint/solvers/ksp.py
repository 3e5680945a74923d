"""PETSc's linear solvers: which to use, and how to set one up."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..errors import InputError, SolveError
from .arrays import Array

_MOST_FOR_A_DIRECT_SOLVER = {1: np.inf, 2: 1_000_000, 3: 8_000}
_ROUGH = 1e-4
_MULTIGRID = {
    "pc_type": "gamg",
    # The mesh is fine and the same, so the coarse spaces last while the front moves.
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_agg_nsmooths": 1,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def direct_options(dimension: int, ranks: int, *, symmetric: bool) -> dict[str, Any]:
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    if ranks > 1:
        return options | {"pc_factor_mat_solver_type": "mumps"}
    return options | {"pc_factor_mat_ordering_type": "nd" if dimension > 1 else "natural"}


def configure(solver: Any, options: Mapping[str, Any]) -> petsctools.OptionsManager:
    """Set up a PETSc solver from options, and leave the global ones as they were."""
    manager = petsctools.OptionsManager(dict(options), default_prefix="melt")
    try:
        manager.set_from_options(solver)
    except PETSc.Error as error:
        cause = str(error).splitlines()[-1].partition("] ")[2]
        raise InputError(f"solver.petsc: PETSc refused an option: {cause}") from None
    return manager


class MatrixSolver:
    """Direct where that is the faster, and otherwise multigrid. The matrix may change."""

    def __init__(
        self, matrix: PETSc.Mat, dimension: int, options: Mapping[str, Any], *, symmetric: bool
    ) -> None:
        self._symmetric = symmetric
        defaults = {
            "ksp_type": "cg" if symmetric else "gmres",
            "ksp_rtol": 1e-11,
            "ksp_max_it": 1000,
        }
        if "pc_type" not in options:
            if matrix.getSize()[0] > _MOST_FOR_A_DIRECT_SOLVER[dimension]:
                defaults |= _MULTIGRID
            else:
                defaults = direct_options(dimension, matrix.comm.size, symmetric=symmetric)
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._unread: Any = configure(self._ksp, defaults | dict(options))
        self._load, self._solution = matrix.createVecs()
        self._tolerance = self._ksp.rtol
        self.is_direct = self._ksp.getType() == "preonly"

    def solve(self, load: Array, *, transposed: bool = False, rough: bool = False) -> Array:
        if self._unread is not None:
            # PETSc reads the options of a factorisation when it first makes one.
            with self._unread.inserted_options():
                self._ksp.setUp()
            self._unread = None
        if not self.is_direct:
            self._ksp.rtol = _ROUGH if rough else self._tolerance
        self._load.setArray(load)
        solve = self._ksp.solveTranspose if transposed and not self._symmetric else self._ksp.solve
        solve(self._load, self._solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {
                code: name
                for name, code in vars(PETSc.KSP.ConvergedReason).items()
                if name.isupper()
            }
            raise SolveError(f"the linear solver failed ({names[reason]})")
        return self._solution.array_r.copy()

    def destroy(self) -> None:
        """In parallel, PETSc would not free it before the next collective clean-up."""
        self._ksp.destroy()
