"""Give a slope to a temperature that stands still at the melting point, short of its bound."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ....arrays import Array
from ....physics.fields import present
from ....steps.stepper import Stepper
from ....taping.operation import Operation
from ....taping.values import Point, Symbol, add_to
from .base import Observable, StepOutputs
from .derived import Derived
from .melt import MeltedShare

#: By sign, 1 for a greatest value and -1 for a least one: the bound at some times.
Bounds = Mapping[int, Callable[[Array], Array]]


def across_the_plateau(quantity: Observable, bounds: Bounds) -> Observable:
    """The quantity, with a surrogate that a search can follow towards these bounds."""
    stepper = quantity.stepper
    if quantity.is_temperature and stepper.symbols.ranks.any(stepper.meltable_volumes > 0):
        return PastThePlateau(quantity, bounds)
    return quantity


class PastThePlateau(Derived):
    """Its surrogate lags by the latent heat that is still to be turned, over the heat capacity.

    That lag fades out halfway from the melting point to a bound, so the same plans keep the bound.
    """

    def __init__(self, operand: Observable, bounds: Bounds) -> None:
        super().__init__(operand, operand.key)
        self.is_field, self.nodes, self.count = operand.is_field, operand.nodes, operand.count
        self.is_level, self.is_temperature = operand.is_level, True
        self._share = MeltedShare(self.stepper, self.key)
        reading = self._symbols.variable("reading") if self.is_field else "reading"
        self._lag = _Lag(self.stepper, reading, bounds)

    def __call__(self, step: StepOutputs) -> Any:
        return self.operand(step)

    def surrogate(self, step: StepOutputs) -> Any:
        return self._lag(self.operand(step), self._share(step), step.after.time)[0]


class _Lag(Operation):
    """(temperatures, melted share, time) -> those temperatures with the lag."""

    def __init__(self, stepper: Stepper, reading: Symbol, bounds: Bounds) -> None:
        self._is_field = not isinstance(reading, str)
        output = stepper.symbols.variable("lagging") if self._is_field else "lagging"
        super().__init__(stepper.symbols, [reading, "share", "time"], [output])
        materials = [each.material for each in stepper.problem.regions if each.material.melts]
        self._materials, self._bounds = materials, bounds

    def _parts(self, at: Point) -> tuple[Array, Array, Array]:
        """The values, and their slopes by the temperatures and by the share."""
        temperatures, share = at[self.inputs[0]], at["share"][0]
        values, by_own, by_share = temperatures, np.ones_like(temperatures), 0 * temperatures
        for sign, bound_at in self._bounds.items():
            # Times the sign, each bound is a greatest value, with the plateau above it.
            bound = sign * bound_at(at["time"])[0]
            plateaus = [
                (sign * present(each.melting_range[sign < 0]), present(each.temperature_unit))
                for each in self._materials
            ]
            if above := [plateau for plateau in plateaus if plateau[0] > bound]:
                level, unit = min(above)
                along = np.clip(2 * (sign * temperatures - bound) / (level - bound) - 1, 0, 1)
                fade, left = along**2 * (3 - 2 * along), share if sign > 0 else 1 - share
                values = values + sign * unit * left * fade
                by_own = by_own + unit * left * 12 * along * (1 - along) / (level - bound)
                by_share = by_share + unit * fade
        return values, by_own, by_share

    def value(self, at: Point, previous: Point) -> Point:
        return {self.outputs[0]: self._parts(at)[0]}

    def tangent(self, at: Point, directions: Point) -> Point:
        change: Point = {}
        for symbol, slopes in zip(self.inputs, self._parts(at)[1:], strict=False):
            if symbol in directions:
                add_to(change, {self.outputs[0]: directions[symbol] * slopes})
        return change

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        (_, by_own, by_share), weight = self._parts(at), weights[self.outputs[0]]
        total = self.symbols.ranks.dot(weight, by_share) if self._is_field else weight @ by_share
        found = {self.inputs[0]: weight * by_own, "share": np.array([total])}
        return {symbol: found[symbol] for symbol in wanted if symbol in found}
