"""Say how far to trust a finished run."""

import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import firedrake as fd
import numpy as np

from ..cases.products import Product
from ..control.goals.verdict import has_failed, or_none
from ..errors import InputError, ObtuseMeshWarning, SolveError, about
from ..ranks import Ranks
from ..results import folder as names
from ..results.accuracy import FIGURES, AccuracyText
from ..results.stored import StoredRun, open_run
from .extrapolation import ErrorEstimate, extrapolate
from .observer import Observer
from .replays import Level, ReplayResult, Replays
from .study import study
from .verdicts import with_the_worst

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
            worst = {}
            for product in replays.worst_products():
                with observer.progress(str(product), 0, replays.steps(level)) as reach:
                    worst[product] = replays.replay(level, reach, product)
            if "unknowns" in run.summary:
                for result, constants in zip(results, replays.unknowns(levels), strict=True):
                    result.answers.update(constants)
        found = _findings(run, levels, results, worst)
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
    run: StoredRun,
    levels: Sequence[Level],
    results: Sequence[ReplayResult],
    worst: Mapping[Product, ReplayResult],
) -> dict[str, Any]:
    shorter, *finer = results

    def at_the_end(name: str) -> ErrorEstimate:
        values = [run.history[name][-1], *(each.history[name][-1] for each in finer)]
        size = np.ptp(finer[-1].history[name]) or abs(values[0])
        return extrapolate(values, shorter.history[name][-1], size)

    found: dict[str, Any] = {}
    for name in FIGURES:
        estimate = at_the_end(name)
        found[name] = {key: getattr(estimate, key) for key in ("value", "best", "error", "cause")}
        found[name]["halve_with"] = _settings(run, estimate)
    found["answers"] = dict(_answers(run, results))
    for name in run.summary["totals"].get("equipment", ()):
        estimate = at_the_end(name)
        found["answers"][name] = {key: getattr(estimate, key) for key in ("value", "best", "error")}
    goal = finer[-1].goal and with_the_worst(finer[-1].goal, _nearest(finer[-1], worst))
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


def _answers(run: StoredRun, results: Sequence[ReplayResult]) -> Iterator[tuple[str, Any]]:
    """A replay cannot tell how far a plan's own choices are from the best. Only its study can."""
    (shorter, *finer), case, stored = results, run.summary["case"], run.summary.get("answers", {})
    is_timed = any(each["of"] == "time" for each in run.summary.get("goal", {}).get("targets", ()))
    is_timed |= "evaluations" in run.history and run.history["time"][-1] < case["time"]["end"]
    for name, finest in finer[-1].answers.items():
        value = stored.get(name, {}).get("value")
        if name not in stored:  # An earlier release kept none.
            own = run.summary.get("unknowns", {}).get(name, {}).get("value")
            value = run.history["time"][-1] if name == "time" else own
        values = [value, shorter.answers[name], *(each.answers[name] for each in finer)]
        if name in case.get("inputs", ()) or (name == "time" and is_timed):
            yield name, {"value": value, "best": value, "error": stored.get(name, {}).get("error")}
        elif value is None or np.isnan(values[1:]).any():
            yield name, {"value": value, "best": or_none(finest), "error": None}
        else:
            size = np.ptp(np.nan_to_num(finer[-1].history.get(name, 0))) or abs(value)
            estimate = extrapolate([value, *values[2:]], values[1], size)
            yield name, {key: getattr(estimate, key) for key in ("value", "best", "error")}


def _nearest(nominal: ReplayResult, others: Mapping[Product, ReplayResult]) -> dict[str, Any]:
    """By a bound's name, the entry of the product that goes furthest."""

    def excess(entry: dict[str, Any]) -> float:
        sign = 1 if entry["side"] == "max" else -1
        return sign * (entry["reached"] - entry["asked"]) / entry["tolerance"]

    found: dict[str, Any] = {}
    for product, result in [*others.items(), (Product(), nominal)] if others else ():
        worst = {"scenario": product.scenario, **product.parameters}
        for entry in result.goal["limits"] if result.goal else ():
            name = f"{entry['key']}.{entry['side']}"
            if name not in found or excess(entry) > excess(found[name]):
                found[name] = entry | {"worst": worst}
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
    if "accuracy" in (case := run.summary["case"]):
        return {"accuracy": case["accuracy"] / 2}
    if estimate.cells < 1:
        mesh = case["mesh"]
        if "cells" in mesh:
            settings["mesh.cells"] = [math.ceil(count / estimate.cells) for count in mesh["cells"]]
        elif "layers" in mesh:
            settings["mesh.cells"] = [math.ceil((run.summary["nodes"] - 1) / estimate.cells)]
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
