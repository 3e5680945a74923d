"""Read a logger's or a spreadsheet's table, or a saved control.csv, as a field."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import InputError, suggestion
from ..physics.fields import number
from ..physics.records import Replay, Table
from . import cells
from .text import read_text

MOST_BYTES = 200_000_000
_SEPARATORS = (",", ";", "\t", "|", " ")
_MOST_TITLE_ROWS = 200
_OTHER_TIME_UNIT = re.compile(
    r"(?:^|[\s_(\[/])(ms|msec|milliseconds?|min|mins|minutes?|h|hrs?|hours?|d|days?)[)\]]?$",
    re.IGNORECASE,
)

Row = tuple[int, list[str]]


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str = "time",
    value: str = "flux",
    decimal: str | None = None,
    time_scale: float | None = None,
) -> Table | Replay:
    """Two named columns of a CSV file, as a field in time; or a run's control.csv, as a flux.

    ``decimal`` is the decimal mark, where the numbers leave it open. ``time_scale`` multiplies the
    times: 60 for minutes. Clock times count from the earliest row.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal: '{decimal}' must be '.' or ','.")
    text = read_text(Path(path), MOST_BYTES)
    try:
        return _Sheet(text, time, value, decimal).field(time_scale, str(path))
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).lstrip("#").casefold().split())


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for row in reader:
        stripped = [cell.strip().strip("\u200b\ufeff") for cell in row]
        if any(stripped):
            yield reader.line_num, stripped


class _Sheet:
    def __init__(self, text: str, time: str, value: str, decimal: str | None) -> None:
        self._time, self._value = time, value
        separator, skipped, self._header = self._find_header(text)
        rows = [
            row
            for row in islice(_rows(text, separator), skipped + 1, None)
            if not row[1][0].startswith("#")
        ]
        self._rows = [row for row in rows if row[1] != self._header]
        width = max(index for index, name in enumerate(self._header, 1) if name)
        for line, row in self._rows:
            if any(row[width:]):
                raise InputError(
                    f"line {line} has more cells than the header. If its numbers have decimal "
                    "commas, save the table with semicolons between the columns."
                )
        self._time_unit = ""
        if self._rows and not any(re.match(r"[-+−.,]*\d", cell) for cell in self._rows[0][1]):
            self._time_unit = self._column(time)[0][1]  # A row of units.
            del self._rows[0]
        if not self._rows:
            raise InputError("has no rows below its header.")
        others = (cell for _, row in self._rows for cell in row)
        self._mark = decimal or cells.decimal_mark(
            self._column(time) + self._column(value), others, separator
        )

    def _find_header(self, text: str) -> tuple[str, int, list[str]]:
        wanted = {_plain(self._time), _plain(self._value)}
        nearest: tuple[tuple[int, int], list[str]] = (0, 0), []
        for separator in _SEPARATORS:
            for index, (_, row) in enumerate(islice(_rows(text, separator), _MOST_TITLE_ROWS)):
                found = wanted & set(map(_plain, row))
                if found == wanted:
                    return separator, index, [name for name in row if name != "#"]
                names = [name[:40] for name in row if name and not re.match(r"[-+.]?\d", name)]
                likeness = len(found), len(names) * (separator != " ")
                nearest = max(nearest, (likeness, names), key=lambda entry: entry[0])
        present = set(map(_plain, nearest[1]))
        missing = self._time if _plain(self._time) not in present else self._value
        raise InputError(f"has no column '{missing}'. {suggestion(missing, nearest[1][:50])}")

    def _column(self, name: str) -> list[cells.Cell]:
        exact = [index for index, found in enumerate(self._header) if found == name]
        matches = exact or [
            index for index, found in enumerate(self._header) if _plain(found) == _plain(name)
        ]
        if len(matches) > 1:
            raise InputError(f"has {len(matches)} columns called '{name}'. Give each its own name.")
        return [
            (line, row[matches[0]] if matches[0] < len(row) else "") for line, row in self._rows
        ]

    def _numbers(self, name: str) -> np.ndarray:
        return np.array(cells.numbers(self._column(name), self._mark, name))

    def _times(self, time_scale: float | None) -> np.ndarray:
        column = self._column(self._time)
        if cells.is_clock(column[0][1]):
            if time_scale is not None:
                raise InputError("has clock times, which need no time_scale. Remove it.")
            return np.array(cells.clock_seconds(column, self._time))
        unit = _OTHER_TIME_UNIT.search(self._time_unit) or _OTHER_TIME_UNIT.search(self._time)
        if unit and time_scale is None:
            raise InputError(
                f"column '{self._time}' seems to be in '{unit[1]}'. Add time_scale beside the "
                "table's file: the seconds in that unit, such as 60 for minutes."
            )
        scale = number(1 if time_scale is None else time_scale, "time_scale", 0, above=True)
        return self._numbers(self._time) * scale

    def field(self, time_scale: float | None, name: str) -> Table | Replay:
        times, values = self._times(time_scale), self._numbers(self._value)
        columns = [_plain(column) for column in self._header if column]
        axes = list("xyz"[: max(len(columns) - 2, 1)])
        if sorted(columns) == sorted(["time", *axes, "flux"]) and _plain(self._value) == "flux":
            points = np.stack([self._numbers(axis) for axis in axes], axis=1)
            if times.min() > 0:
                return _replay(times, points, values, name)

        if (np.diff(times) < 0).all():
            return Table(times[::-1], values[::-1], name=name)
        # A row that is written twice says nothing new.
        new = np.r_[True, (np.diff(times) != 0) | (np.diff(values) != 0)]
        for index in np.flatnonzero(new[1:] & (np.diff(times) <= 0)):
            raise InputError(
                f"line {self._rows[index + 1][0]}: the time does not increase. Sort the rows, and "
                "write a jump as two rows a moment apart."
            )
        return Table(times[new], values[new], name=name)


def _replay(times: np.ndarray, points: np.ndarray, values: np.ndarray, name: str) -> Replay:
    instants, rows = np.unique(times, return_inverse=True)
    places, columns = np.unique(points, axis=0, return_inverse=True)
    filled = len(np.unique(rows * len(places) + columns.ravel()))
    if not filled == len(values) == len(instants) * len(places):
        raise InputError("does not have one flux for each point at each time. Was it cut short?")
    flux = np.empty((len(instants), len(places)))
    flux[rows, columns.ravel()] = values
    return Replay(instants, places, flux, name)
