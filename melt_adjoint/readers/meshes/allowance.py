"""How much a mesh file may unpack to, for its size on disk."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .child import allow

MOST_BYTES = 2_000_000_000
_FREE_BYTES = 200_000_000  # What the smallest file may hold: about a million cells.
_MOST_RATIO = 100  # Real meshes shrink by 3 to 30; an array of zeros by 1,000 or more.
_READER_BYTES = 200_000_000  # What Python and a library take before they read anything.
_COPIES = 3  # Of its data, a reader holds so many at most.
_SECONDS, _SECONDS_PER_BYTE = 10, 5e-6  # Of processor time: ten times what reading takes.
_CHUNK_BYTES = 4_000  # What HDF5 spends on each chunk, even on one that is not stored.
EXPORT = "Export the mesh again."


class Allowance:
    """Counts the bytes that reading makes, and refuses a file before it makes too many."""

    def __init__(self, file: Path | None = None) -> None:
        self._on_disk: dict[Path, int] = {}
        self._spent = 0.0
        if file is not None:
            self.admit(file)

    @property
    def most(self) -> float:
        return min(MOST_BYTES, _FREE_BYTES + _MOST_RATIO * sum(self._on_disk.values()))

    def admit(self, file: Path) -> bool:
        """Count a file's size, once, towards the limits. Returns whether it is new."""
        if file.resolve() in self._on_disk:
            return False
        self._on_disk[file.resolve()] = file.stat().st_size
        seconds = _SECONDS + _SECONDS_PER_BYTE * sum(self._on_disk.values())
        allow(seconds, _READER_BYTES + _COPIES * self.most, EXPORT)
        return True

    def spend(self, size: float) -> None:
        self._spent += min(size, 1e30)
        if self._spent > self.most:
            raise InputError(
                f"unpacks to {self._spent / 1e6:,.0f} MB or more, above the limit of "
                f"{self.most / 1e6:,.0f} MB for its size. Use fewer cells, or save it written out "
                "in full, without results or compression."
            )

    def unpack(self, dataset: Any, part: tuple[slice, ...] = ()) -> Any:
        """An array of HDF5 or netCDF, or a part of one."""
        if dataset.dtype.base.kind not in "biufS":
            raise InputError(f"has an array that holds no numbers. {EXPORT}")
        counts = [*dataset.shape]
        counts[: len(part)] = [len(range(n)[cut]) for n, cut in zip(counts, part, strict=False)]
        each = max(dataset.dtype.itemsize, 1 if dataset.dtype.kind == "S" else 8)
        self.spend(each * math.prod(counts))
        if chunk := getattr(dataset, "chunks", None):
            chunks = math.prod(-(-n // length) for n, length in zip(counts, chunk, strict=True))
            self.spend(_CHUNK_BYTES * chunks + dataset.dtype.itemsize * math.prod(chunk))
        return np.array(dataset[part])
