"""Read an XDMF mesh, of version 2 or 3.

VTK's reader knows only version 2, and fetches what a file includes from anywhere. meshio's takes
one plain grid, and no selection from an array.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from .allowance import EXPORT
from .cell_list import Integers, Reals
from .marks import Grid, add_grid, check_wanted
from .source import NO_GROUP, SHAPES, RawMesh
from .xdmf_items import Document, whole_numbers

# By how a topology's name starts. It ends with the count of nodes, if there are more than corners.
_SHAPES = {"polyvertex": "point", "polyline": "line", "edge": "line", "polygon": "polygon"}
_SHAPES |= {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron"}
_SHAPES |= {"pyramid": "pyramid", "wedge": "prism", "hex": "hexahedron"}
# By its code in a mixed topology. The first three are followed by their count of nodes.
_MIXED = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri_3", 5: "quad_4", 6: "tet_4"}
_MIXED |= {7: "pyramid_5", 8: "wedge_6", 9: "hex_8", 34: "edge_3", 35: "quad_9", 36: "tri_6"}
_MIXED |= {37: "quad_8", 38: "tet_10", 39: "pyramid_13", 40: "wedge_15", 41: "wedge_18"}
_MIXED |= {48: "hex_20", 49: "hex_24", 50: "hex_27"}
_BRICK = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
_NODE_BYTES = 100  # What a node of a structured grid takes, with its cell, once written out.


def read_xdmf(path: Path, groups: str | None = None) -> RawMesh:
    document = Document(path)
    elements = [grid for domain in document.root.findall("Domain") for grid in _grids(domain)]
    if not elements or document.root.find(".//Geometry") is None:
        raise InputError(f"has no grid with a topology and a geometry. {EXPORT}")
    source, grids = RawMesh(np.zeros((0, 3)), allowance=document.allowance), list[Grid]()
    for element in elements:
        topology = document.resolved(element.findall("Topology")[0])
        counts = _structure(document, topology)
        grid = _bricks(counts) if counts else _cells(document, topology)
        points = _points(document, _geometry(document, element), counts)
        if grids and not np.array_equal(points, source.points):
            raise InputError("has grids with different points. Merge them into one mesh.")
        source.points = points
        if counts and len(points) != math.prod(counts):
            raise ValueError("the points do not match the dimensions")
        _add_marks(document, element, grid, source, groups)
        grids.append(grid)
    check_wanted(groups, grids)
    for element, grid in zip(elements, grids, strict=True):
        tags = [a.get("Name") for a in element.findall("Attribute") if _is_tags(a, element)]
        add_grid(source, grid, tags[0] if tags else groups)
    source.files = document.files
    return source


def _grids(parent: Element) -> Iterator[Element]:
    """Those with cells of their own. Of a series in time, only the first."""
    children = parent.findall("Grid")
    for grid in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        yield from [grid] if grid.find("Topology") is not None else _grids(grid)


def _geometry(document: Document, grid: Element) -> Element:
    """A grid's own, or the one that it borrows."""
    if (own := grid.find("Geometry")) is not None:
        return document.resolved(own)
    for include in grid.findall("{*}include"):
        if found := re.fullmatch(r"xpointer\((/Xdmf/.*Geometry)\)", include.get("xpointer", "")):
            return document.find(found[1])
    return document.find("/Xdmf//Geometry")


def _kind(element: Element, default: str = "") -> str:
    return element.get(f"{element.tag}Type", element.get("Type", default)).lower()


def _structure(document: Document, topology: Element) -> list[int]:
    """The counts of nodes along a structured grid's axes, the last axis first; or none."""
    if not _kind(topology).endswith("mesh"):
        return []
    counts = [*map(int, topology.get("Dimensions", topology.get("NumberOfElements", "")).split())]
    if not 2 <= len(counts) <= 3 or min(counts) < 1:
        raise ValueError("a structured grid needs two or three dimensions")
    document.allowance.spend(_NODE_BYTES * math.prod(counts))
    return counts


def _points(document: Document, geometry: Element, counts: list[int]) -> Reals:
    kind, arrays = _kind(geometry, "xyz"), [a.ravel() for a in document.arrays(geometry)]
    if kind in ("xy", "xyz"):
        return arrays[0].reshape(-1, len(kind)).astype(float)
    if kind in ("x_y", "x_y_z"):
        return np.stack(arrays, axis=1).astype(float)
    if counts and kind in ("vxvy", "vxvyvz"):
        axes = arrays[::-1]
    elif counts and kind in ("origin_dxdy", "origin_dxdydz"):
        axes = [at + step * np.arange(n) for at, step, n in zip(*arrays, counts, strict=True)]
    else:
        raise InputError(f"has a geometry of type {kind[:20]}, which is not supported. {EXPORT}")
    if [len(axis) for axis in axes] != counts:
        raise ValueError("the axes do not match the dimensions")
    return np.stack([a.ravel() for a in np.meshgrid(*axes, indexing="ij")[::-1]], 1).astype(float)


