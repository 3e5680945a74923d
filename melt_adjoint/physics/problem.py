"""A melting problem: its domain, materials, boundary conditions, flow and initial state."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import firedrake as fd
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..calculus import substitute
from ..errors import InputError, InputWarning, about
from .boundary import Boundary
from .buoyancy import read_buoyancy
from .circuit import Circuit
from .curves import Curve
from .domain import Domain, Part
from .equipment import Channel, Lump
from .fields import Field, Value, present
from .given import GivenData
from .heat import Variables
from .layout import Layout
from .material import Material
from .motion import Motion
from .regions import MaterialRegion, read_by_region, read_contacts, read_regions, with_layout
from .sides import controlled_sides, read_sides, refuse_on_the_axis
from .states import StateVariable, by_name
from .units import ROOM_TEMPERATURE, warn_of_other_unit

ByRegion: TypeAlias = Field | Mapping[Part | None, Field]


class Problem:
    """Everything that is given, as UFL expressions in the coordinates and in ``self.time``.

    A field is a number, a UFL expression, a function of the time that returns one, or a `Table`.
    The source and the initial state may also map regions to fields, with None for the rest.

    Args:
        mesh: A Firedrake mesh, or a `Domain`.
        material: That of all cells outside ``regions``; by default the paper's.
        regions: A material for each named or numbered region.
        boundaries: A `Boundary` for each named or numbered one. The others are insulated.
        controlled: The boundary, or several, that take the flux of a control.
        contacts: A conductance for each pair of regions that `with_contacts` has parted.
        source: Heat per volume and time.
        velocity: A given flow, with a field for each axis.
        gravity: Turns on buoyant flow, in place of a given velocity.
        density_law: The liquid's density at a temperature, for buoyancy that is not linear.
        inflow_temperature: Of what the velocity brings in; by default the state at the boundary.
        inflow_solid_fraction: Likewise.
        initial_temperature: By default the melting point.
        initial_solid_fraction: It matters where the material starts at its melting point.
        units: "none", "SI" or "SI-celsius".
        terms: Each takes the variables ``v`` and returns a form for the heat equation's left side.
        states: Further states, each a `StateVariable`.
        equipment: Each `Lump` and `Channel`.
        initial_steady: Whether to start from the steady state of the data at time 0.
        periodic: Whether a run is the cycle that repeats itself. With either, the initial data
            are only where the search for the start begins.
        layout: A second material that takes the place of the others, cell by cell.
    """

    #: How a case's sizes move the mesh.
    motion: Motion | None = None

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
        equipment: Sequence[Lump | Channel] = (),
        initial_steady: bool = False,
        periodic: bool = False,
        layout: Layout | None = None,
    ) -> None:
        self.domain = mesh if isinstance(mesh, Domain) else Domain(mesh)
        self.data = data = GivenData(self.domain, units)
        self.units, self.absolute_zero, self.time = units, data.absolute_zero, data.time
        #: The fields that do not depend on the temperature, and what reads a further one.
        self.given, self.describe = data.fields, data.describe
        self.terms = tuple(terms)
        self.initial_steady, self.periodic = initial_steady, periodic
        self.circuit = Circuit(data, equipment)

        self.regions = read_regions(data, material, regions or {})
        self.layout = layout
        if layout is not None:
            if velocity is not None or gravity is not None:
                raise InputError(
                    "design: a layout is found in conduction alone. Remove the flow, and add it to "
                    "check the result."
                )
            self.regions = with_layout(data, self.regions, layout)
        self.sides = read_sides(data, boundaries or {})
        self.controlled = controlled_sides(self.domain, self.sides, controlled)
        self.contacts = read_contacts(data, contacts or {})
        sources = read_by_region(data, "heating", source=source)
        self.sources = [source for source in sources if source.fields[0] is not None]
        self.velocity = data.add(velocity, "flow.velocity", shape=(self.domain.dimension,))
        materials = [region.material for region in self.regions]
        self.buoyancy = read_buoyancy(
            data, materials, gravity, density_law, has_velocity=velocity is not None
        )
        for side in self.sides:
            refuse_on_the_axis(self.domain, side)
            self.circuit.join(side)
            if side.slips and self.buoyancy is None:
                raise InputError(
                    f"boundary.{side.name}.slip: has no effect without flow.gravity. Remove it."
                )
        self.circuit.check_joined()
        if initial_steady:
            with about("initial.steady or time.steady"):
                self._check_steady()
        is_guess = (initial_steady or periodic) and not self.leading_region.material.melts
        if is_guess and units == "SI":  # Radiation has no slope at 0 K.
            given = initial_temperature
            given = dict(given) if isinstance(given, Mapping) else {None: given}
            initial_temperature = given | {
                None: ROOM_TEMPERATURE if given.get(None) is None else given[None]
            }

        self.initial = read_by_region(
            data, "initial", temperature=initial_temperature, solid_fraction=initial_solid_fraction
        )
        if units == "SI" and any(piece.fields[0] is None for piece in self.initial):
            self._warn_of_no_start()
        self.states = by_name(states)
        for name in self.states.keys() & self.circuit.temperatures.keys():
            raise InputError(f"states: '{name}' is the name of a lump or an outlet. Rename one.")
        self.initial_states = {
            name: data.add(0 if s.initial is None else s.initial, f"initial.states[{name}]")
            for name, s in self.states.items()
        }
        self.inflow = None
        if inflow_temperature is not None or inflow_solid_fraction is not None:
            if velocity is None:
                raise InputError("flow.inflow: there is no velocity to carry it in. Give one.")
            fraction = 1.0 if inflow_solid_fraction is None else inflow_solid_fraction
            self.inflow = (
                data.add(inflow_temperature, "flow.inflow.temperature"),
                data.add(fraction, "flow.inflow.solid_fraction"),
            )

    def _check_steady(self) -> None:
        if self.buoyancy is not None:
            raise InputError(
                "a steady state is not available with flow.gravity, since a buoyant flow need "
                "not come to rest. Run until it has settled."
            )
        if self.velocity is not None and any(r.material.has_hysteresis for r in self.regions):
            raise InputError(
                "a steady state is not available for a material with `freezing` that moves. "
                "Give it the one curve that applies."
            )
        outer = (s for s in self.sides if self.circuit.part_of(s.fields.get("ambient")) is None)
        is_open = any(side.fields.keys() & {"temperature", "ambient"} for side in outer)
        if not (is_open or self.velocity is not None or self.terms or self.circuit.is_open):
            raise InputError(
                "nothing takes heat away, so there is no one steady state. Give "
                "a boundary a temperature, or a heat_transfer to an ambient."
            )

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
    def named_states(self) -> list[str]:
        """The parts of a state that its user has named: lumps, outlets and declared states."""
        return [*self.circuit.temperatures, *self.states]

    @property
    def melting_cells(self) -> Value:
        """1 in the cells whose material can melt, 0 in the others."""
        return sum(region.cells for region in self.regions if region.material.melts)

    @property
    def meltable_share(self) -> Value:
        """Of each cell. It differs from `melting_cells` under a layout."""
        return sum(region.filled for region in self.regions if region.material.melts)

    @property
    def leading_region(self) -> MaterialRegion:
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
        conductivity, cells = self.liquid_conductivity, self.leading_region.cells
        if self.data.is_uniform(conductivity):
            return present(conductivity)
        dx = self.domain.dx()
        return float(fd.assemble(conductivity * cells * dx) / fd.assemble(cells * dx))

    @property
    def liquid_conductivity(self) -> Expr:
        """At the liquidus, as the mean over the axes."""
        region = self.leading_region
        axes = [region.material.usual(phases).liquid for phases in region.conductivities]
        mean = ufl.as_ufl(sum(axes) / len(axes) if len(axes) > 1 else axes[0])
        return substitute(
            mean, {self.data.temperature: ufl.as_ufl(region.material.melting_range[1])}
        )
