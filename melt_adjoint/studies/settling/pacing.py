"""Give a run short steps where it changes quickly, and long ones elsewhere."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...arrays import Array, read
from ...cases.discretisation import Discretisation
from ...steps.state import State
from ...steps.stepper import Stepper

_EVEN = 0.5  # The share of the steps that are spread evenly, whatever the run does.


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


def paced(
    level: Discretisation, fixed: Sequence[float], times: Array, roughness: Array, count: int
) -> Discretisation:
    """With about so many steps over a run that had these times, each with a like error.

    Steps also end at the ``fixed`` times. Later ones are as long as the longest within it.
    """
    # A kink shows in the step that holds it or in the next, and may move a little.
    weights, end = np.sqrt(np.maximum(roughness, np.r_[roughness[1:], 0])), float(times[-1])
    uneven = np.cumsum(weights) / weights.sum() if weights.any() else times[1:] / end
    counts = count * np.r_[0, _EVEN * times[1:] / end + (1 - _EVEN) * uneven]
    instants: list[float] = []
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
