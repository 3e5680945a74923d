"""The time of an event, found within the step, and how far the run still is from it."""

from functools import partial
from typing import Any

import numpy as np
from pyadjoint import AdjFloat

from ....arrays import Array
from ....taping.operations import Scalar
from ..set_points import SetPoint
from .base import Observable, StepOutputs
from .derived import Derived, Extreme
from .plateau import across_the_plateau

_AT_ONCE = 1e-300  # Stands for a time of 0, since 0 means "not yet".
_ROUNDING = 1e-12  # Of the gap at the start. A share that has reached 1 may miss it by so much.
_ONE, _NONE = np.ones(1), np.zeros(1)

Slopes = tuple[float, list[Array]]


class Clock(Derived):
    """It runs until a quantity is first below a threshold, or with a ``sign`` of -1 above it.

    Until then, its surrogate runs ahead by the share of the way that is still to go.
    """

    def __init__(
        self, name: str, key: str, operand: Observable, threshold: SetPoint, sign: int
    ) -> None:
        super().__init__(across_the_plateau(Extreme(operand, key, sign), {sign: threshold}), key)
        self.threshold, self.sign, self.events = threshold, sign, (name, *self.events)
        self.memory = (f"{key}.time", f"{key}.first_gap", *self.memory)
        self.allowed, self.watches_a_rate = {"low": 0}, operand.is_rate

    def came(self, step: StepOutputs) -> Any:
        """When it came, or 0."""
        return step.remembered(self.memory[0], self._crossing)

    def __call__(self, step: StepOutputs) -> Any:
        return self.apply(_running, self.came(step), step.after.time, AdjFloat(0.0))

    def surrogate(self, step: StepOutputs) -> Any:
        ahead = self.shortfall(step, exactly=False)
        return self.apply(_running, self.came(step), step.after.time, ahead)

    def shortfall(self, step: StepOutputs, *, exactly: bool = True) -> Any:
        """The gap to the threshold, over that at the start. At 0 or below, the event holds."""
        gap = self._gap(step, exactly=exactly)
        if step.is_start:  # Before the first step, no first gap is known.
            first = self.apply(_first_gap, step.recalled(self.memory[1]), self._gap(step))
        else:
            first = step.remembered(self.memory[1], self._first)
        return self.apply(_ratio, gap, first)

    def _gap(self, step: StepOutputs, *, exactly: bool = True) -> Any:
        def rule(reading: Array, time: Array) -> Slopes:
            return float(self.sign * (reading - self.threshold(time))[0]), [self.sign * _ONE, _NONE]

        return self.apply(rule, self.operand.single(step, exactly=exactly), step.after.time)

    def _first(self, step: StepOutputs, earlier: Any) -> Any:
        return self.apply(_first_gap, earlier, self._gap(self.view(step, of_start=True)))

    def _crossing(self, step: StepOutputs, came: Any) -> Any:
        gaps = self._gap(self.view(step, of_start=True)), self._gap(step)
        first = step.remembered(self.memory[1], self._first)
        return self.apply(_crossing, came, *gaps, first, step.after.time, step.length)

    def apply(self, rule: Any, *numbers: Any) -> Any:
        names = [f"number {place}" for place in range(len(numbers))]
        return Scalar(self._symbols, names, rule)(*numbers)[0]


class Shortfall(Derived):
    """An event's `Clock.shortfall`. Once the event has come, the least that this has been since."""

    fixed_range = 1.0
    operand: Clock

    def _prepare(self) -> None:
        self.memory = (f"{self.key}.least", f"{self.key}.least_surrogate", *self.memory)

    def __call__(self, step: StepOutputs) -> Any:
        return step.remembered(self.memory[0], partial(self._least, exactly=True))

    def surrogate(self, step: StepOutputs) -> Any:
        return step.remembered(self.memory[1], partial(self._least, exactly=False))

    def _least(self, step: StepOutputs, earlier: Any, *, exactly: bool) -> Any:
        clock = self.operand
        clock.came(step)
        now = clock.shortfall(step, exactly=exactly)
        return clock.apply(_least_since, step.recalled(clock.memory[0]), earlier, now)


def _crossing(
    came: Array, before: Array, after: Array, first: Array, time: Array, length: Array
) -> Slopes:
    slopes, rounding = [_NONE] * 6, _ROUNDING * first[0]
    if came[0] or min(before[0], after[0]) > rounding:
        return float(came[0]), [_ONE, *slopes[1:]]
    if before[0] <= rounding:
        return max(float(time[0] - length[0]), _AT_ONCE), slopes
    fall = before - after
    slopes[1:3] = -length * after / fall**2, length * before / fall**2
    return float((time + length * np.minimum(after / fall, 0))[0]), slopes


def _first_gap(earlier: Array, gap: Array) -> Slopes:
    if earlier[0]:
        return float(earlier[0]), [_ONE, _NONE]
    return float(abs(gap[0]) or 1.0), [_NONE, np.sign(gap)]


def _ratio(gap: Array, first: Array) -> Slopes:
    return float((gap / first)[0]), [1 / first, -gap / first**2]


def _running(came: Array, time: Array, ahead: Array) -> Slopes:
    if came[0]:
        return float(came[0] * (came[0] > _AT_ONCE)), [_ONE, _NONE, _NONE]
    return float((time * (1 + ahead))[0]), [_NONE, _NONE, time]


def _least_since(came: Array, earlier: Array, now: Array) -> Slopes:
    is_older = bool(came[0] and earlier[0] < now[0])
    return float((earlier if is_older else now)[0]), [_NONE, _ONE * is_older, _ONE * (not is_older)]
