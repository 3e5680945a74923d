"""Unpack gzip files and workbooks, and refuse one that is small on disk and huge inside.

The work of reading grows with the items, which are lines or XML tags, and counting them is quick.
"""

import gzip
import io
import re
import zipfile
import zlib
from itertools import pairwise

from ...errors import InputError

DAMAGED = "is not a text file, nor a workbook that can be read. Save it again as .xlsx or CSV."

#: What any file may unpack to, and what each of its own bytes adds. Readings and their times pack
#: to a byte or more for each line, and for every two tags.
_BYTES, _TAGS, _LINES = (5_000_000, 100), (200_000, 5), (100_000, 1)
#: Of a part of a workbook, or of one row, which openpyxl holds in memory whole.
_MOST_TAGS_AT_ONCE = 400_000
_IS_PARSED = re.compile(r"styles|workbook|sheets/|sharedStrings|Content_Types|\.rels$|^docProps")
_END_OF_ITEM = re.compile(rb"[/:](?:row|si)>|<row ")


def gunzipped(data: bytes, most_bytes: int) -> bytes:
    try:
        with gzip.open(io.BytesIO(data)) as packed:
            text = packed.read(min(most_bytes, _allowed(data, _BYTES)) + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError("is a damaged gzip file. Was it cut short?") from None
    if len(text) > most_bytes:
        raise InputError(f"unpacks to more than the limit of {most_bytes / 1e6:,.0f} MB.")
    mend = "If it is a true log, unpack it first."
    _check_swelling(data, len(text), _BYTES, "bytes", mend)
    _check_swelling(data, max(map(text.count, (b"\n", b"\r"))), _LINES, "lines", mend)
    return text


def check_workbook(data: bytes, most_bytes: int) -> None:
    mend = "Copy the readings into a new workbook, or save them as CSV."
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        entries = archive.infolist()
        if not any(entry.filename.startswith("xl/") for entry in entries):
            raise InputError("is an archive, but no .xlsx workbook. Unpack it, or save it as one.")
        if (size := sum(entry.file_size for entry in entries)) > most_bytes:
            raise InputError(
                f"unpacks to {size / 1e6:,.0f} MB, above the limit of {most_bytes / 1e6:,.0f} MB."
            )
        _check_swelling(data, size, _BYTES, "bytes", mend)
        tags = 0
        for entry in entries:
            content = _part(archive, entry)
            _check_swelling(data, tags := tags + content.count(b"<"), _TAGS, "XML tags", mend)
            if _IS_PARSED.search(entry.filename) and _most_at_once(content) > _MOST_TAGS_AT_ONCE:
                raise InputError(
                    f"has a row or a list in {entry.filename[:60]} that is above the limit of "
                    f"{_MOST_TAGS_AT_ONCE:,} XML tags. {mend}"
                )


def _allowed(data: bytes, limit: tuple[int, int]) -> int:
    return limit[0] + limit[1] * len(data)


def _check_swelling(data: bytes, count: int, limit: tuple[int, int], what: str, mend: str) -> None:
    if count > (most := _allowed(data, limit)):
        raise InputError(
            f"unpacks to more than {most:,} {what}, the limit for a file of "
            f"{len(data) / 1e3:,.0f} kB. {mend}"
        )


def _part(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(DAMAGED)
    # An entry may understate its size, and openpyxl would unpack all of it at once.
    entry.file_size += 1
    with archive.open(entry) as part:
        if len(content := part.read(entry.file_size)) == entry.file_size:
            raise InputError(DAMAGED)
    return content


def _most_at_once(content: bytes) -> int:
    ends = [0, *(found.end() for found in _END_OF_ITEM.finditer(content)), len(content)]
    return max(content.count(b"<", start, end) for start, end in pairwise(ends))
