"""One implicit step of a problem's heat equation, put together from its terms."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..calculus import Tame, depends_on, substitute
from . import advection, heat
from .by_phase import Phases, by_phase
from .curves import Curve, at
from .exchanges import Exchanges, LoadRule, PointRule, mean_by
from .fields import present
from .flow import FlowEquation
from .forms import total
from .material import Material
from .phase import PhaseLaw
from .problem import Problem
from .regions import MaterialRegion
from .states import state_equations

#: Among what a step reads of the past, the time over which it stores heat.
STORING = "storing"


def _usual_temperature(problem: Problem) -> float:
    """Where the leading material melts, or else 0 °C."""
    material = problem.leading_region.material
    return (
        present(material.melting_range[0]) if material.melts else 273.15 * (problem.units == "SI")
    )


class HeatEquation:
    """The residual of a step, in P1 functions that stand for its unknown and its data.

    The unknown is ``enthalpy``. The functions in ``closures`` follow from it node by node.
    ``step`` is the length of the step, and ``load_of`` averages the data over it. With
    ``upwind``, it holds the terms of a given velocity, which brings in the enthalpy ``inflow``.
    """

    def __init__(
        self,
        problem: Problem,
        law: PhaseLaw,
        step: Expr,
        load_of: LoadRule,
        *,
        upwind: bool = False,
        inflow: Expr | None = None,
        point_of: PointRule | None = None,
    ) -> None:
        self._problem, self._law = problem, law
        space = problem.domain.space
        self.enthalpy, self.advected, self.flux, self.temperature, self.solid_fraction = (
            fd.Function(space, name=name)
            for name in ("enthalpy", "advected", "flux", "temperature", "solid_fraction")
        )
        self.closures: dict[fd.Function, Expr] = {
            self.temperature: law.temperature(self.enthalpy),
            self.solid_fraction: law.solid_fraction(self.enthalpy),
        }
        #: Those of the closures that follow from the temperature, in terms of it.
        self.of_temperature: dict[fd.Function, Expr] = {}
        #: Those that are temperatures counted from a solidus or from ``level``, as Kirchhoff's are.
        self.potentials: list[fd.Function] = []
        # Counted from 0 K, conduction's rounding would make heat that Celsius does not.
        self.level, self._excess = _usual_temperature(problem), self.temperature
        if self.level:
            self._excess = self._closure(self.closures[self.temperature] - self.level)
            self.of_temperature[self._excess] = self.temperature - self.level
            self.potentials.append(self._excess)
        self._coefficients: dict[Expr, fd.Function] = {}
        self.test = v = fd.TestFunction(space)
        lumped = problem.domain.dx(lumped=True)
        variables = heat.Variables(self.temperature, self.solid_fraction, self.flux, problem.time)
        #: The equations of the declared states.
        self.states = state_equations(problem.states, variables, problem.domain)

        #: What a step reads besides the enthalpy: by its name in the state before, or `STORING`.
        self.past: dict[str, fd.Function] = {**law.history, **problem.circuit.before}
        if problem.initial_steady:
            self.past[STORING] = fd.Function(problem.time.function_space(), name=STORING)
        storing = self.past.get(STORING, step)
        tested = replace(variables, test=v)
        self.outside = outside = Exchanges(
            problem, tested, self.level, self._excess, self._coefficient, point_of
        )
        self.ambients, self.transfers = outside.ambients, outside.transfers_by(load_of)
        self.conductances = outside.conductances_by(load_of)
        self.equipment_numbers = problem.circuit.numbers(storing, mean_by(load_of))
        self.sources, self.exchanges = outside.losses(load_of)
        self.flow = None
        if problem.buoyancy is not None:
            self.flow = FlowEquation(
                problem.domain,
                problem.buoyancy,
                problem.melting_cells,
                problem.liquid_conductivity,
                self.temperature,
                self._superheat(problem.buoyancy.material),
                v,
                step,
                problem.sides,
            )
        conduction = total(self._conduction())
        #: All the terms of a given velocity, and those of them that only keep it monotone.
        self.advection = self.upwinding = total([])
        if upwind:
            # An inlet that followed the new state could heat itself, and have several solutions.
            self._advect(self.advected if inflow is None else inflow)
        self.residual = total(
            [
                heat.storage(self.enthalpy, self.advected, storing, v, lumped),
                conduction,
                *([self.flow.heat_terms] if self.flow else []),
                self.advection,
                self.sources,
                *self.exchanges.values(),
            ]
        )

    @property
    def variables(self) -> list[fd.Function]:
        """The functions that stand for a step's unknowns and for the state before it."""
        flow = [self.flow.flow, self.flow.old, self.flow.old_solid] if self.flow else []
        declared = [state.symbol for state in self.states.values()]
        own = [self.enthalpy, self.advected, self.flux, *self.closures, *self._law.history.values()]
        storing = [self.past[STORING]] if STORING in self.past else []
        return [*own, *flow, *declared, *self.ambients.values(), *storing]

    @property
    def state_symbols(self) -> dict[str, fd.Function]:
        """By name, the function that stands for each field or number of a state."""
        return {
            "enthalpy": self.enthalpy,
            "temperature": self.temperature,
            "solid_fraction": self.solid_fraction,
            **({"flow": self.flow.flow} if self.flow else {}),
            **{name: f for name, f in self._law.history.items() if name != "solid_fraction"},
            **self._problem.circuit.temperatures,
            **{symbol.name(): symbol for symbol in self.ambients.values()},
            **{name: state.symbol for name, state in self.states.items()},
        }

    @property
    def carried_names(self) -> tuple[str, ...]:
        """The parts of a state that the next step reads."""
        solid = ["solid_fraction"] * bool(self.flow or self._law.history)
        flow = ["flow"] * bool(self.flow)
        return ("enthalpy", *solid, *flow, *self._problem.circuit.before, *self.states)

    def _conduction(self) -> Iterable[ufl.Form]:
        problem, v = self._problem, self.test
        dx = problem.domain.conducting_dx()
        for region in problem.regions:
            is_isotropic = len(region.conductivities) == 1
            for axis, phases in enumerate(region.conductivities):
                conductivity, potential = self._kirchhoff(region.material, phases)
                along = None if is_isotropic else axis
                yield heat.conduction(potential, region.conducting * conductivity, v, dx, along)
        for contact in problem.contacts:
            across = self._coefficient(contact.fields[0]) * problem.domain.gap_thickness()
            yield heat.conduction(self._excess, contact.cells * across, v, dx)

    def _advect(self, inflow: Expr) -> None:
        problem, law, test = self._problem, self._law, self.test
        v, domain = problem.velocity, problem.domain
        dx, speed = domain.dx(degree=1), advection.inlet_speed(v, domain)
        upwinding, central, added = advection.Upwinding(v, domain), [], []
        enthalpies = (law.own_enthalpies(enthalpy) for enthalpy in (self.enthalpy, inflow))
        for region, part, own, entering in zip(
            problem.regions, law.parts(), *enthalpies, strict=True
        ):
            cells, moved, entering = region.cells, self._closure(own), self._closure(entering)
            central.append(advection.transport(moved, cells * v, test, dx))
            central.append(advection.entry(moved, entering, cells * speed, test, domain.ds()))
            added.append(upwinding(moved, cells, test, dx))
            # Latent heat is not conducted, so it alone is always upwinded in full.
            sensible = [moved]
            if region.material.melts:
                sensible = list(map(self._closure, part.law.sensible_parts(own)))
            for phase, warmth in enumerate(sensible):
                share = upwinding.needless_share(self._diffusivity(region, phase))
                added.append(upwinding(warmth, -cells * share, test, dx))
        self.advection, self.upwinding = total([*central, *added]), total(added)

    def _diffusivity(self, region: MaterialRegion, phase: int) -> Expr:
        """Of the solid (0) or the liquid (1), along the axis that conducts least."""
        material = region.material
        least = reduce(ufl.min_value, (material.usual(k)[phase] for k in region.conductivities))
        # A conductivity in both place and temperature has no usual value, so it is not counted on.
        is_known = not depends_on(least, self._problem.data.temperature)
        return least / material.volumetric_heat_capacity[phase] if is_known else ufl.as_ufl(1e-100)

    def _kirchhoff(self, material: Material, phases: Phases) -> tuple[Expr, Expr]:
        """A conductivity and a potential. Where it can, the potential takes all that T changes."""
        T = self._problem.data.temperature
        phases = phases if material.melts else by_phase(phases.solid)
        is_looping = material.has_hysteresis and repr(phases.solid) != repr(phases.liquid)
        if is_looping or any(depends_on(phase, T) for phase in phases):
            solid, liquid = (self._coefficient(ufl.as_ufl(at(phase, T))) for phase in phases)
            # No potential tells two curves apart. The share before the step keeps it monotone.
            share = self._law.history["solid_fraction"] if is_looping else self.solid_fraction
            blend = (liquid - solid) * (1 - share) if phases[0] is not phases[1] else 0
            return solid + blend, self._excess
        if phases.solid is phases.liquid and not isinstance(phases.solid, Curve):
            return phases.solid, self._excess
        self.potentials.append(self._closure(self._law.potential(self.enthalpy, material, phases)))
        return material.usual(phases).solid, self.potentials[-1]

    def _coefficient(self, field: Expr) -> Expr:
        """One that depends on the temperature is a function that follows from it at the nodes."""
        T = self._problem.data.temperature
        if not depends_on(field, T):
            return field
        if field not in self._coefficients:
            law = Tame(substitute(field, {T: self.temperature}))
            in_enthalpy = substitute(law, {self.temperature: self.closures[self.temperature]})
            self._coefficients[field] = self._closure(in_enthalpy)
            self.of_temperature[self._coefficients[field]] = law
        return self._coefficients[field]

    def _closure(self, law: Expr) -> fd.Function:
        function = fd.Function(self._problem.domain.space)
        self.closures[function] = law
        return function

    def _superheat(self, material: Material) -> Expr:
        """The liquid's enthalpy above that at the liquidus."""
        liquidus = ufl.as_ufl(material.melting_range[1])
        if not material.is_curved or material.remembers or material.melted_share is not None:
            return material.volumetric_heat_capacity.liquid * (self.temperature - liquidus)
        liquid = material.sensible_heats()[2]
        return self._closure(liquid(self.closures[self.temperature]) - liquid(liquidus))
