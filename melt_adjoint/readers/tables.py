"""Read a logger's or a spreadsheet's table, or a saved control.csv, as a field."""

import os

import numpy as np

from ..errors import InputError
from ..physics.records import Replay, Table
from .logs import cells, names, stated, times
from .logs.columns import Columns, opened
from .logs.curve import Curve, read_curve
from .logs.log import Log, log_of, read_log
from .logs.readings import Missing
from .logs.times import Start

__all__ = ["Curve", "Log", "read_curve", "read_log", "read_table"]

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
) -> Table | Replay:
    """Two columns of a text file or a workbook, as a field in time; or a control.csv, as a flux.

    The arguments up to ``sheet`` are the keys of a table in a case file. With ``system``, "SI" or
    "SI-celsius", the unit that the header states is converted. With ``kind``, such as "flux" or
    "temperature", a unit of anything else is refused. The result's ``understood`` says in one line
    what was read.
    """
    table: Table | Replay
    with opened(path, time, value, decimal, sheet) as columns:
        seconds = times.seconds(columns, time_scale, start, date_format)
        if (axes := _axes(columns)) and seconds.min() > 0:
            values, in_unit = stated.converted(
                _numbers(columns, columns.value.index),
                columns.value,
                columns.remarks,
                unit=unit,
                kind=kind,
                system=system,
            )
            points = np.stack([_numbers(columns, axis) for axis in axes], axis=1)
            table = _replay(seconds, points, values, str(path))
            table.understood = columns.remarks.sentence(
                path,
                f"a saved flux at {len(table.points):,} points and {len(table.times):,} times up "
                f"to t = {seconds.max():.10g}, from {values.min():g} to {values.max():g}{in_unit}",
            )
            return table
        log = log_of(path, columns, seconds, unit, missing, kind, system)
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


def _numbers(columns: Columns, index: int) -> np.ndarray:
    column = columns.column(index)
    return np.array([cells.number(cell, columns.mark, column.name) for cell in column.cells])


def _replay(times: np.ndarray, points: np.ndarray, values: np.ndarray, name: str) -> Replay:
    instants, rows = np.unique(times, return_inverse=True)
    places, columns = np.unique(points, axis=0, return_inverse=True)
    filled = len(np.unique(rows * len(places) + columns.ravel()))
    if not filled == len(values) == len(instants) * len(places):
        raise InputError("does not have one flux for each point at each time. Was it cut short?")
    flux = np.empty((len(instants), len(places)))
    flux[rows, columns.ravel()] = values
    return Replay(instants, places, flux, name)
