"""Undo the many ways of writing a unit, down to its words and their powers."""

import re
import unicodedata

LONGEST = 60
# The odd signs are what other code pages and hasty loggers make of a degree sign.
_DEGREES = re.compile(
    r"(?:Â?[°º˚ø¡\ufffd]|(?<!delta_)(?i:deg(?:rees?)?)[ ._]?|^[*o'?])\s?"
    r"(?i:(c)(?:elsius)?|(f)(?:ahrenheit)?|(k)(?:elvin)?)(?![a-z])"
)
_TOKEN = re.compile(
    r"(?P<word>[^\W\d]+|%)(?:(?:\^|\*\*)?(?P<power>[-+]?\d)(?!\d))?"
    r"|(?P<sign>[/()])|1(?=\s*/)|[\s*·⋅∙×.-]"
)
_WORDS = {
    **dict.fromkeys(["C", "celsius", "Celsius", "centigrade"], "degC"),
    **dict.fromkeys(["F", "Fahr", "fahrenheit", "Fahrenheit"], "degF"),
    **dict.fromkeys(["k", "kelvin", "Kelvin"], "K"),
    **dict.fromkeys(["%", "pct"], "percent"),
    **dict.fromkeys(["mil", "mils"], "thou"),
    **dict.fromkeys(["cp", "cps", "CP", "cPs"], "cP"),
    **dict.fromkeys(["gm", "gms"], "g"),
    "w": "W",
    "MMBtu": "megaBtu",
    "MMBTU": "megaBtu",
}
#: These mean the same in any letter case.
_ANY_CASE = {
    **{word.lower(): word for word in ("kW", "kJ", "kg", "kWh", "kcal", "Btu", "kBtu", "ft", "lb")},
    **dict.fromkeys(["hr", "hrs"], "h"),
    **dict.fromkeys(["min", "mins"], "min"),
    **dict.fromkeys(["sec", "secs"], "s"),
    **dict.fromkeys(["lbm", "lbs"], "lb"),
}
#: Words that pint knows, or nearly, but that their users do not agree on; and what to write.
_AMBIGUOUS = {
    r"(?i:k?tons?)|[mM][tT]": "tonne, short_ton or long_ton",
    r"(?i:k?grs?)": "g or grain",
    r"(?i:mbtuh?|mbh)": "kBtu for a thousand Btu or MMBtu for a million",
    r"(?i:k?gal(?:lon)?s?|pints?|pt|quarts?|qt|floz|cups?|gpm|gph)": "L or m3",
    r"(?i:barrels?|bbls?|bushels?|bu)": "L or m3",
    r"(?i:cwt|hundredweights?)": "kg or lb",
    r"Cals?|Calories?": "cal or kcal",
}
# Below the line, mK is a metre times a kelvin, never a millikelvin.
_GLUED_BELOW = re.compile(r"([mc]?m|k?g|lb|ft)([KCFk])")
_GLUED = re.compile(r"([kMm]?[WJ]|kg)([mc]?m|k?g)|(m?Pa)(s)")
#: What a word such as KgK, Ns or hrft is made of, if it makes no sense as it stands.
_PART = r"(?i:kg|kj|kw|k?cal|btu|hr|sec|ft|lb)|m?Pa|m?N|[WJ]|in|[mc]?m|[ghsKCFRk]"
_POWER_FIRST = re.compile(
    r"\b(?:(sq)(?:uare)?|cu(?:bic)?)[. ]*([mc]?m|ft|in|met(?:re|er)|foot|inch)\b"
)

#: Each word of a unit, with its power.
Factors = tuple[tuple[str, int], ...]


def spelt(text: str, *, splits: bool = False) -> Factors | None:
    """All that follows a slash is below the line, as in W/m K, until its bracket closes.

    With ``splits``, each word that can be is taken for several that have been run together.
    """
    if not 0 < len(text) <= LONGEST:
        return None
    text = text.strip().replace("℃", "°C").replace("℉", "°F").replace("Â", "")
    text = re.sub(r"Δ ?(?=°|deg)", "delta_", text).replace("delta_°", "delta_deg")
    text = _POWER_FIRST.sub(lambda m: f"{m[2]}{2 if m[1] else 3}", text.replace("°R", " degR"))
    text = _DEGREES.sub(lambda m: " K" if m[3] else " degC" if m[1] else " degF", text)
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").strip()
    if text in ("1", "-"):
        return ()
    text = re.sub(r"\^[({]([-+]?\d)[)}]", r"^\1", text.replace(" per ", "/"))
    if "MW" not in text:  # In a header in capitals, that could be either mW or MW.
        text = re.sub(r"(?<=/)\(?C?M(?=K?\b|\d)", lambda found: found[0].lower(), text)
    text = re.sub(r"\s*(\^|\*\*)\s*", "^", text)
    factors: list[tuple[str, int]] = []
    outer, side, position = [1], 1, 0
    while position < len(text):
        if (token := _TOKEN.match(text, position)) is None:
            return None
        position = token.end()
        if token["sign"] == "/":
            side = -outer[-1]
        elif token["sign"] == "(":
            outer.append(side)
        elif token["sign"] == ")":
            side = outer.pop()
            if not outer:
                return None
        elif word := token["word"]:
            *first, last = map(_usual_word, _parts(word, side, splits=splits))
            factors += [(part, side) for part in first]
            last = "degR" if last == "R" and side < 0 else last  # Alone, R may be any label.
            factors.append((last, side * int(token["power"] or 1)))
    return tuple(sorted(factors)) if factors and len(outer) == 1 else None


def _parts(word: str, side: int, *, splits: bool) -> list[str]:
    if glued := _GLUED.fullmatch(word) or (side < 0 and _GLUED_BELOW.fullmatch(word)):
        return [part for part in glued.groups() if part]
    if splits and _usual_word(word) == word and word not in ("min", "mins"):
        parts = re.findall(_PART, word)
        return parts if "".join(parts) == word else [word]
    return [word]


def _usual_word(word: str) -> str:
    return _WORDS.get(word) or _ANY_CASE.get(word.lower(), word)


def meanings(word: str) -> str | None:
    """What to write in place of a word that is ambiguous."""
    return next((mend for words, mend in _AMBIGUOUS.items() if re.fullmatch(words, word)), None)
