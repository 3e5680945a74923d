"""A scalar UFL expression as a list of NumPy calls."""

import operator
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import scipy.special
import ufl.classes as node
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import cutoff_unique_post_traversal, unique_post_traversal

from ...calculus import Call
from ...upstream import expression_types
from .calls import meaning

T = TypeVar("T")

NUMPY: dict[type, Callable[..., Any]] = {
    node.Sum: operator.add,
    node.Product: operator.mul,
    node.Division: np.divide,
    node.Power: np.power,
    node.Abs: np.abs,
    node.Sqrt: np.sqrt,
    node.Exp: np.exp,
    node.Ln: np.log,
    node.Sin: np.sin,
    node.Cos: np.cos,
    node.Tan: np.tan,
    node.Asin: np.arcsin,
    node.Acos: np.arccos,
    node.Atan: np.arctan,
    node.Sinh: np.sinh,
    node.Cosh: np.cosh,
    node.Tanh: np.tanh,
    node.Erf: scipy.special.erf,
    node.MinValue: np.minimum,
    node.MaxValue: np.maximum,
    node.Conditional: np.where,
    node.LT: operator.lt,
    node.LE: operator.le,
    node.GT: operator.gt,
    node.GE: operator.ge,
    node.EQ: operator.eq,
    node.NE: operator.ne,
    node.AndCondition: np.logical_and,
    node.OrCondition: np.logical_or,
    node.NotCondition: np.logical_not,
    node.Real: np.real,
    node.Conj: np.real,
    Call: lambda function, *values: function(*values),
}


def scalar_parts(expression: Expr) -> list[Expr]:
    """The parts of a scalar expression, each after its operands. A component counts as a leaf."""
    leaves = [kind is node.Indexed for kind in expression_types()]
    expanded = expand_derivatives(expression)
    # This walks a shared part once for each use, which takes minutes on a second derivative.
    if any(isinstance(part, node.MultiIndex) for part in unique_post_traversal(expanded)):
        expanded = expand_indices(expanded)
    return list(cutoff_unique_post_traversal(expanded, leaves))


def split_leaf(leaf: Expr) -> tuple[Expr, Any]:
    """What a leaf is a component of, and the index that picks it out of an array."""
    if not isinstance(leaf, node.Indexed):
        return leaf, ...
    whole, indices = leaf.ufl_operands
    # Firedrake stores a lone component like a scalar.
    is_lone = whole.ufl_shape == (1,) and not isinstance(whole, node.SpatialCoordinate)
    return whole, ... if is_lone else (..., *(int(index) for index in indices))


class ExpressionGraph:
    """An expression's parts in order, to evaluate in any arithmetic: of arrays or of intervals."""

    def __init__(self, expression: Expr) -> None:
        self.parts: list[Expr] = []
        #: For each part, the places of its operands in ``parts``; none for a leaf.
        self.operands: list[tuple[int, ...]] = []
        self._slots: dict[Hashable, int] = {}
        self._add(expression)

    def _add(self, expression: Expr) -> int:
        if expression in self._slots:
            return self._slots[expression]
        for part in scalar_parts(expression) if expression.ufl_operands else [expression]:
            if part in self._slots:
                continue
            if isinstance(part, Call):
                operands = tuple(map(self._add, meaning(part, ExpressionGraph).operands))
            else:
                operands = tuple(
                    map(self._slots.__getitem__, part.ufl_operands * (type(part) in NUMPY))
                )
            # UFL cannot tell that two calls are equal, nor so the parts that are made of them.
            rule: Any = part.rule if isinstance(part, Call) else type(part)
            slot = self._slots.setdefault((rule, operands) if operands else part, len(self.parts))
            self._slots[part] = slot
            if slot == len(self.parts):
                self.parts.append(part)
                self.operands.append(operands)
        return self._slots[part]

    def function(self, slot: int) -> Callable[..., Any]:
        """What gives a part's array from those of its operands."""
        part = self.parts[slot]
        return part.meaning if isinstance(part, Call) else NUMPY[type(part)]

    def run(self, leaf: Callable[[Expr], T], arithmetic: dict[type, Callable[..., T]]) -> list[T]:
        """The value of each part."""
        slots: list[T] = []
        # A branch that is not taken may overflow or divide by zero.
        with np.errstate(all="ignore"):
            for part, operands in zip(self.parts, self.operands, strict=True):
                values = [slots[operand] for operand in operands]
                if isinstance(part, Call):
                    slots.append(arithmetic[Call](part.meaning, *values))
                else:
                    slots.append(arithmetic[type(part)](*values) if values else leaf(part))
        return slots
