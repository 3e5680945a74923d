"""The materials of library.toml. Reading it needs no Firedrake."""

import tomllib
from pathlib import Path
from typing import Any

LIBRARY: dict[str, dict[str, Any]] = tomllib.loads(
    Path(__file__).with_suffix(".toml").read_text(encoding="utf-8")
)
#: The keys of an entry that are no properties.
ABOUT = ("source", "range")
_OTHER_NAMES = {
    "aluminum": "aluminium",
    "316l": "steel-316L",
    "304l": "steel-304L",
    "octadecane": "n-octadecane",
    "ice": "water",
    "paraffin": "paraffin-RT35HC",
    "rt35hc": "paraffin-RT35HC",
    "rt42": "paraffin-RT42",
    "rt55": "paraffin-RT55",
    "ats58": "salt-hydrate-ATS58",
}


def library_name(name: str) -> str | None:
    """The entry that a name stands for, whatever its letter case and hyphens."""
    plain = name.strip().lower().replace(" ", "-").replace("_", "-")
    return ({entry.lower(): entry for entry in LIBRARY} | _OTHER_NAMES).get(plain)
