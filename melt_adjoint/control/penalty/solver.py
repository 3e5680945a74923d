"""Solve one of the paper's penalised problems, by a primal-dual active-set method on PETSc.

Node by node, with volumes m and boundary areas a, the problem is the quadratic program

    minimise  1/2 y.H y + g.y + sum(1/2 c xi^2 + d xi) + 1/2 sum(nu u^2)
              + gamma sum(m xi (y + eps xi))
    with      A y - m xi - b u + r = 0,   y + eps xi >= 0,   xi >= 0,   bounds on u.

A constraint that is active is imposed by a very stiff spring. That keeps the system regular where
both are active at one node, and gives a merit function for the steps that need a safeguard.
"""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ...arrays import Array, Mask, Sparse, add
from ...errors import SolveError
from ...linear.ksp import direct_options
from ...options import configure
from ...ranks import Ranks
from ...taping.forms.assembly import Matrix

_STIFFNESS = 1e8
_SOFT = 10.0 ** np.arange(-3, 5)
_MOST_STEPS = 5_000
_PATIENCE = 10  # Full steps that may pass without a new least merit.
_NOISE = 1e-9  # A multiplier, or a violation, below this does not change the active set.


@dataclass(frozen=True)
class PenalisedProblem:
    """The data of one step's quadratic program, named as in the module's docstring."""

    H: Matrix | None
    g: Array
    c: Array
    d: Array
    nu: Array
    A: Matrix
    m: Array
    b: Array
    r: Array
    lower: float
    upper: float


@dataclass(frozen=True)
class Iterate:
    """A trial point: temperature, solid fraction, flux and adjoint, in the paper's letters."""

    y: Array
    xi: Array
    u: Array
    p: Array

    def plus(self, factor: float, other: "Iterate") -> "Iterate":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Iterate(*(own + factor * more for own, more in pairs))


