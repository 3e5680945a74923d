"""What can be observed of a step. A limit, a goal and a column of the history read the same."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from ...arrays import Array, node_coordinates, nodes_on, read
from ...errors import InputError
from ...physics.domain import Part
from ...steps.sampling import probes
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.replay import Dual
from ...upstream import Indices
from .regional import RegionLaw, melts_in_stages

_LEAK = 2e-4
_BEYOND_THE_ENDS = 0.1


@dataclass(frozen=True)
class Seen:
    """A state, the step that led to it, and how both vary with the plan."""

    time: float
    length: float
    enthalpy: Dual
    temperature: Dual
    liquid: Dual
    #: A node's heat outside its melting range, over its latent heat. It serves only for slopes.
    beyond: Dual
    #: The heat flow in, by the name of the side.
    flows: dict[str, Dual]
    flux: Dual | None = None
    #: The inputs and unknowns of the step, unless they are at their present values.
    inputs: Mapping[fd.Function, Dual] = field(default_factory=dict)
    #: False for a state as it is measured, whose ``beyond`` is 0.
    is_planned: bool = True


class Quantity(ABC):
    """Something of the whole body, of a part, or of a point. Every method is collective."""

    #: Whether it has a value at each of this rank's ``nodes``, and not one that all ranks hold.
    is_field = False
    needs_flows = False
    #: Whether it is the sum over the steps of what `read` gives.
    accumulates = False

    def __init__(
        self, stepper: Stepper, key: str, on: Part | None = None, at: Sequence[float] | None = None
    ) -> None:
        self._stepper, self._ranks, self._key = stepper, stepper.symbols.ranks, key
        domain = stepper.problem.domain
        self._boundary = self._region = None
        #: How much of it lies round each node: a volume, an area, or a share in a point.
        self.sizes = stepper.volumes
        if at is not None:
            matrix = probes(domain, [at], f"{key}.at")
            self.sizes = matrix.times(np.ones(int(self._ranks.comm.rank == 0)), transposed=True)
        elif on is not None:
            kind, number = domain.part(on, f"{key}.on")
            if kind == "boundary":
                self._boundary, self.sizes = number, stepper.places.sizes((number,))
            else:
                self._region = domain.indicator([number])
                self.sizes = stepper.places.sizes(None, within=self._region)
        self._is_point = at is not None
        #: What a bound on it may be, as `Given` takes it.
        self.allowed: dict[str, Any] = {}
        self._prepare()

    def _prepare(self) -> None:  # noqa: B027
        """Work out what stays the same, and refuse a place that makes no sense."""

    @abstractmethod
    def read(self, before: Seen, now: Seen) -> Dual: ...

    def usual(self, start: Seen) -> list[float]:
        """The values from which its range counts."""
        return [0.0]

    def extreme(self, reading: Dual, sign: int) -> float:
        return sign * self._ranks.max(sign * reading.values)

    def place(self, reading: Dual, sign: int) -> Array:
        """The coordinates of its `extreme`; none, unless it is a field."""
        return np.zeros(0)

    def spread(self, reading: Dual, usual: Sequence[float]) -> float:
        return self._ranks.max(np.abs(reading.values - usual[0]))

    def most_extreme(self, reading: Dual, sign: int, count: int) -> Dual:
        """Up to so many of its values that go furthest one way, the same on every rank."""
        return reading

    def _integral(self, field: Dual, weights: Array) -> Dual:
        return field.map(lambda values: self._ranks.total(values @ weights[:, None]))


class Temperature(Quantity):
    def _prepare(self) -> None:
        stepper = self._stepper
        self.allowed = {"is_temperature": True, "low": stepper.problem.absolute_zero}
        self.is_field = not self._is_point
        is_in = self.sizes > 0
        if self._boundary is not None:
            is_in = nodes_on(stepper.space, self._boundary)
        self.nodes = np.flatnonzero(is_in)
        low, high = stepper.problem.domain.box
        self._points = node_coordinates(stepper.space.mesh())[self.nodes]
        blocks = (self._points - low) / (high - low) * 15.9
        self._blocks = blocks.astype(int) @ 16 ** np.arange(len(low))

    def read(self, before: Seen, now: Seen) -> Dual:
        return self._there(now.temperature)

    def usual(self, start: Seen) -> list[float]:
        return [self.extreme(self._there(start.temperature), sign) for sign in (-1, 1)]

    def place(self, reading: Dual, sign: int) -> Array:
        if not self.is_field:
            return super().place(reading, sign)
        return self._ranks.place_of_max(sign * reading.values, self._points)

    def most_extreme(self, reading: Dual, sign: int, count: int) -> Dual:
        if not self.is_field:
            return reading
        # Half are from blocks of their own, so that one hot spot cannot hide another.
        order = np.argsort(-sign * reading.values, kind="stable")
        apart = np.sort(np.unique(self._blocks[order], return_index=True)[1])
        chosen: Indices = order[
            np.union1d(apart[: count // 2], np.arange(len(order))[: count // 2])
        ]
        parts = self._ranks.comm.allgather(reading[chosen])
        return Dual(*(np.hstack([vars(p)[name] for p in parts]) for name in ("values", "slopes")))

    def _there(self, field: Dual) -> Dual:
        if not self.is_field:
            return self._integral(field, self.sizes)
        return field if len(self.nodes) == len(field.values) else field[self.nodes]


class TemperatureRate(Temperature):
    def _prepare(self) -> None:
        super()._prepare()
        self.allowed = {}

    def read(self, before: Seen, now: Seen) -> Dual:
        return (self._there(now.temperature) - self._there(before.temperature)) * (1 / now.length)

    def usual(self, start: Seen) -> list[float]:
        return [0.0]


class MeltedShare(Quantity):
    def _prepare(self) -> None:
        stepper, self.allowed = self._stepper, {"low": 0, "high": 1}
        weights = self.sizes * (stepper.meltable > 0)
        if self._boundary is None and not self._is_point:
            cells = stepper.problem.melting_cells * (1 if self._region is None else self._region)
            weights = stepper.places.sizes(None, within=cells)
        if not (whole := self._ranks.sum(weights)) > 0:
            raise InputError(f"{self._key}: nothing there can melt. Name a part that does.")
        self._weights, self._whole = weights / whole, whole
        self._own = None
        if self._region is not None and melts_in_stages(stepper.problem):
            self._own = RegionLaw(stepper, self._region * stepper.problem.melting_cells)

    def _liquid(self, now: Seen) -> Dual:
        return now.liquid if self._own is None else self._own.liquid(now.enthalpy, now.inputs)

    def read(self, before: Seen, now: Seen) -> Dual:
        """Heat outside the melting range counts a trace, so that the share always has a slope."""
        beyond, nodes = now.beyond, np.flatnonzero(self._weights)
        if self._own is not None and now.is_planned:
            beyond = self._own.beyond(now.enthalpy, now.inputs)
        softening = 1 / (1 + np.abs(beyond.values))
        trace = Dual(beyond.values * softening, beyond.slopes * softening**2) * _LEAK
        share = self._integral(self._liquid(now) + trace, self._weights)
        for sign in (1, -1):
            # While all is solid, or all liquid, it goes on by the node that is nearest to turning.
            if self._ranks.max(sign * beyond.values[nodes]) < 0:
                slopes = beyond.widened(len(share.slopes))[:, nodes].T
                nearest, slope = self._ranks.worst(sign * beyond.values[nodes], slopes)
                return share + Dual(np.array([sign * nearest]), slope[:, None]) * _BEYOND_THE_ENDS
        return share


class LiquidVolume(MeltedShare):
    """As it is measured: exactly, and without the slopes that lead a plan."""

    def read(self, before: Seen, now: Seen) -> Dual:
        return self._integral(self._liquid(now), self._weights * self._whole)


class SolidVolume(LiquidVolume):
    def read(self, before: Seen, now: Seen) -> Dual:
        return Dual.fixed([self._whole]) - super().read(before, now)


class ExactShare(LiquidVolume):
    def read(self, before: Seen, now: Seen) -> Dual:
        return self._integral(self._liquid(now), self._weights)


class Power(Quantity):
    """Through a boundary, or into a region, the net heat flow. Otherwise all that enters."""

    needs_flows = True
    #: 1 to count heat that enters, -1 for heat that leaves.
    _way = 1.0
    _advice = " Only heat that enters counts. To limit cooling, name the boundary with `on`."

    def _prepare(self) -> None:
        if self._is_point:
            raise InputError(f"{self._key}.at: no heat flows through a point. Use `on`.")
        if self._boundary is None and self._region is None:
            self.allowed = {"low": 0, "advice": self._advice}
        if self._region is not None:
            self._own = RegionLaw(self._stepper, self._region).enthalpy
        sides = self._stepper.problem.sides
        self._side = next((side.name for side in sides if side.number == self._boundary), None)
        if self._boundary is not None and self._side is None:
            raise InputError(
                f"{self._key}.on: that boundary is insulated. Name one that is heated."
            )

    def read(self, before: Seen, now: Seen) -> Dual:
        if self._region is not None:
            gain = self._own(now.enthalpy, now.inputs) - self._own(before.enthalpy, now.inputs)
            return self._integral(gain, self.sizes * (self._way / now.length))
        if self._side is not None:
            return now.flows.get(self._side, Dual.fixed([0.0])) * self._way
        flows = (flow * self._way for flow in now.flows.values())
        return sum((flow for flow in flows if flow.values[0] >= 0), Dual.fixed([0.0]))


class Energy(Power):
    accumulates = True

    def read(self, before: Seen, now: Seen) -> Dual:
        return super().read(before, now) * now.length


class HeatRemoved(Energy):
    """Through a boundary, or out of a region, the net heat. Otherwise all that leaves."""

    _way = -1.0
    _advice = " Heat that leaves counts as positive."


class Supplied(Quantity):
    """The heat flow of the controlled flux alone."""

    def _prepare(self) -> None:
        controlled = self._stepper.problem.controlled
        self.sizes = self._stepper.places.sizes(tuple(side.number for side in controlled))

    def read(self, before: Seen, now: Seen) -> Dual:
        return Dual.fixed([0.0]) if now.flux is None else self._integral(now.flux, self.sizes)


MEASURABLE: dict[str, type[Quantity]] = {
    "temperature": Temperature,
    "melted_share": ExactShare,
    "liquid_volume": LiquidVolume,
    "solid_volume": SolidVolume,
    "heat_flow": Power,
}
QUANTITIES: dict[str, type[Quantity]] = {
    "temperature": Temperature,
    "temperature_rate": TemperatureRate,
    "melted_share": MeltedShare,
    "power": Power,
    "energy": Energy,
    "heat_removed": HeatRemoved,
}


def seen(
    state: State,
    length: float = 1.0,
    flows: Mapping[str, float] | None = None,
    flux: fd.Function | None = None,
) -> Seen:
    """A state as it is, with no plan to vary."""
    thermal = state.enthalpy, state.temperature, state.solid_fraction
    enthalpy, temperature, solid = (Dual.fixed(read(f)) for f in thermal)
    liquid, rates = Dual.fixed(1 - solid.values), (flows or {}).items()
    by_name = {name: Dual.fixed([float(flow)]) for name, flow in rates}
    given = None if flux is None else Dual.fixed(read(flux))
    fields = enthalpy, temperature, liquid, solid * 0.0
    return Seen(float(state.time), length, *fields, by_name, given, is_planned=False)
