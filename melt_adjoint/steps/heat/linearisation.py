"""A trial enthalpy of the heat step, and what each node would do from there by itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...linear.jacobian import Jacobian
from ...ranks import Ranks

TOLERANCE = 1e-13  # Of the residual, relative to the terms that cancel in it.
_NODAL_TOLERANCE = 1e-6  # Of the heat that a node is to take up.
_MOST_NODAL_STEPS = 60  # So many halvings leave no bracket.


@dataclass(frozen=True)
class Linearisation:
    """The step's equations at one enthalpy. Melting lasts from 0 to ``molten``.

    ``own_terms`` takes another enthalpy. It gives the rise in each node's residual if that node
    alone had moved there, and the slope of that rise, which is positive. ``storage`` is the part
    of that slope, and of the Jacobian's diagonal, that is heat taken up.
    """

    ranks: Ranks
    enthalpy: Array
    molten: Array
    residual: Array
    jacobian: Jacobian
    size: Array  # Of the terms that cancel in each row.
    storage: Array
    advected: Array  # The enthalpy before the step.
    own_terms: Callable[[Array], tuple[Array, Array]]

    @cached_property
    def imbalance(self) -> float:
        """All the heat that is out of place, per time: the residual's 1-norm."""
        return self.ranks.sum(np.abs(self.residual))

    @cached_property
    def error(self) -> float:
        if not np.isfinite(self.imbalance):
            return np.inf
        return self.ranks.max(np.abs(self.residual) / self.size)

    @cached_property
    def lost_heat(self) -> float:
        return abs(self.ranks.sum(self.residual))

    @property
    def moved_heat(self) -> float:
        return self.ranks.dot(self.storage, np.abs(self.enthalpy - self.advected))

    @cached_property
    def rising(self) -> Jacobian | None:
        """The Jacobian without any loss that falls as a node warms, as in film boiling; if any."""
        if not self.ranks.any(self.jacobian.diagonal < self.storage):
            return None
        return replace(self.jacobian, diagonal=np.maximum(self.jacobian.diagonal, self.storage))

    @cached_property
    def own_slope(self) -> Array:
        return self.own_terms(self.enthalpy)[1]

    def moved(self, change: Array) -> Array:
        """The enthalpy after a change, bent so that each node's own terms follow their tangent.

        A change in enthalpy overshoots where it leaves a melting point or a peak of heat capacity,
        and one in temperature where it enters. This does neither.
        """
        wanted, trial = self.own_slope * change, self.enthalpy + change
        allowed = _NODAL_TOLERANCE * np.abs(wanted) + TOLERANCE / 100 * self.size
        low, high = np.full_like(trial, -np.inf), np.full_like(trial, np.inf)
        before, stride = np.zeros_like(trial), np.ones_like(trial)
        for _ in range(_MOST_NODAL_STEPS):
            rise, slope = self.own_terms(trial)
            if not self.ranks.any(is_open := np.abs(excess := rise - wanted) > allowed):
                break
            low, high = np.where(excess < 0, trial, low), np.where(excess > 0, trial, high)
            # Within rounding of a kink, the slope may be that of its far, steep side.
            stride, before = np.where(2 * excess * before > before**2, 4 * stride, 1), excess
            better = self._up_to_a_kink(trial, trial - stride * excess / slope)
            strays = is_open & ((better <= low) | (better >= high)) & np.isfinite(high - low)
            better[strays] = (low[strays] + high[strays]) / 2
            trial = np.where(is_open, better, trial)
        return trial

    def _up_to_a_kink(self, start: Array, end: Array) -> Array:
        """Just into the next phase, whose slope is then known."""
        molten, short = self.molten, 1 - np.finfo(float).eps
        floor = np.select([start >= molten, start >= 0], [short * molten, -1e-100], -np.inf)
        ceiling = np.select([start < 0, start < molten], [0, molten], np.inf)
        return np.clip(end, floor, ceiling)


def phases(enthalpy: Array, molten: Array) -> Array:
    """0 for solid, 1 for melting and 2 for liquid."""
    return 1.0 * (enthalpy >= 0) + (enthalpy >= molten)
