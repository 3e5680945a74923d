"""The physical problem that a case describes."""

from typing import Any

from ..errors import about
from ..physics.boundary import Boundary
from ..physics.curves import Curve, at
from ..physics.domain import Domain
from ..physics.material import Material
from ..physics.problem import Problem
from . import schema, values
from .fields import Fields
from .schema.body import PropertiesSection


def problem_of(case: schema.Case, domain: Domain, fields: Fields) -> Problem:
    boundaries: dict[str | int, Boundary] = {}
    for name, side in case.boundary.items():
        given = fields.of(side, f"boundary.{name}")
        with about(f"boundary.{name}", "."):
            boundaries[name] = Boundary(**given)
    flow: dict[str, Any] = {}
    if case.flow is not None:
        flow = fields.of({"velocity": case.flow.velocity, "gravity": case.flow.gravity}, "flow")
        flow |= fields.of(case.flow.inflow, "flow.inflow", "inflow_")
        if case.flow.density is not None:
            law = fields(case.flow.density, "flow.density")
            flow["density_law"] = lambda T: at(law, T)
    heated = None if case.control is None else case.control.boundary
    has_default = case.material.given() or not case.material.regions
    return Problem(
        domain,
        material=_material(case, fields, case.material, "material") if has_default else None,
        regions={
            name: _material(case, fields, m, f"material.regions.{name}")
            for name, m in case.material.regions.items()
        },
        contacts={
            tuple(contact.between): fields(contact.conductance, f"contact[{n}].conductance")
            for n, contact in enumerate(case.contact)
        },
        boundaries=boundaries,
        controlled=() if heated is None else heated,
        units=case.units,
        **fields.by_region(case.heating, "heating"),
        **fields.by_region(case.initial, "initial", "initial_"),
        **flow,
    )


def _material(case: schema.Case, fields: Fields, section: PropertiesSection, key: str) -> Material:
    given = section.given()
    name = given.pop("name", None)
    properties = fields.of(given, key)
    is_measured = isinstance(properties.get("heat_capacity"), Curve) and "solidus" in given
    if is_measured and name is None and isinstance(given["heat_capacity"], values.CurveSection):
        properties.setdefault("latent_heat", 0.0)  # A calorimeter's curve holds it.
    with about(key, "."):
        if name is not None:
            return Material.named(name, units=case.units, **properties)
        return Material(**properties)
