"""Join the parts of a stamp that have a column each: date, clock, year, hour, milliseconds."""

import datetime
import re

import numpy as np

from . import cells, names, stamps
from .cells import Array, Cell
from .columns import Columns
from .dates import DAY

SERIALS = (25569, 73051)  # Days from 1900, in the years 1970 to 2099.
COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d")

_NAME_OF_DURATIONS = re.compile(r"elapsed|duration|run.?time|up.?time|rel", re.IGNORECASE)
_NAME_OF_DAYS = re.compile(
    r"(?i:(?<![a-z])(?:dat[ea]|datum|fecha|day|tag|jour|doy|julian|jday)(?![a-z]))|Date|日付|日期"
)
_MIDNIGHT = re.compile(r"[T ]0?0:00(?::00(?:\.0+)?)?$")
#: What a spreadsheet or a database puts before a clock that has no date.
_NO_DAY = re.compile(r"^(?:1899-12-3[01]|1900-01-01|12/30/1899|30[./]12[./]1899)[T ]")
_NAME_OF_CLOCK = re.compile(r"(?:time|clock|zeit|uhrzeit|heure|hora)(?: of day)?")
_CALENDAR = {
    "year": "year|yyyy|yy|yr|jahr",
    "month": "month|mon|mo|monat",
    "day": "day|dd|dy|tag",
    "hour": "hours?|hh|hr|stunde",
    "minute": "minutes?|min|mn|mi",
    "second": "seconds?|sec|ss|sekunde",
}


def whole_stamps(columns: Columns) -> list[Cell] | None:
    """The column of times with the other parts of its stamps; None if it has no others."""
    found = _from_calendar(columns) or _from_date_and_clock(columns)
    if found is None and _has_halves(columns, index := columns.key.index):
        lines = (line for line, _ in columns.rows)
        found = list(zip(lines, _clocks(columns, index), strict=True)), [index + 1]
    if found is None:
        return None
    whole, others = found
    called = ", ".join(f"'{columns.header[index] or index + 1}'" for index in others)
    columns.remarks.notes.append(f"times joined with column{'s' * (len(others) > 1)} {called}")
    return whole


def fractions_of_seconds(columns: Columns) -> Array:
    """What a column of milliseconds, straight after the clock, adds to each stamp."""
    texts = [text for _, text in columns.key.cells]
    index = columns.key.index + 1 + (":" not in texts[0])
    if index < len(columns.header) and names.seconds_in(columns.header[index]) == 1e-3:
        parts = columns.texts(index)
        has_own = any(re.search(r":\d\d[.,]\d", text) for text in columns.texts(index - 1))
        if not has_own and all(re.fullmatch("[0-9]{1,3}", part) for part in parts):
            columns.remarks.notes.append(f"times joined with column '{columns.header[index]}'")
            return np.array(parts, dtype=float) / 1000
    return np.zeros(len(texts))


