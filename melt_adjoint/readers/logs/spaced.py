"""Tables with spaces between the columns, where a name may hold a space and a cell be blank."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ...errors import InputError
from . import cells, names, stamps
from .cells import Row
from .names import Name
from .sheet import Sheet, find_header, is_data, is_datum


class Word(NamedTuple):
    """A piece of a line, with its place in it."""

    text: str
    start: int
    end: int


Line = tuple[int, list[Word]]

_MARK = re.compile(r"\s*(?:#+|%+|//|!)")
_WORD = re.compile(r'"[^"]{0,300}"|\S+')
_PHRASE = re.compile(r'"[^"]{0,300}"|\S+(?: [^\s"]+)*')
_HALF_OF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_NAME_OF_CLOCK = re.compile("time|clock|zeit|hour|heure|hora|utc|hh", re.IGNORECASE)
_OWN_MEND = "or save the table with commas or tabs between the columns."


def _split(line: str, pattern: re.Pattern[str]) -> list[Word]:
    return [Word(found[0].strip('"'), *found.span()) for found in pattern.finditer(line)]


def _texts(words: Sequence[Word]) -> list[str]:
    return [word.text for word in words]


def _unmarked(line: str) -> str:
    """Without a comment's mark, and with all else in its place."""
    mark = _MARK.match(line)
    return " " * mark.end() + line[mark.end() :] if mark else line


def _join(first: Word, second: Word) -> Word:
    return Word(f"{first.text} {second.text}", first.start, second.end)


def _names(line: str, wanted: Sequence[Name]) -> list[Word]:
    """The words of a header, joined where a unit or a name that is asked for shows they belong."""
    phrases = [
        r"\s+".join(map(re.escape, name.split())) + r"(?![^\s(\[])\S*"
        for name in sorted(map(str, wanted), key=len, reverse=True)
        if " " in name.strip()
    ]
    words: list[Word] = []
    for word in _split(line, re.compile("|".join([*phrases, _WORD.pattern]), re.IGNORECASE)):
        last = words[-1].text if words else ""
        is_open = len(last) < 80 and sum(map(last.count, "([")) > sum(map(last.count, ")]"))
        if words and len(last) < names.LONGEST and (is_open or word.text[:1] in ("(", "[", "°")):
            words[-1] = _join(words[-1], word)
        else:
            words.append(word)
    return words


def _with_numbers(header: list[Word]) -> list[Word]:
    """With names such as Wall 2 made whole."""
    words: list[Word] = []
    for word in header:
        if words and word.text.isdigit() and words[-1].text.isalpha():
            words[-1] = _join(words[-1], word)
        else:
            words.append(word)
    return words


def head_rows(head: Sequence[str], wanted: Sequence[Name]) -> list[list[Row]]:
    """The first lines, split in each of the ways that a header may be."""
    lines = [(number, _unmarked(line)) for number, line in enumerate(head, 1) if line.strip()]
    return [
        [(number, _texts(_names(line, wanted))) for number, line in lines],
        [(number, _texts(_split(line, _PHRASE))) for number, line in lines],
    ]


def read(lines: Sequence[str], head: Sequence[str], wanted: Sequence[Name]) -> Sheet | None:
    for rows in head_rows(head, wanted):
        if found := find_header(rows, wanted):
            break
    else:
        return None
    place, header = found
    skipped = rows[place - 1][0] if place else 0
    title = _unmarked(lines[skipped - 1]) if any(header) else ""
    readings, others = _sort_lines(lines, skipped)
    if not readings:
        return Sheet(header, [(number, _texts(words)) for number, words in others], " ")
    narrow = _names(title, wanted)
    choices = [_split(title, _PHRASE), _with_numbers(narrow), narrow]
    choices = [words for words in choices if names.has_all(_texts(words), wanted)]
    # A date and a clock are one cell or two, as the header has it.
    layouts = [_Arrangement(readings)]
    if any(":" in word.text for word in readings[0][1]):
        layouts.append(_Arrangement([(number, _with_stamps(words)) for number, words in readings]))
    if not title:
        layout, header = layouts[0], [""] * layouts[0].width
    else:
        layout, header = _match(layouts, choices, wanted, skipped)
    placed = [(number, layout.cells(number, words)) for number, words in layout.readings]
    for number, words in others:
        is_above = number < readings[0][0]
        row = layout.units(number, lines[number - 1]) if is_above else None
        placed.append((number, row or [" ".join(_texts(words))]))
    return Sheet(header, sorted(placed), " ")


def _sort_lines(lines: Sequence[str], skipped: int) -> tuple[list[Line], list[Line]]:
    """Those with readings, and the others."""
    readings, others = [], []
    for number, line in enumerate(lines[skipped:], skipped + 1):
        words: list[Word] = []
        for word in _split(line, _WORD):
            if words and ":" in words[-1].text[:12] and _HALF_OF_DAY.fullmatch(word.text):
                words[-1] = _join(words[-1], word)
            else:
                words.append(word)
        if words and not _MARK.match(line) and (is_datum(words[0].text) or is_data(_texts(words))):
            readings.append((number, words))
        elif words:
            others.append((number, words))
    return readings, others


