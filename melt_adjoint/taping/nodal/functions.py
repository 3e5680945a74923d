"""Evaluate UFL expressions at the nodes, and differentiate them there.

Firedrake's interpolation gives the same values, but takes a millisecond for each call, and
Newton's method needs the phase law many times in every step.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
import ufl.classes as node
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ...arrays import Array, add, read
from ...calculus import Call, leaves, slope_of, substitute
from ..symbols import Symbols, terminals
from ..values import Point, Symbol, add_to, is_number
from .graph import NUMPY, ExpressionGraph, split_leaf

_Instruction = tuple[int, Callable[..., Any], tuple[int, ...]]


def _has_nodal_values(part: Expr, symbols: Symbols) -> bool:
    part = split_leaf(part)[0]
    if isinstance(part, fd.Function):
        element = part.ufl_element()
        on_mesh = part.function_space().mesh() == symbols.space.mesh()
        linear = element.family() == "Lagrange" and element.degree() == 1 and on_mesh
        return linear or is_number(part)
    simple = node.RealValue | node.Zero | node.SpatialCoordinate | fd.Constant | Call
    return type(part) in NUMPY or isinstance(part, simple)


def is_nodal(expression: Expr, symbols: Symbols) -> bool:
    """Whether a scalar expression follows node by node from the values of its functions."""
    return all(_has_nodal_values(part, symbols) for part in ExpressionGraph(expression).parts)


def at_nodes(expression: Expr, symbols: Symbols) -> Expr:
    """A user's scalar expression, in terms of symbols and ready for `NodalFunction`."""
    expression = symbols.adopt(expression)
    if is_nodal(expression, symbols):
        return expression
    inputs = [*terminals(expression), symbols.coordinates]
    is_geometric = leaves(expression, (node.GeometricQuantity, node.Derivative))

    def interpolate(at: Point) -> Array:
        rest = {} if is_geometric else {inputs[-1]: read(symbols.space.mesh().coordinates)}
        with symbols.loaded(at | rest, inputs):
            return read(fd.Function(symbols.space).interpolate(expression))

    return symbols.derive(inputs if is_geometric else inputs[:-1], interpolate)


class NodalFunction:
    """A scalar expression, evaluated at the owned nodes.

    Its constant parts are worked out once, and those without a variable when their inputs change.
    """

    def __init__(self, expression: Expr, symbols: Symbols) -> None:
        if positions := leaves(expression, node.SpatialCoordinate):
            places = dict.fromkeys(positions, ufl.as_vector(symbols.axes))
            expression = substitute(expand_derivatives(expression), places)
        self.expression = expression
        self.inputs = terminals(expression)
        self._symbols = symbols
        self._count = self._size()
        self._derivatives: dict[Symbol, NodalFunction | None] = {}
        self._slots: list[Any] = []
        self._leaves: list[list[tuple[int, Symbol, Any]]] = [[], []]
        self._programs: list[list[_Instruction]] = [[], []]
        self._compile(ExpressionGraph(expression))
        steady = [symbol for symbol in self.inputs if symbol not in symbols.variables]
        self._varying = [symbol for symbol in self.inputs if symbol in symbols.variables]
        self._latest: tuple[list[Any], Any] = [], None
        self._steady = symbols.memo(steady, lambda at: self._run(0, self._slots, at))

    def _size(self) -> int:
        return self._symbols.space.dof_dset.size

    def __call__(self, at: Point) -> Array:
        steady, given = self._steady(at), [at[symbol] for symbol in self._varying]
        read, result = self._latest
        if not (read and read[0] is steady and all(map(operator.is_, read[1:], given))):
            result, count = self._run(1, steady, at)[-1], self._count
            if not (isinstance(result, np.ndarray) and result.shape == (count,)):
                result = np.full(count, result, dtype=float)
            self._latest = [steady, *given], result
        return result

    def now(self, given: Point | None = None) -> Array:
        """The values for the time and variables given, and the parameters as they are now."""
        return self(self._symbols.complete(given or {}, self.inputs))

    def derivative(self, by: Symbol) -> "NodalFunction | None":
        """None if it is zero."""
        if by not in self._derivatives:
            slope = slope_of(self.expression, by) if by in set(self.inputs) else node.Zero()
            vanishes = isinstance(slope, node.Zero)
            self._derivatives[by] = None if vanishes else type(self)(slope, self._symbols)
        return self._derivatives[by]

    def _run(self, stage: int, slots: list[Any], at: Point) -> list[Any]:
        slots = slots.copy()
        for slot, symbol, component in self._leaves[stage]:
            slots[slot] = at[symbol] if component is ... else at[symbol][component]
        # A branch that is not taken may overflow or divide by zero.
        with np.errstate(all="ignore"):
            for slot, function, operands in self._programs[stage]:
                slots[slot] = function(*[slots[operand] for operand in operands])
        return slots

    def _compile(self, graph: ExpressionGraph) -> None:
        stages: list[int] = []  # -1: known now; 0: no variable; 1: depends on a variable.
        for slot, (part, operands) in enumerate(zip(graph.parts, graph.operands, strict=True)):
            value, stage = None, max((stages[operand] for operand in operands), default=-1)
            leaf, component = split_leaf(part)
            if stage >= 0:
                self._programs[stage].append((slot, graph.function(slot), operands))
            elif operands:
                with np.errstate(all="ignore"):
                    value = graph.function(slot)(*[self._slots[operand] for operand in operands])
            elif isinstance(part, node.RealValue | node.Zero):
                value = float(part)
            else:
                stage = int(leaf in self._symbols.variables)
                self._leaves[stage].append((slot, leaf, component))
            self._slots.append(value)
            stages.append(stage)


