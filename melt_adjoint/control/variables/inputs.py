"""The numbers that a search chooses: inputs for a plan, and unknowns for a fit."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import firedrake as fd
import numpy as np

from ...arrays import Array, read, write
from ...errors import InputError
from ...physics.domain import Domain
from ...physics.fields import number
from ...steps.given.frozen import FrozenParameters

#: From here on a bound is a way to write "none", as it is for IPOPT.
_UNBOUNDED = 1e19
_ROUNDING = 1e-9


def multiple(count: float, resolution: float) -> float:
    """As it would be typed: three times 0.1 is 0.3."""
    return float(f"{count * resolution:.12g}") + 0.0


def bound(value: float | None, name: str, sign: int) -> float:
    """A greatest value, or with a ``sign`` of -1 a least one. It is infinite if there is none."""
    if value is None or (isinstance(value, float) and value == sign * math.inf):
        return sign * math.inf
    given = number(value, name)
    if sign * given <= -_UNBOUNDED:
        raise InputError(f"{name}: {given:g} leaves no value that can be computed with. Mend it.")
    return given if sign * given < _UNBOUNDED else sign * math.inf


class Input:
    """A number to be chosen. Put its ``value``, a function in the space R, into any expression.

    Args:
        mesh: The problem's mesh or domain.
        name: Its key in a decision's ``inputs``.
        minimum: Its least value.
        maximum: Its greatest value.
        start: Its value before the first step, from which ``max_rate`` counts.
        max_rate: Its greatest change per time.
        hold: It changes this often: by default at every step, and with "always" never.
        stages: It has at most so many constant stretches, whose lengths are chosen too.
        resolution: Its values are multiples of this.
    """

    #: Its section in a case, and the start of its column's name.
    SECTION, COLUMN = "inputs", "input_"
    _guess: float | None = None

    def __init__(
        self,
        mesh: fd.MeshGeometry | Domain,
        name: str,
        *,
        minimum: float | None = None,
        maximum: float | None = None,
        start: float | None = None,
        max_rate: float | None = None,
        hold: float | str | None = None,
        stages: int | None = None,
        resolution: float | None = None,
    ) -> None:
        self.key = key = f"{self.SECTION}.{name}"
        self.name = name
        self._given = {"min": minimum, "max": maximum, "start": start, "max_rate": max_rate}
        self._given["hold"] = hold if not isinstance(hold, str) else None
        self.minimum = bound(minimum, f"{key}.min", -1)
        self.maximum = bound(maximum, f"{key}.max", 1)
        if self.minimum > self.maximum:
            raise InputError(
                f"{key}.min: {self.minimum:g} is above {key}.max, {self.maximum:g}. Swap them."
            )
        self.resolution = None if resolution is None else self._narrowed_to(resolution)
        self.stages = None if stages is None else self._checked(stages, hold, max_rate)
        self.start = None if start is None else number(start, f"{key}.start")
        if max_rate is not None:
            number(max_rate, f"{key}.max_rate", 0)
        self.max_rate = bound(max_rate, f"{key}.max_rate", 1)
        self.hold = math.inf if hold == "always" else 0.0
        if hold not in (None, "always"):
            self.hold = number(hold, f"{key}.hold", 0, above=True)
        space = fd.FunctionSpace(mesh.mesh if isinstance(mesh, Domain) else mesh, "R", 0)
        self.value = fd.Function(space, name=name, val=self.first_guess)

    def _narrowed_to(self, given: float) -> float:
        """Move the bounds in to the nearest multiples of a resolution."""
        resolution = number(given, f"{self.key}.resolution", 0, above=True)
        low = float(np.ceil(self.minimum / resolution - _ROUNDING))
        high = float(np.floor(self.maximum / resolution + _ROUNDING))
        if low > high:
            raise InputError(
                f"{self.key}.resolution: no multiple of {resolution:g} lies between min and max. "
                "Make it finer."
            )
        self.minimum, self.maximum = (multiple(count, resolution) for count in (low, high))
        return resolution

    def _checked(self, stages: int, hold: float | str | None, max_rate: float | None) -> int:
        if not isinstance(stages, int | np.integer) or isinstance(stages, bool) or stages < 1:
            raise InputError(f"{self.key}.stages: give a whole number from 1 on, not {stages!r}.")
        if hold is not None:
            raise InputError(
                f"{self.key}.stages: chooses when it changes, and so does hold. Give only one."
            )
        if max_rate is not None:
            raise InputError(
                f"{self.key}.max_rate: a stage begins with a jump, which has no rate. Remove it, "
                "or give a hold in place of stages."
            )
        return int(stages)

    def freeze(self, frozen: FrozenParameters) -> None:
        """Have a later change of its bounds, start, rate or hold refused."""
        for name, given in self._given.items():
            attribute = {"min": "minimum", "max": "maximum"}.get(name, name)
            frozen.add(f"{self.key}.{name}", given)
            frozen.add(f"{self.key}.{name}", partial(self._read, attribute))

    def _read(self, attribute: str) -> Array:
        value = getattr(self, attribute)
        return np.array([] if value is None else [float(value)])

    def start_search_at(self, value: float) -> None:
        self._guess = value
        write(self.value, self.first_guess)

    @property
    def first_guess(self) -> float:
        """Near the middle of its range, where it is likeliest to have an effect.

        It is no round number, and no bound: at the melting point, a temperature has no slope.
        """
        low, high = self.minimum, self.maximum
        if self._guess is not None:
            return min(max(self._guess, low), high)
        if math.isfinite(high - low):
            return low + 0.4987 * (high - low)
        usual = 1.013 if self.start is None else self.start + 1.3e-3 * max(abs(self.start), 1)
        if not low < usual < high:
            usual = low + 1.013 if math.isfinite(low) else high - 1.013
        return usual


class Unknown(Input):
    """A number to be found from measurements. Its ``value`` works wherever an input's does.

    Args:
        mesh: The problem's mesh or domain.
        name: Its key in an estimate's ``unknowns``.
        start: Where the search begins.
        minimum: Its least value.
        maximum: Its greatest value.
        hold: With it, the unknown is a history, which changes this often.
    """

    SECTION, COLUMN = "unknowns", "unknown_"

    def __init__(
        self,
        mesh: fd.MeshGeometry | Domain,
        name: str,
        start: float,
        *,
        minimum: float | None = None,
        maximum: float | None = None,
        hold: float | str | None = None,
    ) -> None:
        self._start = number(start, f"unknowns.{name}.start")
        hold = "always" if hold is None else hold
        super().__init__(mesh, name, minimum=minimum, maximum=maximum, hold=hold)
        number(start, f"{self.key}.start", self.minimum, self.maximum)

    @property
    def first_guess(self) -> float:
        return self._start


@contextmanager
def set_to(values: Mapping[fd.Function, float]) -> Iterator[None]:
    """Give some functions other values for a while."""
    before = {function: read(function) for function in values}
    try:
        for function, value in values.items():
            write(function, value)
        yield
    finally:
        for function, old in before.items():
            write(function, old)
