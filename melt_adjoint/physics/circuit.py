"""A problem's lumps and channels: their data, what is joined to what, and their balances."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
import ufl.classes as node
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from ..calculus import depends_on, leaves, slope_of
from ..errors import InputError, warn_about
from .equipment import Channel, Lump
from .fields import present
from .given import GivenData
from .sides import Side
from .states import BUILT_IN

#: Takes the key of some data and their expression, and gives their mean over the step.
MeanRule: TypeAlias = Callable[[str, Expr], Expr]

#: A fluid that stands still is taken to creep, so that it has a direction and a temperature.
_CREEP = 1e-15
#: Added under a root of the flow, whose slope would be infinite where the flow stops.
_UNDER_A_ROOT = 1e-12
_OF_A_LUMP = ["capacity", "temperature", "source", "conductance", "ambient"]
_OF_A_CHANNEL = ["mass_flow", "heat_capacity", "inlet"]
_OUTER = ("ambient", "inlet")


class Circuit:
    """A problem's equipment. Make it before the boundaries are read, and then `join` those."""

    def __init__(self, data: GivenData, parts: Sequence[Lump | Channel]) -> None:
        if not (isinstance(parts, Sequence) and all(isinstance(p, Lump | Channel) for p in parts)):
            raise InputError("equipment: give a list of Lump and Channel.")
        self._data, self.parts = data, list(parts)
        self.lumps = [part for part in parts if isinstance(part, Lump)]
        self.channels = [part for part in parts if isinstance(part, Channel)]
        numbers = [*(lump.value for lump in self.lumps), *(c.outlet for c in self.channels)]
        #: By name, what stands for each lump's temperature and each outlet's.
        self.temperatures = {number.name(): number for number in numbers}
        taken = list(BUILT_IN)
        for part in parts:
            for name in [part.name, *([part.outlet.name()] if isinstance(part, Channel) else ())]:
                if not (isinstance(name, str) and name.isidentifier()) or name in taken:
                    raise InputError(f"{part.key}: '{name}' is taken or is no name. Rename it.")
                taken.append(name)
        data.follow(numbers, [channel.value for channel in self.channels])
        #: By a part's name, the expressions of its data.
        self.fields = {part.name: self._read(part) for part in parts}
        #: By a part's name, the sides that exchange heat with it.
        self.sides: dict[str, list[Side]] = {part.name: [] for part in parts}
        self._returns = {c.name: self._returns_to(c) for c in self.channels}

    def __bool__(self) -> bool:
        return bool(self.parts)

    @property
    def before(self) -> dict[str, fd.Function]:
        """By name, what stands for those temperatures that a step reads of the state before it."""
        data, lumps = self._data, [lump.name for lump in self.lumps]
        found = self.temperatures.items()
        return {n: data.before[f] for n, f in found if n in lumps or f in data.sampled}

    def _read(self, part: Lump | Channel) -> dict[str, Expr]:
        data, fields = self._data, {}
        names = _OF_A_LUMP if isinstance(part, Lump) else _OF_A_CHANNEL
        for name in (name for name in names if getattr(part, name) is not None):
            key, is_constant = f"{part.key}.{name}", name.endswith(("capacity", "temperature"))
            limits: dict[str, Any] = (
                {"low": 0, "low_allowed": False} if name.endswith("capacity") else {}
            )
            fields[name] = field = data.add(getattr(part, name), key, **limits)
            functions = leaves(field, fd.Function)
            if leaves(field, ufl.SpatialCoordinate) or depends_on(field, data.temperature):
                raise InputError(f"{key}: is one number, so it cannot vary with x, y, z or T.")
            if any(function.ufl_element().family() != "Real" for function in functions):
                raise InputError(f"{key}: is one number. Give a function in the space R.")
            if is_constant and not data.is_uniform(field):
                raise InputError(f"{key}: cannot vary in time. Give a number.")
        if fields.get("ambient") is part.value:
            raise InputError(f"{part.key}.ambient: is the lump itself. Name what is round it.")
        for name in fields.keys() & {"ambient", "inlet"}:
            self._check_plain(f"{part.key}.{name}", fields[name])
        return fields

    def part_of(self, field: Expr | None) -> Lump | Channel | None:
        """The one for which a field stands by itself."""
        return next((part for part in self.parts if part.value is field), None)

    def _check_plain(self, key: str, field: Expr) -> None:
        """Only a name that stands alone joins two things."""
        if isinstance(part := self.part_of(field), Channel) and not key.startswith("boundary."):
            raise InputError(
                f"{key}: '{part.name}' has no one temperature. Use outlet_{part.name}, or name "
                "it as the ambient of a boundary."
            )
        for lump in self.lumps if part is None else ():
            if depends_on(field, lump.value):
                warn_about(
                    key,
                    f"follows '{lump.name}' through a formula, so no heat is taken from that lump. "
                    "If it should be, give the name alone.",
                )

    def join(self, side: Side) -> None:
        """Take in a side, whose ambient may be a lump or a channel."""
        if (ambient := side.fields.get("ambient")) is None:
            return
        key = f"boundary.{side.name}"
        self._check_plain(f"{key}.ambient", ambient)
        if (part := self.part_of(ambient)) is not None:
            self.sides[part.name].append(side)
        if isinstance(part, Channel):
            if "emissivity" in side.fields:
                raise InputError(
                    f"{key}.emissivity: a channel's fluid takes no radiation. Remove it."
                )
            flow = self.fields[part.name]["mass_flow"]
            side.fields["heat_transfer"] = _without_cusps(side.fields["heat_transfer"], flow)

    def check_joined(self) -> None:
        for channel in self.channels:
            if not self.sides[channel.name]:
                raise InputError(
                    f"{channel.key}: passes along no boundary. Give one a heat_transfer, and "
                    f"ambient = '{channel.name}'."
                )

    def _upstream(self, channel: Channel) -> list[Channel]:
        """It, and those that feed it in turn."""
        chain = [channel]
        while True:
            inlet = self.fields[chain[-1].name]["inlet"]
            feed = next((each for each in self.channels if each.outlet is inlet), None)
            if feed is None or feed in chain:
                return chain
            chain.append(feed)

    def _returns_to(self, channel: Channel) -> Lump | None:
        """The lump that its fluid comes from, unless that lump's data spell out the return."""
        lump = self.part_of(self.fields[self._upstream(channel)[-1].name]["inlet"])
        if not isinstance(lump, Lump):
            return None
        gain = self._from_outside(lump, lambda key, field: field)
        for last in (each for each in self.channels if channel in self._upstream(each)):
            rate = self.fields[last.name]["mass_flow"] * self.fields[last.name]["heat_capacity"]
            if _are_equal(slope_of(ufl.as_ufl(gain), last.outlet), abs(rate)):
                return None
        return lump

    @property
    def is_open(self) -> bool:
        """Whether heat can leave through it."""
        fields = (f for each in self.fields.values() for n, f in each.items() if n in _OUTER)
        is_outer = (not any(f is t for t in self.temperatures.values()) for f in fields)
        sources = (each["source"] for each in self.fields.values() if "source" in each)
        return any(is_outer) or any(map(self._data.follows, sources))

    def capacity_rate(self, channel: Channel, mean: MeanRule) -> Expr:
        """mass_flow heat_capacity, with its sign"""
        fields = self.fields[channel.name]
        flow = mean(f"{channel.key}.mass_flow", fields["mass_flow"])
        return (flow + _CREEP) * fields["heat_capacity"]

    def inlet(self, channel: Channel, mean: MeanRule) -> Expr:
        return mean(f"{channel.key}.inlet", self.fields[channel.name]["inlet"])

    def _delivery(self, channel: Channel, mean: MeanRule) -> Expr:
        """|mass_flow| heat_capacity (inlet - outlet)"""
        rate = self.capacity_rate(channel, mean)
        return abs(rate) * (self.inlet(channel, mean) - channel.outlet)

    def _from_outside(self, lump: Lump, mean: MeanRule) -> Expr:
        """source - conductance (T - ambient), where that ambient is no lump"""
        fields, key = self.fields[lump.name], lump.key
        gain = mean(f"{key}.source", fields["source"]) if "source" in fields else ufl.zero()
        if "ambient" not in fields or self.part_of(fields["ambient"]) is not None:
            return gain
        received = mean(f"{key}.ambient", fields["conductance"] * fields["ambient"])
        return gain + received - self.conductance(lump, mean) * lump.value

    def conductance(self, lump: Lump, mean: MeanRule) -> Expr:
        return mean(f"{lump.key}.conductance", self.fields[lump.name]["conductance"])

    def imbalance(self, lump: Lump, step: Expr, mean: MeanRule) -> Expr:
        """capacity dT/dt + what it passes on - what it is given. The body's heat must match it."""
        stored = self.fields[lump.name]["capacity"] * (lump.value - self.before[lump.name]) / step
        total = stored - self._from_outside(lump, mean)
        for owner in self.lumps:
            other = self.part_of(self.fields[owner.name].get("ambient"))
            if other is not None and lump in (owner, other):
                flow = self.conductance(owner, mean) * (owner.value - other.value)
                total = total + (flow if lump is owner else -flow)
        drawn = (c for c in self.channels if self._returns[c.name] is lump)
        return total + sum(self._delivery(channel, mean) for channel in drawn)

    def numbers(self, step: Expr, mean: MeanRule) -> list[Expr]:
        """Each lump's imbalance, each channel's capacity rate, and each channel's inlet."""
        return [
            *(self.imbalance(lump, step, mean) for lump in self.lumps),
            *(self.capacity_rate(channel, mean) for channel in self.channels),
            *(self.inlet(channel, mean) for channel in self.channels),
        ]

    def supplies(self, mean: MeanRule) -> list[Expr]:
        """Each flow of heat into the equipment that does not come from the body."""
        through = (c for c in self.channels if self._returns[c.name] is None)
        lumps = [self._from_outside(lump, mean) for lump in self.lumps]
        return lumps + [self._delivery(channel, mean) for channel in through]


def _without_cusps(coefficient: Expr, flow: Expr) -> Expr:
    """With a finite slope where the flow stops, though it goes with a root of that flow."""
    numbers, shifted = leaves(flow, fd.Function), {}
    for part in extract_type(coefficient, (node.Power, node.Sqrt)):
        base, power = (*part.ufl_operands, ufl.as_ufl(0.5))[:2]
        is_root = isinstance(power, node.RealValue) and 0 < float(power) < 1
        if is_root and leaves(base, fd.Function) & numbers:
            shifted[part] = (base + _UNDER_A_ROOT) ** power
    return ufl.replace(coefficient, shifted) if shifted else coefficient


def _are_equal(one: Expr, other: Expr) -> bool:
    """Whether two expressions in some numbers agree, at values that mean nothing."""
    numbers = sorted(leaves(ufl.as_vector([one, other]), fd.Function), key=fd.Function.count)
    values = {number: ufl.as_ufl(np.e + place / np.pi) for place, number in enumerate(numbers)}
    try:
        first, second = (present(ufl.replace(ufl.as_ufl(e), values)) for e in (one, other))
    except (ArithmeticError, TypeError, ValueError):
        return False
    return second > 0 and abs(first - second) < 0.02 * second
