"""Draw a plan against what was asked: inputs and bounds, limits and margins, and the front."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .labels import Labels
from .stored import StoredRun

ASKED: dict[str, Any] = {"color": "#d62728", "linestyle": "--", "linewidth": 1.2}
WANTED_FRONT: dict[str, Any] = {"colors": ASKED["color"], "linestyles": "--", "linewidths": 1.2}
_NO_BOUND = 1e19  # As for the search.
#: A bound that is further off than so many of the curve's heights would flatten it.
_IN_VIEW = 20


def goal_figures(run: StoredRun, labels: Labels) -> dict[str, Figure]:
    figures = {}
    if len(run.history.get("time", ())) > 1 and not run.summary["case"]["time"].get("steady"):
        if run.summary["case"].get("inputs"):
            figures["inputs"] = _inputs(run, labels)
        if _curves(run):
            figures["quantities"] = _quantities(run, labels)
        if _drawn_limits(run):
            figures["limits"] = _limits(run, labels)
        if "front_error" in run.history:
            figures["front"] = _front(run, labels)
    return figures


def _grid(count: int, labels: Labels) -> tuple[Figure, Iterator[Axes]]:
    columns = 1 if count == 1 else 2
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(6 + 2 * (columns - 1), 0.5 + 2.5 * rows))
    places = range(1, count + 1)
    return figure, (figure.add_subplot(rows, columns, n, xlabel=labels("time")) for n in places)


def _inputs(run: StoredRun, labels: Labels) -> Figure:
    inputs, time = run.summary["case"]["inputs"], run.history["time"]
    figure, grid = _grid(len(inputs), labels)
    for axes, (name, given) in zip(grid, inputs.items(), strict=True):
        axes.stairs(run.history[f"input_{name}"][1:], time, baseline=None, linewidth=2, zorder=3)
        for side in {"min", "max"} & given.keys():
            if abs(given[side]) < _NO_BOUND:
                axes.axhline(given[side], **ASKED)
        axes.set_ylabel(labels(f"inputs.{name}"))
        axes.use_sticky_edges = False
    return figure


def _curves(run: StoredRun) -> dict[str, str]:
    """By column, the name of each quantity or track. A time between events is one number."""
    case, kinds = run.summary["case"], run.summary.get("kinds", {})
    columns = {name: name for name in case.get("quantities", ()) if kinds.get(name) != "time"}
    return columns | {f"track_{n}": track["of"] for n, track in enumerate(case.get("track", ()))}


def _quantities(run: StoredRun, labels: Labels) -> Figure:
    case, history, columns = run.summary["case"], run.history, _curves(run)
    (figure, grid), time = _grid(len(columns), labels), history["time"]
    for axes, (column, name) in zip(grid, columns.items(), strict=True):
        first = int(column != name)  # No heat has flowed before the first step.
        axes.plot(time[first:], history[column][first:], linewidth=2, zorder=3)
        if f"{column}_min" in history:
            axes.fill_between(time, history[f"{column}_min"], history[f"{column}_max"], alpha=0.2)
        if f"{column}_wanted" in history:
            axes.plot(time, history[f"{column}_wanted"], **ASKED, zorder=4)
        for event in (event for event in case["events"] if history[event][-1] >= 0):
            axes.axvline(history[event][-1], color="0.6", linewidth=1)
            place = (history[event][-1], 0.98), ("data", "axes fraction")
            axes.annotate(
                f"{event} ",
                place[0],
                xycoords=place[1],
                rotation=90,
                ha="right",
                va="top",
                color="0.4",
            )
        axes.set(ylabel=labels.of(name), xlim=(0, time[-1] * 1.02))
    return figure


def _drawn_limits(run: StoredRun) -> list[dict[str, Any]]:
    """Those of the user's own that the nominal run has a curve for."""
    limits = run.summary.get("goal", {}).get("limits", ())
    return [e for e in limits if e["column"] in run.history and not e["key"].startswith("events.")]


