"""A scalar form in functions that follow from others node by node, and its derivatives."""

from collections.abc import Callable, Sequence

import ufl
from ufl.core.expr import Expr

from ...arrays import Array
from ..nodal.functions import NodalMap
from ..symbols import Symbols
from ..values import Point, Symbol, add_to
from .functional import Functional


class Composition:
    """A scalar form composed with nodal functions, and its derivatives by the chain rule.

    ``closures`` gives the expression of each variable that follows from other symbols.
    """

    def __init__(self, form: ufl.Form, closures: dict[Symbol, Expr], symbols: Symbols) -> None:
        self.form = Functional(form, symbols)
        used = {c: closures[c] for c in self.form.variables if c in closures}
        self.closures = NodalMap(used, symbols)
        self.inputs = [
            s for s in dict.fromkeys(self.form.inputs + self.closures.inputs) if s not in used
        ]

    @staticmethod
    def sharing(other: "Composition") -> "Composition":
        """A plain one, with all that another has compiled and remembered."""
        plain = object.__new__(Composition)
        plain.form, plain.closures, plain.inputs = other.form, other.closures, other.inputs
        return plain

    def close(self, at: Point) -> Point:
        """The point, with the values of the closures that it lacks."""
        functions = self.closures.functions
        return at | {c: function(at) for c, function in functions.items() if c not in at}

    def value(self, at: Point) -> float:
        return self.form.value(self.close(at))

    def gradient(self, at: Point, wanted: Sequence[Symbol]) -> Point:
        at = self.close(at)
        return self._pull(at, lambda symbol: self.form.gradient(at, symbol), wanted)

    def curvature(self, at: Point, directions: Point, wanted: Sequence[Symbol]) -> Point:
        """How the gradient changes along the directions."""
        at = self.close(at)
        moved = directions | self.closures.tangent(at, directions)
        result = self._pull(at, lambda symbol: self.form.curvature(at, symbol, moved), wanted)
        bent = [
            closure
            for closure, function in self.closures.functions.items()
            for slope in map(function.derivative, wanted)
            if slope and any(map(slope.derivative, directions))
        ]
        weights = {
            c: g for c in dict.fromkeys(bent) if (g := self.form.gradient(at, c)) is not None
        }
        return add_to(result, self.closures.curvature(at, directions, weights, wanted))

    def _pull(
        self, at: Point, partial_by: Callable[[Symbol], Array | None], wanted: Sequence[Symbol]
    ) -> Point:
        functions = self.closures.functions
        reaching = [c for c, function in functions.items() if any(map(function.derivative, wanted))]
        partial = {s: part for s in [*wanted, *reaching] if (part := partial_by(s)) is not None}
        direct = {symbol: partial[symbol] for symbol in wanted if symbol in partial}
        return add_to(direct, self.closures.adjoint(at, partial, wanted))
