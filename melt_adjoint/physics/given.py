"""The register of a problem's given fields, from which they are checked before and during a run."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..calculus import depends_on, leaves, unknown
from .domain import Domain
from .fields import GivenField, expression, kind_of
from .units import absolute_zero

_SAMPLED = ("temperature", "solid_fraction", "conductivity", "conductance", "velocity", "gravity")
_MAY_BE_CURVES = ("conductivity", "conductance", "heat_transfer", "emissivity")


class GivenData:
    """Turns a user's fields into UFL, and lists each with the range that its key implies."""

    def __init__(self, domain: Domain, units: str) -> None:
        self.domain, self.units, self.absolute_zero = domain, units, absolute_zero(units)
        # Not a Constant, some functions of which UFL would work out once and for all.
        self.time = fd.Function(fd.FunctionSpace(domain.mesh, "R", 0), name="time")
        #: What stands for the temperature in a field that depends on it.
        self.temperature = unknown()
        #: The fields that do not depend on the temperature, and those that do.
        self.fields: list[GivenField] = []
        self.curves: list[GivenField] = []

    def describe(
        self, field: Any, name: str, shape: tuple[int, ...] = (), **limits: Any
    ) -> GivenField:
        """A user's field as a UFL expression, with the range that its name and ``limits`` imply."""
        if name.endswith(("temperature", "ambient")):
            limits |= {"low": self.absolute_zero, "is_temperature": True}
        elif name.endswith(("solid_fraction", "emissivity")):
            limits |= {"low": 0, "high": 1}
        elif name.endswith(("conductance", "heat_transfer")):
            limits |= {"low": 0}
        temperature = self.temperature if kind_of(name) in _MAY_BE_CURVES else None
        found = expression(
            field, self.domain, self.time, name, shape, limits.get("boundary"), temperature
        )
        given = GivenField(name, found, **limits)
        return replace(given, is_sampled=not given.is_initial and kind_of(name) in _SAMPLED)

    def add(self, field: Any, name: str, shape: tuple[int, ...] = (), **limits: Any) -> Any:
        """List a field of the problem, and return its expression. None stays None."""
        if field is None:
            return None
        given = self.describe(field, name, shape, **limits)
        is_curve = depends_on(given.expression, self.temperature)
        (self.curves if is_curve else self.fields).append(given)
        return given.expression

    def is_uniform(self, field: Expr) -> bool:
        """Whether it varies neither in space nor in time."""
        return not leaves(field, ufl.SpatialCoordinate) and all(
            f.ufl_element().family() == "Real" and f is not self.time and not hasattr(f, "record")
            for f in leaves(field, fd.Function)
        )
