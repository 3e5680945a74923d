"""The phase law of materials whose heat capacity or density depends on the temperature."""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import ufl
from ufl import conditional, gt, lt
from ufl.core.expr import Expr

from ..calculus import Root, unknown
from .fields import Value
from .material import Material
from .phase import PhaseLaw

_NARROWEST = 1e-9  # Of a melting range, in units of the temperature's scale.


class _MaterialEnthalpy:
    """One material's enthalpy, from anywhere, as the sum of what each of its stages holds."""

    def __init__(self, material: Material, width: Value) -> None:
        self.melts, self.start = material.melts, ufl.as_ufl(material.melting_range[0])
        self.span = ufl.max_value(material.melting_range[1] - self.start, width)
        self.end = self.start + self.span
        self.solid, self._melting, self._liquid = material.sensible_heats()
        self._latent, self.shares = material.separate_latent_heat, material.melted_share
        self.molten = self._melting(self.end) - self._melting(self.start) + self._latent

    def __call__(
        self, T: Expr, is_solid: Expr | None = None, is_liquid: Expr | None = None
    ) -> Expr:
        """The stage is by default that of the temperature. A given one goes on beyond its ends."""
        if not self.melts:
            return self.solid(T)
        is_solid = lt(T, self.start) if is_solid is None else is_solid
        is_liquid = ufl.ge(T, self.end) if is_liquid is None else is_liquid
        melting = self._melting(T) - self._melting(self.start)
        if self.shares is None:
            melting = melting + self._latent * (T - self.start) / self.span
        else:
            melting = melting + self._latent * self.shares(T)
        liquid = self.molten + self._liquid(T) - self._liquid(self.end)
        above = self.solid(self.start) + conditional(is_liquid, liquid, melting)
        return conditional(is_solid, self.solid(T), above)

    def melted(self, T: Expr) -> Value:
        if self.shares is not None:
            return self.shares(T)
        return _between((self(T) - self.solid(self.start)) / self.molten, 0, 1) if self.melts else 0


class CurvedLaw(PhaseLaw):
    """The phase law in which the enthalpy is an integral over the temperature.

    It finds the temperature as a root at each node. The liquid's share grows in step with the
    enthalpy, from the solidus to the liquidus, unless the material gives that share itself.
    """

    is_curved = True

    def __init__(self, shares: Sequence[tuple[Value, Material]], **widths: Any) -> None:
        self._scale = widths["temperature_scale"]
        widths["width"] = width = ufl.max_value(widths["width"], _NARROWEST * self._scale)
        super().__init__(shares, **widths)
        self._heats = [
            (share, _MaterialEnthalpy(m, width)) for share, m in shares if ufl.as_ufl(share) != 0
        ]
        melting = [(share, heat) for share, heat in self._heats if heat.melts]
        self._is_shared = None
        if len({material.melting_range for _, material in shares if material.melts}) > 1:
            largest = reduce(ufl.max_value, [share for share, _ in melting], ufl.as_ufl(0.0))
            self._is_shared = gt(self.melting_share - largest, 1e-9)
        self.molten = self._sum(
            lambda heat: (
                heat.molten + heat.solid(self.solidus)
                if heat.melts
                else heat.solid(self.solidus + self.span)
            )
        )
        self.temperature = cache(self.temperature)  # type: ignore[method-assign]

    def temperature(self, enthalpy: Expr) -> Expr:
        T, stages = unknown(), [lt(enthalpy, 0), ufl.ge(enthalpy, self.molten)]

        def stored(heat: _MaterialEnthalpy) -> Expr:
            staged = heat(T, *stages)
            return (
                staged if self._is_shared is None else conditional(self._is_shared, heat(T), staged)
            )

        return Root(self._sum(stored) - enthalpy, T, super().temperature(enthalpy), self._scale)

    def solid_fraction(self, enthalpy: Expr) -> Expr:
        given = [share for share, heat in self._heats if heat.shares is not None]
        tests = [gt(sum(given), 0)] if given else []
        tests += [] if self._is_shared is None else [self._is_shared]
        if not tests:
            return super().solid_fraction(enthalpy)
        T, liquid = self.temperature(enthalpy), ufl.zero()
        for share, heat in self._heats:
            liquid = liquid + share * heat.melted(T)
        staged = 1 - liquid / self.melting_share
        return conditional(reduce(ufl.Or, tests), staged, super().solid_fraction(enthalpy))

    def enthalpy(self, temperature: Expr, at_melting_point: Expr) -> Expr:
        return _between(at_melting_point, *self._heat_range(temperature))

    def enthalpy_of(self, temperature: Expr, solid_fraction: Expr) -> Expr:
        least, most = self._heat_range(temperature)
        return least + (1 - solid_fraction) * (most - least)

    def least_heat(self, temperature: Expr) -> tuple[Expr, Expr]:
        return self._heat_range(temperature)[0], self._room(temperature)

    def sensible_heat(self, temperature: Expr) -> Expr:
        return self._sum(lambda heat: heat.solid(temperature))

    def _alone(self, shares: Sequence[tuple[Value, Material]]) -> PhaseLaw:
        return CurvedLaw(shares, **self._widths)

    def _heat_range(self, T: Expr) -> list[Expr]:
        """The least and the most enthalpy that the node can have at a temperature."""

        def stored(heat: _MaterialEnthalpy, melted: int) -> Expr:
            if not heat.melts:
                return heat(T)
            off = self._round_off
            is_open = ufl.And(gt(T, heat.start - off), lt(T, heat.end + off))
            is_open = ufl.And(is_open, ufl.le(heat.span, self._widths["width"]))
            return conditional(is_open, heat.solid(heat.start) + melted * heat.molten, heat(T))

        return [self._sum(lambda heat: stored(heat, 0)), self._sum(lambda heat: stored(heat, 1))]

    def _sum(self, stored: Callable[[_MaterialEnthalpy], Expr]) -> Expr:
        """Over the materials round a node, counted from the solid at the node's solidus."""
        return sum(share * (stored(heat) - heat.solid(self.solidus)) for share, heat in self._heats)


def _between(value: Value, low: Value, high: Value) -> Expr:
    return conditional(lt(value, low), low, conditional(lt(value, high), value, high))
