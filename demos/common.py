"""What the demos share: where their figures go, and the switch that makes them small."""

import os
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

#: The tests set this, to run every demo at a reduced size.
QUICK = "DEMO_QUICK" in os.environ

plt.rcParams.update(
    {"figure.constrained_layout.use": True, "axes.spines.top": False, "axes.spines.right": False}
)


def save(figure: Figure, name: str) -> None:
    path = Path("demo-results") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Drew {path}")


def along(
    function: fd.Function, axis: int = 0, boundary: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """One coordinate and the values of a P1 function, in order, perhaps on one boundary."""
    space = function.function_space()
    places = space.mesh().coordinates.dat.data_ro.reshape(space.dim(), -1)[:, axis]
    nodes = np.arange(space.dim()) if boundary is None else fd.DirichletBC(space, 0, boundary).nodes
    nodes = nodes[np.argsort(places[nodes])]
    return places[nodes], function.dat.data_ro[nodes]


def triangles(function: fd.Function) -> Triangulation:
    coordinates = function.function_space().mesh().coordinates
    return Triangulation(*coordinates.dat.data_ro.T, coordinates.cell_node_map().values)


def paint(
    axes: Axes, function: fd.Function, colours: str, low: float, high: float
) -> ScalarMappable:
    """Draw a P1 function on a 2D mesh."""
    axes.set_aspect("equal")
    axes.margins(0)
    values = function.dat.data_ro
    return axes.tripcolor(
        triangles(function), values, shading="gouraud", cmap=colours, vmin=low, vmax=high
    )


def front_positions(solid_fraction: fd.Function) -> tuple[np.ndarray, np.ndarray]:
    """The heights of a rectangular grid's rows, and the width of liquid along each."""
    x, y = solid_fraction.function_space().mesh().coordinates.dat.data_ro.round(12).T
    order, heights = np.lexsort((x, y)), np.unique(y)
    liquid = 1 - solid_fraction.dat.data_ro[order].reshape(len(heights), -1)
    return heights, np.trapezoid(liquid, np.unique(x))
