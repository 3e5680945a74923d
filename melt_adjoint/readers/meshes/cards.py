"""Divide an Abaqus input file, with those that it includes, into keywords and their data."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError
from ..text import read_text
from .allowance import MOST_BYTES, Allowance

#: What a line, or a member of a set, takes once it is read.
LINE_BYTES = 100
_MOST_FILES = 200
# After a keyword's line that ends in a comma, these are more options. Anything else is data.
_OPTION = re.compile(r"[A-Za-z][\w ]*=|(?:GENERATE|INTERNAL|UNSORTED)\s*(?:,|$)", re.IGNORECASE)


@dataclass(eq=False)
class Card:
    """A keyword's line, with its options and the lines of data below it."""

    keyword: str
    options: dict[str, str]
    where: str
    lines: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        return [
            [word.strip().strip('"') for word in line.rstrip(", \t").split(",")]
            for line in self.lines
        ]

    @property
    def size(self) -> int:
        return LINE_BYTES * (1 + len(self.lines)) + sum(map(len, self.lines))


class Deck:
    """All the cards of an input file, in order."""

    def __init__(self, path: Path) -> None:
        self.cards = [Card("", {}, "line 1")]
        self.included: list[Path] = []
        self.allowance = Allowance()
        self._read(path, [])

    def _read(self, path: Path, within: list[Path]) -> None:
        text = read_text(path, MOST_BYTES)
        is_new = self.allowance.admit(path)
        self.allowance.spend(len(text) + (0 if is_new else LINE_BYTES * text.count("\n")))
        lines = [
            (number, line)
            for number, line in enumerate(map(str.strip, text.split("\n")), 1)
            if line.strip(", \t") and not line.startswith("**")
        ][::-1]
        while lines:
            number, line = lines.pop()
            if not line.startswith("*"):
                self.cards[-1].lines.append(line)
                continue
            parts = [line]
            while parts[-1].endswith(",") and lines and _OPTION.match(lines[-1][1]):
                parts.append(lines.pop()[1])
            card = _card("".join(parts), f"line {number}" + f" of {path.name}" * bool(within))
            if card.keyword != "INCLUDE":
                self.cards.append(card)
            if "INPUT" in card.options and card.keyword in ("INCLUDE", "NODE", "ELEMENT"):
                self._include(card, [*within, path])

    def _include(self, card: Card, within: list[Path]) -> None:
        other = within[-1].parent / card.options["INPUT"].replace("\\", "/")
        if len(within) > 20 or len(self.included) >= _MOST_FILES:
            raise InputError(f"includes itself, or more than {_MOST_FILES} files.")
        self.included.append(other)
        try:
            self._read(other, within)
        except InputError as error:
            if len(within) > 1:
                raise
            raise InputError(f"includes a file at {card.where}: {error}") from None


def _card(line: str, where: str) -> Card:
    keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', line[1:]) or [""]
    options = {
        key.strip().upper(): value.strip().strip('"')
        for key, _, value in (word.partition("=") for word in words)
    }
    return Card(keyword.replace(" ", "").upper(), options, where)
