"""A mesh as any file holds it: elements of several shapes, in groups."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..text import decode
from .allowance import Allowance
from .cell_list import Integers, Reals

NO_GROUP = -1

#: The dimension of each shape, and its number of corners.
SHAPES = {
    "point": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}
#: The corners of each face, all turning the same way, in the order in which Exodus numbers them.
FACES: dict[str, list[list[int]]] = {
    "point": [],
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [0, 4, 3], [0, 3, 2, 1]],
    "prism": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [
        *([0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3]),
        *([0, 3, 2, 1], [4, 5, 6, 7]),
    ],
}
FACE_SHAPES = {1: "point", 2: "line", 3: "triangle", 4: "quadrilateral"}


class Anchor(NamedTuple):
    """The nodes on one part of a drawing: their places, in space and by its parameters."""

    dimension: int
    tag: int
    places: Reals
    along: Reals


@dataclass
class RawMesh:
    """What a reader hands over, before it is checked and split into simplices."""

    points: Reals
    #: By shape and group, blocks with a row of corners for each element. It may be in several.
    elements: dict[tuple[str, int], list[Integers]] = field(default_factory=dict)
    #: By dimension and group.
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    #: The name (or ""), the number (or `NO_GROUP`) and the nodes of each.
    node_sets: list[tuple[str, int, Integers]] = field(default_factory=list)
    #: Groups of facets of which only those on the outside of the body count.
    skins: set[int] = field(default_factory=set)
    #: The dimension of the drawing that was meshed, if the file tells.
    drawn_dimension: int = 0
    is_axisymmetric: bool = False
    #: What the user should be warned of, each to follow the file's name.
    notes: list[str] = field(default_factory=list)
    #: The other files that were read.
    files: list[Path] = field(default_factory=list)
    #: For a script whose constants may change.
    anchors: list[Anchor] = field(default_factory=list)
    allowance: Allowance = field(default_factory=Allowance)
    _numbers: dict[tuple[int, str], int] = field(default_factory=dict)
    _highest: Counter[int] = field(default_factory=Counter)  # By dimension, of groups' numbers.

    def add(self, shape: str, nodes: Any, group: int | str = NO_GROUP) -> int:
        """Enter elements by their corners, which come first. Returns the number of the group."""
        dimension, corners = SHAPES[shape]
        self.allowance.spend(8 * corners * len(nodes))
        rows = np.asarray(nodes)[:, :corners].astype(np.int64)
        if rows.shape[1] < corners or ((rows < 0) | (rows >= len(self.points))).any():
            raise InputError("is damaged: an element lacks a node. Export the mesh again.")
        number = self._number(dimension, group) if isinstance(group, str) else int(group)
        if not NO_GROUP <= number < 2**31 - 2**20:
            raise InputError(f"has a group numbered {number}. Number the groups from 1.")
        if len(rows):
            self.elements.setdefault((shape, number), []).append(rows)
            self._highest[dimension] = max(self._highest[dimension], number)
        return number

    def add_face(self, shape: str, nodes: Integers, face: int, group: int | str) -> int:
        """Enter the same one of the `FACES` of each of these elements."""
        if not 0 <= face < len(FACES[shape]):
            raise InputError(f"names a side that no {shape} has. Export the mesh again.")
        corners = FACES[shape][face]
        return self.add(FACE_SHAPES[len(corners)], nodes[:, corners], group)

    @property
    def dimension(self) -> int:
        return max((SHAPES[shape][0] for shape, _ in self.elements), default=0)

    def merge_points(self) -> None:
        """Make one point of those at the same place, as the pieces of a divided mesh have."""
        self.points, new = np.unique(self.points, axis=0, return_inverse=True)
        new = new.ravel()
        self.elements = {key: [new[rows] for rows in own] for key, own in self.elements.items()}
        self.node_sets = [(name, number, new[nodes]) for name, number, nodes in self.node_sets]

    def _number(self, dimension: int, name: str) -> int:
        """A named group's own number, or else the next."""
        if len(self._numbers) < len(self.names):
            for (of, number), known in self.names.items():
                self._numbers[of, known] = number
                self._highest[of] = max(self._highest[of], number)
        if (dimension, name) not in self._numbers:
            self._highest[dimension] += 1
            self._numbers[dimension, name] = self._highest[dimension]
            self.names[dimension, self._highest[dimension]] = name
        return self._numbers[dimension, name]


def padded_name(data: bytes) -> str:
    return (decode(data.split(b"\0")[0]) or "").strip()
