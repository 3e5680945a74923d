"""A case with a `[design]`: the one that its search runs, and the plain one of its result."""

import copy
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from .load import LoadedCase
from .products import first_sizes, ranges_of, size_names
from .schema import Case

REGION = "design"
Content = dict[str, Any]
_BY_REGION = ("initial", "heating")


def check_design(case: Case) -> None:
    """Refuse what no one layout could serve."""
    for name in sorted(
        size_names(case) & {*ranges_of(case), *first_sizes(case)} - {*case.unknowns}
    ):
        raise InputError(
            f"design: needs one mesh, which the size '{name}' would move. Give it one value, and "
            "try others with `melt-adjoint sweep`."
        )
    for name in (name for name, changes in case.scenarios.items() if "mesh" in changes):
        raise InputError(f"scenarios.{name}.mesh: a design needs one mesh. Remove it.")
    if case.flow is not None and case.flow.velocity is not None:
        raise InputError("design: a layout cannot move with flow.velocity. Remove one of them.")


def in_conduction(content: Content) -> Content:
    """Without any buoyant flow."""
    found = copy.deepcopy(content)
    for case in (found, *found.get("scenarios", {}).values()):
        case.pop("flow", None)
        for side in case.get("boundary", {}).values():
            side.pop("slip", None)
    return found


def check_hosts(content: Content, hosts: Sequence[Collection[str]]) -> None:
    """The design is one region, so it has one start and one source. Each host has some names."""
    for case in (content, *content.get("scenarios", {}).values()):
        for section in _BY_REGION:
            if len({repr(_own(case, section, names)) for names in hosts}) > 1:
                raise InputError(
                    f"design.on: missing. {section}.regions differs from region to region, so name "
                    "the one in which the material may lie."
                )


def _own(case: Content, section: str, names: Collection[str]) -> Any:
    regions = case.get(section, {}).get("regions", {})
    return next((given for name, given in regions.items() if name in names), None)


def plain_case(
    loaded: LoadedCase,
    folder: Path,
    mesh: str,
    host: Collection[str] | None,
    contacts: Mapping[tuple[str, str], list[list[Any]]],
) -> Content:
    """For a file in the folder, on a mesh in which the design has taken cells of its ``host``.

    There is no host if it has taken none. ``contacts`` has the pairs that each pair has become.
    """
    case, content = loaded.case, _rebased(loaded.written, loaded, folder)
    material, given = content.pop("design")["material"], case.mesh
    kept = {
        "axisymmetric": given.axisymmetric,
        "spherical": given.spherical,
        "refine": given.refine,
    }
    content["mesh"] = {"file": mesh, "scale": 1} | {k: v for k, v in kept.items() if v}
    if case.accuracy:
        content["accuracy"] = case.accuracy
    solver = content.get("solver", {})
    solver.pop("optimizer", None)
    solver["petsc"] = {k: v for k, v in solver.get("petsc", {}).items() if not k.startswith("tao_")}
    if not solver["petsc"]:
        del solver["petsc"]
    if host is not None:
        if not (case.material.given() or case.material.regions):
            content["material"] = {"conductivity": 1}
        content.setdefault("material", {}).setdefault("regions", {})[REGION] = material
    for each in (content, *content.get("scenarios", {}).values()):
        for section in _BY_REGION:
            if (own := _own(each, section, host or ())) is not None:
                each[section]["regions"][REGION] = own
        if "contact" in each:
            each["contact"] = [
                contact | {"between": pair}
                for contact in each["contact"]
                for pair in contacts[tuple(map(str, contact["between"]))]  # type: ignore[index]
            ]
    if not (case.inputs or case.control):
        _ask_in_place_of_choosing(content, case)
    return content


def _ask_in_place_of_choosing(content: Content, case: Case) -> None:
    """What was to be least becomes an answer. The limits that decide a time become events."""
    target, name = content.get("target", {}), case.target and case.target.optimises
    is_least = case.target is not None and case.target.minimise is not None
    for key in ("minimise", "maximise", "minimize", "maximize"):
        target.pop(key, None)
    if not target:
        content.pop("target", None)
    named = *case.quantities, *case.events, *case.equipment_temperatures
    if name not in (None, "time", "temperature_max", *named):
        content.setdefault("quantities", {})[name] = {"of": name}
    if name != "time" or (is_least and any(each.stop for each in case.events.values())):
        return
    limits, events = content.get("limit", []), content.setdefault("events", {})
    sides = {"min": "above", "max": "below"} if is_least else {"min": "below", "max": "above"}
    deciding = [each for each in limits if (each.get("when") == "end") == is_least]
    for limit in deciding:
        for side in sorted(limit.keys() & sides.keys()):
            event = {key: limit[key] for key in ("of", "on", "at") if key in limit}
            if not is_least and limit["of"] == "temperature" and "at" not in limit:
                event["of"] = f"temperature_{side}"
            stops = not is_least or len(deciding) == 1
            events[_unused("done" if is_least else "broken", content)] = event | {
                sides[side]: limit[side],
                "stop": (stops and len(limit.keys() & sides.keys()) == 1) or not is_least,
            }


def _unused(name: str, content: Content) -> str:
    sections = ("inputs", "unknowns", "parameters", "quantities", "events", "lumps", "channels")
    taken = {each for section in sections for each in content.get(section, ())}
    return next(
        n for n in (name, *(f"{name}_{k}" for k in range(2, len(taken) + 3))) if n not in taken
    )


def _rebased(value: Any, loaded: LoadedCase, folder: Path) -> Any:
    """A copy whose files are named from the folder."""
    if isinstance(value, list):
        return [_rebased(part, loaded, folder) for part in value]
    if not isinstance(value, dict):
        return value
    found = {key: _rebased(part, loaded, folder) for key, part in value.items()}
    if isinstance(path := value.get("file"), str):
        found["file"] = loaded.path_from(folder, path)
    return found
