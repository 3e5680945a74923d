"""A number that a goal gives for each time: a bound, a threshold, or a value to follow."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...physics.fields import Field
from ...steps.given.checks import FieldCheck
from ...steps.stepper import Stepper
from ...taping.quadrature.integrand import Integrand, coordinates_in


class SetPoint:
    """Call it with some times. ``allowed`` says what it may be, as `GivenField` takes that."""

    def __init__(self, stepper: Stepper, field: Field, key: str, allowed: dict[str, Any]) -> None:
        self.key, self._symbols = key, stepper.symbols
        given = stepper.problem.describe(field, key, **allowed)
        expression = self._symbols.adopt(given.expression)
        if coordinates_in(expression, self._symbols) & {"space", "field"}:
            raise InputError(
                f"{given.name}: may vary in time, but not in space. Give each part a limit of "
                "its own."
            )
        self._integrand = Integrand(expression, self._symbols)
        self.inputs = self._integrand.inputs
        #: Refuses a value that is not valid at one of some times.
        self.check = FieldCheck(given, stepper.problem, self._symbols)

    def __call__(self, times: Sequence[float] | Array) -> Array:
        symbols = self._symbols
        at = symbols.complete({}, [symbol for symbol in self.inputs if symbol in symbols.originals])
        return np.array(
            self._integrand.values(at, np.zeros((1, 1)), np.asarray(times, dtype=float))
        )


def track_span(wanted: Array, start: float) -> float:
    """The size against which a track's error counts. A level that is only held has its own."""
    span, size = float(np.ptp(np.r_[wanted, start])), abs(start)
    return span if span > 1e-6 * size else min(size, 1.0) or 1.0
