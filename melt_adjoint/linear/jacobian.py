"""The linear systems of Newton's method and of the adjoint."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..arrays import Array, Mask, Sparse, add
from ..options import configure
from ..ranks import Ranks
from .ksp import MatrixSolver
from .low_rank import LowRank
from .subsystem import ConductingSubsystem

# Stands in for a slope of zero. It only scales a column, so its size does not matter.
_FLAT = 1e-30
_DOMINANT = 10  # A node whose storage is so many times its conduction counts as not conducting.
_FEWEST_FOR_A_SUBSYSTEM = 2_000


@dataclass(frozen=True)
class Jacobian:
    """The heat step's Jacobian: diag(diagonal) + the sum of matrix * diag(slope) + feedback.

    A row with a Dirichlet value has the diagonal alone.
    """

    diagonal: Array
    couplings: list[tuple[Sparse, Array]]
    feedback: LowRank | None = None

    def coupled(self, values: Array, *, transposed: bool) -> Array:
        """The product with the matrices alone, fixed rows included."""
        if transposed:
            return add(slope * A.times(values, transposed=True) for A, slope in self.couplings)
        return add(A.times(slope * values) for A, slope in self.couplings)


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
        self.dimension = dimension
        self._options = dict(options)
        self._jacobian: Jacobian | None = None
        self._matrix: Sparse | None = None
        self._solver: ConductingSubsystem | MatrixSolver | None = None
        self._symmetric = False
        configure(PETSc.KSP().create(ranks.comm), options)  # Refuse a bad option before any solve.

    def solve(
        self, jacobian: Jacobian, load: Array, *, transposed: bool = False, slack: float = 0.0
    ) -> Array:
        """The load may be a batch of rows. An iterative solver may leave a share, ``slack``."""
        self._update(jacobian)
        solver = partial(self._solve_sparse, jacobian)
        if jacobian.feedback is None:
            return solver(load, transposed=transposed, slack=slack)
        return jacobian.feedback.solve(solver, load, transposed=transposed, slack=slack)

    def _solve_sparse(
        self, jacobian: Jacobian, load: Array, *, transposed: bool, slack: float
    ) -> Array:
        if transposed:
            solution = self._solve_scaled(load / self._scale, transposed=True, slack=slack)
            if self._any_fixed:
                load = load - jacobian.coupled(solution, transposed=True)
        else:
            free_load = load
            if self._any_fixed and self._ranks.any(load[..., self._fixed] != 0):
                known = np.where(self._fixed, load / jacobian.diagonal, 0)
                free_load = load - jacobian.coupled(known, transposed=False)
            solution = self._solve_scaled(free_load, transposed=False, slack=slack) / self._scale
        if self._any_fixed:
            solution[..., self._fixed] = load[..., self._fixed] / jacobian.diagonal[self._fixed]
        return solution

    def _solve_scaled(self, load: Array, *, transposed: bool, slack: float) -> Array:
        assert self._solver is not None
        assert self._matrix is not None
        if self._any_fixed:
            load = np.where(self._fixed, 0, load)
        if isinstance(self._solver, ConductingSubsystem):
            solution = self._solver.solve(load, self._scale if transposed else 1.0, slack=slack)
        else:
            solution = self._solver.solve(load, transposed=transposed, slack=slack)
        if not self._solver.is_direct:
            # Where the slope is tiny, so is the temperature, and a norm overlooks its error.
            residual = load - self._matrix.times(solution, transposed=transposed)
            solution += ~self._conducts * residual / self._diagonal
        return solution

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
        assert self._matrix is not None
        storage = jacobian.diagonal / self._scale
        self._diagonal = self._coupled_diagonal + storage
        self._conducts = (storage < _DOMINANT * self._coupled_diagonal) & ~self._fixed
        self._vector.setArray(self._diagonal)
        self._matrix.mat.setDiagonal(self._vector)
        if isinstance(self._solver, ConductingSubsystem) and not self._solver.suits(self._conducts):
            self._discard_solver()
        self._solver = self._solver or self._create_solver(self._matrix)
        if isinstance(self._solver, ConductingSubsystem):
            self._solver.update(self._diagonal)

    def _combine(self, jacobian: Jacobian) -> None:
        """Form the matrix of the scaled system, but for the phases' part of its diagonal."""
        (first, first_slope), *others = jacobian.couplings
        symmetric = not others and first.is_symmetric and not self._ranks.any(first_slope < 0)
        self._vector = first.mat.createVecLeft()
        matrix = None
        for coupling, slope in jacobian.couplings:
            scaled = coupling.mat.copy()
            if not symmetric:
                self._vector.setArray(slope / self._scale)
                scaled.diagonalScale(R=self._vector)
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
        if self._matrix is not None and symmetric == self._symmetric:
            # Copying into the same matrix keeps the symbolic factorisation.
            matrix.copy(self._matrix.mat, PETSc.Mat.Structure.UNKNOWN)
            matrix.destroy()
            if isinstance(self._solver, ConductingSubsystem):
                self._solver.copy_again()
        else:
            self._matrix, self._symmetric = Sparse(matrix), symmetric
            self._discard_solver()
        self._matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, symmetric)

    def _create_solver(self, matrix: Sparse) -> ConductingSubsystem | MatrixSolver:
        def make(part: PETSc.Mat) -> MatrixSolver:
            return MatrixSolver(part, self.dimension, self._options, symmetric=self._symmetric)

        size = matrix.mat.getSize()[0]
        if self.dimension == 1 or size < _FEWEST_FOR_A_SUBSYSTEM or not self._symmetric:
            return make(matrix.mat)
        margin = 2 + int(size ** (1 / self.dimension) / 40)
        return ConductingSubsystem(matrix, self._conducts, margin, self._ranks, make)

    def _discard_solver(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None
