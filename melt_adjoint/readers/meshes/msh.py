"""Parse a Gmsh file, of version 2, 4.0 or 4.1, text or binary.

PETSc's reader can abort the process on a damaged file and drops the names. meshio's fails on a
file saved with all its elements, and keeps only one group of each entity.
"""

import codecs
import re
from collections import defaultdict
from typing import Any, TypeAlias

import numpy as np

from ...errors import InputError
from ..text import decode
from .allowance import Allowance
from .source import NO_GROUP, SHAPES, RawMesh

# For each shape, Gmsh's numbers for its elements, each with its count of nodes.
_NODE_COUNTS = {
    "point": "15:1",
    "line": "1:2 8:3 26:4 27:5 28:6 62:7 63:8 64:9 65:10 66:11",
    "triangle": "2:3 9:6 20:9 21:10 22:12 23:15 24:15 25:21 42:28 43:36 44:45 45:55 46:66 52:18 "
    "53:21 54:24 55:27 56:30",
    "quadrilateral": "3:4 10:9 16:8 36:16 37:25 38:36 39:12 40:16 41:20 47:49 48:64 49:81 50:100 "
    "51:121 57:24 58:28 59:32 60:36 61:40",
    "tetrahedron": "4:4 11:10 29:20 30:35 31:56 32:22 33:28 71:84 72:120 73:165 74:220 75:286 "
    "79:34 80:40 81:46 82:52 83:58 137:16",
    "hexahedron": "5:8 12:27 17:20 92:64 93:125 94:216 95:343 96:512 97:729 98:1000 99:32 100:44 "
    "101:56 102:68 103:80 104:92 105:104",
    "prism": "6:6 13:18 18:15 90:40 91:75 106:126 107:196 108:288 109:405 110:550 111:24 112:33 "
    "113:42 114:51 115:60 116:69 117:78",
    "pyramid": "7:5 14:14 19:13 118:30 119:55 120:91 121:140 122:204 123:285 124:385 125:21 "
    "126:29 127:37 128:45 129:53 130:61 131:69",
}
_TYPES = {
    int(number): (shape, int(count))
    for shape, entries in _NODE_COUNTS.items()
    for number, count in (entry.split(":") for entry in entries.split())
}
_BLOCK_BYTES = 200  # What an array takes beside its numbers.
_EXPORT = "In Gmsh, export the mesh again as version 4.1 or 2.2."

#: By shape and physical number, blocks of node tags.
_Blocks: TypeAlias = dict[tuple[str, int], list[Any]]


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


def parse_msh(data: bytes, allowance: Allowance | None = None) -> RawMesh:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = (decode(data) or "").encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", data[:100_000])
    if header is None:
        raise InputError(
            f"is not a Gmsh .msh file of version 2 or 4. {_EXPORT} Other formats are known by "
            "their endings: .inp, .med, .exo, .vtu, .xdmf, .geo and .step."
        )
    version, binary = header[1].decode("latin-1"), header[2] == b"1"
    if version not in ("2", "2.0", "2.1", "2.2", "4", "4.0", "4.1"):
        raise InputError(f"has Gmsh's format {version[:10]}, which is not supported. {_EXPORT}")
    if b"\n$PartitionedEntities" in data:
        raise InputError(
            "is partitioned, which is not supported. Save it whole: a run divides it by itself."
        )
    try:
        with np.errstate(invalid="raise"):
            source = _source(data, version, binary, allowance or Allowance())
    except InputError:
        raise
    except (ValueError, IndexError, KeyError, OverflowError, FloatingPointError):
        if not binary and (nul := data.rstrip(b"\0").find(b"\0")) >= 0:
            line = data.count(b"\n", 0, nul) + 1
            raise InputError(f"is damaged: line {line} holds a NUL byte. {_EXPORT}") from None
        raise InputError(f"is damaged: its nodes and elements do not add up. {_EXPORT}") from None
    listed = _section(data, "PhysicalNames") if b"$PhysicalNames" in data else b""
    names = re.findall(r'\b(\d)\s+(\d{1,9})\s+"(.*)"', decode(listed.replace(b"\0", b"")) or "")
    source.names = {(int(d), int(number)): name for d, number, name in names}
    if names and all(group == NO_GROUP for _, group in source.elements):
        source.notes.append(
            "lists physical names, but no element has one. Mesh.SaveAll (-save_all) does that in "
            "format 2.2. To use the names, save it without that option, or as version 4.1."
        )
    return source


def _source(data: bytes, version: str, binary: bool, allowance: Allowance) -> RawMesh:
    drawn = 0
    if version.startswith("2"):
        (tags, points), blocks = _nodes_2(data, binary), _elements_2(data, binary)
    else:
        is_old = version != "4.1"
        groups = _entities(data, binary, is_old) if b"$Entities" in data else {}
        tags, points = _nodes_4(data, binary, is_old)
        blocks = _elements_4(data, binary, is_old, groups, allowance)
        drawn = max((dimension for dimension, _ in groups), default=0)
    source = RawMesh(np.array(points), drawn_dimension=drawn, allowance=allowance)
    order = np.argsort(tags)
    for (shape, group), rows in blocks.items():
        nodes = np.concatenate(rows)
        found = order[np.searchsorted(tags, nodes, sorter=order)]
        if (tags[found] != nodes).any():
            raise ValueError("a node is missing")
        source.add(shape, found, abs(group) or NO_GROUP)
    return source


