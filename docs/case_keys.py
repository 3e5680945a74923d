"""Write case-keys.md from the schema. A test checks that it is current."""

import json
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from melt_adjoint.cases import schema, values
from melt_adjoint.cases.schema.body import PropertiesSection

PAGE = Path(__file__).with_name("case-keys.md")
_WORDS = {
    float: "a number",
    int: "a whole number",
    str: "text",
    bool: "true or false",
    dict: "a table",
}


def _kind(annotation: Any, notes: list[Any]) -> str:
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if described := [note for note in notes if isinstance(note, str)]:
        return described[0]
    if origin is typing.Annotated:
        return _kind(parts[0], list(parts[1:]))
    if origin is typing.Literal:
        return " or ".join(json.dumps(part) for part in parts)
    if origin is list and _section_in(parts[0]):
        fields = parts[0].model_fields.items()
        keys = (f"`{key}`{'' if field.is_required() else ' (optional)'}" for key, field in fields)
        return f"a list of tables, each with {', '.join(keys)}"
    if origin is list:
        return f"a list, each {_kind(parts[0], [])}"
    return _WORDS.get(origin or annotation) or _kind(parts[0], [])


def _section_in(annotation: Any) -> Any:
    candidates = (annotation, *typing.get_args(annotation))
    return next(
        (c for c in candidates if isinstance(c, type) and issubclass(c, values.Section)), None
    )


def _tables(section: Any, path: str, title: str, note: str = "") -> Iterator[str]:
    yield (
        f"## {title}\n\n"
        + f"{note}\n\n" * bool(note)
        + "| key | takes | default | meaning |\n| --- | --- | --- | --- |"
    )
    fields = section.model_fields
    for key, field in fields.items():
        if not _section_in(field.annotation):
            default = (
                ""
                if field.default in (None, [], {})
                else f"`{json.dumps(field.default, default=str)}`"
            )
            default = "required" if field.is_required() else default
            kind = _kind(field.annotation, field.metadata)
            yield f"| `{key}` | {kind} | {default} | {field.description} |"
    yield ""
    for key, field in fields.items():
        name = path + key + ".NAME" * (typing.get_origin(field.annotation) is dict)
        if (inner := _section_in(field.annotation)) is PropertiesSection:
            yield f"## `[{name}]`\n\n{field.description} The keys are those of `[material]`.\n"
        elif inner and typing.get_origin(field.annotation) is list:
            yield from _tables(inner, f"{name}.", f"`[[{name}]]`", field.description)
        elif inner:
            yield from _tables(inner, f"{name}.", f"`[{name}]`", field.description or "")


def text() -> str:
    lines = [
        "<!-- Written by case_keys.py from the schema: change that, not this. -->\n",
        "# Case keys\n\n[The case file](case-file.md) explains fields, formulas and tables.\n",
        *_tables(schema.Case, "", "At the top"),
        *_tables(values.TableSection, "", "A table"),
        *_tables(values.CurveSection, "", "A curve"),
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
