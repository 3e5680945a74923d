"""Turn a log's column of times into seconds, be they numbers, epochs, serial dates or stamps."""

import datetime
import math
import re

import numpy as np

from ...errors import InputError, about
from .. import units
from . import cells, joined, names, stamps
from .cells import Array
from .columns import Column, Columns
from .dates import DAY
from .joined import COMPACT_DATE, SERIALS

Start = float | str | datetime.date | datetime.time | None

_EPOCHS = (6e8, 4.3e9)  # Seconds: from 1989 on Unix's count, to 2040 on LabVIEW's.
_NAME_OF_DATES = re.compile(r"date|datum|serial|excel|stamp", re.IGNORECASE)
_NO_UNIT = re.compile(r"[\W\d]*|ts|utc.*|gmt.*|elapsed|unix|epoch|rel.*|abs.*|time", re.IGNORECASE)


def seconds(
    columns: Columns, time_scale: float | None, start: Start, date_format: str | None
) -> Array:
    if time_scale is not None and not (_is_finite(time_scale) and float(time_scale) > 0):
        raise InputError(f"time_scale: {time_scale!r} must be a number above 0.")
    if isinstance(start, datetime.date | datetime.time):
        start = start.isoformat()
    if not (start is None or isinstance(start, str) or _is_finite(start)):
        raise InputError(f"start: {start!r} must be a number, a date or a time.")
    column = columns.key
    texts = [text for _, text in column.cells]
    is_counted = date_format in ("serial", "epoch") or time_scale is not None
    whole = None if is_counted else joined.whole_stamps(columns)
    is_numeric = whole is None and cells.is_number(texts[0])
    if is_numeric and date_format is None and time_scale is None:
        date_format = _compact_format(column)
    if date_format in ("serial", "epoch") or (
        date_format is None and is_numeric and (time_scale or not all(map(stamps.parse, texts)))
    ):
        with np.errstate(over="ignore", invalid="ignore"):
            times = _from_numbers(columns, time_scale, start, date_format)
        if not (abs(times) < 1e300).all():
            raise InputError(f"column '{column.name}' has times that are too large.")
        return times
    if time_scale is not None:
        raise InputError("has clock times, which need no time_scale. Remove it.")
    if date_format is None:
        stated = " ".join([column.name, *column.labels]).lower()
        if found := re.search(r"(?<![:\w])(?:(hh?:mm)|mm?:ss)(?![:\w])", stated):
            date_format = "%H:%M" if found[1] else "%M:%S"
    origin = None if start is None else str(start).removesuffix(".0")
    stamped = whole or column.cells
    times, note = stamps.seconds_from_start(stamped, column.name, date_format, origin)
    if whole is None:
        joined.doubt_unread_days(columns, times)
    times = times + joined.fractions_of_seconds(columns)
    first = origin or stamped[times.argmin()][1]
    columns.remarks.notes += filter(None, [f"t = 0 at {first}", note])
    return times if origin else (times - times.min()).round(9)


def _is_finite(value: object) -> bool:
    try:
        return math.isfinite(float(value))  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return False


def _compact_format(column: Column) -> str | None:
    """That of dates such as 20260317, or of hours such as 2026031723."""
    is_dated = _NAME_OF_DATES.search(column.name)
    for hours, date_format in (("", "%Y%m%d"), ("(?:[01][0-9]|2[0-3])", "%Y%m%d%H")):
        pattern = re.compile(COMPACT_DATE.pattern + hours)
        if is_dated and all(pattern.fullmatch(text) for _, text in column.cells):
            return date_format
    return None


def _from_numbers(
    columns: Columns, time_scale: float | None, start: Start, date_format: str | None
) -> Array:
    column, notes = columns.key, columns.remarks.notes
    numbers = columns.numbers(column)
    scale = float(time_scale) if time_scale is not None else _stated_scale(columns)
    may_be_serial = date_format is None and time_scale is None and scale in (None, DAY)
    if date_format == "serial" or (
        may_be_serial and _are_serials(columns, numbers, start, is_in_days=scale == DAY)
    ):
        notes.append("times read as a spreadsheet's dates")
        times = _serial_seconds(numbers, column, columns.mark)
        origin = _origin(start, DAY, columns.mark, -SERIALS[0] * DAY)
        return (times - (times.min() if origin is None else round(origin, 3))).round(3)

    for factor in [scale] if scale else [1, 1e-3, 1e-6, 1e-9]:
        low, high = numbers.min() * factor, numbers.max() * factor
        is_late = _EPOCHS[0] < low <= high < min(_EPOCHS[1], 1.5 * low) and factor <= 1
        if is_late or (date_format == "epoch" and (scale or high < _EPOCHS[1])):
            notes.append(f"times read as an epoch in units of {factor:g} s")
            origin = _origin(start, factor, columns.mark, 0)
            shift = 0 if origin is None else low - origin
            return ((numbers - numbers.min()) * factor + shift).round(6)
    scale = scale or 1
    if scale != 1:
        notes.append(f"times multiplied by {scale:g}")
    # Dividing keeps 300 ms the very number that 0.3 is.
    times = numbers / round(1 / scale) if scale in (1e-3, 1e-6, 1e-9) else numbers * scale
    origin = _origin(start, scale, columns.mark, None)
    if not origin:
        return times
    notes.append(f"t = 0 at {start}")
    return np.where(abs(times - origin) < 1e-14 * abs(origin), 0, times - origin)


