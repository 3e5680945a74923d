"""The phase law: how temperature and solid fraction follow from the enthalpy at a node.

Enthalpy per volume is counted from the solid at its solidus. At a kink, every derivative is the
one for heating, so that a solid at its melting point responds to the first flux.
"""

from collections.abc import Callable, Sequence

import ufl
from ufl import conditional, gt, lt
from ufl.core.expr import Expr

from .fields import Value
from .material import Material, Phases


def corner(x: Expr, bend: Value | None) -> Expr:
    """max(x, 0); or, twice differentiable, 0 up to x = 0 and x - bend/2 from x = bend."""
    if bend is None:
        return conditional(lt(x, 0), 0, x)
    s = x / bend
    return conditional(lt(x, 0), 0, conditional(lt(s, 1), bend * s**3 * (1 - s / 2), x - bend / 2))


class PhaseLaw:
    """The law of the materials round each node, each weighted by its share of the node's volume.

    A material with a melting point melts between that point and ``width`` above it. That is the
    paper's Heaviside H(T) = 1 - T/width, or with ``rounded`` a twice-differentiable one. A width
    of zero is the exact law.
    """

    def __init__(
        self,
        shares: Sequence[tuple[Value, Material]],
        *,
        width: float,
        temperature_scale: float,
        rounded: bool = False,
    ) -> None:
        def mix(of: Callable[[Material], Value]) -> Expr:
            return ufl.as_ufl(sum(share * of(material) for share, material in shares))

        self.solid_capacity = mix(lambda material: material.volumetric_heat_capacity.solid)
        self.liquid_capacity = mix(lambda material: material.volumetric_heat_capacity.liquid)
        latent_heat = mix(lambda material: material.volumetric_latent_heat)
        self.melting_share = mix(lambda material: float(material.melts))
        self._melts = gt(self.melting_share, 0)
        leading = max((material for _, material in shares), key=lambda material: material.melts)

        def melting_temperature(end: int) -> Expr:
            usual = leading.melting_range[end]
            shift = mix(lambda m: m.volumetric_latent_heat * (m.melting_range[end] - usual))
            return usual + shift / conditional(self._melts, latent_heat, 1)

        self.solidus = melting_temperature(0)
        self.liquidus = melting_temperature(1)
        span = self.liquidus - self.solidus
        self._isothermal = ufl.And(self._melts, ufl.le(span, width))
        # Where nothing melts the law is one straight line, whatever the span.
        self._span = conditional(self._melts, ufl.max_value(span, width), temperature_scale)
        #: The enthalpy at which the last solid melts.
        self.molten = latent_heat + (self.solid_capacity + self.liquid_capacity) / 2 * self._span
        self._round_off = 1e-12 * (temperature_scale + abs(self.solidus))
        self._temperature_bend = width if rounded else None
        # Both bends together take half of the width, which keeps the temperature increasing.
        self._bend = (
            width / (1 / self.solid_capacity + 1 / self.liquid_capacity) if rounded else None
        )

    def temperature(self, enthalpy: Expr) -> Expr:
        solid = enthalpy / self.solid_capacity
        liquid = self._span + (enthalpy - self.molten) / self.liquid_capacity
        if self._bend is None:
            melting = enthalpy * (self._span / self.molten)
        else:
            start, end = self._corners(enthalpy)
            rise = self._span - self._temperature_bend / 2  # type: ignore[operator]
            melting = (
                (enthalpy - start) / self.solid_capacity
                + (start - end) * (rise / (self.molten - self._bend))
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
        """Kirchhoff's potential P, for which k(T) grad T = k_solid grad P."""
        temperature = self.temperature(enthalpy)
        kinks = sum(corner(temperature - T, self._temperature_bend) for T in material.melting_range)
        return (
            temperature - self.solidus + (conductivity.liquid / conductivity.solid - 1) / 2 * kinks
        )

    def enthalpy(self, temperature: Expr, at_melting_point: Expr) -> Expr:
        """The enthalpy at a temperature. At a melting point, a second value decides."""
        excess = temperature - self.solidus
        solid = self.solid_capacity * excess
        liquid = self.molten + self.liquid_capacity * (excess - self._span)
        melting = conditional(
            self._isothermal,
            self._by_phase(at_melting_point, 0, at_melting_point, self.molten),
            self.molten * excess / ufl.max_value(self._span, self._round_off),
        )
        above = conditional(gt(excess, self._span + self._round_off), liquid, melting)
        return conditional(lt(excess, -self._round_off), solid, above)

    def complementarity(self, temperature: Expr, solid_fraction: Expr) -> Expr:
        """Solid above the liquidus plus liquid below the solidus: the paper's xi y."""
        too_hot = solid_fraction * ufl.max_value(temperature - self.liquidus, 0)
        return too_hot + (1 - solid_fraction) * ufl.max_value(self.solidus - temperature, 0)

    def _by_phase(self, enthalpy: Expr, solid: Value, melting: Value, liquid: Value) -> Expr:
        above = conditional(lt(enthalpy, self.molten), melting, liquid)
        return conditional(lt(enthalpy, 0), solid, above)

    def _corners(self, enthalpy: Expr) -> tuple[Expr, Expr]:
        return corner(enthalpy, self._bend), corner(enthalpy - self.molten + self._bend, self._bend)
