"""Write a mesh for Gmsh, and the outline of some of its cells for a drawing program."""

from collections import defaultdict

import numpy as np

from .cell_list import CellList, Integers, Reals, Sides

_TYPES = {1: 15, 2: 1, 3: 2, 4: 4}  # Gmsh's, by the number of corners.


def as_msh(mesh: CellList) -> bytes:
    """In the text format 2.2. Every cell must be in a region."""
    names = [
        (mesh.dimension - 1, n, name) for name, n in mesh.boundary_names.items() if n in mesh.facets
    ]
    names += [
        (mesh.dimension, n, name) for name, n in mesh.region_names.items() if n in mesh.regions
    ]
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension))).tolist()
    groups = [*mesh.facets.items(), *((n, mesh.cells[cells]) for n, cells in mesh.regions.items())]
    elements = [
        f"{_TYPES[len(row)]} 2 {number} {number} {' '.join(map(str, row))}"
        for number, rows in groups
        for row in (rows + 1).tolist()
    ]
    sections = {
        "PhysicalNames": [f'{dimension} {number} "{name}"' for dimension, number, name in names],
        "Nodes": [f"{n} {x!r} {y!r} {z!r}" for n, (x, y, z) in enumerate(points, 1)],
        "Elements": [f"{n} {element}" for n, element in enumerate(elements, 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    return ("\n".join(lines) + "\n").encode()


def outline(mesh: CellList, cells: Integers) -> Integers:
    """The outer facets of some cells. Their corners turn anticlockwise, as seen from outside."""
    part = CellList(mesh.points, mesh.cells[cells])
    sides = Sides(part.cells)
    facets, outwards = sides.vertices[sides.outer], part.normals(sides.outer)[0]
    edges = mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]]
    is_reversed = np.linalg.det(np.concatenate([outwards[:, None], edges], axis=1)) < 0
    return np.where(is_reversed[:, None], facets[:, ::-1], facets)


def as_stl(mesh: CellList, cells: Integers, scale: float) -> bytes:
    """The closed surface of some tetrahedra, in the binary format."""
    corners = scale * mesh.points[outline(mesh, cells)]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    rows = np.zeros(len(corners), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("", "<u2")])
    rows["normal"], rows["corners"] = normals / np.linalg.norm(normals, axis=1)[:, None], corners
    return b"design".ljust(80) + np.uint32(len(rows)).tobytes() + rows.tobytes()


def as_svg(mesh: CellList, cells: Integers, scale: float, unit: str) -> bytes:
    """Some triangles as a filled path, within the outline of the whole mesh, at its true size."""
    points = scale * mesh.points * [1, -1]
    (left, top), (width, height) = points.min(axis=0), np.ptp(points, axis=0)
    whole, part = (_path(points, outline(mesh, c)) for c in (np.arange(len(mesh.cells)), cells))
    size = f' width="{width:.7g}{unit}" height="{height:.7g}{unit}"' * bool(unit)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg"{size} '
        f'viewBox="{left:.7g} {top:.7g} {width:.7g} {height:.7g}">\n'
        f'<path id="body" fill="none" stroke="gray" stroke-width="{max(width, height) / 500:.3g}" '
        f'd="{whole}"/>\n<path id="design" fill="black" d="{part}"/>\n</svg>\n'
    ).encode()


def _path(points: Reals, edges: Integers) -> str:
    onward, loops = defaultdict(list), []
    for start, end in edges.tolist():
        onward[start].append(end)
    for start in list(onward):
        while onward[start]:
            loop = [start]
            while (end := onward[loop[-1]].pop()) != start:
                loop.append(end)
            loops.append("M" + "L".join(f"{x:.7g} {y:.7g}" for x, y in points[loop]) + "Z")
    return "".join(loops)
