"""Tell a user which boundary and which region is which."""

import math
from pathlib import Path

import numpy as np

from ..physics.domain import Domain
from ..ranks import Ranks
from ..readers.meshes.cell_list import CellList, Integers, find_rows, sizes
from ..readers.meshes.domains import to_cell_list
from .observer import Observer

_SIZES = {1: ("length", "m"), 2: ("area", "m²"), 3: ("volume", "m³")}


def show_parts(domain: Domain, picture: Path, observer: Observer, *, has_units: bool) -> None:
    """List the parts, and draw them into a PNG file."""
    mesh = to_cell_list(domain)

    def show() -> list[str]:
        from .parts_picture import MOST_PANELS, draw_parts

        assert mesh is not None
        lines = list_parts(mesh, turns=domain.turns, has_units=has_units)
        boundaries, regions = titled_parts(mesh)
        try:
            picture.write_bytes(draw_parts(mesh, boundaries, regions))
        except OSError as error:
            return [*lines, f"They cannot be drawn in {picture}: {error.strerror}."]
        is_cut = len(boundaries) + len(regions) > MOST_PANELS
        which = f"The first {MOST_PANELS}" if is_cut else "They"
        return [*lines, f"{which} are drawn in {picture}"]

    observer.say("\n".join(Ranks(domain.mesh.comm).on_root(show)))


def titled_parts(mesh: CellList) -> tuple[dict[str, Integers], dict[str, Integers]]:
    """The simplices of each boundary, and of each region, by its name and number."""

    def title(number: int, names: dict[str, int]) -> str:
        return next((f"{name} ({n})" for name, n in names.items() if n == number), str(number))

    regions = {
        title(number, mesh.region_names): mesh.cells[cells]
        for number, cells in sorted(mesh.regions.items())
        if number not in mesh.gaps.values()
    }
    boundaries = {title(n, mesh.boundary_names): rows for n, rows in sorted(mesh.facets.items())}
    return boundaries, regions or {"(the whole body)": mesh.cells}


def list_parts(mesh: CellList, *, turns: int, has_units: bool) -> list[str]:
    """A table of each part's size, as revolved, and of its reach along each axis."""
    rows, outer = [], mesh.sides.vertices[mesh.sides.outer]
    rounding = 1e-9 * np.ptp(mesh.points, axis=0).max()
    axes = [axis + " (m)" * has_units for axis in "xyz"[: mesh.dimension]]
    for kind, parts in zip(("boundary", "region"), titled_parts(mesh), strict=True):
        dimension = mesh.dimension - (kind == "boundary") + turns
        measure, unit = _SIZES.get(dimension, ("points", ""))
        if parts:
            rows.append([kind, measure + f" ({unit})" * bool(has_units and unit), *axes, ""])
        for title, simplices in parts.items():
            corners = mesh.points[simplices]
            radii = corners[..., 0]
            weights = 2 * math.pi * radii.mean(axis=1) if turns else 1
            if turns == 2:
                weights = 4 * math.pi * (radii.mean(axis=1) ** 2 + radii.var(axis=1) / 3)
            ends = np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
            ends[np.abs(ends) < rounding] = 0
            spans = [" to ".join(dict.fromkeys(f"{end:.4g}" for end in pair)) for pair in ends.T]
            remark = ""
            if kind == "boundary" and (is_inner := find_rows(simplices, outer) < 0).any():
                remark = "inside the body" if is_inner.all() else "partly inside the body"
            rows.append([f"  {title}", f"{np.sum(sizes(corners) * weights):.4g}", *spans, remark])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines if mesh.facets else ["The mesh names no boundaries.", *lines]