def _section(data: bytes, name: str) -> bytes:
    start = re.search(rb"\$%b\r?\n" % name.encode(), data)
    end = data.find(b"$End" + name.encode(), start.end()) if start else -1
    if start is None or end < 0:
        raise InputError(f"is truncated: it has no complete section ${name}. {_EXPORT}")
    return data[start.end() : end]


def _element(element_type: int) -> tuple[str, int]:
    if element_type in (34, 35, 69):
        raise InputError("has polygons or polyhedra, which are not supported. Mesh it without.")
    return _TYPES[element_type]


def _tagged_points(numbers: _Numbers, count: int, width: int, binary: bool) -> tuple[Any, Any]:
    if binary:
        table = numbers.take([("tag", "<i4"), ("point", "<f8", width)], count)
        return table["tag"], table["point"][:, :3]
    table = numbers.take("f8", (1 + width) * count).reshape(count, 1 + width)
    return table[:, 0].astype(int), table[:, 1:4]


def _nodes_2(data: bytes, binary: bool) -> tuple[Any, Any]:
    is_parametric = b"$ParametricNodes" in data
    count, rest = _section(data, "ParametricNodes" if is_parametric else "Nodes").split(b"\n", 1)
    numbers = _Numbers(rest, binary=binary)
    if is_parametric:
        tags, points = [], []
        for _ in range(int(count)):
            tags.append(numbers.one("<i4"))
            points.append(numbers.take("<f8", 3))
            dimension = numbers.take("<i4", 2)[0]
            numbers.take("<f8", int(dimension) % 3)
        found = np.array(tags), np.reshape(points, (-1, 3))
    else:
        found = _tagged_points(numbers, int(count), 3, binary)
    numbers.finish()
    return found


def _elements_2(data: bytes, binary: bool) -> _Blocks:
    element_count, elements = _section(data, "Elements").split(b"\n", 1)
    if binary:
        words = np.frombuffer(elements, "<i4", len(elements) // 4)
    else:
        words = np.array(elements.split(), int)
    values, place, left = words.tolist(), 0, int(element_count)
    rows = defaultdict(list)
    while left > 0:
        # A binary block starts with (type, count, tags) and a text line with (id, type, tags).
        first, second, tag_count = values[place : place + 3]
        (shape, nodes), count = _element(first if binary else second), second if binary else 1
        if not 0 < count <= min(left, len(values) - place) or tag_count < 0:
            raise ValueError("a wrong count")
        place += 3
        for _ in range(count):
            start = place + binary + tag_count
            place, group = start + nodes, values[start - tag_count] if tag_count else 0
            rows[shape, group].append(values[start : start + SHAPES[shape][1]])
        left -= count
    if place != len(values):
        raise ValueError("a wrong length")
    return {key: [np.array(found)] for key, found in rows.items()}


def _entities(data: bytes, binary: bool, is_old: bool) -> dict[tuple[int, int], list[int]]:
    """By dimension and number, the physical groups of each."""
    numbers, groups = _Numbers(_section(data, "Entities"), binary=binary), {}
    for dimension, count in enumerate(numbers.take("<i8", 4)):
        for _ in range(count):
            entity = numbers.one("<i4")
            numbers.take("<f8", 6 if dimension or is_old else 3)
            groups[dimension, entity] = numbers.take("<i4", numbers.one("<i8")).tolist()
            if dimension:
                numbers.take("<i4", numbers.one("<i8"))
    return groups


def _block_header(numbers: _Numbers, is_old: bool) -> tuple[int, int, int, int]:
    """The dimension and number of its entity, the kind of its rows, and their count."""
    first, second, kind = numbers.take("<i4", 3).tolist()
    dimension, entity = (second, first) if is_old else (first, second)
    if not 0 <= dimension <= 3:
        raise ValueError("no such dimension")
    return dimension, entity, kind, numbers.one("<i8")


def _nodes_4(data: bytes, binary: bool, is_old: bool) -> tuple[Any, Any]:
    numbers = _Numbers(_section(data, "Nodes"), binary=binary)
    found = [(np.empty(0, int), np.empty((0, 3)))]
    for _ in range(numbers.take("<i8", 2 if is_old else 4)[0]):
        dimension, _entity, parametric, count = _block_header(numbers, is_old)
        width = 3 + dimension * bool(parametric)
        if is_old:
            found.append(_tagged_points(numbers, count, width, binary))
        else:
            tags = numbers.take("<i8", count)
            found.append((tags, numbers.take("<f8", width * count).reshape(count, width)[:, :3]))
    numbers.finish()
    all_tags, points = map(np.concatenate, zip(*found, strict=True))
    return all_tags, points


def _elements_4(
    data: bytes,
    binary: bool,
    is_old: bool,
    groups: dict[tuple[int, int], list[int]],
    allowance: Allowance,
) -> _Blocks:
    numbers, blocks = _Numbers(_section(data, "Elements"), binary=binary), defaultdict(list)
    for _ in range(numbers.take("<i8", 2 if is_old else 4)[0]):
        _, entity, element_type, count = _block_header(numbers, is_old)
        shape, nodes = _element(element_type)
        dimension, corners = SHAPES[shape]
        rows = numbers.take("<i4" if is_old else "<i8", count * (nodes + 1))
        own = groups.get((dimension, entity)) or [0]
        allowance.spend((len(own) - 1) * (_BLOCK_BYTES + 8 * corners * count))
        for group in own:
            blocks[shape, group].append(rows.reshape(count, nodes + 1)[:, 1 : corners + 1])
    numbers.finish()
    return blocks
