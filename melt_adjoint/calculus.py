"""What UFL has no word for: a table, an integral of a formula, and the root of an equation.

Each is a `Call`, which stands in an expression like any function. It has values at points only, so
it may be part of a law at the nodes, but not of a form. `taping/nodal/` evaluates it.
"""

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr

_Array = NDArray[np.float64]


@cache
def _nowhere() -> ufl.FunctionSpace:
    mesh = ufl.Mesh(fd.VectorElement("CG", ufl.interval, 1), ufl_id=-1)
    return ufl.FunctionSpace(mesh, fd.FiniteElement("CG", ufl.interval, 1))


def unknown() -> Expr:
    """A name for a number, which something else will take the place of."""
    return ufl.Coefficient(_nowhere())


class Call(ufl.Coefficient):
    """A function of other expressions, its ``parts``, that UFL takes for a coefficient."""

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        return object.__new__(cls)  # UFL's would take the first argument for a space.

    def __init__(self, *parts: Any) -> None:
        super().__init__(_nowhere())
        self.parts = [ufl.as_ufl(part) for part in parts]
        self.meaning: Any = None  # How it is evaluated, once that has been worked out.

    def with_parts(self, *parts: Expr) -> "Call":
        other = copy(self)
        Call.__init__(other, *parts)
        return other

    def __copy__(self) -> "Call":
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        other._hash = None
        return other

    @property
    def rule(self) -> Hashable:
        """Equal for calls that give the same values from the same operands."""
        return self.count()

    @abstractmethod
    def slope(self, by: Expr) -> Expr: ...


class Lookup(Call):
    """Linear between the rows of a table, and constant beyond them; or the slope of that."""

    def __init__(self, knots: _Array, values: _Array, at: Expr, *, is_slope: bool = False) -> None:
        super().__init__(at)
        self.knots, self.values, self.is_slope = knots, values, is_slope

    @property
    def rule(self) -> Hashable:
        return id(self.knots), id(self.values), self.is_slope

    def slope(self, by: Expr) -> Expr:
        if self.is_slope:
            return ufl.zero()
        (at,) = self.parts
        return Lookup(self.knots, self.values, at, is_slope=True) * slope_of(at, by)


@dataclass
class AdaptiveGrid:
    """The points of a `Primitive` and its slopes: as given, and as refined for some numbers."""

    given: _Array
    refined: _Array | None = None
    refined_for: list[float] | None = None


class Primitive(Call):
    """An integral up to ``at`` of a formula in ``variable``, taken as linear on a grid.

    It starts at the middle of the grid. With ``order`` 1 or 2 it is that derivative of it. The
    grid is refined until it resolves ``guide``, a positive formula that its slopes share.
    """

    def __init__(
        self,
        integrand: Expr,
        guide: Expr,
        variable: Expr,
        grid: AdaptiveGrid,
        at: Expr,
        order: int = 0,
    ) -> None:
        super().__init__(integrand, guide, at)
        self.variable, self.grid, self.order = variable, grid, order

    @property
    def rule(self) -> Hashable:
        return id(self.grid), self.order, *self.parts[:2]

    def slope(self, by: Expr) -> Expr:
        (integrand, guide, at), variable, grid = self.parts, self.variable, self.grid
        result = Primitive(integrand, guide, variable, grid, at, self.order + 1) * slope_of(at, by)
        if not isinstance(change := slope_of(integrand, by), ufl.classes.Zero):
            result = result + Primitive(change, guide, variable, grid, at, self.order)
        return result


class Root(Call):
    """The value of ``variable`` at which a residual that rises with it is zero."""

    def __init__(self, residual: Expr, variable: Expr, guess: Expr, scale: Expr) -> None:
        super().__init__(residual, guess, scale)
        self.variable = variable

    def slope(self, by: Expr) -> Expr:
        residual = self.parts[0]
        change = -slope_of(residual, by) / slope_of(residual, self.variable)
        return substitute(change, {self.variable: self})


class Tame(Call):
    """Its part, with a slope of zero where that is not finite, as for the root of |x| at 0."""

    def slope(self, by: Expr) -> Expr:
        slope = slope_of(self.parts[0], by)
        return ufl.conditional(ufl.lt(abs(slope), 1e300), slope, 0) if slope != 0 else slope


def calls_in(expression: Any) -> list[Call]:
    return sorted(extract_type(expression, Call), key=Call.count)


def leaves(expression: Any, kinds: Any) -> set[Any]:
    """The terminals of some kinds, also those inside calls."""
    found, seen, waiting = set[Any](), set[Any](), [expression]
    kinds = kinds if isinstance(kinds, tuple) else (kinds,)
    while waiting:
        for leaf in extract_type(waiting.pop(), (*kinds, Call)) - seen:
            seen.add(leaf)
            waiting += leaf.parts if isinstance(leaf, Call) else []
            found |= {leaf} if isinstance(leaf, kinds) else set()
    return found


def depends_on(expression: Any, variable: Expr) -> bool:
    return isinstance(expression, Expr) and variable in leaves(expression, ufl.Coefficient)


def substitute(expression: Any, new: Mapping[Any, Any], done: dict[Any, Any] | None = None) -> Any:
    """`ufl.replace`, also inside calls. ``done`` remembers what has become of each call."""
    done = {} if done is None else done
    found = [call for call in calls_in(expression) if call not in new]
    for call in found:
        if call not in done:
            parts = [substitute(part, new, done) for part in call.parts]
            is_same = parts == call.parts
            done[call] = call if is_same else call.with_parts(*parts)
    return ufl.replace(expression, dict(new) | {call: done[call] for call in found})


def slope_of(expression: Expr, by: Any) -> Expr:
    """The derivative at a point, by the value of a function at that point."""

    def partial(of: Any) -> Expr:
        return expand_derivatives(ufl.derivative(expression, of, ufl.as_ufl(1.0)))

    total = partial(by)
    for call in calls_in(expression):
        if depends_on(call, by):
            total = total + partial(call) * call.slope(by)
    return total
