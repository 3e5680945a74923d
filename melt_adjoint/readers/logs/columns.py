"""Take two columns from a sheet, and keep count of the rows that are left out."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError, InputWarning, about
from ..text import read_bytes
from . import cells, files, names, stamps
from .cells import Array, Cell, Integers, Row, Stored, Unsaved
from .names import Name
from .sheet import Sheet, is_datum

_SUMMARY = re.compile(r"(total|sum|mean|average|avg|min|max|std|count)", re.IGNORECASE)
_NUMBER = re.compile(r"(?<!\w)\d")
_NAME_OF_UNITS = re.compile(r"(?<![a-z])(?:units?|uom|einheit|unit[éà]|unidad)(?![a-z])", re.I)


@dataclass
class Remarks:
    """What the user should hear of one file."""

    skipped: dict[str, list[int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def skip(self, reason: str, line: int) -> None:
        self.skipped.setdefault(reason, []).append(line)

    def sentence(self, path: str, content: str) -> str:
        skipped = ", ".join(
            f"{len(lines):,} {reason} ({some_lines(lines)})"
            for reason, lines in self.skipped.items()
        )
        parts = [content, *self.notes, f"skipped {skipped or 'nothing'}"]
        return " ".join(f"{path}: {'; '.join(parts)}.".splitlines())


def some_lines(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:3]))
    return f"line{'s' * (len(lines) > 1)} {shown}{', ...' * (len(lines) > 3)}"


@dataclass(frozen=True)
class Column:
    """One column of a table: its cells, and the texts round it that may state its unit."""

    name: str
    cells: list[Cell]
    #: What stands between the name and the readings, and after each reading.
    labels: list[str]
    index: int
    #: The names above its own, which may span other columns too.
    groups: list[str]
    #: For each column that may give its unit row by row, the first line of each entry.
    beside: list[dict[str, int]]
    #: The text of each cell above the readings, in any column.
    titles: list[str]
    #: What stands straight above its name, and what a neighbour has in every row.
    near: list[str]


class Columns:
    """The data of a sheet: its times or temperatures in ``key``, and its readings in ``value``."""

    def __init__(
        self, path: str, sheet: Sheet, key: Name, value: Name, decimal: str | None
    ) -> None:
        self.path, self.header, self.remarks = path, sheet.header, Remarks()
        self.remarks.skipped |= {reason: lines for reason, lines in sheet.skipped.items() if lines}
        self._sheet = sheet
        self._key, self._value = sheet.index(key), sheet.index(value)
        self._above: list[list[str]] = []
        self.rows = list(self._readings())
        if not self.rows:
            for _, row in sheet.rows:
                if isinstance(text := _at(row, self._key), Unsaved):
                    raise text.refusal()
            raise InputError(
                f"has no rows below its header with a number or a time in column '{key}'."
            )
        self.key, self.value = self.column(self._key), self.column(self._value)
        others = (cell for _, row in self.rows for cell in row)
        used = self.key.cells + self.value.cells
        self.mark = decimal or sheet.mark or cells.decimal_mark(used, others, sheet.separator)
        self._check_widths()
        if not decimal:
            self._doubt_millions()

    def texts(self, index: int) -> list[str]:
        texts = [_at(row, index) for _, row in self.rows]
        for text in texts:
            if isinstance(text, Unsaved):
                raise text.refusal()
        return texts

    def column(self, index: int) -> Column:
        found = [(line, text) for (line, _), text in zip(self.rows, self.texts(index), strict=True)]
        shown = found[0][1].unit if isinstance(found[0][1], Stored) else ""
        found, unit = (found, "") if ":" in found[0][1] else cells.without_unit(found)
        labels = [unit, shown, *(_at(row, index) for row in self._above)]
        name = self.header[index][: names.LONGEST] or str(index + 1)
        above = self._sheet.above
        groups = [_at(row, index) for row in above[-3:] if len(row) == len(self.header)]
        near = groups[-2:]
        for place in {max(index - 1, 0), index + 1} - {index}:
            text = _at(self.rows[0][1], place)
            near += [text] * all(_at(row, place) == text for _, row in self.rows)
        return Column(
            name,
            found,
            [label for label in labels if label and label != name],
            index,
            [text for text in groups if text not in ("", name) and not _NUMBER.search(text)],
            self._units_beside(index),
            [cell for row in [*above, *self._above] for cell in row[:200] if cell],
            [text for text in near if text not in ("", name)],
        )

    def numbers(self, column: Column) -> Array:
        """Of a column that must have one in every row."""
        return np.array([cells.number(cell, self.mark, column.name) for cell in column.cells])

    def without_repeats(self, rows: Integers, keys: Array, values: Array) -> Integers:
        """These rows, less each that says just what the one before it does."""
        is_new = np.r_[True, (np.diff(keys[rows]) != 0) | (np.diff(values[rows]) != 0)]
        for place in rows[~is_new]:
            self.remarks.skip("repeated", self.value.cells[place][0])
        return rows[is_new]

    def _units_beside(self, index: int) -> list[dict[str, int]]:
        named = [place for place, name in enumerate(self.header) if _NAME_OF_UNITS.search(name)]
        near = [place for place in named if abs(place - index) == 1 or len(named) == 1]
        if not _at(self.header, index + 1):
            near.append(index + 1)
        found = []
        for place in near:
            rows = (pair for pair in reversed(self.rows) if _at(pair[1], index))
            if not cells.starts_with_number(_at(self.rows[0][1], place)):
                found.append({text: line for line, row in rows if (text := _at(row, place))})
        return [entries for entries in found if entries]

    def _with_every_date(self) -> Iterator[Row]:
        """Some loggers write the date only when it changes, and a clock on every row."""
        last = ""
        for line, row in self._sheet.rows:
            if key := _at(row, self._key):
                last = key
            elif (date := stamps.parse(last)) and date.seconds is None and len(row) > self._key:
                has_clock = any(":" in cell and stamps.parse(cell) for cell in row)
                row = [*row[: self._key], last if has_clock else "", *row[self._key + 1 :]]
            yield line, row

    def _readings(self) -> Iterator[Row]:
        rows = list(self._with_every_date())
        is_keyed = [is_datum(_at(row, self._key)) for _, row in rows]
        if not any(is_keyed):  # Perhaps stamps that only a date_format can explain.
            is_keyed = [cells.starts_with_number(_at(row, self._key)) for _, row in rows]
        for place in self._footer(rows, is_keyed):
            is_keyed[place] = False
        keyed = [line for (line, _), has_key in zip(rows, is_keyed, strict=True) if has_key]
        for (line, row), has_key in zip(rows, is_keyed, strict=True) if keyed else ():
            is_comment = row[0].startswith(names.COMMENT_MARKS) and not _is_error(row[0])
            if has_key and not is_comment:
                yield line, row
                continue
            key, value = _at(row, self._key), _at(row, self._value)
            is_summary = _SUMMARY.match(key) or _is_summary_word(row[0])
            if isinstance(key, Unsaved) and value:
                raise key.refusal()
            if line < keyed[0] and not cells.is_number(value):
                self._above.append([row[0].lstrip("#%!/ ") if is_comment else row[0], *row[1:]])
            elif is_comment or is_summary or not cells.is_number(value):
                self.remarks.skip("of text", line)
            elif key and (keyed[0] < line < keyed[-1] or cells.starts_with_number(key)):
                raise InputError(
                    f"line {line}: column '{self.header[self._key] or self._key + 1}' has "
                    f"'{key[:40]}', which is no number or time. Mend or remove that line."
                )
            else:
                if "with a reading alone" not in self.remarks.skipped:
                    self.remarks.doubts.append(
                        f"line {line} has a reading but no number or time in column "
                        f"'{self.header[self._key]}', so it is skipped, as are any like it."
                    )
                self.remarks.skip("with a reading alone", line)

    def _footer(self, rows: list[Row], is_keyed: list[bool]) -> Iterator[int]:
        """The places of the last rows that are text, though a part falls where the times are."""
        keyed = [place for place, has_key in enumerate(is_keyed) if has_key]
        for place in reversed(keyed[1:]):
            first, row = rows[keyed[0]][1], rows[place][1]
            is_unlike = _form(_at(row, self._key)) != _form(_at(first, self._key))
            has_reading = cells.starts_with_number(_at(row, self._value))
            is_summary = _is_summary_word(row[0]) and not _is_summary_word(first[0])
            if not (is_summary or (is_unlike and not has_reading)):
                return
            yield place

    def _doubt_millions(self) -> None:
        """A spreadsheet that loses the decimal mark spoils only the numbers with many decimals."""
        column = self.value
        grouped = [cell for cell in column.cells if cells.MILLIONS.fullmatch(cell[1])]
        sizes = (abs(cells.as_number(text, self.mark) or 0) for _, text in column.cells)
        if grouped and any(0 < size < 1000 for size in sizes):
            self.remarks.doubts.append(
                f"line {grouped[0][0]}: '{grouped[0][1]}' is read as millions, but column "
                f"'{column.name}' has far smaller numbers too. If a spreadsheet has lost its "
                f'decimal mark, export it again. If not, add decimal = "{self.mark}".'
            )

    def _check_widths(self) -> None:
        named = [index for index, name in enumerate(self.header) if name]
        last = max(*named[-1:], self._key, self._value) if named else len(self.header) - 1
        # Only a comma can split a number. Any other separator may have cells with no name.
        may_split = self._sheet.separator == ","
        for line, row in self.rows if self._sheet.separator else ():
            if any(extra := row[last + 1 :]):
                is_shifted = may_split and last > max(self._key, self._value)
                if any(map(cells.is_number, extra)) or (is_shifted and cells.is_number(row[last])):
                    raise InputError(
                        f"line {line} has more cells than the header. If its numbers have decimal "
                        "commas, save the table with semicolons between the columns. Otherwise "
                        "give each column a name."
                    )
        if len(self.rows) > 2 and self._sheet.separator:
            (_, before), (line, row) = self.rows[-2:]
            if len(row) == self._value + 1 and cells.is_number(_at(before, len(row))):
                self.remarks.doubts.append(
                    f"line {line}, the last, is shorter than the one before. If it was cut in "
                    f"the middle of '{row[-1]}', remove it."
                )


def _at(row: Sequence[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _form(key: str) -> str:
    """What all the cells in a column of times share: that they are stamps, or their unit."""
    return ":" if stamps.parse(key) and not cells.is_number(key) else cells.split_unit(key)[1]


def _is_summary_word(text: str) -> bool:
    return _SUMMARY.fullmatch(text.rstrip(":.").lower().removesuffix("imum")) is not None


def _is_error(text: str) -> bool:
    return text.startswith(("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!"))


@contextmanager
def opened(
    path: str | os.PathLike[str], key: Name, value: Name, decimal: str | None, sheet: Name | None
) -> Iterator[Columns]:
    """Refusals from within name the file. Its doubts become warnings if there is none."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal: '{decimal}' must be '.' or ','.")
    data = read_bytes(Path(path), files.MOST_BYTES)
    with about(str(path)):
        columns = Columns(
            str(path), files.read_sheet(data, [key, value], sheet), key, value, decimal
        )
        yield columns
    for doubt in columns.remarks.doubts:
        warnings.warn(f"{path}: {doubt}", InputWarning, stacklevel=4)
