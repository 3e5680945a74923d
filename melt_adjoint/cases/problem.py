"""The physical problem that a case describes."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd

from ..arrays import write
from ..calculus import leaves
from ..errors import InputError, about
from ..physics.boundary import Boundary
from ..physics.curves import Curve, at
from ..physics.domain import Domain
from ..physics.freezing import Freezing
from ..physics.layout import Layout
from ..physics.material import Material
from ..physics.problem import Problem
from . import schema, values
from .equipment import equipment_of
from .fields import Fields
from .schema.body import PropertiesSection


def problem_of(
    case: schema.Case, domain: Domain, fields: Fields, places: Mapping[str, Any]
) -> Problem:
    """``places`` has the point of each lump, or None."""
    equipment = equipment_of(case, domain, fields, places)
    boundaries: dict[str | int, Boundary] = {}
    for name, side in case.boundary.items():
        given = fields.of(side, f"boundary.{name}")
        with about(f"boundary.{name}", "."):
            boundaries[name] = Boundary(**given | {"slip": bool(side.slip)})
    flow: dict[str, Any] = {}
    if case.flow is not None:
        flow = fields.of({"velocity": case.flow.velocity, "gravity": case.flow.gravity}, "flow")
        flow |= fields.of(case.flow.inflow, "flow.inflow", "inflow_")
        if case.flow.density is not None:
            law = fields(case.flow.density, "flow.density")
            flow["density_law"] = lambda T: at(law, T)
    heated = None if case.control is None else case.control.boundary
    has_default = case.material.given() or not case.material.regions
    problem = Problem(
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
        equipment=equipment,
        initial_steady=case.starts_steady,
        periodic=bool(case.time.periodic),
        layout=_layout(case, domain, fields),
    )
    for field in (*problem.given, *problem.data.curves) if case.time.steady else ():
        read = leaves(field.expression, fd.Function)
        if any(each is problem.time or hasattr(each, "record") for each in read):
            raise InputError(
                f"{field.name}: varies in time, but time.steady has none. Give a number, or use "
                "initial.steady to start a run from the steady state."
            )
    return problem


def _layout(case: schema.Case, domain: Domain, fields: Fields) -> Layout | None:
    """An even mixture, for a search to change."""
    if (design := case.design) is None:
        return None
    cells = fd.FunctionSpace(domain.mesh, "DG", 0)
    fill, conducting = (write(fd.Function(cells), design.share**power) for power in (1, 3))
    material = _material(case, fields, design.material, "design.material")
    return Layout(material, fill, on=design.on, conducting=conducting)


def _material(case: schema.Case, fields: Fields, section: PropertiesSection, key: str) -> Material:
    given = section.given()
    name = given.pop("name", None)
    food, freezing = given.pop("food", None), given.pop("freezing", None)
    properties = fields.of(given, key)
    if freezing is not None:
        own = freezing and fields.of(freezing, f"{key}.freezing")
        properties["freezing"] = Freezing(**own) if own else None
    is_measured = isinstance(properties.get("heat_capacity"), Curve) and "solidus" in given
    if is_measured and name is None and isinstance(given["heat_capacity"], values.CurveSection):
        properties.setdefault("latent_heat", 0.0)  # A calorimeter's curve holds it.
    with about(key, "."):
        if food is not None:
            shares = fields.of({k: v for k, v in food if v is not None}, f"{key}.food")
            return Material.of_food(shares, units=case.units, **properties)
        if name is not None:
            return Material.named(name, units=case.units, **properties)
        return Material(**properties)
