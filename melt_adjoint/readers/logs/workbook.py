"""Read a sheet of an Excel workbook."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from functools import cached_property, lru_cache
from itertools import chain, islice, repeat
from typing import Any

from ...errors import InputError, suggestion
from . import cells, packing, stamps
from .cells import Row, Spanned, Stored, Unsaved
from .names import Name
from .sheet import MOST_TITLE_ROWS, Sheet, find_header, no_column, tidy

MOST_CELLS = 20_000_000
_MOST_ROWS = 1_048_576  # Excel's own limit.
_MERGED = re.compile(rb"mergeCell ref=[\"']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})")
_FORMULA = rb"(?:[/:]f>|[<:]f [^<>]{0,200}/>)\s*+"
_VALUE = rb"<(?:\w+:)?v>(?!0?<)"
_UNIT_OF_FORMAT = re.compile(r'[0#.,]+((?:\\.|"[^"]*"|[ °])+)')


def read(data: bytes, wanted: Sequence[Name], sheet: Name | None, most_bytes: int) -> Sheet:
    try:
        packing.check_workbook(data, most_bytes)
        # openpyxl warns of styles and extensions that it drops, none of which changes a number.
        with warnings.catch_warnings(action="ignore"):
            book = _Book(data)
            return _find(book, _chosen(book.titles, sheet), wanted)
    except (InputError, ImportError):
        raise
    except Exception:  # A damaged file fails anywhere in zipfile, zlib, the XML parser or openpyxl.
        raise InputError(packing.DAMAGED) from None


def _chosen(titles: list[str], sheet: Name | None) -> list[str]:
    if sheet is None:
        return titles
    for number, title in enumerate(titles, 1):
        if sheet == number or str(sheet).strip().casefold() == title.strip().casefold():
            return [title]
    raise InputError(f"has no sheet '{sheet}'. {suggestion(sheet, titles)}")


def _find(book: "_Book", titles: list[str], wanted: Sequence[Name]) -> Sheet:
    found, heads = [], []
    for title in titles:
        rows = book.rows(title)
        head = list(islice(rows, MOST_TITLE_ROWS))
        heads += [row for _, row in head[:50]]
        if header := find_header(head, wanted):
            found.append((title, header, head, rows))
    if not found:
        raise no_column(heads, wanted)
    if len(found) > 1:
        choices = " or ".join(f'sheet = "{title}"' for title, *_ in found[:9])
        raise InputError(
            f"has these columns on {len(found)} sheets. Add {choices} beside its file."
        )
    _, (place, row), head, rows = found[0]
    above = [texts for _, texts in head[:place]]
    return Sheet(row, list(chain(head[place:], rows)), above=above)


class _Book:
    """The text of each cell, as a spreadsheet would show it."""

    def __init__(self, data: bytes) -> None:
        self._data, self._room = data, MOST_CELLS
        self._values = self._open(data_only=True)
        self._parts = {sheet.name: rel.target for sheet, rel in self._values.parser.find_sheets()}
        self.titles = [page.title for page in self._values.wb.worksheets]

    def rows(self, title: str) -> Iterator[Row]:
        source = self._values.archive.read(self._parts[title])
        merged, placeholders = _Merged(source), self._placeholders(source)
        formulas = _cells(self._formulas.wb[title]) if placeholders else repeat(())
        del source
        for line, row in enumerate(_cells(self._values.wb[title]), 1):
            texts = ["" if cell.value is None else _text(cell) for cell in row]
            for index, twin in enumerate(next(formulas)):
                # A formula may well give an empty text.
                is_missing = row[index].value in placeholders and row[index].data_type != "str"
                if twin.data_type == "f" and is_missing:
                    texts[index] = Unsaved(twin.coordinate)
            self._spend(len(row) + 1 + merged.fill(line, texts), line)
            while texts and not texts[-1]:
                texts.pop()
            if texts:
                yield line, texts

    def _open(self, *, data_only: bool) -> Any:
        from openpyxl.reader.excel import ExcelReader

        reader = ExcelReader(
            io.BytesIO(self._data), read_only=True, data_only=data_only, keep_links=False
        )
        reader.read()
        return reader

    @cached_property
    def _formulas(self) -> Any:
        return self._open(data_only=False)

    def _placeholders(self, source: bytes) -> tuple[int | None, ...]:
        """What a formula that was never worked out has for a value, if the sheet may hold one."""
        if not re.search(rb"%s(?!%s)" % (_FORMULA, _VALUE), source):
            return ()
        # Some programs write a 0 for each, and ask the spreadsheet to work them out.
        settings = self._values.archive.read(self._values.parser.workbook_part_name)
        is_left_to_do = re.search(rb"fullCalcOnLoad=.(?:1|true)", settings)
        return (None, 0) if is_left_to_do and not re.search(_FORMULA + _VALUE, source) else (None,)

    def _spend(self, count: int, line: int) -> None:
        self._room -= count
        if self._room < 0 or line > _MOST_ROWS:
            raise InputError(
                f"is above the limit of {MOST_CELLS:,} cells or {_MOST_ROWS:,} rows. Save only "
                "the columns that are needed."
            )


def _cells(page: Any) -> Iterator[Sequence[Any]]:
    page.reset_dimensions()  # Some programs state a wrong size.
    return page.iter_rows()


class _Merged:
    """A merged cell holds its text in its first place only, but it stands for all of them."""

    def __init__(self, source: bytes) -> None:
        from openpyxl.utils import range_boundaries

        self._by_top: dict[int, list[tuple[int, int, int]]] = {}
        for found in _MERGED.finditer(source):
            left, top, right, bottom = range_boundaries(found[1].decode())
            self._by_top.setdefault(top, []).append((left - 1, right, bottom))
        self._open: list[tuple[int, int, int, str]] = []

    def fill(self, line: int, texts: list[str]) -> int:
        """Takes each row in turn. Returns the number of cells that it has filled."""
        self._open = [span for span in self._open if span[2] >= line]
        for left, right, bottom in self._by_top.get(line, ()):
            # A title alone in its row is no name of the columns that it lies over.
            if left < len(texts) and (left > 0 or sum(map(bool, texts)) > 1):
                self._open.append((left, right, bottom, texts[left]))
        for left, right, _, text in self._open:
            texts += [""] * (right - len(texts))
            copy = text if isinstance(text, Stored | Unsaved) else Spanned(text)
            texts[left:right] = [text, *[copy] * (right - left - 1)]
        return sum(right - left for left, right, *_ in self._open)


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime) and value.year <= 1900:  # A time of more than a day.
        value -= datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        return stamps.as_clock(value.total_seconds())
    if isinstance(value, datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        if cell.number_format.endswith("%") and "\\%" not in cell.number_format:
            return f"{100 * value:.15g}%"
        number = Stored(value)
        if unit := _unit_of(cell.number_format):
            number.unit = unit
        return number
    return tidy([str(value)[: cells.LONGEST + 1]])[0]


@lru_cache(maxsize=256)
def _unit_of(number_format: str) -> str:
    """What a format such as 0.0 "°F" shows after the number."""
    found = _UNIT_OF_FORMAT.fullmatch(number_format.partition(";")[0])
    return re.sub(r'["\\]', "", found[1]).strip() if found else ""
