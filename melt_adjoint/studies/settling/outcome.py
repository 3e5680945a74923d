"""What one run of one product has given, in numbers that can be compared and sent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...control.schedule import Schedule


@dataclass(frozen=True)
class Outcome:
    """Each array has an entry for each of the ``times``, the first of which is the start."""

    times: Array
    #: By a bound's name, how far it is broken, over its range; -inf where it does not count.
    excesses: dict[str, Array]
    #: NaN stands for an event that has not come.
    answers: dict[str, float]
    #: What must converge, with the answers; and the size against which the error of each counts.
    figures: dict[str, float]
    sizes: dict[str, float]
    #: The entries of the verdict on the limits, by a bound's name.
    limits: dict[str, dict[str, Any]]
    #: For each step, a measure of the error that it makes.
    roughness: Array
    #: The highest temperature of the run.
    peak: float = math.nan
    #: What a controller that decides for itself has applied.
    applied: Schedule | None = None

    @property
    def violation(self) -> float:
        return max((float(each.max()) for each in self.excesses.values()), default=-math.inf)


def envelope(outcomes: Sequence[Outcome], name: str, times: Array, sign: int = 1) -> Array:
    """The greatest of what `by_step` gives for some products under one plan."""
    having = (each for each in outcomes if name in each.excesses)
    return np.max([by_step(each, name, times, sign) for each in having], axis=0)


def by_step(outcome: Outcome, name: str, times: Array, sign: int = 1) -> Array:
    """The greatest excess within each step between times that may be fewer than its own.

    With a ``sign`` of -1 it is the least in the step's second half, which leaves out any jump.
    """
    slack, found = 1e-9 * times[-1], np.full(len(times), -np.inf)
    steps = np.minimum(times.searchsorted(outcome.times - slack), len(times) - 1)
    counts = np.isfinite(outcome.excesses[name])
    if sign < 0:
        counts &= outcome.times > (times[steps] + times[np.maximum(steps - 1, 0)]) / 2 - slack
    np.maximum.at(found, steps[counts], sign * outcome.excesses[name][counts])
    return np.where(np.isfinite(found), sign * found, found)


def gap(value: float, other: float, *, signed: bool = False) -> float:
    """Between two answers, either of which may be an event that has not come."""
    if math.isnan(value) or math.isnan(other):
        return 0.0 if math.isnan(value) and math.isnan(other) else math.inf
    return value - other if signed else abs(value - other)
