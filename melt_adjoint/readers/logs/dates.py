"""Count the days between dates. Every order and year that the rows leave open is tried."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .cells import Array, Integers

DAY = 86400.0
_NUMERIC = re.compile(r"(\d{4}|\d\d?)([-./]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?", re.ASCII)
_NO_YEAR = re.compile(r"(\d\d?)([-/]|\.(?=\d\d?\.))(\d\d?)\.?", re.ASCII)
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_MONTH_AND_YEAR = re.compile(r"[A-Za-z]{3}-\d\d")  # As a spreadsheet shows a row for each month.
_FOREIGN_MONTHS = {"mär": "Mar", "mrz": "Mar", "mai": "May", "okt": "Oct", "dez": "Dec"}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *", re.IGNORECASE)
#: For rows with no year: one for each place in the cycle of leap years, a common one first.
_STAND_INS = (2001, 2002, 2003, 2004)


class Interpretation(NamedTuple):
    """One way to read the dates."""

    times: Array
    date_format: str
    remark: str = ""


@lru_cache(maxsize=4096)
def as_date(text: str, *, has_clock: bool = False) -> str:
    """The text without a weekday if it has the look of a date, and otherwise nothing."""
    text = _WEEKDAY.sub("", text)
    if _NUMERIC.fullmatch(text) or (has_clock and _NO_YEAR.fullmatch(text)):
        return text
    words = re.findall(r"[^\W\d_]{3,}", text)
    if len(words) != 1 or not 1 <= len(re.findall(r"\d+", text)) <= 2:
        return ""
    month = _FOREIGN_MONTHS.get(words[0][:3].lower(), words[0][:3])
    return text.replace(words[0], month) if _MONTH.match(month) else ""


def elapsed(
    dates: Sequence[str], clock: Array, rows: int, column: str, date_format: str | None
) -> tuple[Array, str]:
    """The rows' seconds, and a remark on what was chosen. A date after the rows is the start."""
    found: dict[bytes, Interpretation] = {}
    for order in _orders(dates[:rows], date_format):
        with suppress(ValueError, OverflowError):
            parts = {date: _parts(date, order) for date in set(dates)}
            calendar = np.array([parts[date] for date in dates])
            for times, remark in _in_each_year(calendar, clock, rows):
                found.setdefault(
                    times.tobytes(), Interpretation(times, _format(dates[0], order), remark)
                )
    likely = _likely(list(found.values()), has_dots="." in dates[0])
    if len(likely) == 1:
        is_chosen = len({reading.date_format for reading in found.values()}) > 1
        remarks = [f"dates read as {likely[0].date_format}" * is_chosen, likely[0].remark]
        return likely[0].times, "; ".join(filter(None, remarks))
    if not likely:
        raise InputError(
            f"the dates in column '{column}', from {dates[0]} to {dates[-1]}, are not all valid "
            f"in {f'the date_format {date_format}' if date_format else 'any one order'}. Mend "
            'them, or give their date_format, such as "%d/%m/%Y".'
        )
    formats = list(dict.fromkeys(reading.date_format for reading in likely))
    if len(formats) == 1:
        raise InputError(
            f"the dates in column '{column}' have no year, so February could have 28 or 29 days. "
            "Add the whole date of t = 0 beside the table's file, such as "
            'start = "2026-01-31 12:00:00".'
        )
    other = "month" if all(each[:2] in ("%d", "%m") for each in formats) else "year"
    choices = " or ".join(f'date_format = "{each}"' for each in formats)
    raise InputError(
        f"the dates in column '{column}', such as {dates[rows - 1]}, could have the day or the "
        f"{other} first. Add {choices} beside the table's file."
    )


def _orders(dates: Sequence[str], date_format: str | None) -> list[str]:
    if date_format and (codes := re.findall("%([dmbBYy])", date_format)):
        return ["".join(codes).lower().replace("b", "m")]
    months = [date[:3] for date in dates if _MONTH_AND_YEAR.fullmatch(date)]
    if len(months) == len(dates) > 2 and all(a != b for a, b in pairwise(months)):
        return ["my"]
    return ["dm", "md"] if _NO_YEAR.fullmatch(dates[0]) else ["dmy", "mdy", "ymd"]


def _format(date: str, order: str) -> str:
    found = _NUMERIC.fullmatch(date) or _NO_YEAR.fullmatch(date)
    codes = {
        "d": "%d",
        "m": "%m" if found else "%b",
        "y": "%Y" if re.search(r"\d{4}", date) else "%y",
    }
    return (found[2] if found else "-").join(codes[part] for part in order)


