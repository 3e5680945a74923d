"""A food's properties from its composition, by Choi and Okos (1986), as CoolProp lists them.

Volumes and heat capacities add by mass, and conductivities by volume. Below the initial freezing
point Tf, in °C, the ice is (water - 0.4 protein)(1 - Tf/T), as in ASHRAE's handbook.
"""

import math
from collections.abc import Mapping
from typing import Any

import ufl

from ..errors import InputError, suggestion
from .curves import Curve
from .fields import Value, number, present
from .units import absolute_zero

#: For the density, the heat capacity and the conductivity: c0 + c1 T + c2 T^2, in SI and °C.
_CHOI_OKOS = {
    "water": (
        (997.18, 3.1439e-3, -3.7574e-3),
        (4128.9, -0.090864, 5.4731e-3),
        (0.57109, 1.7625e-3, -6.7036e-6),
    ),
    "ice": (
        (916.89, -0.13071, 0),
        (2062.3, 6.0769, 0),
        (2.2196, -6.2489e-3, 1.0154e-4),
    ),
    "protein": (
        (1329.9, -0.5184, 0),
        (2008.2, 1.2089, -1.3129e-3),
        (0.17881, 1.1958e-3, -2.7178e-6),
    ),
    "fat": (
        (925.59, -0.41757, 0),
        (1984.2, 1.4733, -4.8008e-3),
        (0.18071, -2.7604e-4, -1.7749e-7),
    ),
    "carbohydrate": (
        (1599.1, -0.31046, 0),
        (1548.8, 1.9625, -5.9399e-3),
        (0.20141, 1.3874e-3, -4.3312e-6),
    ),
    "fiber": (
        (1311.5, -0.36589, 0),
        (1845.9, 1.8306, -4.6509e-3),
        (0.18331, 1.2497e-3, -3.1683e-6),
    ),
    "ash": (
        (2423.8, -0.28063, 0),
        (1092.6, 1.8896, -3.6817e-3),
        (0.32962, 1.4011e-3, -2.9069e-6),
    ),
}
_DENSITY, _HEAT_CAPACITY, _CONDUCTIVITY = range(3)
COMPONENTS = tuple(name for name in _CHOI_OKOS if name != "ice")
_VALID = (-40.0, 150.0)  # Beyond these, each component keeps its last value.
_LATENT_HEAT, _BOUND_BY_PROTEIN = 333_600.0, 0.4
_UNACCOUNTED = 0.03  # Tables of composition add up to 1 only so closely.


def food_properties(composition: Mapping[str, Value], units: str) -> dict[str, Any]:
    """The arguments of a `Material`, from shares by mass and the ``freezing_point``."""
    if (zero := absolute_zero(units)) == -math.inf:
        raise InputError("food: its values have units. Set units = 'SI' or 'SI-celsius'.")
    melting, shares = zero + 273.15, _shares(composition)
    if (start := composition.get("freezing_point")) is None:
        raise InputError("food.freezing_point: missing. For most fresh food it is -1 to -2 °C.")
    try:
        number(start, "food.freezing_point", melting - 30, melting - 0.01)
    except InputError as error:
        error.args = (
            f"{error} A food starts to freeze below pure water, as a rule at -1 to -2 °C.",
        )
        raise
    freezable = shares["water"] - _BOUND_BY_PROTEIN * shares["protein"]
    if not present(freezable) > 0:
        raise InputError("food.water: the protein binds it all, so none freezes. Check the shares.")

    def melted(T: Any) -> Any:
        """Tf/T. Below the range of the data it goes on along its tangent, so that it reaches 0."""
        held = _between(T - melting, _VALID[0], start - melting)
        return (start - melting) / held * (2 - _between(T - melting, 2 * _VALID[0], held) / held)

    def parts(T: Any, kind: int) -> dict[str, tuple[Any, Any]]:
        """By component, its share by mass and one of its properties."""
        ice, celsius = freezable * (1 - melted(T)), _between(T - melting, *_VALID)
        masses = shares | {"water": shares["water"] - ice, "ice": ice}
        laws = {name: _CHOI_OKOS[name][kind] for name in masses if _is_there(masses[name])}
        return {n: (masses[n], a + celsius * (b + celsius * c)) for n, (a, b, c) in laws.items()}

    def volumes(T: Any) -> dict[str, Any]:
        return {name: mass / density for name, (mass, density) in parts(T, _DENSITY).items()}

    def conductivity(T: Any) -> Any:
        own, each = volumes(T), parts(T, _CONDUCTIVITY)
        return sum(own[name] * each[name][1] for name in own) / sum(own.values())

    return {
        "conductivity": Curve(conductivity),
        # The mesh does not swell with the ice, so one density keeps the mass.
        "density": 1 / sum(volumes(melting).values()),
        "heat_capacity": Curve(lambda T: sum(m * c for m, c in parts(T, _HEAT_CAPACITY).values())),
        "latent_heat": _LATENT_HEAT * freezable,
        "melted_share": Curve(melted),
        "solidus": melting + 2 * _VALID[0],
        "liquidus": start,
    }


def _shares(composition: Mapping[str, Value]) -> dict[str, Any]:
    """The water is as given, and the others are scaled alike to make up the rest."""
    for name in sorted(composition.keys() - {*COMPONENTS, "freezing_point"}):
        raise InputError(f"food.{name}: unknown key. {suggestion(name, COMPONENTS)}")
    shares: dict[str, Any] = {name: composition.get(name, 0.0) for name in COMPONENTS}
    whole = sum(number(share, f"food.{name}", 0, 1) for name, share in shares.items())
    is_fixed = all(isinstance(share, int | float) for share in shares.values())
    if abs(whole - 1) > (_UNACCOUNTED if is_fixed else 0.5):
        raise InputError(
            f"food: its shares add up to {whole:.3g}. Give each of {', '.join(COMPONENTS)} by "
            "mass, so that they add up to 1. Fiber does not count as carbohydrate here."
        )
    water, solids = shares["water"], sum(shares[name] for name in COMPONENTS[1:])
    if not _is_there(solids):
        return shares
    return {name: share * (1 - water) / solids for name, share in shares.items()} | {"water": water}


def _is_there(share: Any) -> bool:
    return not (isinstance(share, int | float) and share == 0)


def _between(value: Any, low: Any, high: Any) -> Any:
    if all(isinstance(each, int | float) for each in (value, low, high)):
        return min(max(value, low), high)
    return ufl.min_value(ufl.max_value(value, low), high)
