"""One known body, written as each program would write it.

It is a box, 2 long in x and 1 in any other direction. Region `near` is x < 1 and `far` the rest.
Boundary `left` is at x = 0 and `right` at x = 2.
"""

import math
from dataclasses import dataclass

import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

from melt_adjoint.readers.meshes.cell_list import sizes

BRICK = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
# By shape, how a brick is filled. Corner 8 is its centre.
FILLS = {
    "triangle": [[0, 1, 2], [0, 2, 3]],
    "quad": [[0, 1, 2, 3]],
    "hexahedron": [[0, 1, 2, 3, 4, 5, 6, 7]],
    "wedge": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]],
    "pyramid": [
        [*base, 8]
        for base in (
            *([0, 1, 2, 3], [7, 6, 5, 4], [0, 4, 5, 1]),
            *([1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]),
        )
    ],
    "tetra": [[0, a, b, 6] for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
}
# Shapes that fit together, for the near and the far half.
MIXES = [(shape, shape) for shape in FILLS]
MIXES += [("quad", "triangle"), ("hexahedron", "wedge"), ("wedge", "pyramid")]
# The sides, from the manuals of the two formats, which count from 1.
ABAQUS_SIDES = {
    "triangle": "12 23 31",
    "quad": "12 23 34 41",
    "tetra": "123 142 243 341",
    "pyramid": "1234 152 253 354 451",
    "wedge": "123 465 1452 2563 3641",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}
EXODUS_SIDES = ABAQUS_SIDES | {
    "tetra": "124 234 143 132",
    "pyramid": "125 235 345 154 1432",
    "wedge": "1254 2365 1463 132 456",
    "hexahedron": "1265 2376 3487 1584 1432 5678",
}
ENDS = {"left": 0, "right": 2}
REGIONS = ("near", "far")


@dataclass
class Body:
    points: np.ndarray
    halves: list  # The shape and the rows of each region.
    dimension: int

    def sides(self, name, table):
        """The element, counted over both halves from 0, the side's number, and its nodes."""
        elements = [(shape, row) for shape, rows in self.halves for row in rows]
        return [
            (element, number, nodes)
            for element, (shape, row) in enumerate(elements)
            for number, side in enumerate(table[shape].split(), 1)
            if (self.points[nodes := row[[int(c) - 1 for c in side]], 0] == ENDS[name]).all()
        ]

    def nodes(self, name):
        return np.flatnonzero(self.points[:, 0] == ENDS[name])

    def blocks(self):
        """The shape, the rows and the group's number of the halves, and then of the two ends."""
        found = [(shape, rows, number) for number, (shape, rows) in enumerate(self.halves, 1)]
        for number, name in enumerate(ENDS, 3):
            rows = np.array([nodes for *_, nodes in self.sides(name, ABAQUS_SIDES)])
            found.append(({2: "line", 3: "triangle", 4: "quad"}[rows.shape[1]], rows, number))
        return found


