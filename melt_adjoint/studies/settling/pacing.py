"""Give a run short steps where it changes quickly, and long ones elsewhere."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...arrays import Array, read
from ...cases.discretisation import Discretisation
from ...cases.formula import VARIABLES, Formula
from ...cases.products import numbers_of
from ...cases.schema import Case
from ...errors import InputError
from ...steps.state import State
from ...steps.stepper import Stepper

_EVEN = 0.5  # The share of the steps that are spread evenly, whatever the run does.
_COMPARISONS = ("lt", "le", "gt", "ge")


class Roughness:
    """Measures how far each step departs from the pace of the one before.

    It reads the temperatures and the whole heat. The enthalpy of a node would show only that the
    front has moved on.
    """

    def __init__(self) -> None:
        self._found: list[Array] = []
        self._latest: tuple[float, Array, Array] | None = None

    def add(self, stepper: Stepper, state: State) -> None:
        time, ranks, volumes = float(state.time), stepper.symbols.ranks, stepper.volumes
        values = np.r_[read(state.temperature), ranks.dot(volumes, read(state.enthalpy))]
        rates = np.zeros_like(values)
        if self._latest is not None:
            start, before, old_rates = self._latest
            if ranks.any(before.shape != values.shape):  # The mesh has changed.
                self._found.append(self._found[-1] if self._found else np.zeros(2))
            else:
                rates = (values - before) / (time - start)
                changes = np.abs(rates - old_rates) * (time - start)
                self._found.append(np.array([ranks.dot(volumes, changes[:-1]), changes[-1]]))
        self._latest = time, values, rates

    def by_step(self) -> Array:
        sums = np.sum(self._found, axis=0)
        return np.sum(self._found / np.where(sums > 0, sums, 1), axis=1)


def fixed_instants(case: Case) -> list[float]:
    """Those that the case lists, those at which an input may change, and its formulas' jumps."""
    end, found = case.time.end, {*(case.time.instants or ()), *_jumps(case)}
    holds = [each.hold for each in case.inputs.values()] + [u.hold for u in case.unknowns.values()]
    for hold in (hold for hold in holds if isinstance(hold, float)):
        found |= {float(f"{count * hold:.15g}") for count in range(1, math.ceil(end / hold))}
    return sorted(time for time in found if 0 < time < end)


def _jumps(case: Case) -> Iterator[float]:
    """The numbers with which some formula compares the time."""
    numbers = numbers_of(case)
    names = (*VARIABLES, "T", *case.inputs, *case.unknowns, *case.parameters, *case.quantities)

    def within(tree: Any) -> Iterator[float]:
        if isinstance(tree, tuple):
            if tree[0] in _COMPARISONS and "t" in tree[1:]:
                sides = (
                    numbers.get(part, part) for part in tree[1:] if not isinstance(part, tuple)
                )
                yield from (side for side in sides if isinstance(side, float))
            for part in tree[1:]:
                yield from within(part)

    def texts(value: Any) -> Iterator[str]:
        if isinstance(value, str) and ("<" in value or ">" in value):
            yield value
        elif isinstance(value, dict | list):
            for part in value.values() if isinstance(value, dict) else value:
                yield from texts(part)

    for text in texts(case.model_dump(exclude_none=True)):
        with suppress(InputError):
            yield from within(Formula(text, (*names, *case.events)).tree)


def paced(
    level: Discretisation, case: Case, times: Array, roughness: Array, count: int
) -> Discretisation:
    """With about so many steps over a run that had these times, each with a like error.

    The steps beyond that run are as long as the longest within it.
    """
    # A kink shows in the step that holds it or in the next, and may move a little.
    weights, end = np.sqrt(np.maximum(roughness, np.r_[roughness[1:], 0])), float(times[-1])
    uneven = np.cumsum(weights) / weights.sum() if weights.any() else times[1:] / end
    counts = count * np.r_[0, _EVEN * times[1:] / end + (1 - _EVEN) * uneven]
    fixed, instants = fixed_instants(case), list[float]()
    for first, last in pairwise([0.0, *(time for time in fixed if time < end), end]):
        low, high = np.interp([first, last], times, counts)
        marks = np.linspace(low, high, max(round(high - low), 1) + 1)[1:-1]
        inner = np.interp(marks, counts, times)
        digits = 2 - math.floor(math.log10(np.diff(np.r_[first, inner, last]).min()))
        instants += [*np.round(inner, digits).tolist(), last]
    longest = float(np.diff([0.0, *instants]).max())
    # A plan that chooses its end, or an event, would leave a sliver beside the last of these.
    instants = sorted({*instants[:-1], *fixed})
    return replace(level, step=float(f"{1.005 * longest:.3g}"), instants=tuple(instants))
