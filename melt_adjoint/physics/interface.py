"""The phase law at a node between materials that melt at different temperatures."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import ufl
from ufl import conditional, gt, lt
from ufl.core.expr import Expr

from .fields import Value, present
from .material import Material
from .phase import PhaseLaw


class InterfaceLaw(PhaseLaw):
    """The phase law of nodes that melt in stages, as the sum of each material's enthalpy."""

    def __init__(self, shares: Sequence[tuple[Value, Material]], **widths: Any) -> None:
        super().__init__(shares, **widths)
        parts = self.parts()
        melting = [part for part in parts if part.material.melts]
        largest = ufl.as_ufl(0.0)
        for part in melting:
            largest = ufl.max_value(largest, part.share)
        self._is_shared = gt(self.melting_share - largest, 1e-9)
        self._ends = [
            (part.law.solidus + is_end * part.law.span, is_end, part)
            for is_end in (0, 1)
            for part in melting
        ]
        ends = [self._ends[index] for index in self.order()]
        #: The enthalpy, temperature and solid fraction where each material starts or ends melting.
        self._knots = []
        for place, (T, _, _) in enumerate(ends):
            passed = [sum(of is part for _, _, of in ends[: place + 1]) for part in parts]
            stages = [
                (part, part.law.melted_at(T) if count == 1 else count / 2)
                for part, count in zip(parts, passed, strict=True)
            ]
            heat = sum(part.share * (part.law.heat(T, m) + part.offset) for part, m in stages)
            liquid = sum(part.share * melted for part, melted in stages)
            self._knots.append((heat, T, 1 - liquid / self.melting_share))

    def order(self) -> list[int]:
        """That in which the materials start and end melting, by their present properties."""
        return sorted(range(len(self._ends)), key=lambda index: present(self._ends[index][0]))

    def temperature(self, enthalpy: Expr) -> Expr:
        (first, low, _), (last, high, _) = self._knots[0], self._knots[-1]
        solid = low + (enthalpy - first) / self.solid_capacity
        liquid = high + (enthalpy - last) / self.liquid_capacity
        staged = self._between_knots(enthalpy, 1, solid, liquid)
        return conditional(self._is_shared, staged, super().temperature(enthalpy))

    def solid_fraction(self, enthalpy: Expr) -> Expr:
        staged = self._between_knots(enthalpy, 2, 1, 0)
        return conditional(self._is_shared, staged, super().solid_fraction(enthalpy))

    def enthalpy(self, temperature: Expr, at_melting_point: Expr) -> Expr:
        least, most = self._heat_range(temperature)
        staged = ufl.max_value(least, ufl.min_value(most, at_melting_point))
        return conditional(self._is_shared, staged, super().enthalpy(temperature, at_melting_point))

    def enthalpy_of(self, temperature: Expr, solid_fraction: Expr) -> Expr:
        least, most = self._heat_range(temperature)
        high, low = self.solid_fraction(least), self.solid_fraction(most)
        along = (high - solid_fraction) / ufl.max_value(high - low, 1e-12)
        staged = least + ufl.max_value(0, ufl.min_value(1, along)) * (most - least)
        usual = super().enthalpy_of(temperature, solid_fraction)
        return conditional(self._is_shared, staged, usual)

    def complementarity(self, temperature: Expr, solid_fraction: Expr) -> Expr:
        return conditional(self._is_shared, 0, super().complementarity(temperature, solid_fraction))

    def _heat_range(self, temperature: Expr) -> list[Expr]:
        """The least and the most enthalpy that the node can have at a temperature."""
        return [
            sum(
                part.share
                * (part.law.enthalpy(temperature, melted * part.law.molten) + part.offset)
                for part in self.parts()
            )
            for melted in (0, 1)
        ]

    def _between_knots(self, enthalpy: Expr, column: int, below: Value, above: Value) -> Expr:
        result = above
        for start, end in reversed(list(pairwise(self._knots))):
            rise = (end[column] - start[column]) / ufl.max_value(end[0] - start[0], 1e-100)
            line = start[column] + (enthalpy - start[0]) * rise
            result = conditional(lt(enthalpy, end[0]), line, result)
        return conditional(lt(enthalpy, self._knots[0][0]), below, result)
