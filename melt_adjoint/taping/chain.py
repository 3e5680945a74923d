"""The chain rule from an operation's derived symbols to the parameters behind them."""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .maps import Map
from .values import Point, Symbol, add_to, is_number

NO_SECOND_ORDER = "a shape or a layout has no Hessian. Use a method that needs only gradients."


class Chain:
    """An operation's whole derivatives, by its inputs and parameters."""

    def __init__(self, operation: Map) -> None:
        self._operation = operation
        self._symbols = symbols = operation.symbols
        #: Each derived symbol with one that it follows. Each comes after those that lead to it.
        self._links = [
            (derived, by)
            for derived in operation.reads
            if derived in symbols.derived
            for by in symbols.derived[derived].inputs
            if symbols.follows(derived, by)
        ]
        self._reached: dict[tuple[Symbol, ...], list[tuple[Symbol, Symbol]]] = {}

    def tangent(self, at: Point, directions: Point) -> Point:
        return self._operation.tangent(at, self._push(at, directions))

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        partial = self._operation.adjoint(at, weights, wanted + self._between(wanted))
        return self._pull(at, partial, wanted)

    def second_order(
        self,
        at: Point,
        directions: Point,
        weights: Point,
        weight_changes: Point,
        wanted: list[Symbol],
    ) -> Point:
        between, jacobians = self._between(wanted), self._symbols.jacobians
        varied = [*wanted, *directions]
        links = self._links_from(varied)
        if self._symbols.coordinates in {*varied} or any(link in jacobians for link in links):
            raise InputError(NO_SECOND_ORDER)
        result = self._operation.second_order(
            at, self._push(at, directions), weights, weight_changes, wanted + between
        )
        result = self._pull(at, result, wanted)
        partial = self._operation.adjoint(at, weights, between) if between else {}
        for derived, moved in links:
            if moved in directions and derived in partial:
                weight = partial[derived] * directions[moved]
                for by in (by for of, by in self._links_from(wanted) if of is derived):
                    slope = self._symbols.slopes[derived](at, by, moved)
                    add_to(result, {by: self._dot(derived, slope, weight)})
        return result

    def _links_from(self, varied: list[Symbol]) -> list[tuple[Symbol, Symbol]]:
        if not self._links:
            return []
        if (key := tuple(varied)) not in self._reached:
            moved, self._reached[key] = set(varied), []
            for derived, by in self._links:
                if by in moved:
                    moved.add(derived)
                    self._reached[key].append((derived, by))
        return self._reached[key]

    def _between(self, wanted: list[Symbol]) -> list[Symbol]:
        return list(dict.fromkeys(derived for derived, _ in self._links_from(wanted)))

    def _push(self, at: Point, directions: Point) -> Point:
        pushed = dict(directions)
        for derived, by in self._links_from(list(directions)):
            if (jacobian := self._symbols.jacobians.get((derived, by))) is None:
                change = self._symbols.slopes[derived](at, by) * pushed[by]
            else:
                batch = pushed[by].shape[: pushed[by].ndim - at[by].ndim]
                change = jacobian(at).times(pushed[by].reshape(*batch, at[by].size))
                change = change.reshape(*batch, *at[derived].shape)
            add_to(pushed, {derived: change})
        return pushed

    def _pull(self, at: Point, partial: Point, wanted: list[Symbol]) -> Point:
        """Adds to the partial derivatives what reaches each symbol through others."""
        for derived, by in reversed(self._links_from(wanted)):
            if derived not in partial:
                continue
            if (jacobian := self._symbols.jacobians.get((derived, by))) is None:
                pulled = self._dot(derived, self._symbols.slopes[derived](at, by), partial[derived])
            else:
                pulled = jacobian(at).times(partial[derived].ravel(), transposed=True)
            add_to(partial, {by: pulled.reshape(at[by].shape)})
        return partial

    def _dot(self, symbol: Symbol, left: Array, right: Array) -> Array:
        if is_number(symbol):
            return left * right
        return np.array([self._symbols.ranks.dot(left, right)])
