"""The terms of the heat equation, De/Dt - div(k grad T) = source, in weak form.

Each is a rate of heat lost by a node, so that their sum vanishes for every test function v.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import ufl
from ufl.core.expr import Expr

from ..errors import InputError, suggestion
from .domain import WeightedMeasure

STEFAN_BOLTZMANN = 5.670374419e-8  # W/(m^2 K^4)


@dataclass(frozen=True)
class Variables:
    """What a user's own term or rate may depend on. ``v["name"]`` is a declared state.

    Only a term of the heat equation has a ``test`` function.
    """

    temperature: Expr
    solid_fraction: Expr
    flux: Expr
    time: Expr
    test: Expr | None = None
    states: Mapping[str, Expr] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Expr:
        if self.test is not None:
            raise InputError(
                f"terms: the heat equation cannot read a declared state, such as '{name}'. "
                "Remove it from the term."
            )
        if name not in self.states:
            raise InputError(f"'{name}' is not a declared state. {suggestion(name, self.states)}")
        return self.states[name]


def storage(
    enthalpy: Expr, advected: Expr, step: Expr | float, v: Expr, dx: WeightedMeasure
) -> ufl.Form:
    """(e - e_old o X)/step, where X is the foot of the characteristic."""
    return (enthalpy - advected) / step * v * dx


def conduction(
    temperature: Expr, conductivity: Expr, v: Expr, dx: WeightedMeasure, axis: int | None = None
) -> ufl.Form:
    """-div(k grad T), or its part along one axis."""
    if axis is not None:
        return conductivity * temperature.dx(axis) * v.dx(axis) * dx
    return conductivity * ufl.inner(ufl.grad(temperature), ufl.grad(v)) * dx


def heating(power: Expr, v: Expr, measure: WeightedMeasure) -> ufl.Form:
    """A source in the volume, or k dT/dn = power on a boundary."""
    return -power * v * measure


def convection(
    temperature: Expr, ambient: Expr, coefficient: Expr, v: Expr, ds: WeightedMeasure
) -> ufl.Form:
    """-k dT/dn = h (T - T_ambient)"""
    return coefficient * (temperature - ambient) * v * ds


def radiation(
    kelvin: Expr, ambient: Expr, emissivity: Expr, v: Expr, ds: WeightedMeasure
) -> ufl.Form:
    """-k dT/dn = emissivity sigma (T^4 - T_ambient^4), in kelvin."""
    # Keeping the sign makes the law increasing, also for an iterate that strays below 0 K.
    emitted = kelvin**3 * abs(kelvin)
    return emissivity * STEFAN_BOLTZMANN * (emitted - ambient**4) * v * ds
