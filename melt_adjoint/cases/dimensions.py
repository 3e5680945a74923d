"""Turn each number that a case gives with a unit into one in the case's own units."""

from contextlib import suppress
from typing import Any

from ..errors import InputError
from ..readers.units import DIMENSIONS, fits, looks_like_quantity, quantity, unit_of
from .formula import VARIABLES, Formula
from .uses import Use, Uses, uses_in
from .values import KeyedError

_KINDS = {kind: kind for kind in DIMENSIONS} | {
    **dict.fromkeys(
        ("size", "origin", "scale", "cell_size", "at", "probes", "length_scale", "path"), "length"
    ),
    **dict.fromkeys(("thickness", "feature"), "length"),
    **dict.fromkeys(("step", "end", "instants", "hold", "checkpoint_seconds"), "time"),
    **dict.fromkeys(("melting_point", "solidus", "liquidus", "max_temperature"), "temperature"),
    **dict.fromkeys(("melted", "melted_share", "emissivity", "solid_fraction"), "share"),
    **dict.fromkeys(("liquid_volume", "solid_volume"), "volume"),
    **dict.fromkeys(("max_power", "heat_flow"), "power"),
    **dict.fromkeys(("temperature_mean", "temperature_min", "temperature_max"), "temperature"),
    "temperature_spread": "temperature_difference",
    "supercooling": "temperature_difference",
    **dict.fromkeys(("ambient", "inlet", "freezing_point"), "temperature"),
    "conductance": "heat_transfer",
    "gravity": "acceleration",
    "heat_removed": "energy",
    "latent_heat": "enthalpy",
    "velocity": "speed",
}
_OF_A_LUMP = {"source": "power", "conductance": "thermal_conductance"}
#: These are per area in 1D, and per length on a plane.
_EXTENSIVE = ("power", "energy", "capacity", "thermal_conductance", "mass_flow")
#: Their text is a name, however much it looks like a quantity.
_NAMES = ("file", "name", "fluid", "on", "between", "petsc", "units", "of", "minimise", "maximise")
_OF_ITS_SECTION = ("min", "max", "error", "below", "above", "value")
_OWN_NAMES = (
    "quantities",
    "events",
    "lumps",
    "channels",
    "mesh.constants",
)  # Their keys are the user's own.
_CHOSEN = ("inputs", "unknowns", "parameters")
#: The kind of a key that has a unit, but one that the case alone does not tell.
_OPEN = "open"
#: The kinds of quantity that `of` may name.
SUBJECTS = (
    *(f"temperature{part}" for part in ("", "_mean", "_min", "_max", "_spread", "_rate")),
    *("melted_share", "liquid_volume", "solid_volume"),
    *("power", "heat_flow", "energy", "heat_removed"),
)


def equipment_names(case: dict[str, Any]) -> dict[str, str]:
    """The key of each lump and channel, by the name of its temperature."""
    lumps, channels = (
        given if isinstance(given := case.get(key), dict) else {} for key in ("lumps", "channels")
    )
    return {name: f"lumps.{name}" for name in lumps} | {
        f"outlet_{name}": f"channels.{name}" for name in channels
    }


def subject_of(case: dict[str, Any], name: str) -> str | None:
    """The kind of quantity that a name comes down to; for an event, "time". None if unknown."""
    quantities, events = (case.get(key) for key in ("quantities", "events"))
    quantities = quantities if isinstance(quantities, dict) else {}
    for _ in range(len(quantities) + 1):
        if isinstance(events, dict) and name in events:
            return "time"
        if name in equipment_names(case):
            return "temperature"
        if not isinstance(given := quantities.get(name), dict) or given.get("of") == name:
            return name if name in (*SUBJECTS, "time") else None
        if "of" not in given:
            return _subject_of_formula(case | {"quantities": quantities | {name: None}}, given)
        name = str(given["of"])
    return None


