"""The linear systems of Newton's method and of the adjoint, and their PETSc options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..errors import InputError, SolveError
from .arrays import Array, Mask, Ranks, Sparse, add

# Stands in for a slope of zero. It only scales a column, so its size does not matter.
_FLAT = 1e-30


@dataclass(frozen=True)
class Jacobian:
    """diag(diagonal) + the sum of matrix * diag(slope); in a fixed row, the diagonal alone."""

    diagonal: Array
    couplings: list[tuple[Sparse, Array]]

    def coupled(self, values: Array, *, transposed: bool) -> Array:
        """The product with the matrices alone, fixed rows included."""
        if transposed:
            return add(slope * A.times(values, transposed=True) for A, slope in self.couplings)
        return add(A.times(slope * values) for A, slope in self.couplings)


def default_options(size: int, dimension: int, ranks: int, *, symmetric: bool) -> dict[str, Any]:
    """A direct solver where that is the faster, and otherwise multigrid."""
    if size > {1: np.inf, 2: 1_000_000, 3: 8_000}[dimension]:
        return {
            "ksp_type": "cg" if symmetric else "gmres",
            "ksp_rtol": 1e-11,
            "ksp_max_it": 500,
            "pc_type": "gamg",
        }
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


class LinearSolver:
    """Solves with a Jacobian or its transpose, and factorises only when it has changed.

    Dividing each column by its slope turns the unknown from enthalpy into temperature. With one
    symmetric matrix the system is then symmetric, and only its diagonal depends on the phases.
    """

    def __init__(
        self, ranks: Ranks, fixed: Mask, dimension: int, options: Mapping[str, Any]
    ) -> None:
        self._ranks = ranks
        self._fixed = fixed
        self._any_fixed = ranks.any(fixed)
        self._dimension = dimension
        self._options = dict(options)
        self._jacobian: Jacobian | None = None
        self._ksp: PETSc.KSP | None = None
        self._matrix: PETSc.Mat = None
        self._manager: petsctools.OptionsManager = None
        self._symmetric = self._fresh = False
        self.factorisations = 0
        configure(PETSc.KSP().create(ranks.comm), options)  # Refuse a bad option before any solve.

    def solve(self, jacobian: Jacobian, load: Array, *, transposed: bool = False) -> Array:
        self._update(jacobian)
        if transposed:
            solution = self._solve_scaled(load / self._scale, transposed=True)
            if self._any_fixed:
                load = load - jacobian.coupled(solution, transposed=True)
        else:
            free_load = load
            if self._any_fixed and self._ranks.any(load[self._fixed] != 0):
                known = np.where(self._fixed, load / jacobian.diagonal, 0)
                free_load = load - jacobian.coupled(known, transposed=False)
            solution = self._solve_scaled(free_load, transposed=False) / self._scale
        if self._any_fixed:
            solution[self._fixed] = load[self._fixed] / jacobian.diagonal[self._fixed]
        return solution

    def _solve_scaled(self, load: Array, *, transposed: bool) -> Array:
        assert self._ksp is not None
        self._load.setArray(np.where(self._fixed, 0, load) if self._any_fixed else load)
        solve = self._ksp.solveTranspose if transposed and not self._symmetric else self._ksp.solve
        if self._fresh:
            # PETSc reads the options of the factorisation when it first makes one.
            with self._manager.inserted_options():
                solve(self._load, self._solution)
            self._fresh = False
        else:
            solve(self._load, self._solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            name = next(
                name for name, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason
            )
            raise SolveError(f"the linear solver failed ({name})")
        return self._solution.array_r.copy()

    def _update(self, jacobian: Jacobian) -> None:
        known = self._jacobian
        if jacobian is known:
            return
        matrices, slopes = zip(*jacobian.couplings, strict=True)
        same_matrices = known is not None and matrices == tuple(A for A, _ in known.couplings)
        self._jacobian = jacobian
        if known is not None and same_matrices:
            before = [known.diagonal, *(slope for _, slope in known.couplings)]
            if all(map(self._ranks.same, before, [jacobian.diagonal, *slopes])):
                return
        self._scale = np.maximum(sum(np.abs(slope) for slope in slopes), _FLAT)
        if not (same_matrices and self._symmetric):
            self._combine(jacobian)
        self._load.setArray(self._coupled_diagonal + jacobian.diagonal / self._scale)
        self._matrix.setDiagonal(self._load)
        self.factorisations += 1

    def _combine(self, jacobian: Jacobian) -> None:
        """Form the matrix of the scaled system, but for the phases' part of its diagonal."""
        (first, first_slope), *others = jacobian.couplings
        symmetric = not others and first.is_symmetric and not self._ranks.any(first_slope < 0)
        self._load, self._solution = first.mat.createVecs()
        matrix = None
        for coupling, slope in jacobian.couplings:
            scaled = coupling.mat.copy()
            if not symmetric:
                self._load.setArray(slope / self._scale)
                scaled.diagonalScale(R=self._load)
            if matrix is None:
                matrix = scaled
            else:
                matrix.axpy(1.0, scaled, PETSc.Mat.Structure.UNKNOWN)
                scaled.destroy()
        assert matrix is not None
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        rows = np.flatnonzero(self._fixed) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        self._coupled_diagonal = Sparse(matrix).diagonal
        if self._ksp is not None and symmetric == self._symmetric:
            # Copying into the same matrix keeps the symbolic factorisation.
            matrix.copy(self._matrix, PETSc.Mat.Structure.UNKNOWN)
            matrix.destroy()
        else:
            self._matrix, self._symmetric = matrix, symmetric
            self._create_solver()
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, symmetric)

    def _create_solver(self) -> None:
        comm = self._ranks.comm
        size = self._matrix.getSize()[0]
        defaults = default_options(size, self._dimension, comm.size, symmetric=self._symmetric)
        if "pc_type" in self._options:
            defaults = {"ksp_type": "cg" if self._symmetric else "gmres", "ksp_rtol": 1e-11}

        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(self._matrix)
        self._manager = configure(self._ksp, defaults | self._options)
        self._fresh = True
