"""Read a logger's or a spreadsheet's table, or a saved control.csv, as a field."""

import os

import numpy as np

from ..errors import InputError
from ..physics.records import RecordedFlux, Table
from .logs import names, times
from .logs.columns import Columns, opened
from .logs.log import log_of
from .logs.readings import Missing
from .logs.stated import Conversion
from .logs.times import Start

# Two intervals, and a little for a logger's clock that wavers.
_MOST_INTERVALS_HELD = 2.02


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | int = "time",
    value: str | int = "flux",
    decimal: str | None = None,
    time_scale: float | None = None,
    unit: str | None = None,
    start: Start = None,
    date_format: str | None = None,
    missing: Missing = None,
    sheet: str | int | None = None,
    kind: str | None = None,
    system: str | None = None,
) -> Table | RecordedFlux:
    """Read two columns of a text file or a workbook as a field in time, or a control.csv as a flux.

    Args:
        path: The file.
        time: The column of times, dates or both: its name, or its number from 1.
        value: The column of values, likewise.
        decimal: The decimal mark, where the numbers leave it open.
        time_scale: The seconds in one unit of the times, in place of the header's.
        unit: The unit of the values, in place of the header's; "none" converts nothing.
        start: The time or stamp that is t = 0. For stamps and epochs, by default the first.
        date_format: Such as "%d/%m/%Y" or "%M:%S"; or "serial" or "epoch".
        missing: What means no reading, in place of the usual codes.
        sheet: That of a workbook. By default, the one that has the columns.
        kind: Such as "flux" or "temperature". A unit of anything else is then refused.
        system: "SI" or "SI-celsius", to which the unit that the header states is converted.

    Returns:
        The field. Its ``understood`` says in one line what was read.
    """
    table: Table | RecordedFlux
    with opened(path, time, value, decimal, sheet) as columns:
        seconds = times.seconds(columns, time_scale, start, date_format)
        if (axes := _axes(columns)) and seconds.min() > 0:
            conversion = Conversion(columns.value, columns.remarks, kind, system)
            values, in_unit = conversion.apply(columns.numbers(columns.value), unit)
            points = np.stack([columns.numbers(columns.column(axis)) for axis in axes], axis=1)
            table = _replay(seconds, points, values, str(path))
            table.understood = columns.remarks.sentence(
                columns.path,
                f"a saved flux at {len(table.points):,} points and {len(table.times):,} times up "
                f"to t = {seconds.max():.10g}, from {values.min():g} to {values.max():g}{in_unit}",
            )
            return table
        log = log_of(columns, seconds, unit, missing, kind, system)
        if len(log.times) < 2:
            raise InputError("needs two or more times, and a value for each.")
        seconds, values = log.times, log.values
        if 0 < seconds[0] <= _MOST_INTERVALS_HELD * log.interval:
            columns.remarks.doubts.append(
                f"the first reading is at t = {seconds[0]:g}, and is held back to t = 0. Add a row "
                "for t = 0, or a start to count from another time."
            )
            seconds, values = np.r_[0, seconds], np.r_[values[0], values]
        table = Table(seconds, values, name=str(path))
        table.understood = log.understood
        return table


def _axes(columns: Columns) -> list[int]:
    """The columns of the coordinates, if the header is that of a control.csv."""
    header = [names.plain(name) for name in columns.header]
    found = sorted(filter(None, header))
    axes = list("xyz"[: max(len(found) - 2, 1)])
    is_control = found == sorted(["time", *axes, "flux"]) and header[columns.value.index] == "flux"
    return [header.index(axis) for axis in axes] if is_control else []


def _replay(times: np.ndarray, points: np.ndarray, values: np.ndarray, name: str) -> RecordedFlux:
    instants, rows = np.unique(times, return_inverse=True)
    places, columns = np.unique(points, axis=0, return_inverse=True)
    filled = len(np.unique(rows * len(places) + columns.ravel()))
    if not filled == len(values) == len(instants) * len(places):
        raise InputError("does not have one flux for each point at each time. Was it cut short?")
    flux = np.empty((len(instants), len(places)))
    flux[rows, columns.ravel()] = values
    return RecordedFlux(instants, places, flux, name)
