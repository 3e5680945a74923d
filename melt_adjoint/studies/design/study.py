"""Take a case with a `[design]` to the plain case of a crisp layout, which is then run."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ...cases.design import REGION
from ...cases.discretisation import Discretisation
from ...cases.load import LoadedCase, load_case
from ...cases.products import Product
from ...control.goals.limits import TOLERANCE
from ...control.layout.phases import PHASES
from ...control.layout.search import LayoutSearch
from ...errors import InputError, SolveError
from ...ranks import Ranks
from ...results import folder as names
from ..destination import Destination
from ..observer import Observer
from ..resume import refuse_changed_files, refuse_changes
from ..settling.outcome import Outcome
from ..settling.settle import settle
from ..settling.settled import Settled
from ..settling.trials import Trials
from ..stopping import Signals
from . import files
from .setting import Setting

RIVAL = "rival"
_MOST_MENDINGS = 3
_HOPELESS = 0.05  # Of a limit's range. Such an excess is not mended twice.


@dataclass(frozen=True)
class Designed:
    """The plain case of a layout, the summary's ``design``, and any study of it that is done."""

    loaded: LoadedCase
    findings: dict[str, Any]
    settled: Settled | None = None
    #: Whether it has just been found, and not in an earlier call.
    is_new: bool = False


def find_design(loaded: LoadedCase, destination: Destination, observer: Observer) -> Designed:
    """Collective. The folder's lock is held."""
    ranks, folder, began = Ranks(fd.COMM_WORLD), destination.folder, time.perf_counter()
    stored = ranks.on_root(lambda: files.load(folder)) if destination.resume else None
    if stored is not None:
        refuse_changes(stored[0]["case"], loaded.resolved(), may_end_later=False)
    elif destination.resume and ranks.on_root(lambda: bool(names.own_files(folder))):
        raise InputError(f"--resume: the run in {folder} has no design. Use --overwrite.")
    ranks.on_root(lambda: names.check_room_for_a_design(folder))
    setting = Setting(loaded)
    digests = setting.builder.fingerprints(loaded.case.time.end)
    record, progress = stored or ({}, None)
    refuse_changed_files(record.get("inputs", {}), digests)
    if "findings" in record:
        return Designed(_plain(loaded, folder, REGION), record["findings"])
    for line in setting.builder.understood():
        observer.say(line)
    search = LayoutSearch(
        setting.designers, setting.region, loaded.case.time.end, setting.steps, progress
    )
    if stored is None:
        ranks.on_root(lambda: destination.check(setting.builder.files))
        ranks.on_root(lambda: names.clear(folder))
    earlier = record.get("seconds", 0.0)

    def save(**more: Any) -> None:
        seconds = earlier + time.perf_counter() - began
        kept = {"case": loaded.resolved(), "inputs": digests, "seconds": seconds, **more}
        ranks.on_root(lambda: files.save(folder, setting.region, search.progress, kept))

    try:
        _search(search, setting, observer, save, loaded.name)
        plain, settled, findings = _checked(loaded, setting, search, folder, observer)
    except BaseException as error:
        if search.progress.greys and not isinstance(error, InputError | SolveError):
            error.add_note(f"The search so far is kept in {folder}. Go on with --resume.")
        raise
    findings["seconds"] = earlier + time.perf_counter() - began
    save(findings=findings)
    return Designed(plain, findings, settled, is_new=True)


def _search(
    search: LayoutSearch, setting: Setting, observer: Observer, save: Callable[[], None], name: str
) -> None:
    greys = search.progress.greys
    with Signals(setting.ranks, observer) as signals, warnings.catch_warnings(action="ignore"):
        for designer in setting.designers:
            designer.stepper.heat_step.before_solve = signals.stop_if_asked
        with observer.progress(f"{name}, layout", len(greys), PHASES, "phases") as reach:
            while not search.is_done:
                search.advance()
                save()
                reach(len(greys), PHASES)


def _checked(
    loaded: LoadedCase, setting: Setting, search: LayoutSearch, folder: Path, observer: Observer
) -> tuple[LoadedCase, Settled | None, dict[str, Any]]:
    """Simulate the design and its rival afresh. A limit that the design then breaks is mended."""
    found, region = search.progress, setting.region

    def written(stem: str, design: Any) -> LoadedCase:
        setting.ranks.on_root(
            lambda: files.write_design(loaded, region, setting.hosts, design, folder, stem)
        )
        return _plain(loaded, folder, stem)

    fresh_runs = 0
    with warnings.catch_warnings(action="ignore"):
        for left in reversed(range(_MOST_MENDINGS + 1)):
            plain, before = written(REGION, found.best), found.best
            settled = settle(plain, "run", observer)
            if not loaded.case.limit:
                break
            excesses = _excesses(_fresh(plain, settled, settled), settled)
            fresh_runs += 1
            if not (excesses and left):
                break
            search.mend(excesses)
            if np.all(found.best == before) and max(excesses.values()) > _HOPELESS:
                break
        assert found.best is not None
        target = loaded.case.target
        findings: dict[str, Any] = {
            "section": loaded.resolved()["design"],
            "share": region.share_of(found.best),
            "feature": region.feature,
            "cells": len(region.cells),
            "optimizer": "rol" if loaded.case.solver.optimizer == "rol" else "tao",
            "of": target and target.optimises,
            "sense": -1 if target and target.maximise else 1,
        }
        if found.rival is not None:
            rival = written(RIVAL, found.rival)
            outcome, fresh_runs = _fresh(rival, settled, None), fresh_runs + 1
            findings[RIVAL] = {
                "name": found.rival_name,
                "share": region.share_of(found.rival),
                "value": _value(outcome, findings["of"], rival),
                "keeps_limits": bool(outcome.violation <= TOLERANCE),
                "is_the_design": bool((found.rival == found.best).all()),
            }
    findings["simulations"] = found.simulations + fresh_runs + 1
    return plain, settled, findings


def _plain(loaded: LoadedCase, folder: Path, stem: str) -> LoadedCase:
    return replace(load_case(folder / f"{stem}.toml"), name=loaded.name, file=loaded.file)


def _fresh(plain: LoadedCase, settled: Settled | None, planned: Settled | None) -> Outcome:
    """On the cells and steps that were settled. Unless it is ``planned``, it plans for itself."""
    level = settled.discretisation if settled else Discretisation.of(plain.case)
    schedule = planned.schedule if planned else None
    return Trials(plain, "run", fd.COMM_WORLD).run(level, Product(), schedule)


def _excesses(outcome: Outcome, settled: Settled | None) -> dict[str, float]:
    """By a bound's name, how far a limit is broken, in the nominal run or in the batch."""
    found = {name: float(excess.max()) for name, excess in outcome.excesses.items()}
    for name, entry in settled.worst.items() if settled else ():
        if not entry["met"] and entry["reached"] is not None:
            excess = abs(entry["reached"] - entry["asked"]) / entry["tolerance"] * TOLERANCE
            found[name] = max(found.get(name, 0), excess)
    return {
        n: excess for n, excess in found.items() if excess > TOLERANCE and n.startswith("limit")
    }


def _value(outcome: Outcome, name: str | None, plain: LoadedCase) -> float | None:
    if name == "temperature_max" and name not in plain.case.quantities:
        return outcome.peak
    value = outcome.figures.get(name or "", math.nan)
    return None if math.isnan(value) else float(value)