class PenaltySolver:
    """The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002) for the program.

    It works on the free nodes; at the others y and p are zero. It remembers its last active set.
    """

    def __init__(self, ranks: Ranks, free: Mask, dimension: int) -> None:
        self._ranks = ranks
        self._free = free
        self._dimension = dimension
        self._couplings: tuple[Sparse, ...] = ()
        #: A row for each of y + eps xi >= 0, xi >= 0, u >= lower and u <= upper.
        self.active = np.zeros((4, len(free)), dtype=bool)

    def warm_up(self, program: PenalisedProblem, gamma: float, eps: float) -> None:
        """Find a first active set. Stiff springs would move its edge by only a node at a time."""
        self.active = np.zeros_like(self.active)
        for stiffness in _SOFT:
            self.solve(program, gamma, eps, stiffness)

    def solve(
        self, program: PenalisedProblem, gamma: float, eps: float, stiffness: float = _STIFFNESS
    ) -> tuple[Iterate, Array, int]:
        """A local minimiser, the multiplier of y + eps xi >= 0, and the number of steps taken."""
        self._prepare(program)
        self._program, self._gamma, self._eps = program, gamma, eps
        stiffness *= (1 + gamma) ** 2
        on_flux = np.full_like(program.m, 10 * _STIFFNESS)
        self._springs = np.stack(
            [stiffness * self._A_diagonal / program.m, stiffness + 0 * program.m, on_flux, on_flux]
        )
        self._sizes = np.stack([program.m, program.m, program.b, program.b]) * self._free

        best: Iterate | None = None
        least, stalled = np.inf, 0
        for step in range(1, _MOST_STEPS):
            trial = self._solve_with(self.active)
            gaps = self._gaps(trial)
            wanted = np.where(self.active, self._springs * gaps < _NOISE, gaps < -_NOISE)
            wanted &= self._sizes > 0
            if not self._ranks.any(wanted != self.active):
                return trial, -self._springs[0] * gaps[0] * self.active[0], step
            if best is not None and stalled > _PATIENCE:
                best = self._descend(best, trial)
            elif (merit := self._merit(trial)) < least:
                best, least, stalled = trial, merit, 0
            else:
                stalled += 1
            # Full steps can cycle, because the penalty is not convex. Descent cannot.
            if best is not None and stalled > _PATIENCE:
                wanted = (self._gaps(best) < 0) & (self._sizes > 0)
            self.active = wanted
        raise SolveError(f"the penalised problem with gamma = {gamma:g} did not converge")

    def _gaps(self, x: Iterate) -> Array:
        q = self._program
        return np.stack([x.y + self._eps * x.xi, x.xi, x.u - q.lower, q.upper - x.u])

    def _slope(self, x: Iterate, along: Iterate, *, linear: bool = True) -> float:
        """The slope of the cost without springs; or, without its linear terms, its curvature."""
        q, gamma = self._program, self._gamma
        by_y = gamma * q.m * x.xi + linear * q.g + (q.H.times(x.y) if q.H else 0)
        by_xi = q.c * x.xi + linear * q.d + gamma * q.m * (x.y + 2 * self._eps * x.xi)
        return self._ranks.sum(by_y * along.y + by_xi * along.xi + q.nu * x.u * along.u)

    def _merit(self, x: Iterate) -> float:
        stretched = self._sizes * self._springs * np.minimum(self._gaps(x), 0) ** 2
        return (
            self._slope(x, x) - self._slope(x, x, linear=False) / 2 + self._ranks.sum(stretched) / 2
        )

    def _descend(self, start: Iterate, trial: Iterate) -> Iterate:
        """A minimum of the merit on the line through two points, downhill from the start."""
        way, gaps = trial.plus(-1, start), self._gaps(start)
        rates = np.stack([way.y + self._eps * way.xi, way.xi, way.u, -way.u])
        pull = self._sizes * self._springs * rates
        smooth, bending = self._slope(start, way), self._slope(way, way, linear=False)

        def slope(share: float) -> float:
            springs = self._ranks.sum(pull * np.minimum(gaps + share * rates, 0))
            return smooth + share * bending + springs

        # With negative curvature the trial point is a maximum, and downhill is away from it.
        sign = 1.0 if slope(0) < 0 else -1.0
        crossing = (pull != 0) & np.isfinite(gaps) & (sign * np.sign(gaps) * rates < 0)
        kinks = np.concatenate(self._ranks.comm.allgather(np.abs(gaps[crossing] / rates[crossing])))
        shares = sign * np.r_[0, np.sort(kinks), 2 * kinks.max(initial=1)]
        low, high = 0, 1
        while high < len(shares) - 1 and sign * slope(shares[high]) < 0:
            low, high = high, min(2 * high, len(shares) - 1)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if sign * slope(shares[middle]) < 0 else (low, middle)
        before, after = slope(shares[low]), slope(shares[high])
        part = before / (before - after) if before != after else 1.0
        return start.plus(shares[low] + part * (shares[high] - shares[low]), way)

    def _solve_with(self, active: Mask) -> Iterate:
        """The stationary point with these springs. xi and u are eliminated node by node."""
        q, gamma, eps, free = self._program, self._gamma, self._eps, self._free
        on_sum, on_xi, on_lower, on_upper = self._springs * active
        c = q.c / q.m + 2 * gamma * eps + on_xi
        pivot, cross = c + on_sum * eps**2, gamma + on_sum * eps
        flux_pivot = np.where(q.b > 0, q.nu + q.b * (on_lower + on_upper), 1)
        flux_rest = (
            q.b * (on_lower * q.lower + on_upper * np.where(active[3], q.upper, 0)) / flux_pivot
        )

        blocks = np.empty((len(free), 2, 2))
        blocks[:, 0, 0] = (
            self._H_diagonal + q.m * (on_sum * (c - 2 * gamma * eps) - gamma**2) / pivot
        )
        blocks[:, 0, 1] = blocks[:, 1, 0] = self._A_diagonal + q.m * cross / pivot
        blocks[:, 1, 1] = -q.m / pivot - q.b**2 / flux_pivot
        blocks[~free] = np.eye(2)
        self._matrix.setValuesBlockedRCV(self._nodes, self._nodes, blocks.reshape(-1, 4))
        self._matrix.assemble()
        load = np.stack([cross * q.d / pivot - q.g, q.b * flux_rest - q.r - q.d / pivot], axis=1)
        self._load.setArray((load * free[:, None]).ravel())
        self._ksp.solve(self._load, self._solution)
        if self._ksp.getConvergedReason() < 0:
            raise SolveError(
                f"the linear solver failed in the penalised problem with gamma = {gamma:g}"
            )
        y, p = self._solution.array_r.reshape(-1, 2).T.copy()
        return Iterate(
            y, free * (p - q.d / q.m - cross * y) / pivot, flux_rest + q.b * p / flux_pivot, p
        )

    def _prepare(self, q: PenalisedProblem) -> None:
        """Interleave [[H, A], [A, 0]] into 2 by 2 blocks, one for each pair of nodes."""
        couplings = (*q.A.couplings, *(q.H.couplings if q.H else ()))
        if couplings == self._couplings:
            return
        self._couplings = couplings
        comm, count = self._ranks.comm, len(self._free)
        first = couplings[0].mat.copy()  # It gets the entries of all.
        for coupling in couplings[1:]:
            first.axpy(1.0, coupling.mat, PETSc.Mat.Structure.DIFFERENT)
        self._nodes = np.arange(*first.getOwnershipRange(), dtype=PETSc.IntType)[:, None]
        pattern = first.getValuesCSR()[:2]
        values = np.zeros((len(pattern[1]), 2, 2))
        for matrix, entries in ((q.H, [(0, 0)]), (q.A, [(0, 1), (1, 0)])):
            for coupling in matrix.couplings if matrix else ():
                cleared = first.duplicate()
                cleared.axpy(1.0, coupling.mat, PETSc.Mat.Structure.SUBSET)
                cleared.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
                cleared.zeroRowsColumns(self._nodes[~self._free, 0])
                for row, column in entries:
                    values[:, row, column] += cleared.getValuesCSR()[2]
        self._H_diagonal, self._A_diagonal = (
            add([0 * q.m, *matrix.diagonals, *(part.diagonal for part in matrix.couplings)])
            if matrix
            else 0 * q.m
            for matrix in (q.H, q.A)
        )

        lengths = np.diff(pattern[0])
        self._matrix = PETSc.Mat().createBAIJ(
            [(2 * count, None)] * 2, 2, nnz=[int(lengths.max(initial=1))] * 2, comm=comm
        )
        self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        rows = np.repeat(self._nodes, lengths, axis=0)
        self._matrix.setValuesBlockedRCV(rows, pattern[1][:, None], values.reshape(-1, 4))
        self._matrix.assemble()
        self._load, self._solution = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(self._matrix)
        configure(self._ksp, direct_options(self._dimension, comm.size, symmetric=False))
