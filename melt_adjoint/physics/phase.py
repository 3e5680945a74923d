"""The phase law: how temperature and solid fraction follow from the enthalpy at a node.

Enthalpy per volume is counted from the solid at its solidus. At a kink, every derivative is the
one for heating, so that a solid at its melting point responds to the first flux.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import ufl
from ufl import conditional, gt, lt
from ufl.core.expr import Expr

from .by_phase import Phases
from .curves import Curve, primitive
from .fields import Value, present
from .material import Material


def corner(x: Expr, bend: Value | None) -> Expr:
    """max(x, 0); or, twice differentiable, 0 up to x = 0 and x - bend/2 from x = bend."""
    if bend is None:
        return conditional(lt(x, 0), 0, x)
    s = x / bend
    return conditional(lt(x, 0), 0, conditional(lt(s, 1), bend * s**3 * (1 - s / 2), x - bend / 2))


@dataclass(frozen=True)
class Constituent:
    """One material at the nodes. Adding ``offset`` to its own law's enthalpy gives the node's."""

    share: Value
    material: Material
    law: "PhaseLaw"
    offset: Expr


class PhaseLaw:
    """The law of the materials round each node, each weighted by its share of the node's volume.

    A material with a melting point melts between that point and ``width`` above it. That is the
    paper's Heaviside H(T) = 1 - T/width, or with ``rounded`` a twice-differentiable one. A width
    of zero is the exact law.
    """

    #: Whether it reads tables or finds roots, which no form can hold.
    is_curved = False
    #: By its name in a state, what stands for each field that it reads besides the enthalpy.
    history: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        shares: Sequence[tuple[Value, Material]],
        *,
        width: Value,
        temperature_scale: Value,
        rounded: bool = False,
    ) -> None:
        self._shares = shares
        self._widths: dict[str, Any] = {
            "width": width,
            "temperature_scale": temperature_scale,
            "rounded": rounded,
        }

        def mix(of: Callable[[Material], Value]) -> Expr:
            return ufl.as_ufl(sum(share * of(material) for share, material in shares))

        self.solid_capacity = mix(lambda material: material.volumetric_heat_capacity.solid)
        self.liquid_capacity = mix(lambda material: material.volumetric_heat_capacity.liquid)
        latent_heat = mix(lambda material: material.volumetric_latent_heat)
        self.melting_share = mix(lambda material: float(material.melts))
        self._melts = gt(self.melting_share, 0)
        self._leading = leading = max(
            (material for _, material in shares), key=lambda material: material.melts
        )

        def melting_temperature(end: int) -> Expr:
            usual = leading.melting_range[end]
            shift = mix(lambda m: m.volumetric_latent_heat * (m.melting_range[end] - usual))
            return usual + shift / conditional(self._melts, latent_heat, 1)

        self.solidus = melting_temperature(0)
        self.liquidus = melting_temperature(1)
        span = self.liquidus - self.solidus
        self._isothermal = ufl.And(self._melts, ufl.le(span, width))
        # Where nothing melts the law is one straight line, whatever the span.
        self.span = conditional(self._melts, ufl.max_value(span, width), temperature_scale)
        #: The enthalpy at which the last solid melts.
        self.molten = latent_heat + (self.solid_capacity + self.liquid_capacity) / 2 * self.span
        self._round_off = 1e-12 * (temperature_scale + abs(self.solidus))
        self._temperature_bend = width if rounded else None
        # Both bends together take half of the width, which keeps the temperature increasing.
        self._bend = (
            width / (1 / self.solid_capacity + 1 / self.liquid_capacity) if rounded else None
        )

    def parts(self) -> list[Constituent]:
        parts = []
        for share, material in self._shares:
            law = self._alone([(1.0, material), (0.0, self._leading)])
            parts.append(Constituent(share, material, law, -law.sensible_heat(self.solidus)))
        return parts

    def own_enthalpies(self, enthalpy: Expr) -> list[Expr]:
        """Each material's, by its own law, at a node that holds this enthalpy."""
        if len(parts := self.parts()) == 1:
            return [enthalpy]
        T = self.temperature(enthalpy)
        least, room = zip(*(part.law.least_heat(T) for part in parts), strict=True)
        # What the temperature does not account for lies in those that are melting.
        rest = enthalpy - sum(p.share * (e + p.offset) for p, e in zip(parts, least, strict=True))
        all_room = sum(part.share * own for part, own in zip(parts, room, strict=True))
        filled = rest / conditional(gt(all_room, 0), all_room, 1)
        return [e + filled * own for e, own in zip(least, room, strict=True)]

    def least_heat(self, temperature: Expr) -> tuple[Expr, Expr]:
        """The least enthalpy at a temperature, and how much more there may be."""
        return self.enthalpy(temperature, ufl.zero()), self._room(temperature)

    def _room(self, temperature: Expr) -> Expr:
        excess, off = temperature - self.solidus, self._round_off
        is_melting = ufl.And(self._melts, ufl.And(gt(excess, -off), lt(excess, self.span + off)))
        # Within a narrow range, the temperature's rounding is worth a trace of the latent heat.
        return conditional(is_melting, conditional(self._isothermal, 1, 1e-9) * self.molten, 0)

    def sensible_parts(self, enthalpy: Expr) -> Phases:
        """Of an enthalpy, what has warmed the solid and what has warmed the liquid."""
        start, end = self._corners(enthalpy)
        return Phases(enthalpy - start, end)

    def _alone(self, shares: Sequence[tuple[Value, Material]]) -> "PhaseLaw":
        return PhaseLaw(shares, **self._widths)

    def sensible_heat(self, temperature: Expr) -> Expr:
        """The enthalpy that the solid would have at a temperature."""
        return self.solid_capacity * (temperature - self.solidus)

    def temperature(self, enthalpy: Expr) -> Expr:
        solid = enthalpy / self.solid_capacity
        liquid = self.span + (enthalpy - self.molten) / self.liquid_capacity
        if self._bend is None:
            melting = enthalpy * (self.span / self.molten)
        else:
            start, end = self._corners(enthalpy)
            melting = (
                (enthalpy - start) / self.solid_capacity
                + (start - end) * self._melting_slope
                + end / self.liquid_capacity
            )
        return self.solidus + self._by_phase(enthalpy, solid, melting, liquid)

    def solid_fraction(self, enthalpy: Expr) -> Expr:
        if self._bend is None:
            melted = enthalpy / self.molten
        else:
            start, end = self._corners(enthalpy)
            melted = (start - end) / (self.molten - self._bend)
        return conditional(self._melts, self._by_phase(enthalpy, 1, 1 - melted, 0), 1)

    def potential(self, enthalpy: Expr, material: Material, conductivity: Phases) -> Expr:
        """The potential P of Kirchhoff (1894), for which k(T) grad T = k_usual grad P.

        Within the melting range, k is the mean of the solid's and the liquid's.
        """
        return self.potential_at(self.temperature(enthalpy), material, conductivity)

    def potential_at(self, T: Expr, material: Material, conductivity: Phases) -> Expr:
        solidus = material.melting_range[0]
        usual, ends = material.usual(conductivity), material.melting_range * material.melts
        if not any(isinstance(phase, Curve) for phase in conductivity):
            kinks = sum(corner(T - end, self._temperature_bend) for end in ends)
            return T - solidus + (usual.liquid / usual.solid - 1) / 2 * kinks
        solid, liquid = (primitive([k], present(solidus), usual.solid) for k in conductivity)
        total = solid(T)
        for end in ends if conductivity.liquid is not conductivity.solid else ():
            above = end + corner(T - end, self._temperature_bend)
            total = total + (liquid(above) - solid(above)) / 2
        return total / usual.solid

    def enthalpy(self, temperature: Expr, at_melting_point: Expr) -> Expr:
        """The enthalpy at a temperature. At a melting point, a second value decides."""
        excess = temperature - self.solidus
        solid = self.solid_capacity * excess
        liquid = self.molten + self.liquid_capacity * (excess - self.span)
        melting = conditional(
            self._isothermal,
            self._by_phase(at_melting_point, 0, at_melting_point, self.molten),
            self.molten * excess / ufl.max_value(self.span, self._round_off),
        )
        above = conditional(gt(excess, self.span + self._round_off), liquid, melting)
        return conditional(lt(excess, -self._round_off), solid, above)

    def enthalpy_of(self, temperature: Expr, solid_fraction: Expr) -> Expr:
        """The inverse of the law. Where the two disagree, the temperature decides."""
        usual = PhaseLaw.enthalpy(self, temperature, (1 - solid_fraction) * self.molten)
        if self._bend is None:
            return usual
        latent = (1 - solid_fraction) * (self.molten - self._bend)
        # In the bends, part of the heat warms the solid or the liquid.
        warming = temperature - self.solidus - latent * self._melting_slope
        of_solid = ufl.min_value(self.solid_capacity * warming, self._bend / 2)
        both = latent + of_solid + self.liquid_capacity * (warming - of_solid / self.solid_capacity)
        agree = lt(abs(PhaseLaw.solid_fraction(self, both) - solid_fraction), 1e-9)
        is_melting = ufl.And(gt(solid_fraction, 0), lt(solid_fraction, 1))
        return conditional(ufl.And(is_melting, agree), both, usual)

    def enthalpy_while_melting(self, solid_fraction: Expr) -> Expr:
        """Where no temperature is given: as far through the melting range as the fraction says."""
        unmelting = self.sensible_heat(self.liquidus)
        return (1 - solid_fraction) * conditional(self._melts, self.molten, unmelting)

    def melted_at(self, temperature: Expr) -> Expr:
        """The liquid's share at a temperature within the melting range."""
        return (temperature - self.solidus) / ufl.max_value(self.span, self._round_off)

    def heat(self, temperature: Expr, melted: Value) -> Expr:
        """The enthalpy of the unrounded law, with this share melted."""
        excess = temperature - self.solidus
        beyond = self.liquid_capacity * ufl.max_value(excess - self.span, 0)
        melting = self.solid_capacity * ufl.min_value(excess, 0) + melted * self.molten + beyond
        return conditional(self._melts, melting, self.solid_capacity * excess)

    @property
    def _melting_slope(self) -> Expr:
        """Of the rounded law's temperature, between its bends."""
        return (self.span - self._widths["width"] / 2) / (self.molten - self._bend)

    def complementarity(self, temperature: Expr, solid_fraction: Expr) -> Expr:
        """Solid above the liquidus plus liquid below the solidus: the paper's xi y."""
        too_hot = solid_fraction * ufl.max_value(temperature - self.liquidus, 0)
        return too_hot + (1 - solid_fraction) * ufl.max_value(self.solidus - temperature, 0)

    def _by_phase(self, enthalpy: Expr, solid: Value, melting: Value, liquid: Value) -> Expr:
        above = conditional(lt(enthalpy, self.molten), melting, liquid)
        return conditional(lt(enthalpy, 0), solid, above)

    def _corners(self, enthalpy: Expr) -> tuple[Expr, Expr]:
        last = self.molten if self._bend is None else self.molten - self._bend
        return corner(enthalpy, self._bend), corner(enthalpy - last, self._bend)