def _shared(expression: Expr, symbols: Symbols) -> NodalFunction:
    """The phase law is part of many operations, but is compiled and evaluated once for all."""
    if (known := symbols.compiled.get(expression)) is None:
        known = symbols.compiled[expression] = NodalFunction(expression, symbols)
    return known


class _NumberFunction(NodalFunction):
    """An expression in numbers alone, which every rank works out once."""

    def _size(self) -> int:
        return 1


class NumberFunctions:
    """A vector of expressions in numbers alone, with its first derivatives."""

    def __init__(self, expressions: Sequence[Expr], symbols: Symbols) -> None:
        self._functions = [_NumberFunction(ufl.as_ufl(each), symbols) for each in expressions]
        self.inputs = terminals(*(each.expression for each in self._functions))

    def __len__(self) -> int:
        return len(self._functions)

    def __call__(self, at: Point) -> Array:
        return np.concatenate([function(at) for function in self._functions])

    def _slopes(self, at: Point, by: Symbol) -> Array | None:
        slopes = [function.derivative(by) for function in self._functions]
        return np.array([slope(at)[0] if slope else 0 for slope in slopes]) if any(slopes) else None

    def tangent(self, at: Point, directions: Point) -> Array | None:
        """None if it is zero."""
        slopes = ((self._slopes(at, symbol), change) for symbol, change in directions.items())
        parts = [slope * change for slope, change in slopes if slope is not None]
        return add(parts) if parts else None

    def bending(self, at: Point, weights: Array, directions: Point, by: Symbol) -> float:
        """How the weighted slope by a symbol changes along the directions."""
        slopes = [function.derivative(by) for function in self._functions]
        return sum(
            float(weight * second(at)[0] * change[0])
            for weight, slope in zip(weights, slopes, strict=True)
            for symbol, change in directions.items()
            if slope and (second := slope.derivative(symbol))
        )

    def adjoint(self, at: Point, weights: Array, wanted: Iterable[Symbol]) -> Point:
        slopes = ((symbol, self._slopes(at, symbol)) for symbol in wanted)
        return {
            symbol: np.array([slope @ weights]) for symbol, slope in slopes if slope is not None
        }


class NodalMap:
    """Several outputs, each a `NodalFunction`, with their first and second derivatives."""

    def __init__(self, expressions: dict[Symbol, Expr], symbols: Symbols) -> None:
        self.functions = {output: _shared(e, symbols) for output, e in expressions.items()}
        self.inputs = terminals(*(each.expression for each in self.functions.values()))
        self._ranks = symbols.ranks

    def value(self, at: Point) -> Point:
        return {output: function(at) for output, function in self.functions.items()}

    def slope(self, at: Point, output: Symbol, *by: Symbol) -> Array | None:
        """A derivative of one output, or None if it is zero."""
        function: NodalFunction | None = self.functions[output]
        for symbol in by:
            function = function and function.derivative(symbol)
        return None if function is None else function(at)

    def tangent(self, at: Point, directions: Point) -> Point:
        result: Point = {}
        for output in self.functions:
            for symbol, direction in directions.items():
                if (slope := self.slope(at, output, symbol)) is not None:
                    add_to(result, {output: slope * direction})
        return result

    def adjoint(self, at: Point, weights: Point, wanted: Iterable[Symbol], *by: Symbol) -> Point:
        result: Point = {}
        for symbol in wanted:
            for output, weight in weights.items():
                if (
                    output in self.functions
                    and (slope := self.slope(at, output, symbol, *by)) is not None
                ):
                    add_to(result, {symbol: self._gather(symbol, slope * weight)})
        return result

    def curvature(
        self, at: Point, directions: Point, weights: Point, wanted: Iterable[Symbol]
    ) -> Point:
        """How the adjoint changes along the directions, with the weights held."""
        result: Point = {}
        for symbol in [symbol for symbol in self.inputs if symbol in directions]:
            direction = directions[symbol]
            scaled = {output: weight * direction for output, weight in weights.items()}
            add_to(result, self.adjoint(at, scaled, wanted, symbol))
        return result

    def _gather(self, symbol: Symbol, values: Array) -> Array:
        return np.array([self._ranks.sum(values)]) if is_number(symbol) else values
