"""The times at which a step must end, on every level: where something in a case jumps."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...cases.formula import VARIABLES, Formula, comparisons_in, number_of, variables_in
from ...cases.products import numbers_of
from ...cases.schema import Case
from ...errors import InputError
from ...physics.records import Table

_SAMPLES, _HALVINGS = 4000, 50
_MOST_JUMPS = 500  # Of one formula or table. More are left to the averages.
_MOMENT = 1e-6  # Rows that are so close, for their distance from the others, are a jump.


def fixed_instants(case: Case, readings: Mapping[str, Any]) -> list[float]:
    """Those that it lists, those at which an input may change, and its jumps in time.

    ``readings`` has its tables by key. A parameter's, such as a tariff, may be read at an instant.
    """
    end, found = case.time.end, {*(case.time.instants or ()), *_jumps_of_formulas(case)}
    holds = [each.hold for each in case.inputs.values()] + [u.hold for u in case.unknowns.values()]
    for hold in (hold for hold in holds if isinstance(hold, float)):
        found |= {float(f"{count * hold:.15g}") for count in range(1, math.ceil(end / hold))}
    for key, table in readings.items():
        if key.startswith("parameters.") and isinstance(table, Table):
            found |= {*_jumps_of_table(table, end)}
    return sorted(time for time in found if 0 < time < end)


def _jumps_of_table(table: Table, end: float) -> list[float]:
    gaps = np.r_[0, np.diff(table.times), 0]
    rows = np.flatnonzero(gaps[1:-1] < _MOMENT * np.maximum(gaps[:-2], gaps[2:]))
    found = [time for time in table.times[rows].tolist() if time < end]
    return found * (len(found) <= _MOST_JUMPS)


def _jumps_of_formulas(case: Case) -> Iterator[float]:
    numbers = numbers_of(case)
    names = (*VARIABLES, "T", *case.inputs, *case.unknowns, *case.parameters, *case.quantities)
    names += (*case.events, *case.equipment_temperatures)
    for text in _texts(case.model_dump(exclude_none=True)):
        with suppress(InputError, ArithmeticError, TypeError, ValueError):
            for test in comparisons_in(Formula(text, names).tree):
                if variables_in(test) - numbers.keys() == {"t"}:
                    yield from _switches(test, numbers, case.time.end)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str) and ("<" in value or ">" in value):
        yield value
    elif isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _texts(part)


def _switches(test: Any, numbers: dict[str, float], end: float) -> list[float]:
    """Where a comparison in the time alone changes."""

    def holds(time: float) -> float:
        return number_of(test, numbers | {"t": time})

    times, found = np.linspace(0, end, _SAMPLES + 1).tolist(), []
    for row in np.flatnonzero(np.diff([holds(time) for time in times]))[: _MOST_JUMPS + 1]:
        low, high = times[row : row + 2]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if holds(middle) == holds(low) else (low, middle)
        found += [float(f"{high:.12g}")] * (1e-12 < high / end < 1 - 1e-12)
    return found * (len(found) <= _MOST_JUMPS)
