"""A case that can be fitted, and the same case with the fitted values put in."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from .load import LoadedCase

#: Their text is a name, and never a formula.
_NAMES = (
    "name",
    "units",
    "on",
    "of",
    "when",
    "between",
    "minimise",
    "maximise",
    "hold",
    "solver",
)


def check_fittable(loaded: LoadedCase) -> None:
    case = loaded.case
    if not case.unknowns:
        raise InputError("unknowns: missing. Name what is to be found, as [unknowns.NAME].")
    if not case.measured:
        raise InputError("measured: missing. Give one or more logs, each as [[measured]].")
    for key in ("inputs", "control", "design"):
        if getattr(case, key):
            raise InputError(
                f"{key}: a fit chooses nothing. Give what was applied in the experiment as a "
                "number or a table, and add this to fitted.toml afterwards."
            )


def fitted_case(
    loaded: LoadedCase, constants: Mapping[str, float], schedule: str, folder: Path
) -> str:
    """As TOML for a file in the folder. A history stays an unknown, and starts as the schedule."""
    import tomli_w

    def put_in(value: Any, key: str) -> Any:
        if isinstance(value, dict) and "file" in value:
            path = loaded.path_from(folder, value["file"])
            own = {"constants": put_in(value["constants"], "")} if "constants" in value else {}
            return value | {"file": path} | own
        if key in _NAMES or (key == "boundary" and not isinstance(value, dict)):
            return value
        if isinstance(value, dict):
            return {name: put_in(part, name) for name, part in value.items()}
        if isinstance(value, list):
            return [put_in(part, key) for part in value]
        if isinstance(value, str) and value.strip() in constants:
            return float(constants[value.strip()])
        return re.sub(r"(?<![\w.])[A-Za-z]\w*", number, value) if isinstance(value, str) else value

    def number(word: re.Match[str]) -> str:
        return f"({float(constants[word[0]])!r})" if word[0] in constants else word[0]

    given = loaded.case.model_dump(exclude_unset=True, exclude_none=True)
    unknowns, _ = given.pop("unknowns"), given.pop("measured")
    case = put_in(given, "")
    if histories := [name for name in unknowns if name not in constants]:
        case["unknowns"] = {
            name: {"start": {"file": schedule, "value": name}, "hold": unknowns[name]["hold"]}
            for name in histories
        }
    found = ", ".join(f"{name} = {value:.6g}" for name, value in constants.items())
    return f"# Fitted to measurements{': ' * bool(found)}{found}.\n{tomli_w.dumps(case)}"