def _limits(run: StoredRun, labels: Labels) -> Figure:
    limits, time = _drawn_limits(run), run.history["time"][1:]
    figure, grid = _grid(len(limits), labels)
    for axes, limit in zip(grid, limits, strict=True):
        values, allowed = (run.history[limit["column"] + end][1:] for end in ("", "_allowed"))
        gaps = np.abs(allowed - values)
        reach = _IN_VIEW * max(gaps.min(), np.ptp(values))
        if limit["when"] == "always":
            allowed = np.where(gaps <= min(reach or np.inf, _NO_BOUND), allowed, np.nan)
        axes.plot(time, values, linewidth=2)
        if limit["when"] == "end":
            axes.plot(time[-1], allowed[-1], "_", markersize=18, mew=2, color=ASKED["color"])
        else:
            axes.plot(time, allowed, **ASKED)
            is_kept = (values <= allowed) == (limit["side"] == "max")
            for where, colour in ((is_kept, "#2ca02c"), (~is_kept, ASKED["color"])):
                axes.fill_between(time, values, allowed, where, color=colour, alpha=0.15, lw=0)
        place = limit["on"] if limit["on"] is not None else limit["at"]
        words = [limit["key"], *([] if place is None else [place]), limit["side"]]
        words += ["at the end"] * (limit["when"] == "end") + ["broken"] * (not limit["met"])
        axes.set_title(", ".join(map(str, words)), fontsize="medium")
        axes.set_ylabel(labels.of(limit["of"]))
    return figure


def _front(run: StoredRun, labels: Labels) -> Figure:
    figure, grid = _grid(2, labels)
    place, distance = grid
    if run.summary["mesh"]["dimension"] == 1:
        _positions(place, run, labels)
    else:
        _outlines(place, run, labels)
    distance.plot(run.history["time"], run.history["front_error"], linewidth=2)
    distance.set(ylabel=labels("front error"), ylim=(0, None))
    return figure


def _positions(axes: Axes, run: StoredRun, labels: Labels) -> None:
    if len(run.frames) > 1:
        times, (low, high) = [float(f["time"]) for f in run.frames], run.frames[0]["box"][:, 0]
        reached, wanted = (
            np.array([frame[f"{prefix}solid_fraction.x"] for frame in run.frames]).T
            for prefix in ("", "target_")
        )
        x = np.linspace(low, high, len(reached))
        draw_front(axes, reached, times, x, colors="C0", linewidths=2.5)
        draw_front(axes, wanted, times, x, **WANTED_FRONT)
    axes.set_ylabel(labels("x"))


def _outlines(axes: Axes, run: StoredRun, labels: Labels) -> None:
    """At a few times, in the plane or the middle plane of x and y."""
    last = len(run.frames) - 1
    for index in sorted({round(last * share) for share in (1 / 3, 2 / 3, 1)} if run.frames else ()):
        frame = run.frames[index]
        reached, wanted = frame["solid_fraction.xy"], frame["target_solid_fraction.xy"]
        low, high = frame["box"]
        x, y = (np.linspace(low[k], high[k], reached.shape[1 - k]) for k in (0, 1))
        colour, label = f"C{[0, 2, 4][round(3 * index / max(last, 1)) - 1]}", float(frame["time"])
        draw_front(axes, reached, x, y, colors=colour, linewidths=2.5)
        draw_front(axes, wanted, x, y, **WANTED_FRONT)
        axes.plot([], [], color=colour, linewidth=2.5, label=labels.time(label))
    if run.frames:
        axes.legend(fontsize="small")
    axes.set(xlabel=labels("x"), ylabel=labels("y"))


def draw_front(axes: Axes, fraction: np.ndarray, *grid: Any, **style: Any) -> None:
    if np.nanmin(fraction) < 0.5 < np.nanmax(fraction):
        axes.contour(*grid, fraction, [0.5], **style)
