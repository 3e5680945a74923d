"""Draw each boundary and region in a panel of its own, since they may cover one another."""

import io
import math
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ..readers.meshes.cell_list import CellList, Integers, Reals, Sides, find_rows

MOST_PANELS = 96
_COLOURS = {"boundary": "#d62728", "region": "#3a8fd0"}
_BODY, _OUTLINE = "#e4e4e4", "#555555"
_CREASE = math.cos(math.radians(35))
# Rows: to the right, up, and towards the reader. No plane of a usual part is seen on edge.
_TURN, _TILT = math.radians(32), math.radians(24)
_RIGHT = np.array([math.cos(_TURN), math.sin(_TURN), 0])
_OUT = np.array([math.sin(_TURN), -math.cos(_TURN), math.tan(_TILT)]) * math.cos(_TILT)
_VIEW = np.array([_RIGHT, np.cross(_OUT, _RIGHT), _OUT])


def draw_parts(
    mesh: CellList, boundaries: dict[str, Integers], regions: dict[str, Integers]
) -> bytes:
    panels = [("region", *part) for part in regions.items()]
    panels = [*panels, *(("boundary", *part) for part in boundaries.items())][:MOST_PANELS]
    painter = (_Painter1D, _Painter2D, _Painter3D)[mesh.dimension - 1](mesh)
    columns = 1 if mesh.dimension == 1 else math.ceil(math.sqrt(len(panels) * painter.aspect))
    columns = min(columns, len(panels))
    rows, width = math.ceil(len(panels) / columns), 7 if mesh.dimension == 1 else 3.4
    height = (width - 0.8) * painter.aspect + 0.85
    # Names from the user's files stay text, even with dollar signs in them.
    style: Any = {"text.parse_math": False, "font.size": 8}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(columns * width, rows * height))
        for index, (kind, title, simplices) in enumerate(panels):
            row, column = divmod(index, columns)
            box = column + 0.65 / width, rows - 1 - row + 0.45 / height
            box_size = 1 - 0.8 / width, 1 - 0.85 / height
            axes = figure.add_axes(tuple(np.divide([*box, *box_size], [columns, rows] * 2)))
            remark = painter.paint(axes, simplices, _COLOURS[kind])
            axes.set_title(f"{kind} {title[:40]}{remark}", fontsize=10)
        figure.savefig(file := io.BytesIO(), format="png", dpi=110 if len(panels) < 40 else 80)
    return file.getvalue()


def _aspect(points: Reals) -> float:
    width, height = np.ptp(points, axis=0)[:2]
    return float(np.clip(height / width, 0.3, 1.4))


def _ring_if_small(axes: Axes, part: Reals, whole: Reals, colour: str) -> None:
    part = part.reshape(-1, 2)
    if np.ptp(part, axis=0).max() < 0.04 * np.ptp(whole, axis=0).max():
        axes.plot(*part.mean(axis=0), "o", ms=18, mfc="none", mec=colour, clip_on=False)


class _Painter1D:
    """Paints a part of a 1D mesh on a bar."""

    aspect = 0.05

    def __init__(self, mesh: CellList) -> None:
        self._points, self._cells = np.c_[mesh.points, 0 * mesh.points], mesh.cells

    def paint(self, axes: Axes, simplices: Integers, colour: str) -> str:
        axes.add_collection(LineCollection(list(self._points[self._cells]), colors="0.8", lw=8))
        if simplices.shape[1] == 1:
            axes.plot(*self._points[simplices[:, 0]].T, "o", ms=11, color=colour)
        else:
            axes.add_collection(LineCollection(list(self._points[simplices]), colors=colour, lw=8))
        axes.autoscale_view()
        axes.set(xlabel="x", yticks=[])
        axes.spines[["left", "right", "top"]].set_visible(False)
        return ""


