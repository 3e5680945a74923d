"""A step of second order, from implicit Euler steps: Richardson's extrapolation, smoothed.

Two half steps less one whole step estimate the error of the halves (Hairer and Wanner, 1996,
section IV.9). Added to their result, that would leave spikes of latent heat where the two fronts
differ. So it is added in the middle, and the second half is taken again, which spreads them out.
The step needs no earlier one, so a jump of an input costs it no order, and it keeps the heat.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from ..taping.operations import Nodal, Scalar
from ..taping.symbols import Symbols
from ..taping.values import Symbol, is_number
from .state import State, Substep


def weighted_sum(symbols: Symbols, weights: Sequence[float]) -> Scalar:
    """numbers -> their sum with these weights."""
    slopes = [np.array([weight]) for weight in weights]
    names = [f"term {place}" for place in range(len(weights))]
    return Scalar(symbols, names, lambda *terms: (float(np.ravel(terms) @ weights), slopes))


class Extrapolation:
    """Takes such steps, on the tape if one is recording.

    ``completed`` makes a state from a time and some fields. Those that are ``carried`` have a rate,
    and those that are ``instant`` follow at once from these and the data.
    """

    SOLVES = 4

    def __init__(
        self,
        symbols: Symbols,
        carried: Mapping[str, Symbol],
        euler_step: Callable[[State, fd.Function, float, float], State],
        completed: Callable[[float, dict[str, Any]], State],
        instant: Collection[str] = (),
    ) -> None:
        self._instant = instant
        self._carried, self._euler_step, self._completed = carried, euler_step, completed
        middle, halves, whole, better = map(
            symbols.variable, ("middle", "halves", "whole", "better")
        )
        self._of_fields = Nodal(symbols, [middle, halves, whole], {better: middle + halves - whole})
        self._of_numbers = weighted_sum(symbols, [1.0, 1.0, -1.0])
        self._half, self._less = weighted_sum(symbols, [0.5]), weighted_sum(symbols, [1.0, -1.0])

    def __call__(self, start: State, flux: fd.Function, time: float, length: float) -> State:
        start = replace(start, substeps=())  # Or each state would keep all before it alive.
        (half,) = self._half(length)
        middle = self._euler_step(start, flux, self._less(time, half)[0], half)
        halves = self._euler_step(middle, flux, time, half)
        whole = self._euler_step(start, flux, time, length)
        fields = {name: field for name, field in middle.fields.items() if name != "temperature"}
        for name, symbol in self._carried.items():
            add = self._of_numbers if is_number(symbol) else self._of_fields
            (fields[name],) = add(middle[name], halves[name], whole[name])
        better = self._completed(middle.time, fields)
        end = self._euler_step(better, flux, time, half)
        substeps = (
            Substep(1.0, start, middle, half),
            Substep(0.5, middle, halves, half),
            Substep(-1.0, start, whole, length),
            Substep(0.5, better, end, half),
        )
        if self._instant:  # The last half step has left them as the mean of its data gives them.
            end = self._completed(
                time, {n: f for n, f in end.fields.items() if n not in self._instant}
            )
        return replace(end, substeps=substeps)
