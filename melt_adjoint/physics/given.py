"""The register of a problem's given fields, from which they are checked before and during a run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import ufl
import ufl.classes as node
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from ..calculus import depends_on, leaves, unknown
from ..errors import InputError
from .domain import Domain
from .fields import GivenField, expression, kind_of
from .units import absolute_zero

_SAMPLED = ("temperature", "solid_fraction", "conductivity", "conductance", "velocity", "gravity")
_MAY_FOLLOW = ("flux", "source", "heat_transfer", "emissivity", "ambient", "mass_flow", "inlet")
_COMPARISONS = (node.LT, node.LE, node.GT, node.GE)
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
        #: For each temperature of the equipment, what stands for it before the step.
        self.before: dict[fd.Function, fd.Function] = {}
        #: Those that a comparison reads, with the key of one.
        self.sampled: dict[fd.Function, str] = {}
        self._fluids: set[fd.Function] = set()

    def follow(self, temperatures: Sequence[fd.Function], fluids: Sequence[fd.Function]) -> None:
        """Let the fields read the equipment's temperatures, and name its channels' fluids."""
        self.before = {each: fd.Function(each.function_space()) for each in temperatures}
        self._fluids = set(fluids)

    def follows(self, field: Expr) -> bool:
        """Whether it reads any of those, so that only a step can tell its value."""
        if not self.before:
            return False
        return bool(
            leaves(field, fd.Function) & {*self.before, *self.before.values(), *self._fluids}
        )

    def describe(
        self, field: Any, name: str, shape: tuple[int, ...] = (), **limits: Any
    ) -> GivenField:
        """A user's field as a UFL expression, with the range that its name and ``limits`` imply."""
        if name.endswith(("temperature", "ambient", "inlet")):
            limits |= {"low": self.absolute_zero, "is_temperature": True}
        elif name.endswith(("solid_fraction", "emissivity")):
            limits |= {"low": 0, "high": 1}
        elif name.endswith(("conductance", "heat_transfer")):
            limits |= {"low": 0}
        temperature = self.temperature if kind_of(name) in _MAY_BE_CURVES else None
        found = expression(
            field, self.domain, self.time, name, shape, limits.get("boundary"), temperature
        )
        if self.follows(found):
            found = self._following(found, name)
        given = GivenField(name, found, **limits)
        return replace(given, is_sampled=not given.is_initial and kind_of(name) in _SAMPLED)

    def add(self, field: Any, name: str, shape: tuple[int, ...] = (), **limits: Any) -> Any:
        """List a field of the problem, and return its expression. None stays None."""
        if field is None:
            return None
        given = self.describe(field, name, shape, **limits)
        is_curve = depends_on(given.expression, self.temperature)
        if not self.follows(given.expression):
            (self.curves if is_curve else self.fields).append(given)
        return given.expression

    def _following(self, field: Expr, name: str) -> Expr:
        """A comparison reads the state before the step, as a thermostat's sample does.

        Were it solved for, a switch that turns itself off would leave the step no solution.
        """
        read = leaves(field, fd.Function)
        for fluid in read & self._fluids if field not in self._fluids else ():
            raise InputError(
                f"{name}: '{fluid.name()}' has no one temperature. Use outlet_{fluid.name()}."
            )
        is_of_a_lump = name.startswith("lumps.") and kind_of(name) == "conductance"
        allowed = ("ambient", "inlet") if field in self._fluids else _MAY_FOLLOW
        if not (kind_of(name) in allowed or is_of_a_lump):
            raise InputError(
                f"{name}: cannot follow a lump or a channel. To join one to a boundary, make it "
                "the ambient of a heat_transfer. To hold two against each other, name their "
                "difference in [quantities]."
            )
        tests = extract_type(field, _COMPARISONS)
        for test in tests:
            self.sampled |= dict.fromkeys(leaves(test, fd.Function) & self.before.keys(), name)
        return ufl.replace(field, {test: ufl.replace(test, self.before) for test in tests})

    def is_uniform(self, field: Expr) -> bool:
        """Whether it varies neither in space nor in time."""
        return not (leaves(field, ufl.SpatialCoordinate) or self.follows(field)) and all(
            f.ufl_element().family() == "Real" and f is not self.time and not hasattr(f, "record")
            for f in leaves(field, fd.Function)
        )
