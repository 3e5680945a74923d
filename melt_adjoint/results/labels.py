"""The units of a case, for its figures and sentences."""

from collections.abc import Sequence
from typing import Any


class Labels:
    """Writes names and amounts with the units that a run's summary implies."""

    def __init__(self, summary: dict[str, Any]) -> None:
        case = summary["case"]
        power = summary["mesh"]["dimension"] + case["mesh"]["axisymmetric"]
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
            **dict.fromkeys(("temperature", "temperature max"), degrees),
            "temperature error": "K",
            **dict.fromkeys(("liquid volume", "solid volume"), {1: "m", 2: "m²", 3: "m³"}[power]),
        }
        roles = summary.get("units", {})
        self._units |= {key: degrees if unit == "K" else unit for key, unit in roles.items()}
        self._units |= {"control": "W/m²"}
        if case["units"] == "none":
            self._units = {}

    def __call__(self, quantity: str) -> str:
        """For an axis."""
        name = quantity.rpartition(".")[2]
        if quantity != name and quantity not in self._units:
            return name
        return f"{name} ({self._units.get(quantity, '–')})"

    def amount(self, value: float, quantity: str, digits: int = 4) -> str:
        number = f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.{digits}g}"
        unit = self._units.get(quantity) or self._units.get(quantity.replace("_", " "), "")
        return f"{number} {unit}".strip()

    def difference(self, value: float, quantity: str) -> str:
        """An error or a margin: to two digits, and of a temperature in kelvin."""
        is_temperature = quantity in ("temperature", "temperature_max")
        return self.amount(value, "temperature_error" if is_temperature else quantity, 2)

    def place(self, point: Sequence[float]) -> str:
        pairs = zip("xyz", point, strict=False)
        return ", ".join(f"{axis} = {self.amount(value, axis)}" for axis, value in pairs)

    def time(self, value: float) -> str:
        return f"t = {self.amount(value, 'time')}"
