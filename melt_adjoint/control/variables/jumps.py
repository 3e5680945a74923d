"""Find the inputs that act by a jump, of which a slope knows nothing."""

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, node_coordinates
from ...steps.given.averages import is_formula
from ...taping.quadrature.integrand import Integrand
from ...taping.symbols import terminals
from ...taping.values import Point, Symbol
from ..goals.goal import Goal
from .inputs import Input

_SAMPLES = 2000  # Pairs of a node and a time.
_HALVINGS = 60
#: A change that outlasts the halvings is a jump, if it is this share of the field's size.
_JUMP = 1e-6
_WITHOUT_A_BOUND = 1e6  # How far an input is followed, in units of its first guess.


def inputs_in_jumps(goal: Goal, times: Sequence[float]) -> set[str]:
    """The keys of those that move a jump in a field which is only sampled. Collective.

    A flux, a source or an ambient temperature is integrated, which gives such a jump a slope.
    """
    symbols, found = goal.stepper.symbols, set()
    points, random = node_coordinates(symbols.space.mesh()), np.random.default_rng(0)
    places = random.choice(points, _SAMPLES * bool(len(points))).T
    moments = random.choice(times, places.shape[1])
    for given in goal.stepper.problem.given:
        inputs = [
            chosen for chosen in goal.inputs if chosen.value in set(terminals(given.expression))
        ]
        if not (inputs and given.is_sampled and is_formula(given.expression, symbols)):
            continue
        shape = given.expression.ufl_shape
        for part in list(given.expression) if shape else [given.expression]:
            field = Integrand(symbols.adopt(part), symbols)
            at = symbols.complete({}, [s for s in field.inputs if s in symbols.originals])
            for chosen in inputs:
                if symbols.ranks.any(
                    _jumps(field, at, symbols.adopt(chosen.value), chosen, places, moments)
                ):
                    found.add(chosen.key)
    return found


def _jumps(
    field: Integrand, at: Point, by: Symbol, chosen: Input, places: Array, times: Array
) -> bool:
    """Halve the input's range towards the greater change. Only a jump stays as large."""

    def values(settings: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(field.values(at | {by: settings}, places, times))

    far = _WITHOUT_A_BOUND * max(abs(chosen.first_guess), 1)
    low = np.full(len(times), chosen.minimum if math.isfinite(chosen.minimum) else -far)
    high = np.full(len(times), chosen.maximum if math.isfinite(chosen.maximum) else far)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        there = values(middle)
        is_below = np.abs(there - values(low)) > np.abs(values(high) - there)
        low, high = np.where(is_below, low, middle), np.where(is_below, middle, high)
    below, above = values(low), values(high)
    size = np.abs([below, above, values(np.full(len(times), chosen.first_guess))]).max(initial=0)
    return bool((np.abs(above - below) > _JUMP * size).any())