def _bricks(counts: list[int]) -> Grid:
    numbers = np.arange(math.prod(counts)).reshape(counts).squeeze()
    shape = ("point", "line", "quadrilateral", "hexahedron")[numbers.ndim]
    corners = [
        numbers[tuple(slice(1, None) if up else slice(-1) for up in corner[: numbers.ndim][::-1])]
        for corner in _BRICK[: 2**numbers.ndim]
    ]
    rows = np.stack([corner.ravel() for corner in corners], axis=1)
    return Grid([(shape, rows, np.arange(len(rows)))], len(rows))


def _cells(document: Document, topology: Element) -> Grid:
    kind, first = _kind(topology), int(topology.get("BaseOffset", 0))
    values = whole_numbers(document.arrays(topology)[0])
    if kind == "mixed":
        tables = _mixed(values.ravel())
    else:
        width = int(topology.get("NodesPerElement", 0)) or _width(kind, values.shape)
        rows = values.reshape(-1, width)
        if order := topology.get("Order"):
            rows = rows[:, [*map(int, order.split())]]
        tables = [(kind, rows, np.arange(len(rows)))]
    blocks = [block for kind, rows, cells in tables for block in _blocks(kind, rows - first, cells)]
    return Grid(blocks, sum(len(cells) for *_, cells in tables))


def _shape(kind: str) -> str:
    for start, shape in _SHAPES.items():
        if kind.startswith(start):
            return shape
    raise InputError(f"has cells of type {kind[:30]}, which are not supported. Mesh it without.")


def _width(kind: str, table: tuple[int, ...]) -> int:
    """The nodes of each cell: as the type's name says, or the table's shape, or its corners."""
    if found := re.search(r"\d+$", kind):
        return int(found[0])
    corners = SHAPES.get(_shape(kind), (2, 3))[1]
    return table[-1] if len(table) > 1 and table[-1] >= corners else corners


def _mixed(values: Integers) -> list[tuple[str, Integers, Integers]]:
    widths = {code: int(kind.partition("_")[2] or 0) for code, kind in _MIXED.items()}
    starts, words, place, count = defaultdict(list), values.tolist(), 0, 0
    while place < len(words):
        if (code := words[place]) not in widths:
            raise InputError(f"has cells of type {code}, which are not supported. Mesh it without.")
        place += 1 if widths[code] else 2
        if (width := widths[code] or words[place - 1]) < 1 or place + width > len(words):
            raise ValueError("a cell is cut short")
        starts[_MIXED[code], width].append((place, count))
        place, count = place + width, count + 1
    tables = {key: np.array(found) for key, found in starts.items()}
    return [(kind, values[at[:, :1] + np.arange(n)], at[:, 1]) for (kind, n), at in tables.items()]


def _blocks(kind: str, rows: Integers, cells: Integers) -> list[tuple[str, Integers, Integers]]:
    shape, width = _shape(kind), rows.shape[1]
    if kind == "polyline":
        return [(shape, rows[:, at : at + 2], cells) for at in range(width - 1)]
    if shape == "polygon" and width not in (3, 4):
        raise InputError(f"has polygons of {width} sides, which are not supported. Split them.")
    return [
        (("triangle", "quadrilateral")[width - 3] if shape == "polygon" else shape, rows, cells)
    ]


def _add_marks(
    document: Document, element: Element, grid: Grid, source: RawMesh, groups: str | None
) -> None:
    """Read the arrays and sets that could mark groups."""
    for array in map(document.resolved, element.findall("Attribute")):
        name, centre = array.get("Name", ""), array.get("Center", "Node")
        is_mark = document.is_whole(array) or name == groups or _is_tags(array, element)
        if is_mark and centre in ("Cell", "Node"):
            arrays = grid.cell_arrays if centre == "Cell" else grid.point_arrays
            arrays[name] = document.arrays(array)[0]
    for entry in map(document.resolved, element.findall("Set")):
        name, kind = entry.get("Name", ""), _kind(entry)
        if kind not in ("node", "cell"):
            source.notes.append(f"has a set '{name}' of type {kind.title()}, which is left out.")
            continue
        members: Any = whole_numbers(document.arrays(entry)[0]).ravel()
        count = grid.count if kind == "cell" else len(source.points)
        if ((members < 0) | (members >= count)).any():
            raise InputError(f"is damaged: its set '{name}' lists a missing {kind}. {EXPORT}")
        if kind == "cell":
            grid.sets[name] = members
        else:
            source.node_sets.append((name, NO_GROUP, members))


def _is_tags(array: Element, grid: Element) -> bool:
    """FEniCSx writes its tags as a grid that borrows the points, and does not state their type."""
    is_borrowed = grid.find("Geometry") is None
    return is_borrowed and array.get("Center") == "Cell" and array.get("Name") == grid.get("Name")
