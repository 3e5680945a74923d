"""What a material is made of, as far as heat is concerned."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from ufl.core.expr import Expr

from ..errors import InputError, RangeError
from .by_phase import Phases, by_phase
from .curves import Curve, at, heat_capacity_of, melting_ends, primitive
from .fields import Field, Value, number, present
from .food import food_properties
from .freezing import Freezing
from .library.entries import properties_of

_ONE = float("1")  # An object of its own, by which a default is told from a 1 that was given.


@dataclass(frozen=True, kw_only=True)
class Material:
    """Thermal properties. The defaults give the paper's non-dimensional equation.

    Any number may be a Firedrake function in the space R, which makes it available as a pyadjoint
    control. The first three properties may be a `Curve`, or `Phases` of numbers or curves.

    Args:
        conductivity: It may also be a field, or a list with one for each axis.
        density: Mass per volume.
        heat_capacity: Per mass. Between solidus and liquidus, a curve may hold the latent heat.
        latent_heat: Per mass. With none, the material never melts.
        melting_point: Where it melts; by default 0.
        solidus: Where melting starts, in place of a melting point.
        liquidus: Where melting ends.
        viscosity: The liquid's dynamic viscosity, for buoyant flow.
        expansion: The liquid's thermal expansion, for buoyant flow.
        enthalpy: A table per mass, in place of the heat capacity and the latent heat.
        units: Those of its values. A problem in other units refuses it.
        melted_share: A table of the liquid's share on heating, in place of a straight line.
        freezing: The curve of cooling, if that is not the one of heating.
        supercooling: How far a liquid with no solid cools below its freezing, before it freezes.
    """

    conductivity: Field | Curve | Phases | Sequence[Any] = _ONE
    density: Value | Curve | Phases = _ONE
    heat_capacity: Value | Curve | Phases = _ONE
    latent_heat: Value = _ONE
    melting_point: Value | None = None
    solidus: Value | None = None
    liquidus: Value | None = None
    viscosity: Value | None = None
    expansion: Value | None = None
    enthalpy: Curve | None = None
    units: str | None = None
    melted_share: Curve | None = None
    freezing: Freezing | None = None
    supercooling: Value | None = None

    @classmethod
    def named(cls, name: str, *, units: str, **changes: Any) -> Self:
        """A material from the library.

        Args:
            name: Of the entry, in any letter case.
            units: "SI" or "SI-celsius".
            **changes: Properties that replace the library's.

        Returns:
            The material, in those units.
        """
        return cls(**properties_of(name, units, changes), units=units)

    @classmethod
    def of_food(cls, composition: Mapping[str, Value], *, units: str, **changes: Any) -> Self:
        """A food, by the model of Choi and Okos (1986).

        Args:
            composition: The shares by mass of "water", "protein", "fat", "carbohydrate", "fiber"
                and "ash", and the "freezing_point", at which the first ice forms.
            units: "SI" or "SI-celsius".
            **changes: Properties that replace the model's.

        Returns:
            The material, in those units.
        """
        for key in sorted(changes.keys() & {"melting_point", "solidus", "liquidus", "enthalpy"}):
            raise InputError(f"{key}: follows from the food's composition. Remove it.")
        return cls(**(food_properties(composition, units) | changes), units=units)

    def __post_init__(self) -> None:
        self.check()

    def check(self) -> None:
        """Refuse a property that is out of its range now."""
        for name, value in self.properties():
            is_field = name.startswith("conductivity") and not name.endswith(Phases._fields)
            if isinstance(value, Curve):
                for index in np.flatnonzero(value.values <= 0):
                    raise RangeError(
                        f"{name}: is {value.values[index]:g} at T = {value.temperatures[index]:g}, "
                        "but must be above 0.",
                        low=0,
                    )
            elif not is_field or isinstance(value, int | float):
                number(value, name, 0, above=True)
        number(self.latent_heat, "latent_heat", 0)
        if self.viscosity is not None:
            number(self.viscosity, "viscosity", 0, above=True)
        if self.expansion is not None:
            number(self.expansion, "expansion")
        self._check_melting_range()
        if self.enthalpy is not None:
            if (self.heat_capacity, self.latent_heat) != (1.0, 1.0):
                raise InputError("enthalpy: replaces heat_capacity and latent_heat. Remove those.")
            if self.solidus is None and self.melting_point is None:
                raise InputError(
                    "solidus: missing. Say between which temperatures the curve melts."
                )
        self.usual(self._heats[0])
        if self.supercooling is not None:
            number(self.supercooling, "supercooling", 0)
        for name in ("melted_share", "freezing", "supercooling"):
            if getattr(self, name) is not None and not self.melts:
                raise InputError(f"{name}: has no effect without latent heat. Remove it.")
        if self.freezing is not None:
            if not isinstance(self.freezing, Freezing):
                raise InputError("freezing: give a Freezing, such as Freezing(melting_point=-2).")
            self.freezing.check((present(self.melting_range[0]), present(self.melting_range[1])))
            self.cooling.melting_range  # noqa: B018

    def defaults(self) -> list[str]:
        """The properties that it needs and was not given."""
        needed = ["conductivity", "density"]
        needed += ["heat_capacity", "latent_heat"] * (self.enthalpy is None)
        has_no_point = (
            self.melts and (self.solidus, self.melting_point, self.melted_share) == (None,) * 3
        )
        missing = [name for name in needed if getattr(self, name) is _ONE]
        return missing + ["melting_point"] * has_no_point

    def properties(self) -> Iterator[tuple[str, Any]]:
        """The density, heat capacity and conductivity by key, for each axis and phase."""

        def parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
            if isinstance(value, Phases):
                for phase, part in value._asdict().items():
                    yield from parts(f"{name}.{phase}", part)
            elif isinstance(value, list | tuple) and name.startswith("conductivity"):
                for axis, part in enumerate(value):
                    yield from parts(f"{name}[{axis}]", part)
            else:
                yield name, value

        for name in ("density", "heat_capacity", "conductivity"):
            yield from parts(name, getattr(self, name))

    def _check_melting_range(self) -> None:
        if (shares := self.melted_share) is not None:
            if not isinstance(shares, Curve) or not (shares.is_table or self.solidus is not None):
                raise InputError("melted_share: give a table against the temperature.")
            for key in ("melting_point", "solidus", "liquidus", "enthalpy") * shares.is_table:
                if getattr(self, key) is not None:
                    raise InputError(f"{key}: melted_share says how it melts. Give only one.")
        if (self.solidus is None) != (self.liquidus is None):
            missing = "solidus" if self.solidus is None else "liquidus"
            raise InputError(f"{missing}: missing. A melting range needs solidus and liquidus.")
        if self.solidus is None:
            number(self.melting_range[0], "melting_point")
        elif self.melting_point is not None:
            raise InputError("melting_point: give either this, or solidus and liquidus.")
        elif number(self.solidus, "solidus") > number(self.liquidus, "liquidus"):
            raise InputError(
                f"solidus: {present(self.solidus):g} is above the liquidus, "
                f"{number(self.liquidus, 'liquidus'):g}. Melting starts at the solidus: swap them."
            )

    @property
    def melts(self) -> bool:
        return present(self._heats[1]) > 0 or self._curve_melts

    @property
    def melting_range(self) -> tuple[Value, Value]:
        if self.solidus is not None and self.liquidus is not None:
            return self.solidus, self.liquidus
        if self.melted_share is not None:
            return melting_ends(self.melted_share, "melted_share")
        point = 0.0 if self.melting_point is None else self.melting_point
        return point, point

    @property
    def is_curved(self) -> bool:
        """Whether its enthalpy is more than straight lines in the temperature."""
        parts = *self._heats[0], *by_phase(self.density), self.melted_share
        return any(isinstance(part, Curve) for part in parts)

    @property
    def has_hysteresis(self) -> bool:
        if self.freezing is None:
            return False
        own = self.cooling.melting_range, self.cooling.melted_share
        return self.is_curved or repr(own) != repr((self.melting_range, None))

    @property
    def supercools(self) -> bool:
        return self.supercooling is not None and (
            isinstance(self.supercooling, Expr) or self.supercooling > 0
        )

    @property
    def remembers(self) -> bool:
        """Whether its heat alone does not tell its temperature."""
        return self.has_hysteresis or self.supercools

    @cached_property
    def cooling(self) -> Freezing:
        """Its curve of cooling, as a range or as shares."""
        if self.freezing is None:
            return Freezing(solidus=self.melting_range[0], liquidus=self.melting_range[1])
        if self.freezing.enthalpy is None:
            return self.freezing
        density, (start, end) = (
            present(self.usual(self.density).solid),
            map(present, self.melting_range),
        )
        solid, liquid = (present(each) / density for each in self.capacities_beside_the_range)
        latent = present(self._latent_scale)
        if self._curve_melts and present(self._heats[1]) == 0:
            latent -= (solid + liquid) / 2 * (end - start)
        return self.freezing.as_shares(solid, liquid, ((start + end) / 2, latent))

    @property
    def capacities_beside_the_range(self) -> Phases:
        """Per volume, and free of any latent heat that a curve holds within the range."""
        if not self._curve_melts:
            return self.volumetric_heat_capacity
        (start, end), density = map(present, self.melting_range), self.usual(self.density)
        beside = start - 1e-3 * (end - start), end + 1e-3 * (end - start)
        return Phases(
            *(
                rho * _usual(self._heats[0].solid, [T])
                for rho, T in zip(density, beside, strict=True)
            )
        )

    @cached_property
    def _heats(self) -> tuple[Phases, Value]:
        """The heat capacity and the latent heat, per mass."""
        if self.enthalpy is None:
            return by_phase(self.heat_capacity), self.latent_heat
        solidus, liquidus = map(present, self.melting_range)
        capacity, jump = heat_capacity_of(self.enthalpy, solidus if solidus == liquidus else None)
        return by_phase(capacity), jump

    @property
    def _curve_melts(self) -> bool:
        solid, liquid = self._heats[0]
        has_range = present(self.melting_range[1]) > present(self.melting_range[0])
        return has_range and solid is liquid and isinstance(solid, Curve)

    def usual(self, value: Any) -> Phases:
        """A property as a number for each phase: a curve is read where that phase melts."""
        ends = [[present(end)] * self.melts for end in self.melting_range]
        return Phases(*(_usual(part, end) for part, end in zip(by_phase(value), ends, strict=True)))

    @property
    def volumetric_heat_capacity(self) -> Phases:
        density, capacity = self.usual(self.density), self.usual(self._heats[0])
        solid = density.solid * capacity.solid
        return Phases(solid, density.liquid * capacity.liquid if self.melts else solid)

    @property
    def typical_heat_capacity(self) -> float:
        """The liquid's, per volume, as a number for scales."""
        return present(self.volumetric_heat_capacity.liquid)

    @property
    def temperature_unit(self) -> Value:
        """Latent heat over the liquid's heat capacity; 1 if it does not melt."""
        return self._latent_scale / self.usual(self._heats[0]).liquid if self.melts else 1.0

    @property
    def volumetric_latent_heat(self) -> Value:
        """Uses the solid's density: shrinkage is not modelled."""
        return self.usual(self.density).solid * self._latent_scale

    @property
    def separate_latent_heat(self) -> Value:
        """Per volume, without any that a curve of heat capacity holds."""
        return self.usual(self.density).solid * self._heats[1]

    @property
    def _latent_scale(self) -> Value:
        capacity, latent_heat = self._heats
        if present(latent_heat) > 0 or not self._curve_melts:
            return latent_heat
        solidus, liquidus = map(present, self.melting_range)
        points = np.linspace(solidus, liquidus, 200)
        return float(np.trapezoid([present(capacity.solid(T)) for T in points.tolist()], points))

    def sensible_heats(self) -> list[Callable[[Expr], Expr]]:
        """The integrals of the heat capacity per volume: solid, melting and liquid."""
        middle, usual = present(self.melting_range[0]), self.volumetric_heat_capacity
        solid, liquid = (
            primitive(list(factors), middle, usual.solid)
            for factors in zip(by_phase(self.density), self._heats[0], strict=True)
        )
        if not (isinstance(self.density, Phases) or isinstance(self.heat_capacity, Phases)):
            return [solid] * 3
        if self._curve_melts and present(self._heats[1]) == 0:
            return [solid, solid, liquid]  # Latent heat goes by the solid's density.
        return [solid, lambda T: (solid(T) + liquid(T)) / 2, liquid]


def _usual(value: Any, temperatures: list[float]) -> Any:
    if not isinstance(value, Curve):
        return value
    if value.is_table and not temperatures:
        return float(np.median(value.values))
    for temperature in (*temperatures, 300.0, 20.0, 1.0, 1000.0, -20.0):
        with suppress(ArithmeticError, TypeError, ValueError):
            if 0 < present(found := at(value, temperature)) < math.inf:
                return found
    return 1.0
