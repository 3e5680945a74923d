"""What drives a buoyant flow: gravity, and the liquid's density in the temperature."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl.core.expr import Expr

from ..errors import InputError
from .given import GivenData
from .material import Material


@dataclass(frozen=True)
class Buoyancy:
    """What drives a flow. ``density`` gives the liquid's density at a temperature."""

    gravity: Expr
    material: Material
    density: Callable[[Expr], Expr]


def _linear_density(material: Material) -> Callable[[Expr], Expr]:
    """rho (1 - expansion (T - T_liquidus))"""
    density, liquidus = material.usual(material.density).liquid, material.melting_range[1]
    return lambda T: density * (1 - material.expansion * (T - liquidus))


def read_buoyancy(
    data: GivenData,
    materials: Sequence[Material],
    gravity: Any,
    density_law: Callable[[Expr], Expr] | None,
    *,
    has_velocity: bool,
) -> Buoyancy | None:
    """A problem's buoyancy, checked. None without gravity."""
    if gravity is None:
        if density_law is not None:
            raise InputError("flow.density: has no effect without flow.gravity. Give that too.")
        return None
    liquids = {repr(each) for each in materials if each.melts}
    if has_velocity:
        raise InputError(
            "flow.gravity: solves for the velocity, so give either this or flow.velocity."
        )
    if data.domain.dimension == 1:
        raise InputError("flow.gravity: is not available on a 1D mesh. Use a 2D or 3D one.")
    if len(liquids) != 1:
        raise InputError(
            "flow.gravity: needs exactly one material that melts, with latent heat above 0."
        )
    material = next(each for each in materials if each.melts)
    if material.viscosity is None:
        raise InputError(
            "material.viscosity: missing. Buoyant flow needs the liquid's dynamic viscosity."
        )
    if material.expansion is None and density_law is None:
        raise InputError("material.expansion: missing. Buoyant flow needs it, or a density law.")
    field = data.add(gravity, "flow.gravity", shape=(data.domain.dimension,))
    if data.domain.axisymmetric and isinstance(field[0], ufl.classes.ScalarValue):
        raise InputError(
            "flow.gravity: on an axisymmetric mesh it must point along the axis, which is y. "
            "Give 0 as its first component, or use a 3D mesh."
        )
    return Buoyancy(field, material, density_law or _linear_density(material))
