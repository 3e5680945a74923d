"""The heat that flows in during a step: through each named side, and from the sources."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ...arrays import Mask
from ...taping.operation import Operation
from ...taping.operations import Integral, scalar_tangent
from ...taping.values import Point, Symbol
from ..extrapolation import weighted_sum
from ..state import State, on_tape
from ..stepper import Stepper

#: Stands beside the sides' names for the sources in the volume.
SOURCES = ""


def total_gain(stepper: Stepper, losses: ufl.Form) -> ufl.Form:
    """The heat that some terms of the weak form bring to all the nodes together."""
    one = stepper.symbols.fixed(np.ones_like(stepper.volumes))
    return -ufl.replace(losses, {stepper.equation.test: one})


def gain(stepper: Stepper, losses: ufl.Form) -> Integral | None:
    """`gain_arguments` -> the heat flow in by some terms."""
    if losses.empty():
        return None
    symbols, equation = stepper.symbols, stepper.equation
    thermal = [equation.temperature, equation.solid_fraction, equation.flux]
    laws = {function: symbols.adopt(law) for function, law in equation.of_temperature.items()}
    inputs = [symbols.time, symbols.step, *thermal, *stepper.surroundings.symbols]
    return Integral(symbols, inputs, total_gain(stepper, losses), laws)


def gain_arguments(
    stepper: Stepper, before: State, after: State, flux: fd.Function, length: float
) -> list[Any]:
    thermal = after.temperature, after.solid_fraction, flux
    around = stepper.surroundings.values(before.fields, after.fields)
    return [on_tape(after.time), on_tape(length), *thermal, *around]


class HeatRates:
    """Computes a step's heat flows into the body, as operations on the tape."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, equation = stepper, stepper.equation
        forms = equation.exchanges | {SOURCES: equation.sources}
        self._gains = {name: gain(stepper, form) for name, form in forms.items()}
        self._reactions = {name: _Reaction(stepper, at) for name, at in stepper.fixed_nodes.items()}

    def __call__(
        self, before: State, after: State, flux: fd.Function, length: float
    ) -> dict[str, Any]:
        """By name, on the tape if one is recording. An insulated side is left out."""
        if not after.substeps:
            return self._of_euler_step(before, after, flux, length)
        parts = [self._of_euler_step(s.before, s.after, flux, s.length) for s in after.substeps]
        weights = [substep.weight for substep in after.substeps]
        total = weighted_sum(self._stepper.symbols, weights)
        return {name: total(*(part[name] for part in parts))[0] for name in parts[0]}

    def _of_euler_step(
        self, before: State, after: State, flux: fd.Function, length: float
    ) -> dict[str, Any]:
        stepper, time, length = self._stepper, on_tape(after.time), on_tape(length)
        arguments = gain_arguments(stepper, before, after, flux, length)
        flows = {name: gained(*arguments)[0] for name, gained in self._gains.items() if gained}
        if self._reactions:
            inputs = stepper.inputs_of_the_step(before, after, flux, time, length)
            unknowns = [after.enthalpy, *([] if after.flow is None else [after.flow])]
            for name, reaction in self._reactions.items():
                (flows[name],) = reaction(*inputs, *unknowns)
        return flows


class _Reaction(Operation):
    """The heat flow through a Dirichlet boundary: the residual at its nodes. It has no Hessian."""

    def __init__(self, stepper: Stepper, nodes: Mask) -> None:
        self._step, equation = stepper.heat_step, stepper.equation
        unknowns = [equation.enthalpy, *([equation.flow.flow] if equation.flow else [])]
        inputs = [*self._step.inputs[:-1], *unknowns]
        super().__init__(stepper.symbols, inputs, ["integral"], self._step.form.inputs)
        self._nodes = nodes.astype(float)

    def value(self, at: Point, previous: Point) -> Point:
        reaction = self.symbols.ranks.dot(self._nodes, self._step.residual(at))
        return {"integral": np.array([reaction])}

    def tangent(self, at: Point, directions: Point) -> Point:
        gradient = self.adjoint(at, {"integral": np.ones(1)}, list(directions))
        return scalar_tangent(gradient, directions, self.symbols)

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        multiplier = {self._step.multiplier: weights["integral"] * self._nodes}
        return self._step.form.gradient(at | multiplier, wanted)
