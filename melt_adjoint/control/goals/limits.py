"""A limit on a quantity: what the user asks for, and the path constraint that it becomes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, suggestion
from ...physics.domain import Part
from ...physics.fields import Field
from ...physics.heat import Variables
from ...physics.states import StateVariable
from ...steps.given.checks import FieldCheck
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.quadrature.integrand import Integrand, coordinates_in
from ...taping.tape import Values
from .quantities import QUANTITIES
from .quantities.base import Quantity, StepOutputs
from .quantities.fields import UserQuantity

#: How far a bound may be exceeded, as a share of its range.
TOLERANCE = 1e-3
#: A range below this share of the quantity's own travel is rounding: the bound is the start.
_NO_RANGE = 1e-6


@dataclass(frozen=True)
class Limit:
    """Keeps a quantity between two bounds.

    Args:
        of: "temperature", "temperature_rate", "melted_share", "power", "energy" or "heat_removed".
            Or a `StateVariable`. Or a function of the variables ``v``, as for a term, that returns
            a scalar form or an expression in UFL. A field is limited at each node.
        on: A boundary or a region. By default it holds everywhere.
        at: A point, in place of ``on``.
        minimum: The least value, which may vary in time.
        maximum: The greatest value, likewise.
        when: "always" for after every step, or "end".
    """

    of: str | StateVariable | Callable[[Variables], Any]
    on: Part | None = None
    at: Sequence[float] | None = None
    minimum: Field | None = None
    maximum: Field | None = None
    when: str = "always"

    def __post_init__(self) -> None:
        is_own = isinstance(self.of, StateVariable) or callable(self.of)
        if not is_own and self.of not in QUANTITIES:
            raise InputError(f"of: '{self.of}' is unknown. {suggestion(self.of, QUANTITIES)}")
        if self.minimum is None and self.maximum is None:
            raise InputError("max: missing. Give min, max or both.")
        if self.on is not None and self.at is not None:
            raise InputError("at: give either this point, or a part with `on`.")
        if self.when not in ("always", "end"):
            raise InputError(f"when: '{self.when}' must be 'always' or 'end'.")


@dataclass
class Tally:
    """What a run remembers of one limit."""

    #: The values at the start from which its range counts, and how far from them it has gone.
    usual: list[float]
    spread: float = 0.0
    #: The sum so far, of a quantity that accumulates.
    total: float = 0.0


class PathConstraint:
    """A limit on the steps of one stepper. ``key`` names it in messages."""

    def __init__(
        self, key: str, limit: Limit, stepper: Stepper, quantity: Quantity | None = None
    ) -> None:
        self.key, self.limit, self._symbols = key, limit, stepper.symbols
        kind = (
            QUANTITIES[limit.of] if isinstance(limit.of, str) else partial(UserQuantity, limit.of)
        )
        self.quantity = quantity or kind(stepper, key, limit.on, limit.at)
        self._checks: list[FieldCheck] = []
        #: By sign, 1 for the greatest value and -1 for the least.
        self.bounds: dict[int, Integrand] = {}
        #: By sign, some times and the share of its range by which a plan then keeps clear of it.
        self.margins: dict[int, tuple[Array, Array]] = {}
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

    def tally(self, start: State) -> Tally:
        """For a run from this state."""
        if not self.quantity.is_level:
            return Tally([0.0])
        no_flux = Values(np.zeros_like(self.quantity.sizes))
        values = self.quantity.values(StepOutputs(start, start, 1.0, no_flux))
        return Tally(list(self._symbols.ranks.span(values)))

    def bound(self, sign: int, times: Sequence[float] | Array) -> Array:
        bound, times = self.bounds[sign], np.asarray(times, dtype=float)
        at = self._symbols.complete({}, [s for s in bound.inputs if s in self._symbols.originals])
        return np.array(bound.values(at, np.zeros((1, 1)), times))

    def margin(self, sign: int, times: Sequence[float]) -> Array:
        return np.interp(times, *self.margins.get(sign, (np.zeros(1), np.zeros(1))))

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
        if self.quantity.fixed_range is not None:
            return np.full_like(allowed, self.quantity.fixed_range)
        sizes = np.abs(allowed[:, None] - np.array(usual)).max(axis=1)
        return np.where(sizes > _NO_RANGE * spread, sizes, spread or 1.0)
