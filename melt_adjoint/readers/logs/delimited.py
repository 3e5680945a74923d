"""Tables with a comma, a semicolon, a tab or a bar between the columns."""

import csv
from collections.abc import Iterator, Sequence
from itertools import islice

from ...errors import InputError
from . import names
from .cells import Row
from .names import Name
from .sheet import Sheet, find_header, is_data, tidy

# A comma comes last, because it may be a decimal mark beside any of the others.
SEPARATORS = ("\t", ";", "|", ",")
_MOST_LINES_OF_A_NAME = 4


def head_rows(head: Sequence[str], separator: str) -> list[Row]:
    """Each line is read afresh, so that a stray quote in a title hides nothing below it."""
    rows, place = [], 0
    while place < len(head):
        lines = [f"{line}\n" for line in head[place : place + _MOST_LINES_OF_A_NAME]]
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            row, length = next(reader), reader.line_num
        except csv.Error:
            row, length = _alone(head[place], separator), 1
        place += length
        if any(row := tidy(row)):
            rows.append((place, row))
    return rows


def _alone(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def read(lines: Sequence[str], head: Sequence[str], wanted: Sequence[Name]) -> Sheet | None:
    """``head`` is as many of the first lines as may hold the header."""
    found = []
    for separator in SEPARATORS:
        if any(separator in line for line in head):
            rows = head_rows(head, separator)
            if (header := find_header(rows, wanted)) and len(header[1]) > 1:
                place, row = header
                has_data = any(is_data(below) for _, below in rows[place:])
                found.append((has_data, separator, rows[place - 1][0] if place else 0, row))
                if has_data:
                    break
    if not found:
        return None
    _, separator, skipped, row = max(found, key=lambda entry: entry[0])
    rows = list(body(lines, separator, skipped))
    # A mark before the names is no column, unless the rows have a cell for it.
    is_marked = row[0] in names.COMMENT_MARKS and not lines[skipped - 1].startswith('"')
    if is_marked and all(len(cells) < len(row) for _, cells in rows if is_data(cells)):
        row = row[1:]
    return Sheet(row, rows, separator)


def body(lines: Sequence[str], separator: str, skipped: int) -> Iterator[Row]:
    reader = csv.reader(
        (f"{line}\n" for line in islice(lines, skipped, None)),
        delimiter=separator,
        skipinitialspace=True,
    )
    last = skipped
    try:
        for row in reader:
            first, last = last + 1, skipped + reader.line_num
            if any(is_data(tidy(line.split(separator))) for line in lines[first:last]):
                raise InputError(
                    f"line {first} opens a quotation that takes in the rows below it. Close it."
                )
            if any(row := tidy(row)):
                yield first, row
    except csv.Error:
        raise InputError(
            f"line {last + 1} has a cell that never ends. Close its quotation, or remove it."
        ) from None
