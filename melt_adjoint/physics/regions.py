"""The regions of a problem: which material fills which cells, and the data that go by region."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..errors import InputError, InputWarning
from .by_phase import Phases, by_phase
from .curves import Curve
from .domain import Domain, Part
from .fields import GivenField, Value, present
from .given import GivenData
from .layout import Layout
from .material import Material
from .units import warn_of_other_unit


@dataclass(frozen=True)
class MaterialRegion:
    """The cells that one material fills. ``key`` names its section."""

    key: str
    material: Material
    #: For all axes together, or for each. A phase's is an expression, or a curve in T alone.
    conductivities: list[Phases]
    cells: Value  # 1 in its cells, 0 in others.
    share: Value  # Its share of the volume round each node.
    #: Under a layout, its share of each cell and its weight in the conductivity; else its cells.
    filled: Value
    conducting: Value


@dataclass(frozen=True)
class RegionFields:
    """Some cells, and the fields that hold in them. ``key`` names their section."""

    key: str
    cells: Value
    fields: tuple[Any, ...]


def read_regions(
    data: GivenData, default: Material | None, named: Mapping[Part, Material]
) -> list[MaterialRegion]:
    """The regions of a problem. That of the default material, if it has any cells, is first."""
    cells, rest = divide(data.domain, named, "material.regions.{}".format)
    regions = [_region(data, f"material.regions.{p}", named[p], cells[p]) for p in named]
    if rest is None:
        return regions
    if named and default is None:
        raise InputError(_describe_unfilled(data.domain, named))
    return [_region(data, "material", default or Material(), rest), *regions]


def with_layout(
    data: GivenData, hosts: list[MaterialRegion], layout: Layout
) -> list[MaterialRegion]:
    """The regions, less what the layout takes of them, and then that of its material."""
    domain = data.domain
    within: Any = divide(domain, {}, str)[1]
    if layout.on is not None:
        within = domain.indicator([domain.region_number(layout.on, "design.on")])
    taken = [within * host.cells * layout.weight(host.material) for host in hosts]

    def filling(region: MaterialRegion, filled: Value, conducting: Value) -> MaterialRegion:
        share = share_of(domain, filled)
        return replace(region, share=share, filled=filled, conducting=conducting)

    left = [
        filling(host, host.cells * (1 - within * layout.fill), host.cells - weight)
        for host, weight in zip(hosts, taken, strict=True)
    ]
    own = _region(data, "design.material", layout.material, within)
    return [*left, filling(own, within * layout.fill, sum(taken))]


def _region(data: GivenData, key: str, material: Material, cells: Value) -> MaterialRegion:
    if material.units not in (None, data.units):
        raise InputError(
            f"{key}: is in the units '{material.units}', not '{data.units}'. Use one system."
        )
    if data.units != "none" and (missing := material.defaults()):
        taken = ", ".join(f"{name} = {int(name != 'melting_point')}" for name in missing)
        warnings.warn(
            f"{key}: gives no {', '.join(missing)}, so it is taken to have {taken}, in SI "
            "units. Give what is missing, or the name of a material in the library.",
            InputWarning,
            stacklevel=4,
        )
    solidus = present(material.melting_range[0])
    if material.melts and data.units == "SI" and solidus != 0:
        warn_of_other_unit(f"{key}.melting_point", solidus, data.units, None)
    for name, value in material.properties():
        if isinstance(value, Curve):
            _add_curve(data, key, name, value, cells)
    if material.enthalpy is not None:
        _add_curve(data, key, "enthalpy", material.enthalpy, cells, low=-math.inf)
    axes = _by_axis(material.conductivity, data.domain.dimension, f"{key}.conductivity")
    conductivities = [_conductivity(data, name, value, cells) for name, value in axes]
    share = share_of(data.domain, cells)
    return MaterialRegion(key, material, conductivities, cells, share, cells, cells)


def _add_curve(
    data: GivenData, key: str, name: str, curve: Curve, cells: Value, low: float = 0
) -> None:
    found = ufl.as_ufl(curve(data.temperature))
    if name.startswith(("density", "heat_capacity")) and not data.is_uniform(found):
        raise InputError(f"{key}.{name}: may vary with the temperature, but not in space or time.")
    phase = next((phase for phase in Phases._fields if phase in name), None)
    given = GivenField(f"{key}.{name}", found, low, low_allowed=False, cells=cells, phase=phase)
    data.curves.append(given)


def _conductivity(data: GivenData, name: str, value: Any, cells: Value) -> Phases:
    def read(phase: Any) -> Any:
        if isinstance(phase, Curve):
            found = ufl.as_ufl(phase(data.temperature))
            return phase if data.is_uniform(found) else found
        return data.add(phase, name, cells=cells, low=0, low_allowed=False)

    return Phases(*map(read, value)) if isinstance(value, Phases) else by_phase(read(value))


def read_by_region(data: GivenData, section: str, **fields: Any) -> list[RegionFields]:
    """Each field may map regions to fields, in which the key None stands for the rest."""
    maps = {name: f if isinstance(f, Mapping) else {None: f} for name, f in fields.items()}
    named = dict.fromkeys(part for given in maps.values() for part in given if part is not None)
    cells, rest = divide(data.domain, named, f"{section}.regions.{{}}".format)
    places = [(f"{section}.regions.{part}", part, cells[part]) for part in named]
    return [
        RegionFields(
            key,
            within,
            tuple(
                data.add(given.get(part, given.get(None)), f"{key}.{name}", cells=within)
                for name, given in maps.items()
            ),
        )
        for key, part, within in [*[(section, None, rest)] * (rest is not None), *places]
    ]


def read_contacts(data: GivenData, contacts: Mapping[tuple[Part, Part], Any]) -> list[RegionFields]:
    """The cells and the conductance of each gap."""
    domain, pieces = data.domain, {}
    for index, (pair, conductance) in enumerate(contacts.items()):
        key = f"contact[{index}]"
        numbers = frozenset(domain.region_number(part, f"{key}.between") for part in pair)
        if numbers not in domain.gaps or numbers in pieces:
            raise InputError(f"{key}: name each pair once, and give it to with_contacts too.")
        cells = domain.indicator([domain.gaps[numbers]])
        field = data.add(conductance, f"{key}.conductance", cells=cells)
        pieces[numbers] = RegionFields(key, cells, (field,))
    if len(pieces) < len(domain.gaps):
        raise InputError("contacts: give a conductance for each pair that with_contacts parted.")
    return list(pieces.values())


def _by_axis(conductivity: Any, dimension: int, key: str) -> list[tuple[str, Any]]:
    """A conductivity for all axes, or one for each, with its key."""

    def is_list(value: Any) -> bool:
        return isinstance(value, list | tuple) and not isinstance(value, Phases)

    def pick(value: Any, axis: int) -> Any:
        if isinstance(value, Phases):
            return Phases(*(pick(phase, axis) for phase in value))
        if is_list(value) and len(value) != dimension:
            raise InputError(f"{key}: give {dimension} values, one for each axis of the mesh.")
        return value[axis] if is_list(value) else value

    if not any(map(is_list, conductivity if isinstance(conductivity, Phases) else [conductivity])):
        return [(key, conductivity)]
    return [(f"{key}[{axis}]", pick(conductivity, axis)) for axis in range(dimension)]


@no_annotations
def divide(
    domain: Domain, named: Mapping[Part, Any], key_of: Callable[[Part], str]
) -> tuple[dict[Part, fd.Function], Value | None]:
    """The cells of each named region, and the rest of the body, if there is any."""
    taken: dict[int, Part] = {}
    for part in named:
        number = domain.region_number(part, key_of(part))
        if taken.setdefault(number, part) != part:
            raise InputError(
                f"{key_of(part)}: is the same region as '{taken[number]}'. Name it once."
            )
    cells = {part: domain.indicator([number]) for number, part in taken.items()}
    others = [*cells.values(), *(domain.indicator([gap]) for gap in domain.gaps.values())]
    if not others:
        return cells, 1.0
    rest, comm = fd.Function(others[0].function_space()), domain.mesh.comm
    rest.dat.data_wo[:] = 1 - sum(indicator.dat.data_ro for indicator in others)
    if comm.allreduce(int((rest.dat.data_ro < 0).sum())):
        section = key_of("").removesuffix(".")
        raise InputError(f"{section}: two of them overlap. Give each cell to only one.")
    return cells, rest if comm.allreduce(rest.dat.data_ro.sum()) > 0 else None


@no_annotations
def share_of(domain: Domain, cells: Value) -> Value:
    """Of the volume round each node."""
    if not isinstance(cells, Expr):
        return cells
    v, dx = fd.TestFunction(domain.space), domain.dx(lumped=True)
    share = fd.Function(domain.space)
    share.mean_of = top, bottom = cells * v * dx, v * dx  # So it follows the shape and any layout.
    share.dat.data_wo[:] = fd.assemble(top).dat.data_ro / fd.assemble(bottom).dat.data_ro
    return share


def _describe_unfilled(domain: Domain, named: Mapping[Part, Any]) -> str:
    taken = {domain.region_number(part, "") for part in named}
    names = {number: name for name, number in domain.regions.items()}
    left = [f"'{names.get(n, n)}'" for n in domain.region_numbers if n not in taken]
    what = f"region {', '.join(left)}" if left else "the cells outside the named regions"
    return f"material: none is given for {what}. Give each region one, or give a default."
