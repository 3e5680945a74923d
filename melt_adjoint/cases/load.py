"""From a file, or the name of a built-in case, to a checked `Case`."""

import os
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pydantic

from ..errors import InputError, suggestion
from .schema import Case
from .text import read_text
from .values import KeyedError

BUILT_IN = Path(__file__).parent / "builtin"
MOST_BYTES = 1_000_000


@dataclass(frozen=True)
class LoadedCase:
    case: Case
    name: str
    folder: Path  # The paths in the case are relative to it.

    def path(self, name: str) -> Path:
        """Where a file that the case names is."""
        if name.startswith("builtin:"):
            return BUILT_IN / name.removeprefix("builtin:")
        as_typed = self.folder / name
        return as_typed if os.path.exists(as_typed) else self.folder / name.replace("\\", "/")


def built_in_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUILT_IN.glob("*.toml"))}


def load_case(source: str, settings: Sequence[str] = ()) -> LoadedCase:
    """``settings`` are KEY=VALUE, as for --set. A file goes before a built-in case of that name."""
    path, built_in = Path(source), built_in_cases()
    folder = path.parent
    if not os.path.isfile(path):
        if source not in built_in:
            raise InputError(
                f"is neither a file nor a built-in case. {suggestion(source, built_in)}"
            )
        path = built_in[source]
    content = _parse(read_text(path, MOST_BYTES))
    for setting in settings:
        _apply(content, setting)
    try:
        return LoadedCase(Case.model_validate(content), path.stem, folder)
    except pydantic.ValidationError as error:
        raise InputError(_describe(error.errors()[0])) from None


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        message = f"is not valid TOML: {error}."
        if where := re.search(r"at line (\d+)", message):
            line = text.split("\n")[int(where[1]) - 1].strip()[:120]
            message += f" That line is: {line}{_hint(line)}"
        raise InputError(message) from None


def _hint(line: str) -> str:
    hints = {
        "[“”‘’„]": "Use straight quotes",
        "[\u00a0\u200b\u202f\ufeff]": "It holds an invisible character: type it again",
        r'"[^"]*\\': "Write paths with '/', or in single quotes",
        r"=\s*-?\d+,\d": "Write decimals with a point",
        r"=\s*-?\.\d": "Write a 0 before the decimal point",
        r"=\s*(True|False)": "Write true and false in lower case",
        r"""=[^"'#]*[a-zA-Z*/][^"']*$""": "Put a formula or a name in quotes, and leave out units",
    }
    return next((f"  ({hint}.)" for pattern, hint in hints.items() if re.search(pattern, line)), "")


def _apply(content: dict[str, Any], setting: str) -> None:
    key, equals, text = setting.partition("=")
    try:
        nested: Any = tomllib.loads(f"{key} = 0") if equals else {}
    except (ValueError, RecursionError):
        nested = {}
    if len(nested) != 1:
        raise InputError(
            f"--set {setting}: give a dotted key and a value, such as --set time.end=1.0"
        )
    parts = []
    while isinstance(nested, dict) and nested:
        part, nested = next(iter(nested.items()))
        parts.append(part)
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text.strip()
        if value.startswith(("[", "{")):
            raise InputError(
                f"--set {setting}: the value is not valid TOML. Words in a list or table need "
                "quotes, and the shell needs single quotes round the whole setting."
            ) from None
    for part in parts[:-1]:
        if not isinstance(content.get(part), dict):
            content[part] = {}
        content = content[part]
    content[parts[-1]] = value


def _describe(error: Any) -> str:
    place, cause = list(error["loc"]), error.get("ctx", {}).get("error")
    if isinstance(cause, KeyedError):
        place.append(cause.key)
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(
        "."
    )
    if cause is not None:
        return f"{key}: {cause}"
    if error["type"] == "missing":
        return f"{key}: missing. Add it; `melt-adjoint example paper-2d` prints a whole case."
    wanted = error["msg"].replace("Input should", "must").replace("a valid ", "a ")
    wanted = re.sub(r"a dictionary.*", f"a table, such as [{key}]", wanted)
    wanted = re.sub(r"^List should (.*) after validation.*", r"must \1", wanted)
    return f"{key}: {wanted}, not {repr(error['input'])[:80]}."
