"""Each optimiser on problems with no PDE.

By number, from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981).
"""

from types import SimpleNamespace

import numpy as np
import piqp
import pytest
import scipy.sparse
from mpi4py import MPI
from support import long, on_ranks

from melt_adjoint import InputError
from melt_adjoint.optimisers.choice import NAMES, Optimiser
from melt_adjoint.optimisers.program import (
    Constraint,
    Deadline,
    Evaluation,
    FeasibleSet,
    LinearConstraints,
    NonlinearProgram,
    QuadraticModel,
)
from melt_adjoint.ranks import Ranks

INF = np.inf


def zero(value):
    return [value, -value]


#: The cost, what must be at least 0, the start, the bounds, and the published least cost.
PROBLEMS = {
    1: (
        lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2,
        lambda a, b: [],
        [-2, 1],
        ([-INF, -1.5], INF),
        0,
    ),
    4: (lambda a, b: (a + 1) ** 3 / 3 + b, lambda a, b: [], [1.125, 0.125], ([1, 0], INF), 8 / 3),
    6: (lambda a, b: (1 - a) ** 2, lambda a, b: zero(10 * (b - a**2)), [-1.2, 1], (-INF, INF), 0),
    14: (
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [1 - a**2 / 4 - b**2, *zero(a - 2 * b + 1)],
        [2, 2],
        (-INF, INF),
        9 - 2.875 * 7**0.5,
    ),
    18: (
        lambda a, b: a**2 / 100 + b**2,
        lambda a, b: [a * b - 25, a**2 + b**2 - 25],
        [2, 2],
        ([2, 0], 50),
        5,
    ),
    22: (
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [2 - a - b, b - a**2],
        [2, 2],
        (-INF, INF),
        1,
    ),
    35: (
        lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2,
        lambda a, b, c: [3 - a - b - 2 * c],
        [0.5, 0.5, 0.5],
        (0, INF),
        1 / 9,
    ),
    43: (
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
        [0, 0, 0, 0],
        (-INF, INF),
        -44,
    ),
    65: (
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        lambda a, b, c: [48 - a**2 - b**2 - c**2],
        [-5, 5, 0],
        ([-4.5, -4.5, -5], [4.5, 4.5, 5]),
        0.9535288567,
    ),
    71: (
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a * b * c * d - 25, *zero(a**2 + b**2 + c**2 + d**2 - 40)],
        [1, 5, 5, 1],
        (1, 5),
        17.0140173,
    ),
    100: (
        lambda a, b, c, d, e, f, g: (
            (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
            + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
        ),
        lambda a, b, c, d, e, f, g: [
            127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
            282 - 7 * a - 3 * b - 10 * c**2 - d + e,
            196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
            3 * a * b - 4 * a**2 - b**2 - 2 * c**2 - 5 * f + 11 * g,
        ],
        [1, 2, 0, 4, 0, 1, 1],
        (-INF, INF),
        680.6300573,
    ),
}  # fmt: skip


class Written(NonlinearProgram):
    """A program from formulas, whose slopes are by complex steps."""

    def __init__(self, cost, slacks, start, bounds, priorities=None, **rates):
        self.ranks, self._cost, self._slacks = Ranks(MPI.COMM_WORLD), cost, slacks
        low, high = (np.full(len(start), bound, dtype=float) for bound in bounds)
        self.feasible_set = FeasibleSet(low, high, np.ones(len(start)), **rates)
        self.start = np.clip(start, low, high)
        self._priorities = np.array(priorities or [1.0] * len(slacks(*start)))

    def _residuals(self, x):
        return -np.array(self._slacks(*x))

    def _slopes(self, function, x):
        return np.transpose([np.imag(function(x + 1e-30j * e)) * 1e30 for e in np.eye(len(x))])

    def _gradient(self, x):
        return self._slopes(lambda at: self._cost(*at), x)

    def evaluate(self, x):
        self._x, value = x, self._cost(*x)
        pairs = enumerate(zip(self._residuals(x), self._priorities, strict=True))
        constraints = {str(n): Constraint(np.array([[r]]), 1.0, p) for n, (r, p) in pairs}
        return Evaluation(value, constraints, max(abs(value), 1), 1e-9)

    def gradient(self, multipliers):
        forces = np.ravel(list(multipliers.values()))
        return self._gradient(self._x) + forces @ self._slopes(self._residuals, self._x)

    def model(self, x):
        nudges = 1e-5 * np.eye(len(x))
        hessian = np.array([self._gradient(x + h) - self._gradient(x - h) for h in nudges]) / 2e-5
        values, slopes = self._residuals(x), self._slopes(self._residuals, x)
        rows = LinearConstraints(values, slopes, np.arange(len(values)), self._priorities)
        hessian = (hessian + hessian.T) / 2
        return QuadraticModel(x, self._cost(*x), self._gradient(x), hessian, rows, None, 1e-9)


