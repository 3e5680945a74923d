"""A Taylor test of slopes against the differences of fresh runs, which copes with kinks."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import SolveError, SolveWarning

#: How far a slope may be from the difference, as a share of the larger.
AGREEMENT = 1e-3
#: In the input's scale. A difference that straddles a kink needs a shorter step, and a noisy one
#: a longer. A wrong slope is wrong at every step.
_STEPS = (1e-4, 1e-5, 1e-3, 1e-6, 1e-2, 1e-7)
_LEAPS = (1.0, -1.0, 0.3, -0.3)
#: An effect below this share of an output, across an input's whole scale, counts as this much.
_SLIGHT = 1e-3

#: From a step along one input's direction to some outputs, the same on every rank.
Outputs = Callable[[float], Array]


@dataclass(frozen=True)
class SlopeTest:
    """The result for one input. ``error`` is relative, and the largest among the outputs."""

    key: str
    error: float
    has_effect: bool = True
    is_seen: bool = True

    @property
    def has_passed(self) -> bool:
        return self.is_seen and self.error <= AGREEMENT

    def __str__(self) -> str:
        if not self.is_seen:
            return unseen_message(self.key)
        if not self.has_effect:
            return f"{self.key}: has no effect on the cost or the limits, so it is not tested."
        if self.has_passed:
            return f"{self.key}: the slopes match fresh runs to {max(self.error, 1e-16):.0e}."
        return f"{self.key}: a slope is {self.error:.1%} off the difference of fresh runs."


@dataclass(frozen=True)
class GradientTest:
    """The results for all inputs, and whether anything melts or freezes at the point tested."""

    slopes: list[SlopeTest]
    changes_phase: bool

    def rate(self) -> float:
        """The order of the Taylor remainder: 2 if every slope is right, and else 1. It warns."""
        for slope in self.slopes:
            if not (slope.has_passed and slope.has_effect):
                warnings.warn(str(slope), SolveWarning, stacklevel=4)
        return 2.0 if all(slope.has_passed for slope in self.slopes) else 1.0

    def with_unseen(self, keys: set[str]) -> "GradientTest":
        slopes = [replace(s, is_seen=False) if s.key in keys else s for s in self.slopes]
        return replace(self, slopes=slopes)


def unseen_message(key: str) -> str:
    return (
        f"{key}: the search cannot see all that it does, since it acts by a jump or has no slope "
        "here. Write a smooth formula, such as one with tanh in place of where, or run the case "
        "at several fixed values of it."
    )


def compare(key: str, expected: Outputs, fresh: Outputs, sizes: Array) -> SlopeTest:
    """The change that the slopes lead one to expect, against that of fresh runs."""
    errors, failure = np.full(len(sizes), np.inf), None
    for step in _STEPS:
        try:
            wanted, found = expected(step) - expected(-step), fresh(step) - fresh(-step)
        except SolveError as error:
            failure = error
            continue
        signal = np.maximum(np.abs(wanted), np.abs(found)) + _SLIGHT * 2 * step * sizes
        errors = np.fmin(errors, np.abs(wanted - found) / signal)
        if errors.max() <= AGREEMENT:
            break
    if failure is not None and np.isinf(errors).all():
        raise SolveError(f"{key}: its slope cannot be tested: {failure}")
    test = SlopeTest(key, float(errors.max()))
    if wanted.any() or not test.has_passed:
        return test
    here = fresh(0.0)
    has_effect = any((np.abs(far - here) > _SLIGHT**2 * sizes).any() for far in _leaps(fresh))
    return replace(test, has_effect=has_effect, is_seen=not has_effect)


def _leaps(fresh: Outputs) -> Iterator[Array]:
    for leap in _LEAPS:
        with suppress(SolveError):
            yield fresh(leap)
