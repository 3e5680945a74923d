"""Read back what a run has written. Only its fields need Firedrake."""

import csv
import io
import json
import os
from collections.abc import Iterator
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from . import folder as names

Columns = dict[str, NDArray[np.float64]]


def read_columns(path: Path) -> Columns:
    """A CSV file of a run, by column, without a last line that was cut short."""
    text = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
    header, *rows = list(csv.reader(io.StringIO(text[: text.rfind("\n") + 1]))) or [[]]
    try:
        return dict(zip(header, np.array(rows, dtype=float).T, strict=True)) if rows else {}
    except ValueError:
        raise InputError(
            f"{path} is not as a run wrote it: it must hold a header and numbers."
        ) from None


def dotted(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values of nested tables, each with its dotted key."""
    for key, value in values.items():
        if isinstance(value, dict) and value:
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def classed_warnings(summary: dict[str, Any]) -> dict[str, str]:
    """The name of each warning's class, by its text. Earlier releases kept only the text."""
    return dict(zip_longest(summary["warnings"], summary.get("warning_classes", ()), fillvalue=""))


class StoredRun:
    """A finished or partial run. Its tables, such as ``history``, map names to arrays."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        path = folder / names.SUMMARY
        try:
            self.summary: dict[str, Any] = dict(json.loads(path.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"{folder} is not the folder of a run: it has no readable {path.name}."
            ) from None
        names.check_format(self.summary.get("format"), path)
        self.history = read_columns(folder / names.HISTORY)
        self.control, self.penalty, self.schedule = (
            self._whole_steps(name) for name in (names.CONTROL, names.PENALTY, names.SCHEDULE)
        )

    @cached_property
    def measured(self) -> Columns:
        return read_columns(self.folder / names.MEASURED)

    @cached_property
    def stages(self) -> Columns:
        return read_columns(self.folder / names.STAGES)

    @cached_property
    def verified(self) -> dict[str, Any]:
        """The content of verify.json, or nothing if the run has not been verified."""
        path = self.folder / names.VERIFIED
        try:
            return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        except ValueError:
            raise InputError(f"{path} is damaged. Run `melt-adjoint verify` again.") from None

    def _whole_steps(self, name: str) -> Columns:
        # The history is written last, so every step in it is whole in the other files.
        columns = read_columns(self.folder / name) if self.history else {}
        whole = columns["time"] <= self.history["time"][-1] if columns else np.array([])
        return {column: values[whole] for column, values in columns.items() if whole.any()}

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The Firedrake functions of the last checkpoint, by name, on a mesh of their own."""
        from .checkpoint import load_checkpoint

        return load_checkpoint(self.folder).functions

    @cached_property
    def frames(self) -> list[Columns]:
        paths = [
            path for path in names.own_files(self.folder) if path.match(f"{names.FRAMES}/*.npz")
        ]
        return [dict(np.load(path)) for path in sorted(paths, key=lambda path: int(path.stem))]


def open_run(folder: str | os.PathLike[str]) -> StoredRun:
    """Open the folder of a finished or partial run.

    Args:
        folder: One that `run` or `fit` has written.

    Returns:
        The stored run, with its ``summary``, ``history``, ``control`` and ``fields``.
    """
    return StoredRun(Path(folder))
