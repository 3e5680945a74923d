"""From some amplitudes to the flux on the controlled boundary."""

from collections.abc import Sequence

import numpy as np
from pyadjoint import no_annotations

from ...arrays import Array, node_coordinates, nodes_on
from ...errors import InputError, suggestion
from ...physics.fields import Field, GivenField
from ...physics.forms import total
from ...steps.given.checks import FieldCheck
from ...steps.given.frozen import FrozenParameters
from ...steps.given.resolution import Resolution
from ...steps.stepper import Stepper
from ...taping.forms.assembly import assembled
from ...taping.operation import Operation
from ...taping.symbols import terminals
from ...taping.values import Point, Symbol
from ...upstream import Indices

SHAPES = ("field", "uniform")


class Actuator:
    """An amplitude for each node of the controlled boundary, or for each of some footprints.

    Every rank holds all the amplitudes, in an order that does not depend on the ranks.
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
        self.node_areas = stepper.integration_domains.sizes(self._numbers)
        self.nodes = np.flatnonzero(nodes_on(stepper.space, *self._numbers))
        areas = self.node_areas[self.nodes]
        if not ranks.min(areas) > 1e-12 * ranks.max(areas):
            raise InputError(
                "control.boundary: lies on the axis, where it has no area. Name another."
            )

        points = ranks.comm.allgather(node_coordinates(problem.domain.mesh)[self.nodes])
        self._order = np.lexsort(np.concatenate(points).T[::-1])
        first = sum(map(len, points[: ranks.comm.rank]))
        #: The controlled nodes of all ranks.
        self.points = np.concatenate(points)[self._order]
        #: The amplitudes that are this rank's in a `Plan`, and the area behind each of all.
        self.owned = np.argsort(self._order)[first : first + len(self.nodes)]
        self.areas = self.at_points(areas)

        #: A row for each footprint and a column for each of the nodes.
        self.footprints: Array | None = None
        if shape != "field":
            self.footprints = np.array(self._footprint_loads(shape))[:, self.nodes] / areas
            self.areas = ranks.total(self.footprints**2 @ areas)
            self.owned = np.arange(len(self.areas) * (ranks.comm.rank == 0))
            for index in np.flatnonzero(self.areas <= 0):
                raise InputError(
                    f"control.shape[{index}]: is zero all over the controlled boundary. Mend or "
                    "remove it."
                )

    def _footprint_loads(self, shape: str | Sequence[Field]) -> list[Array]:
        if shape == "uniform":
            return [self.stepper.integration_domains.sizes((number,)) for number in self._numbers]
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

    def _loads(self, footprint: GivenField) -> Array:
        stepper, symbols = self.stepper, self.stepper.symbols
        FieldCheck(footprint, stepper.problem, symbols)([0.0])
        Resolution(footprint, stepper.integration_domains, symbols, [0.0]).check(np.zeros(1))
        self.frozen.add(footprint.name, footprint.expression)
        supply = stepper.averages(footprint.name, footprint.expression, self._numbers)
        form = total(stepper.equation.outside.heating(supply, self._numbers))
        if form.empty():
            return np.zeros_like(self.node_areas)
        loss = assembled(symbols.adopt(form), symbols)
        return -loss(symbols.complete({}, loss.inputs))

    def at_points(self, values: Array) -> Array:
        """From a column for each of this rank's controlled nodes to one for each of `points`."""
        return np.concatenate(self._ranks.comm.allgather(values), axis=-1)[..., self._order]

    def gather(self, owned: Array) -> Array:
        """From this rank's columns of a `Plan` to all."""
        amplitudes = np.zeros((*owned.shape[:-1], len(self.areas)))
        amplitudes[..., self.owned] = owned
        return self._ranks.total(amplitudes)

    def flux(self, amplitudes: Array) -> Array:
        """At every node of the mesh: zero off the controlled boundary."""
        flux = np.zeros((*amplitudes.shape[:-1], len(self.node_areas)))
        flux[..., self.nodes] = (
            amplitudes[..., self.owned] if self.footprints is None else amplitudes @ self.footprints
        )
        return flux

    def transposed(self, weights: Array) -> Array:
        if self.footprints is None:
            return self.gather(weights[self.nodes])
        return self._ranks.total(self.footprints @ weights[self.nodes])

    def sides(self) -> list[Indices]:
        """For each controlled boundary, which of the `points` lie on it."""
        masks = (nodes_on(self.stepper.space, number)[self.nodes] for number in self._numbers)
        return [np.flatnonzero(self.at_points(mask.astype(float))) for mask in masks]


class Actuate(Operation):
    """amplitudes -> flux. With ``modes``, each amplitude stands for a row of the actuator's own."""

    def __init__(self, actuator: Actuator, modes: Array | None = None) -> None:
        self._flux = actuator.stepper.equation.flux
        super().__init__(actuator.stepper.symbols, ["amplitudes"], [self._flux])
        self._actuator, self._modes = actuator, modes

    def value(self, at: Point, previous: Point) -> Point:
        return {self._flux: self._spread(at["amplitudes"])}

    def tangent(self, at: Point, directions: Point) -> Point:
        return {self._flux: self._spread(directions["amplitudes"])}

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        gradient = self._actuator.transposed(weights[self._flux])
        return {"amplitudes": gradient if self._modes is None else self._modes @ gradient}

    def _spread(self, amplitudes: Array) -> Array:
        return self._actuator.flux(amplitudes if self._modes is None else amplitudes @ self._modes)
