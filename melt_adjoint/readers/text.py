"""Read a text file however an editor or a spreadsheet saved it."""

import codecs
from pathlib import Path

from ..errors import UnreadableFile

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        if not path.is_file():
            raise UnreadableFile(
                f"{path} {'is not a file' if path.exists() else 'does not exist'}."
            )
        if (size := path.stat().st_size) > most_bytes:
            raise UnreadableFile(
                f"{path} has {size / 1e6:,.0f} MB, above the limit of {most_bytes / 1e6:,.0f} MB."
            )
        return path.read_bytes()
    except OSError as error:
        raise UnreadableFile(f"{path} cannot be read: {error.strerror}.") from None


def read_text(path: Path, most_bytes: int) -> str:
    """The text of a file, with Unix line ends."""
    text = decode(read_bytes(path, most_bytes))
    if text is None:
        raise UnreadableFile(
            f"{path} is not a text file. Save it as plain text, in UTF-8 if you can."
        )
    return unix_lines(text)


def unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def decode(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data:
        encoding = "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Windows code pages agree on digits and keys. Were this the wrong one, a name would fail
        # to match and say so, and no number would change.
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    return None if "\0" in text else text
