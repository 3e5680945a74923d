"""From the settings in a plan to the flux on the controlled boundary."""

from collections.abc import Sequence

import numpy as np
from pyadjoint import no_annotations

from ...arrays import Array, node_coordinates, nodes_on
from ...errors import InputError, suggestion
from ...optimisers.plan import Plan
from ...physics.equation import total
from ...physics.fields import Field, Given
from ...steps.given.checks import FieldCheck
from ...steps.given.frozen import FrozenParameters
from ...steps.given.resolution import Resolution
from ...steps.stepper import Stepper
from ...taping.forms.assembly import assembled
from ...taping.operation import Operation
from ...taping.symbols import terminals
from ...taping.values import Point, Symbol

SHAPES = ("field", "uniform")


class Actuator:
    """A setting for each node of the controlled boundary, or for each of some footprints.

    The first rank holds the settings of all footprints.
    """

    @no_annotations
    def __init__(
        self, stepper: Stepper, shape: str | Sequence[Field] = "field", owner: str = "Controller"
    ) -> None:
        problem = stepper.problem
        if not problem.controlled:
            raise InputError("control.boundary: the problem has no controlled boundary. Name one.")
        self.stepper = stepper
        self._ranks = ranks = stepper.symbols.ranks
        self.frozen = FrozenParameters(owner, ranks)
        self._numbers = tuple(side.number for side in problem.controlled)
        #: The area of controlled boundary round each node of the mesh.
        self.node_areas = stepper.places.sizes(self._numbers)
        self.nodes = np.flatnonzero(nodes_on(stepper.space, *self._numbers))
        self.areas = self.node_areas[self.nodes]
        if not ranks.min(self.areas) > 1e-12 * ranks.max(self.areas):
            raise InputError(
                "control.boundary: lies on the axis, where it has no area. Name another."
            )

        points = ranks.comm.allgather(node_coordinates(problem.domain.mesh)[self.nodes])
        self._order = np.lexsort(np.concatenate(points).T[::-1])
        self._first = sum(map(len, points[: ranks.comm.rank]))
        #: The controlled nodes of all ranks, in an order that does not depend on the ranks.
        self.points = np.concatenate(points)[self._order]

        #: A row for each footprint and a column for each of the nodes.
        self.footprints: Array | None = None
        if shape != "field":
            self.footprints = np.array(self._footprint_loads(shape))[:, self.nodes] / self.areas
            squares = ranks.comm.allreduce(self.footprints**2 @ self.areas)
            for index in np.flatnonzero(squares <= 0):
                raise InputError(
                    f"control.shape[{index}]: is zero all over the controlled boundary. Mend or "
                    "remove it."
                )
            self.areas = squares if ranks.comm.rank == 0 else squares[:0]

    def _footprint_loads(self, shape: str | Sequence[Field]) -> list[Array]:
        if shape == "uniform":
            return [self.stepper.places.sizes((number,)) for number in self._numbers]
        if isinstance(shape, str) or not shape:
            raise InputError(
                f"control.shape: '{shape}' is neither a list of footprints nor known. "
                f"{suggestion(shape, SHAPES)}"
            )
        problem, loads = self.stepper.problem, []
        for index, footprint in enumerate(shape):
            given = problem.describe(
                footprint, f"control.shape[{index}]", low=0, boundary=self._numbers
            )
            if any(t is problem.time or hasattr(t, "record") for t in terminals(given.expression)):
                raise InputError(
                    f"{given.name}: a footprint is fixed, so it cannot depend on the time."
                )
            loads.append(self._loads(given))
        return loads

    def _loads(self, footprint: Given) -> Array:
        stepper, symbols = self.stepper, self.stepper.symbols
        FieldCheck(footprint, stepper.problem, symbols)([0.0])
        Resolution(footprint, stepper.places, symbols, [0.0]).check(np.zeros(1))
        self.frozen.add(footprint.name, footprint.expression)
        supply = stepper.averages(footprint.name, footprint.expression, self._numbers)
        form = total(stepper.equation.heating(supply, self._numbers))
        if form.empty():
            return np.zeros_like(self.node_areas)
        loss = assembled(symbols.adopt(form), symbols)
        return -loss(symbols.complete({}, loss.inputs))

    def plan(self, steps: int, value: float) -> Plan:
        return Plan(np.full((steps, len(self.areas)), value), self.areas, self._ranks)

    def at_points(self, values: Array) -> Array:
        """From a column for each of this rank's controlled nodes to one for each of `points`."""
        return np.concatenate(self._ranks.comm.allgather(values), axis=-1)[..., self._order]

    def gather(self, settings: Array) -> Array:
        """A plan's values from all ranks. `own_part` undoes it, on any number of ranks."""
        return (
            self.at_points(settings)
            if self.footprints is None
            else self._ranks.comm.bcast(settings)
        )

    def own_part(self, settings: Array) -> Array:
        if self.footprints is not None:
            return settings[:, : len(self.areas)]
        return settings[:, np.argsort(self._order)[self._first : self._first + len(self.nodes)]]

    def flux(self, settings: Array) -> Array:
        """The flux at every node of the mesh: zero off the controlled boundary."""
        flux = np.zeros_like(self.node_areas)
        if self.footprints is not None:
            settings = self._ranks.comm.bcast(settings) @ self.footprints
        flux[self.nodes] = settings
        return flux

    def transposed(self, weights: Array) -> Array:
        if self.footprints is None:
            return weights[self.nodes]
        return self._ranks.comm.allreduce(self.footprints @ weights[self.nodes])[: len(self.areas)]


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
