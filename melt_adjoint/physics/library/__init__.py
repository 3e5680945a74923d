"""The library of materials, in the TOML files beside this one. Reading it needs no Firedrake."""

import tomllib
from pathlib import Path
from typing import Any

from ...errors import InputError, suggestion

LIBRARY: dict[str, dict[str, Any]] = {
    name: entry
    for file in ("materials", "foods", "surroundings", "storage")
    for name, entry in tomllib.loads(
        Path(__file__).with_name(f"{file}.toml").read_text("utf-8")
    ).items()
}
#: The keys of an entry that are no properties.
ABOUT = ("source", "range", "kind")
_MAKERS = ("Axiotherm-", "Rubitherm-")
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
    # A product goes by its own name too, unless an entry of a straight line has had that name.
    short = {
        entry.lower().partition("-")[2]: entry for entry in LIBRARY if entry.startswith(_MAKERS)
    }
    return (short | {entry.lower(): entry for entry in LIBRARY} | _OTHER_NAMES).get(plain)


def heat_capacity_of_fluid(name: str, units: str, key: str) -> float:
    """The liquid's, per mass."""
    liquids = [n for n, entry in LIBRARY.items() if entry.get("kind") == "fluid" or n == "water"]
    if (entry := library_name(name)) not in liquids:
        raise InputError(f"{key}: '{name}' is no fluid of the library. {suggestion(name, liquids)}")
    if units == "none":
        raise InputError(f"{key}: its values have units. Set units = 'SI' or 'SI-celsius'.")
    found = LIBRARY[entry]["heat_capacity"]
    return found["liquid"] if isinstance(found, dict) else found
