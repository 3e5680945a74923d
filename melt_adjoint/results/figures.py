"""Draw the figures of a stored run."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .design_figures import design_figures
from .fit_figures import fit_figures
from .goal_figures import ASKED, WANTED_FRONT, draw_front, goal_figures
from .labels import Labels
from .stored import Columns, StoredRun

COLOURS = {"temperature": "inferno", "solid_fraction": "Blues"}
_PANELS = 8
_STYLE: Any = {
    "text.parse_math": False,  # Names from the user's files stay text, even with dollar signs.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
}


def _draw(run: StoredRun) -> dict[str, Figure]:
    labels = Labels(run.summary)
    figures = goal_figures(run, labels) | fit_figures(run, labels) | design_figures(run, labels)
    if run.frames:
        draw = _profiles if run.summary["mesh"]["dimension"] == 1 else _panels
        figures |= {field: draw(run, field, labels) for field in ("temperature", "solid_fraction")}
    if run.control:
        figures["flux"] = _flux(run, labels)
        if np.ptp(_flux_table(run)[2], axis=1).any():
            figures["flux_map"] = _flux_map(run, labels)
    if run.penalty:
        figures["penalty"] = _penalty(run)
    if "cost" in run.history and (run.history["cost"].any() or not run.history["converged"].all()):
        figures["cost"] = _cost(run, labels)
    if run.history and not run.summary["case"]["time"].get("steady"):
        figures["history"] = _history(run, labels)
    return figures


def render_figures(run: StoredRun) -> dict[str, bytes]:
    return rendered_from(lambda: _draw(run))


def rendered_from(draw: Callable[[], dict[str, Figure]]) -> dict[str, bytes]:
    """PNG files, by name."""
    rendered = {}
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, figure in draw().items():
            figure.savefig(file := io.BytesIO(), format="png", dpi=140)
            rendered[name] = file.getvalue()
    return rendered


def _spread(count: int, most: int) -> list[int]:
    """At most so many indices, from the first to the last."""
    return sorted({round(index) for index in np.linspace(0, count - 1, most)})


def _colours(count: int) -> Sequence[tuple[float, ...]]:
    return matplotlib.colormaps["viridis"](np.linspace(0, 0.85, count)).tolist()


def _single() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6, 3.3))
    return figure, figure.subplots()


def _profiles(run: StoredRun, field: str, labels: Labels) -> Figure:
    figure, axes = _single()
    frames = [run.frames[index] for index in _spread(len(run.frames), 7)]
    for frame, colour in zip(frames, _colours(len(frames)), strict=True):
        x = np.linspace(frame["box"][0, 0], frame["box"][1, 0], len(frame[f"{field}.x"]))
        label = labels.time(float(frame["time"]))
        axes.plot(x, frame[f"{field}.x"], color=colour, linewidth=2, label=label)
        if (target := frame.get(f"target_{field}.x")) is not None:
            axes.plot(x, target, label="target" if frame is frames[-1] else None, **ASKED)
    axes.set(xlabel=labels("x"), ylabel=labels(field.replace("_", " ")))
    figure.legend(loc="outside right upper")
    return figure


def _panels(run: StoredRun, field: str, labels: Labels) -> Figure:
    last = run.frames[-1]
    views = [name.split(".")[1] for name in last if name.startswith("temperature.")]
    has_target = f"target_{field}.{views[0]}" in last
    shown = _spread(len(run.frames), (_PANELS if len(views) == 1 else 4) - has_target)
    panels = [(labels.time(float(run.frames[i]["time"])), run.frames[i], field) for i in shown]
    panels += [("target at the end", last, f"target_{field}")] * has_target
    values = np.concatenate(
        [frame[f"{name}.{view}"].ravel() for _, frame, name in panels for view in views]
    )
    limits = (0, 1) if field == "solid_fraction" else (np.nanmin(values), np.nanmax(values))

    sides = last["box"][1] - last["box"][0]
    aspect = float(np.clip(sides[1] / sides[0], 0.25, 2.5))
    columns = min(len(panels), 4 if aspect > 0.5 or len(views) > 1 else 2)
    rows = len(views) * math.ceil(len(panels) / columns)
    width = min(8.5 / columns, 3.4 / aspect)
    figure = Figure(figsize=(columns * width + 2, rows * (width * aspect + 0.3) + 0.9))
    grid = figure.subplots(rows, columns, squeeze=False, sharex="row", sharey="row").ravel()
    cells = [(view, *panel) for view in views for panel in panels]
    for index, (axes, (view, title, frame, name)) in enumerate(zip(grid, cells, strict=False)):
        image = _picture(axes, frame, name, view, limits)
        axes.set_title(title, fontsize="medium")
        axes.set(xlabel=labels(view[0]), ylabel="" if index % columns else labels(view[1]))
        # Panels are narrow, and metres have many digits.
        axes.locator_params(axis="x", nbins=3 if width > 1.6 else 2, steps=[1, 2, 5, 10])
    for axes in grid[len(cells) :]:
        axes.set_axis_off()
    figure.colorbar(
        image, ax=list(grid), label=labels(field.replace("_", " ")), shrink=0.7, aspect=30
    )
    if f"target_solid_fraction.{views[0]}" in last:
        key = [Line2D([], [], label="target front", **ASKED)]
        figure.legend(handles=key, loc="outside lower center")
    return figure


def _picture(
    axes: Axes, frame: Columns, name: str, view: str, limits: tuple[float, float]
) -> matplotlib.image.AxesImage:
    left, right, bottom, top = frame["box"].T[["xyz".index(axis) for axis in view]].ravel()
    extent = (left, right, bottom, top)
    ratio = (top - bottom) / (right - left)
    aspect = "equal" if 0.2 < ratio < 5 else "auto"
    style: dict[str, Any] = {"origin": "lower", "extent": extent, "aspect": aspect}
    is_fraction = name.endswith("solid_fraction")
    colours = COLOURS[name.removeprefix("target_")]
    image = axes.imshow(
        frame[f"{name}.{view}"], cmap=colours, vmin=limits[0], vmax=limits[1], **style
    )
    if is_fraction and (share := frame.get(f"melting_share.{view}")) is not None:
        axes.imshow(np.where(share < 0.75, 0.55, np.nan), cmap="Greys", vmin=0, vmax=1, **style)
    if (front := frame.get(f"target_solid_fraction.{view}")) is not None:
        draw_front(axes, front, extent=extent, **WANTED_FRONT)
    return image


def _flux_table(run: StoredRun) -> tuple[np.ndarray, Columns, np.ndarray]:
    """The times, the coordinates that vary on the boundary, and the flux by time and point."""
    times = np.unique(run.control["time"])
    flux = run.control["flux"].reshape(len(times), -1)
    places = {axis: run.control[axis][: flux.shape[1]] for axis in "xyz" if axis in run.control}
    size = max(np.ptp(values) for values in places.values())
    varying = {axis: values for axis, values in places.items() if np.ptp(values) > 1e-9 * size}
    return times, varying, flux


def _walk(points: np.ndarray) -> tuple[list[int], np.ndarray]:
    """An order of the points on a curve, from neighbour to neighbour, and the distance walked."""
    left = np.ones(len(points), dtype=bool)
    order = [int(np.linalg.norm(points - points.mean(axis=0), axis=1).argmax())]
    for _ in points[1:]:
        left[order[-1]] = False
        distances = np.linalg.norm(points - points[order[-1]], axis=1)
        order.append(int(np.where(left, distances, np.inf).argmin()))
    return order, np.r_[0, np.linalg.norm(np.diff(points[order], axis=0), axis=1).cumsum()]


def _flux_map(run: StoredRun, labels: Labels) -> Figure:
    times, places, flux = _flux_table(run)
    maps = {}
    if run.summary["mesh"]["dimension"] == 2 and len(places) == 2:
        order, distances = _walk(np.stack(list(places.values()), axis=1))
        maps["distance along the boundary"] = distances, flux[:, order]
    else:
        for axis, values in places.items():
            bins = values
            if len(places) > 1:
                bins = np.round((values - values.min()) / np.ptp(values) * math.isqrt(len(values)))
            members = bins[:, None] == np.unique(bins)
            counts = members.sum(axis=0)
            maps[axis] = values @ members / counts, flux @ members / counts
    figure = Figure(figsize=(6, 0.8 + 2.4 * len(maps)))
    for row, (axis, (along, values)) in enumerate(maps.items(), 1):
        axes = figure.add_subplot(len(maps), 1, row)
        edges = np.r_[along[0], (along[1:] + along[:-1]) / 2, along[-1]]
        image = axes.pcolormesh(np.r_[0, times], edges, values.T, cmap="magma")
        axes.set(xlabel=labels("time"), ylabel=labels(axis))
        figure.colorbar(image, label="mean " * (len(maps) > 1) + labels("flux"))
    return figure


def _penalty(run: StoredRun) -> Figure:
    figure = Figure(figsize=(7, 3))
    times = np.unique(run.penalty["time"])
    shown = times[_spread(len(times), 6)]
    for axes, column in zip(figure.subplots(1, 2), ("cost", "complementarity"), strict=True):
        for time, colour in zip(shown, _colours(len(shown)), strict=True):
            rows = run.penalty["time"] == time
            values = run.penalty[column][rows]
            shown_values = values if column == "cost" else np.log10(np.maximum(values, 1e-16))
            axes.plot(np.log10(run.penalty["penalty"][rows]), shown_values, ".-", color=colour)
        axes.set(
            xlabel="log₁₀ of the penalty γ", ylabel="log₁₀ of the " * (column != "cost") + column
        )
    return figure


def _flux(run: StoredRun, labels: Labels) -> Figure:
    figure, axes = _single()
    times, places, flux = _flux_table(run)
    along, varies = list(places), np.ptp(flux, axis=1).any()
    if varies and len(along) == 1 and run.summary["mesh"]["dimension"] == 2:
        shown = sorted({*_spread(len(times), 6), min(1, len(times) - 1)})
        order = np.argsort(places[along[0]])
        for index, colour in zip(shown, _colours(len(shown)), strict=True):
            label = labels.time(times[index])
            axes.plot(places[along[0]][order], flux[index, order], color=colour, label=label)
        axes.set_xlabel(labels(along[0]))
        figure.legend(loc="outside right upper")
    else:
        axes.plot(times, run.history["flux_mean"][1 : len(times) + 1], label="mean")
        if varies:
            least, most = flux.min(axis=1), flux.max(axis=1)
            axes.fill_between(times, least, most, alpha=0.2, label="range over the boundary")
            axes.legend()
        axes.set_xlabel(labels("time"))
    axes.set_ylabel(labels("flux"))
    return figure


def _cost(run: StoredRun, labels: Labels) -> Figure:
    figure, axes = _single()
    time, cost, failed = run.history["time"], run.history["cost"], run.history["converged"] == 0
    axes.plot(time, cost, marker="o" if len(time) < 50 else None)
    if failed.any():
        axes.plot(time[failed], cost[failed], "rx", markersize=10, label="not converged")
        axes.legend()
    axes.set(xlabel=labels("time"), ylabel=labels("cost"), ylim=(min(0, cost.min()), None))
    return figure


def _history(run: StoredRun, labels: Labels) -> Figure:
    history = run.history
    probes = [name for name in history if name.removeprefix("temperature_").isdecimal()]
    flows = {
        name.removeprefix("heat_flow_"): name for name in history if name.startswith("heat_flow_")
    }
    plots = {
        "liquid volume": {"": "liquid_volume"},
        "temperature": {"highest": "temperature_max"}
        | {f"probe {n}": name for n, name in enumerate(probes, 1)}
        | {name: name for name in run.summary["totals"].get("equipment", ())},
        "heat flow in": flows,
        "stored heat": {"": "stored_heat"},
        "energy error": {"": "energy_error"},
        "speed": {"highest": "speed_max"} if np.ptp(history.get("speed_max", 0)) else {},
    }
    plots = {quantity: lines for quantity, lines in plots.items() if lines}
    rows = math.ceil(len(plots) / 2)
    figure = Figure(figsize=(7, 2.3 * rows))
    for place, (quantity, lines) in enumerate(plots.items(), 1):
        axes = figure.add_subplot(rows, 2, place)
        first = int(quantity == "heat flow in")  # No heat has flowed before the first step.
        drawn = [
            axes.plot(history["time"][first:], history[name][first:])[0] for name in lines.values()
        ]
        axes.set(xlabel=labels("time"), ylabel=labels(quantity))
        if any(lines):
            axes.legend(drawn, list(lines), fontsize="small")
    return figure
