"""Numbers with units, as data sheets and loggers write them.

pint says what each word of a unit means. It takes a third of a second to load, so it is left alone
while a unit is the one that the case uses anyway.
"""

import math
import re
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from .spelling import LONGEST, Factors, meanings, spelt

#: The SI unit of each kind of quantity.
DIMENSIONS: dict[str, str] = {
    "length": "m",
    "area": "m2",
    "volume": "m3",
    "time": "s",
    "temperature": "K",
    "temperature_difference": "K",
    "temperature_rate": "K/s",
    "speed": "m/s",
    "acceleration": "m/s2",
    "flux": "W/m2",
    "source": "W/m3",
    "heat_transfer": "W/(m2 K)",
    "conductivity": "W/(m K)",
    "density": "kg/m3",
    "heat_capacity": "J/(kg K)",
    "enthalpy": "J/kg",
    "viscosity": "Pa s",
    "expansion": "1/K",
    "share": "1",
    "power": "W",
    "power_per_length": "W/m",
    "power_per_area": "W/m2",
    "energy": "J",
    "energy_per_length": "J/m",
    "energy_per_area": "J/m2",
    "capacity": "J/K",
    "capacity_per_length": "J/(m K)",
    "capacity_per_area": "J/(m2 K)",
    "thermal_conductance": "W/K",
    "thermal_conductance_per_length": "W/(m K)",
    "thermal_conductance_per_area": "W/(m2 K)",
    "mass_flow": "kg/s",
    "mass_flow_per_length": "kg/(m s)",
    "mass_flow_per_area": "kg/(m2 s)",
    "temperature_or_difference": "K",
}

_NUMBER = r"(?>[-+−]?(?:\d[\d_]*(?:[.,]\d*)*|\.\d+)(?:[eE][-+−]?\d+)?)"
_QUANTITY = re.compile(
    rf"\s*({_NUMBER})(\s*(?:[^\W\d_]|[°%℃℉˚]).*|\s+1\s*/.+|\s+/(?:K|°[CF]|deg[CF])\s*)"
)
_START_OF_FORMULA = re.compile(r"(?:[xyz]|pi|and|or|if)(?![^\W\d])|[tTe](?:$|\s*\*)|[a-z]{3,}\(")
_TEMPERATURES = ("K", "degC", "degF", "degR")


def looks_like_quantity(text: str) -> bool:
    """Whether the text is a number and then a unit, which no formula is."""
    match = _QUANTITY.fullmatch(text) if len(text) <= 2 * LONGEST else None
    if match is None or _START_OF_FORMULA.match(unit := match[2].strip()):
        return False
    return spelt(unit) is not None


def quantity(text: str, kind: str | None, system: str | None) -> float:
    """A text such as "5 mm", as a number in the case's units."""
    match = _QUANTITY.fullmatch(text) if len(text) <= 2 * LONGEST else None
    if match is None:
        raise InputError(f"'{text[:LONGEST]}' is not a number with a unit, such as '5 mm'.")
    if system in (None, "none"):
        raise InputError(
            f'\'{text}\' has a unit, but the case has none. Set units = "SI" or "SI-celsius", '
            "or give a plain number."
        )
    try:
        number = float(match[1].replace("−", "-"))
    except ValueError:
        raise InputError(
            f"'{text}': write the number with a decimal point, and no mark between thousands."
        ) from None
    value = float(convert(number, match[2].strip(), kind, system))
    if not math.isfinite(value):
        raise InputError(f"'{text}' is too large a number.")
    # So that "0.7 mm" is the very number that 0.0007 is.
    return value if value == number else float(f"{value:.14g}")


def convert(
    values: ArrayLike, unit: str, kind: str | None, system: str | None
) -> NDArray[np.float64]:
    """Values in a unit, in SI; temperatures in the case's own unit. Any kind passes for None."""
    scale, offset = _conversion(unit, kind, system)
    with np.errstate(over="ignore"):
        return np.asarray(values, dtype=float) * scale + offset


def is_unit(text: str) -> bool:
    factors = _factors(text)
    if factors is None:
        return False
    return _is_usual(factors) or any(meanings(w) for w, _ in factors) or bool(_measure(factors))


def fits(unit: str, kind: str) -> bool:
    """Whether this is a unit of that kind of quantity."""
    factors, wanted = _factors(unit), _factors(DIMENSIONS[kind])
    if factors is None or wanted is None:
        return False
    if _in_kelvin(factors) == wanted:
        return True
    found, needed = _measure(factors), _measure(wanted)
    return found is not None and needed is not None and found[1] == needed[1]


def dimension(unit: str) -> Any:
    """Its powers of length, mass, time and temperature, which multiply and divide; or None."""
    factors = _factors(unit)
    found = None if factors is None else _measure(factors)
    return None if found is None else found[1]


def changes(unit: str, kind: str | None, system: str | None) -> bool:
    """Whether converting from this unit changes a number."""
    return _conversion(unit, kind, system) != (1, 0)


