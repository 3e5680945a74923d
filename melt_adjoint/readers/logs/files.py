"""Tell what kind of file a table is in, and find its header."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from ...errors import InputError
from ..text import decode, unix_lines
from . import cells, delimited, instruments, names, packing, spaced, workbook
from .names import Name
from .sheet import MOST_TITLE_ROWS, Sheet, is_data, is_datum, no_column

MOST_BYTES = 200_000_000
MOST_LINES = 20_000_000
_LONGEST_LINE = 200_000
_LONGEST_HEAD = 400_000
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "cp850", "mac_roman")


def read_sheet(data: bytes, wanted: Sequence[Name], sheet: Name | None) -> Sheet:
    """``wanted`` names the column of times or temperatures, and then that of the values."""
    if data.startswith(b"\x1f\x8b"):
        data = packing.gunzipped(data, MOST_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return workbook.read(data, wanted, sheet, MOST_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or a locked Excel file. Save it as .xlsx, with no password.")
    if sheet is not None:
        raise InputError("is no workbook, so it has no sheets. Remove the key sheet.")
    lines = _lines(data, wanted)
    if not any(lines):
        raise InputError("is empty.")
    if found := instruments.read(lines, wanted):
        return found
    lines, clocks = instruments.without_monitor_clock(lines)
    head = list(_head(lines))
    if found := _find(lines, head, wanted):
        above = head[: found.rows[0][0] - 1] if found.rows else []
        rows = delimited.head_rows(above, found.separator.strip(" ") or "\t")
        return replace(found, above=[row for _, row in rows])
    if clocks and names.matches(["time"], wanted[0]) and (found := _find(lines, head, wanted[1:])):
        return instruments.with_monitor_clock(found, clocks)
    raise no_column(_possible_headers(head[:200], wanted), wanted)


def _find(lines: Sequence[str], head: Sequence[str], wanted: Sequence[Name]) -> Sheet | None:
    found = delimited.read(lines, head, wanted)
    if found and any(is_data(row) for _, row in found.rows[:MOST_TITLE_ROWS]):
        return found
    labelled = instruments.read_labelled(lines, head, wanted)
    if labelled and len(labelled.rows) > 1:
        return labelled
    if found and any(len(row) > 1 for _, row in found.rows):
        return found
    if any(isinstance(name, str) for name in wanted) and _is_delimited(head):
        return found  # Its names would match in pieces, and its rows would not.
    return spaced.read(lines, head, wanted) or found


def _is_delimited(head: Sequence[str]) -> bool:
    """Whether a header and the readings below it have the same separator between their cells."""
    for separator in delimited.SEPARATORS:
        rows = [row for _, row in delimited.head_rows(head, separator)]
        first = next((place for place, row in enumerate(rows) if is_data(row)), 0)
        above = rows[first - 1] if first else []
        is_header = not all(map(cells.starts_with_number, above))
        if is_header and len(above) == len(rows[first]):
            # Numbers with blanks between them show that a comma is only a decimal mark.
            words = (cell.split() for cell in rows[first] if not is_datum(cell))
            if not any(len(parts) > 1 and cells.is_number(parts[0]) for parts in words):
                return True
    return False


def _lines(data: bytes, wanted: Sequence[Name]) -> Sequence[str]:
    # A logger that loses power leaves the rest of its card's block empty.
    if b"\0" not in (written := data.rstrip(b"\0")):
        data = written
    text = decode(data)
    # A stray NUL makes plain text look like UTF-16, but with no line ends.
    if text is None or (b"\0" in data and b"\n" in data and "\n" not in text):
        if (before := data.partition(b"\0")[0]).count(b"\n") and b"\x1a" not in before[:9]:
            line = before.count(b"\n") + 1
            raise InputError(f"line {line} has a NUL byte, as after a loss of power. Remove it.")
        raise InputError("is not a text file. Save it as CSV, in UTF-8 if you can, or as .xlsx.")
    # A name that is asked for shows the code page more surely than any statistics of the bytes.
    foreign = [name for name in map(str, wanted) if not name.isascii()]
    for page in _CODE_PAGES if not all(name in text for name in foreign) else ():
        with suppress(UnicodeError):
            if all(name.encode(page) in data[:_LONGEST_HEAD] for name in foreign):
                text = data.decode(page, errors="replace")
                break
    text = unix_lines(text)
    if text.count("\n") > MOST_LINES:
        raise InputError(f"is above the limit of {MOST_LINES:,} lines. Thin it out.")
    lines = text.split("\n")
    if len(longest := max(lines, key=len)) > _LONGEST_LINE:
        raise InputError(
            f"line {lines.index(longest) + 1} is above the limit of {_LONGEST_LINE:,} characters."
        )
    return lines


def _head(lines: Sequence[str]) -> Iterator[str]:
    length = 0
    for line in lines[:MOST_TITLE_ROWS]:
        if (length := length + len(line)) > _LONGEST_HEAD:
            return
        yield line


def _possible_headers(head: Sequence[str], wanted: Sequence[Name]) -> list[list[str]]:
    """For a message: the lines above the readings, split as the readings are."""
    splits = [delimited.head_rows(head, separator) for separator in delimited.SEPARATORS]
    printed = [list(labels) for line in head if len(labels := instruments.labels(line)) > 1]
    for rows in [*splits, *reversed(spaced.head_rows(head, wanted))]:
        if len(printed) < 2 and any(is_data(row) for _, row in rows):
            return [row for _, row in rows if not is_data(row)]
    return printed or [row for rows in splits for _, row in rows]