def _subject_of_formula(case: dict[str, Any], given: dict[str, Any]) -> str | None:
    """Only a name alone, or the difference of two of one kind, tells."""
    is_integral, text = "integral" in given, given.get("integral", given.get("formula"))
    subjects = {subject_of(case, part.strip()) for part in str(text).split("-")}
    if len(subjects) > 1 or (subject := subjects.pop()) is None:
        return None
    if is_integral:
        return "energy" if subject in ("power", "heat_flow") else None
    return (
        "temperature_spread" if "-" in str(text) and kind_of(subject) == "temperature" else subject
    )


def is_temperature(case: dict[str, Any], name: str) -> bool:
    """Whether an answer, or a column of the history, is a temperature or a difference of two."""
    roles = (role(case, f"{section}.{name}") for section in _CHOSEN if name in case[section])
    kind = next(roles, None) or kind_of(subject_of(case, name) or "")
    is_probe = name.removeprefix("temperature_").isdecimal()
    return is_probe or kind in ("temperature", "temperature_difference")


def in_case_units(case: Any, extent: int | None = None) -> Any:
    """A copy of a case as it was read. The schema judges whatever else is wrong with it.

    ``extent`` is the number of dimensions that a mesh from a file stands for, once that is known.
    """
    return _Converter(case, extent).converted() if isinstance(case, dict) else case


def kind_of(key: str) -> str | None:
    """What a key holds, if its name tells."""
    *sections, name = (part.partition("[")[0] for part in key.split("."))
    if sections[-1:] == ["food"] and name != "freezing_point":
        return "share"
    return (_OF_A_LUMP.get(name) if sections[-2:-1] == ["lumps"] else None) or _KINDS.get(name)


def kind_of_unknown(case: dict[str, Any], name: str) -> str | None:
    """The kind of a table that stands for an unknown, as far as the case tells."""
    converter = _Converter(case, None)
    converter.converted()
    return converter.uses_of(name).kind


def kind_in(subject: str, extent: int) -> str | None:
    """The kind of what is limited or measured, on a mesh that stands for so many dimensions."""
    kind = kind_of(subject)
    if kind == "volume":
        return {1: "length", 2: "area"}.get(extent, kind)
    per = {1: "_per_area", 2: "_per_length"}.get(extent, "")
    return f"{kind}{per}" if kind in _EXTENSIVE else kind


