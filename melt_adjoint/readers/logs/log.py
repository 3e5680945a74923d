"""Readings in time."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from . import cells, readings, times
from .cells import Array
from .columns import Columns, opened, some_lines
from .names import Name
from .readings import Missing
from .stated import Conversion
from .times import Start

_MOMENT = 1e-7  # The length of a jump, as a share of the time to the nearest row.


@dataclass(frozen=True)
class Log:
    """The rows of a log that have a reading."""

    #: In seconds, rising.
    times: Array
    values: Array
    #: One line for the user: the rows, their span, unit and range, and what was skipped.
    understood: str
    #: The usual time between two rows, with or without a reading; 0 if there is only one.
    interval: float = 0.0


def read_log(
    path: str | os.PathLike[str],
    *,
    time: Name = "time",
    value: Name = "flux",
    decimal: str | None = None,
    time_scale: float | None = None,
    unit: str | None = None,
    start: Start = None,
    date_format: str | None = None,
    missing: Missing = None,
    sheet: Name | None = None,
    kind: str | None = None,
    system: str | None = None,
) -> Log:
    """The rows of a file that have a reading. The arguments are those of `read_table`."""
    with opened(path, time, value, decimal, sheet) as columns:
        seconds = times.seconds(columns, time_scale, start, date_format)
        return log_of(columns, seconds, unit, missing, kind, system)


def log_of(
    columns: Columns,
    seconds: Array,
    unit: str | None,
    missing: Missing,
    kind: str | None,
    system: str | None,
) -> Log:
    column, remarks = columns.value, columns.remarks
    is_schedule = _is_schedule(columns, seconds)
    values = readings.read(column, columns.mark, missing, remarks, is_exact=is_schedule)
    conversion = Conversion(column, remarks, kind, system)
    values, in_unit = conversion.apply(values, unit, is_only_name=is_schedule)
    steps = abs(np.diff(seconds))
    interval = float(np.median(steps[steps > 0])) if steps.any() else 0.0

    kept = np.flatnonzero(~np.isnan(values))
    if (np.diff(seconds[kept]) <= 0).all() and seconds[kept[0]] > seconds[kept[-1]]:
        kept = kept[::-1]
    kept = columns.without_repeats(kept, seconds, values)
    seconds, values = seconds[kept], values[kept]
    seconds = _with_jumps(seconds, values, np.array([column.cells[n][0] for n in kept]), columns)
    content = (
        f"{len(kept):,} row{'s' * (len(kept) > 1)} from t = {seconds[0]:.10g} to "
        f"{seconds[-1]:.10g}{' s' * (system != 'none')}; '{column.name}' from {values.min():g} to "
        f"{values.max():g}{in_unit}"
    )
    return Log(seconds, values, remarks.sentence(columns.path, content), interval)


def _with_jumps(seconds: Array, values: Array, lines: Array, columns: Columns) -> Array:
    """The times, with the second of two rows at one time put a moment later."""
    steps = np.diff(seconds)
    for line in lines[1:][steps < 0]:
        raise InputError(f"line {line}: the time does not increase. Sort the rows.")
    jumps = np.flatnonzero(steps == 0)
    if not len(jumps):
        return seconds
    thirds = jumps[1:][np.diff(jumps) == 1] if len(steps) > 1 else jumps
    for line in lines[thirds + 1]:
        raise InputError(
            f"line {line}: the time does not increase. A jump is just two rows at one time, "
            "among others. Give the times more digits, or remove a row."
        )
    where = some_lines((lines[jumps + 1]).tolist())
    columns.remarks.notes.append(f"{len(jumps):,} jump{'s' * (len(jumps) > 1)} ({where})")
    gaps = np.r_[np.inf, steps, np.inf]
    nearest = np.minimum(gaps[jumps], gaps[jumps + 2])
    # A staircase is level from one jump to the next. Readings under a coarse clock are not.
    is_coarse = (np.diff(jumps) == 2) & (np.diff(values)[jumps[:-1] + 1] != 0)
    is_hourly = (nearest == 3600).any() and not cells.is_number(columns.key.cells[0][1])
    if is_coarse.any() or is_hourly:
        cause = "is too coarse for the readings" if is_coarse.any() else "was put back an hour"
        columns.remarks.doubts.append(
            f"{where}: two rows at one time are read as a jump. If the clock {cause} instead, "
            "give each row its true time."
        )
    seconds = seconds.copy()
    seconds[jumps + 1] += np.maximum(_MOMENT * nearest, np.spacing(abs(seconds[jumps])))
    return seconds


def _is_schedule(columns: Columns, seconds: Array) -> bool:
    """Whether a run wrote this. Under another name, its jumps give it away."""
    header = columns.header
    if header[0] != "time" or not all(map(str.isidentifier, header)) or columns.value.labels:
        return False
    steps = np.diff(seconds)
    has_jump = ((steps > 0) & (steps < 2e-7 * steps.max(initial=0))).any()
    return Path(columns.path).name == "schedule.csv" or bool(has_jump and seconds[0] == 0)
