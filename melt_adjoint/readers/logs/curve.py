"""A property against temperature, as a handbook or a calorimeter gives it."""

import os
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from . import readings
from .cells import Array
from .columns import opened
from .names import Name
from .readings import Missing
from .stated import Conversion


@dataclass(frozen=True)
class CurveData:
    """The rows of a property against temperature, as read."""

    #: Rising. One that comes twice is a jump, from its first value to its second.
    temperatures: Array
    values: Array
    #: One line for the user: the rows, their span, unit and range, and what was skipped.
    understood: str


def read_curve(
    path: str | os.PathLike[str],
    *,
    temperature: Name = "T",
    value: Name = "value",
    decimal: str | None = None,
    unit: str | None = None,
    temperature_unit: str | None = None,
    missing: Missing = None,
    sheet: Name | None = None,
    kind: str | None = None,
    system: str | None = None,
) -> CurveData:
    """Two columns of a file, in the case's units. A file that falls is read from its end."""
    with opened(path, temperature, value, decimal, sheet) as columns:
        key, column, remarks = columns.key, columns.value, columns.remarks
        of_key = Conversion(key, remarks, "temperature", system, "temperature_unit")
        temperatures, in_degrees = of_key.apply(columns.numbers(key), temperature_unit)
        values = readings.read(column, columns.mark, missing, remarks)
        values, in_unit = Conversion(column, remarks, kind, system).apply(values, unit)
        kept = np.flatnonzero(~np.isnan(values))
        steps = np.diff(temperatures[kept])
        if (steps <= 0).all():
            kept = kept[::-1]
        elif _goes_and_returns(steps):
            remarks.doubts.append(
                f"column '{key.name}' goes one way and then back, as in heating and cooling. The "
                "two are sorted into one curve. Keep only one of them, if they differ."
            )
        kept = kept[np.argsort(temperatures[kept], kind="stable")]
        kept = columns.without_repeats(kept, temperatures, values)
        temperatures, values = temperatures[kept], values[kept]
        for place in kept[2:][temperatures[2:] == temperatures[:-2]]:
            line, text = key.cells[place]
            raise InputError(
                f"line {line}: the temperature {text} has a third value. Keep one, or two for a "
                "jump."
            )
        if temperatures[0] == temperatures[-1]:
            raise InputError("needs values at two or more temperatures.")
        content = (
            f"{len(kept):,} rows from T = {temperatures[0]:g} to {temperatures[-1]:g}{in_degrees}; "
            f"'{column.name}' from {values.min():g} to {values.max():g}{in_unit}"
        )
        return CurveData(temperatures, values, remarks.sentence(columns.path, content))


def _goes_and_returns(steps: Array) -> bool:
    """Whether each way covers much of the range over several rows, which noise does not."""
    rise, fall = steps[steps > 0], -steps[steps < 0]
    return min(len(rise), len(fall)) > 2 and 0.5 < rise.sum() / fall.sum() < 2
