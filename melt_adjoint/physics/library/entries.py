"""From an entry of the library to the arguments of a `Material`."""

import math
from typing import Any

import numpy as np

from ...errors import InputError, suggestion
from ..by_phase import Phases
from ..curves import Curve
from ..food import food_properties
from ..freezing import Freezing
from ..units import absolute_zero
from . import ABOUT, LIBRARY, library_name

_RANGE = {"melting_point", "solidus", "liquidus"}


def properties_of(name: str, units: str, changes: dict[str, Any]) -> dict[str, Any]:
    """With the ``changes``, and without whatever these take the place of."""
    if (entry := library_name(name)) is None:
        raise InputError(f"name: '{name}' is not in the library. {suggestion(name, LIBRARY)}")
    if (zero := absolute_zero(units)) == -math.inf:
        raise InputError(
            f"name: the values for '{name}' have units. Set units = 'SI' or 'SI-celsius'."
        )

    def read(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return Curve(np.array(value)[:, 0] + zero, np.array(value)[:, 1])
        if not isinstance(value, dict):
            return round(value + zero, 9) if key in (*_RANGE, "freezing_point") else value
        parts = {part: read(part, each) for part, each in value.items()}
        return {"freezing": Freezing, "food": dict}.get(key, Phases)(**parts)

    values = {k: read(k, v) for k, v in LIBRARY[entry].items() if k not in ABOUT}
    if "food" in values:
        values = food_properties(values.pop("food"), units) | values
    dropped: set[str] = set()
    if changes.get("latent_heat") == 0:  # It is never to melt.
        if "enthalpy" in values:
            raise InputError(f"latent_heat: that of '{name}' is in its enthalpy curve. Remove it.")
        dropped |= {"solidus", "liquidus", "melted_share", "freezing", "supercooling"}
        if "solidus" in values:
            values["melting_point"] = values["solidus"]
    if {"heat_capacity", "latent_heat"} <= changes.keys():
        dropped.add("enthalpy")
    if "enthalpy" in changes:
        dropped |= {"heat_capacity", "latent_heat", "melted_share", "freezing"}
    if changes.keys() & _RANGE:
        dropped |= {"melted_share", "freezing"}
        dropped |= {"solidus", "liquidus"} if "melting_point" in changes else {"melting_point"}
    if "melted_share" in changes:
        dropped |= _RANGE
    return {key: value for key, value in values.items() if key not in dropped} | changes
