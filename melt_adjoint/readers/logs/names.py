"""Match the names that a case asks for to a header's, and find the units that those state."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

#: A column's name, or its number from 1.
Name = str | int

COMMENT_MARKS = ("#", "%", "//", "!")
LONGEST = 300
SECONDS = {
    word: seconds
    for words, seconds in {
        "ns nanosecond nanoseconds": 1e-9,
        "us μs usec micros microsecond microseconds": 1e-6,
        "ms msec msecs millis millisec millisecond milliseconds": 1e-3,
        "s sec secs second seconds sek sekunden secondes": 1.0,
        "min mins minute minutes minuten minutos": 60.0,
        "h hr hrs hour hours std stunden heures horas": 3600.0,
        "d doy day days tage jours": 86400.0,
        "week weeks": 604800.0,
        "yr year years": 31557600.0,
    }.items()
    for word in words.split()
}

_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\}|<([^<>]*)>")
_AFTER_SIGN = re.compile(r"(.+?)(?:,\s*|\s+in\s+|\s*/\s*)(.+)")
_BARE_UNIT = re.compile(
    r"(.+?)(?:[\s_-]+|(?=[°℃℉]))"
    r"((?:°|[Dd]eg_?\s?)[CF]|[℃℉%CFK]|(?i:celsius|kelvin|fahrenheit)|pct|[mc]m"
    r"|[kMm]?[WJ](?:[_/ ]|_per_)?(?:[mc]?m\^?-?[23²³]|k?g|m_?K|k?g_?K))"
)
#: What a logger adds to the name of a channel, after its unit.
_STATISTIC = re.compile(r"(?:[\s_.-]+(?:avg|ave|average|mean|max|min|smp|inst|\d+))+\.?$", re.I)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_QUANTITY = re.compile(r"(?<![\w.])[\d.,]*\d ?(?:°|deg\w* ?)?\s?[^\s,;]*")
_MENTION = re.compile(
    r"(?:[°º]\s?|(?i:deg(?:rees?)?)[ _.]?)(?i:[cf])(?![a-z])|[℃℉]|(?i:fahrenheit|celsius|kelvin)"
    r"|(?<![A-Za-z])[^\W\d_]{1,4}/[\w²³^/()·]{1,12}"
)
_UNIT_OF_TIMES = re.compile(
    r"\btimes?(?:(?: is| are| given)* (?:in|units?|base)\W{1,4}| ?[(\[/])([a-z]+)\b(?![)\]] ?:)",
    re.IGNORECASE,
)
_LAST_WORD = re.compile(r"(?:(.*)[\s_/,-])?([^\W\d_]+)\.?")


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A name without what people do not notice: its case, its spaces and a comment's mark."""
    name = unicodedata.normalize("NFKC", name[:LONGEST].replace("º", "°"))
    return " ".join(name.lstrip("#%!/ ").casefold().split())


def matches(header: Sequence[str], wanted: Name) -> list[int]:
    """The columns that a name could mean. It may leave out the unit."""
    if isinstance(wanted, int):
        return [wanted - 1] if 1 <= wanted <= len(header) else []
    if not wanted:
        return [0] if header and not header[0] else []
    key = plain(wanted)
    near = [(index, name) for index, name in enumerate(header) if key in plain(name)]
    return (
        [index for index, name in near if name == wanted]
        or [index for index, name in near if plain(name) == key]
        or [index for index, name in near if key in _stems(name[:LONGEST])]
    )


def has_all(header: Sequence[str], wanted: Sequence[Name]) -> bool:
    return all(matches(header, name) for name in wanted)


