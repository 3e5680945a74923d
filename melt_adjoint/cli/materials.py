"""Search the library of materials, and show an entry."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from ..cases.dimensions import kind_of
from ..errors import InputError, suggestion
from ..physics.library import ABOUT, LIBRARY, library_name
from ..readers.units import DIMENSIONS

_NEAR = 5.0  # Kelvin, to either side of a temperature that is searched for.
_NUMBER = r"\s*([-+]?\d+(?:\.\d*)?)\s*"


def show(words: Sequence[str], melts: str | None, plot: Path | None) -> Iterator[str]:
    """One entry if the words are its name, and otherwise a list of all that they fit."""
    name = library_name(" ".join(words)) if melts is None else None
    found = [name] if name else _search(words, melts)
    named = [each for each in map(library_name, words) if each]
    if name is None and melts is None and len(named) == len(words) > 1:
        found = named
    if not found:
        asked = " ".join([*words, *([f"melting at {melts} °C"] if melts else ())])
        hint = suggestion(" ".join(words), LIBRARY).partition("The choices")[0] * bool(words)
        raise InputError(
            f"'{asked}' is not in the library. {hint}`melt-adjoint materials` lists it all."
        )
    yield from _sheet(found[0]) if len(found) == 1 else _listing(found)
    if plot is not None:
        from .material_curves import draw  # It takes seconds to import.

        draw(found, plot)
        yield f"The curves are in {plot}."


def _search(words: Sequence[str], melts: str | None) -> list[str]:
    def text(name: str) -> str:
        return f"{name} {LIBRARY[name].get('kind', '')}".lower()

    wanted = " ".join(words).lower().replace("_", " ").split()
    found = [name for name in LIBRARY if all(word in text(name) for word in wanted)]
    if melts is None:
        return found
    if not (given := re.fullmatch(f"{_NUMBER}(?::{_NUMBER})?", melts)):
        raise InputError(
            f"--melts: give °C, as in 58 or 50:60, not '{melts}'. Below 0, write --melts=-20:0."
        )
    first = float(given[1])
    low, high = (
        (first - _NEAR, first + _NEAR) if given[2] is None else sorted((first, float(given[2])))
    )
    middles = {name: sum(ends) / len(ends) - 273.15 for name in found if (ends := _melting(name))}
    return sorted(
        (name for name in middles if low <= middles[name] <= high), key=middles.__getitem__
    )


def _melting(name: str) -> list[float]:
    """In kelvin. Of a measured curve, where the middle four fifths melt."""
    entry = LIBRARY[name]
    if "melted_share" in entry:
        return _middle(entry["melted_share"])
    if "food" in entry:
        return [entry["food"]["freezing_point"]]
    return [entry[key] for key in ("melting_point", "solidus", "liquidus") if key in entry]


def _middle(rows: list[list[float]]) -> list[float]:
    def at(share: float) -> float:
        (cold, less), (warm, more) = next(pair for pair in pairwise(rows) if pair[1][1] >= share)
        return round(cold + (warm - cold) * (share - less) / (more - less) - 273.15, 1) + 273.15

    return [at(0.1), at(0.9)]


def _listing(names: Sequence[str]) -> Iterator[str]:
    yield f"{'name':<25}{'melts at':<22}{'latent heat':<13}{'meant for':<17}kind"
    for name in names:
        entry = LIBRARY[name]
        latent = f"{entry['latent_heat'] / 1000:.0f} kJ/kg" if entry.get("latent_heat") else ""
        melts, meant = _celsius(_melting(name)) or "never", _celsius(entry["range"], 0)
        columns = f"{melts:<22}{latent:<13}{meant:<17}"
        yield f"{name:<25}{columns}{entry.get('kind', '')}".rstrip()
    yield "`melt-adjoint materials NAME` shows one, with its source."


def _sheet(name: str) -> Iterator[str]:
    entry = LIBRARY[name]
    yield f"{name}, for {_celsius(entry['range'], 0)}"
    for key, value in entry.items():
        if key in ("melted_share", "freezing"):
            label, rows = (
                ("melts", value) if key == "melted_share" else ("freezes", value["melted_share"])
            )
            middle = _celsius(_middle(rows))
            yield f"  {label:<22}along a measured curve, four fifths of it from {middle}"
        elif key not in ABOUT:
            for part, each in value.items() if isinstance(value, dict) else [("", value)]:
                unit = DIMENSIONS[
                    kind_of(f"{key}.{part}" if key == "food" else key) or "temperature"
                ]
                yield f"  {f'{key} {part}':<22}{_values(each, unit)}".removesuffix(" 1")
    yield f"Source: {entry['source']}."
    yield "Check these values against your own data sheet. Any key of [material] overrides them."


def _celsius(kelvins: list[float], digits: int = 2) -> str:
    degrees = " to ".join(f"{round(kelvin - 273.15, digits) + 0:g}" for kelvin in kelvins)
    return degrees and f"{degrees} °C"


def _values(value: Any, unit: str) -> str:
    if not isinstance(value, list):
        return f"{value:g} {unit}"
    return f"in {unit}: " + ", ".join(f"{number:g} at {kelvin:g} K" for kelvin, number in value)
