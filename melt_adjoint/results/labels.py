"""The units of a case, for its figures and sentences."""

from collections.abc import Sequence
from typing import Any

_NAMING = ("inputs", "unknowns", "parameters", "quantities", "events")
#: By a key's last word, a quantity with its unit.
_LIKE = {
    **dict.fromkeys(("size", "thickness", "feature", "cell_size"), "x"),
    **dict.fromkeys(("ambient", "inlet", "melting_point", "solidus", "liquidus"), "temperature"),
    **dict.fromkeys(("step", "end"), "time"),
}


class Labels:
    """Writes names and amounts with the units that a run's summary implies."""

    def __init__(self, summary: dict[str, Any]) -> None:
        case = summary["case"]
        power = summary["mesh"]["dimension"] + case["mesh"]["axisymmetric"]
        power += 2 * case["mesh"].get("spherical", False)
        per, degrees = {1: "/m²", 2: "/m", 3: ""}[power], "K" if case["units"] == "SI" else "°C"
        by_unit = {
            "m": [*"xyz", "distance along the boundary", "front error"],
            "s": ["time"],
            "m/s": ["speed"],
            "K/s": ["temperature rate"],
            "W/m²": ["flux"],
            f"J{per}": ["stored heat", "energy", "heat removed"],
            f"W{per}": ["heat flow in", "heat flow", "power"],
        }
        self._units = {name: unit for unit, names in by_unit.items() for name in names} | {
            **dict.fromkeys((f"temperature{p}" for p in ("", " max", " min", " mean")), degrees),
            **dict.fromkeys(("temperature error", "temperature spread"), "K"),
            **dict.fromkeys(("liquid volume", "solid volume"), {1: "m", 2: "m²", 3: "m³"}[power]),
        }
        roles = summary.get("units", {})
        self._units |= {key: degrees if unit == "K" else unit for key, unit in roles.items()}
        self._units |= {"control": "W/m²"}
        # A name that the user gave has the unit of what it stands for, and no other.
        kinds, chosen = summary.get("kinds", {}), {key.partition(".")[2]: key for key in roles}
        self._names = named = [name for section in _NAMING for name in case.get(section, ())]
        named += [*case.get("lumps", ()), *(f"outlet_{name}" for name in case.get("channels", ()))]
        meant = {name: chosen.get(name) or kinds.get(name, "").replace("_", " ") for name in named}
        own = {name: self._units.get(kind, "") for name, kind in meant.items()}
        self._named, self._degrees = ({} if case["units"] == "none" else own), degrees
        if case["units"] == "none":
            self._units = {}

    def __call__(self, quantity: str) -> str:
        """For an axis."""
        name = quantity.rpartition(".")[2]
        if quantity != name and quantity not in self._units:
            return name
        return f"{name} ({self._units.get(quantity, '–')})"

    def of(self, name: str) -> str:
        """For the axis of a kind of quantity, or of one that the user has named."""
        if name in self._names:
            return f"{name} ({self.unit(name)})".removesuffix(" ()")
        return self(name.replace("_", " "))

    def unit(self, quantity: str) -> str:
        if quantity in self._named:
            return self._named[quantity]
        return self._units.get(quantity) or self._units.get(quantity.replace("_", " "), "")

    def unit_of_key(self, key: str) -> str:
        """Of a case's key, as far as its last word tells."""
        word = key.rpartition(".")[2].partition("[")[0]
        return self._units.get(_LIKE.get(word, word), "")

    def amount(self, value: float, quantity: str, digits: int = 4) -> str:
        return f"{_number(value, digits)} {self.unit(quantity)}".strip()

    def difference(self, value: float, quantity: str) -> str:
        """An error or a margin: to two digits, and of a temperature in kelvin."""
        unit = self.unit(quantity)
        return f"{_number(value, 2)} {'K' if unit == self._degrees else unit}".strip()

    def place(self, point: Sequence[float]) -> str:
        pairs = zip("xyz", point, strict=False)
        return ", ".join(f"{axis} = {self.amount(value, axis)}" for axis, value in pairs)

    def time(self, value: float) -> str:
        return f"t = {self.amount(value, 'time')}"


def _number(value: float, digits: int) -> str:
    return (
        f"{value:,.0f}"
        if 1e3 <= abs(value) < 1e6
        else f"{float(f'{value:.{digits}g}'):.{max(digits, 3)}g}"
    )
