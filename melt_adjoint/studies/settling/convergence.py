"""Refine a plain run until each of its answers is within the accuracy that is asked for."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...cases.discretisation import Discretisation
from ...cases.products import Product
from ...control.goals.limits import TOLERANCE
from ..observer import Observer
from .levels import Levels
from .outcome import Outcome
from .pacing import paced
from .settled import Settled
from .trials import Trials

FIRST_STEPS = 16
_PACINGS = 4
_QUICK = 10.0  # Seconds. A run that takes fewer is always checked by a finer one.
_ROUNDING = 1e-9


def error_bounds(values: Sequence[float], fall: float) -> tuple[float, float]:
    """Of the last value but one, and of the last, in a row that converges by about this share.

    A front that crosses the nodes makes the changes wobble, so a small one is not trusted alone.
    """
    if math.isnan(values[-1]) and math.isnan(values[-2]):
        return 0.0, 0.0
    changes = np.diff(values[-3:])
    if np.isnan(changes).any():
        return math.inf, math.inf
    last, before = abs(changes[-1]), abs(changes[0])
    seen = changes[-1] / changes[0] if len(changes) > 1 and before else fall
    rate = min(max(seen, 0.7 * fall), 0.75) if len(changes) > 1 else fall
    rest = last * rate / (1 - rate)
    doubt = max(0.3 * last, 0.6 * fall**2 * before * (len(changes) > 1))
    return last + rest + doubt, rest + doubt + 0.3 * last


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
    """The level that is chosen has a finer one to check it, unless that would take long."""
    case = trials.loaded.case
    assert case.accuracy is not None
    level, outcome = _paced(trials, levels)
    ladder, outcomes = [level], [outcome]
    errors: dict[str, float] = dict.fromkeys(outcome.figures, math.inf)
    chosen = -1
    while True:
        end = float(outcomes[-1].times[-1])
        if not levels.is_affordable(finer := levels.finer(ladder[-1]), end):
            break
        is_sure = len(ladder) > 1 and levels.seconds(finer, end) > _QUICK
        if is_sure and max(shares(errors, outcomes[-1]).values()) <= case.accuracy:
            break
        observer.refining(levels.nodes(finer), levels.steps(finer, end))
        ladder.append(finer)
        outcomes.append(trials.run(finer, Product(), None))
        coarser, errors = _errors(outcomes, levels.fall)
        is_within = max(shares(coarser, outcomes[-2]).values()) <= case.accuracy
        if len(ladder) > 2 and is_within and _agree(*outcomes[-2:]):
            errors, chosen = coarser, -2
            break
    level, outcome = ladder[chosen], outcomes[chosen]
    return Settled(
        level, errors=stated(errors, outcome), checked=checked(case.accuracy, errors, outcome)
    )


def _errors(outcomes: Sequence[Outcome], fall: float) -> list[dict[str, float]]:
    found: list[dict[str, float]] = [{}, {}]
    for name, size in outcomes[-1].sizes.items():
        values = [each.figures[name] for each in outcomes]
        for errors, bound in zip(found, error_bounds(values, fall), strict=True):
            errors[name] = bound + _ROUNDING * np.nan_to_num(size) * bool(np.ptp(values))
    return found


def _agree(one: Outcome, finer: Outcome) -> bool:
    """On whether each limit is kept, and would on still finer runs."""
    for name, excess in one.excesses.items():
        first, second = excess.max(), finer.excesses[name].max()
        if len({each > TOLERANCE for each in (first, second, 2 * second - first)}) > 1:
            return False
    return True


def _paced(trials: Trials, levels: Levels) -> tuple[Discretisation, Outcome]:
    """A run that an event stops long before time.end gets all its steps within that time."""
    case, level = trials.loaded.case, levels.first()
    outcome = trials.run(level, Product(), None)
    if case.control is not None or case.inputs:  # A horizon counts in steps.
        return level, outcome
    for _ in range(_PACINGS):
        times = outcome.times
        level = paced(level, case, times, outcome.roughness, max(len(times) - 1, FIRST_STEPS))
        outcome = trials.run(level, Product(), None)
        if outcome.times[-1] > 0.6 * times[-1]:
            break
    return level, outcome
