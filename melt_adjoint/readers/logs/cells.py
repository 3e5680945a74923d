"""Read numbers from the cells of a table, and refuse what could be misread."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
#: The number of a line, and the text of one of its cells.
Cell = tuple[int, str]
#: The number of a line, and all its cells.
Row = tuple[int, list[str]]

LONGEST = 400
_SPACES = "[ '’\u00a0\u202f\u2009]"
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
#: A spreadsheet that takes the decimal mark for one of thousands makes this of 45.793053.
MILLIONS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})+")
_PLAIN = re.compile(r"[+-]?\d++(\.\d*+)?([eE][+-]?\d\d?)?", re.ASCII)
_PATTERNS = {
    mark: re.compile(
        rf"([+-] *)?(\d*|[1-9]\d{{0,2}}((\{other}|{_SPACES})\d{{3}})+)"
        rf"(\{mark}\d*)?([eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_NUMBER_FIRST = re.compile(r"(?:[-+−–] *)?[.,]?\d")
_WITH_UNIT = re.compile(
    r"((?>[-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?))\s*((?:[^\W\d_]|[°%℃℉*])[^,;:]{0,15})"
)


class Stored(str):
    """A number that a workbook holds as a number, and that no decimal mark applies to."""

    #: What its format shows after it.
    unit = ""


class Spanned(str):
    """The text of a workbook's merged cell, in any place but its first."""


class Unsaved(str):
    """The place of a workbook's formula that was saved without its value."""

    def refusal(self) -> InputError:
        return InputError(
            f"cell {self} has a formula with no saved value. Open the workbook in a spreadsheet "
            "and save it again, or put the number in its place."
        )


def as_number(text: str, mark: str) -> float | None:
    """The value, if the text is a finite number with this decimal mark."""
    if len(text) > LONGEST or ":" in text:
        return None
    if not (isinstance(text, Stored) or (mark == "." and _PLAIN.fullmatch(text))):
        text = text.replace("−", "-").replace("–", "-")
        if not _PATTERNS[mark].fullmatch(text):
            return None
        text = re.sub(rf"[^-+e\d\{mark}]", "", text.lower().replace("d", "e")).replace(mark, ".")
    try:
        value = float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def is_number(text: str) -> bool:
    return as_number(text, ".") is not None or as_number(text, ",") is not None


def starts_with_number(text: str) -> bool:
    return _NUMBER_FIRST.match(text) is not None


def split_unit(text: str) -> tuple[str, str]:
    """A cell such as 21.5 °C, as its number and what follows. Any other cell is all number."""
    match = _WITH_UNIT.fullmatch(text) if len(text) < LONGEST else None
    return (match[1], match[2]) if match and not is_number(text) else (text, "")


def without_unit(cells: Sequence[Cell]) -> tuple[list[Cell], str]:
    """The cells without the unit that follows every number, if one does, and that unit."""
    parts, units = [], set()
    for line, text in cells:
        number, unit = split_unit(text)
        parts.append((line, number))
        if starts_with_number(text):
            units.add(unit)
            if not unit or len(units) > 1:
                return list(cells), ""
    return parts, units.pop() if units else ""


def decimal_mark(used: Sequence[Cell], others: Iterable[str], separator: str) -> str:
    """The mark that the numbers themselves show. The other columns are asked only if need be."""
    for texts in ([text for _, text in used], others):
        for text in texts:
            if "," in text or ("." in text and not MILLIONS.fullmatch(text)):
                marks = [mark for mark in ".," if as_number(text, mark) is not None]
                if len(marks) == 1:
                    return marks[0]
    for line, text in used:
        if MILLIONS.fullmatch(text):
            raise InputError(
                f"line {line}: '{text}' could be millions, or a number whose decimal point a "
                'spreadsheet has lost. Export it again, or add decimal = "," for millions.'
            )
    for line, text in used:
        is_open = _EITHER_WAY.fullmatch(text) and not isinstance(text, Stored)
        if is_open and ("," in text or separator == ";"):
            raise InputError(
                f"line {line}: in '{text}' the mark could stand for decimals or for thousands. "
                """Add decimal = "," or decimal = "." beside the table's file."""
            )
    return "."


def number(cell: Cell, mark: str, column: str, mend: str = "Mend or remove that line.") -> float:
    line, text = cell
    if (value := as_number(text, mark)) is None:
        wrong = f"'{text[:40]}', which is not a number with the decimal mark '{mark}'"
        what = wrong if text else "no value"
        raise InputError(f"line {line}: column '{column}' has {what}. {mend}")
    return value
