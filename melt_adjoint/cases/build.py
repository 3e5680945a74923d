"""Make the objects that a case describes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import ufl

from ..control.controller import Controller
from ..control.cost import Target
from ..errors import InputError
from ..physics.boundary import Boundary
from ..physics.domain import Domain
from ..physics.material import Material
from ..physics.problem import Problem
from ..solvers.stepper import Stepper
from . import meshes, schema
from .formula import Formula
from .load import LoadedCase


@dataclass(frozen=True)
class Job:
    stepper: Stepper
    controller: Controller | None


@contextmanager
def _under(prefix: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


class _Fields:
    """Turns the fields of a case into those of the Python interface."""

    def __init__(self, domain: Domain) -> None:
        self._coordinates = dict(zip("xyz", ufl.SpatialCoordinate(domain.mesh), strict=False))

    def __call__(self, field: Any, key: str) -> Any:
        if not isinstance(field, str):
            return field

        def in_time(time: Any) -> Any:
            with _under(f"{key}: "):
                return Formula(field).to_ufl(self._coordinates | {"t": time})

        return in_time

    def of(self, section: schema.Section | None, key: str, prefix: str = "") -> dict[str, Any]:
        """All the fields of a section, as keyword arguments."""
        return {prefix + name: self(field, f"{key}.{name}") for name, field in section or ()}


def build(loaded: LoadedCase) -> Job:
    case = loaded.case
    domain = meshes.box(case.mesh)
    fields = _Fields(domain)
    options = case.solver.petsc
    for_tao = {name: value for name, value in options.items() if name.startswith("tao_")}
    stepper = Stepper(
        _problem(case, domain, fields),
        case.time.step,
        smoothing=case.solver.smoothing,
        petsc={name: value for name, value in options.items() if name not in for_tao},
    )
    if case.control is None or case.target is None:
        return Job(stepper, None)
    controller = Controller(
        stepper,
        _target(case.target, fields),
        minimum=case.control.min,
        maximum=case.control.max,
        cost=case.control.cost,
        tolerance=case.solver.tolerance,
        petsc=for_tao,
    )
    return Job(stepper, controller)


def _problem(case: schema.Case, domain: Domain, fields: _Fields) -> Problem:
    boundaries: dict[str | int, Boundary] = {}
    for name, side in case.boundary.items():
        given = fields.of(side, f"boundary.{name}")
        with _under(f"boundary.{name}."):
            boundaries[name] = Boundary(**given)
    flow: dict[str, Any] = {}
    if case.flow is not None:
        flow["velocity"] = [fields(part, "flow.velocity") for part in case.flow.velocity]
        flow |= fields.of(case.flow.inflow, "flow.inflow", "inflow_")
    with _under("material."):
        material = Material(**fields.of(case.material, "material"))
    return Problem(
        domain,
        material=material,
        boundaries=boundaries,
        controlled=case.control.boundary if case.control else (),
        units=case.units,
        **fields.of(case.initial, "initial", "initial_"),
        **flow,
    )


def _target(target: schema.Target, fields: _Fields) -> Target:
    return Target(
        temperature=fields(target.temperature, "target.temperature"),
        solid_fraction=fields(target.solid_fraction, "target.solid_fraction"),
        **{f"{name}_weight": weight for name, weight in target.weights},
    )
