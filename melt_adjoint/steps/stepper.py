"""The step that advances a state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, no_annotations, stop_annotating
from ufl.core.expr import Expr

from ..arrays import Array, at_vertices, function_like, nodes_on, read, write
from ..errors import InputError, SolveError, suggestion
from ..linear.ksp import is_large
from ..physics.equation import HeatEquation
from ..physics.fields import Field, number
from ..physics.heat import Variables
from ..physics.interface import InterfaceLaw
from ..physics.problem import Problem
from ..physics.regions import RegionFields
from ..taping.nodal.functions import NodalFunction, at_nodes
from ..taping.operations import Nodal
from ..taping.symbols import Symbols
from ..taping.tape import values_of
from ..taping.values import Symbol, is_number
from .declared import DeclaredStates
from .extrapolation import Extrapolation
from .flow.step import FlowStep
from .given.averages import Averages, IntegrationDomains, mean_at_instant
from .given.checks import FieldCheck, warn_of_obtuse_cells
from .given.initial_state import InitialEnthalpy
from .given.resolution import Resolution
from .given.validator import Validator
from .heat.pullback import PullBack
from .heat.step import HeatStep
from .schemes import advection_scheme, phase_law
from .state import State
from .times import TimeGrid


class Stepper:
    """Advances a problem by implicit steps, on the tape if one is recording.

    Args:
        problem: What is to be solved.
        time_step: The length of a step, unless an instant or the end cuts it short.
        smoothing: The Heaviside's width, in latent heat over heat capacity; 0 is the exact step.
        heaviside: The paper's "linear" ramp, or a "smooth", twice-differentiable one.
        petsc: Options for the linear solver.
        advection: How a given velocity acts. The paper's "characteristics" is the default for
            one material without units, and "upwind" otherwise.
        instants: Times at which a step must end. Whole steps go on from each.
        order: 1 for implicit Euler. With 2, each step is of second order, and takes four
            solves. Buoyant flow and the paper's characteristics stay of first order.
    """

    @no_annotations
    def __init__(
        self,
        problem: Problem,
        time_step: float,
        *,
        smoothing: float = 1e-6,
        heaviside: str = "linear",
        petsc: Mapping[str, Any] | None = None,
        advection: str | None = None,
        instants: Iterable[float] = (),
        order: int = 1,
    ) -> None:
        self.problem = problem
        self.grid = TimeGrid(number(time_step, "time.step", 0, above=True), instants)
        self.space = space = problem.domain.space
        self.symbols = symbols = Symbols(space, problem.time, self.time_step)
        self.law = phase_law(problem, number(smoothing, "solver.smoothing", 0), heaviside)
        self.integration_domains = IntegrationDomains(problem.domain)
        self.volumes = self.integration_domains.sizes(None)
        self.averages = Averages(self.integration_domains, symbols)
        #: How a given velocity acts; None without one.
        self.advection = advection_scheme(problem, advection)
        inflow = problem.inflow and self._inflow(*problem.inflow)
        self.equation = equation = HeatEquation(
            problem,
            self.law,
            symbols.step,
            self.averages,
            upwind=self.advection == "upwind",
            inflow=inflow,
        )
        for variable in equation.variables:
            symbols.declare(variable)
        #: For each name in a state, what stands for it in forms and nodal expressions.
        self.state_symbols: dict[str, Symbol] = dict(equation.state_symbols)
        #: The names in a state that the next step reads.
        self.carried = equation.carried_names
        warn_of_obtuse_cells(problem.domain, symbols.ranks)

        #: The nodes of each side with a fixed temperature. At a corner the later side counts.
        self.fixed_nodes = {}
        fixed = np.zeros(len(self.volumes), dtype=bool)
        wall = symbols.adopt(self.law.solidus)
        for side in reversed([side for side in problem.sides if "temperature" in side.fields]):
            nodes = self.fixed_nodes[side.name] = nodes_on(space, side.number) & ~fixed
            fixed = fixed | nodes
            here = ufl.gt(symbols.fixed(nodes.astype(float)), 0)
            wall = ufl.conditional(here, at_nodes(side.fields["temperature"], symbols), wall)

        self.heat_step = HeatStep(symbols, equation, self.law, self.volumes, fixed, petsc or {})
        self.flow_step = None
        if equation.flow is not None:
            capacity = problem.leading_region.material.typical_heat_capacity
            slow_speed = problem.conductivity_scale / capacity / problem.domain.shortest_side
            self.flow_step = FlowStep(symbols, self.heat_step, equation, slow_speed)
        #: Whether `HeatStep.inexactly` saves work. The flow's iteration needs the heat exactly.
        self.gains_by_inexact_solves = equation.flow is None and is_large(
            space.dim(), problem.domain.dimension
        )
        laws = (equation.temperature, equation.solid_fraction)
        self._close = Nodal(
            symbols, [equation.enthalpy], {v: symbols.adopt(equation.closures[v]) for v in laws}
        )
        #: (temperature, solid fraction) -> enthalpy, node by node.
        self.enthalpy_of = self._enthalpy(laws, self.law.enthalpy_of(*laws))
        self._dirichlet = self.inflow = self.pull_back = None
        if self.fixed_nodes:
            dirichlet = self.law.enthalpy(wall, equation.advected)
            self._dirichlet = self._enthalpy([symbols.time, equation.advected], dirichlet)
        if self.advection == "characteristics":
            self.inflow = None if inflow is None else self._enthalpy([symbols.time], inflow)
            self.pull_back = PullBack(
                symbols, problem.domain, self._velocity, inflow=bool(self.inflow)
            )
        self._initial = InitialEnthalpy(problem, self.law, symbols, problem.initial)
        self._declared = DeclaredStates(problem, equation, self.integration_domains, symbols)
        if order not in (1, 2):
            raise InputError(f"time.order: give 1 or 2, not {order!r}.")
        is_plain = self.flow_step is None and self.pull_back is None
        self._step: Callable[[State, fd.Function, float, float], State] = self._euler_step
        self.solves_per_step = 1
        if order == 2 and is_plain:
            carried = {name: self.state_symbols[name] for name in ("enthalpy", *problem.states)}
            self._step = Extrapolation(symbols, carried, self._euler_step, self._completed)
            self.solves_per_step, self.heat_step.repeats = Extrapolation.SOLVES, True
        self._no_flux = fd.Function(space, name="flux")
        self.validator = Validator(problem, symbols, self.carried)
        for name, value in {"time.step": time_step, "solver.smoothing": smoothing}.items():
            self.validator.frozen.add(name, value)
            symbols.freeze(name, value)
        if isinstance(self.law, InterfaceLaw):
            self.validator.frozen.add("the order in which the materials melt", self.law.order)

    @property
    def time_step(self) -> float:
        return self.grid.time_step

    def initial_state(self) -> State:
        """Check the initial data, and start from them.

        Returns:
            The problem's state at time 0.
        """
        self.validator.values()
        self.validator.fields([0.0], initial=True)
        state = self.unchecked_start(AdjFloat(0.0))
        self.validator.curves(state)
        return state

    def unchecked_start(self, time: AdjFloat) -> State:
        return self.state_of(time, self._initial(time))

    def start_reads(self, functions: Iterable[fd.Function]) -> bool:
        """Whether the initial state depends on any of a user's functions."""
        return not (self._initial.reads | self._declared.start_reads).isdisjoint(functions)

    @cached_property
    def meltable_volumes(self) -> Array:
        """The volume round each node that can melt."""
        share = self.symbols.adopt(self.law.melting_share)
        return self.volumes * NodalFunction(share, self.symbols).now()

    def state(
        self,
        time: float,
        temperature: Field,
        solid_fraction: Field = 1.0,
        flow: fd.Function | None = None,
        *,
        states: Mapping[str, Field] | None = None,
    ) -> State:
        """Make a state from other data than the problem's.

        Args:
            time: That of the state.
            temperature: A field.
            solid_fraction: A field, which matters where the temperature is the melting point.
            flow: With buoyancy, the ``flow`` of another state; by default at rest.
            states: Declared states by name. The others have their initial values.

        Returns:
            The state.
        """
        self.validator.values()
        now = AdjFloat(number(time, "time"))
        symbols = Symbols(self.space, self.problem.time, self.time_step)  # These are not kept.

        @no_annotations
        def checked(field: Field, name: str) -> Expr:
            given = self.problem.describe(field, name)
            FieldCheck(given, self.problem, symbols)([now])
            return given.expression

        fields = checked(temperature, "temperature"), checked(solid_fraction, "solid_fraction")
        with stop_annotating():
            functions = [self._as_function(field) for field in fields]
        if any(function is None for function in functions):
            whole = RegionFields("state", 1.0, fields)
            enthalpy = InitialEnthalpy(self.problem, self.law, symbols, [whole])(now)
        else:
            (enthalpy,) = self.enthalpy_of(*functions)
        declared = {}
        for name, value in (states or {}).items():
            if name not in self.problem.states:
                raise InputError(
                    f"states: '{name}' is not declared. {suggestion(name, self.problem.states)}"
                )
            is_taped = isinstance(value, AdjFloat) and is_number(self.state_symbols[name])
            field = checked(value, f"states[{name}]")
            declared[name] = value if is_taped else self._declared.given(name, field, now, symbols)
        return self.state_of(now, enthalpy, flow, states=declared)

    def state_of(
        self,
        time: float,
        enthalpy: fd.Function,
        flow: fd.Function | None = None,
        *,
        states: Mapping[str, Any] | None = None,
    ) -> State:
        """The state with this enthalpy, on the tape if one is recording."""
        return self._completed(time, {"enthalpy": enthalpy, "flow": flow, **(states or {})})

    @no_annotations
    def state_from(self, time: float, values: Mapping[str, Array]) -> State:
        """A state of new functions and numbers, from this rank's values of some of them."""
        fields = {
            name: AdjFloat(values[name][0])
            if is_number(like)
            else function_like(like, values[name])
            for name, like in self.state_symbols.items()
            if name in values
        }
        return self._completed(float(time), fields)

    def _completed(self, time: float, fields: dict[str, Any]) -> State:
        """What is missing follows from the enthalpy, or is as at the start."""
        fields = self._closed(fields)
        if self.equation.flow is not None and fields.get("flow") is None:
            fields["flow"] = fd.Function(self.equation.flow.space, name="flow")
        for name in self.problem.states:
            if name not in fields:
                fields[name] = self._declared.initial(name)
        return State(on_tape(time), {name: fields[name] for name in self.state_symbols})

    def _closed(self, fields: dict[str, Any]) -> dict[str, Any]:
        if "temperature" in fields and "solid_fraction" in fields:
            return fields
        temperature, solid_fraction = self._close(fields["enthalpy"])
        return {"temperature": temperature, "solid_fraction": solid_fraction} | fields

    def variables(self) -> Variables:
        """What a user's quantity may depend on, in the symbols that stand for a state."""
        equation = self.equation
        states = {name: self.state_symbols[name] for name in self.problem.states}
        thermal = equation.temperature, equation.solid_fraction, equation.flux
        return Variables(*thermal, self.problem.time, states=states)

    def advance(
        self, state: State, flux: fd.Function | None = None, *, end: float | None = None
    ) -> State:
        """Take one step.

        Args:
            state: The state before it.
            flux: A function in ``space``, which acts on the controlled boundary; by default 0.
            end: A time at which the step is cut short, if it would pass it.

        Returns:
            The state after it.
        """
        if flux is not None and not self.problem.controlled:
            raise InputError("flux: the problem has no controlled boundary to take it. Name one.")
        if flux is not None and self._as_function(flux) is not flux:
            raise InputError("flux: give a Firedrake function in the stepper's `space`.")
        self.validate_step(state, end)
        return self.validator.result(self.step(state, self._no_flux if flux is None else flux, end))

    def validate_step(self, state: State, end: float | None) -> None:
        """Refuse what would make the next step from this state wrong."""
        if end is not None and self.grid.count(state.time, number(end, "end")) < 1:
            raise InputError(f"end: {end:g} is not after the state's time, {state.time:g}.")
        self.validator.start(state)
        self.validator.values(self.grid.after(state.time, end))

    def step(self, state: State, flux: fd.Function, end: float | None) -> State:
        """`advance` without its checks: an optimiser may pass through states that cannot be."""
        return self.step_to(state, flux, *self.grid.next_step(state.time, end))

    def step_to(self, state: State, flux: fd.Function, time: float, length: float) -> State:
        """An unchecked step of any length, which ends at this time."""
        return self._step(state, flux, on_tape(time), on_tape(length))

    def _euler_step(self, state: State, flux: fd.Function, time: float, length: float) -> State:
        try:
            advected = self.advect(time, length, state.enthalpy)
            dirichlet = self._dirichlet(time, advected)[0] if self._dirichlet else self._no_flux
            inputs, flow = [time, length, advected, flux, dirichlet], None
            if self.flow_step is None:
                (enthalpy,) = self.heat_step(*inputs)
            else:
                enthalpy, flow = self.flow_step(*inputs, state.flow, state.solid_fraction)
        except SolveError as error:
            self.validator.fields([time])
            residual = self.residual(time, length, state, state, flux)
            self.validator.finite(residual, "heat flow", time)
            raise SolveError(
                f"the step to t = {time:g} failed: {error}. Try a shorter time step."
            ) from None
        return self.finish_step(state, {"enthalpy": enthalpy, "flow": flow}, flux, time, length)

    def finish_step(
        self, before: State, solved: dict[str, Any], flux: fd.Function, time: float, length: float
    ) -> State:
        """The state after a step whose heat and flow are solved, with its declared states."""
        time, length = on_tape(time), on_tape(length)
        solved = self._closed(solved)
        declared = self._declared.step(before.fields, solved, flux, time, length)
        return self._completed(time, solved | declared)

    def advect(self, time: float, length: float, enthalpy: fd.Function) -> fd.Function:
        """The enthalpy at the feet of the characteristics that arrive at this time."""
        if self.pull_back is None:
            return enthalpy
        time, length = on_tape(time), on_tape(length)
        inflow = self.inflow(time) if self.inflow else ()
        return self.pull_back(time, length, enthalpy, *inflow)[0]

    @no_annotations
    def residual(
        self, time: float, length: float, before: State, after: State, flux: fd.Function
    ) -> Array:
        """Each node's heat imbalance, per time, if a step leads from one state to the other."""
        advected = self.advect(time, length, before.enthalpy)
        at = self.heat_step.point([time, length, advected, flux, self._no_flux])
        at[self.equation.enthalpy] = values_of(after.enthalpy)
        if self.equation.flow is not None:
            at[self.equation.flow.flow] = values_of(after.flow)
        return self.heat_step.residual(at)

    @no_annotations
    def velocity(self, state: State) -> Array | None:
        """A row for each owned node, if there is a flow."""
        if state.velocity is not None:
            return at_vertices(state.velocity, self.space)
        if self.problem.velocity is None:
            return None
        return np.stack([part.now(self.symbols.at_time(state.time)) for part in self._velocity], 1)

    @cached_property
    def _velocity(self) -> list[NodalFunction]:
        symbols = self.symbols
        return [NodalFunction(at_nodes(part, symbols), symbols) for part in self.problem.velocity]

    def heat_to_melt(self) -> float:
        """The heat that takes the whole domain through its melting range."""
        return self.symbols.ranks.dot(self.volumes, self.heat_step.molten.now())

    def check(self, start: State, times: Sequence[float]) -> None:
        """Refuse data that are bad at the end of some step, and warn of those too fine for it."""
        self.validator.fields(times[1:])
        ranks, temperature = self.symbols.ranks, read(start.temperature)
        temperatures = ranks.min(temperature), ranks.max(temperature)
        for given in self.problem.given:
            if not given.is_initial:
                usual = temperatures if given.is_temperature else (0.0,)
                Resolution(given, self.integration_domains, self.symbols, usual).check(
                    np.array(times)
                )

    def _as_function(self, field: Expr) -> fd.Function | None:
        """A P1 function as it is, or a plain number as one."""
        if isinstance(field, ufl.classes.RealValue | ufl.classes.Zero):
            return write(fd.Function(self.space), float(field))
        is_nodal = isinstance(field, fd.Function) and field.function_space() == self.space
        return field if is_nodal else None

    def _enthalpy(self, inputs: Sequence[Any], enthalpy: Expr) -> Nodal:
        return Nodal(self.symbols, inputs, {self.equation.enthalpy: self.symbols.adopt(enthalpy)})

    def _inflow(self, temperature: Expr | None, solid_fraction: Expr) -> Expr:
        fraction = mean_at_instant(
            "flow.inflow", solid_fraction, self.integration_domains, self.symbols
        )
        if temperature is None:
            return self.law.enthalpy_while_melting(fraction)
        return self.law.enthalpy_of(at_nodes(temperature, self.symbols), fraction)


def on_tape(time: float) -> AdjFloat:
    """A time or a length as an operation takes it."""
    return time if isinstance(time, AdjFloat) else AdjFloat(time)
