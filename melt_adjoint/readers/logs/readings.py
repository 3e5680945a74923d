"""The numbers of a column, without what a logger writes when it has no reading."""

import re
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from . import cells
from .cells import Array
from .columns import Column, Remarks, some_lines

Missing = float | str | Sequence[float | str] | None

_OVERLOAD = 1e30
# The nines are a custom. The others are a DS18B20's, Campbell's, HOBO's and the ends of 16 bits.
_CODES = [
    *(sign * nines for sign in (1, -1) for nines in (999.9, 999.99, 9999, 9999.9, 99999, 999999)),
    *(-99.9, -99.99, -999, -9999.99, -127, -196.6, -6999, -7999, 7999, -888.88),
    *(-32768, -32767, 32767, 65535),
]
_NEIGHBOURS = 5
_NO_NUMBER = re.compile(r"\D*|#DIV/0!|-?1\.#(?:INF|IND|QNAN)\d*|(?i:err(?:or)?) ?-?\d+")


def read(
    column: Column, mark: str, missing: Missing, remarks: Remarks, *, is_exact: bool = False
) -> Array:
    """NaN where there is no reading. ``is_exact`` says that no number is a logger's code."""
    listed = [missing] if isinstance(missing, str | int | float) else list(missing or ())
    words = {entry.strip().casefold() for entry in listed if isinstance(entry, str)}
    numbers = {
        cells.as_number(entry, mark) if isinstance(entry, str) else entry for entry in listed
    }
    values = np.full(len(column.cells), np.nan)
    unread = []
    for place, (line, text) in enumerate(column.cells):
        value = cells.as_number(text, mark)
        if not text:
            remarks.skip("empty", line)
        elif text.casefold() in words or (value is not None and value in numbers):
            remarks.skip("listed as missing", line)
        elif _NO_NUMBER.fullmatch(text) if value is None else abs(value) >= _OVERLOAD:
            unread.append(place)
        elif value is None:
            mend = f'Mend that line, or add missing = ["{text[:40]}"] if it means no reading.'
            cells.number((line, text), mark, column.name, mend)
        else:
            values[place] = value

    codes = [] if is_exact or (missing is not None and not listed) else _codes(values)
    if codes and (missing is not None or len(codes) == np.isfinite(values).sum()):
        remarks.doubts.append(
            f"{_describe(column, codes)}, which loggers write for no reading, but is kept. Add it "
            "to missing if it is none, or write missing = [] if it is."
        )
    elif codes:
        values[codes] = np.nan
        remarks.doubts.append(
            f"{_describe(column, codes)}, which loggers write for no reading, so it is skipped. "
            f"To confirm that, add missing = [{cells.as_number(column.cells[codes[0]][1], mark):g}]"
            "; to keep it, missing = []."
        )
        for place in codes:
            remarks.skip("with no reading", column.cells[place][0])
    if np.isnan(values).all():
        example = f", but text such as '{column.cells[unread[0]][1][:40]}'" if unread else ""
        raise InputError(f"column '{column.name}' has no readings{example}. Choose another.")
    if unread:
        remarks.doubts.append(
            f"{_describe(column, unread)}, which is no reading, so it is skipped. To confirm "
            f'that, add missing = ["{column.cells[unread[0]][1][:40]}"].'
        )
        for place in unread:
            remarks.skip("with no reading", column.cells[place][0])
    return values


def _describe(column: Column, places: list[int]) -> str:
    lines = some_lines([column.cells[place][0] for place in places])
    return f"{lines}: column '{column.name}' has '{column.cells[places[0]][1][:40]}'"


def _codes(values: Array) -> list[int]:
    """The places of the usual codes for no reading, unless the readings near them are alike."""
    is_code = np.isin(values, _CODES)
    suspects, trusted = np.flatnonzero(is_code), np.flatnonzero(~is_code & ~np.isnan(values))
    if not len(suspects) or not len(trusted):
        return suspects.tolist()
    around = trusted.searchsorted(suspects)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
    near, code = values[trusted[around.clip(0, len(trusted) - 1)]], values[suspects]
    is_among = (near.min(axis=1) <= code) & (code <= near.max(axis=1))
    is_close = abs(near - code[:, None]).min(axis=1) <= 0.2 * abs(code)
    return suspects[~(is_among | is_close)].tolist()
