"""A user's own quantity: a declared state, a form, a field, or a formula of other quantities."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ....errors import InputError, about
from ....physics.forms import user_form
from ....physics.heat import Variables
from ....physics.states import StateVariable
from ....steps.stepper import Stepper
from ....taping.nodal.functions import is_nodal
from ....taping.operation import Operation
from ....taping.operations import Integral, Nodal, Projection
from ....taping.quadrature.integrand import coordinates_in
from ....taping.symbols import terminals
from .base import Observable, StepOutputs
from .fields import FieldObservable

Own = StateVariable | Callable[[Variables], Any]


class Named(Protocol):
    """The quantities that a formula may read, and the functions that a search chooses."""

    stepper: Stepper
    names: Collection[str]
    chosen: Collection[fd.Function]

    def __getitem__(self, name: str) -> Observable: ...


class _Operands(Mapping[str, Expr]):
    """Gives ``v["name"]`` a symbol for each quantity that it is asked for."""

    def __init__(self, states: Mapping[str, Expr], named: Named) -> None:
        self._states, self._named = states, named
        self.used: dict[str, tuple[fd.Function, Observable]] = {}

    def __getitem__(self, name: str) -> Expr:
        if name in self._states:
            return self._states[name]
        if name not in self._named.names:
            raise KeyError(name)
        if name not in self.used:
            symbols = self._named.stepper.symbols
            self.used[name] = symbols.declare(symbols.number()), self._named[name]
        return self.used[name][0]

    def __iter__(self) -> Iterator[str]:
        return iter([*self._states, *self._named.names])

    def __len__(self) -> int:
        return len(self._states) + len(self._named.names)


class UserObservable(FieldObservable):
    """A declared state; or the scalar form or the field that a function of the variables gives."""

    def __init__(self, of: Own, named: Named, key: str, *place: Any) -> None:
        variables = named.stepper.variables()
        operands = _Operands(variables.states, named)
        variables = replace(variables, states=operands)
        with about(f"{key}.of"):
            given: Any = variables[of.name] if isinstance(of, StateVariable) else of(variables)
        self._given = given
        self._operands = dict(operands.used.values())
        self.memory = tuple({key: 0 for each in self._operands.values() for key in each.memory})
        self.events = tuple({name: 0 for each in self._operands.values() for name in each.events})
        super().__init__(named.stepper, key, *place)
        # A value at the start that the search itself chooses is nothing to measure a range from.
        self.is_level = set(terminals(self._given)).isdisjoint(named.chosen)
        self.is_level &= all(each.is_level for each in self._operands.values())

    def _prepare(self) -> None:
        stepper, symbols, given, key = self.stepper, self._symbols, self._given, self.key
        inputs = [symbols.time, symbols.step, stepper.equation.flux]
        inputs += [*stepper.state_symbols.values(), *self._operands]
        self._operation: Operation
        if isinstance(given, ufl.Form):
            if not self.is_of_the_body:
                raise InputError(f"{key}.of: is a form, whose measure says where. Remove on or at.")
            self._operation = Integral(symbols, inputs, user_form(given, f"{key}.of", 0))
            return
        if not isinstance(given, Expr) or given.ufl_shape:
            raise InputError(
                f"{key}.of: must return a scalar in UFL, such as `v.temperature**2`, or a form, "
                "such as `v.temperature * dx`."
            )
        expression, output = symbols.adopt(given), symbols.variable("quantity")
        self._is_point |= not coordinates_in(expression, symbols) & {"space", "field"}
        super()._prepare()
        if is_nodal(expression, symbols):
            self._operation = Nodal(symbols, inputs, {output: expression})
        else:
            dx, sizes = (
                stepper.problem.domain.dx(),
                stepper.integration_domains.weights(symbols, None, 2),
            )
            self._operation = Projection(symbols, inputs, expression * output * dx, output, sizes)

    def field(self, step: StepOutputs, *, exactly: bool = True) -> Any:
        after, operands = step.after, self._operands.values()
        values = [*after.fields.values(), *(q.single(step, exactly=exactly) for q in operands)]
        return self._operation(after.time, step.length, step.flux, *values)[0]

    def single(self, step: StepOutputs, *, exactly: bool = True) -> Any:
        found = self.field(step, exactly=exactly)
        return found if isinstance(self._given, ufl.Form) else self._mean(found)[0]

    def surrogate(self, step: StepOutputs) -> Any:
        return (self.field if self.is_field else self.single)(step, exactly=False)
