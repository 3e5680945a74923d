"""A melting problem: its domain, materials, boundary conditions, flow and initial state."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import firedrake as fd
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..calculus import depends_on, leaves, substitute, unknown
from ..errors import InputError, InputWarning
from .boundary import Boundary
from .curves import Curve
from .domain import Domain, Part
from .fields import Field, Given, Value, expression, present
from .flow import Buoyancy, linear_density
from .heat import Variables
from .material import Material, Phases, by_phase
from .regions import Region, by_axis, describe_unfilled, divide, share_of
from .sides import controlled_sides, read_sides, refuse_on_the_axis
from .states import StateVariable, by_name
from .units import absolute_zero, warn_of_other_unit

ByRegion: TypeAlias = Field | Mapping[Part | None, Field]

_SAMPLED = ("temperature", "solid_fraction", "conductivity", "conductance", "velocity", "gravity")
_MAY_BE_CURVES = ("conductivity", "conductance", "heat_transfer", "emissivity")


@dataclass(frozen=True)
class Piece:
    """Some cells, and the fields that hold in them. ``key`` names their section."""

    key: str
    cells: Value
    fields: tuple[Any, ...]


class Problem:
    """Everything that is given, as UFL expressions in the coordinates and in ``self.time``.

    A boundary that is not in ``boundaries`` is insulated. ``controlled`` names the boundary, or
    several, that take the flux of a control. ``regions`` gives parts of the mesh a material other
    than ``material``. The initial temperature is by default the melting point, and the inflow the
    state at the boundary. ``gravity`` turns on buoyant flow, in place of a given ``velocity``;
    ``density_law`` then gives the liquid's density at a temperature, if it is not linear.
    ``contacts`` gives a conductance to pairs of regions that `with_contacts` has parted. The
    source and the initial state may map regions to fields, with the key None for the rest.
    Each of ``terms`` takes the `Variables` and returns a form that is added
    to the left side of the weak heat equation. ``states`` declares further states.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry | Domain,
        *,
        material: Material | None = None,
        regions: Mapping[Part, Material] | None = None,
        boundaries: Mapping[Part, Boundary] | None = None,
        controlled: Part | Sequence[Part] = (),
        contacts: Mapping[tuple[Part, Part], Field | Curve] | None = None,
        source: ByRegion | None = None,
        velocity: Field | Sequence[Field] | None = None,
        gravity: Field | Sequence[Field] | None = None,
        density_law: Callable[[Expr], Expr] | None = None,
        inflow_temperature: Field | None = None,
        inflow_solid_fraction: Field | None = None,
        initial_temperature: ByRegion | None = None,
        initial_solid_fraction: ByRegion = 1.0,
        units: str = "none",
        terms: Sequence[Callable[[Variables], ufl.Form]] = (),
        states: Sequence[StateVariable] = (),
    ) -> None:
        self.domain = mesh if isinstance(mesh, Domain) else Domain(mesh)
        self.units = units
        self.absolute_zero = absolute_zero(units)
        self.terms = tuple(terms)
        # Not a Constant, some functions of which UFL would work out once and for all.
        self.time = fd.Function(fd.FunctionSpace(self.domain.mesh, "R", 0), name="time")
        #: The user's fields, to be checked before a run.
        self.given: list[Given] = []

        #: What stands for the temperature in those that depend on it, which are listed apart.
        self.temperature = unknown()
        self.curves: list[tuple[Given, Value]] = []
        self.regions = self._regions(material, regions or {})
        self.sides = read_sides(self.domain, boundaries or {}, units, self.field)
        self.controlled = controlled_sides(self.domain, self.sides, controlled)
        self.contacts = self._contacts(contacts or {})
        self.sources = [
            p for p in self._pieces("heating", source=source) if p.fields[0] is not None
        ]
        self.velocity = self.field(velocity, "flow.velocity", shape=(self.domain.dimension,))
        self.buoyancy = self._buoyancy(gravity, density_law)
        for side in self.sides:
            refuse_on_the_axis(self.domain, side)
        self.initial = self._pieces(
            "initial", temperature=initial_temperature, solid_fraction=initial_solid_fraction
        )
        if units == "SI" and any(piece.fields[0] is None for piece in self.initial):
            self._warn_of_no_start()
        self.states = by_name(states)
        self.initial_states = {
            name: self.field(0 if s.initial is None else s.initial, f"initial.states[{name}]")
            for name, s in self.states.items()
        }
        self.inflow = None
        if inflow_temperature is not None or inflow_solid_fraction is not None:
            if velocity is None:
                raise InputError("flow.inflow: there is no velocity to carry it in. Give one.")
            self.inflow = self._condition("flow.inflow", inflow_temperature, inflow_solid_fraction)

    def describe(self, field: Any, name: str, shape: tuple[int, ...] = (), **limits: Any) -> Given:
        """A user's field as a UFL expression, with the range that its name and ``limits`` imply."""
        if name.endswith(("temperature", "ambient")):
            limits |= {"low": self.absolute_zero, "is_temperature": True}
        elif name.endswith(("solid_fraction", "emissivity")):
            limits |= {"low": 0, "high": 1}
        elif name.endswith(("conductance", "heat_transfer")):
            limits |= {"low": 0}
        kind = name.rpartition(".")[2].partition("[")[0]
        limits["is_sampled"] = not name.startswith("initial") and kind in _SAMPLED
        temperature = self.temperature if kind in _MAY_BE_CURVES else None
        found = expression(
            field, self.domain, self.time, name, shape, limits.get("boundary"), temperature
        )
        return Given(name, found, **limits)

    def field(
        self, field: Any, name: str, shape: tuple[int, ...] = (), cells: Value = 1.0, **limits: Any
    ) -> Any:
        """The expression of a field of the problem, noted for checking. None stays None."""
        if field is None:
            return None
        given = self.describe(field, name, shape, **limits)
        if depends_on(given.expression, self.temperature):
            self.curves.append((given, cells))
        else:
            self.given.append(replace(given, cells=cells))
        return given.expression

    def warn_of_other_unit(self, name: str, temperature: float) -> None:
        material = self.leading_region.material
        melting_point = present(material.melting_range[0]) if material.melts else None
        warn_of_other_unit(name, temperature, self.units, melting_point)

    def _warn_of_no_start(self) -> None:
        material = self.leading_region.material
        if material.melting_point is None and material.solidus is None:
            warnings.warn(
                "initial.temperature: missing, and there is no melting point to start from, so "
                "the run starts at 0 K. Give it.",
                InputWarning,
                stacklevel=3,
            )

    @property
    def melting_cells(self) -> Value:
        """1 in the cells whose material can melt, 0 in the others."""
        return sum(region.cells for region in self.regions if region.material.melts)

    @property
    def leading_region(self) -> Region:
        """The first region that melts, or else the first. Its material sets the scales."""
        return max(self.regions, key=lambda region: region.material.melts)

    @property
    def temperature_unit(self) -> Value:
        """Latent heat over the liquid's heat capacity; 1 if nothing melts."""
        return self.leading_region.material.temperature_unit

    @property
    def temperature_scale(self) -> float:
        return present(self.temperature_unit)

    @property
    @no_annotations
    def conductivity_scale(self) -> float:
        """The liquid's present conductivity, averaged over the domain if it is a field."""
        conductivity, cells, dx = (
            self.liquid_conductivity,
            self.leading_region.cells,
            self.domain.dx(),
        )
        if self.is_uniform(conductivity):
            return present(conductivity)
        return float(fd.assemble(conductivity * cells * dx) / fd.assemble(cells * dx))

    @property
    def liquid_conductivity(self) -> Expr:
        """At the liquidus, as the mean over the axes."""
        region = self.leading_region
        axes = [region.material.usual(phases).liquid for phases in region.conductivities]
        mean = ufl.as_ufl(sum(axes) / len(axes) if len(axes) > 1 else axes[0])
        return substitute(mean, {self.temperature: ufl.as_ufl(region.material.melting_range[1])})

    def _buoyancy(
        self, gravity: Any, density_law: Callable[[Expr], Expr] | None
    ) -> Buoyancy | None:
        if gravity is None:
            if density_law is not None:
                raise InputError("flow.density: has no effect without flow.gravity. Give that too.")
            return None
        material = self.leading_region.material
        liquids = {repr(region.material) for region in self.regions if region.material.melts}
        if self.velocity is not None:
            raise InputError(
                "flow.gravity: solves for the velocity, so give either this or flow.velocity."
            )
        if self.domain.dimension == 1:
            raise InputError("flow.gravity: is not available on a 1D mesh. Use a 2D or 3D one.")
        if len(liquids) != 1:
            raise InputError(
                "flow.gravity: needs exactly one material that melts, with latent heat above 0."
            )
        if material.viscosity is None:
            raise InputError(
                "material.viscosity: missing. Buoyant flow needs the liquid's dynamic viscosity."
            )
        if material.expansion is None and density_law is None:
            raise InputError(
                "material.expansion: missing. Buoyant flow needs it, or a density law."
            )
        field = self.field(gravity, "flow.gravity", shape=(self.domain.dimension,))
        if self.domain.axisymmetric and isinstance(field[0], ufl.classes.ScalarValue):
            raise InputError(
                "flow.gravity: on an axisymmetric mesh it must point along the axis, which is y. "
                "Give 0 as its first component, or use a 3D mesh."
            )
        return Buoyancy(field, material, density_law or linear_density(material))

    def _condition(
        self, name: str, temperature: Field | None, solid_fraction: Field | None
    ) -> tuple[Expr | None, Expr]:
        fraction = 1.0 if solid_fraction is None else solid_fraction
        return (
            self.field(temperature, f"{name}.temperature"),
            self.field(fraction, f"{name}.solid_fraction"),
        )

    def _regions(self, default: Material | None, named: Mapping[Part, Material]) -> list[Region]:
        cells, rest = divide(self.domain, named, "material.regions.{}".format)
        regions = [self._region(f"material.regions.{p}", named[p], cells[p]) for p in named]
        if rest is None:
            return regions
        if named and default is None:
            raise InputError(describe_unfilled(self.domain, named))
        return [self._region("material", default or Material(), rest), *regions]

    def _region(self, key: str, material: Material, cells: Value) -> Region:
        if material.units not in (None, self.units):
            raise InputError(
                f"{key}: is in the units '{material.units}', not '{self.units}'. Use one system."
            )
        if self.units != "none" and (missing := material.defaults()):
            taken = ", ".join(f"{name} = {int(name != 'melting_point')}" for name in missing)
            warnings.warn(
                f"{key}: gives no {', '.join(missing)}, so it is taken to have {taken}, in SI "
                "units. Give what is missing, or the name of a material in the library.",
                InputWarning,
                stacklevel=4,
            )
        solidus = present(material.melting_range[0])
        if material.melts and self.units == "SI" and solidus != 0:
            warn_of_other_unit(f"{key}.melting_point", solidus, self.units, None)
        for name, value in material.properties():
            if isinstance(value, Curve):
                self._note_curve(f"{key}.{name}", value, cells, is_alone=name[0] != "c")
        if material.enthalpy is not None:
            self._note_curve(f"{key}.enthalpy", material.enthalpy, cells, low=-math.inf)
        axes = by_axis(material.conductivity, self.domain.dimension, f"{key}.conductivity")
        conductivities = [self._conductivity(name, value, cells) for name, value in axes]
        return Region(key, material, conductivities, cells, share_of(self.domain, cells))

    def _note_curve(
        self, name: str, curve: Curve, cells: Value, *, is_alone: bool = False, low: float = 0
    ) -> None:
        found = ufl.as_ufl(curve(self.temperature))
        if is_alone and not self.is_uniform(found):
            raise InputError(f"{name}: may vary with the temperature, but not in space or time.")
        self.curves.append((Given(name, found, low, low_allowed=False), cells))

    def _conductivity(self, name: str, value: Any, cells: Value) -> Phases:
        def read(phase: Any) -> Any:
            if isinstance(phase, Curve):
                found = ufl.as_ufl(phase(self.temperature))
                return phase if self.is_uniform(found) else found
            return self.field(phase, name, cells=cells, low=0, low_allowed=False)

        return Phases(*map(read, value)) if isinstance(value, Phases) else by_phase(read(value))

    def is_uniform(self, field: Expr) -> bool:
        """Whether it varies neither in space nor in time."""
        return not leaves(field, ufl.SpatialCoordinate) and all(
            f.ufl_element().family() == "Real" and f is not self.time and not hasattr(f, "record")
            for f in leaves(field, fd.Function)
        )

    def _pieces(self, section: str, **fields: Any) -> list[Piece]:
        """Each field may map regions to fields, in which the key None stands for the rest."""
        maps = {name: f if isinstance(f, Mapping) else {None: f} for name, f in fields.items()}
        named = dict.fromkeys(part for given in maps.values() for part in given if part is not None)
        cells, rest = divide(self.domain, named, f"{section}.regions.{{}}".format)
        places = [(f"{section}.regions.{part}", part, cells[part]) for part in named]
        return [
            Piece(
                key,
                within,
                tuple(
                    self.field(given.get(part, given.get(None)), f"{key}.{name}", cells=within)
                    for name, given in maps.items()
                ),
            )
            for key, part, within in [*[(section, None, rest)] * (rest is not None), *places]
        ]

    def _contacts(self, contacts: Mapping[tuple[Part, Part], Any]) -> list[Piece]:
        domain, pieces = self.domain, {}
        for index, (pair, conductance) in enumerate(contacts.items()):
            key = f"contact[{index}]"
            numbers = frozenset(domain.region_number(part, f"{key}.between") for part in pair)
            if numbers not in domain.gaps or numbers in pieces:
                raise InputError(f"{key}: name each pair once, and give it to with_contacts too.")
            cells = domain.indicator([domain.gaps[numbers]])
            field = self.field(conductance, f"{key}.conductance", cells=cells)
            pieces[numbers] = Piece(key, cells, (field,))
        if len(pieces) < len(domain.gaps):
            raise InputError(
                "contacts: give a conductance for each pair that with_contacts parted."
            )
        return list(pieces.values())
