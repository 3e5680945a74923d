"""Tie a case's inputs, unknowns and parameters to the constants of its Gmsh script, by name."""

import json
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, suggestion
from ..readers.meshes.script import constants_in
from ..readers.units import fits, looks_like_quantity, quantity, unit_of
from .dimensions import role

_PHYSICS = ("material", "contact", "initial", "heating", "boundary", "lumps", "channels", "flow")


def tie_constants(content: dict[str, Any], script: Path) -> list[str]:
    """Fill in ``mesh.constants``, unless it is given. Returns a line on each choice."""
    mesh, remarks, tied = content["mesh"], [], {}
    try:
        own = constants_in(script)
    except InputError:  # The mesh's reader says what is wrong with the file.
        return []
    if "constants" in mesh:
        for name in mesh["constants"] if isinstance(mesh["constants"], dict) else ():
            if name not in own:
                raise InputError(
                    f"mesh.constants.{name}: {script.name} does not use it. {suggestion(name, own)}"
                )
        return []
    scale = _number(mesh.get("scale", 1)) or 1.0
    physics = json.dumps([content.get(key) for key in _PHYSICS], default=str)
    for section in ("inputs", "unknowns", "parameters"):
        entries = content.get(section)
        for name, given in entries.items() if isinstance(entries, dict) else ():
            if name not in own or (isinstance(given, dict) and "file" in given):
                continue
            key, values = f"{section}.{name}", _values(given)
            is_length = any(_is_length(each) for each in values)
            is_taken = re.search(rf'\b{name}\b(?!":)', physics) and not is_length
            is_constant = (
                section != "inputs" or given.get("hold") == "always" or _is_steady(content)
            )
            is_other = section == "parameters" or role(content, key) or not is_constant
            if is_taken and is_other and own[name] is not None:
                remarks.append(
                    f"mesh.file: keeps its own {name}, since {key} has another use. To tie the "
                    f'two, give mesh.constants = {{ {name} = "{name}" }}.'
                )
                continue
            is_length |= _is_scaled(values, own[name], scale)
            tied[name] = f"{name}/{scale!r}" if is_length else name
            how = "over mesh.scale" if is_length else "as it is"
            remarks.append(f"mesh.file: its {name} is {key}{f', {how}' * (scale != 1)}.")
    if tied:
        mesh["constants"] = tied
    return remarks


def _is_steady(content: dict[str, Any]) -> bool:
    return isinstance(time := content.get("time"), dict) and time.get("steady") is True


def _values(given: Any) -> list[Any]:
    if not isinstance(given, dict):
        return [given]
    return [given[key] for key in ("value", "start", "max", "min") if key in given]


def _is_length(value: Any) -> bool:
    with suppress(InputError):
        return (
            isinstance(value, str) and looks_like_quantity(value) and fits(unit_of(value), "length")
        )
    return False


def _number(value: Any) -> float | None:
    with suppress(InputError):
        value = quantity(value, "length", "SI") if _is_length(value) else value
    return float(value) if isinstance(value, int | float) else None


def _is_scaled(values: list[Any], own: float | None, scale: float) -> bool:
    """Whether a plain number is nearer to the script's own value after scaling than before."""
    size = next((abs(number) for number in map(_number, values) if number), None)
    if not (size and own and math.isfinite(own) and scale > 0):
        return False
    return abs(math.log(size / scale / abs(own))) < abs(math.log(size / abs(own)))
