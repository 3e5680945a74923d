"""Private stand-ins for all that the forms read, so that a form can be evaluated at any values.

Replaying a tape then never changes a user's function.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, TypeVar
from weakref import WeakValueDictionary

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..arrays import Array, read, write
from ..calculus import leaves, substitute
from ..ranks import Ranks
from ..upstream import Space
from .jacobians import LinearMap
from .shape import AxisSelection, Placement
from .values import Memo, Point, Recurrence, Symbol

T = TypeVar("T")


class Derivatives(Protocol):
    """Differentiates a derived symbol, for the chain rule."""

    def __call__(self, at: Point, *by: Symbol) -> Array:
        """A derived symbol's derivative by one number that it reads, or by two."""


class FrozenValue(NamedTuple):
    """Something that has been read once and for all, so that no derivative is taken by it."""

    name: str
    source: fd.Function
    values: Array


def terminals(*expressions: Any) -> list[Any]:
    """The Functions and Constants in some forms or expressions, in the same order on every rank."""
    found: set[Any] = set()
    for expression in expressions:
        found |= leaves(expression, (fd.Function, fd.Constant))
    return sorted(found, key=lambda terminal: (isinstance(terminal, fd.Constant), terminal.count()))


class Symbols:
    """The stand-ins of one stepper. There are four kinds.

    The *time* and the *variables* are given to each operation. A *parameter* stands for a user's
    Function or Constant. A *derived* symbol is computed from the time and the parameters; one of
    them is ``step``, the length of the step that ends at the time, unless an operation is given it.

    A user's function with a ``record`` is derived too, by ``record.at_time(time, step)``.
    So is one with a ``mean_of``, from those two forms. Every form reads the ``coordinates``.
    """

    #: Makes the symbol for the quotient of two linear forms.
    mean_of: Callable[[ufl.Form, ufl.Form], fd.Function]

    def __init__(self, space: Space, time: fd.Function, usual_step: float) -> None:
        self.space = space
        self.ranks = Ranks(space.comm)
        self.time = _blank(time)
        self.variables: set[Symbol] = set()
        self.unknown_numbers: set[Symbol] = set()
        self.originals: dict[Symbol, Any] = {}
        self.derived: dict[Symbol, Memo[Array]] = {}
        #: Of the derived symbols that a derivative can pass through.
        self.slopes: dict[Symbol, Derivatives] = {}
        #: Likewise by a derived symbol and one that it reads, either of which may be any field.
        self.jacobians: dict[tuple[Symbol, Symbol], Callable[[Point], LinearMap]] = {}
        #: Derived symbols that several operations share, by what they stand for.
        self.shared: dict[Hashable, fd.Function] = {}
        #: What evaluates each nodal expression that is in use.
        self.compiled: WeakValueDictionary[Expr, Any] = WeakValueDictionary()
        self.records: dict[Symbol, Any] = {}
        self.frozen: list[FrozenValue] = []
        self.recurrence = Recurrence(self.time)
        self._twins: dict[Any, Any] = {time: self.time, self.time: self.time}
        self._calls: dict[Any, Any] = {}
        self._snapshots: Point = {}
        self._zeros: dict[Any, Array] = {}
        self._loaded: Point = {}
        self.step = self.derive((), lambda at: np.array([usual_step]), self.number())
        mesh = space.mesh()
        self.position, self.placement = ufl.SpatialCoordinate(mesh), Placement(mesh, self.ranks)
        self.coordinates = self._twin(mesh.coordinates)
        self._twins[mesh.coordinates] = self.position
        self._snapshots[self.coordinates] = read(mesh.coordinates)

    @cached_property
    def axes(self) -> list[fd.Function]:
        """The coordinates as P1 symbols, for expressions at the nodes."""
        found, count = [], len(self.position)
        for pick in (AxisSelection(axis, count) for axis in range(count)):
            values = partial(lambda pick, at: pick.times(at[self.coordinates].ravel()), pick)
            found.append(self.derive([self.coordinates], values))
            self.jacobians[found[-1], self.coordinates] = partial(lambda pick, at: pick, pick)
        return found

    def follows(self, derived: Symbol, by: Symbol) -> bool:
        """Whether a derivative passes from a symbol to one that is derived from it."""
        return (derived, by) in self.jacobians or (derived in self.slopes and by in self.originals)

    def freeze(self, name: str, value: Any) -> None:
        """Note a number that has been read, which may hold functions that the user could vary."""
        if isinstance(value, Expr):
            self.frozen += [
                FrozenValue(name, f, read(f))
                for f in terminals(value)
                if isinstance(f, fd.Function)
            ]

    def number(self) -> fd.Function:
        return _blank(self.time)

    def variable(self, name: str) -> fd.Function:
        return self.declare(fd.Function(self.space, name=name))

    def declare(self, variable: fd.Function) -> fd.Function:
        self.variables.add(variable)
        self._twins[variable] = variable
        return variable

    def solved_for(self, number: fd.Function) -> fd.Function:
        """A variable, and not a parameter, to stand for a number that a user's fields may read."""
        self._twins[number] = twin = self.declare(_blank(number))
        self.unknown_numbers.add(twin)
        return twin

    def derive(
        self,
        inputs: Iterable[Symbol],
        compute: Callable[[Point], Array],
        symbol: fd.Function | None = None,
        slopes: Derivatives | None = None,
    ) -> fd.Function:
        """A symbol whose values ``compute`` gives: by default a new P1 function."""
        symbol = fd.Function(self.space) if symbol is None else symbol
        self.derived[symbol] = self.memo(inputs, compute)
        self._twins[symbol] = symbol
        if slopes is not None:
            self.slopes[symbol] = slopes
        return symbol

    def fixed(self, values: Array) -> fd.Function:
        return self.derive((), lambda at: values)

    def memo(self, inputs: Iterable[Symbol], compute: Callable[[Point], T]) -> Memo[T]:
        roots = self.roots(inputs := list(inputs))
        recurs = self.time in roots and not roots & self.variables
        return Memo(self.ranks, inputs, compute, self.recurrence if recurs else None)

    def zero(self, symbol: Any) -> Array:
        """The same array of zeros for all symbols in one space."""
        if symbol not in self._zeros:  # Hashing a space is slow.
            zeros = np.zeros_like(read(symbol))
            self._zeros[symbol] = self._zeros.setdefault(symbol.function_space(), zeros)
        return self._zeros[symbol]

    @no_annotations
    def adopt(self, expression: Any) -> Any:
        """A form or expression, in terms of symbols."""
        found = terminals(expression)
        for terminal in found:
            if terminal not in self._twins:
                self._twins[terminal] = self._twin(terminal)
        twins = {terminal: self._twins[terminal] for terminal in found}
        return substitute(expression, twins, self._calls)

    def _twin(self, terminal: Any) -> Any:
        if (forms := getattr(terminal, "mean_of", None)) is not None:
            return self.mean_of(*forms)
        twin = _blank(terminal)
        if (record := getattr(terminal, "record", None)) is not None:
            self.records[twin] = record
            clock = [self.time, self.step]
            return self.derive(clock, lambda at: record.at_time(*(at[s][0] for s in clock)), twin)
        self.originals[twin] = terminal
        self._twins[twin] = twin
        return twin

    def closure(self, symbols: Iterable[Symbol]) -> list[Symbol]:
        """These symbols and all that they are derived from, each after what it needs."""
        ordered: dict[Symbol, None] = {}

        def visit(symbol: Symbol) -> None:
            if symbol not in ordered:
                for each in self.derived[symbol].inputs if symbol in self.derived else ():
                    visit(each)
                ordered[symbol] = None

        for symbol in symbols:
            visit(symbol)
        return list(ordered)

    def roots(self, symbols: Iterable[Symbol]) -> set[Symbol]:
        return {symbol for symbol in self.closure(symbols) if symbol not in self.derived}

    def present(self, parameter: Symbol) -> Array:
        """What the user's function holds now. Equal values share an array, to compare quickly."""
        if parameter is self.coordinates:  # The validator refuses a mesh that has been moved.
            return self._snapshots[parameter]
        values, known = read(self.originals[parameter]), self._snapshots.get(parameter)
        if known is None or not self.ranks.same(known, values):
            self._snapshots[parameter] = values
        return self._snapshots[parameter]

    def all_present(self) -> list[Array]:
        return [self.present(parameter) for parameter in self.originals]

    def complete(self, at: Point, needed: Iterable[Symbol]) -> Point:
        """The point, with the present parameters and the derived symbols that it lacks."""
        return self._fill(dict(at), needed)

    def _fill(self, at: Point, needed: Iterable[Symbol]) -> Point:
        for symbol in needed:
            if symbol in at:
                continue
            if symbol in self.originals:
                at[symbol] = self.present(symbol)
            elif symbol in self.derived:
                memo = self.derived[symbol]
                at[symbol] = memo(self._fill(at, memo.inputs))
        return at

    def at_time(self, time: float) -> Point:
        return {self.time: np.array([float(time)])}

    @contextmanager
    def loaded(self, at: Point, symbols: Iterable[Symbol]) -> Iterator[None]:
        """Put values into the stand-ins, and the mesh in its place, for Firedrake to read."""
        for symbol in symbols:
            if symbol is not self.coordinates and self._loaded.get(symbol) is not at[symbol]:
                write(symbol, at[symbol])
                self._loaded[symbol] = at[symbol]
        with self.placement.at(at[self.coordinates]):
            yield


def _blank(like: Any) -> Any:
    if isinstance(like, fd.Constant):
        return fd.Constant(read(like).reshape(like.ufl_shape))
    return fd.Function(like.function_space())
