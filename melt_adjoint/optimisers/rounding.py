"""Put some variables on multiples of their quanta, so that the constraints still hold.

It is a dive (Berthold, 2006): each variable in turn is rounded up or down, whichever leaves the
better quadratic program for the rest. Then the program itself is solved for what is continuous.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import SolveError
from .choice import Optimiser
from .program import (
    NEARLY_FEASIBLE,
    Deadline,
    FeasibleSet,
    NonlinearProgram,
    QuadraticModel,
    Solution,
)

_DIVES = 4
_NOTABLE_LOSS = 2e-3  # Of the cost.
_MOST_CHOICES = 40  # Of more variables, several are rounded at a time.
#: How far a variable may move to make up for others: in the coarsest quanta, and in its scale.
_REACH, _WIDENING, _FURTHEST = 5, 4, 0.05


def rounded(
    program: NonlinearProgram, start: Solution, quanta: Array, optimiser: Optimiser
) -> Solution:
    """A variable without a quantum is free. Those with one stay fixed in the program."""
    free, x, found = program.feasible_set, start.x, list[Solution]()
    allowed = max(NEARLY_FEASIBLE, start.violation)

    def solved_from(x: Array) -> Solution:
        program.feasible_set = _fixed(free, x, quanta)
        if (program.feasible_set.upper > program.feasible_set.lower).any():
            return optimiser.minimise(program, x, Deadline(None, program.ranks))
        return Solution.of(x, program.evaluate(x), program.ranks, converged=True)

    for dive in range(_DIVES):
        program.feasible_set = free
        if len(x) <= optimiser.most_tangents:
            # Further than it must, a dive would follow a model that holds only nearby.
            share = min(_REACH * _WIDENING**dive * (quanta / free.scales).max(), _FURTHEST)
            reach = np.maximum(share * free.scales, 2 * quanta)
            x = _dive(program, program.model(x), quanta, reach, optimiser)
        else:
            x = _neighbours(x, quanta, free.lower, free.upper)[len(found) % 3]
        if any((each.x == x)[quanta > 0].all() for each in found):
            break
        found.append(solved_from(x))
        if found[-1].violation <= allowed:
            break
        x = found[-1].x if len(x) <= optimiser.most_tangents else start.x
    best = min(found, key=lambda solution: solution.violation)
    nearest = _neighbours(start.x, quanta, free.lower, free.upper)[0]
    is_new = not any((each.x == nearest)[quanta > 0].all() for each in found)
    # Along a limit the model has no curvature, so it cannot tell a near multiple from a far one.
    if is_new and best.value - start.value > _NOTABLE_LOSS * abs(start.value):
        with suppress(SolveError):
            other = solved_from(nearest)
            best = other if other.violation <= allowed and other.value < best.value else best
    program.feasible_set = _fixed(free, best.x, quanta)
    return replace(best, converged=start.converged)


def _fixed(free: FeasibleSet, x: Array, quanta: Array) -> FeasibleSet:
    lower, upper = (np.where(quanta > 0, x, bound) for bound in (free.lower, free.upper))
    return replace(free, lower=lower, upper=upper)


def _neighbours(x: Array, quanta: Array, lower: Array, upper: Array) -> list[Array]:
    """The nearest multiples, those below and those above, as they would be typed."""
    counts = x / np.where(quanta > 0, quanta, 1)
    ways = np.round(counts), np.floor(counts + 1e-6), np.ceil(counts - 1e-6)
    typed = ([float(f"{value:.12g}") + 0.0 for value in way * quanta] for way in ways)
    return [np.clip(np.where(quanta > 0, each, x), lower, upper) for each in typed]


def _dive(
    program: NonlinearProgram,
    model: QuadraticModel,
    quanta: Array,
    reach: Array,
    optimiser: Optimiser,
) -> Array:
    feasible, x = program.feasible_set, model.x
    lower, upper = np.maximum(x - reach, feasible.lower), np.minimum(x + reach, feasible.upper)
    if model.violation > NEARLY_FEASIBLE:
        trial = optimiser.by_tangents.step_within(program, model, lower, upper)
        x = x if trial is None else x + trial.step
    # Those that move the constraints most go first, while the most are left to make up for them.
    effects = quanta * np.abs(model.constraints.jacobian).max(axis=0, initial=0)
    order = [place for place in np.argsort(-effects, kind="stable") if quanta[place]]
    for places in np.array_split(order, min(len(order), _MOST_CHOICES)):
        options = []
        ways = _neighbours(x, quanta, feasible.lower, feasible.upper)
        for values in dict.fromkeys(tuple(way[places]) for way in ways):
            lower[places] = upper[places] = values
            trial = optimiser.by_tangents.step_within(program, model, lower, upper)
            after = x.copy() if trial is None else model.x + trial.step
            after[places] = values
            options.append((-np.inf if trial is None else trial.gain, after))
        x = max(options, key=lambda option: option[0])[1]
        lower[places] = upper[places] = x[places]
    return np.clip(x, lower, upper)
