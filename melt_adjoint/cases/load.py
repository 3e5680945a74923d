"""From a file, a dictionary or the name of a built-in case, to a checked `Case`."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pydantic

from ..errors import InputError, about, suggestion
from ..readers.text import read_text
from .constants import tie_constants
from .dimensions import in_case_units
from .products import check_parameters, in_scenario, read_fits
from .schema import Case
from .values import KeyedError

BUILT_IN = Path(__file__).parent / "builtin"
MOST_BYTES = 1_000_000

CaseSource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class LoadedCase:
    """A checked case, with where it came from."""

    case: Case
    name: str
    folder: Path  # The paths in the case are relative to it.
    file: Path | None = None  # None for a dictionary.
    written: dict[str, Any] = field(default_factory=dict)  # With its numbers' own units.
    remarks: tuple[str, ...] = ()  # On how it was understood.

    def check_units(self, extent: int) -> None:
        """The unit of a power or a volume goes by the dimensions that the mesh stands for."""
        try:
            in_case_units(self.written, extent)
        except KeyedError as error:
            raise InputError(f"{error.key}: {error}") from None

    def resolved(self) -> dict[str, Any]:
        """The case with its defaults filled in, as a run stores it."""
        return self.case.model_dump(mode="json", exclude_none=True)

    def in_scenario(self, name: str | None) -> "LoadedCase":
        """As a case of its own. None is this one."""
        if name is None:
            return self
        with about(f"scenarios.{name}", "."):
            return self.with_content(in_scenario(self.written, name))

    def with_content(self, content: dict[str, Any]) -> "LoadedCase":
        return replace(self, case=_validated(content), written=content)

    def path_from(self, folder: Path, name: str) -> str:
        """How a case in another folder would name one of its files."""
        if name.startswith("builtin:"):
            return name
        return os.path.relpath(self.path(name).resolve(), folder.resolve())

    def path(self, name: str) -> Path:
        """Where a file that the case names is."""
        return _path(self.folder, name)


def _path(folder: Path, name: str) -> Path:
    if name.startswith("builtin:"):
        return BUILT_IN / name.removeprefix("builtin:")
    as_typed = folder / name
    return as_typed if os.path.exists(as_typed) else folder / name.replace("\\", "/")


def built_in_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUILT_IN.glob("*.toml"))}


def load_case(source: CaseSource, settings: Sequence[str] | Mapping[str, Any] = ()) -> LoadedCase:
    """``settings`` are KEY=VALUE, as for --set, or map dotted keys to values."""
    if isinstance(source, Mapping):
        content, name, folder, file = _as_toml(source), "case", Path(), None
    elif isinstance(source, str | os.PathLike):
        file = _find(os.fspath(source))
        content, name, folder = _parse(read_text(file, MOST_BYTES)), file.stem, Path(source).parent
    else:
        raise InputError(
            f"case: give a built-in name, a path or a dictionary, not {repr(source)[:80]}."
        )
    if isinstance(settings, Mapping):
        changes = [(_split_key(key), _as_toml(value)) for key, value in settings.items()]
    else:
        changes = [(_split_key(key), value) for key, value in map(read_setting, settings)]
    for parts, value in changes:
        _put(content, parts, value)
    return load_content(content, name, folder, file)


def load_content(
    content: dict[str, Any], name: str, folder: Path, file: Path | None = None
) -> LoadedCase:
    """From a case as TOML gives it, whose paths start at the folder."""
    read_fits(content, folder)
    remarks, mesh = [], content.get("mesh")
    if isinstance(mesh, dict) and str(mesh.get("file")).lower().endswith(".geo"):
        remarks = tie_constants(content, _path(folder, mesh["file"]))
    loaded = LoadedCase(_validated(content), name, folder, file, content, tuple(remarks))
    for scenario in loaded.case.scenarios:
        loaded.in_scenario(scenario)
    return loaded


def _validated(content: dict[str, Any]) -> Case:
    try:
        case = Case.model_validate(content)
    except pydantic.ValidationError as error:
        raise InputError(_describe(error.errors()[0])) from None
    if case.parameters or case.inputs or case.unknowns:
        check_parameters(case)
    return case


def _find(source: str) -> Path:
    """A file goes before a built-in case of that name."""
    if os.path.isfile(source):
        return Path(source)
    built_in = built_in_cases()
    if source not in built_in:
        raise InputError(f"is neither a file nor a built-in case. {suggestion(source, built_in)}")
    return built_in[source]


def _as_toml(value: Any) -> Any:
    """A copy of a Python value, in the types that a TOML file would give."""
    if isinstance(value, Mapping):
        return {str(key): _as_toml(part) for key, part in value.items() if part is not None}
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers.
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_as_toml(part) for part in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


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


def _toml_key(key: str) -> list[str]:
    """The parts of a dotted key, or none if TOML cannot read it."""
    try:
        nested: Any = tomllib.loads(re.sub(r"\[(\d+)\]", r".\1", key) + " = 0")
    except (ValueError, RecursionError):
        return []
    parts = []
    while isinstance(nested, dict) and len(nested) == 1:
        ((part, nested),) = nested.items()
        parts.append(part)
    return parts if nested == 0 else []


def _split_key(key: object) -> list[str]:
    # In Python, a name with a space in it needs no quotes of its own.
    if isinstance(key, str) and "=" not in key and all(parts := _toml_key(key) or key.split(".")):
        return parts
    raise InputError(f"settings: {key!r} is not a dotted key, such as 'time.end'.")


def read_setting(setting: str, flag: str = "--set") -> tuple[str, Any]:
    """The dotted key and the value of KEY=VALUE."""
    key, equals, text = setting.partition("=")
    if not equals or not _toml_key(key):
        example = "time.end=1.0" if flag == "--set" else '"time.end=[1,2]"'
        raise InputError(
            f"{flag} {setting}: give a dotted key and a value, such as {flag} {example}"
        )
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text.strip()
        if value.startswith(("[", "{")):
            raise InputError(
                f"{flag} {setting}: the value is not valid TOML. Words in a list or table need "
                "quotes, and the shell needs single quotes round the whole setting."
            ) from None
    return key.strip(), value


def value_at(content: Any, key: str) -> Any:
    """What a dotted key names, or None."""
    for part in _split_key(key):
        if isinstance(content, list) and part.isdecimal() and int(part) < len(content):
            content = content[int(part)]
        else:
            content = content.get(part) if isinstance(content, dict) else None
    return content


def files_in(value: Any) -> Iterator[str]:
    """Those that a run of a case reads."""
    if isinstance(value, dict) and isinstance(value.get("file"), str):
        yield value["file"]
    elif isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from files_in(part) if key != "measured" else ()


def _put(content: dict[str, Any], parts: list[str], value: Any) -> None:
    """None removes the key."""
    part, *rest = parts
    if not rest and value is None:
        content.pop(part, None)
    elif not rest:
        content[part] = value
    elif isinstance(entries := content.get(part), list) and rest[0].isdecimal():
        if int(rest[0]) > len(entries):
            raise InputError(f"{part}[{rest[0]}]: there are {len(entries)}, counted from 0.")
        by_place = {str(place): entry for place, entry in enumerate(entries)}
        _put(by_place, rest, value)
        content[part] = list(by_place.values())
    elif isinstance(entries, dict):
        _put(entries, rest, value)
    elif value is not None:
        content[part] = {}
        _put(content[part], rest, value)


def _describe(error: Any) -> str:
    place, cause = list(error["loc"]), error.get("ctx", {}).get("error")
    if isinstance(cause, KeyedError):
        place.append(cause.key)
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
    if cause is not None:
        return f"{key}: {cause}"
    match error["type"]:
        case "missing":
            return f"{key}: missing. Add it; `melt-adjoint example paper-2d` prints a whole case."
        case "model_type" | "dict_type":
            wanted = f"must be a table, such as [{key}]"
        case "list_type":
            wanted = "must be a list" + f": write [[{key}]]" * ("." not in key)
        case _:
            wanted = re.sub("^(Input|List) should", "must", error["msg"])
            wanted = wanted.replace("a valid ", "a ").partition(" after validation")[0]
    return f"{key}: {wanted}, not {repr(error['input'])[:80]}."