def _stated_scale(columns: Columns) -> float | None:
    column = columns.key
    stated = [*column.labels, *names.time_units(column.name)]
    elsewhere = [unit for label in column.labels for unit in names.time_units(label)]
    elsewhere += [unit for entries in column.beside if len(entries) == 1 for unit in entries]
    elsewhere += [unit for group in column.groups[-1:] for unit in names.bracketed(group)]
    for text in [*stated, *elsewhere]:
        if scale := names.seconds_in(re.split(" (?:since|from) ", text)[0]):
            return scale
    for text in stated:
        if text.strip("()[]") == "m" or re.match(r"[\d.]+ ?[a-z]|1/\d", text):
            raise InputError(
                f"column '{column.name}' seems to be in '{text[:40]}'. Add time_scale beside the "
                "table's file: the seconds in that unit, such as 60 for minutes."
            )
    if unknown := [text for text in stated if len(text) < 15 and not _NO_UNIT.fullmatch(text)]:
        columns.remarks.doubts.append(
            f"'{unknown[0]}' is no known unit of time, so column '{column.name}' is taken to be "
            "in seconds. Add time_scale: 1 to confirm that, or the seconds in its unit."
        )
    elif hint := names.mentioned_time(column.name, column.titles, column.near):
        columns.remarks.doubts.append(
            f"column '{column.name}' is taken to be in seconds, but the file mentions '{hint}'. "
            f"Add time_scale = {names.seconds_in(hint):g} if that is its unit, or 1 if not."
        )
    return None


def _are_serials(columns: Columns, numbers: Array, start: Start, *, is_in_days: bool) -> bool:
    if not SERIALS[0] < numbers.min() <= numbers.max() < SERIALS[1] or len(numbers) < 2:
        return False
    name, step = columns.key.name, np.median(abs(np.diff(numbers)))
    is_dated = isinstance(start, str) and stamps.parse(start) is not None
    # A stamp may well be in seconds, so that name needs fractions to bear it out.
    is_named = _NAME_OF_DATES.search(name) and (step < 1 or "stamp" not in name.lower())
    if is_in_days or is_dated or is_named:
        return True
    if step > 1 or (step == 1 and start is not None):
        return False
    # Seconds would be round numbers themselves, and not round numbers of a day's 86,400 parts.
    parts = numbers * DAY
    if (abs(parts - parts.round()) < 0.05).all() and (abs(numbers - numbers.round(5)) > 1e-7).any():
        return True
    raise InputError(
        f"column '{name}' starts at {columns.key.cells[0][1]}, which could be seconds or a "
        """spreadsheet's date. Add date_format = "serial" for dates, or time_scale = 1 and a """
        "start for seconds."
    )


def _serial_seconds(numbers: Array, column: Column, mark: str) -> Array:
    """Whole seconds, if the digits that were written cannot tell them from such."""
    digits = max(len(text.partition(mark)[2] or text.partition(".")[2]) for _, text in column.cells)
    times = numbers * DAY
    is_whole = (abs(times - times.round()) <= 0.5 * DAY * 10.0**-digits + 1e-5).all()
    return times.round(0 if is_whole else 3)


def _origin(start: Start, scale: float, mark: str, zero: float | None) -> float | None:
    """The start, in seconds on the column's count. ``zero`` is that count's 0 as a Unix time."""
    if start is None:
        return None
    number = cells.as_number(start, mark) if isinstance(start, str) else float(start)  # type: ignore[arg-type]
    if number is not None:
        return number * scale
    text = str(start)
    stamp = stamps.parse(text)
    if stamp is None and units.looks_like_quantity(text):
        with about("start"):
            return units.quantity(text, "time", "SI")
    if zero is None or stamp is None or not re.match(r"\d{4}", stamp.date):
        example = "" if zero is None else ", or a date such as 2026-03-17 12:00:00"
        raise InputError(
            f"start: '{text[:40]}' must be a number as in the column of times{example}."
        )
    both = [(0, "1970-01-01"), (0, text)]
    with about("start"):
        return float(stamps.seconds_from_start(both, "start", None, "1970-01-01")[0][1]) - zero
