"""The general operations: nodal expressions and integrals."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..arrays import Array
from .forms.composition import Composition
from .nodal.functions import NodalMap
from .operation import Operation
from .symbols import Symbols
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

    def quadratic(self, at: Point, batch: Point) -> tuple[Array, Array]:
        """The gradient and the Hessian by the amounts of a batch of directions."""
        count, ranks = len(next(iter(batch.values()))), self.symbols.ranks
        gradient = self.tangent(at, batch).get("integral", np.zeros((count, 1)))[:, 0]
        bending = self._form.curvature(at, batch, list(batch))
        products = (batch[symbol] @ change.T for symbol, change in bending.items())
        return gradient, ranks.total(sum(products, np.zeros((count, count))))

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