def is_open(unit: str, system: str | None) -> bool:
    """Whether a number of these degrees converts otherwise as a temperature than as a rise."""
    return _is_absolute(_factors(unit) or (), None) and _conversion(unit, None, system)[1] != 0


def unit_of(text: str) -> str:
    """That of a text which `looks_like_quantity`."""
    match = _QUANTITY.fullmatch(text)
    return match[2].strip() if match else ""


def case_unit(unit: str, kind: str | None, system: str | None) -> str:
    """The name of what `convert` gives."""
    if _is_absolute(_factors(unit) or (), kind):
        return "°C" if system == "SI-celsius" else "K"
    if kind is not None:
        return "" if kind == "share" else DIMENSIONS[kind]
    if not changes(unit, kind, system):
        return unit
    return next((name for kind, name in DIMENSIONS.items() if fits(unit, kind)), "in SI units")


def _conversion(unit: str, kind: str | None, system: str | None) -> tuple[float, float]:
    factors = _factors(unit)
    for word, _ in factors or ():
        if choices := meanings(word):
            raise InputError(f"'{word}' has more than one meaning. Write {choices}.")
    if factors is None or not is_unit(unit):
        example = f" Write one such as '{DIMENSIONS[kind]}'." if kind else ""
        raise InputError(f"'{unit[:LONGEST]}' is not a known unit.{example}")
    if kind is not None and not fits(unit, kind):
        other = next((name for name in DIMENSIONS if fits(unit, name)), None)
        found = f"is a unit of {other}, not" if other else "is not a unit"
        example = "%" if kind == "share" else DIMENSIONS[kind]
        raise InputError(
            f"'{unit}' {f'{found} of {kind}'.replace('_', ' ')}. Give one such as '{example}'."
        )
    scale = 1.0
    if not _is_usual(factors) and (measure := _measure(factors)):
        scale = measure[0]
    if kind == "temperature_or_difference" and is_open(unit, system):
        own = "°C" if system == "SI-celsius" else "K"
        raise InputError(
            f"'{unit}' could be a temperature or a difference here. Give it in {own}, or write "
            f"a difference as delta_deg{'F' if factors[0][0] == 'degF' else 'C'}."
        )
    if not _is_absolute(factors, kind):
        return scale, 0.0
    if factors[0][0].startswith("delta_"):
        raise InputError(f"'{unit}' is a difference, but a temperature is needed here.")
    word, is_celsius = factors[0][0], system == "SI-celsius"
    if word == "degF":
        return scale, -32 * scale + (0 if is_celsius else 273.15)
    return scale, 273.15 * ((word == "degC") - is_celsius)


def _is_absolute(factors: Factors, kind: str | None) -> bool:
    """A degree is a point on a scale only when it stands alone. Otherwise it is a difference."""
    if kind not in (None, "temperature") or len(factors) != 1 or factors[0][1] != 1:
        return False
    return kind == "temperature" or factors[0][0] in _TEMPERATURES


def _in_kelvin(factors: Factors) -> Factors:
    return tuple(sorted(("K" if word == "degC" else word, power) for word, power in factors))


def _is_usual(factors: Factors) -> bool:
    return all(word in ("m", "s", "kg", "K", "degC", "W", "J", "Pa") for word, _ in factors)


@lru_cache(maxsize=256)
def _factors(text: str) -> Factors | None:
    """Words are taken apart only where that makes sense of them: K/ms is a rate, kg/ms is not."""
    whole, apart = spelt(text), spelt(text, splits=True)
    if whole is None or whole == apart or any(meanings(word) for word, _ in whole):
        return whole
    return next((each for each in (whole, apart) if each and _has_a_kind(each)), whole)


def _has_a_kind(factors: Factors) -> bool:
    # Nobody gives these per millisecond or millihour, so that kg/ms stays a viscosity.
    units = (
        u for kind, u in DIMENSIONS.items() if kind not in ("mass_flow", "thermal_conductance")
    )
    found = _measure(factors)
    return found is not None and found[1] in map(dimension, units)


@lru_cache(maxsize=256)
def _measure(factors: Factors) -> tuple[float, Any] | None:
    """The size of a unit in SI, and its dimension."""
    import pint

    registry = _registry()
    size = registry.Quantity(1.0)
    try:
        for word, power in factors:
            # Lower case is tried only for whole words: Mm is not mm.
            name = word.lower() if len(word) > 3 and word.istitle() else word
            name = registry.get_name(name)
            if f"delta_{name}" in registry:
                name = f"delta_{name}"
            size = size * registry.Quantity(1.0, name) ** power
        size = size.to_base_units()
    except (pint.PintError, ArithmeticError, ValueError):
        return None
    scale = float(size.magnitude)
    if not 0 < scale < math.inf:
        return None
    return (1.0 if math.isclose(scale, 1, rel_tol=1e-14) else scale), size.dimensionality


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
