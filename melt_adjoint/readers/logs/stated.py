"""Convert a column from the unit that its file states."""

import re

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .. import units
from . import names
from .columns import Column, Remarks

_SURELY_A_UNIT = re.compile(r"[°℃℉²³^]|^[kKMm]?[WwJ]\b|/[^\W\d]{1,3}\d|^deg", re.IGNORECASE)
_NAME_OF_TEMPERATURE = re.compile(r"te?mp|^t\d*[\W_]|[,/]| in ", re.IGNORECASE)
#: In degrees. Above the first every material has boiled, and no furnace or arc nears the second.
_HOTTEST_MELT, _HOTTEST_ARC = 7e3, 1e5


def converted(
    values: NDArray[np.float64],
    column: Column,
    remarks: Remarks,
    *,
    unit: str | None,
    kind: str | None,
    system: str | None,
    key: str = "unit",
    is_only_name: bool = False,
) -> tuple[NDArray[np.float64], str]:
    """The values in the case's units, and the words that say so after a number."""
    values, words = _in_case_units(values, column, remarks, unit, kind, system, key, is_only_name)
    if kind == "temperature" and system not in (None, "none") and not is_only_name:
        _check_temperatures(values, column, remarks)
    return values, words


def _check_temperatures(values: NDArray[np.float64], column: Column, remarks: Remarks) -> None:
    if (abs(values) > _HOTTEST_MELT).any():
        line, text = column.cells[place := int(np.nanargmax(abs(values)))]
        complaint = (
            f"line {line}: column '{column.name}' has '{text[:40]}', which is read as "
            f"{values[place]:g} degrees. Mend it if it has lost its decimal mark, or add it to "
            "missing if it is no reading."
        )
        if abs(values[place]) > _HOTTEST_ARC:
            raise InputError(complaint)
        remarks.doubts.append(complaint)


def _in_case_units(
    values: NDArray[np.float64],
    column: Column,
    remarks: Remarks,
    unit: str | None,
    kind: str | None,
    system: str | None,
    key: str,
    is_only_name: bool,
) -> tuple[NDArray[np.float64], str]:
    if unit == "none":
        return values, ""
    if unit is not None:
        try:
            return _convert(values, unit, kind, system)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    as_they_are = f'{key} = "none" to take its numbers as they are'
    stated = None if is_only_name else _stated(column, kind, system, key)
    if stated is None:
        if kind is not None and system not in (None, "none") and not is_only_name:
            _doubt_mentions(column, kind, system, remarks, key)
        return values, " (no unit stated)"
    if system in (None, "none"):
        if not units.is_unit(stated) or units.changes(stated, None, "SI"):
            remarks.doubts.append(
                f"column '{column.name}' is in '{stated}', and is not converted, because no system "
                f'of units is set. Set one, or add {key} = "{stated}" to convert it to SI, or '
                f"{as_they_are}."
            )
        return values, f" {stated} (not converted)"
    try:
        return _convert(values, stated, kind, system)
    except InputError as error:
        raise InputError(
            f"column '{column.name}': {error} If the column is the right one, add its true {key} "
            f"beside the table's file, or {as_they_are}."
        ) from None


def _convert(
    values: NDArray[np.float64], unit: str, kind: str | None, system: str | None
) -> tuple[NDArray[np.float64], str]:
    result = units.convert(values, unit, kind, system)
    if np.isinf(result).any():
        raise InputError(f"in '{unit}', the numbers are too large.")
    origin = f" (from {unit})" if units.changes(unit, kind, system) else ""
    return result, f" {units.case_unit(unit, kind, system)}".rstrip() + origin


def _stated(column: Column, kind: str | None, system: str | None, key: str) -> str | None:
    labels = [re.sub(r"^\[(.*)\]$|^\(([^()]*)\)$", r"\1\2", text) for text in column.labels]
    # A header's second row may have a name with a unit, as well as a unit alone.
    labels += [unit for label in labels for unit in names.bracketed(label) if " " in label]
    explicit = [text for text in [*labels, *names.bracketed(column.name)] if _may_be_unit(text)]
    trailing = [text for text in names.trailing(column.name) if _may_be_unit(text)]
    if kind is not None and (fitting := _agreed(explicit, column, kind, system, key)):
        return fitting
    for text in trailing:
        # With no kind to go by, the end of power_kW or of flux_m is only part of a name.
        is_set_apart = not column.name.isidentifier() and _SURELY_A_UNIT.search(text)
        is_letter = text in ("C", "F", "K") and not _NAME_OF_TEMPERATURE.search(column.name)
        if not is_letter and (is_set_apart or (kind is not None and units.fits(text, kind))):
            return text
    known = (text for text in explicit if units.is_unit(text) or _SURELY_A_UNIT.search(text))
    return next(known, None) or _shared(column, kind, system, key)


def _agreed(
    texts: list[str], column: Column, kind: str, system: str | None, key: str
) -> str | None:
    """The one unit of this kind among some texts."""
    fitting = [text for text in texts if units.fits(text, kind)]
    if len({units.convert(1, text, kind, system).item() for text in fitting}) > 1:
        raise InputError(
            f"column '{column.name}' states both '{fitting[0]}' and '{fitting[-1]}'. Add the "
            f"true {key} beside the table's file."
        )
    return fitting[0] if fitting else None


def _shared(column: Column, kind: str | None, system: str | None, key: str) -> str | None:
    """A unit from a column of units, or from a name above the column's own."""
    kind = kind or "temperature"  # Any other unit, away from its column, could be another's.
    for entries in column.beside:
        lines = sorted((line, text) for text, line in list(entries.items())[:20])
        scales = {units.convert(1, t, kind, system).item() for _, t in lines if units.fits(t, kind)}
        if scales and (len(scales) > 1 or not all(units.fits(t, kind) for _, t in lines)):
            raise InputError(
                f"line {lines[1][0]}: the unit of column '{column.name}' changes from "
                f"'{lines[0][1][:40]}' to '{lines[1][1][:40]}'. Keep the rows of one unit."
            )
    beside = [next(iter(entries)) for entries in column.beside]
    above = [
        text
        for group in column.groups
        for text in [group, *names.bracketed(group), *names.trailing(group)]
        if _may_be_unit(text) and (len(text) > 1 or text in names.bracketed(group))
    ]
    return _agreed(beside, column, kind, system, key) or _agreed(above, column, kind, system, key)


def _doubt_mentions(
    column: Column, kind: str, system: str | None, remarks: Remarks, key: str
) -> None:
    """For a column that states no unit: one that the file has elsewhere may be meant for it."""
    for text in [*names.mentioned(column.name, column.titles)[:50], *column.near]:
        if _may_be_unit(text) and units.fits(text, kind):
            if units.changes(text, kind, system):
                remarks.doubts.append(
                    f"column '{column.name}' is not converted, but its name or the text near it "
                    f"""has '{text}'. If that is its unit, add {key} = "{text}"; if not, """
                    f'{key} = "none".'
                )
            return


def _may_be_unit(text: str) -> bool:
    """Not a channel's number, a serial number, or what a logger did to the readings."""
    is_label = re.fullmatch(r"[\d\W_]*|(?i:min|max|avg|ave|mean|smp|std|tot|raw|in|out)\.?", text)
    return text in ("%", "℃", "℉") or not (is_label or ":" in text or len(text) > 30)
