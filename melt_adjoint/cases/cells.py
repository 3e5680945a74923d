"""Read numbers and clock times from the cells of a table, and refuse what could be misread."""

import math
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from itertools import pairwise

from ..errors import InputError

#: The number of a line, and the text of one of its cells.
Cell = tuple[int, str]

_SPACES = "[ '’\u00a0\u202f]"
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}((\{other}|{_SPACES})\d{{3}})+)(\{mark}\d*)?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[-./]\d{1,2}[-./]\d{1,4}),?[ T]+)?"
    r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|[+-]\d\d:?\d\d)?",
    re.IGNORECASE | re.ASCII,
)
_DAY = 86400.0


def as_number(text: str, mark: str) -> float | None:
    """The value, if the text is a finite number with this decimal mark."""
    text = text.replace("−", "-")
    if not _PATTERNS[mark].fullmatch(text):
        return None
    try:
        value = float(re.sub(rf"[^-+eE\d\{mark}]", "", text).replace(mark, "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def decimal_mark(used: Sequence[Cell], others: Iterable[str], separator: str) -> str:
    """The mark that the numbers themselves show. The other columns are asked only if need be."""
    for texts in ([text for _, text in used], others):
        for text in texts:
            if "." in text or "," in text:
                marks = [mark for mark in ".," if as_number(text, mark) is not None]
                if len(marks) == 1:
                    return marks[0]
    for line, text in used:
        if _EITHER_WAY.fullmatch(text) and ("," in text or separator == ";"):
            raise InputError(
                f"line {line}: in '{text}' the mark could stand for decimals or for thousands. "
                """Add decimal = "," or decimal = "." beside the table's file."""
            )
    return "."


def numbers(cells: Sequence[Cell], mark: str, column: str) -> list[float]:
    values = []
    for line, text in cells:
        if (value := as_number(text, mark)) is None:
            what = (
                f"'{text[:40]}', which is not a number with the decimal mark '{mark}'"
                if text
                else "no value"
            )
            raise InputError(
                f"line {line}: column '{column}' has {what}. Mend or remove that line."
            )
        values.append(value)
    return values


def is_clock(text: str) -> bool:
    return _CLOCK.fullmatch(text) is not None


def clock_seconds(cells: Sequence[Cell], column: str) -> list[float]:
    """The seconds since the earliest row."""
    seconds: list[float] = []
    dates: list[str] = []
    for line, text in cells:
        clock = _CLOCK.fullmatch(text)
        if clock is None or (dates and (clock["date"] is None) != (dates[0] is None)):
            raise InputError(
                f"line {line}: column '{column}' has '{text[:40]}', not a clock time like the "
                "first."
            )
        if not (clock["seconds"] or clock["date"] or clock["half"]):
            raise InputError(
                f"line {line}: '{text}' could be hours:minutes or minutes:seconds. Write times as "
                "HH:MM:SS."
            )
        hours = int(clock["hours"])
        if clock["half"]:
            hours = hours % 12 + 12 * (clock["half"].upper() == "PM")
        zone = (clock["zone"] or "Z").upper().replace(":", "").replace("Z", "+0000")
        ahead = int(zone[:3]) * 60 + int(zone[0] + zone[3:])
        minutes = 60 * hours + int(clock["minutes"]) - ahead
        seconds.append(60 * minutes + float((clock["seconds"] or "0").replace(",", ".")))
        dates.append(clock["date"])

    if dates[0] is None:
        days = [0]
        for before, after in pairwise(seconds):
            days.append(days[-1] + (_DAY / 2 < before - after < _DAY))  # Past midnight.
        return _since_earliest(
            [_DAY * day + second for day, second in zip(days, seconds, strict=True)]
        )
    readings = {
        tuple(
            _since_earliest([start + second for start, second in zip(starts, seconds, strict=True)])
        )
        for starts in _readings_of(dates)
    }
    ordered = [
        times for times in readings if list(times) in (sorted(times), sorted(times, reverse=True))
    ] or list(readings)
    if len(ordered) != 1:
        cause = "could have the day or the month first" if ordered else "are not all valid"
        raise InputError(
            f"the dates in column '{column}', such as {dates[-1]}, {cause}. Write them as "
            "YYYY-MM-DD."
        )
    return list(ordered[0])


def _readings_of(dates: list[str]) -> Iterable[list[float]]:
    """The start of each day, for every order of day and month in which all the dates are valid."""
    orders = ["Y m d"] if re.match(r"\d{4}", dates[0]) else ["d m Y", "d m y"]
    if "." not in dates[0] and len(orders) > 1:
        orders += ["m d Y", "m d y"]
    for order in orders:
        pattern = " ".join(f"%{part}" for part in order.split())
        try:
            starts = {
                date: datetime.strptime(re.sub("[-./]", " ", date), pattern)
                .replace(tzinfo=UTC)
                .timestamp()
                for date in set(dates)
            }
        except ValueError:
            continue
        yield [starts[date] - starts[dates[0]] for date in dates]


def _since_earliest(times: list[float]) -> list[float]:
    earliest = min(times)
    return [round(time - earliest, 9) for time in times]
