"""A header and the rows below it, whatever kind of file they came from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest

from ...errors import InputError, suggestion
from . import cells, names, stamps
from .cells import Row
from .names import Name

MOST_TITLE_ROWS = 2000
_MOST_SPLIT_HEADERS = 100
# Full-width signs become the usual ones, and marks of no width are dropped.
_LOOK_ALIKES = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | dict.fromkeys(
    (0x200B, 0x200E, 0x200F, 0xFEFF)
)


@dataclass(frozen=True)
class Sheet:
    """A table as text, with what its file says about how to read it."""

    header: list[str]
    #: All that follow the header, but for empty ones: units, readings and notes.
    rows: list[Row]
    separator: str = ""
    #: The decimal mark, if the file states it.
    mark: str | None = None
    #: The rows down to the header: titles, and names that span several columns.
    above: Sequence[Sequence[str]] = ()
    #: The lines that are left out of the rows, by the reason.
    skipped: dict[str, list[int]] = field(default_factory=dict)

    def index(self, name: Name) -> int:
        found = names.matches(self.header, name)
        if not found:
            raise no_column([self.header], [name])
        found = [n for n in found if not isinstance(self.header[n], cells.Spanned)] or found
        if len(found) > 1:
            choices = ", ".join(f"{index + 1} for '{self.header[index]}'" for index in found[:9])
            raise InputError(
                f"has {len(found)} columns called '{name}'. Give the whole name, or the "
                f"column's number: {choices}."
            )
        return found[0]


def tidy(row: Iterable[str]) -> list[str]:
    return [(cell if cell.isascii() else cell.translate(_LOOK_ALIKES)).strip() for cell in row]


def is_datum(text: str) -> bool:
    """Whether a cell is a number, with or without a unit, or a stamp."""
    if cells.is_number(text) or stamps.parse(text) is not None:
        return True
    number, unit = cells.split_unit(text)
    return " " not in unit and cells.is_number(number)


def is_data(row: Sequence[str]) -> bool:
    """Whether a row has readings, as far as one can tell without knowing its columns."""
    filled = [cell for cell in row[:200] if cell]
    return len(filled) > 1 and sum(map(is_datum, filled)) > 1


def find_header(head: Sequence[Row], wanted: Sequence[Name]) -> tuple[int, list[str]] | None:
    """The place of the first row below the header, and the header."""
    if all(isinstance(name, int) for name in wanted):
        return _above_first_readings(head, [int(name) - 1 for name in wanted])
    found = None
    for place, (_, row) in enumerate(head):
        if found and is_data(row):
            break
        # A title may use the same words, so the last before the readings counts.
        if names.has_all(row, wanted) and not (found and sum(map(bool, row)) < 2):
            found = place + 1, row
    return found or _in_two_rows(head, wanted)


def _in_two_rows(head: Sequence[Row], wanted: Sequence[Name]) -> tuple[int, list[str]] | None:
    """A header whose lower row names only some columns, such as the sensors of one quantity."""
    for place, ((_, upper), (_, lower)) in enumerate(pairwise(head[:_MOST_SPLIT_HEADERS])):
        if any(map(is_datum, lower[:200])) or any(map(is_datum, upper[:200])):
            continue
        row = [below or above for above, below in zip_longest(upper, lower, fillvalue="")]
        for name in wanted:
            for index in names.matches(upper, name) if not names.matches(row, name) else ():
                row[index] = upper[index]
        # Else the lower row would be lost, where it has the unit of a column named above.
        has_units = any(below and below != cell for below, cell in zip(lower, row, strict=False))
        readings = [texts for _, texts in head[place + 2 : place + 5] if is_data(texts)]
        if names.has_all(row, wanted) and readings and len(readings[0]) <= len(row):
            return place + 2 - has_units, row
    return None


def _above_first_readings(head: Sequence[Row], columns: list[int]) -> tuple[int, list[str]] | None:
    for place, (_, row) in enumerate(head):
        if all(0 <= column < len(row) and is_datum(row[column]) for column in columns):
            top = place
            while top and len(head[top - 1][1]) == len(row) and not is_data(head[top - 1][1]):
                top -= 1
            if any(is_datum(cell) for _, above in head[top:place] for cell in above):
                return top, [""] * len(row)
            return (top + 1, head[top][1]) if top < place else (place, [""] * len(row))
    return None


def no_column(rows: Iterable[Sequence[str]], wanted: Sequence[Name]) -> InputError:
    """The refusal, with the names in the row that is most like a header."""
    best: tuple[tuple[int, int], Sequence[str]] = (0, 0), []
    for row in rows:
        labels = sum(bool(cell) and not is_datum(cell) for cell in row[:200])
        found = sum(isinstance(name, str) and bool(names.matches(row, name)) for name in wanted)
        if labels and (found, labels) > best[0]:
            best = (found, labels), row
    header = best[1]
    missing = next((name for name in wanted if not names.matches(header, name)), wanted[-1])
    if isinstance(missing, int):
        return InputError(f"has no readings in column {missing}. Columns are counted from 1.")
    choices = [name[:80] for name in header if name and not cells.is_number(name)][:50]
    hint = f"{suggestion(missing, choices)} " if choices else ""
    if len(choices) < 2 or not header[0]:
        hint += "Give a column that has no name by its number, from 1."
    return InputError(f"has no column '{missing}'. {hint}".strip())
