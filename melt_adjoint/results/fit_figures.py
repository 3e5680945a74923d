"""Draw a fit: the readings, the model and the residuals; and each history that it has found."""

import numpy as np
from matplotlib.figure import Figure

from .labels import Labels
from .stored import StoredRun


def fit_figures(run: StoredRun, labels: Labels) -> dict[str, Figure]:
    if "unknowns" not in run.summary or not run.measured:
        return {}
    figures = {"fit": _series(run, labels)}
    if histories := {name: u for name, u in run.summary["unknowns"].items() if "time" in u}:
        figures["unknowns"] = figure = Figure(figsize=(6, 2.8 * len(histories)))
        for row, (name, found) in enumerate(histories.items(), 1):
            axes = figure.add_subplot(len(histories), 1, row)
            edges = np.r_[found["time"], run.history["time"][-1]]
            values, errors = np.array(found["value"]), 2 * np.array(found["error"])
            axes.stairs(values + errors, edges, baseline=values - errors, fill=True, alpha=0.25)
            used = run.history[f"unknown_{name}"][1:]
            axes.stairs(used, run.history["time"], baseline=None, color="C0", linewidth=2)
            axes.set(xlabel=labels("time"), ylabel=labels(f"unknowns.{name}"))
    return figures


def _series(run: StoredRun, labels: Labels) -> Figure:
    given = run.summary["case"]["measured"]
    figure = Figure(figsize=(8, 0.4 + 2.4 * len(given)))
    grid = figure.subplots(len(given), 2, squeeze=False, sharex=True)
    for index, (series, (both, left)) in enumerate(zip(given, grid, strict=True)):
        rows = run.measured["series"] == index
        time, measured, model = (run.measured[name][rows] for name in ("time", "measured", "model"))
        size = 4 if len(time) < 200 else 1.5
        both.plot(time, measured, ".", color="0.45", markersize=size, label="measured")
        both.plot(time, model, linewidth=1.8, label="fit")
        both.set_ylabel(labels(series["of"].replace("_", " ")))
        both.set_title(f"measured[{index}]: {series['data']['value']}", fontsize="medium")
        left.plot(time, measured - model, ".", color="0.45", markersize=size)
        left.axhline(0, linewidth=1.2)
        left.set_title("measured less fit", fontsize="medium")
    grid[0, 0].legend(fontsize="small")
    for axes in grid[-1]:
        axes.set_xlabel(labels("time"))
    return figure
