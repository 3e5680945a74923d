"""Read an Exodus II mesh. meshio's reader drops the side sets and the names of the blocks."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from .allowance import Allowance
from .cell_list import Integers, Sides
from .source import SHAPES, RawMesh, padded_name

_SHAPES = {
    "SPH|CIR": "point",
    "BAR|BEA|TRU|EDG|LIN|ROD|SHELL2": "line",
    "TRI|SHELL[36]": "triangle",
    "QUA|SHE": "quadrilateral",
    "TET": "tetrahedron",
    "PYR": "pyramid",
    "WED": "prism",
    "HEX": "hexahedron",
}
_WANTED = re.compile(
    r"coord[xyz]?|connect\d+|(eb|ns|ss)_(names|prop1)|(node_ns|elem_ss|side_ss)\d+"
)


class _ElementBlock(NamedTuple):
    """Elements of one type, which are a region or a boundary."""

    number: int
    name: str
    kind: str
    shape: str
    rows: Integers
    #: The number of its first element.
    first: int


class _SideSet(NamedTuple):
    """A boundary, as elements and the number of a side of each."""

    number: int
    name: str
    elements: Integers
    sides: Integers

    def within(self, block: _ElementBlock) -> "_SideSet":
        """Its part in a block, with the elements counted from 0 there."""
        here = (self.elements >= block.first) & (self.elements < block.first + len(block.rows))
        return self._replace(elements=self.elements[here] - block.first, sides=self.sides[here])


def read_exodus(path: Path) -> RawMesh:
    allowance = Allowance(path)
    with _variables(path) as found:
        arrays = {name: allowance.unpack(data) for name, (data, _) in found.items()}
        kinds = {name: np.array(kind, "S").tobytes() for name, (_, kind) in found.items()}
    axes = arrays.get("coord", [arrays[f"coord{a}"] for a in "xyz" if f"coord{a}" in arrays])
    if not len(axes):
        raise InputError("has no coordinates, so it is not an Exodus II mesh.")
    source = RawMesh(np.transpose(axes).astype(float), allowance=allowance)

    def sets(kind: str, variable: str) -> Iterator[tuple[int, int, str]]:
        """The place in the file, the number and the name of each that is not empty."""
        numbers, names = arrays.get(f"{kind}_prop1", ()), arrays.get(f"{kind}_names", ())
        places = [int(name[len(variable) :]) for name in arrays if name.startswith(variable)]
        for at in sorted(places):
            number = int(numbers[at - 1]) if at <= len(numbers) else at
            name = padded_name(names[at - 1].tobytes()) if at <= len(names) else ""
            yield at, number if number >= 0 else at, name

    blocks, first = [], 1
    for at, number, name in sets("eb", "connect"):
        kind, rows = padded_name(kinds[f"connect{at}"]).upper(), arrays[f"connect{at}"] - 1
        shape = next((shape for start, shape in _SHAPES.items() if re.match(start, kind)), None)
        if shape is None:
            raise InputError(f"has elements of type '{kind}', which are not supported.")
        blocks.append(_ElementBlock(number, name, kind, shape, rows, first))
        first += len(rows)

    side_sets = [
        _SideSet(number, name, arrays[f"elem_ss{at}"], arrays[f"side_ss{at}"])
        for at, number, name in sets("ss", "elem_ss")
    ]
    if any(((elements < 1) | (elements >= first)).any() for _, _, elements, _ in side_sets):
        raise InputError("is damaged: a side set lists an element that is missing.")
    _add_blocks(source, blocks, [own.number for own in side_sets])
    has_faces = _count_faces_as_sides(source, blocks, side_sets)
    for block in blocks:
        _add_sides(source, block, side_sets, has_faces)
    for at, number, name in sets("ns", "node_ns"):
        nodes = arrays[f"node_ns{at}"].astype(np.int64) - 1
        if ((nodes < 0) | (nodes >= len(source.points))).any():
            raise InputError("is damaged: a node set lists a node that is missing.")
        source.node_sets.append((name, number, nodes))
    return source


def _add_blocks(source: RawMesh, blocks: list[_ElementBlock], side_sets: list[int]) -> None:
    """A block of facets is a boundary. If a side set has its number, it gets another."""
    dimension = max((SHAPES[block.shape][0] for block in blocks), default=0)
    spare = max([0, *side_sets, *(block.number for block in blocks)])
    for number, name, _, shape, rows, _ in blocks:
        if SHAPES[shape][0] == dimension - 1 and number in side_sets:
            spare += 1
            number, name = spare, name or f"block_{number}"
        source.add(shape, rows, number)
        if name:
            source.names[SHAPES[shape][0], number] = name


def _count_faces_as_sides(
    source: RawMesh, blocks: list[_ElementBlock], side_sets: list[_SideSet]
) -> bool:
    """Whether a plain triangle's first two sides are its faces, as a shell's are.

    The format says so of one with three coordinates, but libMesh and others count only its edges.
    Where the numbers allow both readings, the one whose edges lie on the blocks' outlines holds.
    """
    entries = []
    for block in blocks:
        if block.shape == "triangle" and "SHELL" not in block.kind and side_sets:
            is_outer = np.zeros((len(block.rows), 3), dtype=bool)
            is_outer.flat[Sides(block.rows[:, :3]).outer] = True  # By the opposite corner.
            own = [side_set.within(block) for side_set in side_sets]
            entries += [(part.sides, is_outer[part.elements]) for part in own]
    if not any(len(sides) for sides, _ in entries):
        return False
    sides, is_outer = map(np.concatenate, zip(*entries, strict=True))
    if sides.max() > 3 or source.points.shape[1] < 3 or source.dimension == 3:
        return bool(sides.max() > 3 or source.dimension == 3)
    fit_edges = is_outer[np.arange(len(sides)), (sides + 1) % 3].all()
    fit_faces = (sides == 3).any() and is_outer[sides == 3, 2].all()
    has_faces = bool(fit_faces if fit_faces != fit_edges else sides.min() == 3)
    if fit_faces == fit_edges and (has_faces or not fit_edges):
        first = "3, as the format says" if has_faces else "1, as libMesh writes them"
        source.notes.append(
            "has triangles with three coordinates, whose sides are numbered in two ways. Their "
            f"edges are counted from {first}. See that the boundaries lie where they should."
        )
    return has_faces


def _add_sides(
    source: RawMesh, block: _ElementBlock, side_sets: list[_SideSet], has_faces: bool
) -> None:
    own = [side_set.within(block) for side_set in side_sets]
    dimension, corners = SHAPES[block.shape]
    is_facet = dimension == source.dimension - 1
    is_shell = dimension == 2 and (
        "SHELL" in block.kind
        or (has_faces and block.shape == "triangle")
        or any(part.sides.max(initial=0) > corners for part in own)
    )
    for number, name, elements, sides in own:
        for side in np.unique(sides).tolist():
            rows = block.rows[elements[sides == side]]
            if side <= 2 and is_facet and (is_shell or dimension == 1):
                source.add(block.shape, rows, number)
            elif side > 2 or not is_shell:
                source.add_face(block.shape, rows, side - 1 - 2 * is_shell, number)
            else:
                continue
            if name:
                source.names[source.dimension - 1, number] = name


@contextmanager
def _variables(path: Path) -> Iterator[dict[str, tuple[Any, Any]]]:
    """By name, an array of the mesh and its type of element, from either kind of netCDF."""
    with path.open("rb") as file:
        mark = file.read(4)
    if mark == b"CDF\x05":
        raise InputError("is in netCDF's format 5. Convert it with `nccopy -k nc4`.")
    if mark.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(path, mmap=False) as classic:
            found = [pair for pair in classic.variables.items() if _WANTED.fullmatch(pair[0])]
            yield {name: (each.data, getattr(each, "elem_type", b"")) for name, each in found}
    else:
        import h5py

        with h5py.File(path, "r") as modern:
            names = filter(_WANTED.fullmatch, modern)
            yield {name: (modern[name], modern[name].attrs.get("elem_type", b"")) for name in names}
