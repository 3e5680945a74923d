"""Files that are not quite tables: LabVIEW's, TA's, EPW weather, a microcontroller's prints."""

import re
from collections.abc import Sequence

from ...errors import InputError
from . import cells, delimited, names, stamps
from .cells import Row, Stored
from .names import Name
from .sheet import MOST_TITLE_ROWS, Sheet, no_column

_MONITOR_CLOCK = re.compile(r"(\d\d:\d\d:\d\d\.\d{3}) -> ?")
_LABELLED = re.compile(
    r"(?<![^\s,;|])(?P<name>[^\W\d][\w .]{0,40}?(?: ?[(\[][^()\[\]]{1,15}[)\]])?) ?[:=]\s*"
    r"(?P<reading>(?:[-+]?\d[\d:.]*(?:,\d+(?![\d.]*[:=]))?(?:e[-+]?\d+)?|nan\b|inf\b|ovf\b)"
    r"(?: ?(?:[°*]?[CFK]|%|[mu]?s|min|h|[mc]?m|k?W(?:/m\^?[2²])?)(?=$|[\s,;|])(?! ?[:=]))?)",
    re.IGNORECASE,
)
_LONGEST_PRINT = 1000
_SIGNAL = re.compile(r"Sig\d+\s+(.+)")
#: An EPW file's columns from the seventh on, each with the least value that means no reading.
_WEATHER = {
    "Dry bulb temperature (°C)": 99.9,
    "Dew point temperature (°C)": 99.9,
    "Relative humidity (%)": 999,
    "Pressure (Pa)": 999999,
    "Extraterrestrial horizontal radiation (W/m2)": 9999,
    "Extraterrestrial direct normal radiation (W/m2)": 9999,
    "Horizontal infrared radiation (W/m2)": 9999,
    "Global horizontal radiation (W/m2)": 9999,
    "Direct normal radiation (W/m2)": 9999,
    "Diffuse horizontal radiation (W/m2)": 9999,
    "Global horizontal illuminance (lx)": 999900,
    "Direct normal illuminance (lx)": 999900,
    "Diffuse horizontal illuminance (lx)": 999900,
    "Zenith luminance (cd/m2)": 9999,
    "Wind direction": 999,
    "Wind speed (m/s)": 999,
}


def read(lines: Sequence[str], wanted: Sequence[Name]) -> Sheet | None:
    """The table, if the file has a format of its own that its first lines give away."""
    if lines[0].startswith("LabVIEW Measurement"):
        return _read_labview(lines, wanted)
    head = [line.strip() for line in lines[:MOST_TITLE_ROWS]]
    if "StartOfData" in head and any(map(_SIGNAL.fullmatch, head)):
        return _read_thermal_analysis(lines, head.index("StartOfData") + 1)
    periods = [n for n, line in enumerate(head[:20], 1) if line.upper().startswith("DATA PERIODS")]
    if head[0].upper().startswith("LOCATION,") and periods:
        return _read_weather(lines, periods[0], wanted[0])
    return None


def _read_thermal_analysis(lines: Sequence[str], skipped: int) -> Sheet:
    """TA Instruments list the columns above the data, and mark a segment by a negative time."""
    header = [found[1] for line in lines[:skipped] if (found := _SIGNAL.fullmatch(line.strip()))]
    rows = [
        (n, line.split()) for n, line in enumerate(lines[skipped:], skipped + 1) if line.strip()
    ]
    is_timed = bool(names.matches(header[:1], "time"))
    markers = {line for line, row in rows if is_timed and re.fullmatch(r"-\d([.,]0*)?", row[0])}
    rows = [(line, row) for line, row in rows if line not in markers]
    return Sheet(header, rows, "\t", skipped={"that mark a segment": sorted(markers)})


