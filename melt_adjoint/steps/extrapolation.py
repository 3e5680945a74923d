"""A step of second order, from implicit Euler steps: twice two halves, less one whole.

It needs no earlier step, so a jump of an input costs it no order. It keeps the heat, and damps
stiff parts as its substeps do (Hairer and Wanner, 1996, section IV.9).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from ..taping.operations import Nodal, Scalar
from ..taping.symbols import Symbols
from .state import State, Substep


def weighted_sum(symbols: Symbols, weights: Sequence[float]) -> Scalar:
    """numbers -> their sum with these weights."""
    slopes = [np.array([weight]) for weight in weights]
    names = [f"term {place}" for place in range(len(weights))]
    return Scalar(symbols, names, lambda *terms: (float(np.ravel(terms) @ weights), slopes))


class Extrapolation:
    """Takes the substeps of a step and combines them, on the tape if one is recording."""

    def __init__(self, symbols: Symbols) -> None:
        halves, whole, better = map(symbols.variable, ("halves", "whole", "extrapolated"))
        self._of_fields = Nodal(symbols, [halves, whole], {better: 2 * halves - whole})
        self._of_numbers = weighted_sum(symbols, [2.0, -1.0])
        self._half, self._less = weighted_sum(symbols, [0.5]), weighted_sum(symbols, [1.0, -1.0])

    def substeps(
        self,
        euler_step: Callable[[State, fd.Function, float, float], State],
        start: State,
        flux: fd.Function,
        time: float,
        length: float,
    ) -> tuple[Substep, ...]:
        start = replace(start, substeps=())  # Or each state would keep all before it alive.
        (half,) = self._half(length)
        middle = euler_step(start, flux, self._less(time, half)[0], half)
        return (
            Substep(1.0, start, middle, half),
            Substep(1.0, middle, euler_step(middle, flux, time, half), half),
            Substep(-1.0, start, euler_step(start, flux, time, length), length),
        )

    def __call__(self, name: str, substeps: Sequence[Substep]) -> Any:
        """A field or a number of the state after the step."""
        _, halves, whole = (substep.after[name] for substep in substeps)
        return (self._of_numbers if isinstance(whole, float) else self._of_fields)(halves, whole)[0]
