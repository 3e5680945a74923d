"""A limit on a quantity: what the user asks for, and how it is watched."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import InputError, suggestion
from ...physics.domain import Part
from ...physics.fields import Field
from ...steps.given.checks import FieldCheck
from ...steps.stepper import Stepper
from ...taping.quadrature.integrand import Integrand, coordinates_in
from .quantities import QUANTITIES, Quantity

#: How far a bound may be exceeded, as a share of its range.
TOLERANCE = 1e-3
#: A range below this share of the quantity's own travel is rounding: the bound is the start.
_NO_RANGE = 1e-6


@dataclass(frozen=True)
class Limit:
    """Keeps ``of`` between ``minimum`` and ``maximum``, which may vary in time.

    ``of`` is "temperature", "temperature_rate", "melted_share", "power", "energy" or
    "heat_removed". It holds ``on`` a boundary or a region, ``at`` a point, or everywhere; and
    ``when`` is "always" or "end".
    """

    of: str
    on: Part | None = None
    at: Sequence[float] | None = None
    minimum: Field | None = None
    maximum: Field | None = None
    when: str = "always"

    def __post_init__(self) -> None:
        if self.of not in QUANTITIES:
            raise InputError(f"of: '{self.of}' is unknown. {suggestion(self.of, QUANTITIES)}")
        if self.minimum is None and self.maximum is None:
            raise InputError("max: missing. Give min, max or both.")
        if self.on is not None and self.at is not None:
            raise InputError("at: give either this point, or a part with `on`.")
        if self.when not in ("always", "end"):
            raise InputError(f"when: '{self.when}' must be 'always' or 'end'.")


class Watch:
    """A limit on one stepper's states. ``key`` names it in messages."""

    def __init__(
        self, key: str, limit: Limit, stepper: Stepper, quantity: Quantity | None = None
    ) -> None:
        self.key, self.limit, self._symbols = key, limit, stepper.symbols
        self.quantity = quantity or QUANTITIES[limit.of](stepper, key, limit.on, limit.at)
        self._checks: list[FieldCheck] = []
        #: By sign, 1 for the greatest value and -1 for the least.
        self.bounds: dict[int, Integrand] = {}
        for sign, name, field in ((-1, "min", limit.minimum), (1, "max", limit.maximum)):
            if field is None:
                continue
            given = stepper.problem.describe(field, f"{key}.{name}", **self.quantity.allowed)
            expression = self._symbols.adopt(given.expression)
            if coordinates_in(expression, self._symbols) & {"space", "field"}:
                raise InputError(
                    f"{given.name}: may vary in time, but not in space. Give each part a limit of "
                    "its own."
                )
            self.bounds[sign] = Integrand(expression, self._symbols)
            self._checks.append(FieldCheck(given, stepper.problem, self._symbols))

    def bound(self, sign: int, times: Sequence[float] | Array) -> Array:
        bound, times = self.bounds[sign], np.asarray(times, dtype=float)
        at = self._symbols.complete({}, [s for s in bound.inputs if s in self._symbols.originals])
        return np.array(bound.values(at, np.zeros((1, 1)), times))

    def check(self, times: Sequence[float]) -> None:
        """Refuse bounds that are not valid at the end of some step."""
        times = list(times[-1:] if self.limit.when == "end" else times)
        for check in self._checks:
            check(times)
        if len(self.bounds) == 2:
            for index in np.flatnonzero(self.bound(-1, times) > self.bound(1, times)):
                raise InputError(
                    f"{self.key}.min: is above max at t = {times[index]:g}. Swap them."
                )

    def ranges(self, allowed: Array, usual: Sequence[float], spread: float) -> Array:
        """For each value of a bound, the size against which an excess over it is measured.

        It reaches from the ``usual`` values at the start to that value. For a bound that is the
        start itself, the quantity's own ``spread`` serves.
        """
        if self.limit.of == "melted_share":
            return np.ones_like(allowed)
        sizes = np.abs(allowed[:, None] - np.array(usual)).max(axis=1)
        return np.where(sizes > _NO_RANGE * spread, sizes, spread or 1.0)
