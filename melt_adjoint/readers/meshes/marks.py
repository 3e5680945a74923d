"""Find the groups of a VTK or XDMF mesh among its arrays of whole numbers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InputError, suggestion
from .cell_list import Integers
from .source import NO_GROUP, RawMesh

_BOOKKEEPING = re.compile(r"vtk|gmsh:(?!physical)|(global|pedigree).*id|ghost|processor", re.I)
_USUAL = re.compile(r"gmsh:physical|CellEntityIds|MaterialIDs?|cell_tags|medit:ref", re.I)
_MOST_GROUPS = 1_000


@dataclass
class Grid:
    """Cells in one numbering, with the arrays that lie on them and on the points."""

    #: Each has a shape, a row of corners for each element, and the number of that element's cell.
    blocks: list[tuple[str, Integers, Integers]]
    count: int
    cell_arrays: dict[str, Any] = field(default_factory=dict)
    point_arrays: dict[str, Any] = field(default_factory=dict)
    #: By name, the numbers of the cells in a set.
    sets: dict[str, Integers] = field(default_factory=dict)


def whole_arrays(arrays: dict[str, Any], count: int, wanted: str | None) -> dict[str, Any]:
    """Those that could mark groups. Only the ``wanted`` one may hold its numbers as reals."""
    found = {}
    for name, values in arrays.items():
        is_whole = values.dtype.kind in "iub" or (name == wanted and not (values % 1).any())
        if is_whole and values.size == count and (name == wanted or not _BOOKKEEPING.match(name)):
            found[name] = values.ravel().astype(np.int64)
        elif is_whole and values.size % max(count, 1):
            raise InputError(
                f"is damaged: its array '{name}' has {values.size:,} values, where {count:,} are "
                "due. Export the mesh again."
            )
    return found


def check_wanted(wanted: str | None, grids: list[Grid]) -> None:
    names = [name for grid in grids for name in whole_arrays(grid.cell_arrays, grid.count, wanted)]
    if wanted is not None and wanted not in names:
        raise InputError(
            f"has no array of whole numbers on its cells named '{wanted}', as mesh.groups says. "
            f"{suggestion(wanted, names)}"
        )


def add_grid(source: RawMesh, grid: Grid, wanted: str | None) -> None:
    """Enter its cells with their groups, and its sets of points."""
    for shape, rows, _ in grid.blocks:
        source.add(shape, rows)
    for group, mask in _groups(source, grid, wanted):
        for shape, rows, cells in grid.blocks:
            if (own := mask[cells]).any():
                source.add(shape, rows[own], group)
    for array, values in whole_arrays(grid.point_arrays, len(source.points), None).items():
        for name, number in _named_sets(array, values):
            source.node_sets.append((name, NO_GROUP, np.flatnonzero(values == number)))


def _groups(source: RawMesh, grid: Grid, wanted: str | None) -> Iterator[tuple[int | str, Any]]:
    """Each with a mask over the cells."""
    arrays = whole_arrays(grid.cell_arrays, grid.count, wanted)
    named = {name: _named_sets(name, values) for name, values in arrays.items()}
    numbered = [name for name in arrays if not named[name]]
    if wanted in arrays:
        numbered, named = [str(wanted)], {}
    elif len(numbered) > 1:
        usual = [name for name in numbered if _USUAL.fullmatch(name)]
        if len(usual) != 1:
            raise InputError(
                f"has several arrays that could number its parts: {', '.join(numbered)}. Name "
                "one as mesh.groups."
            )
        numbered = usual
    for name in numbered:
        numbers = np.unique(arrays[name]).tolist()
        if len(numbers) > _MOST_GROUPS:
            source.notes.append(f"has {len(numbers):,} values in '{name}': too many to be parts.")
            continue
        numbers = [number for number in numbers if number or name != "gmsh:physical"]
        # MED's families, which meshio passes on, are negative.
        sign = -1 if max(numbers, default=0) <= 0 and name == "cell_tags" else 1
        yield from ((sign * n, arrays[name] == n) for n in numbers if sign * n >= 0)
    for array, sets in named.items():
        yield from ((name, arrays[array] == number) for name, number in sets)
    for name, cells in grid.sets.items():
        yield name, np.isin(np.arange(grid.count), cells)


def _named_sets(name: str, values: Any) -> list[tuple[str, int]]:
    """The name and the value of each.

    An array of 0 and 1 is one set. meshio writes sets a and b as 'a-b', with -1 for neither.
    """
    if _USUAL.fullmatch(name) or not len(values) or values.min() < -1:
        return []
    low, high = int(values.min()), int(values.max())
    names = _joined_once(name, high + 1).split("-")
    if len(names) == high + 1 and (low == -1 or high > 0):
        return [(part, number) for number, part in enumerate(names)]
    return [(name, 1)] if (low, high) == (0, 1) else []


def _joined_once(name: str, count: int) -> str:
    """For the sets of points in a VTU file, meshio joins a and b with 'a-b' itself."""
    length = (len(name) + count - 1) // max(count, 1)
    joints = (name[start : start + length] for start in range(min(len(name), 200)))
    return next((joint for joint in joints if joint.join(joint.split("-")) == name), name)
