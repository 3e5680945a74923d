"""One product of a batch: a case at some values of its parameters, or in one of its scenarios."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice, product
from pathlib import Path
from typing import Any, cast

from ..errors import InputError, about, suggestion
from .formula import Formula
from .schema import Case
from .values import RangeSection, TableSection

#: The keys whose formulas become numbers before the mesh is made.
_PLACES = ("size", "origin", "at", "probes", "path", "thickness")
_THE_SAME_FOR_ALL = ("inputs", "time", "control", "accuracy", "scenarios", "units", "design")
MIDDLE = 0.4987  # Of a size's range: as for any input, no round number.
_MOST_CORNERS = 16
_STANDARD_ERRORS = 2  # To either side of a fitted value: an interval of 95%.


@dataclass(frozen=True)
class Product:
    """A scenario, or the case itself, with those parameters that are not at their nominal value."""

    scenario: str | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)

    def __hash__(self) -> int:
        return hash((self.scenario, *sorted(self.parameters.items())))

    def without(self, name: str) -> "Product":
        """With one parameter at its nominal value."""
        return Product(self.scenario, {n: v for n, v in self.parameters.items() if n != name})

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in self.parameters.items())
        parts = [f"in scenarios.{self.scenario}"] * bool(self.scenario)
        return ", ".join(parts + [f"with {values}"] * bool(values))


def ranges_of(case: Case) -> dict[str, RangeSection]:
    found = case.parameters.items()
    return {name: p for name, p in found if isinstance(p, RangeSection) and p.min < p.max}


def numbers_of(case: Case) -> dict[str, float]:
    """The nominal value of each parameter that is no table."""
    return {
        name: given.nominal if isinstance(given, RangeSection) else float(given)
        for name, given in case.parameters.items()
        if not isinstance(given, TableSection)
    }


def size_names(case: Case) -> set[str]:
    """The parameters, inputs and unknowns on which the mesh or a point depends."""
    found, chosen = set[str](), {**case.inputs, **case.unknowns}
    for holder, index, key in _formulas_of_places(_content(case), ""):
        with about(key):
            found |= (names := Formula(holder[index], (*numbers_of(case), *chosen)).variables)
        for name in sorted(names & chosen.keys()):
            _check_size(case, name, key)
    return found


def _check_size(case: Case, name: str, key: str) -> None:
    if (unknown := case.unknowns.get(name)) is not None:
        if unknown.hold not in (None, "always") or isinstance(unknown.start, TableSection):
            raise InputError(
                f"unknowns.{name}: is a size in {key}, so it is one number. "
                "Remove its hold or table."
            )
        return
    if (given := case.inputs[name]).hold != "always":
        raise InputError(
            f"inputs.{name}.hold: it is a size in {key}, which cannot change in time. "
            'Give "always".'
        )
    if given.min is None or given.max is None:
        side = "min" if given.min is None else "max"
        raise InputError(f"inputs.{name}.{side}: missing. A size needs both its bounds.")
    if case.control is not None and case.control.horizon != "full":
        raise InputError(f"control.horizon: the size {name} needs a plan to the end. Remove it.")
    has_footprints = case.control is not None and not isinstance(case.control.shape, str)
    has_front = case.target is not None and (case.target.melted, case.target.solid_fraction) != (
        None,
        None,
    )
    if has_footprints or has_front:
        raise InputError(
            f"{'control.shape' if has_footprints else 'target'}: a footprint or a wanted front "
            f"cannot follow the size {name}. Use inputs and a [[track]], or `melt-adjoint sweep`."
        )


def first_sizes(case: Case) -> dict[str, float]:
    """By each input and unknown that is a size, where a search for it starts."""
    names = size_names(case) if case.inputs or case.unknowns else ()
    middles = {
        name: each.min + MIDDLE * (each.max - each.min)
        for name, each in case.inputs.items()
        if name in names and each.min is not None and each.max is not None
    }
    return middles | {name: each.start for name, each in case.unknowns.items() if name in names}


def with_parameters(case: Case, values: Mapping[str, float]) -> Case:
    """With these as the nominal values of their ranges."""
    content = _content(case)
    for name, value in values.items():
        content["parameters"][name]["value"] = value
    return Case.model_validate(content) if values else case


def with_places(case: Case, sizes: Mapping[str, float] | None = None) -> Case:
    """With numbers for all lengths and points. A size that is not given is where it starts."""
    if not (places := list(_formulas_of_places(content := _content(case), ""))):
        return case
    numbers = numbers_of(case) | first_sizes(case) | dict(sizes or {})
    for holder, index, key in places:
        with about(key):
            formula = Formula(holder[index], tuple(numbers))
            holder[index] = value = float(formula.to_ufl(numbers))
        if key.startswith(("mesh.size", "mesh.layers")) and value <= 0:
            given = ", ".join(f"{name} = {numbers[name]:g}" for name in sorted(formula.variables))
            raise InputError(
                f"{key}: comes to {value:g}{f' at {given}' * bool(given)}. Keep it above 0 for all "
                "parameters and sizes."
            )
    return Case.model_validate(content)


def in_scenario(content: dict[str, Any], name: str) -> dict[str, Any]:
    """From a case as it was written, to the plain case of one of its scenarios."""
    changes = content["scenarios"][name]
    for key in changes.keys() & _THE_SAME_FOR_ALL:
        raise InputError(f"{key}: one plan serves all scenarios, so this cannot differ. Remove it.")
    return _merged({k: v for k, v in content.items() if k != "scenarios"}, changes)


def check_parameters(case: Case) -> None:
    """Refuse a range that nothing reads, and a size that some product could not have."""
    rest = json.dumps(case.model_dump(mode="json", exclude={"parameters"}, exclude_none=True))
    for name, given in ranges_of(case).items():
        if not re.search(rf'\b{name}\b(?!":)', rest):
            raise InputError(
                f"parameters.{name}: nothing uses it. Put its name in a formula, or remove it."
            )
        for value in (given.min, given.max) if name in size_names(case) else ():
            with_places(with_parameters(case, {name: value}))
    with_places(case)
    ends = {n: (each.min, each.max) for n, each in case.inputs.items() if n in first_sizes(case)}
    for corner in islice(product(*ends.values()), _MOST_CORNERS if ends else 0):
        with_places(case, dict(zip(ends, cast(list[float], corner), strict=True)))


def read_fits(content: dict[str, Any], folder: Path) -> None:
    """Put the interval that a fit has found in place of each ``{ fit = FOLDER }``."""
    parameters = content.get("parameters")
    for name, given in parameters.items() if isinstance(parameters, dict) else ():
        if isinstance(given, dict) and "fit" in given:
            rest = {key: value for key, value in given.items() if key != "fit"}
            with about(f"parameters.{name}.fit"):
                given.update(_interval(folder / str(given.pop("fit")), name) | rest)


def _interval(folder: Path, name: str) -> dict[str, float]:
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        unknowns = dict(summary["unknowns"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder} holds no finished fit. Name the folder of one.") from None
    if name not in unknowns:
        raise InputError(f"that fit has no unknown '{name}'. {suggestion(name, unknowns)}")
    found, bounds = unknowns[name], summary["case"]["unknowns"][name]
    if "time" in found or not found["determined"]:
        raise InputError(f"that fit has not determined one value of {name}. Give min and max.")
    value, reach = found["value"], _STANDARD_ERRORS * found["error"]
    low, high = value - reach, value + reach
    return {
        "value": value,
        "min": max(low, bounds.get("min", low)),
        "max": min(high, bounds.get("max", high)),
    }


def _content(case: Case) -> dict[str, Any]:
    return case.model_dump(exclude_unset=True, exclude_none=True)


def _merged(content: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables are joined key by key. Any other value, a list too, takes the place of the old."""
    merged = dict(content)
    for key, new in changes.items():
        old = content.get(key)
        is_joined = isinstance(old, dict) and isinstance(new, dict)
        merged[key] = _merged(content[key], new) if is_joined else new
    return merged


def _formulas_of_places(value: Any, key: str) -> Iterator[tuple[Any, int | str, str]]:
    """The list or table that holds each, its index there, and its key."""
    if isinstance(value, dict):
        for name in sorted(value.keys() - {"scenarios", "petsc"}):
            is_place = key == "mesh.constants" or (name in _PLACES and key.startswith("mesh."))
            if is_place and isinstance(value[name], str):
                yield value, name, f"{key}.{name}"
            yield from _formulas_of_places(value[name], f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for index, part in enumerate(value):
            if isinstance(part, str) and key.rpartition(".")[2].partition("[")[0] in _PLACES:
                yield value, index, f"{key}[{index}]"
            yield from _formulas_of_places(part, f"{key}[{index}]")