def solve(name, program):
    optimiser = Optimiser(name, program.ranks, 1, gain=1e-7, error=1e-5)
    return optimiser.minimise(program, program.start, Deadline(None, program.ranks))


def outcomes(name, numbers):
    solutions = (solve(name, Written(*PROBLEMS[number][:-1])) for number in numbers)
    return [[s.value, s.violation, s.converged] for s in solutions]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("numbers", "ranks"), [*(([number], 1) for number in PROBLEMS), long([1, 35, 71], 2)], ids=str
)
def test_the_published_least_cost_is_found(name, numbers, ranks):
    found = on_ranks(ranks, outcomes, name, numbers)
    for number, (value, violation, converged) in zip(numbers, found, strict=True):
        assert value == pytest.approx(PROBLEMS[number][-1], rel=1e-3, abs=2e-4)
        assert violation < 1e-3
        assert converged


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("priorities", "kept"), [([100, 1], 1), ([1, 100], 2)])
def test_in_a_conflict_the_constraint_of_lower_priority_gives_way(name, priorities, kept):
    program = Written(lambda a: a**2, lambda a: [1 - a, a - 2], [0.3], (-INF, INF), priorities)
    solution = solve(name, program)
    assert (*solution.x, solution.violation) == pytest.approx((kept, 1), abs=1e-3)
    assert solution.converged


@pytest.mark.parametrize("name", NAMES)
def test_a_bound_on_a_rate_is_kept(name):
    rates = {"rates": scipy.sparse.csr_array([[-1.0, 1]]), "greatest_rates": np.array([0.5])}
    program = Written(lambda a, b: a**2 + (b - 2) ** 2, lambda a, b: [], [0, 0], (-9, 9), **rates)
    assert solve(name, program).x == pytest.approx([0.75, 1.25], abs=1e-3)


@pytest.mark.parametrize(
    ("status", "step"),
    [
        (piqp.PIQP_MAX_ITER_REACHED, 0.0),
        (piqp.PIQP_MAX_ITER_REACHED, 0.1),
        (piqp.PIQP_NUMERICS, np.nan),
        (piqp.PIQP_SOLVED, -0.5),  # Uphill, so it is no solution, whatever its solver says.
    ],
)
def test_an_unsolved_quadratic_program_is_neither_a_step_nor_convergence(status, step, monkeypatch):
    result = SimpleNamespace(x=np.full(9, step))
    solver = SimpleNamespace(
        settings=SimpleNamespace(), setup=lambda *a, **k: None, solve=lambda: status, result=result
    )
    monkeypatch.setattr(piqp, "DenseSolver", lambda: solver)
    program = Written(*PROBLEMS[35][:-1])
    solution = solve("gauss-newton", program)
    assert not solution.converged
    assert solution.x.tolist() == program.start.tolist()


def test_the_search_goes_on_after_one_unsolved_quadratic_program(monkeypatch):
    real, failures = piqp.DenseSolver, [piqp.PIQP_MAX_ITER_REACHED]
    failing = SimpleNamespace(
        settings=SimpleNamespace(), setup=lambda *a, **k: None, solve=lambda: failures[0]
    )
    solvers = iter([failing])
    monkeypatch.setattr(piqp, "DenseSolver", lambda: next(solvers, None) or real())
    solution = solve("gauss-newton", Written(*PROBLEMS[35][:-1]))
    assert (solution.converged, solution.value) == (True, pytest.approx(1 / 9, rel=1e-3))


def test_gauss_newton_is_refused_where_its_matrices_cannot_fit():
    program = Written(lambda *x: x[0], lambda *x: [], np.zeros(1_000_000), (0, 1))
    with pytest.raises(InputError, match=r"solver.optimizer: .* 1,000,000 variables.* Use 'tao'"):
        solve("gauss-newton", program)
