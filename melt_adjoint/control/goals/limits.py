"""A limit on a quantity: what the user asks for, and the path constraint that it becomes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError
from ...physics.domain import Part
from ...physics.fields import Field
from ...steps.state import State
from .quantities.base import Observable, start_of
from .quantities.clock import Clock
from .quantities.derived import Extreme
from .questions import Subject, check_place
from .set_points import SetPoint

#: How far a bound may be exceeded, as a share of its range.
TOLERANCE = 1e-3
#: A margin that puts a bound out of the way.
FAR_AWAY = -1e3
#: A range below this share of the quantity's own travel is rounding: the bound is the start.
_NO_RANGE = 1e-6
_DEGREES = 5.0  # The least range of a temperature, in a run whose start is solved for.

#: A bound's name, such as "limit[0].max", with some times and a margin for each.
Margins = dict[str, tuple[Array, Array]]


@dataclass(frozen=True)
class Limit:
    """Keeps a quantity between two bounds.

    Args:
        of: A kind, such as "temperature", "melted_share" or "power"; or the name of a `Quantity`
            or an `Event`. Or a `StateVariable`. Or a function of the variables ``v``, as for a
            term, that returns a scalar form or an expression in UFL. A field is limited at each
            node.
        on: A boundary or a region. By default it holds everywhere.
        at: A point, in place of ``on``.
        minimum: The least value, which may vary in time.
        maximum: The greatest value, likewise.
        when: "always" for after every step, or "end".
    """

    of: Subject
    on: Part | None = None
    at: Sequence[float] | None = None
    minimum: Field | None = None
    maximum: Field | None = None
    when: str = "always"

    def __post_init__(self) -> None:
        if self.minimum is None and self.maximum is None:
            raise InputError("max: missing. Give min, max or both.")
        check_place(self.on, self.at)
        if self.when not in ("always", "end"):
            raise InputError(f"when: '{self.when}' must be 'always' or 'end'.")


@dataclass
class Tally:
    """What a run remembers of one limit."""

    #: The values at the start from which its range counts, and how far from them it has gone.
    usual: list[float]
    spread: float = 0.0


def recalled_tallies(
    stored: Sequence[Sequence[Any]], constraints: Sequence["PathConstraint"]
) -> tuple[list[Tally], Mapping[str, float]]:
    """With what the quantities remember, as far as the releases up to e231a35 kept it in these."""
    pairs = zip(constraints, stored, strict=False)
    sums = {c.quantity.memory[0]: t[2] for c, t in pairs if c.quantity.memory and len(t) > 2}
    return [Tally(*tally[:2]) for tally in stored], sums


class PathConstraint:
    """A limit on a quantity of one stepper. ``key`` names it in messages."""

    def __init__(self, key: str, limit: Limit, quantity: Observable) -> None:
        fields = {-1: limit.minimum, 1: limit.maximum}
        if isinstance(quantity, Extreme) and fields[-quantity.sign] is None:
            quantity = quantity.operand  # Each node by itself has a slope, with no kink.
        self.limit = replace(limit, when="end") if quantity.events else limit
        self.key, self.quantity, self._ranks = key, quantity, quantity.stepper.symbols.ranks
        #: By sign, 1 for the greatest value and -1 for the least.
        self.bounds = {
            sign: SetPoint(quantity.stepper, field, f"{key}.{side(sign)}", quantity.allowed)
            for sign, field in fields.items()
            if field is not None
        }
        #: By sign, some times and the share of its range by which a plan then keeps clear of it.
        self.margins: dict[int, tuple[Array, Array]] = {}

    def tally(self, start: State) -> Tally:
        """For a run from this state."""
        stepper, is_temperature = self.quantity.stepper, self.quantity.allowed.get("is_temperature")
        # A start that is solved for may lie on the bound itself, and so gives no range.
        is_solved = stepper.problem.periodic or stepper.problem.initial_steady
        if not self.quantity.is_level or (is_solved and not is_temperature):
            return Tally([0.0])
        if is_solved:
            width = _DEGREES if stepper.problem.units != "none" else 0.5
            return Tally([stepper.equation.level - width, stepper.equation.level + width])
        values = self.quantity.values(start_of(start))
        return Tally(list(self._ranks.span(values)))

    def bound(self, sign: int, times: Sequence[float] | Array) -> Array:
        return self.bounds[sign](times)

    def is_idle(self, sign: int, allowed: Array) -> Mask:
        """Where no share can break a bound, though the surrogate that a search follows could."""
        is_share = self.quantity.allowed.get("high") == 1
        return is_share & (sign * allowed >= max(sign, 0))

    @contextmanager
    def lifted(self, sign: int) -> Iterator[None]:
        """Have searches ignore a bound for a while."""
        margins = self.margins
        self.margins = margins | {sign: (np.zeros(1), np.full(1, FAR_AWAY))}
        try:
            yield
        finally:
            self.margins = margins

    def margin(self, sign: int, times: Sequence[float]) -> Array:
        return np.interp(times, *self.margins.get(sign, (np.zeros(1), np.zeros(1))))

    def check(self, times: Sequence[float]) -> None:
        """Refuse bounds that are not valid at the end of some step."""
        times = list(times[-1:] if self.limit.when == "end" else times)
        for bound in self.bounds.values():
            bound.check(times)
        is_late = isinstance(self.quantity, Clock) and -1 in self.bounds
        if is_late and (least := self.bound(-1, times)[-1]) > times[-1]:
            raise InputError(
                f"{self.key}.min: a run that ends at t = {times[-1]:g} cannot show that "
                f"'{self.limit.of}' comes after {least:g}. Raise time.end."
            )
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


def side(sign: int) -> str:
    return "max" if sign > 0 else "min"
