"""Parse a Gmsh file, of version 2.2 or 4.1, text or binary, into arrays.

PETSc's reader can abort the process on a damaged file and drops the names. meshio's fails on a
file saved with all its elements, and keeps only one group of each entity.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .text import decode

# Gmsh's numbers for the point, line, triangle and tetrahedron, and their dimensions.
_SIMPLICES = {15: 0, 1: 1, 2: 2, 4: 3}
_EXPORT = "In Gmsh, export the mesh again as version 4.1 or 2.2."

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class MshFile:
    points: NDArray[np.float64]
    #: By dimension and physical number, a row of indices into the points for each element.
    #: The number 0 holds elements of no group. An element may be in several.
    elements: dict[tuple[int, int], Integers]
    names: dict[tuple[int, int], str]


class _Numbers:
    """The numbers of one section, in order."""

    def __init__(self, data: bytes, *, binary: bool) -> None:
        self._binary, self._place = binary, 0
        self._data: Any = data if binary else np.array(data.split(), dtype=float)

    def take(self, kind: Any, count: int) -> Any:
        if count < 0 or (not self._binary and self._place + count > len(self._data)):
            raise ValueError("the section is too short")
        if self._binary:
            values = np.frombuffer(self._data, kind, count, self._place)
            self._place += values.nbytes
            return values
        self._place += count
        return self._data[self._place - count : self._place].astype(kind)

    def one(self, kind: Any) -> int:
        return int(self.take(kind, 1)[0])

    def finish(self) -> None:
        if len(self._data) - self._place > 2 * self._binary:
            raise ValueError("the section is too long")


def parse_msh(data: bytes) -> MshFile:
    header = re.search(rb"\$MeshFormat\s+(\S+) ([01]) (\d+)", data[:100_000])
    if header is None:
        raise InputError(f"is not a Gmsh .msh file. {_EXPORT}")
    version, binary = header[1].decode("latin-1"), header[2] == b"1"
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"has Gmsh's format {version[:10]}, which is not supported. {_EXPORT}")
    if b"\n$PartitionedEntities" in data:
        raise InputError(
            "is partitioned, which is not supported. Save it whole: a run divides it by itself."
        )
    try:
        with np.errstate(invalid="raise"):
            tags, points, blocks = (_version_4 if version == "4.1" else _version_2)(data, binary)
            order = np.argsort(tags)
            elements = {}
            for key, rows in blocks.items():
                nodes = np.concatenate(rows)
                elements[key] = order[np.searchsorted(tags, nodes, sorter=order)]
                if (tags[elements[key]] != nodes).any() or not np.isfinite(points).all():
                    raise ValueError("a node is missing")
    except InputError:
        raise
    except (ValueError, IndexError, KeyError, OverflowError, FloatingPointError):
        raise InputError(f"is damaged: its nodes and elements do not add up. {_EXPORT}") from None
    listed = _section(data, "PhysicalNames") if b"$PhysicalNames" in data else b""
    names = re.findall(r'(\d+)\s+(\d+)\s+"(.*)"', decode(listed) or "")
    return MshFile(points, elements, {(int(d), int(number)): name for d, number, name in names})


def _section(data: bytes, name: str) -> bytes:
    start = re.search(rb"\$%b\r?\n" % name.encode(), data)
    end = data.find(b"$End" + name.encode(), start.end()) if start else -1
    if start is None or end < 0:
        raise InputError(f"is truncated: it has no complete section ${name}. {_EXPORT}")
    return data[start.end() : end]


def _dimension(element_type: int) -> int:
    if element_type in _SIMPLICES:
        return _SIMPLICES[element_type]
    if element_type in (3, 5, 6, 7):
        raise InputError(
            "has quadrilaterals, hexahedra, prisms or pyramids, which are not supported. "
            "Mesh it with triangles or tetrahedra, without Recombine."
        )
    if not 0 < element_type < 150:
        raise ValueError("no such element")
    raise InputError(
        "has elements of second or higher order, which are not supported. Set Mesh.ElementOrder "
        "= 1."
    )


def _version_2(data: bytes, binary: bool) -> tuple[Any, Any, dict[tuple[int, int], list[Any]]]:
    (node_count, nodes), (element_count, elements) = (
        _section(data, name).split(b"\n", 1) for name in ("Nodes", "Elements")
    )
    numbers = _Numbers(nodes, binary=binary)
    if binary:
        table = numbers.take([("tag", "<i4"), ("point", "<f8", 3)], int(node_count))
        tags, points = table["tag"], table["point"]
    else:
        table = numbers.take("f8", 4 * int(node_count)).reshape(-1, 4)
        tags, points = table[:, 0].astype(int), table[:, 1:]
    numbers.finish()

    words = (
        np.frombuffer(elements, "<i4", len(elements) // 4)
        if binary
        else np.array(elements.split(), int)
    )
    values, place, left = words.tolist(), 0, int(element_count)
    rows = defaultdict(list)
    while left > 0:
        # A binary block starts with (type, count, tags) and a text line with (id, type, tags).
        first, second, tag_count = values[place : place + 3]
        dimension, count = _dimension(first if binary else second), second if binary else 1
        if not 0 < count <= left or tag_count < 0:
            raise ValueError("a wrong count")
        place += 3
        for _ in range(count):
            start = place + binary + tag_count
            place, group = start + dimension + 1, values[start - tag_count] if tag_count else 0
            rows[dimension, group].append(values[start:place])
        left -= count
    if place != len(values):
        raise ValueError("a wrong length")
    return tags, points, {key: [np.array(found)] for key, found in rows.items()}


def _version_4(data: bytes, binary: bool) -> tuple[Any, Any, dict[tuple[int, int], list[Any]]]:
    groups = {}
    if b"$Entities" in data:
        numbers = _Numbers(_section(data, "Entities"), binary=binary)
        for dimension, count in enumerate(numbers.take("<i8", 4)):
            for _ in range(count):
                entity = numbers.one("<i4")
                numbers.take("<f8", 6 if dimension else 3)
                groups[dimension, entity] = np.abs(numbers.take("<i4", numbers.one("<i8"))).tolist()
                if dimension:
                    numbers.take("<i4", numbers.one("<i8"))

    numbers = _Numbers(_section(data, "Nodes"), binary=binary)
    tags, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(numbers.take("<i8", 4)[0]):
        (dimension, _entity, parametric), count = (
            numbers.take("<i4", 3).tolist(),
            numbers.one("<i8"),
        )
        width = 3 + dimension * parametric
        tags.append(numbers.take("<i8", count))
        points.append(numbers.take("<f8", width * count).reshape(count, width)[:, :3])
    numbers.finish()

    numbers, blocks = _Numbers(_section(data, "Elements"), binary=binary), defaultdict(list)
    for _ in range(numbers.take("<i8", 4)[0]):
        (_, entity, element_type), count = numbers.take("<i4", 3).tolist(), numbers.one("<i8")
        dimension = _dimension(element_type)
        rows = numbers.take("<i8", count * (dimension + 2)).reshape(count, dimension + 2)[:, 1:]
        for group in groups.get((dimension, entity)) or [0]:
            blocks[dimension, group].append(rows)
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points), blocks
