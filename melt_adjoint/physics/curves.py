"""A property that depends on the temperature."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..arrays import Array
from ..calculus import AdaptiveGrid, Lookup, Primitive, unknown
from ..errors import InputError

# Distances from a grid's middle: 0.1% of the distance apart, but no closer than 0.001.
_OFFSETS = np.sinh(np.arange(-12_000, 12_001) * 1e-3)
_JUMP = 1e-7  # The width of a jump in a table, relative to the table's.


class Curve:
    """A property in the temperature: ``Curve(lambda T: 54 - 0.0333 * T)``, or from a table.

    A table is linear between its rows, and constant beyond them; a run that goes there is warned.

    Args:
        temperatures: A table's, in order, with two equal ones for a jump; or a function of T.
        values: The table's value at each temperature.
    """

    def __init__(
        self, temperatures: ArrayLike | Callable[[Any], Any], values: ArrayLike | None = None
    ) -> None:
        self._formula = temperatures if callable(temperatures) else None
        self.temperatures, self.values = np.zeros(0), np.zeros(0)
        if self._formula is None:
            self.temperatures, self.values = _rows(temperatures, values)

    def __call__(self, temperature: Any) -> Any:
        """At a number, or at a UFL expression."""
        if self._formula is not None:
            return self._formula(temperature)
        if isinstance(temperature, Expr):
            return Lookup(self.temperatures, self.values, temperature)
        return float(np.interp(temperature, self.temperatures, self.values))

    def __repr__(self) -> str:
        return f"Curve({self._formula or (self.temperatures.tolist(), self.values.tolist())})"

    @property
    def is_table(self) -> bool:
        return self._formula is None


def _rows(temperatures: Any, values: Any) -> tuple[Array, Array]:
    knots, values = np.array(temperatures, dtype=float), np.array(values, dtype=float)
    if knots.ndim != 1 or knots.shape != values.shape or len(np.unique(knots)) < 2:
        raise InputError("a curve needs two or more temperatures, and a value for each.")
    if not (np.isfinite(knots) & np.isfinite(values)).all():
        raise InputError("a curve holds NaN or infinity. Remove those rows.")
    for index in np.flatnonzero(np.diff(knots) < 0):
        raise InputError(f"a curve's temperatures fall after {knots[index]:g}. Sort the rows.")
    is_new = np.r_[True, (np.diff(knots) > 0) | (np.diff(values) != 0)]
    knots, values = knots[is_new], values[is_new]
    for index in np.flatnonzero(np.diff(knots) == 0):
        knots[index + 1] = knots[index] + _JUMP * np.ptp(knots)
    return knots, values


def heat_capacity_of(enthalpy: Curve, melting_point: float | None) -> tuple[Curve, float]:
    """A table's slope; and apart from it, its jump at the melting point."""
    if not isinstance(enthalpy, Curve) or not enthalpy.is_table:
        raise InputError("enthalpy: give a table. For a formula, give heat_capacity.")
    knots, rises = enthalpy.temperatures, np.diff(enthalpy.values)
    for index in np.flatnonzero(rises <= 0):
        raise InputError(
            f"enthalpy: does not rise from T = {knots[index]:g} to {knots[index + 1]:g}, so that "
            "heat would not tell the temperature. Smooth the curve, or leave those rows out."
        )
    widths, latent_heat = np.diff(knots), 0.0
    is_kept = np.ones(len(rises), dtype=bool)
    if melting_point is not None:
        near = 3 * _JUMP * np.ptp(knots)
        is_kept = (widths > near) | (np.abs(knots[:-1] - melting_point) > near)
        if not (latent_heat := float(rises[~is_kept].sum())):
            raise InputError(
                f"enthalpy: has no jump at the melting point, {melting_point:g}. Give solidus and "
                "liquidus, between which it melts."
            )
    sides = np.c_[knots[:-1], knots[1:]] + np.outer(widths, [1e-6, -1e-6])
    return Curve(sides[is_kept].ravel(), np.repeat((rises / widths)[is_kept], 2)), latent_heat


def melting_ends(shares: Curve, key: str) -> tuple[float, float]:
    """Where a table of the melted share leaves 0, and where it reaches 1."""
    values, knots = shares.values, shares.temperatures
    if abs(values[0]) > 1e-9 or abs(values[-1] - 1) > 1e-9 or (np.diff(values) < 0).any():
        raise InputError(f"{key}: must rise from 0 to 1, and never fall. Mend the table.")
    return float(knots[values <= values[0]][-1]), float(knots[values >= values[-1]][0])


def at(value: Any, temperature: Any) -> Any:
    """A property at a temperature, whether it depends on it or not."""
    return value(temperature) if isinstance(value, Curve) else value


def primitive(factors: list[Any], middle: float, usual: Any) -> Callable[[Expr], Expr]:
    """The integral in temperature of a product of properties, from anywhere.

    Where the product is not above 0, its ``usual`` value keeps the integral rising. A run stops if
    it gets there.
    """
    variable, integrand = unknown(), ufl.as_ufl(1.0)
    for factor in factors:
        integrand = integrand * at(factor, variable)
    curves = [factor for factor in factors if isinstance(factor, Curve)]
    if not curves:
        return lambda temperature: integrand * temperature
    is_valid = ufl.And(ufl.gt(integrand, 0), ufl.lt(integrand, 1e30))
    integrand = ufl.conditional(is_valid, integrand, usual)
    grid = AdaptiveGrid(
        np.unique(np.concatenate([middle + _OFFSETS, *(c.temperatures for c in curves)]))
    )
    return lambda temperature: Primitive(integrand, integrand, variable, grid, temperature)
