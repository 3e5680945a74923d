"""What the mesh and the step do to a fit's unknowns, from one finer replay of its best values."""

import warnings
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...cases.discretisation import Discretisation
from ...control.decision import WarmStart
from ...control.fitting.fitter import Fitter
from ...control.march import march
from ...errors import SolveError
from ..observer import Observer
from .levels import MOST_MESHINGS, Levels
from .settled import Settled
from .trials import Trials

_RUNS_OF_A_FIT = 20
_SAFETY = 1.25


def discretisation_errors(fitter: Fitter, finer: Fitter, fall: float) -> Array:
    """By variable. The error falls by this share from the one fitter's level to the other's."""
    return _SAFETY * np.abs(fitter.shift_on(finer)) / (1 - fall)


def refit(trials: Trials, levels: Levels, observer: Observer) -> Settled:
    """Fit on ever finer levels, until the mesh and the step move no constant by too much."""
    case, before = trials.loaded.case, None
    level = levels.first(_RUNS_OF_A_FIT) if case.accuracy else levels.given
    while True:
        level, fitter, sizes = _fitted(trials, level, before)
        settled = Settled(level.at(sizes), fitted=fitter.memory()["fitted"])
        if case.accuracy is None:
            return settled
        finer = levels.finer(level)
        settled.checked = {"accuracy": case.accuracy, "reached": None, "by": "time"}
        if not levels.is_affordable(finer, case.time.end):
            return settled
        errors = discretisation_errors(fitter, _fitter(trials, finer), levels.fall)
        found = fitter.findings(errors).shares()
        worst = max(found, key=found.__getitem__)
        settled.checked |= {"reached": found[worst], "by": worst}
        can_climb = levels.is_affordable(finer, case.time.end, _RUNS_OF_A_FIT)
        if found[worst] <= case.accuracy or not can_climb:
            return settled
        level, before = finer, fitter
        observer.refining(levels.nodes(level), levels.steps(level, case.time.end))


def _fitted(
    trials: Trials, level: Discretisation, before: Fitter | None
) -> tuple[Discretisation, Fitter, dict[str, float]]:
    """With the sizes found. A script is meshed again for as long as these strain its cells."""
    for left in reversed(range(MOST_MESHINGS)):
        fitter, sizes = _fitter(trials, level), trials.job(replace(level, refine=0))[0].sizes
        if before is not None:
            fitter.start_from(WarmStart({"fitted": before.variables_for(fitter)}))
        with warnings.catch_warnings(action="ignore"):
            next(march(fitter.stepper, trials.loaded.case.time.end, fitter))
        found = {n: value for n, value in fitter.constants(0.0).items() if n in sizes.values}
        if not (left and sizes.needs_new_mesh(found)):
            break
        level, before = level.at(found, is_drawn=True), fitter
    return level, fitter, found


def errors_of(fitter: Fitter, trials: Trials, level: Discretisation) -> Array | None:
    """For a fit that is finished. None if the finer replay would take too long, or fails."""
    levels, end = Levels(trials), trials.loaded.case.time.end
    # A refined mesh is held against one that is finer than its smallest cells.
    finer = replace(levels.finer(level).with_finer_cells(level.refine), refine=0)
    if not levels.is_affordable(finer, end):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return discretisation_errors(fitter, _fitter(trials, finer), levels.fall)
    except SolveError:
        return None


def _fitter(trials: Trials, level: Discretisation) -> Fitter:
    with warnings.catch_warnings(action="ignore"):
        fitter = trials.job(replace(level, refine=0))[1].controller
    assert isinstance(fitter, Fitter)
    return fitter