def _stems(name: str) -> set[str]:
    bare = _BRACKETS.sub("", name).strip()
    stems = [bare, *(name[: bracket.start()] for bracket in _BRACKETS.finditer(name))]
    # What follows a slash may be half of the name, as in T snow/ice.
    if (signed := _AFTER_SIGN.fullmatch(bare.rstrip("/"))) and (
        "," in bare or _BARE_UNIT.fullmatch(f"a {signed[2]}") or seconds_in(signed[2])
    ):
        stems.append(signed[1].rstrip("."))
    if suffixed := _BARE_UNIT.fullmatch(bare):
        stems.append(suffixed[1])
    if (last := _LAST_WORD.fullmatch(bare)) and last[1] and seconds_in(last[2]):
        stems.append(last[1])
    return {plain(stem.rstrip("/ ")) for stem in stems}


def bracketed(name: str) -> list[str]:
    """What stands in brackets, the last first. Angle brackets hold a label."""
    found = [match[1] or match[2] or match[3] for match in _BRACKETS.finditer(name[:LONGEST])]
    return [re.sub("^in ", "", text.strip()) for text in reversed(found) if text and text.strip()]


def trailing(name: str) -> list[str]:
    """What may be a unit at the end of a name, or only the end of the name."""
    bare = _STATISTIC.sub("", _BRACKETS.sub("", name[:LONGEST]).strip())
    found = []
    if suffixed := _BARE_UNIT.fullmatch(bare):
        unit = re.sub(r"(?<=[WJ])(?:_per_|_|(?=[mck]|g))(?!.*-)", "/", suffixed[2])
        found.append(unit.replace("deg_", "deg").replace("_", " "))
    if signed := _AFTER_SIGN.fullmatch(bare):
        found.append(signed[2])
    return found


def mentioned(name: str, titles: Sequence[str]) -> list[str]:
    """What may be a unit anywhere in a column's name, and then in the text above the readings."""
    name = name[:LONGEST]
    # As in TempF, temp_f, tmpf, AirTF_Avg and Temp_F_wall; but TC1 is a thermocouple.
    found = [word.upper() for word in _WORD.findall(name) if word.upper() in ("C", "F", "K")]
    found += map(str.upper, re.findall(r"(?i:te?mp(?:erature)?([cfk])(?![a-z]))", name))
    found += re.findall(r"(?<=[a-z]T)[CFK](?![A-Za-z\d])", name)
    parts = re.split(r"(?<=[_\s])(?=[A-Za-z])", name)[:12]
    for count in range(len(parts), 1, -1):
        found += trailing("".join(parts[:count]).rstrip("_ "))
    text = _QUANTITY.sub(" ", "\n".join(title[:LONGEST] for title in titles))
    found += _MENTION.findall(f"{name}\n{text}")
    found += re.findall(r"(?i:units?|scale)\W{1,5}([CFK])(?!\w)", text)
    found += [unit for title in titles for unit in bracketed(title)]
    return list(dict.fromkeys(found))


def mentioned_time(name: str, titles: Sequence[str], near: Sequence[str]) -> str | None:
    """A unit of time other than the second, in or near a name or in a title that speaks of time."""
    text = _QUANTITY.sub(" ", "\n".join(title[:LONGEST] for title in titles))
    said = _UNIT_OF_TIMES.findall(text)
    words = [word for word in _WORD.findall(name[:LONGEST]) if len(word) > 1]
    words += [*said, *(word for word in near if len(word) > 1)]
    return next((word for word in words if seconds_in(word) not in (None, 1)), None)


def seconds_in(unit: str) -> float | None:
    return SECONDS.get(plain(unit).strip("()[]. "))


def time_units(name: str) -> list[str]:
    """The words of a name that may state the unit of its times."""
    last = _LAST_WORD.fullmatch(_BRACKETS.sub("", name[:LONGEST]).strip())
    first = re.match(r"(\w+) (?:since|from|after|elapsed)\b", name, re.IGNORECASE)
    camel = re.search(r"[a-z](Ms|Millis|Min|Minutes|Hours|Days)$", name[:LONGEST])
    words = [last and last[2], first and first[1], camel and camel[1]]
    return [*bracketed(name), *(word for word in words if word and seconds_in(word))]
