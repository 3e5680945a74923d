"""Quantities of another quantity: its extremes over the body, and its integral over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....arrays import Array
from ....physics.domain import Part
from ....steps.extrapolation import weighted_sum
from ....steps.stepper import Stepper
from ....taping.operations import Scalar
from .base import Observable, StepOutputs
from .fields import Temperature


class Derived(Observable):
    """One number that follows from an ``operand``."""

    def __init__(self, operand: Observable, key: str) -> None:
        self.operand, self.memory, self.events = operand, operand.memory, operand.events
        super().__init__(operand.stepper, key)


class Extreme(Derived):
    """The greatest of a field's values, or with a ``sign`` of -1 the least."""

    def __init__(self, operand: Observable, key: str, sign: int) -> None:
        super().__init__(operand, key)
        self.sign, self.allowed, self.fixed_range = sign, operand.allowed, operand.fixed_range
        self.is_level, self.is_rate = operand.is_level, operand.is_rate
        self.is_temperature = operand.is_temperature
        self._pick = Scalar(self._symbols, [self._symbols.variable("field")], self._rule)

    def __call__(self, step: StepOutputs) -> Any:
        return self._of(self.operand(step))

    def surrogate(self, step: StepOutputs) -> Any:
        return self._of(self.operand.surrogate(step))

    def _of(self, reading: Any) -> Any:
        return self._pick(reading)[0] if self.operand.is_field else reading

    def _rule(self, field: Array) -> tuple[float, list[Array]]:
        nodes, slope = self.operand.nodes, np.zeros_like(field)
        most = self._ranks.max(self.sign * field[nodes])
        slope[nodes] = self.sign * field[nodes] == most
        return self.sign * most, [slope / (self._ranks.sum(slope) or 1)]


class Spread(Derived):
    """From the least of a field's values to the greatest."""

    def _prepare(self) -> None:
        self._ends = [Extreme(self.operand, self.key, sign) for sign in (1, -1)]
        self._less, self.allowed = weighted_sum(self._symbols, [1.0, -1.0]), {"low": 0}

    def __call__(self, step: StepOutputs) -> Any:
        return self._less(*(end(step) for end in self._ends))[0]


class TimeIntegral(Derived):
    """By the trapezoidal rule, but with the clock in the middle of each step.

    A tariff that jumps from one step to the next then counts exactly.
    """

    def _prepare(self) -> None:
        self.memory = (f"{self.key}.integral", *self.memory)
        self._add = Scalar(self._symbols, ["so far", "first", "last", "length"], _trapezoid)

    def __call__(self, step: StepOutputs) -> Any:
        return step.remembered(self.memory[0], self._sum)

    def _sum(self, step: StepOutputs, so_far: Any) -> Any:
        ends = (self.view(step, of_start=is_start, share=0.5) for is_start in (True, False))
        return self._add(so_far, *map(self.operand.single, ends), step.length)[0]


def _trapezoid(
    so_far: Array, first: Array, last: Array, length: Array
) -> tuple[float, list[Array]]:
    mean = (first + last) / 2
    return float((so_far + mean * length)[0]), [np.ones(1), length / 2, length / 2, mean]


def temperature_extreme(
    sign: int, stepper: Stepper, key: str, on: Part | None = None, at: Sequence[float] | None = None
) -> Observable:
    return Extreme(Temperature(stepper, key, on, at), key, sign)


def temperature_spread(
    stepper: Stepper, key: str, on: Part | None = None, at: Sequence[float] | None = None
) -> Observable:
    return Spread(Temperature(stepper, key, on, at), key)
