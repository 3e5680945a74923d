"""Quantities of the heat that flows in or out."""

from typing import Any

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ....steps.extrapolation import weighted_sum
from ....taping.operations import Scalar, WeightedSum
from .base import Observable, StepOutputs
from .regional import RegionLaw


class Power(Observable):
    """Through a boundary, or into a region, the net heat flow. Otherwise all that enters."""

    #: 1 to count heat that enters, -1 for heat that leaves.
    _way = 1.0
    is_rate = True
    _advice = " Only heat that enters counts. To limit cooling, name the boundary with `on`."

    def _prepare(self) -> None:
        if self._is_point:
            raise InputError(f"{self.key}.at: no heat flows through a point. Use `on`.")
        if self._boundary is None and self._region is None:
            self.allowed = {"low": 0, "advice": self._advice}
        if self._region is not None:
            self._own = RegionLaw(self.stepper, self._region).enthalpy
            self._held = WeightedSum(self._symbols, self.weights)
        sides = self.stepper.problem.sides
        self._side = next((side.name for side in sides if side.number == self._boundary), None)
        if self._boundary is not None and self._side is None:
            raise InputError(f"{self.key}.on: that boundary is insulated. Name one that is heated.")

    def __call__(self, step: StepOutputs) -> Any:
        step = step.whole
        if self._region is not None:
            terms = [self._held(self._own(s))[0] for s in (step.before, step.after)]
        else:
            terms = [rate for name, rate in step.heat_rates().items() if self._side in (None, name)]
        names = ["length", *map(str, range(len(terms)))]
        return Scalar(self._symbols, names, self._rule)(step.length, *terms)[0]

    def _rule(self, length: Array, *terms: Array) -> tuple[float, list[Array]]:
        values, factors = np.ravel(terms), np.full(len(terms), self._way)
        if self._region is not None:
            factors *= np.array([-1, 1]) / length
        elif self._side is None:
            factors *= factors * values >= 0
        factors *= 1 if self.is_rate else length
        return float(factors @ values), [0 * length, *factors[:, None]]


class Energy(Power):
    """The time integral of the `Power`."""

    is_rate = False

    def _prepare(self) -> None:
        super()._prepare()
        self.memory, self._add = (f"{self.key}.sum",), weighted_sum(self._symbols, [1.0, 1.0])

    def __call__(self, step: StepOutputs) -> Any:
        return step.remembered(self.memory[0], self._sum)

    def _sum(self, step: StepOutputs, so_far: Any) -> Any:
        return self._add(so_far, super().__call__(step))[0]


class HeatRemoved(Energy):
    """Through a boundary, or out of a region, the net heat. Otherwise all that leaves."""

    _way = -1.0
    _advice = " Heat that leaves counts as positive."


class SuppliedPower(Observable):
    """The heat flow of the controlled flux alone."""

    is_rate = True

    def _prepare(self) -> None:
        sides = tuple(side.number for side in self.stepper.problem.controlled)
        self.weights = self.stepper.integration_domains.weights(self._symbols, sides)
        self._sum = WeightedSum(self._symbols, self.weights)

    def __call__(self, step: StepOutputs) -> Any:
        return self._sum(step.flux)[0]
