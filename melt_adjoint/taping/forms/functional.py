"""A scalar form and its derivatives, all taken by UFL.

Both the cost and the heat equation are such forms: the equation with a function, the multiplier,
in place of its test function. Terms that are at most quadratic in the variables have constant
second derivatives, so after one assembly they cost only matrix-vector products.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
import ufl.classes as node
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ...arrays import Array, add
from ...upstream import differentiate_averages_by_the_shape
from ..symbols import Symbols, terminals
from ..values import Memo, Point, Symbol, is_number
from .assembly import BilinearForms, Matrix, assembled

_HIGHER = 3
_FEW = 3  # So many vectors are assembled in the time of one matrix.
_UNIT = np.ones(1)
_SUMS = (node.Sum, node.ListTensor)
_LINEAR = (
    *(node.Indexed, node.IndexSum, node.ComponentTensor, node.Grad, node.Conj, node.Real),
    *(node.Variable, node.Restricted, node.CellAvg, node.FacetAvg, node.Division),
)


def degrees(integrand: Expr, variables: set[Symbol]) -> set[int]:
    """The degrees of the monomials in the variables; 3 stands for all else that is nonlinear."""
    found: dict[Expr, set[int]] = {}

    def product(left: set[int], right: set[int]) -> set[int]:
        return {min(a + b, _HIGHER) for a in left for b in right}

    for part in unique_post_traversal(integrand):
        of = [found[operand] for operand in part.ufl_operands]
        if all(degree == {0} for degree in of):
            found[part] = {int(not of and part in variables)}
        elif isinstance(part, _SUMS):
            found[part] = set().union(*of)
        elif isinstance(part, node.Product):
            found[part] = product(*of)
        elif isinstance(part, node.Power) and part.ufl_operands[1] == ufl.as_ufl(2):
            found[part] = product(of[0], of[0])
        elif isinstance(part, _LINEAR) and all(degree == {0} for degree in of[1:]):
            found[part] = of[0]
        else:
            found[part] = {_HIGHER}
    return found[integrand]


def differentiate(form: ufl.Form, by: Any, direction: Any = None) -> ufl.Form:
    if isinstance(by, ufl.SpatialCoordinate) and not form.empty():
        differentiate_averages_by_the_shape()
        if direction is None:
            direction = fd.Argument(
                form.ufl_domain().coordinates.function_space(), len(form.arguments())
            )
        return ufl.derivative(form, by, direction)  # No other derivative may follow this one.
    if form.empty() or by not in set(terminals(form)):
        return ufl.Form([])
    if direction is None:
        direction = fd.Argument(by.function_space(), len(form.arguments()))
    derivative = expand_derivatives(ufl.derivative(form, by, direction))
    return derivative if isinstance(derivative, ufl.Form) else ufl.Form([])


class Functional:
    """Evaluates a scalar form and its derivatives. A gradient is the values of a cofunction."""

    def __init__(self, form: ufl.Form, symbols: Symbols) -> None:
        self._form = form = expand_derivatives(form)
        self._symbols = symbols
        self.inputs = [*terminals(form), symbols.coordinates]
        self.variables: list[Symbol] = [
            s for s in self.inputs if s in symbols.variables and s.function_space() == symbols.space
        ]
        self._order = {variable: place for place, variable in enumerate(self.variables)}
        self._origin = {variable: symbols.zero(variable) for variable in self.variables}

        terms = [
            (term, degrees(term.integrand(), set(self.variables))) for term in form.integrals()
        ]
        self._rest = ufl.Form([term for term, found in terms if _HIGHER in found])
        self._of_degree = [
            ufl.Form([term for term, found in terms if degree in found and _HIGHER not in found])
            for degree in range(_HIGHER)
        ]
        # Forms are derived and compiled on first use, and kept for as long as this object lives.
        for name in ("constant", "nonlinear", "whole", "mixed", "second", "neighbours", "action"):
            setattr(self, f"_{name}", cache(getattr(self, f"_{name}")))

    def value(self, at: Point) -> float:
        total = sum(part(at) for part in (self._constant(), self._nonlinear()) if part)
        for variable in self.variables:
            if linear := self._constant(variable):
                total += self._symbols.ranks.dot(at[variable], linear(at))
            if (quadratic := self._quadratic_gradient(at, variable)) is not None:
                total += self._symbols.ranks.dot(at[variable], quadratic) / 2
        return total

    def gradient(self, at: Point, by: Symbol) -> Array | None:
        """None if it is zero."""
        if by not in self._order:
            whole = self._whole(by)
            return whole(at) if whole else None
        parts = [part(at) for part in (self._constant(by), self._nonlinear(by)) if part]
        return _sum([*parts, self._quadratic_gradient(at, by)])

    def matrix(self, at: Point, row: Symbol, column: Symbol) -> Matrix | None:
        """The second derivative by two variables, or None if it is zero."""
        forms = self._second(row, column, True)
        return forms(at) if forms else None

    def curvature(self, at: Point, by: Symbol, directions: Point) -> Array | None:
        """How a gradient changes along the directions, or None if it does not."""
        parts = []
        for symbol, direction in directions.items():
            if by in self._order and symbol in self._order:
                parts.append(self._product(at, by, symbol, direction, nonlinear=True))
            elif isinstance(symbol, str):
                continue
            elif direction.ndim > self._symbols.zero(symbol).ndim:
                parts.append(self._batch(at, by, symbol, direction))
            elif action := self._action(by, symbol):
                stand_in, form = action
                parts.append(form(at | {stand_in: direction}))
        return _sum(parts)

    def _batch(self, at: Point, by: Symbol, along: Symbol, directions: Array) -> Array | None:
        """One assembly serves all the directions. Few of a batch move the shape, as a rule."""
        if along is self._symbols.coordinates:
            directions = directions.reshape(len(directions), self._symbols.zero(along).size)
            rows = np.flatnonzero(self._symbols.ranks.row_sizes(directions))
            if len(rows) <= _FEW and (action := self._action(by, along)):
                found = np.zeros((len(directions), *self._symbols.zero(by).shape))
                for row in rows:
                    found[row] = action[1](
                        at | {action[0]: directions[row].reshape(at[along].shape)}
                    )
                return found
        if not is_number(along):
            matrix = self._mixed(by, along)
            return matrix(at).times(directions) if matrix else None
        if not (action := self._action(by, along)):
            return None
        stand_in, form = action
        return directions * form(at | {stand_in: _UNIT})

    def _quadratic_gradient(self, at: Point, by: Symbol) -> Array | None:
        return _sum(
            [self._product(at, by, c, at[c], nonlinear=False) for c in self._neighbours(by)]
        )

    def _product(
        self, at: Point, row: Symbol, column: Symbol, x: Array, *, nonlinear: bool
    ) -> Array | None:
        # The newest variable is the multiplier, whose rows Newton's method needs anyway.
        transposed = self._order[row] < self._order[column]
        forms = self._second(*((column, row) if transposed else (row, column)), nonlinear)
        return forms(at).times(x, transposed=transposed) if forms else None

    def _assembled(
        self, form: ufl.Form, by: Sequence[Symbol], constants: Point | None = None
    ) -> Memo[Any] | None:
        for symbol in by:
            form = differentiate(form, self._in_forms(symbol))
        return None if form.empty() else assembled(form, self._symbols, constants)

    def _in_forms(self, symbol: Symbol) -> Any:
        return self._symbols.position if symbol is self._symbols.coordinates else symbol

    def _constant(self, *by: Symbol) -> Memo[Any] | None:
        return self._assembled(self._of_degree[len(by)], by, self._origin)

    def _nonlinear(self, *by: Symbol) -> Memo[Any] | None:
        return self._assembled(self._rest, by)

    def _whole(self, by: Symbol) -> Memo[Any] | None:
        return self._assembled(self._form, [by])

    def _mixed(self, row: Symbol, column: Symbol) -> Memo[Any] | None:
        return self._assembled(self._form, [row, column])

    def _neighbours(self, by: Symbol) -> list[Symbol]:
        slope = differentiate(self._of_degree[2], by)
        return [
            variable for variable in self.variables if not differentiate(slope, variable).empty()
        ]

    def _second(self, row: Symbol, column: Symbol, nonlinear: bool) -> BilinearForms | None:
        quadratic = self._second(row, column, False) if nonlinear else None
        form = self._rest if nonlinear else self._of_degree[2]
        form = differentiate(differentiate(form, row), column)
        return quadratic if form.empty() else BilinearForms(form, self._symbols, plus=quadratic)

    def _action(self, by: Any, along: Any) -> tuple[fd.Function, Memo[Any]] | None:
        direction = self._symbols.declare(fd.Function(along.function_space()))
        if along is self._symbols.coordinates:
            moved = differentiate(differentiate(self._form, by), self._in_forms(along), direction)
            form = self._assembled(moved, [])
        else:
            form = self._assembled(differentiate(self._form, along, direction), [by])
        return (direction, form) if form else None


def _sum(parts: Iterable[Array | None]) -> Array | None:
    present = [part for part in parts if part is not None]
    return add(present) if present else None
