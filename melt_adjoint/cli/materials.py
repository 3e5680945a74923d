"""Show the library of materials."""

from collections.abc import Iterator
from typing import Any

from ..cases.dimensions import kind_of
from ..errors import InputError, suggestion
from ..physics.library import ABOUT, LIBRARY, library_name
from ..readers.units import DIMENSIONS


def listing() -> Iterator[str]:
    yield f"{'name':<20}{'melts at':<22}meant for"
    for name, entry in LIBRARY.items():
        ends = [entry[key] for key in ("melting_point", "solidus", "liquidus") if key in entry]
        yield f"{name:<20}{_celsius(ends) or 'never':<22}{_celsius(entry['range'], 0)}"
    yield "`melt-adjoint materials NAME` shows one, with its source."


def sheet(name: str) -> Iterator[str]:
    if (known := library_name(name)) is None:
        raise InputError(f"'{name}' is not in the library. {suggestion(name, LIBRARY)}")
    entry = LIBRARY[known]
    yield f"{known}, for {_celsius(entry['range'], 0)}"
    for key, value in entry.items():
        if key not in ABOUT:
            unit = DIMENSIONS[kind_of(key) or "temperature"]
            for phase, part in value.items() if isinstance(value, dict) else [("", value)]:
                yield f"  {f'{key} {phase}':<22}{_values(part, unit)}"
    yield f"Source: {entry['source']}."
    yield "Check these values against your own data sheet. Any key of [material] overrides them."


def _celsius(kelvins: list[float], digits: int = 2) -> str:
    degrees = " to ".join(f"{round(kelvin - 273.15, digits) + 0:g}" for kelvin in kelvins)
    return degrees and f"{degrees} °C"


def _values(value: Any, unit: str) -> str:
    if not isinstance(value, list):
        return f"{value:g} {unit}"
    return f"in {unit}: " + ", ".join(f"{number:g} at {kelvin:g} K" for kelvin, number in value)
