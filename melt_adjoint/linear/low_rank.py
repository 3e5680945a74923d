"""Solve with a matrix plus a term of low rank, by solves with that matrix alone."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ..arrays import Array

_SOLVES_OF_GMRES = 8  # As a rule, for one load.
_CHEAP = 30_000  # Values. A batch with no more costs less than the overhead of those solves.
_TOLERANCE = 1e-13


class Solver(Protocol):
    """Solves for a load, or a row of them each. It may leave a share of the residual."""

    def __call__(self, load: Array, *, transposed: bool, slack: float) -> Array: ...


@dataclass(frozen=True)
class LowRank:
    """The term U V, with ``rank`` columns in U and ``size`` rows on all ranks together.

    ``left`` multiplies by U and ``right`` by V, a vector or each row of a batch. Every rank holds
    the whole of a short vector.
    """

    rank: int
    size: int
    left: Callable[[Array], Array]
    right: Callable[[Array], Array]
    left_transposed: Callable[[Array], Array]
    right_transposed: Callable[[Array], Array]
    _known: list[Array] = field(default_factory=list)

    def after(self, count: int) -> "LowRank":
        """For a system with so many other unknowns in front, on this rank."""

        def padded(values: Array) -> Array:
            return np.concatenate([np.zeros((*values.shape[:-1], count)), values], axis=-1)

        return replace(
            self,
            left=lambda short: padded(self.left(short)),
            right=lambda long: self.right(long[..., count:]),
            left_transposed=lambda long: self.left_transposed(long[count:]),
            right_transposed=lambda short: padded(self.right_transposed(short)),
            _known=[],
        )

    def solve(self, solver: Solver, load: Array, *, transposed: bool, slack: float) -> Array:
        """With A + U V, from a ``solver`` for A, by the Schur complement I + V A^-1 U.

        That is formed if it is small (Woodbury, 1950), and otherwise left to GMRES.
        """
        rows = len(load) if load.ndim == 2 else 1
        is_cheap = self.rank <= _SOLVES_OF_GMRES * rows or self.rank * self.size <= _CHEAP
        if not (self._known or is_cheap):
            found = [self._iterated(solver, row, transposed, slack) for row in np.atleast_2d(load)]
            return np.reshape(found, load.shape)
        if not self._known:
            columns = solver(self.left(np.eye(self.rank)), transposed=False, slack=slack / 100)
            self._known.extend([columns, np.eye(self.rank) + self.right(columns).T])
        columns, complement = self._known
        solution = solver(load, transposed=transposed, slack=slack)
        if not transposed:
            return solution - _solved(complement, self.right(solution).T).T @ columns
        short = _solved(complement.T, self.left_transposed(solution))
        return solution - solver(self.right_transposed(short), transposed=True, slack=slack)

    def _iterated(self, solver: Solver, load: Array, transposed: bool, slack: float) -> Array:
        """GMRES (Saad and Schultz, 1986), which keeps its solves to form the solution from."""
        spread, gather = self.left, self.right
        if transposed:
            spread, gather = self.right_transposed, self.left_transposed
        solution = solver(load, transposed=transposed, slack=slack)
        if not (size := float(np.linalg.norm(first := gather(solution)))):
            return solution
        basis, solved = [first / size], []
        hessenberg, wanted = np.zeros((self.rank + 1, self.rank)), np.eye(1, self.rank + 1)[0]
        for count in range(1, self.rank + 1):
            solved.append(solver(spread(basis[-1]), transposed=transposed, slack=slack / 10))
            vector, known = basis[-1] + gather(solved[-1]), np.array(basis)
            for _ in range(2):  # Once leaves too much of the earlier ones.
                hessenberg[:count, count - 1] += (parts := known @ vector)
                vector = vector - parts @ known
            hessenberg[count, count - 1] = rest = np.linalg.norm(vector)
            system, load = hessenberg[: count + 1, :count], wanted[: count + 1]
            amounts = np.linalg.lstsq(system, load)[0]
            if np.linalg.norm(system @ amounts - load) <= max(slack / 100, _TOLERANCE) or not rest:
                break
            basis.append(vector / rest)
        return solution - size * amounts @ np.array(solved)


def _solved(matrix: Array, loads: Array) -> Array:
    return np.asarray(np.linalg.solve(matrix, loads), dtype=float)
