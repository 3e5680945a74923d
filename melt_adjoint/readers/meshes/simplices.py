"""From the elements of a file to a checked cell list."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .cell_list import CellList, Integers, find_rows, label
from .soundness import check_sound
from .source import FACE_SHAPES, FACES, NO_GROUP, SHAPES, RawMesh
from .split import Splitter

_BODIES = ("point", "curve", "surface", "volume")
_MOST_PER_NODE = 100  # A mesh of tetrahedra has about 6 cells and 12 facets for each node.


def simplices(source: RawMesh) -> CellList:
    """The cells of the highest dimension, each once, and only the points that they use."""
    dimension = _dimension(source)
    _check_counts(source, dimension)
    split = Splitter(source.points[:, :dimension])
    solids, pieces, members = {}, list[Integers](), dict[int, list[Integers]]()
    for shape, groups in _by_shape(source, dimension).items():
        rows = np.concatenate(list(groups.values()))
        _, first, element = np.unique(
            np.sort(rows, axis=1), axis=0, return_index=True, return_inverse=True
        )
        solids[shape] = rows[first]
        parts, parents = split(shape, solids[shape])
        ends = np.cumsum([len(group) for group in groups.values()])
        for number, own in zip(groups, np.split(element.ravel(), ends[:-1]), strict=True):
            starts, stops = np.searchsorted(parents, [own, own + 1])
            counts = stops - starts  # Each element's simplices follow one another.
            found = np.repeat(stops - np.cumsum(counts), counts) + np.arange(counts.sum())
            members.setdefault(number, []).append(sum(map(len, pieces)) + found)
        pieces.append(parts)

    cells, index = np.unique(np.sort(np.concatenate(pieces), axis=1), axis=0, return_inverse=True)
    if not len(cells):
        raise InputError("has only cells of no size. Mesh it again.")
    used = np.unique(cells)
    renumbered = np.full(len(split.points), -1)
    renumbered[used] = np.arange(len(used))
    boundary_names, region_names = _names(source, dimension - 1), _names(source, dimension)
    regions = {
        number: np.unique(index.ravel()[np.concatenate(found)])
        for number, found in members.items()
        if number != NO_GROUP
    }
    mesh = CellList(
        split.points[used], renumbered[cells], regions, {}, region_names, boundary_names
    )
    check_sound(mesh)

    named = dict[int, list[Integers]]()
    for shape, groups in _by_shape(source, dimension - 1).items():
        for number, rows in groups.items():
            if number != NO_GROUP:
                named.setdefault(number, []).append(renumbered[split(shape, rows)[0]])
    for number, blocks in named.items():
        _add_boundary(mesh, source, number, np.concatenate(blocks))
    node_sets = []
    for name, number, nodes in source.node_sets:
        corners = np.unique(renumbered[nodes])
        namesake = mesh.facets.get(boundary_names.get(name, number), mesh.cells[:0])
        is_same = len(namesake) and np.array_equal(corners[corners >= 0], np.unique(namesake))
        if is_same and (name in boundary_names or not name):
            continue
        faces = _faces_among(nodes, solids, len(source.points))
        blocks = [renumbered[split(shape, rows)[0]] for shape, rows in faces]
        if sum(map(len, blocks)):
            node_sets.append((name, number, np.concatenate(blocks)))
    _add_node_sets(mesh, source, node_sets)
    return mesh


def are_corners(source: RawMesh) -> NDArray[np.bool_]:
    """For each point, whether a cell has it."""
    is_used = np.zeros(len(source.points), dtype=bool)
    for groups in _by_shape(source, source.dimension).values():
        for rows in groups.values():
            is_used[rows] = True
    return is_used


def _check_counts(source: RawMesh, dimension: int) -> None:
    """Refuse cells that are repeated without end, before the work of sorting them."""
    nodes = are_corners(source).sum()
    for of in (dimension, dimension - 1):
        for shape, groups in _by_shape(source, of).items():
            if (count := max(map(len, groups.values()))) > _MOST_PER_NODE * nodes:
                raise InputError(
                    f"is damaged: it lists a {shape} {count:,} times on only {nodes:,} nodes. "
                    "Export the mesh again."
                )


def _names(source: RawMesh, dimension: int) -> dict[str, int]:
    """Groups that share a name are told apart by their numbers."""
    names = {number: name for (of, number), name in source.names.items() if of == dimension}
    counts = Counter(names.values())
    for name in [name for name, count in counts.items() if count > 1]:
        own = ", ".join(f"'{name}.{number}'" for number in names if names[number] == name)
        source.notes.append(f"has several groups named '{name}'. They go by {own[:200]}.")
    return {name + f".{number}" * (counts[name] > 1): number for number, name in names.items()}


def _by_shape(source: RawMesh, dimension: int) -> dict[str, dict[int, Integers]]:
    found = dict[str, dict[int, Integers]]()
    for (shape, number), blocks in source.elements.items():
        if SHAPES[shape][0] == dimension:
            found.setdefault(shape, {})[number] = np.concatenate(blocks)
    return found


def _dimension(source: RawMesh) -> int:
    if not (np.abs(source.points) < 1e50).all():
        raise InputError("is damaged: a coordinate is not a number, or is absurdly large.")
    dimension = source.dimension
    saves_groups = "Once any physical group is defined, Gmsh saves only groups: give the"
    if source.drawn_dimension > dimension:
        body = _BODIES[source.drawn_dimension]
        raise InputError(
            f"was drawn with a {body}, but has no cells in it. {saves_groups} {body} one too, and "
            f"mesh it with `gmsh -{source.drawn_dimension}`."
        )
    if not dimension:
        raise InputError(f"has no cells. {saves_groups} surface or volume one too.")
    extents = np.ptp(source.points[are_corners(source)], axis=0)
    if not extents.any():
        raise InputError("has only cells of no size. Mesh it again.")
    is_flat = extents[dimension:].max(initial=0) <= 1e-9 * np.ptp(source.points)
    if len(extents) < dimension or not is_flat:
        lies = "along the x axis" if dimension == 1 else "in the x-y plane"
        raise InputError(
            f"has no cells that fill its space, only those of a {_BODIES[dimension]}. A "
            f"{dimension}D mesh must lie {lies}. If this is the outside of a body, mesh the inside "
            f"too. {saves_groups} {_BODIES[min(dimension + 1, 3)]} one too."
        )
    return dimension


def _add_boundary(mesh: CellList, source: RawMesh, number: int, rows: Integers) -> None:
    sides = mesh.sides.vertices
    is_facet = find_rows(rows, sides[mesh.sides.outer] if number in source.skins else sides) >= 0
    if not is_facet.all() and number not in source.skins:
        source.notes.append(
            f"has a boundary {label(number, mesh.boundary_names)} of whose {len(rows):,} facets "
            f"{(~is_facet).sum():,} belong to no cell, and are left out. Embed it in the body, or "
            "give the body beside it a group."
        )
    if is_facet.any():
        mesh.facets[number] = np.unique(np.sort(rows[is_facet], axis=1), axis=0)


def _faces_among(
    nodes: Integers, solids: dict[str, Integers], count: int
) -> list[tuple[str, Integers]]:
    """The elements' faces with all their corners among the nodes. A set of whole cells has none."""
    is_in, is_loose = np.zeros((2, count), dtype=bool)
    is_in[nodes] = True
    for rows in solids.values():
        is_loose[rows[is_in[rows]]] = True
    for rows in solids.values():
        is_loose[rows[is_in[rows].all(axis=1)]] = False
    return [
        (FACE_SHAPES[len(face)], rows[is_in[rows[:, face]].all(axis=1)][:, face])
        for shape, rows in solids.items()
        for face in FACES[shape]
        if is_loose.any()
    ]


def _add_node_sets(mesh: CellList, source: RawMesh, sets: list[tuple[str, int, Integers]]) -> None:
    """Each keeps its number and its name, unless a set of faces has it."""
    taken = {*mesh.facets, *mesh.boundary_names.values()}
    spare = max([0, *taken, *(number for _, number, _ in sets if number < 2**30)])
    for name, number, rows in sets:
        if name in mesh.boundary_names or (not name and number in taken):
            shared, name = f"'{name}'" if name else number, f"nodes_{name or number}"
            source.notes.append(
                f"has a set of faces and another set of nodes that are both called {shared}. The "
                f"set of nodes goes by '{name}'."
            )
        if number in taken or not 0 <= number < 2**30:
            number = spare = spare + 1
        taken.add(number)
        rows = np.unique(np.sort(rows, axis=1), axis=0)
        is_outer = find_rows(rows, mesh.sides.vertices[mesh.sides.outer]) >= 0
        # A facet inside the body counts only if it has a node that those on the outside lack.
        mesh.facets[number] = rows[is_outer | ~np.isin(rows, rows[is_outer]).all(axis=1)]
        if name:
            mesh.boundary_names[name] = number
