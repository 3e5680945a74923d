"""Refine a plain run until each of its answers is within the accuracy that is asked for."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...arrays import Array
from ...cases.discretisation import Discretisation
from ...cases.products import Product
from ...cases.schema import Case
from ...control.goals.limits import TOLERANCE
from ..observer import Observer
from .feedback import Secured, secured
from .levels import Levels
from .outcome import Outcome, gap
from .pacing import paced
from .settled import Settled
from .trials import Trials

FIRST_STEPS = 16
_PACINGS = 4
_QUICK = 10.0  # Seconds. A check that takes fewer is not spared.
_SAFETY = 2.0
_ROUNDING = 1e-9


def error_bounds(values: Sequence[float], fall: float) -> Array:
    """Of each of two or more values, in a row whose errors fall by about this share.

    It is the distance to the extrapolated value, and the doubt of that. A front that crosses the
    nodes makes the changes wobble, so a small one is not trusted alone.
    """
    found = np.array(values)
    if np.isnan(found[-2:]).any():  # An event that has not come.
        return np.where(np.isnan(found) & np.isnan(found[-2:]).all(), 0, np.inf)
    changes = np.diff(found[np.isfinite(found)][-3:])
    last, before = abs(changes[-1]), abs(changes[0]) * (len(changes) > 1)
    rate = np.clip(changes[-1] / changes[0], fall, 0.7) if before else 0.5
    rest = changes[-1] * rate / (1 - rate)
    doubt = _SAFETY * max(last, abs(rest), 0.75 * fall * before)
    return np.nan_to_num(np.abs(found[-1] + rest - found) + doubt, nan=np.inf)


def shares(errors: Mapping[str, float], outcome: Outcome) -> dict[str, float]:
    """Each error, over the size against which it counts."""
    sizes = {name: np.nan_to_num(size) for name, size in outcome.sizes.items()}
    return {n: e / sizes[n] if sizes[n] else math.inf if e else 0.0 for n, e in errors.items()}


def checked(asked: float, errors: Mapping[str, float], outcome: Outcome) -> dict[str, object]:
    """For the summary: what was asked for, and the worst that was reached."""
    found = shares(errors, outcome)
    worst = max(found, key=found.__getitem__)
    reached = found[worst] if math.isfinite(found[worst]) else None
    return {"accuracy": asked, "reached": reached, "by": worst}


def stated(errors: Mapping[str, float], outcome: Outcome) -> dict[str, float | None]:
    """Of the answers. There is none for an event that has not come, or that only may."""
    return {
        name: None if math.isnan(value) or math.isinf(errors[name]) else float(errors[name])
        for name, value in outcome.answers.items()
    }


def converge(trials: Trials, levels: Levels, observer: Observer) -> Settled:
    """The level that is chosen has two finer ones to check it, unless they would take long."""
    case = trials.loaded.case
    assert case.accuracy is not None
    level, outcome = _paced(trials, levels)
    ladder, outcomes, safe = [level], [outcome], dict[int, Secured]()
    while True:
        finer, times = levels.finer(ladder[-1]), outcomes[-1].times
        if _has_own_steps(case):
            finer = paced(finer, levels.fixed, times, outcomes[-1].roughness, 2 * (len(times) - 1))
        errors, end = _errors(outcomes, levels.fall), float(times[-1])
        is_last = not levels.is_affordable(finer, end)
        places = range(len(ladder) - 2 * (not is_last and levels.seconds(finer, end) < _QUICK))
        good = [
            place
            for place in places
            if max(shares(errors[place], outcomes[place]).values()) <= case.accuracy
            and _agree(outcomes[place], *outcomes[-2:])
        ]
        for place in good + [len(ladder) - 1] * is_last:
            if place not in safe:
                safe[place] = secured(trials, levels, ladder[place], outcomes[place])
            settled = _settled(case, ladder[place], outcomes[place], errors[place], safe[place])
            if is_good(settled) or (is_last and place == len(ladder) - 1):
                return settled
        observer.refining(levels.nodes(finer), levels.steps(finer, end))
        ladder.append(finer)
        outcomes.append(trials.run(finer, Product(), None))


def is_good(settled: Settled) -> bool:
    """Whether it is as accurate as was asked, and no finer replay breaks a limit."""
    reached, asked = settled.checked["reached"], settled.checked["accuracy"]
    return reached is not None and reached <= asked and settled.checked.get("holds", True)


def _settled(
    case: Case, level: Discretisation, plain: Outcome, errors: Mapping[str, float], safe: Secured
) -> Settled:
    """What the margins change counts as error too."""
    assert case.accuracy is not None
    outcome = safe.outcome
    errors = {n: e + gap(outcome.figures[n], plain.figures[n]) for n, e in errors.items()}
    settled = Settled(level, margins=safe.margins, errors=stated(errors, outcome))
    settled.checked = checked(case.accuracy, errors, outcome)
    if safe.replayed is not None:
        settled.checked["holds"] = bool(safe.replayed.violation <= TOLERANCE)
        settled.note_breaches(safe.replayed.finer[0])
    return settled


def _errors(outcomes: Sequence[Outcome], fall: float) -> list[dict[str, float]]:
    found = [dict.fromkeys(outcomes[0].figures, math.inf) for _ in outcomes]
    for name, size in outcomes[-1].sizes.items() if len(outcomes) > 1 else ():
        values = [each.figures[name] for each in outcomes]
        for errors, bound in zip(found, error_bounds(values, fall), strict=True):
            errors[name] = bound + _ROUNDING * np.nan_to_num(size) * (np.ptp(values) > 0)
    return found


def _agree(chosen: Outcome, *finest: Outcome) -> bool:
    """On whether each limit is kept, and would be on still finer runs."""
    for name, excess in chosen.excesses.items():
        first, last = (finest[place].excesses[name].max() for place in (0, -1))
        if len({each > TOLERANCE for each in (excess.max(), last, 2 * last - first)}) > 1:
            return False
    return True


def _has_own_steps(case: Case) -> bool:
    """A controller's horizon counts in steps, so these stay even."""
    return case.control is None and not case.inputs


def _paced(trials: Trials, levels: Levels) -> tuple[Discretisation, Outcome]:
    """A run that an event stops long before time.end gets all its steps within that time."""
    case, level = trials.loaded.case, levels.first()
    outcome = trials.run(level, Product(), None)
    if not _has_own_steps(case):
        return level, outcome
    for _ in range(_PACINGS):
        times = outcome.times
        level = paced(
            level, levels.fixed, times, outcome.roughness, max(len(times) - 1, FIRST_STEPS)
        )
        outcome = trials.run(level, Product(), None)
        if outcome.times[-1] > 0.6 * times[-1]:
            break
    return level, outcome
