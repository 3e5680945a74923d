"""Quantities with a value at each node: the temperature and its rate."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ....arrays import Array, node_coordinates, nodes_on
from ....errors import InputError
from ....physics.fields import present
from ....steps.stepper import Stepper
from ....taping.operations import Nodal, WeightedSum
from ....taping.replay import Dual
from .base import Observable, StepOutputs

_BLOCKS = 16  # Along each axis.


class FieldObservable(Observable):
    """A quantity with a value at each node of its part, or one value between the nodes."""

    is_level = True

    @abstractmethod
    def field(self, step: StepOutputs) -> Any: ...

    def _prepare(self) -> None:
        stepper, ranks, sizes = self.stepper, self._ranks, self.sizes
        self.is_field = not self._is_point
        self._mean = WeightedSum(self._symbols, self.weights, is_mean=True)
        if not self.is_field:
            return
        is_in = sizes > 0 if self._boundary is None else nodes_on(stepper.space, self._boundary)
        self.nodes = np.flatnonzero(is_in)
        self._points = node_coordinates(stepper.space.mesh())[self.nodes]
        low, high = stepper.problem.domain.box
        blocks = (self._points - low) / (high - low) * (_BLOCKS - 0.1)
        self._blocks = blocks.astype(int) @ _BLOCKS ** np.arange(len(low))
        self.count = int(ranks.sum(is_in))

    def __call__(self, step: StepOutputs) -> Any:
        return self.field(step) if self.is_field else self.single(step)

    def single(self, step: StepOutputs, *, exactly: bool = True) -> Any:
        return self._mean(self.field(step))[0]

    def place(self, values: Array, sign: int) -> Array:
        if not self.is_field:
            return super().place(values, sign)
        return self._ranks.place_of_max(sign * values, self._points)

    def most_extreme(self, reading: Dual, sign: int, count: int) -> Dual:
        if not self.is_field:
            return reading[:]
        nodes = self.nodes
        if len(nodes) > count // 2:
            # Half are from blocks of their own, so that one hot spot cannot hide another.
            order = np.argsort(-sign * reading.values[nodes], kind="stable")
            apart = np.sort(np.unique(self._blocks[order], return_index=True)[1])
            nodes = nodes[order[np.union1d(apart[: count // 2], np.arange(count // 2))]]
        if self._ranks.comm.size == 1:
            return reading[nodes]
        parts = self._ranks.comm.allgather(reading[nodes])
        return Dual(np.hstack([p.values for p in parts]), np.hstack([p.tangents for p in parts]))


class Temperature(FieldObservable):
    """The temperature after a step."""

    is_temperature = True

    def _prepare(self) -> None:
        super()._prepare()
        self.allowed = {"is_temperature": True, "low": self.stepper.problem.absolute_zero}

    def field(self, step: StepOutputs) -> Any:
        return step.after.temperature


class MeanTemperature(Temperature):
    """By mass; on a boundary, by area."""

    def _prepare(self) -> None:
        regions = self.stepper.problem.regions
        if len(regions) > 1 and self._boundary is None and not self._is_point:
            densities = (
                present(each.material.usual(each.material.density).solid) for each in regions
            )
            pairs = zip(densities, regions, strict=True)
            self.weights = self._weights_of(sum(density * each.filled for density, each in pairs))
        self._is_point = True
        super()._prepare()


class EquipmentTemperature(Observable):
    """That of a lump, or of a channel's outlet."""

    is_level = True

    def __init__(
        self, name: str, stepper: Stepper, key: str, on: Any = None, at: Any = None
    ) -> None:
        if on is not None or at is not None:
            place = "at" if on is None else "on"
            raise InputError(f"{key}.{place}: '{name}' has only one temperature. Remove it.")
        super().__init__(stepper, key)
        self._name = name
        self.allowed = {"is_temperature": True, "low": stepper.problem.absolute_zero}

    def __call__(self, step: StepOutputs) -> Any:
        return step.after[self._name]


class TemperatureRate(FieldObservable):
    """The change of the temperature over a step, per time."""

    is_level, is_rate = False, True

    def _prepare(self) -> None:
        super()._prepare()
        symbols = self._symbols
        old, new, rate = map(symbols.variable, ("old", "new", "rate"))
        self._rate = Nodal(symbols, [old, new, symbols.step], {rate: (new - old) / symbols.step})

    def field(self, step: StepOutputs) -> Any:
        step = step.whole
        return self._rate(step.before.temperature, step.after.temperature, step.length)[0]
