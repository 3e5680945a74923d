"""From the settings in a plan to the flux on the controlled boundary."""

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError
from ..solvers.arrays import Array, nodes_on, read
from ..solvers.stepper import Stepper
from ..solvers.symbols import Point, Symbol
from ..solvers.tape import Operation
from .plan import Plan


class Actuator:
    """A setting for each node of the controlled boundary."""

    @no_annotations
    def __init__(self, stepper: Stepper) -> None:
        problem = stepper.problem
        if not problem.controlled:
            raise InputError("control.boundary: the problem has no controlled boundary. Name one.")
        self.stepper = stepper
        numbers = [side.number for side in problem.controlled]
        #: The area of controlled boundary round each node of the mesh.
        self.node_areas = read(
            fd.assemble(fd.TestFunction(stepper.space) * problem.domain.ds(numbers))
        )
        self.nodes = np.flatnonzero(nodes_on(stepper.space, *numbers))
        self.areas = self.node_areas[self.nodes]
        if not stepper.symbols.ranks.min(self.areas) > 0:
            raise InputError(
                "control.boundary: lies on the axis, where it has no area. Name another."
            )

    def plan(self, steps: int, value: float) -> Plan:
        return Plan(
            np.full((steps, len(self.areas)), value), self.areas, self.stepper.symbols.ranks
        )

    def flux(self, settings: Array) -> Array:
        """The flux at every node of the mesh: zero off the controlled boundary."""
        flux = np.zeros_like(self.node_areas)
        flux[self.nodes] = settings
        return flux

    def transposed(self, weights: Array) -> Array:
        return weights[self.nodes]


class Actuate(Operation):
    """plan -> the flux of one of its steps."""

    def __init__(self, actuator: Actuator, step: int) -> None:
        self._flux = actuator.stepper.equation.flux
        super().__init__(actuator.stepper.symbols, ["plan"], [self._flux])
        self._actuator = actuator
        self._step = step

    def value(self, at: Point, previous: Point) -> Point:
        return self.tangent(at, at)

    def tangent(self, at: Point, directions: Point) -> Point:
        return {self._flux: self._actuator.flux(directions["plan"][self._step])}

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        gradient = np.zeros_like(at["plan"])
        gradient[self._step] = self._actuator.transposed(weights[self._flux])
        return {"plan": gradient}
