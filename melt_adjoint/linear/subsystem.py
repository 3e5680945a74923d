"""Factorise only where heat is conducted.

A node at its melting point stores heat and passes next to none on, so its row is all diagonal.
In the paper's problem that holds for the whole solid.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..arrays import Array, Mask, Sparse
from ..errors import SolveError
from ..ranks import Ranks
from .ksp import MatrixSolver, subset

_TOLERANCE = 1e-13
_MOST_SWEEPS = 200
_LARGEST_SHARE = 0.7  # A larger subsystem saves less than its sweeps cost.


class ConductingSubsystem:
    """Solves a symmetric system by a real solver where it conducts, and Jacobi sweeps elsewhere.

    The subsystem holds the conducting nodes, and a margin into which the front can move.
    """

    def __init__(
        self,
        matrix: Sparse,
        conducts: Mask,
        margin: int,
        ranks: Ranks,
        make_solver: Callable[[PETSc.Mat], MatrixSolver],
    ) -> None:
        self._whole, self._ranks = matrix, ranks
        self._count = ranks.sum(conducts)
        # A few nodes are always in, so that the subsystem is never empty.
        inside = conducts | (np.arange(len(conducts)) == 0)
        for _ in range(margin):
            inside |= matrix.times(inside.astype(float)) != 0
        self._is_whole = ranks.sum(inside) > _LARGEST_SHARE * matrix.mat.getSize()[0]
        self._outside = ~(inside | self._is_whole)
        self._nodes = np.flatnonzero(~self._outside)
        self._matrix = matrix.mat
        if not self._is_whole:
            self._rows = subset(matrix.mat, ~self._outside)
            self._matrix = matrix.mat.createSubMatrix(self._rows, self._rows)
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._vector = self._matrix.createVecLeft()
        self._solver = make_solver(self._matrix)

    @property
    def is_direct(self) -> bool:
        return self._solver.is_direct

    def suits(self, conducts: Mask) -> bool:
        has_shrunk = self._ranks.sum(conducts) < self._count / 4
        return not (has_shrunk or self._ranks.any(conducts & self._outside))

    def copy_again(self) -> None:
        """Follow a change in all values of the whole matrix."""
        if not self._is_whole:
            self._whole.mat.createSubMatrix(self._rows, self._rows, submat=self._matrix)

    def update(self, diagonal: Array) -> None:
        """Follow the whole matrix, whose diagonal has become this."""
        self._diagonal = diagonal
        if not self._is_whole:
            self._vector.setArray(diagonal[self._nodes])
            self._matrix.setDiagonal(self._vector)

    def solve(self, load: Array, weights: Array | float, *, slack: float) -> Array:
        """``weights`` make the rows of the residual comparable."""
        if self._is_whole:
            return self._solver.solve(load, slack=slack)
        largest, solution, residual = self._ranks.max, np.zeros_like(load), load
        weights = weights / np.maximum(self._ranks.row_sizes(load * weights), 1e-250)
        for _ in range(_MOST_SWEEPS):
            errors = np.abs(residual) * weights
            if not largest(errors) > _TOLERANCE:
                return solution + residual / self._diagonal
            if is_inside := not largest(errors * self._outside) > _TOLERANCE:
                change = np.zeros_like(load)
                inner = residual[..., self._nodes]
                change[..., self._nodes] = self._solver.solve(inner, slack=slack)
            else:
                change = self._outside * residual / self._diagonal
            solution += change
            residual = residual - self._whole.times(change)
            if is_inside:
                residual[..., self._nodes] = 0
        raise SolveError("the linear solver failed (its sweeps did not converge)")

    def destroy(self) -> None:
        self._solver.destroy()
        if not self._is_whole:
            self._matrix.destroy()
