"""Minimise with Trilinos' ROL, which is an optional extra.

pyadjoint's own ROLSolver is not used: it never reports failure, and its bounds ignore other ranks.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import ROL

from ..arrays import Array
from ..ranks import Ranks
from .search import MOST_ITERATIONS, Search

_FAR = 1e100  # ROL's arithmetic on bounds cannot take infinity.
_PARAMETERS = {
    "General": {
        "Secant": {"Type": "Limited-Memory BFGS", "Maximum Storage": 30},
        "Scale for Epsilon Active Sets": 1e-6,
    },
    "Step": {
        "Type": "Line Search",
        "Line Search": {
            "Descent Method": {"Type": "Quasi-Newton Method"},
            "Curvature Condition": {"Type": "Wolfe Conditions"},
            "Line-Search Method": {"Type": "Cubic Interpolation"},
            "Function Evaluation Limit": 30,
            "Accept Linesearch Minimizer": True,
        },
    },
    # Search.accept decides when to stop.
    "Status Test": {
        "Gradient Tolerance": 0.0,
        "Step Tolerance": 0.0,
        "Iteration Limit": MOST_ITERATIONS,
    },
}


class _Finished(Exception):
    """Leaves ROL's loop, whose own tests know nothing of kinks."""


class _RolVector(ROL.Vector):
    """A search's scaled variables, as ROL handles them."""

    def __init__(self, values: Array, ranks: Ranks, size: int) -> None:
        super().__init__()
        self.values, self._ranks, self._size = values, ranks, size

    def clone(self) -> Self:
        return type(self)(np.zeros_like(self.values), self._ranks, self._size)

    def dimension(self) -> int:
        return self._size

    def set(self, other: Self) -> None:
        self.values = other.values

    def plus(self, other: Self) -> None:
        self.values = self.values + other.values

    def axpy(self, factor: float, other: Self) -> None:
        self.values = self.values + factor * other.values

    def scale(self, factor: float) -> None:
        self.values = factor * self.values

    def dot(self, other: Self) -> float:
        return self._ranks.dot(self.values, other.values)

    def applyUnary(self, function: Callable[[float], float]) -> None:
        self.values = np.array(list(map(function, self.values.tolist())))

    def applyBinary(self, function: Callable[[float, float], float], other: Self) -> None:
        self.values = np.array(list(map(function, self.values.tolist(), other.values.tolist())))

    def reduce(self, function: Callable[[float, float], float], start: float) -> float:
        def fold(values: list[float]) -> float:
            result = start
            for value in values:
                result = function(value, result)
            return result

        return fold(self._ranks.comm.allgather(fold(self.values.tolist())))


class _RolObjective(ROL.Objective):
    """A search's cost, as ROL calls it."""

    def __init__(self, search: Search, scale: float) -> None:
        super().__init__()
        self._search, self._scale = search, scale
        self._iteration = -1

    def value(self, x: _RolVector, tolerance: float) -> float:
        return self._scale * self._search.evaluate(x.values).cost

    def gradient(self, result: _RolVector, x: _RolVector, tolerance: float) -> None:
        result.values = self._scale * self._search.evaluate(x.values).gradient

    def update(self, x: _RolVector, kind: Any, iteration: int) -> None:
        if iteration > self._iteration:
            self._iteration = iteration
            if self._search.accept(x.values):
                raise _Finished


class RolOptimiser:
    """Runs a search with ROL's projected L-BFGS (Bertsekas, 1982; Nocedal, 1980)."""

    def __init__(self) -> None:
        self._curvature = 0.0

    def minimise(self, search: Search) -> None:
        ranks, size = search.ranks, int(search.ranks.sum(np.ones_like(search.start)))
        x, lower, upper = (
            _RolVector(np.clip(values, -_FAR, _FAR), ranks, size)
            for values in (search.start, search.lower, search.upper)
        )
        # ROL's first step is the gradient itself, so the cost is scaled to make that a fair one.
        first = search.evaluate(search.start)
        guess = ranks.dot(first.gradient, first.gradient) / (abs(first.cost) or 1)
        objective = _RolObjective(search, 1 / (self._curvature or guess or 1))
        bounds = ROL.Bounds(lower, upper, 1e-6)
        problem = ROL.OptimizationProblem(objective, x, bnd=bounds)
        # ROL does not keep its arguments alive, so each has a name here.
        parameters = ROL.ParameterList(_PARAMETERS, "Parameters")
        solver = ROL.OptimizationSolver(problem, parameters)
        try:
            solver.solve(False)
            search.line_search_failed()
        except _Finished:
            pass
        self._curvature = search.first_curvature or self._curvature