def _read_weather(lines: Sequence[str], skipped: int, time: Name) -> Sheet:
    """An EPW file's hour 1 ends at 01:00. Its stamp takes the place of the column asked for."""
    header = ["Year", "Month", "Day", "Hour", "Minute", "Sources", *_WEATHER]
    if not (found := names.matches(header[:5], time)) and isinstance(time, str):
        header[0] = "time"
    rows = []
    for line, row in delimited.body(lines, ",", skipped):
        if len(row) < 7 or not all(re.fullmatch("[0-9]{1,4}", cell) for cell in row[:5]):
            raise InputError(f"line {line} does not start with a date and an hour. Mend it.")
        year, month, day, hour, minute = map(int, row[:5])
        clock = stamps.as_clock(3600 * (hour - 1) + 60 * (minute or 60))
        row[found[0] if found else 0] = f"{year:04}-{month:02}-{day:02} {clock}"
        for index, code in zip(range(6, len(row)), _WEATHER.values(), strict=False):
            if (cells.as_number(row[index], ".") or 0) >= code:
                row[index] = "missing"
        rows.append((line, row))
    width = max((len(row) for _, row in rows), default=len(header))
    return Sheet((header + [""] * width)[:width], rows, mark=".")


def _read_labview(lines: Sequence[str], wanted: Sequence[Name]) -> Sheet:
    """Each segment of a .lvm file may have a header of its own."""
    separator = "," if lines[0].startswith("LabVIEW Measurement,") else "\t"
    settings: dict[str, list[str]] = {}
    header: list[str] = []
    rows: list[Row] = []
    column = count = 0
    mark = "."
    for line, row in delimited.body(lines, separator, 0):
        if row[0] == "X_Value":
            header, count = row, 0
            mark = "," if settings.get("Decimal_Separator", [])[1:2] == [","] else "."
            if not (found := names.matches(header, wanted[1])):
                raise no_column([header], wanted[1:])
            column = found[0]
            if not rows:
                rows.append((line, ["", *settings.get("Y_Unit_Label", [])[1:]]))
        elif row[0][:1].isalpha() or row[0].startswith("*"):
            settings[row[0]] = row
        elif header:
            # With an X column for each channel, the value's is the one before it.
            own = max(index for index in range(column + 1) if header[index] == "X_Value")
            time = row[own] if own < len(row) else ""
            if settings.get("X_Columns", [])[1:2] == ["No"]:
                first, step = (_setting(settings, key, column, mark) for key in ("X0", "Delta_X"))
                time, count = Stored(first + count * step), count + 1
            rows.append((line, [time, *row[1:]]))
    if not header:
        raise InputError("is a LabVIEW file with no line that starts X_Value. Was it cut short?")
    header = ["X_Value", *("" if name == "X_Value" else name for name in header[1:])]
    if names.plain(str(wanted[0])) == "time" and not names.matches(header, "time"):
        header[0] = "time"
    return Sheet(header, rows, separator, mark)


def _setting(settings: dict[str, list[str]], key: str, column: int, mark: str) -> float:
    value = cells.as_number("".join(settings.get(key, [])[column : column + 1]), mark)
    if value is None:
        raise InputError(f"has no X column, and no {key} for this channel. Save it with either.")
    return value


def without_monitor_clock(lines: Sequence[str]) -> tuple[Sequence[str], dict[int, str]]:
    """The lines without the clock that Arduino's serial monitor adds, and that clock by line."""
    if not any(map(_MONITOR_CLOCK.match, lines[:20])):
        return lines, {}
    found = [_MONITOR_CLOCK.match(line) for line in lines]
    return (
        [line[clock.end() :] if clock else line for line, clock in zip(lines, found, strict=True)],
        {number: clock[1] for number, clock in enumerate(found, 1) if clock},
    )


def with_monitor_clock(sheet: Sheet, clocks: dict[int, str]) -> Sheet:
    rows = [
        (line, [clocks.get(line, "") if any(map(cells.starts_with_number, row)) else "", *row])
        for line, row in sheet.rows
    ]
    return Sheet(["time", *sheet.header], rows, sheet.separator)


def labels(line: str) -> dict[str, str]:
    """The readings of a line such as `t=12 Temp: 21.5 C`."""
    if len(line) > _LONGEST_PRINT or not (":" in line or "=" in line):
        return {}
    return {found["name"].strip(): found["reading"] for found in _LABELLED.finditer(line)}


def read_labelled(
    lines: Sequence[str], head: Sequence[str], wanted: Sequence[Name]
) -> Sheet | None:
    printed = (list(labels(line)) for line in head)
    header = next((found for found in printed if found and names.has_all(found, wanted)), None)
    if header is None:
        return None
    rows = []
    for number, line in enumerate(lines, 1):
        if found := labels(line):
            rows.append((number, [found.get(name, "") for name in header]))
    return Sheet(header, [row for row in rows if any(row[1])])
