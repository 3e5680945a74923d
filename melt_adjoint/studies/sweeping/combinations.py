"""The cases of a sweep, each checked before any is run."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

from ...cases.load import CaseSource, LoadedCase, files_in, load_case, read_setting, value_at
from ...errors import InputError

MOST_CASES = 100_000
Values = Mapping[str, Sequence[Any]]
#: The pictures of a case take longer than a small case does, so each is made only if asked for.
_QUIET = {"fields": False, "report": False}


@dataclass(frozen=True)
class Combination:
    """A value for each key that is varied, and its case; or why that is not valid."""

    values: dict[str, Any]
    loaded: LoadedCase | None
    error: str = ""

    @property
    def shown(self) -> dict[str, Any]:
        """Its values, with each quantity as a number in the case's units."""
        case = self.loaded.resolved() if self.loaded else {}
        numbers = {
            key: value_at(case, key) for key, value in self.values.items() if isinstance(value, str)
        }
        return self.values | {key: each for key, each in numbers.items() if isinstance(each, float)}

    @property
    def content(self) -> dict[str, Any]:
        assert self.loaded is not None
        written = json.loads(json.dumps(self.loaded.written, default=lambda date: date.isoformat()))
        return written | {"output": _QUIET | written.get("output", {})}

    def digest(self, files: dict[str, str]) -> str:
        """Of its case and of the files that this names. ``files`` remembers theirs."""
        if self.loaded is None:
            return ""
        paths = [self.loaded.path(name) for name in files_in(self.loaded.written)]
        for path in (each for each in paths if str(each) not in files):
            with suppress(OSError), path.open("rb") as file:
                files[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
        text = json.dumps([self.content, [files.get(str(path)) for path in paths]], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()


def read_values(vary: Values | Sequence[str]) -> dict[str, list[Any]]:
    """From a mapping, or from texts as for --vary."""
    texts = [vary] if isinstance(vary, str) else vary
    pairs = (
        texts.items() if isinstance(texts, Mapping) else (read_setting(t, "--vary") for t in texts)
    )
    found: dict[str, list[Any]] = {}
    for key, given in pairs:
        values = given.tolist() if hasattr(given, "tolist") else given
        if not (isinstance(values, list | tuple | range) and values):
            raise InputError(f"--vary {key}: give a list of one or more values, such as [20, 25].")
        if key in found:
            raise InputError(f"--vary {key}: is given twice. Put all its values in one list.")
        found[key] = json.loads(json.dumps(list(values), default=_plain))
        texts_of_values = [json.dumps(value, sort_keys=True) for value in found[key]]
        found[key] = [json.loads(text) for text in dict.fromkeys(texts_of_values)]
    if not found:
        raise InputError('--vary: missing. Give a key and its values, as "parameters.h=[20,25]".')
    if (count := math.prod(map(len, found.values()))) > MOST_CASES:
        raise InputError(f"--vary: makes {count:,} cases, above the limit of {MOST_CASES:,}.")
    return found


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def combinations(
    case: CaseSource, values: Values, settings: Sequence[str] | Mapping[str, Any]
) -> Iterator[Combination]:
    """The last key changes fastest."""
    fixed = settings if isinstance(settings, Mapping) else dict(map(read_setting, settings))
    for row in product(*values.values()):
        own = dict(zip(values, row, strict=True))
        try:
            yield Combination(
                own, load_case(case, {k: v for k, v in fixed.items() if k not in own} | own)
            )
        except InputError as error:
            yield Combination(own, None, str(error))