def _parts(date: str, order: str) -> tuple[int, int, int]:
    """The year, month and day. The year is 0 if the date has none."""
    if found := _NUMERIC.fullmatch(date):
        order = "ymd" if len(found[1]) == 4 and order[0] != "y" else order
        parts = dict(zip(order, found.group(1, 3, 4), strict=True))
        year = "%Y" if len(parts.get("y", "")) == 4 else "%y"
        day = datetime.strptime(" ".join(parts.get(p, "") for p in "dmy"), f"%d %m {year}")
        return day.year, day.month, day.day
    if found := _NO_YEAR.fullmatch(date):
        parts = dict(zip(order.replace("y", ""), found.group(1, 3), strict=True))
        day = datetime.strptime(f"{parts.get('d')} {parts.get('m')} 2000", "%d %m %Y")
        return 0, day.month, day.day
    if order == "my" and _MONTH_AND_YEAR.fullmatch(date):
        day = datetime.strptime(date, "%b-%y")
        return day.year, day.month, 1
    from dateutil import parser

    # It swaps a day and a month that do not fit, so it gets only months that have a name.
    year_first = order[0] == "y" and not re.search(r"\d{4}", date)
    day, other = (
        parser.parse(date, default=datetime(year, 1, 1), yearfirst=year_first, ignoretz=True)
        for year in (2000, 2004)
    )
    return day.year * (day.year == other.year), day.month, day.day


def _in_each_year(calendar: Integers, clock: Array, rows: int) -> Iterator[tuple[Array, str]]:
    """The rows' seconds, for each year that they could begin in."""
    years, months, days = calendar.T
    if years[:rows].all():
        if typical := _typical_year(calendar, clock, rows):
            yield typical[0], "dates read as one typical year, whatever their own years"
        else:
            yield _seconds(np.where(years > 0, years, years[0]), months, days, clock, rows), ""
        return
    if years[:rows].any():
        raise ValueError("only some dates have a year")
    found = _without_years(calendar, clock, rows, years[rows:].tolist())
    # Rows at a steady pace did not pause for just the leap day.
    steady = [times for times in found if rows > 2 and np.ptp(np.diff(times)) < DAY / 2]
    yield from ((times, "") for times in steady or found)


def _without_years(calendar: Integers, clock: Array, rows: int, stated: list[int]) -> list[Array]:
    """The rows' seconds, by their months and days alone. ``stated`` holds the start's year."""
    _, months, days = calendar.T
    passed = np.r_[0, np.cumsum(np.diff(months[:rows]) < -6)]  # New Year's Days.
    if len(months) > rows:
        first, last, start = (100 * months + days)[[0, rows - 1, rows]]
        passed = np.r_[passed, int(passed[-1] > 0 and start < first and start <= last)]
    found = []
    for year in [stated[0] - passed[-1]] if any(stated) else _STAND_INS:
        with suppress(ValueError):
            found.append(_seconds(year + passed, months, days, clock, rows))
    return found


def _typical_year(calendar: Integers, clock: Array, rows: int) -> list[Array]:
    """The rows' seconds, if each month is taken from a year of its own and yet they run on."""
    years, months, _ = calendar[:rows].T
    joints = np.flatnonzero(np.diff(years))
    is_new_year = (np.diff(years) == 1) & (np.diff(months) < 0)
    # Midnight may be dated with either month.
    if is_new_year[joints].all() or (months[joints + 1] == months[(joints - 1).clip(0)]).any():
        return []
    found = []
    for times in _without_years(calendar, clock, rows, []):
        steps = np.diff(times)
        usual = np.delete(steps, joints).max(initial=0)
        if ((steps[joints] > 0) & (steps[joints] <= usual)).all():
            found.append(times)
    return found


def _seconds(years: Integers, months: Integers, days: Integers, clock: Array, rows: int) -> Array:
    month = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    day = month.astype("datetime64[D]") + (days - 1)
    if (day.astype("datetime64[M]") != month).any():
        raise ValueError("a leap day in a common year")
    times = clock + DAY * (day - day[0]).astype(float)
    return (times[:rows] - (times.min() if len(times) == rows else times[-1])).round(9)


def _likely(readings: list[Interpretation], *, has_dots: bool) -> list[Interpretation]:
    """Those that the times themselves do not speak against, while any is left."""
    tests = (
        lambda times, steps: (steps >= 0).all() or (steps <= 0).all(),
        # A day taken for a year makes a year pass between two rows.
        lambda times, steps: (abs(steps) < 360 * DAY).all(),
        # Rows that run on through midnight did not stop there for a month.
        lambda times, steps: (abs(steps) <= DAY / 2).all(),
        lambda times, steps: times.min() - DAY <= 0 <= times.max(),
    )
    for test in tests:
        readings = [each for each in readings if test(each.times, np.diff(each.times))] or readings
    if has_dots and readings:
        # With dots the month seldom comes first, so that needs the shorter span to speak for it.
        least = min(np.ptp(each.times) for each in readings)
        return [
            each for each in readings if each.date_format[:2] != "%m" or np.ptp(each.times) == least
        ]
    return readings