def _with_stamps(words: list[Word]) -> list[Word]:
    clock = next((place for place, word in enumerate(words) if ":" in word.text), 0)
    for first in range(max(clock - 4, 0), clock):
        text = " ".join(_texts(words[first : clock + 1]))
        if stamps.parse(text):
            stamp = Word(text, words[first].start, words[clock].end)
            return [*words[:first], stamp, *words[clock + 1 :]]
    return words


class _Arrangement:
    """Where the columns are, as the full rows show."""

    def __init__(self, readings: list[Line]) -> None:
        self.readings = readings
        # Words after a row's last number may be one note, so they do not count.
        counts = Counter(_up_to_last_number(words) for _, words in readings)
        self.width = max(
            count for count, rows in counts.items() if 20 * rows >= max(counts.values())
        )
        self.has_notes = any(len(words) > self.width for _, words in readings)
        full = [words[: self.width] for _, words in readings if len(words) >= self.width]
        columns = list(zip(*full, strict=True))
        self._spans = [
            (min(word.start for word in column), max(word.end for word in column))
            for column in columns
        ]
        self.is_aligned = all(
            len({word.start for word in column}) == 1
            or len({word.end for word in column}) == 1
            or len({word.start + word.text.find(".") for word in column}) == 1
            for column in columns
        ) and any(
            after.start - before.end > 1
            for _, words in readings
            for before, after in pairwise(words)
        )

    def columns_under(self, word: Word) -> list[int]:
        return [n for n, (a, b) in enumerate(self._spans) if word.start < b and a < word.end]

    def _by_position(self, words: Sequence[Word]) -> list[str] | None:
        row = [""] * self.width
        for word in words:
            columns = self.columns_under(word)
            if not self.is_aligned or len(columns) != 1 or row[columns[0]]:
                return None
            row[columns[0]] = word.text
        return row

    def cells(self, number: int, words: list[Word]) -> list[str]:
        texts = _texts(words)
        count = _up_to_last_number(words)
        if count == self.width or (count < self.width <= len(words) and not self.is_aligned):
            return texts
        if count > self.width:
            if not cells.is_number(texts[self.width]):
                return [*texts[: self.width], " ".join(texts[self.width :])]
        elif row := self._by_position([word for word in words if word.start < self._spans[-1][1]]):
            return row
        elif count <= 1:
            return [" ".join(texts)]
        elif len(words) >= self.width:
            return texts
        raise InputError(
            f"line {number} has {len(words)} cells where others have {self.width}, and the spaces "
            f"do not show which is which. Write NaN for a missing reading, {_OWN_MEND}"
        )

    def units(self, number: int, line: str) -> list[str] | None:
        """A line between the header and the readings, if its words can be put in columns."""
        choices = [_split(_unmarked(line), pattern) for pattern in (_PHRASE, _WORD)]
        for words in choices:
            if len(words) == self.width:
                return _texts(words)
        if row := self._by_position(choices[0]):
            return row
        texts = _texts(choices[1])
        if len(texts) <= 2 * self.width and any(
            names.seconds_in(text) or re.search("°|[WJ]/", text) for text in texts
        ):
            raise InputError(
                f"line {number} has units, but the spaces do not show which column each belongs "
                f"to. Write - for a column without one, {_OWN_MEND}"
            )
        return None


def _up_to_last_number(words: Sequence[Word]) -> int:
    for count in range(len(words), 0, -1):
        text = words[count - 1].text
        if cells.starts_with_number(text) or text.lower() == "nan" or stamps.parse(text):
            return count
    return 1


def _match(
    layouts: list[_Arrangement], choices: list[list[Word]], wanted: Sequence[Name], line: int
) -> tuple[_Arrangement, list[str]]:
    """The layout that the header fits, and a name for each of its columns."""
    for words in choices:
        for layout in layouts:
            is_whole = layout is layouts[-1] or _names_the_clock(layout, words, wanted[0])
            if len(words) == layout.width and is_whole:
                return layout, _texts(words)
    for layout in reversed(layouts):
        for words in choices if layout.is_aligned else ():
            header = [""] * layout.width
            for word in words:
                for column in layout.columns_under(word)[:1]:
                    header[column] = f"{header[column]} {word.text}".strip()
            if all(header) and names.has_all(header, wanted):
                return layout, header
    layout = layouts[-1]
    for words in choices[-1:]:
        texts = _texts(words)
        if layout.has_notes and len(texts) == layout.width + 1:
            return layout, texts
        # Names that are asked for are whole, so at either end their places are certain.
        asked = {index for name in wanted for index in names.matches(texts, name)}
        left = next(index for index in range(len(texts) + 1) if index not in asked)
        right = next(
            count for count in range(len(texts) + 1) if len(texts) - count - 1 not in asked
        )
        if left + right >= len(asked) and len(asked) <= layout.width < len(texts):
            right = len(asked) - left
            middle = [""] * (layout.width - left - right)
            return layout, [*texts[:left], *middle, *texts[len(texts) - right :]]
    raise InputError(
        f"line {line}: the header's words do not match the {layout.width} columns below it. Put "
        f"quotes round each name that has a space, {_OWN_MEND}"
    )


def _names_the_clock(layout: _Arrangement, header: list[Word], time: Name) -> bool:
    """If not, a count of words that fits a date and a clock apart is only a coincidence."""
    return any(
        _NAME_OF_CLOCK.search(name.text) or names.matches([name.text], time)
        for name, word in zip(header, layout.readings[0][1], strict=False)
        if ":" in word.text
    )
