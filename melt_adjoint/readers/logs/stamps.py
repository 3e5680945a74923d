"""Read the stamps of a log: dates, clock times or both."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from . import dates
from .cells import Array, Cell
from .dates import DAY, as_date

_LONGEST = 64
_STAMP = re.compile(
    r"(?:(?P<before>.+?)(?:,? +(?:at +|- )?|[T_,]))??"
    r"(?:(?P<days>\d{1,4})(?::(?=\d\d:\d\d:\d\d(?!\d))| days?,? |\.(?=\d\d:\d\d:)))?"
    r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d|60))?"
    r"(?:[.,](?P<fraction>\d+)|:(?P<milliseconds>\d{3}))?"
    r"(?:\s?(?P<half>[AaPp])\.?\s?[Mm]\.?)?"
    r"(?: ?(?:(?:UTC|GMT)?(?P<offset>[+-]\d\d?(?::?\d\d)?)|(?P<zone>[Zz]|UTC|[A-Z]{2,3}[TZ])))?"
    r"(?:,? +(?P<after>.+))?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T_ :]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(Z?))?")
_WITHOUT_COLONS = re.compile(r"(.{6,10}[ T_]\d\d?)([.-])(\d\d)\2(\d\d(?:[.,]\d+)?)")
_IN_WORDS = re.compile(r"(\d) ?h ?(\d\d) ?m(?:in)? ?(\d\d) ?s")
_EAST_ASIAN_DATE = re.compile(r"(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]")
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"
_SUMMER_TIMES = ("BST", "CEST", "EEST", "WEST", "MESZ")
_HOURS_FIRST, _MINUTES_FIRST = "%H:%M", "%M:%S"


class Stamp(NamedTuple):
    """A date, a clock time or both, with the date still as text."""

    date: str
    #: Since midnight, or None for a date alone.
    seconds: float | None
    #: The seconds by which its zone is ahead, if it names one.
    ahead: float | None = None
    #: Whether it has only two parts, such as 12:30. They are then read as hours and minutes.
    is_short: bool = False
    #: Whether it has only minutes and seconds, and so starts again each hour.
    is_within_hour: bool = False


def parse(text: str) -> Stamp | None:
    if len(text) > _LONGEST:
        return None
    text = _IN_WORDS.sub(r"\1:\2:\3", " ".join(text.split()))
    if not text.isascii():
        text = _EAST_ASIAN_DATE.sub(r"\1-\2-\3", text)
        text = re.sub(r"(?:上午|午前|오전) ?([\d:.]+)", r"\1 AM", text)
        text = re.sub(r"(?:下午|午後|오후) ?([\d:.]+)", r"\1 PM", text)
    if (found := _COMPACT.fullmatch(text)) and found[4]:
        text = "{}-{}-{} {}:{}:{}{}".format(*found.groups("00")[:6], found[7])
    elif ":" not in text:
        if not (found := _WITHOUT_COLONS.fullmatch(text)):
            return Stamp(date, None) if (date := as_date(text)) else None
        text = f"{found[1]}:{found[3]}:{found[4]}"
    if (clock := _STAMP.fullmatch(text)) is None:
        return None
    date = ""
    if clock["before"] or clock["after"]:
        date = as_date(f"{clock['before'] or ''} {clock['after'] or ''}".strip(), has_clock=True)
        if not date:
            return None
    hours, minutes = int(clock["hours"]), int(clock["minutes"])
    fraction = float(f"0.{clock['fraction'] or clock['milliseconds'] or 0}")
    has_two_parts = not (clock["seconds"] or date or clock["half"] or clock["days"])
    if has_two_parts and (clock["fraction"] or clock["milliseconds"]):
        return Stamp("", 60 * hours + minutes + fraction, is_within_hour=True)
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"] in "Pp")
    hours += 24 * int(clock["days"] or 0)
    seconds = 3600 * hours + 60 * minutes + int(clock["seconds"] or 0) + fraction
    return Stamp(date, seconds, _ahead(clock["offset"], clock["zone"]), has_two_parts)


def _ahead(offset: str | None, zone: str | None) -> float | None:
    if offset:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
        return int(f"{offset[0]}1") * (3600.0 * int(hours) + 60 * int(minutes))
    # Of a named zone, only the change to summer time matters to a difference.
    return 3600.0 * (zone.endswith("DT") or zone in _SUMMER_TIMES) if zone else None


def as_clock(seconds: float) -> str:
    """A time since midnight as `parse` reads it, to a millisecond. The hours may pass 24."""
    minutes, seconds = divmod(round(seconds, 3), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")


def without_year(month: int, day: int) -> str:
    return f"{day} {_MONTHS[3 * month - 3 : 3 * month]}"


def seconds_from_start(
    cells: Sequence[Cell], column: str, date_format: str | None, start: str | None
) -> tuple[Array, str]:
    """The seconds since the start or the earliest row, and a remark on any order chosen."""
    stamps = [_read(cell, column, date_format) for cell in cells]
    for (line, text), stamp in zip(cells, stamps, strict=True):
        if bool(stamp.date) != bool(stamps[0].date):
            raise InputError(
                f"line {line}: column '{column}' has '{text}', not a clock time like the first. "
                "Give every row a date, or none."
            )
    origin = None if start is None else _read_start(start, stamps[0], date_format)
    everything = stamps if origin is None else [*stamps, origin]
    clock = np.array([(stamp.seconds or 0) - (stamp.ahead or 0) for stamp in everything])
    if not stamps[0].date:
        return _undated(clock, len(stamps), 3600 if stamps[0].is_within_hour else DAY), ""
    days = [stamp.date for stamp in everything]
    return dates.elapsed(days, clock, len(stamps), column, date_format)


def _read(cell: Cell, column: str, date_format: str | None) -> Stamp:
    line, text = cell
    stamp = _in_format(text, date_format) if date_format else parse(text)
    if stamp is None:
        cause = (
            f'which does not fit date_format = "{date_format}". Mend the one or the other'
            if date_format
            else "not a clock time like the first. Mend or remove that line, or give a date_format"
        )
        raise InputError(f"line {line}: column '{column}' has '{text[:40]}', {cause}.")
    if stamp.is_short:
        raise InputError(
            f"line {line}: '{text}' could be hours:minutes or minutes:seconds. Add date_format = "
            f'"{_HOURS_FIRST}" or date_format = "{_MINUTES_FIRST}" beside the table\'s file.'
        )
    return stamp


def _in_format(text: str, date_format: str) -> Stamp | None:
    """A format may describe the whole stamp, or only its date."""
    if re.search("%[dj]", date_format):
        with suppress(ValueError, re.error):
            # Where the format has no year, a leap year stands in, so that any day is valid.
            has_year = re.search("%[Yyj]", date_format)
            year, code = ("", "") if has_year else ("2000 ", "%Y ")
            moment = datetime.strptime(year + text, code + date_format)
            offset = moment.utcoffset()
            seconds = 3600 * moment.hour + 60 * moment.minute + moment.second
            return Stamp(
                str(moment.date()) if has_year else without_year(moment.month, moment.day),
                seconds + moment.microsecond / 1e6,
                None if offset is None else offset.total_seconds(),
            )
    stamp = parse(text)
    if stamp is None:
        with suppress(ValueError, re.error):
            moment = datetime.strptime(text, date_format)
            since_midnight = moment - moment.replace(hour=0, minute=0, second=0, microsecond=0)
            has_date = re.search("%[YymbB]", date_format)
            return Stamp(str(moment.date()) if has_date else "", since_midnight.total_seconds())
    elif stamp.is_short and date_format.startswith(_MINUTES_FIRST):
        return Stamp("", (stamp.seconds or 0) / 60, is_within_hour=True)
    elif stamp.is_short and date_format.startswith(_HOURS_FIRST):
        return stamp._replace(is_short=False)
    return stamp


def _read_start(start: str, first: Stamp, date_format: str | None) -> Stamp:
    stamp = _in_format(start, date_format) if date_format else parse(start)
    if stamp is None:
        raise InputError(f"start: '{start[:40]}' is not a date or a time. Write it as the rows do.")
    if stamp.date and not first.date:
        raise InputError(f"start: '{start}' has a date, but the rows have none. Leave it out.")
    ahead = first.ahead if stamp.ahead is None or first.ahead is None else stamp.ahead
    return Stamp(stamp.date or first.date, stamp.seconds, ahead)


def _undated(clock: Array, rows: int, period: float) -> Array:
    falls = -np.diff(clock[:rows])
    turns = (period / 2 < falls) & (falls < period)  # Past midnight.
    times = clock[:rows] + period * np.r_[0, np.cumsum(turns)]
    origin = times.min() if len(clock) == rows else clock[-1]
    if origin < times.min() and origin + period <= times.max():
        origin += period
    return (times - origin).round(9)
