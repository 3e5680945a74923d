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
        self.weights = self.sizes * (stepper.meltable_volumes > 0)
        if self._region is not None:
            cells = stepper.problem.melting_cells * self._region
            self.weights = stepper.integration_domains.sizes(None, within=cells)
            self._own = RegionLaw(stepper, cells) if melts_in_stages(stepper.problem) else None
        elif self.sizes is stepper.volumes:
            self.weights = stepper.meltable_volumes
        if not self._ranks.sum(self.weights) > 0:
            raise InputError(f"{self.key}: nothing there can melt. Name a part that does.")
        self._sum = Scalar(self._symbols, [stepper.equation.solid_fraction], self._rule)

    def __call__(self, step: StepOutputs) -> Any:
        return self._sum(self._solid(step.after))[0]

    def _rule(self, solid: Array) -> tuple[float, list[Array]]:
        return self._ranks.dot(self.weights, 1 - solid), [-self.weights]

    def _solid(self, state: State) -> Any:
        return state.solid_fraction if self._own is None else self._own.solid(state)


class SolidVolume(LiquidVolume):
    """The volume that could melt, but has not."""

    def _rule(self, solid: Array) -> tuple[float, list[Array]]:
        return self._ranks.dot(self.weights, solid), [self.weights]


class MeltedShare(LiquidVolume):
    """The share that has melted, of what can."""

    fixed_range = 1.0

    def _prepare(self) -> None:
        super()._prepare()
        self.allowed = {"low": 0, "high": 1}
        self.weights = self.weights / self._ranks.sum(self.weights)

    def surrogate(self, step: StepOutputs) -> Any:
        excess = self._excess(step.after)
        fields = [self.stepper.equation.solid_fraction, self.stepper.equation.enthalpy]
        return Scalar(self._symbols, fields, self._sloped)(self._solid(step.after), excess)[0]

    @cached_property
    def _excess(self) -> OfState:
        return sensible_excess(self.stepper) if self._own is None else self._own.excess

    def _sloped(self, solid: Array, excess: Array) -> tuple[float, list[Array]]:
        """Heat outside the melting range counts a trace, so that the share always has a slope."""
        ranks, softening, is_in = self._ranks, 1 / (1 + np.abs(excess)), self.weights > 0
        share = ranks.dot(self.weights, 1 - solid + _LEAK * excess * softening)
        by_excess = _LEAK * self.weights * softening**2
        for sign in (1, -1):
            # While all is solid, or all liquid, it goes on by the node that is nearest to turning.
            if (nearest := ranks.max(sign * excess[is_in])) < 0:
                is_nearest = is_in & (sign * excess == nearest)
                share += _BEYOND_THE_ENDS * sign * nearest
                by_excess += _BEYOND_THE_ENDS * is_nearest / ranks.sum(is_nearest)
        return share, [-self.weights, by_excess]
