"""The systems of units, and the slips between them that can be seen from the numbers."""

import math
import warnings

from ..errors import InputError, InputWarning, suggestion

#: The temperature of absolute zero in each system.
ABSOLUTE_ZERO = {"none": -math.inf, "SI": 0.0, "SI-celsius": -273.15}

#: In kelvin. The search for a steady or periodic start begins here, if it is given no other.
ROOM_TEMPERATURE = 293.15


def absolute_zero(units: str) -> float:
    if units not in ABSOLUTE_ZERO:
        raise InputError(f"units: '{units}' is unknown. {suggestion(units, ABSOLUTE_ZERO)}")
    return ABSOLUTE_ZERO[units]


def warn_of_other_unit(name: str, value: float, units: str, melting_point: float | None) -> None:
    """Warn if, in the other unit, a value would be far nearer the melting point or the room's."""
    if units == "none":
        return
    shift = 273.15 if units == "SI" else -273.15
    room = 293.15 + ABSOLUTE_ZERO[units]
    # A metal is often at 300 K, and often at 300 °C: neither is a slip.
    usual = [room] if melting_point is None else [melting_point] + [room] * (units == "SI")
    own, other = (min(abs(each - mark) for mark in usual) for each in (value, value + shift))
    if other < own / 2:
        read_as, looks_like = ("K", "Celsius") if units == "SI" else ("°C", "kelvin")
        warnings.warn(
            f"{name}: {value:g} {read_as} looks like a temperature in {looks_like}. If it is, "
            f"write {value + shift:g}, or change units from '{units}'.",
            InputWarning,
            stacklevel=2,
        )
