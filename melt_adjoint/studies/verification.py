"""Say how far to trust a finished run."""

import json
import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import firedrake as fd
import numpy as np

from ..control.goals.verdict import has_failed
from ..errors import InputError, ObtuseMeshWarning, SolveError, about
from ..ranks import Ranks
from ..results import folder as names
from ..results.accuracy import FIGURES, AccuracyText
from ..results.stored import StoredRun, open_run
from .extrapolation import ErrorEstimate, extrapolate
from .observer import Observer
from .replays import Level, ReplayResult, Replays
from .study import study

#: For a second halving and a third, the seconds that it may take unasked.
_AFFORDABLE = {2: 1200, 3: 30}


def verify_run(run: StoredRun, observer: Observer, halvings: int | None = None) -> dict[str, Any]:
    """Collective. Call it within `ending_all_ranks`."""
    ranks = Ranks(fd.COMM_WORLD)
    with study(observer), ExitStack() as lock:
        ranks.on_root(lambda: lock.enter_context(names.claim(run.folder)))
        with warnings.catch_warnings(record=True) as heard:  # The run has given them already.
            replays = Replays(run)
            levels = _levels(replays, halvings)
            observer.say(_cost(replays, levels))
            results = []
            for level in levels:
                heard.clear()
                name = f"cells/{2**level.cells}, step/{2**level.step}"
                with observer.progress(name, 0, replays.steps(level)) as reach, about(name):
                    results.append(replays.replay(level, reach))
        found = _findings(run, levels, results)
        news = (each.message for each in heard if each.category is not ObtuseMeshWarning)
        found["warnings"] = list(dict.fromkeys(map(str, news)))
        ranks.on_root(lambda: _keep(run, found))
    observer.verified(accuracy := AccuracyText(run.summary, found), run.folder)
    if failure := accuracy.failure():
        raise SolveError(failure)
    return found


def _levels(replays: Replays, halvings: int | None) -> list[Level]:
    if halvings is None:
        halvings = 1
        for more, seconds in _AFFORDABLE.items():
            level = Level(more, more)
            if halvings == more - 1 and replays.fits(level) and replays.seconds(level) < seconds:
                halvings = more
    if not replays.fits(finest := Level(halvings, halvings)):
        raise InputError(
            f"halving the cells {halvings} time{'s' * (halvings > 1)} needs "
            f"{replays.nodes(finest):,} nodes, which do not fit in memory. Use fewer --halvings, "
            "more machines, or verify a coarser run."
        )
    return [Level(0, 1), *(Level(count, count) for count in range(1, halvings + 1))]


def _cost(replays: Replays, levels: Sequence[Level]) -> str:
    seconds, finest = sum(map(replays.seconds, levels)), levels[-1]
    wait = f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
    return (
        f"This takes {len(levels)} replays, the finest with about {replays.nodes(finest):,} nodes "
        f"and {replays.steps(finest):,} steps: roughly {wait} on one core."
    )


def _findings(
    run: StoredRun, levels: Sequence[Level], results: Sequence[ReplayResult]
) -> dict[str, Any]:
    shorter, *finer = results
    found: dict[str, Any] = {}
    for name in FIGURES:
        values = [run.history[name][-1], *(each.history[name][-1] for each in finer)]
        size = np.ptp(finer[-1].history[name]) or abs(values[0])
        estimate = extrapolate(values, shorter.history[name][-1], size)
        found[name] = {key: getattr(estimate, key) for key in ("value", "best", "error", "cause")}
        found[name]["halve_with"] = _settings(run, estimate)
    goal = finer[-1].goal
    found["limits_hold"] = all(limit["met"] for limit in goal["limits"]) if goal else True
    if goal is not None:
        planned = run.summary.get("goal", {})
        for limit in goal["limits"]:
            limit["margin"] = _margin(limit, [planned, *(each.goal or {} for each in results)])
        found["goal"] = goal
        found["goal_holds"] = not has_failed(goal)
    found["replays"] = [
        {
            "cells_halved": level.cells,
            "step_halved": level.step,
            "nodes": result.nodes,
            **{name: result.history[name][-1] for name in FIGURES},
        }
        for level, result in zip(levels, results, strict=True)
    ]
    return found


def _margin(limit: dict[str, Any], goals: Sequence[dict[str, Any]]) -> float | None:
    """By how much a plan on the run's own mesh must keep clear of the limit. None if unknown."""
    sign = 1 if limit["side"] == "max" else -1
    excesses = [
        sign * (each["reached"] - each["asked"])
        for goal in goals
        for each in goal.get("limits", ())
        if each["column"] == limit["column"]
    ]
    if len(excesses) < len(goals):  # An earlier release kept no verdict.
        return None
    planned, shorter, *finer = excesses
    estimate = extrapolate([planned, *finer], shorter, abs(limit["reached"]))
    if estimate.error is None:
        return None
    shift = estimate.best - planned
    return max(estimate.error - abs(shift) + shift, 0.0)


def _settings(run: StoredRun, estimate: ErrorEstimate) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if estimate.cells < 1:
        mesh = run.summary["case"]["mesh"]
        if "cells" in mesh:
            settings["mesh.cells"] = [math.ceil(count / estimate.cells) for count in mesh["cells"]]
        elif "cell_size" in mesh:
            settings["mesh.cell_size"] = float(f"{mesh['cell_size'] * estimate.cells:.2g}")
        else:
            settings["mesh.refine"] = mesh.get("refine", 0) + math.ceil(
                -math.log2(estimate.cells) - 0.2
            )
    if estimate.step < 1:
        times = run.history["time"]
        # Instants may have kept every step below time.step.
        settings["time.step"] = float(f"{np.diff(times).max() * estimate.step:.3g}")
        if instants := run.summary["case"]["time"].get("instants"):
            middles = (times[:-1] + times[1:])[np.isin(times[1:], instants)] / 2
            settings["time.instants"] = sorted({*instants, *(float(f"{t:.12g}") for t in middles)})
    return settings


def _keep(run: StoredRun, found: dict[str, Any]) -> None:
    from ..results.report import write_report  # Matplotlib takes a while to import.

    text = json.dumps(found, indent=2, ensure_ascii=False) + "\n"
    names.write_atomically(run.folder / names.VERIFIED, text.encode())
    write_report(open_run(run.folder), keeps_figures=True)