def body(mix, seed=0, count=2, shake=0.0):
    """Its nodes are numbered at random. Those off its planes are shaken by a share of a cell."""
    dimension, random = 2 if mix[0] in ("triangle", "quad") else 3, np.random.default_rng(seed)
    numbers, halves = {}, [[], []]
    for brick in np.ndindex(2 * count, count, count if dimension == 3 else 1):
        corners = [*(np.add(brick, corner) for corner in BRICK), np.add(brick, 0.5)]
        for row in FILLS[mix[half := brick[0] // count]]:
            halves[half].append([numbers.setdefault(tuple(corners[c]), len(numbers)) for c in row])
    points = np.array(list(numbers)) / count
    points += (points % 1 != 0) * random.uniform(-shake, shake, points.shape) / count
    order = random.permutation(len(points))
    rows = [np.argsort(order)[np.array(half)] for half in halves]
    return Body(points[order], list(zip(mix, rows, strict=True)), dimension)


def assert_is_the_body(mesh, parts=(*REGIONS, *ENDS)):
    """The four parts are given by name or by number."""
    dimension = mesh.dimension
    assert sizes(mesh.points[mesh.cells]).sum() == pytest.approx(2)
    # Neighbours that disagreed about a diagonal would add to the outside.
    outside = sizes(mesh.points[mesh.sides.vertices[mesh.sides.outer]]).sum()
    assert outside == pytest.approx({2: 6, 3: 10}[dimension])
    for part, start in zip(parts[:2], (0, 1), strict=True):
        corners = mesh.points[mesh.cells[mesh.regions[mesh.region_names.get(part, part)]]]
        assert (corners[..., 0].min(), corners[..., 0].max()) == (start, start + 1)
        assert math.isclose(sizes(corners).sum(), 1, rel_tol=0.01)
    for part, x in zip(parts[2:], (0, 2), strict=True):
        corners = mesh.points[mesh.facets[mesh.boundary_names.get(part, part)]]
        assert (corners[..., 0] == x).all()
        assert sizes(corners).sum() == pytest.approx(1)


def padded(rows, count):
    """As for a cell of higher order. The other nodes are not read, so any will do."""
    return np.c_[rows, np.repeat(rows[:, :1], count - rows.shape[1], axis=1)]


QUADRATIC = {"line": 3, "triangle": 6, "quad": 8, "tetra": 10, "pyramid": 13, "wedge": 15}
QUADRATIC["hexahedron"] = 20


def write_msh(path, body, *, quadratic=False, parametric=False, newline="\n"):
    types = {"line": (1, 8), "triangle": (2, 9), "quad": (3, 16), "tetra": (4, 11)}
    types |= {"pyramid": (7, 19), "wedge": (6, 18), "hexahedron": (5, 17)}
    section = "ParametricNodes" if parametric else "Nodes"
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", "4"]
    lines += [f'{body.dimension - (n > 2)} {n} "{s}"' for n, s in enumerate([*REGIONS, *ENDS], 1)]
    lines += ["$EndPhysicalNames", f"${section}", str(len(body.points))]
    for n, (x, y, z) in enumerate(body.points.tolist()):
        extra = ("0 1", "1 1 0.5", "2 1 0.5 0.5", "3 1")[n % 4] * parametric
        lines.append(f"{3 * n + 5} {x} {y} {z} {extra}")
    elements = [
        " ".join(map(str, [types[shape][quadratic], 2, group, 1, *(3 * row + 5)]))
        for shape, rows, group in body.blocks()
        for row in (padded(rows, QUADRATIC[shape]) if quadratic else rows)
    ]
    lines += [f"$End{section}", "$Elements", str(len(elements))]
    lines += [f"{n} {element}" for n, element in enumerate(elements, 1)]
    path.write_text("\n".join([*lines, "$EndElements", ""]), newline=newline)


def write_inp(
    path, body, *, quadratic=False, ends="surface", instance=False, include=False, lower=False
):
    shift = np.array([4.0, 0, 0]) * instance
    nodes = [f"{n + 1}, {x}, {y}, {z}" for n, (x, y, z) in enumerate(body.points + shift)]
    if include:
        path.with_name("nodes.txt").write_text("\n".join(nodes))
        nodes = ["*Include, input=nodes.txt"]
    lines, first = ["*Node, nset=everything", *nodes], 1
    for name, (shape, rows) in zip(REGIONS, body.halves, strict=True):
        rows = padded(rows, QUADRATIC[shape]) if quadratic else rows
        lines += ["** A comment", f"*Element, type=DC{body.dimension}D{rows.shape[1]}"]
        for number, row in enumerate(rows + 1, first):
            words = [str(number), *map(str, row)]
            lines.append(
                ",\n".join(", ".join(words[at : at + 16]) for at in range(0, len(words), 16))
            )
        lines += [f"*Elset, elset={name}, generate", f"{first}, {first + len(rows) - 1}, 1"]
        first += len(rows)
    owner = ", instance=Block-1" * instance
    if instance:
        lines = ["*Part, name=Block", *lines, "*End Part", "*Assembly, name=Assembly"]
        lines += ["*Instance, name=Block-1, part=Block", "-4., 0., 0.", "*End Instance"]
    for name in ENDS:
        if ends == "nodes":
            lines += [f"*Nset, nset={name}{owner}", *(f"{n + 1}," for n in body.nodes(name))]
            continue
        sides = body.sides(name, ABAQUS_SIDES)
        for element, side, _ in sides:
            lines += [f"*Elset, elset=_{name}_S{side}, internal{owner}", str(element + 1)]
        lines.append(f"*Surface, type=ELEMENT, name={name}")
        lines += [f"_{name}_S{side}, S{side}" for side in {side for _, side, _ in sides}]
    lines += ["*Material, name=steel", "*Conductivity", "20.,", "*Node Output", "NT,"]
    text = "\n".join(["*Heading", "A block", *lines, ""])
    path.write_text(text.lower() if lower else text)


def write_exodus(path, body, *, quadratic=False, ends="surface", classic=True):
    def names(words):
        return np.array(list(words), "S33").view("S1").reshape(-1, 33)

    arrays = {f"coord{a}": body.points[:, i] for i, a in enumerate("xyz"[: body.dimension])}
    arrays |= {"eb_names": names(REGIONS), "eb_prop1": np.array([10, 20])}
    kind = "ns" if ends == "nodes" else "ss"
    arrays |= {f"{kind}_names": names(ENDS), f"{kind}_prop1": np.array([7, 8])}
    types = {}
    for n, ((shape, rows), name) in enumerate(zip(body.halves, ENDS, strict=True), 1):
        rows = arrays[f"connect{n}"] = (padded(rows, QUADRATIC[shape]) if quadratic else rows) + 1
        word = {"triangle": "TRI", "hexahedron": "HEX"}.get(shape, shape.upper())
        types[f"connect{n}"] = f"{word}{rows.shape[1]}"
        elements, sides = np.array([found[:2] for found in body.sides(name, EXODUS_SIDES)]).T
        if ends == "nodes":
            arrays[f"node_ns{n}"] = body.nodes(name) + 1
        else:
            arrays |= {f"elem_ss{n}": elements + 1, f"side_ss{n}": sides}
    with netcdf_file(path, "w", version=2) if classic else h5py.File(path, "w") as file:
        for name, values in arrays.items():
            values = values.astype("i4") if values.dtype.kind == "i" else values
            if classic:
                axes = [f"{name}_{axis}" for axis in range(values.ndim)]
                for axis, length in zip(axes, values.shape, strict=True):
                    file.createDimension(axis, length)
                variable = file.createVariable(name, values.dtype, axes)
                variable[:] = values
                variable.elem_type = types.get(name, "none")
            else:
                variable = file.create_dataset(name, data=values, compression="gzip")
                variable.attrs["elem_type"] = np.bytes_(types.get(name, "none"))


def as_meshio(body, array):
    """With the groups' numbers in an array on the cells, and one block for each shape."""
    cells, numbers = {}, {}
    for shape, rows, number in body.blocks():
        cells.setdefault(shape, []).extend(rows)
        numbers.setdefault(shape, []).extend([number] * len(rows))
    return meshio.Mesh(body.points, list(cells.items()), cell_data={array: list(numbers.values())})


def write_med(path, body):
    mesh = as_meshio(body, "cell_tags")
    mesh.cell_data["cell_tags"] = [-tags for tags in mesh.cell_data["cell_tags"]]
    mesh.cell_tags = {-1: ["near", "all"], -2: ["far", "all"], -3: ["left"]}
    mesh.point_data["point_tags"] = (body.points[:, 0] == 2).astype(int)
    mesh.point_tags = {1: ["right"]}
    mesh.write(path)


def write_sets(path, body, **options):
    """Each set as an array of 0 and 1."""
    marks = {
        name: [np.full(len(rows), int(half == n)) for half, (_, rows) in enumerate(body.halves)]
        for n, name in enumerate(REGIONS)
    }
    ends = {name: (body.points[:, 0] == x).astype(int) for name, x in ENDS.items()}
    meshio.Mesh(body.points, body.halves, point_data=ends, cell_data=marks).write(path, **options)
