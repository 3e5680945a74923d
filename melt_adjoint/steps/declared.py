"""The start and the step of the states that a user declares, as operations on the tape."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import AdjFloat
from ufl.core.expr import Expr

from ..calculus import substitute
from ..errors import InputError
from ..physics.equation import HeatEquation
from ..physics.fields import present
from ..physics.problem import Problem
from ..taping.nodal.functions import is_nodal
from ..taping.operation import Operation
from ..taping.operations import Integral, Nodal, OfNumbers
from ..taping.symbols import Symbols, terminals
from ..taping.values import Point, Symbol, add_to, is_number
from .given.averages import IntegrationDomains, averaged, mean_at_instant


class DeclaredStates:
    """Advances each `StateVariable` after the heat step: new = old + step * rate."""

    def __init__(
        self, problem: Problem, equation: HeatEquation, places: IntegrationDomains, symbols: Symbols
    ) -> None:
        self._problem, self._places, self._symbols = problem, places, symbols
        self._olds = {name: state.symbol for name, state in equation.states.items()}
        thermal = [equation.temperature, equation.solid_fraction, equation.flux]
        inputs = [symbols.time, symbols.step, *thermal, *self._olds.values()]
        self._updates: dict[str, Operation] = {}
        for name, (old, rate) in equation.states.items():
            if is_number(old):
                self._updates[name] = _RunningIntegral(symbols, inputs, old, rate)
            else:
                new = old + symbols.step * self._nodal_rate(name, rate)
                self._updates[name] = Nodal(symbols, inputs, {self._output(name): new})
        self._starts = {
            name: self._setter(name, value, symbols)
            for name, value in problem.initial_states.items()
        }
        #: The user's functions that the initial values read.
        self.start_reads = set(terminals(*problem.initial_states.values()))

    def initial(self, name: str) -> Any:
        """A state's value at time 0, on the tape if one is recording."""
        return _value(self._starts[name], 0.0)

    def given(self, name: str, value: Expr, time: float, symbols: Symbols) -> Any:
        """A state's value from a user's expression, in symbols that need not be kept."""
        return _value(self._setter(name, value, symbols), time)

    def step(
        self,
        before: Mapping[str, Any],
        after: Mapping[str, Any],
        flux: Any,
        time: AdjFloat,
        length: AdjFloat,
    ) -> dict[str, Any]:
        """Their new values, from the fields before a step and the thermal fields after it."""
        thermal = after["temperature"], after["solid_fraction"], flux
        inputs = time, length, *thermal, *(before[name] for name in self._olds)
        return {name: update(*inputs)[0] for name, update in self._updates.items()}

    def _output(self, name: str) -> fd.Function:
        return fd.Function(self._symbols.space, name=name)

    def _nodal_rate(self, name: str, rate: Expr) -> Expr:
        """Data without nodal values, such as a region's indicator, are averaged round each node."""
        symbols, domain = self._symbols, self._problem.domain
        coarse = [f for f in terminals(rate) if not (f.ufl_shape or is_nodal(f, symbols))]
        rate = symbols.adopt(substitute(rate, {f: averaged(f, domain, symbols) for f in coarse}))
        if not is_nodal(rate, symbols):
            raise InputError(
                f"states.{name}.rate: has no value at a node, as a gradient has none. Remove that "
                "part, or integrate the rate to get a number."
            )
        return rate

    def _setter(self, name: str, value: Expr, symbols: Symbols) -> Operation | float:
        if not is_number(self._olds[name]):
            nodal = mean_at_instant(f"states.{name}", value, self._places, symbols)
            return Nodal(symbols, [symbols.time], {self._output(name): nodal})
        if not self._problem.data.is_uniform(value):
            raise InputError(
                f"states.{name}: its rate is a form, so it is one number. Give it a value that "
                "varies neither in space nor in time."
            )
        if not terminals(value):
            return present(value)
        return OfNumbers(symbols, [symbols.time], value)


def _value(setter: Operation | float, time: float) -> Any:
    return AdjFloat(setter) if isinstance(setter, float) else setter(AdjFloat(time))[0]


class _RunningIntegral(Integral):
    """The update of a state that is one number: the old one, plus the step times a scalar form."""

    def __init__(
        self, symbols: Symbols, inputs: Sequence[Symbol], old: Symbol, rate: ufl.Form
    ) -> None:
        super().__init__(symbols, inputs, symbols.step * rate)
        self._old, (self._new,) = old, self.outputs

    def value(self, at: Point, previous: Point) -> Point:
        return add_to(super().value(at, previous), {self._new: at[self._old]})

    def tangent(self, at: Point, directions: Point) -> Point:
        kept: Point = {self._new: directions[self._old]} if self._old in directions else {}
        return add_to(super().tangent(at, directions), kept)

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        return add_to(super().adjoint(at, weights, wanted), {self._old: weights[self._new]})
