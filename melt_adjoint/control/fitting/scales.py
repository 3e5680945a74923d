"""The variable that stands for an unknown: its logarithm, if it must be above 0."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from ufl.classes import Conditional, Sum

from ...arrays import Array, read
from ...errors import InputError, RangeError
from ...physics.fields import present
from ...steps.stepper import Stepper
from ..validation import validate_input
from ..variables.inputs import Unknown, set_to

_MOST_FOLDS = 14.0  # By how many factors of e a positive unknown may leave its start.
_LEAST_DEGREES = 20.0  # How far off a temperature may be, even where all that are known are alike.


class Scales:
    """Arrays with an entry for each unknown, in the terms of its variable.

    A start that is three times too high is then as near as one that is three times too low, and
    unknowns that act only through a product lie along a straight valley.
    """

    def __init__(self, stepper: Stepper, unknowns: Sequence[Unknown]) -> None:
        for unknown in unknowns:
            validate_input(stepper, unknown, tries_bounds=False)
            if unknown.hold < math.inf and stepper.states.start_reads([unknown.value]):
                raise InputError(
                    f"{unknown.key}.hold: the initial heat depends on it, so it cannot be a "
                    "history. Remove hold."
                )
        self.is_logarithm = np.array([_is_positive(stepper, u) for u in unknowns], dtype=bool)
        rows = [(u.minimum, u.first_guess, u.maximum) for u in unknowns]
        low, start, high = (np.array([row[n] for row in rows], dtype=float) for n in range(3))
        #: Whether it counts in degrees, so that its size says nothing: their zero is arbitrary.
        self.is_temperature = np.array([_is_temperature(stepper, u) for u in unknowns], dtype=bool)
        degrees = _degrees(stepper) if self.is_temperature.any() else 0.0
        usual = np.where(self.is_temperature, degrees, np.abs(start))
        usual = np.where(np.isfinite(high - low), (high - low) / 2, usual)
        for index, unknown in enumerate(unknowns):
            for given in stepper.problem.given:
                if given.expression is unknown.value and given.low_allowed:
                    low[index] = max(low[index], given.low)
                    high[index] = min(high[index], given.high)
        with np.errstate(all="ignore"):
            self.start: Array = np.where(self.is_logarithm, np.log(start), start)
            least = np.fmax(np.log(low), self.start - _MOST_FOLDS)
            most = np.fmin(np.log(high), self.start + _MOST_FOLDS)
        self.low = np.where(self.is_logarithm, least, low)
        self.high = np.where(self.is_logarithm, most, high)
        #: A change that is large, but not absurd; 0 where nothing tells.
        self.sizes = np.where(self.is_logarithm, 1.0, usual)

    def plain(self, variables: Array) -> Array:
        return np.where(self.is_logarithm, np.exp(variables * self.is_logarithm), variables)


def _temperatures(stepper: Stepper) -> list[Any]:
    """All that the problem states: fields and melting ranges."""
    problem = stepper.problem
    materials = [region.material for region in problem.regions if region.material.melts]
    ends = [end for material in materials for end in material.melting_range]
    return [*ends, *(given.expression for given in problem.given if given.is_temperature)]


def _is_temperature(stepper: Stepper, unknown: Unknown) -> bool:
    def is_term_of(value: Any) -> bool:
        is_sum = isinstance(value, Sum | Conditional)
        return value is unknown.value or (is_sum and any(map(is_term_of, value.ufl_operands)))

    return stepper.problem.units != "none" and any(map(is_term_of, _temperatures(stepper)))


def _degrees(stepper: Stepper) -> float:
    """The span of the problem's temperatures at its start."""
    ranks, initial = stepper.symbols.ranks, read(stepper.unchecked_start(0.0).temperature)
    found = [ranks.min(initial), ranks.max(initial)]
    for temperature in _temperatures(stepper):
        with suppress(TypeError, ValueError):  # One that varies in space has no single value.
            found.append(present(temperature))
    return max(float(np.ptp(found)), _LEAST_DEGREES)


def _is_positive(stepper: Stepper, unknown: Unknown) -> bool:
    """Whether it is a constant that the problem refuses below 0, and not just at an extreme."""
    start = unknown.first_guess
    if not (start > 0 and unknown.hold == math.inf):
        return False
    try:
        with set_to({unknown.value: -1e-3 * start}):
            stepper.validator.values(stepper.time_step)
            stepper.validator.fields([0.0], initial=True, warn=False)
    except RangeError as error:
        # A temperature in kelvin is positive, but is never off by a factor.
        return (error.low, error.high) == (0, math.inf) and not error.is_temperature
    except InputError:
        pass
    return False
