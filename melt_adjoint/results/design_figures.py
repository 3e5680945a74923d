"""Draw a layout as it forms, and the crisp design beside its rival."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from . import folder as names
from .labels import Labels
from .stored import StoredRun

_OTHER_REGIONS = "#c9d6e3"
_PIXELS = 90


def design_figures(run: StoredRun, labels: Labels) -> dict[str, Figure]:
    if "design" not in run.summary or not (path := run.folder / names.DESIGN_SEARCH).exists():
        return {}
    with np.load(path) as file:
        found = dict(file)
    design = run.summary["design"]

    def titled(title: str, value: float | None) -> str:
        return title if value is None else f"{title}: {labels.amount(value, design['of'])}"

    crisp = {titled("the design", design.get("value")): found["best"]}
    if (rival := design.get("rival")) and not rival["is_the_design"]:
        crisp[titled(rival["name"], rival["value"])] = found["rival"]
    greys = {f"phase {place}": grey for place, grey in enumerate(found["greys"], 1)}
    return {"design": _panels(found, crisp, 2, labels), "layouts": _panels(found, greys, 3, None)}


def _panels(
    found: dict[str, Any], fills: dict[str, Any], across: int, labels: Labels | None
) -> Figure:
    points, across = found["points"], min(across, len(fills))
    extent = (
        np.sort(np.ptp(points, axis=0))[::-1] if points.shape[1] == 3 else np.ptp(points, axis=0)
    )
    aspect = 0.4 if len(extent) == 1 else np.clip(extent[1] / extent[0], 0.25, 1.6)
    rows = -(-len(fills) // across)
    figure = Figure(figsize=(7.5, rows * (min(7.5 / across, 4.5) * aspect + 0.5)))
    for place, (title, fill) in enumerate(fills.items(), 1):
        axes = figure.add_subplot(rows, across, place)
        by_cell = np.full(len(found["cells"]), np.nan)
        by_cell[found["region"]] = fill
        titles = _draw(axes, points, found["cells"], by_cell)
        axes.set_title(title, fontsize="medium")
        if labels is None:
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set_visible(False)
        else:
            axes.set(xlabel=labels(titles[0]), ylabel=labels(titles[1]) if titles[1:] else "share")
    return figure


def _draw(axes: Axes, points: Any, cells: Any, fill: Any) -> str:
    """Returns the names of the axes. In 3D it looks along the shortest side, as an X-ray does."""
    from scipy.spatial import KDTree

    colours = LinearSegmentedColormap.from_list("fill", ["#fbf3dc", "#1b2430"])
    style: dict[str, Any] = {
        "cmap": colours.with_extremes(bad=_OTHER_REGIONS),
        "vmin": 0,
        "vmax": 1,
    }
    centres = points[cells].mean(axis=1)
    if points.shape[1] == 1:
        order = np.argsort(centres[:, 0])
        axes.fill_between(centres[order, 0], fill[order], step="mid", color="#1b2430")
        axes.set(xlim=(points.min(), points.max()), ylim=(0, 1))
        return "x"
    axes.set_aspect("equal")
    if points.shape[1] == 2:
        axes.tripcolor(Triangulation(points[:, 0], points[:, 1], cells), facecolors=fill, **style)
        axes.margins(0)
        return "xy"
    low, high = points.min(axis=0), points.max(axis=0)
    lines = [np.linspace(*ends, _PIXELS) for ends in zip(low, high, strict=True)]
    grid, shift = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1), high - 2 * low
    gaps, nearest = KDTree(centres + shift).query(grid + shift)  # As in `PointTree`.
    is_inside = gaps < 0.6 * np.ptp(points[cells], axis=1).max(axis=1)[nearest]
    along = int(np.argmin(high - low))
    depth = (np.nan_to_num(fill)[nearest] * is_inside).mean(axis=along)
    shown = np.ma.masked_where(~is_inside.any(axis=along), np.sqrt(depth / (depth.max() or 1)))
    first, second = np.delete(np.arange(3), along)
    axes.pcolormesh(lines[first], lines[second], shown.T, cmap=colours, vmin=0, vmax=1)
    return "xyz"[first] + "xyz"[second]