class _Converter:
    """Walks through a case as written, and converts each text that is a number with a unit."""

    def __init__(self, case: dict[str, Any], extent: int | None) -> None:
        self._case, self._extent, mesh = case, extent, case.get("mesh")
        self._system = case.get("units", "none")
        self._chosen = [key for key in _CHOSEN if isinstance(case.get(key), dict)]
        #: Each text that may be a formula, with its key and kind.
        self._formulas: list[tuple[str, str, str | None]] = []
        if isinstance(mesh, dict) and isinstance(
            size := mesh.get("size", mesh.get("layers")), list
        ):
            self._extent = len(size) if "size" in mesh else 1
            self._extent += (mesh.get("axisymmetric") is True) + 2 * (mesh.get("spherical") is True)
            size = [each.get("thickness") if isinstance(each, dict) else each for each in size]
            if "scale" in mesh and any(isinstance(length, str) for length in size):
                raise KeyedError("mesh.scale", "the sizes have units of their own. Remove it.")

    def converted(self) -> dict[str, Any]:
        """The inputs and unknowns come last, because their units follow from the rest."""
        rest = {key: value for key, value in self._case.items() if key not in self._chosen}
        # A scenario is converted once it has been put into the case.
        scenarios = {key: rest.pop(key) for key in {"scenarios"} & rest.keys()}
        found = self._walk(rest, "", "", None) | scenarios
        for section in self._chosen:
            found[section] = {
                name: self._settings(given, f"{section}.{name}", name)
                for name, given in self._case[section].items()
            }
        return found

    def uses_of(self, name: str) -> Uses:
        names = (*VARIABLES, "T", *(name for key in self._chosen for name in self._case[key]))
        equipment = equipment_names(self._case)
        names += (*equipment, *(key.partition(".")[2] for key in equipment.values()))
        found: list[Use] = []
        for text, key, kind in self._formulas:
            with suppress(InputError):  # The schema says what is wrong with a formula.
                found += uses_in(Formula(text, names).tree, name, key, kind) if name in text else []
        return Uses(name, found, self._system)

    def _settings(self, given: Any, key: str, name: str) -> Any:
        if isinstance(given, str) and key.startswith("parameters.") and looks_like_quantity(given):
            try:
                return self.uses_of(name).converted(given, key, is_rate=False)
            except InputError as error:
                raise KeyedError(key, str(error)) from None
        if not isinstance(given, dict) or "file" in given:
            return given
        found, uses = dict(given), None
        for part in ("value", "min", "max", "start", "max_rate"):
            if isinstance(text := given.get(part), str) and looks_like_quantity(text):
                uses = uses or self.uses_of(name)
                try:
                    found[part] = uses.converted(text, f"{key}.{part}", is_rate=part == "max_rate")
                except InputError as error:
                    raise KeyedError(f"{key}.{part}", str(error)) from None
        if isinstance(text := given.get("resolution"), str) and looks_like_quantity(text):
            kind = self.uses_of(name).kind
            kind = "temperature_difference" if "temperature" in str(kind) else kind
            found["resolution"] = self._walk(text, f"{key}.resolution", "", kind or _OPEN)
        if "hold" in given:
            found["hold"] = self._walk(given["hold"], f"{key}.hold", "hold", "time")
        return found

    def _walk(self, value: Any, key: str, name: str, kind: str | None) -> Any:
        is_own = key.removesuffix(f".{name}") in _OWN_NAMES
        if (name in _NAMES and not is_own) or (key.startswith("control.") and name == "boundary"):
            return value
        if isinstance(value, list):
            return [self._walk(v, f"{key}[{index}]", name, kind) for index, v in enumerate(value)]
        if isinstance(value, dict) and (key == "mesh" or "file" not in value):
            return {
                part: self._walk(
                    v, f"{key}.{part}".lstrip("."), part, self._kind(key, value, part, kind)
                )
                for part, v in value.items()
            }
        if not isinstance(value, str):
            return value
        known = None if kind == _OPEN else kind
        if not looks_like_quantity(value):
            self._formulas.append((value, key, known))
            return value
        if kind is None and not fits(unit_of(value), "share"):
            return value  # A count or a weight has no unit, so the schema will ask for a number.
        try:
            return quantity(value, known, self._system)
        except InputError as error:
            raise KeyedError(key, str(error)) from None

    def _kind(self, key: str, section: dict[str, Any], name: str, outer: str | None) -> str | None:
        if name in ("solid", "liquid"):
            return outer
        if key in _OWN_NAMES:
            return None
        if name not in _OF_ITS_SECTION:
            return None if key == "target.weights" else self._named(f"{key}.{name}")
        if key == "control":
            return "flux"
        of = str(section.get("of"))
        subject = self._named(subject_of(self._case, of) or of) or _OPEN
        return "temperature_difference" if (name, subject) == ("error", "temperature") else subject

    def _named(self, name: str) -> str | None:
        kind = kind_of(name)
        if kind in (*_EXTENSIVE, "volume"):
            return _OPEN if self._extent is None else kind_in(kind, self._extent)
        return _OPEN if name == "control.shape" else kind


def role(case: Any, key: str, extent: int = 3) -> str | None:
    """The kind of an input, unknown or parameter, where its name stands alone for a quantity."""
    section, _, wanted = key.partition(".")
    waiting, mesh = [("", case)] * (section in _CHOSEN), case.get("mesh")
    constants = mesh.get("constants") if isinstance(mesh, dict) else None
    if waiting and str((constants or {}).get(wanted)).startswith(f"{wanted}/"):
        return "length"  # It is divided by the mesh's scale.
    while waiting:
        name, value = waiting.pop()
        if isinstance(value, dict) and "file" not in value:
            waiting += [
                (name if k in ("solid", "liquid") else f"{name}.{k}", v) for k, v in value.items()
            ]
        elif isinstance(value, list):
            waiting += [(name, part) for part in value]
        elif value == wanted and (kind := kind_in(name, extent)):
            return kind
    return None
