"""The general operations: nodal expressions, integrals, projections and weighted sums."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..arrays import Array
from .forms.composition import Composition
from .nodal.functions import NodalMap, NumberFunctions
from .operation import Operation
from .symbols import Symbols
from .tape import Vector
from .values import Point, Symbol, add_to, is_number


def scalar_tangent(gradient: Point, directions: Point, symbols: Symbols) -> Point:
    """How an integral with this gradient changes along the directions."""
    change: Point = {}
    for symbol, slope in gradient.items():
        direction = directions[symbol]
        batch = direction.shape[: direction.ndim - slope.ndim]
        part = direction.reshape(*batch, slope.size) @ slope.reshape(-1, 1)
        add_to(change, {"integral": part if is_number(symbol) else symbols.ranks.total(part)})
    return change


class Nodal(Operation):
    """P1 functions that follow from the inputs node by node."""

    def __init__(
        self, symbols: Symbols, inputs: Sequence[Symbol], outputs: dict[Symbol, Expr]
    ) -> None:
        self._map = NodalMap(outputs, symbols)
        super().__init__(symbols, inputs, list(outputs), self._map.inputs)

    def value(self, at: Point, previous: Point) -> Point:
        return self._map.value(at)

    def tangent(self, at: Point, directions: Point) -> Point:
        return self._map.tangent(at, directions)

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        return self._map.adjoint(at, weights, wanted)

    def second_order(
        self,
        at: Point,
        directions: Point,
        weights: Point,
        weight_changes: Point,
        wanted: list[Symbol],
    ) -> Point:
        moved = {symbol: d for symbol, d in directions.items() if symbol not in self._map.functions}
        bending = self._map.curvature(at, moved, weights, wanted)
        return add_to(self._map.adjoint(at, weight_changes, wanted), bending)


class Integral(Operation):
    """A scalar form in the inputs, and in ``closures``, which follow from them node by node."""

    def __init__(
        self,
        symbols: Symbols,
        inputs: Sequence[Symbol],
        form: ufl.Form,
        closures: dict[Symbol, Expr] | None = None,
    ) -> None:
        self._form = Composition(symbols.adopt(form), closures or {}, symbols)
        super().__init__(symbols, inputs, ["integral"], self._form.inputs)

    def value(self, at: Point, previous: Point) -> Point:
        return {"integral": np.array([self._form.value(at)])}

    def tangent(self, at: Point, directions: Point) -> Point:
        return scalar_tangent(self._form.gradient(at, list(directions)), directions, self.symbols)

    def hessian(self, at: Point, batch: Point) -> Array:
        """By the amounts of a batch of directions."""
        count, ranks = max(map(len, batch.values()), default=0), self.symbols.ranks
        bending = self._form.curvature(at, batch, list(batch))
        products = (batch[symbol] @ change.T for symbol, change in bending.items())
        return ranks.total(sum(products, np.zeros((count, count))))

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        return {
            s: weights["integral"] * slope for s, slope in self._form.gradient(at, wanted).items()
        }

    def second_order(
        self,
        at: Point,
        directions: Point,
        weights: Point,
        weight_changes: Point,
        wanted: list[Symbol],
    ) -> Point:
        moved = {symbol: d for symbol, d in directions.items() if symbol != "integral"}
        bending = self._form.curvature(at, moved, wanted)
        result = {s: weights["integral"] * change for s, change in bending.items()}
        if weight_changes["integral"][0]:
            add_to(result, self.adjoint(at, weight_changes, wanted))
        return result


class OfNumbers(Operation):
    """A number, from an expression in numbers alone."""

    def __init__(self, symbols: Symbols, inputs: Sequence[Symbol], expression: Expr) -> None:
        self._number = NumberFunctions([symbols.adopt(expression)], symbols)
        super().__init__(symbols, inputs, ["number"], self._number.inputs)

    def value(self, at: Point, previous: Point) -> Point:
        return {"number": self._number(at)}

    def tangent(self, at: Point, directions: Point) -> Point:
        return (
            {} if (change := self._number.tangent(at, directions)) is None else {"number": change}
        )

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        return self._number.adjoint(at, weights["number"], wanted)

    def second_order(
        self,
        at: Point,
        directions: Point,
        weights: Point,
        weight_changes: Point,
        wanted: list[Symbol],
    ) -> Point:
        bending = {s: self._number.bending(at, weights["number"], directions, s) for s in wanted}
        found = self.adjoint(at, weight_changes, wanted)
        return add_to(found, {symbol: np.array([b]) for symbol, b in bending.items() if b})


class Projection(Operation):
    """A P1 function from a form in which ``test`` stands for the test function.

    At each node it is that form over the node's volume, in ``sizes``: the lumped L2 projection.
    """

    def __init__(
        self,
        symbols: Symbols,
        inputs: Sequence[Symbol],
        form: ufl.Form,
        test: Symbol,
        sizes: Symbol,
    ) -> None:
        self._form, self._test = Composition(symbols.adopt(form), {}, symbols), test
        self._sizes, self._no_test = sizes, {test: symbols.zero(test)}
        super().__init__(symbols, inputs, [test], [*self._form.inputs, sizes])

    def value(self, at: Point, previous: Point) -> Point:
        return self._per_volume(at, self._form.gradient(at | self._no_test, self.outputs))

    def tangent(self, at: Point, directions: Point) -> Point:
        loads = self._form.curvature(at | self._no_test, directions, self.outputs)
        if self._sizes in directions:
            add_to(loads, {self._test: -at[self._test] * directions[self._sizes]})
        return self._per_volume(at, loads)

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        tests = self._per_volume(at, weights)
        by_sizes = {self._sizes: -at[self._test] * tests[self._test]}
        return add_to(self._form.gradient(at | tests, wanted), by_sizes)

    def _per_volume(self, at: Point, loads: Point) -> Point:
        return {symbol: load / at[self._sizes] for symbol, load in loads.items()}


class WeightedSums(Operation):
    """field -> one sum for each row of a matrix, dense or sparse, whose columns are the nodes."""

    def __init__(self, symbols: Symbols, weights: Any) -> None:
        super().__init__(symbols, ["field"], [Vector("sums")])
        self.weights = weights

    def value(self, at: Point, previous: Point) -> Point:
        return self.tangent(at, at)

    def tangent(self, at: Point, directions: Point) -> Point:
        return {"sums": self.symbols.ranks.total((self.weights @ directions["field"].T).T)}

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        return {"field": weights["sums"] @ self.weights}


class Scalar(Operation):
    """A number from fields and numbers. ``rule`` takes them, and gives it with each gradient.

    After the inputs it takes the symbols that it ``reads``.
    """

    def __init__(
        self,
        symbols: Symbols,
        inputs: Sequence[Symbol],
        rule: Callable[..., tuple[float, Sequence[Array]]],
        reads: Sequence[Symbol] = (),
    ) -> None:
        super().__init__(symbols, inputs, ["integral"], reads)
        self._rule, self._operands = rule, [*inputs, *reads]

    def value(self, at: Point, previous: Point) -> Point:
        return {"integral": np.array([self._rule(*(at[s] for s in self._operands))[0]])}

    def tangent(self, at: Point, directions: Point) -> Point:
        gradient = self.adjoint(at, {"integral": np.ones(1)}, list(directions))
        return scalar_tangent(gradient, directions, self.symbols)

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        slopes = self._rule(*map(at.get, self._operands))[1]
        gradients = dict(zip(self._operands, slopes, strict=True))
        return {s: weights["integral"] * gradients[s] for s in wanted if s in gradients}


class WeightedSum(Scalar):
    """field -> its sum with the weights of a symbol; or, as a mean, over the sum of those."""

    def __init__(self, symbols: Symbols, weights: Symbol, *, is_mean: bool = False) -> None:
        def rule(field: Array, sizes: Array) -> tuple[float, list[Array]]:
            if not is_mean:
                return symbols.ranks.dot(sizes, field), [sizes, field]
            shares = sizes / (whole := symbols.ranks.sum(sizes))
            mean = symbols.ranks.dot(shares, field)
            return mean, [shares, (field - mean) / whole]

        super().__init__(symbols, [symbols.variable("field")], rule, [weights])
