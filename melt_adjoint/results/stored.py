"""Read back what a run has written. This needs no Firedrake."""

import csv
import json
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import folder as names

Columns = dict[str, NDArray[np.float64]]


def read_columns(path: Path) -> Columns:
    """A CSV file of a run, by column; empty if there is no such file."""
    if not path.is_file():
        return {}
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    table = np.array(rows, dtype=float).reshape(-1, len(header))
    return dict(zip(header, table.T, strict=True))


class StoredRun:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary: dict[str, Any] = json.loads(
            (folder / names.SUMMARY).read_text(encoding="utf-8")
        )
        self.history = read_columns(folder / names.HISTORY)
        self.control = read_columns(folder / names.CONTROL)

    @cached_property
    def frames(self) -> list[Columns]:
        paths = [path for path in names.own_files(self.folder) if path.suffix == ".npz"]
        return [dict(np.load(path)) for path in sorted(paths, key=lambda path: int(path.stem))]
