"""The state of a problem at one time, as named fields and numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import firedrake as fd
from pyadjoint import AdjFloat

_THERMAL = ("enthalpy", "temperature", "solid_fraction")


class Substep(NamedTuple):
    """An implicit Euler step. A rate over a whole step is the weighted sum of its substeps'."""

    weight: float
    before: "State"
    after: "State"
    length: float


@dataclass(frozen=True, eq=False)
class State:
    """The fields and numbers that the equation declares, by name and in its order.

    The temperature and the solid fraction follow from the enthalpy. With buoyancy, ``flow`` holds
    the velocity and the pressure. Each `StateVariable` comes after these.
    """

    time: float
    fields: Mapping[str, Any]
    #: Those that led to it, after a step of second order.
    substeps: tuple[Substep, ...] = field(default=(), repr=False)
    _digests: dict[str, int] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_digests", self._digest())

    def __getitem__(self, name: str) -> Any:
        return self.fields[name]

    @property
    def enthalpy(self) -> fd.Function:
        return self["enthalpy"]

    @property
    def temperature(self) -> fd.Function:
        return self["temperature"]

    @property
    def solid_fraction(self) -> fd.Function:
        return self["solid_fraction"]

    @property
    def flow(self) -> fd.Function | None:
        return self.fields.get("flow")

    @property
    def velocity(self) -> fd.Function | None:
        """Of a buoyant flow."""
        return None if self.flow is None else self.flow.subfunctions[0]

    def substeps_from(self, before: "State", length: float) -> tuple[Substep, ...]:
        """Of the step that led to it, which in first order is its own only substep."""
        return self.substeps or (Substep(1.0, before, self, length),)

    def changes(self) -> dict[str, bool]:
        """Whether this rank's enthalpy, temperature and solid fraction were written to."""
        return {name: now != self._digests[name] for name, now in self._digest().items()}

    def _digest(self) -> dict[str, int]:
        stored = [name for name in _THERMAL if isinstance(self.fields.get(name), fd.Function)]
        return {name: hash(self[name].dat.data_ro.tobytes()) for name in stored}


def on_tape(time: float) -> AdjFloat:
    """A time or a length as an operation takes it."""
    return time if isinstance(time, AdjFloat) else AdjFloat(time)