class _Painter2D:
    """Paints a part of a 2D mesh on the body's outline."""

    def __init__(self, mesh: CellList) -> None:
        self._points, self.aspect = mesh.points, _aspect(mesh.points)
        self._body = self._shape(mesh.cells)
        outlines = [mesh.cells, *(mesh.cells[cells] for cells in mesh.regions.values())]
        self._edges = np.concatenate([s.vertices[s.outer] for s in map(Sides, outlines)])

    def _shape(self, cells: Integers) -> Any:
        """One path for all the triangles: quick to draw, and without seams."""
        corners = self._points[cells]
        is_clockwise = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        corners[is_clockwise] = corners[is_clockwise, ::-1]
        return Path.make_compound_path_from_polys(corners)

    def paint(self, axes: Axes, simplices: Integers, colour: str) -> str:
        axes.add_artist(PathPatch(self._body, facecolor=_BODY, lw=0, snap=False))
        corners = self._points[simplices]
        if simplices.shape[1] == 3:
            axes.add_artist(PathPatch(self._shape(simplices), facecolor=colour, lw=0, snap=False))
        else:
            line = LineCollection(list(corners), colors=colour, lw=3, capstyle="round", zorder=3)
            axes.add_collection(line)
        axes.add_collection(
            LineCollection(list(self._points[self._edges]), colors=_OUTLINE, lw=0.6)
        )
        _ring_if_small(axes, corners, self._points, colour)
        axes.autoscale_view()
        width, height = np.ptp(self._points, axis=0)
        # A sliver is stretched, or nothing of it could be seen.
        axes.set(xlabel="x", ylabel="y", aspect="equal" if 0.05 < height / width < 20 else "auto")
        axes.locator_params(nbins=4)
        axes.spines[["right", "top"]].set_visible(False)
        return ""


class _Painter3D:
    """Paints a part of a 3D mesh, in one view for all, through the body as if it were glass."""

    def __init__(self, mesh: CellList) -> None:
        self._points = mesh.points @ _VIEW.T
        self.aspect = _aspect(self._points)
        self._skin = mesh.sides.vertices[mesh.sides.outer]
        normals = mesh.normals(mesh.sides.outer)[0] @ _VIEW.T
        self._is_near = normals[:, 2] > 0
        edges = Sides(self._skin)
        one, other = edges.pairs.T // 3
        is_drawn = (normals[one] * normals[other]).sum(axis=1) < _CREASE
        is_drawn |= self._is_near[one] != self._is_near[other]
        is_far = ~(self._is_near[one] | self._is_near[other])
        self._near_edges, self._far_edges = (
            self._points[edges.vertices[edges.pairs[is_drawn & chosen, 0]], :2]
            for chosen in (~is_far, is_far)
        )

    def _surface(self, triangles: Integers, colour: str, contrast: float) -> PolyCollection:
        corners = self._points[triangles]
        corners = corners[np.argsort(corners[..., 2].mean(axis=1))]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        light = np.abs(normals @ [-0.3, 0.6, 0.74]) / np.linalg.norm(normals, axis=1)
        shades = np.clip(np.outer(1.08 - contrast * (1 - light), to_rgb(colour)), 0, 1)
        polygons: Any = corners[..., :2]
        return PolyCollection(polygons, facecolors=shades, edgecolors=shades, lw=0.3)

    def paint(self, axes: Axes, simplices: Integers, colour: str) -> str:
        remark = ""
        if simplices.shape[1] == 4:
            sides = Sides(simplices)
            simplices = sides.vertices[sides.outer]
        elif (found := find_rows(simplices, self._skin)).max() < 0:
            remark = ", inside"
        elif found.min() >= 0 and not self._is_near[found].any():
            remark = ", facing away"
        axes.add_collection(self._surface(self._skin[self._is_near], _BODY, 0.2))
        axes.add_collection(self._surface(simplices, colour, 0.5))
        axes.add_collection(LineCollection(list(self._far_edges), colors="0.6", lw=0.5))
        axes.add_collection(LineCollection(list(self._near_edges), colors="0.15", lw=0.8))
        _ring_if_small(axes, self._points[simplices, :2], self._points[:, :2], colour)
        axes.autoscale_view()
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_axis_off()
        for name, direction in zip("xyz", _VIEW[:2].T, strict=True):
            axes.annotate(
                name,
                (-0.15, -0.05),
                tuple(28 * direction),
                xycoords="axes fraction",
                textcoords="offset points",
                ha="center",
                va="center",
                arrowprops={"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0, "lw": 0.7},
                annotation_clip=False,
            )
        return remark
