"""Quantities with a value at each node: the temperature, its rate, and a user's own."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from ....arrays import Array, node_coordinates, nodes_on
from ....errors import InputError, about
from ....physics.equation import user_form
from ....physics.heat import Variables
from ....physics.states import StateVariable
from ....steps.stepper import Stepper
from ....taping.nodal.functions import is_nodal
from ....taping.operation import Operation
from ....taping.operations import Integral, Nodal, Projection, WeightedSums
from ....taping.quadrature.integrand import coordinates_in
from ....taping.replay import Dual
from .base import Quantity, StepOutputs

_BLOCKS = 16  # Along each axis.


class FieldQuantity(Quantity):
    """A quantity with a value at each node of its part, or one value between the nodes."""

    is_level = True

    @abstractmethod
    def field(self, step: StepOutputs) -> Any: ...

    def _prepare(self) -> None:
        stepper, ranks, sizes = self._stepper, self._ranks, self.sizes
        self.is_field = not self._is_point
        if not self.is_field:
            self._mean = WeightedSums(self._symbols, sizes[None] / ranks.sum(sizes))
            return
        is_in = sizes > 0 if self._boundary is None else nodes_on(stepper.space, self._boundary)
        self.nodes = np.flatnonzero(is_in)
        self._points = node_coordinates(stepper.space.mesh())[self.nodes]
        low, high = stepper.problem.domain.box
        blocks = (self._points - low) / (high - low) * (_BLOCKS - 0.1)
        self._blocks = blocks.astype(int) @ _BLOCKS ** np.arange(len(low))
        self.count = int(ranks.sum(is_in))

    def __call__(self, step: StepOutputs) -> Any:
        return self.field(step) if self.is_field else self._mean(self.field(step))[0]

    def place(self, values: Array, sign: int) -> Array:
        if not self.is_field:
            return super().place(values, sign)
        return self._ranks.place_of_max(sign * values, self._points)

    def most_extreme(self, reading: Dual, sign: int, count: int) -> Dual:
        if not self.is_field:
            return reading[:]
        nodes = self.nodes
        if len(nodes) > count // 2:
            # Half are from blocks of their own, so that one hot spot cannot hide another.
            order = np.argsort(-sign * reading.values[nodes], kind="stable")
            apart = np.sort(np.unique(self._blocks[order], return_index=True)[1])
            nodes = nodes[order[np.union1d(apart[: count // 2], np.arange(count // 2))]]
        if self._ranks.comm.size == 1:
            return reading[nodes]
        parts = self._ranks.comm.allgather(reading[nodes])
        return Dual(np.hstack([p.values for p in parts]), np.hstack([p.tangents for p in parts]))


class Temperature(FieldQuantity):
    """The temperature after a step."""

    def _prepare(self) -> None:
        super()._prepare()
        self.allowed = {"is_temperature": True, "low": self._stepper.problem.absolute_zero}

    def field(self, step: StepOutputs) -> Any:
        return step.after.temperature


class TemperatureRate(FieldQuantity):
    """The change of the temperature over a step, per time."""

    is_level = False

    def _prepare(self) -> None:
        super()._prepare()
        symbols = self._symbols
        old, new, rate = map(symbols.variable, ("old", "new", "rate"))
        self._rate = Nodal(symbols, [old, new, symbols.step], {rate: (new - old) / symbols.step})

    def field(self, step: StepOutputs) -> Any:
        return self._rate(step.before.temperature, step.after.temperature, step.length)[0]


class UserQuantity(FieldQuantity):
    """A declared state; or the scalar form or the field that a function of the variables gives."""

    def __init__(
        self,
        of: StateVariable | Callable[[Variables], Any],
        stepper: Stepper,
        key: str,
        *place: Any,
    ) -> None:
        variables = stepper.variables()
        with about(f"{key}.of"):
            self._given: Any = (
                variables[of.name] if isinstance(of, StateVariable) else of(variables)
            )
        super().__init__(stepper, key, *place)

    def _prepare(self) -> None:
        stepper, symbols, given, key = self._stepper, self._symbols, self._given, self._key
        inputs = [symbols.time, symbols.step, stepper.equation.flux]
        inputs += stepper.state_symbols.values()
        self._operation: Operation
        if isinstance(given, ufl.Form):
            if self.sizes is not stepper.volumes:
                raise InputError(f"{key}.of: is a form, whose measure says where. Remove on or at.")
            self._operation = Integral(symbols, inputs, user_form(given, f"{key}.of", 0))
            self._mean: Any = lambda number: [number]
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
            dx, sizes = stepper.problem.domain.dx(), stepper.integration_domains.sizes(None, 2)
            self._operation = Projection(symbols, inputs, expression * output * dx, output, sizes)

    def field(self, step: StepOutputs) -> Any:
        after = step.after
        return self._operation(after.time, step.length, step.flux, *after.fields.values())[0]