def doubt_unread_days(columns: Columns, times: Array) -> None:
    """For a clock with no dates: a column of days that changes when the clock says it does not."""
    first = stamps.parse(columns.key.cells[0][1])
    if first is None or first.date or _NAME_OF_DURATIONS.search(columns.key.name):
        return
    if sum(map(_is_clock, columns.rows[0][1][:50])) > 1:  # The days may be the other's.
        return
    midnights = np.diff((times - times[0] + (first.seconds or 0)) // DAY) != 0
    for index in _named_as_days(columns):
        texts = _filled_down(columns.texts(index))
        days = np.array([re.sub(r"^(\d+)[.,]\d+$", r"\1", text) for text in texts])
        for place in np.flatnonzero((days[1:] != days[:-1]) & ~midnights)[:1]:
            columns.remarks.doubts.append(
                f"line {columns.rows[place + 1][0]}: column '{columns.header[index]}' changes to "
                f"'{days[place + 1][:40]}', but is not read as a date, so the clock alone counts. "
                "If days pass there, write the dates as 2026-03-17."
            )


def _named_as_days(columns: Columns) -> list[int]:
    """Those that do not hold whole stamps of their own, and so could belong to a clock."""
    first, found = columns.rows[0][1], []
    for index, (name, text) in enumerate(zip(columns.header[:50], first, strict=False)):
        is_before_clock = any(map(_is_clock, first[index + 1 : index + 2]))
        if is_before_clock and re.fullmatch("[0-9]{5}|[0-9]{8}", text):
            # Whatever its name: a count of rows would not stand still.
            days = _as_dates(_filled_down(columns.texts(index))) or []
            if days and days == sorted(days) and len(set(days)) < len(days):
                name = "date"
        if text and ":" not in text and _NAME_OF_DAYS.search(name):
            found.append(index)
    return found


def _filled_down(texts: list[str]) -> list[str]:
    """Some loggers write the date only when it changes."""
    last = ""
    return [last := text or last for text in texts]


def _from_calendar(columns: Columns) -> tuple[list[Cell], list[int]] | None:
    """Columns called Year, Month, Day, Hour and so on; or the first three, and a clock."""
    header = [re.sub(r" ?[(\[].*", "", names.plain(name)) for name in columns.header[:50]]
    places = {
        part: index
        for part, pattern in _CALENDAR.items()
        for index, name in reversed(list(enumerate(header)))
        if re.fullmatch(pattern, name)
    }
    # MM is a month or a minute, by what it follows.
    for index in (index for index, name in enumerate(header) if name == "mm"):
        places.setdefault("minute" if index - 1 == places.get("hour") else "month", index)
    if not {"month", "day"} <= places.keys():
        return None
    key = columns.key
    has_clock = _is_clock(key.cells[0][1])
    if not has_clock:
        numbers = [cells.as_number(text, columns.mark) or 0 for _, text in key.cells]
        if key.index not in places.values() or (len(numbers) > 1 and min(np.diff(numbers)) > 0):
            return None
    parts = list(_CALENDAR)
    for count in (3, 4, 5):  # A minute counts only with an hour: Min may be a minimum.
        if has_clock or parts[count] not in places:
            places = {part: index for part, index in places.items() if part in parts[:count]}
            break
    texts = {part: _filled_down(columns.texts(index)) for part, index in places.items()}
    if not all(re.fullmatch("[0-9]{1,4}", text) for part in texts.values() for text in part):
        return None
    whole = []
    for place, ((line, _), text) in enumerate(
        zip(key.cells, _clocks(columns, key.index), strict=True)
    ):
        year, month, day, *clock = (int(texts[p][place]) if p in texts else 0 for p in parts)
        year += 0 if year > 99 or "year" not in texts else 1900 if year > 68 else 2000
        date = f"{year}-{month}-{day}" if year else stamps.without_year(month, day)
        since_midnight = stamps.as_clock(3600 * clock[0] + 60 * clock[1] + clock[2])
        whole.append((line, f"{date} {text if has_clock else since_midnight}"))
    return whole, sorted(set(places.values()) - {key.index})


def _is_clock(text: str) -> bool:
    stamp = stamps.parse(_NO_DAY.sub("", text))
    return stamp is not None and not (stamp.date or stamp.is_within_hour)


def _has_halves(columns: Columns, index: int) -> bool:
    """Whether AM and PM have the next column."""
    half = "".join(columns.rows[0][1][: len(columns.header)][index + 1 : index + 2])
    return ":" in columns.rows[0][1][index] and half.upper() in ("AM", "PM")


def _clocks(columns: Columns, index: int) -> list[str]:
    texts = [_NO_DAY.sub("", text) for text in columns.texts(index)]
    if not _has_halves(columns, index):
        return texts
    return [" ".join(pair) for pair in zip(texts, columns.texts(index + 1), strict=True)]


def _from_date_and_clock(columns: Columns) -> tuple[list[Cell], list[int]] | None:
    key, header = columns.key, columns.header
    first = columns.rows[0][1][: len(header)]
    dates = {}
    for index, text in enumerate(first[:50]):
        if (stamp := stamps.parse(_MIDNIGHT.sub("", text))) and stamp.seconds is None:
            days = _filled_down([_MIDNIGHT.sub("", text) for text in columns.texts(index)])
            if not (_is_clock(text) or any(":" in day for day in days)):
                dates[index] = days
    for index in set(_named_as_days(columns)) - dates.keys():
        if found := _as_dates(_filled_down(columns.texts(index))):
            dates[index] = found
    days_pass = any(len(set(days)) > 1 for days in dates.values())
    clocks = {
        index: found
        for index in range(min(len(first), 50) if dates else 0)
        if not _NAME_OF_DURATIONS.search(header[index])
        and (found := _as_clocks(columns, index, days_pass=days_pass))
    }
    # Of two clocks, only the nearer belongs to a date. A count of days yields to true dates.
    pairs = sorted(
        (dates[date][0].endswith("days"), abs(clock - date - 0.1), date, clock)
        for date in dates
        for clock in clocks
    )
    nearest = [
        (date, clock)
        for is_count, gap, date, clock in pairs
        if key.index in (date, clock) and is_count == pairs[0][0] and gap < pairs[0][1] + 0.5
    ]
    if not nearest:
        return None
    date, clock = nearest[0]
    readings = [stamp.seconds or 0 for text in clocks[clock] if (stamp := stamps.parse(text))]
    # A date that stays the same past midnight is the day on which the log began.
    is_stuck = len(set(dates[date]) - {""}) == 1 and (np.diff(readings) < -DAY / 2).any()
    # A count of days says nothing new beside a stopwatch.
    is_stopwatch = max(readings) > DAY or (readings[0] == 0 and (np.diff(readings) > 0).all())
    if key.index == clock and (is_stuck or (pairs[0][0] and is_stopwatch)):
        return None
    rows = zip(key.cells, dates[date], clocks[clock], strict=True)
    whole = [(line, f"{day} {time}".strip()) for (line, _), day, time in rows]
    return whole, [date + clock - key.index]


def _as_dates(texts: list[str]) -> list[str] | None:
    """A spreadsheet's serial dates, 20260317, 17/03 or a count of days, as a stamp has them."""
    if all(map(COMPACT_DATE.fullmatch, texts)):
        return [f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts]
    if all(re.fullmatch(r"[0-9]{1,5}(?:[.,]0*)?", text) for text in texts):
        days = np.array([int(re.split("[.,]", text)[0]) for text in texts])
        if SERIALS[0] < days.min() <= days.max() < SERIALS[1]:
            zero = datetime.date(1970, 1, 1).toordinal() - SERIALS[0]
            return [str(datetime.date.fromordinal(zero + day)) for day in days.tolist()]
        is_count = days.max() < 10_000 and (np.diff(days) >= 0).all() and np.ptp(days) > 0
        return [f"{day} days" for day in days] if is_count else None
    is_dated = all((stamp := stamps.parse(f"{text} 0:00")) and stamp.date for text in set(texts))
    return texts if is_dated else None


def _as_clocks(columns: Columns, index: int, *, days_pass: bool) -> list[str] | None:
    """Clock times, also where they are hours or a spreadsheet's fractions of a day."""
    if _is_clock(columns.rows[0][1][index]):
        return _clocks(columns, index)
    if any(map(_is_clock, columns.rows[0][1][:50])):
        return None
    name = names.plain(columns.header[index])
    may_be_clock = "hhmm" in name or _NAME_OF_CLOCK.fullmatch(name)
    if may_be_clock and (found := _without_colons(columns.texts(index), is_stated="hhmm" in name)):
        return found
    unit = 3600 if name in ("hour", "hr", "hh") else DAY
    # Within one day, numbers that are asked for as the times may well be just that.
    if (unit == 3600 or _NAME_OF_CLOCK.fullmatch(name)) and (
        days_pass or index != columns.key.index
    ):
        numbers = [cells.as_number(text, columns.mark) for text in columns.texts(index)]
        parts = unit * np.array(numbers, dtype=float).clip(-1, 25)
        is_stopwatch = index == columns.key.index and parts[0] == 0 and (np.diff(parts) > 0).all()
        if 0 <= parts.min() < parts.max() <= DAY and not is_stopwatch:
            return [stamps.as_clock(part) for part in parts.tolist()]
    return None


def _without_colons(texts: list[str], *, is_stated: bool) -> list[str] | None:
    """Clock times such as 0930 or 235900, where they cannot well be a count of seconds."""
    width = 4 if max(map(len, texts)) <= 4 else 6
    padded = [text.zfill(width) for text in texts]
    if not all(re.fullmatch("(?:[01][0-9]|2[0-4])(?:[0-5][0-9]){1,2}", text) for text in padded):
        return None
    clocks = [":".join(re.findall("..", text.ljust(6, "0"))) for text in padded]
    steps = np.diff([(stamp.seconds or 0) for text in clocks if (stamp := stamps.parse(text))])
    counts = np.diff(np.array(padded, dtype=float))
    is_steadier = len(set(steps % DAY)) == 1 < len(set(counts))
    is_padded = padded == texts and int(texts[0]) > 0 and any(text[0] == "0" for text in texts)
    is_timed = is_padded and min(steps % DAY, default=0) >= 60 and (abs(counts) > 1).all()
    return clocks if is_stated or is_steadier or is_timed else None
