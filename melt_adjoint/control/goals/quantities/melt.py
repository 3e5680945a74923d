"""Quantities of what has melted."""

from functools import cached_property
from typing import Any

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ....steps.state import State
from ....taping.operations import Scalar
from .base import Observable, StepOutputs
from .regional import OfState, RegionLaw, melts_in_stages, sensible_excess

#: In a search, how much the heat outside the melting range counts: everywhere, and where it is
#: nearest to that range.
_LEAK, _BEYOND_THE_ENDS = 2e-4, 0.1


class LiquidVolume(Observable):
    """The volume that has melted; on a boundary, the area."""

    def _prepare(self) -> None:
        stepper, self._own = self.stepper, None
        if self._boundary is None and not self._is_point:
            self.weights = self._weights_of(stepper.problem.meltable_share)
        if self._region is not None and melts_in_stages(stepper.problem):
            self._own = RegionLaw(stepper, self._region, only_meltable=True)
        self._melts = stepper.meltable_volumes > 0
        if not self._ranks.dot(self.sizes, self._melts.astype(float)) > 0:
            raise InputError(f"{self.key}: nothing there can melt. Name a part that does.")
        solid = stepper.equation.solid_fraction
        self._sum = Scalar(self._symbols, [solid], self._rule, [self.weights])

    def __call__(self, step: StepOutputs) -> Any:
        return self._sum(self._solid(step.after))[0]

    def _rule(self, solid: Array, sizes: Array) -> tuple[float, list[Array]]:
        liquid = (1 - solid) * self._melts
        return self._ranks.dot(sizes, liquid), [-sizes * self._melts, liquid]

    def _solid(self, state: State) -> Any:
        return state.solid_fraction if self._own is None else self._own.solid(state)


class SolidVolume(LiquidVolume):
    """The volume that could melt, but has not."""

    def _rule(self, solid: Array, sizes: Array) -> tuple[float, list[Array]]:
        solid = solid * self._melts
        return self._ranks.dot(sizes, solid), [sizes * self._melts, solid]


class MeltedShare(LiquidVolume):
    """The share that has melted, of what can."""

    fixed_range = 1.0

    def _prepare(self) -> None:
        super()._prepare()
        self.allowed = {"low": 0, "high": 1}

    def _rule(self, solid: Array, sizes: Array) -> tuple[float, list[Array]]:
        whole = self._ranks.sum(sizes := sizes * self._melts)
        share = self._ranks.sum(sizes * (1 - solid)) / whole
        return share, [-sizes / whole, (1 - solid - share) * self._melts / whole]

    def surrogate(self, step: StepOutputs) -> Any:
        excess = self._excess(step.after)
        fields = [self.stepper.equation.solid_fraction, self.stepper.equation.enthalpy]
        sloped = Scalar(self._symbols, fields, self._sloped, [self.weights])
        return sloped(self._solid(step.after), excess)[0]

    @cached_property
    def _excess(self) -> OfState:
        return sensible_excess(self.stepper) if self._own is None else self._own.excess

    def _sloped(self, solid: Array, excess: Array, sizes: Array) -> tuple[float, list[Array]]:
        """Heat outside the melting range counts a trace, so that the share always has a slope."""
        ranks, softening = self._ranks, 1 / (1 + np.abs(excess))
        share, (by_solid, by_sizes) = self._rule(solid - _LEAK * excess * softening, sizes)
        by_excess, is_in = -_LEAK * by_solid * softening**2, by_solid < 0
        for sign in (1, -1):
            # While all is solid, or all liquid, it goes on by the node that is nearest to turning.
            if (nearest := ranks.max(sign * excess[is_in])) < 0:
                is_nearest = is_in & (sign * excess == nearest)
                share += _BEYOND_THE_ENDS * sign * nearest
                by_excess += _BEYOND_THE_ENDS * is_nearest / ranks.sum(is_nearest)
        return share, [by_solid, by_excess, by_sizes]
