"""Limits on power and temperature, as the terms of an augmented Lagrangian."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Self

import numpy as np

from ..arrays import Array, read
from ..errors import InputError
from ..physics.fields import number
from ..steps.state import State
from ..taping.operation import Operation
from ..taping.values import Point, Symbol
from .goals.limits import TOLERANCE
from .variables.actuator import Actuator


class Constraint(ABC):
    """excess <= 0 at each step of a window, where the excess is linear in one field.

    Its term in the cost is the sum of weights * max(0, multiplier + stiffness * excess)^2, over
    2 stiffness.
    """

    key: str
    field: str
    bound: float
    range: float
    weights: Array

    def __init__(self, actuator: Actuator) -> None:
        self.symbols = actuator.stepper.symbols
        self.stiffness = 0.0
        self._multipliers: dict[int, Array] = {}
        self._error = np.inf
        #: By step, from the latest evaluation.
        self.excesses: dict[int, Array] = {}

    @abstractmethod
    def measure(self, field: Array) -> Array:
        """The limited quantity."""

    @abstractmethod
    def transposed(self, force: Array) -> Array:
        """The gradient of sum(weights * force * measure(field)) by the field."""

    def begin(self, state: State, elapsed: int, cost: float) -> None:
        """Start on a window that lies ``elapsed`` steps after the last, and has about this cost."""
        self.stiffness = self.stiffness or 10 * cost
        # A term far stiffer than the pull of the cost would only hinder the line search.
        pull = self.symbols.ranks.max(
            np.array([m.max(initial=0) for m in self._multipliers.values()])
        )
        if pull > 0:
            self.stiffness = min(self.stiffness, 100 * pull)
        self._error = np.inf
        # The last step's multiplier is the best guess for the steps that are new.
        last = max(self._multipliers, default=0)
        self._multipliers = {
            s: self._multipliers[min(s + elapsed, last)] for s in self._multipliers
        }

    def engaged(self, field: Array, cost: float, steps: int) -> Self:
        """A copy whose term is smooth near this field and of about this cost, to test its slope."""
        other = copy(self)
        other.range = self.symbols.ranks.max(np.abs(self.measure(field) - self.bound)) or 1.0
        other.stiffness, other.excesses = cost, {}
        other._multipliers = dict.fromkeys(range(steps), np.array(2 * cost))
        return other

    def force(self, step: int, excess: Array) -> Array:
        return np.maximum(self._multipliers.get(step, 0) + self.stiffness * excess, 0)

    def violations(self, steps: int) -> list[float]:
        return [self.symbols.ranks.max(self.excesses[step]) for step in range(steps)]

    def update(self, steps: int) -> bool:
        """Improve the multipliers. True if the limit is met, and pushes only where it binds."""
        forces = {step: self.force(step, self.excesses[step]) for step in range(steps)}
        changes = [
            np.abs(force - self._multipliers.get(step, 0)).max(initial=0)
            for step, force in forces.items()
        ]
        error = self.symbols.ranks.max(np.array(changes)) / self.stiffness
        if error > max(self._error / 4, TOLERANCE):
            self.stiffness *= 10
        self._multipliers, self._error = forces, error
        return error <= TOLERANCE


class TemperatureLimit(Constraint):
    key, field = "control.max_temperature", "temperature"

    def __init__(self, actuator: Actuator, highest: float) -> None:
        super().__init__(actuator)
        self._problem = problem = actuator.stepper.problem
        self.bound = number(highest, self.key, problem.absolute_zero)
        problem.warn_of_other_unit(self.key, self.bound)
        self.range = 0.0
        # The limit usually binds on the heated boundary, so its multiplier is concentrated there.
        sizes = actuator.stepper.volumes, actuator.node_areas
        self.weights = sum(size / self.symbols.ranks.sum(size) for size in sizes)  # type: ignore[assignment]

    def begin(self, state: State, elapsed: int, cost: float) -> None:
        super().begin(state, elapsed, cost)
        if not self.range:
            coldest = self.symbols.ranks.min(read(state.temperature))
            self.range = max(self.bound - coldest, 1e-3 * self._problem.temperature_scale)

    def measure(self, field: Array) -> Array:
        return field

    def transposed(self, force: Array) -> Array:
        return self.weights * force


class PowerLimit(Constraint):
    key, field = "control.max_power", "flux"

    def __init__(self, actuator: Actuator, highest: float, least_flux: float) -> None:
        super().__init__(actuator)
        self._areas = actuator.node_areas
        self.bound = number(highest, self.key)
        least = float(self.measure(actuator.flux(actuator.plan(1, least_flux).values[0]))[0])
        if least > self.bound:
            raise InputError(
                f"{self.key}: no flux can meet {self.bound:g} at any time, because control.min "
                f"alone delivers {least:g}. Raise the one or lower the other."
            )
        self.range = abs(self.bound) or abs(least) or 1.0
        self.weights = np.array([1 / self.symbols.ranks.comm.size])  # Every rank holds the total.

    def measure(self, field: Array) -> Array:
        return np.array([self.symbols.ranks.dot(self._areas, field)])

    def transposed(self, force: Array) -> Array:
        return self._areas * force


class LimitTerm(Operation):
    """field -> a limit's term in the cost of one step."""

    def __init__(self, limit: Constraint, step: int) -> None:
        super().__init__(limit.symbols, ["field"], ["term"])
        self._limit, self._step = limit, step

    def _excess(self, at: Point) -> Array:
        return (self._limit.measure(at["field"]) - self._limit.bound) / self._limit.range

    def _force(self, at: Point) -> Array:
        return self._limit.force(self._step, self._excess(at))

    def value(self, at: Point, previous: Point) -> Point:
        limit = self._limit
        limit.excesses[self._step] = self._excess(at)
        force = limit.force(self._step, limit.excesses[self._step])
        return {
            "term": np.array(
                [self.symbols.ranks.dot(limit.weights, force**2) / (2 * limit.stiffness)]
            )
        }

    def tangent(self, at: Point, directions: Point) -> Point:
        gradient = self.adjoint(at, {"term": np.ones(1)}, ["field"])["field"]
        return {"term": np.array([self.symbols.ranks.dot(gradient, directions["field"])])}

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        return {
            "field": self._limit.transposed(weights["term"] * self._force(at)) / self._limit.range
        }

    def second_order(
        self,
        at: Point,
        directions: Point,
        weights: Point,
        weight_changes: Point,
        wanted: list[Symbol],
    ) -> Point:
        limit, force = self._limit, self._force(at)
        change = (force > 0) * limit.stiffness * limit.measure(directions["field"]) / limit.range
        return {
            "field": limit.transposed(weights["term"] * change + weight_changes["term"] * force)
            / limit.range
        }
