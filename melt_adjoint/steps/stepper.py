"""The step that advances a state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, annotate_tape, no_annotations
from ufl.core.expr import Expr

from ..arrays import Array, at_vertices, nodes_on, read
from ..errors import InputError, SolveError
from ..linear.ksp import is_large
from ..physics.equation import STORING, HeatEquation
from ..physics.fields import Field, number
from ..physics.heat import Variables
from ..physics.hysteresis import DELAY
from ..physics.interface import InterfaceLaw
from ..physics.problem import Problem
from ..taping.forms.loads import quotient
from ..taping.nodal.functions import NodalFunction, at_nodes
from ..taping.operations import Nodal
from ..taping.tape import values_of
from .equipment.surroundings import MOMENT
from .extrapolation import Extrapolation
from .flow.step import FlowStep
from .given.averages import Averages, IntegrationDomains, mean_at_instant
from .given.checks import warn_of_obtuse_cells
from .given.resolution import Resolution
from .given.validator import Validator
from .heat.pullback import PullBack
from .heat.step import HeatStep
from .location import weights_at
from .schemes import advection_scheme, phase_law
from .shape import symbols_of
from .state import State, on_tape
from .state_maker import StateMaker
from .steady import for_ever, stored_for_ever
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
        self.symbols = symbols = symbols_of(problem, self.time_step)
        for followed in (*problem.data.before, *problem.data.before.values()):
            symbols.solved_for(followed)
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
            point_of=self._point,
        )
        for variable in equation.variables:
            symbols.declare(variable)
        #: For each name in a state, what stands for it in forms and nodal expressions.
        self.state_symbols = {n: symbols.adopt(f) for n, f in equation.state_symbols.items()}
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

        self.heat_step = HeatStep(
            symbols, problem, equation, self.law, self.volumes, fixed, petsc or {}
        )
        self.flow_step = None
        if equation.flow is not None:
            capacity = problem.leading_region.material.typical_heat_capacity
            slow_speed = problem.conductivity_scale / capacity / problem.domain.shortest_side
            self.flow_step = FlowStep(symbols, self.heat_step, equation, slow_speed)
        #: Whether `HeatStep.inexactly` saves work. The flow's iteration needs the heat exactly.
        self.gains_by_inexact_solves = equation.flow is None and is_large(
            space.dim(), problem.domain.dimension
        )
        self.states = StateMaker(
            problem,
            equation,
            self.law,
            symbols,
            self.heat_step,
            self.integration_domains,
            self.time_step,
        )
        self.history, self.surroundings = self.states.history, self.states.surroundings
        self.heat_step.repeats = bool(self.history and self.history.supercools)
        self._drift, history = None, self.law.history.values()
        if "solid_fraction" in self.law.history and self.advection:
            self._drift = PullBack(
                symbols, problem.domain, self._velocity, inflow=bool(problem.inflow)
            )
            self._entering = problem.inflow and self._enthalpy([symbols.time], self._inflow_solid)
        self._dirichlet = self.inflow = self.pull_back = None
        if self.fixed_nodes:
            dirichlet = self.law.enthalpy(wall, equation.advected)
            self._dirichlet = self._enthalpy([symbols.time, equation.advected, *history], dirichlet)
        if self.advection == "characteristics":
            self.inflow = None if inflow is None else self._enthalpy([symbols.time], inflow)
            self.pull_back = PullBack(
                symbols, problem.domain, self._velocity, inflow=bool(self.inflow)
            )
        if order not in (1, 2):
            raise InputError(f"time.order: give 1 or 2, not {order!r}.")
        is_plain = self.flow_step is None and self.pull_back is None
        self._step: Callable[[State, fd.Function, float, float], State] = self._euler_step
        self.solves_per_step = 1
        if order == 2 and is_plain:
            lumps = [lump.name for lump in problem.circuit.lumps]
            carried = {n: self.state_symbols[n] for n in ("enthalpy", *lumps, *problem.states)}
            outlets = [channel.outlet.name() for channel in problem.circuit.channels]
            self._step = Extrapolation(
                symbols, carried, self._euler_step, self.states.completed, outlets
            )
            self.solves_per_step, self.heat_step.repeats = Extrapolation.SOLVES, True
        self._no_flux = fd.Function(space, name="flux")
        self.validator = Validator(problem, symbols, self.carried)
        for name, value in {"time.step": time_step, "solver.smoothing": smoothing}.items():
            self.validator.frozen.add(name, value)
            symbols.freeze(name, value)
        if isinstance(law := getattr(self.law, "heating", self.law), InterfaceLaw):
            self.validator.frozen.add("the order in which the materials melt", law.order)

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
        if self.problem.initial_steady:
            self.validator.fields([MOMENT * self.time_step], warn=False)
        state = self.unchecked_start(AdjFloat(0.0))
        if self.problem.initial_steady:
            self.validator.steady(
                self.validator.result(state), stored_for_ever(self.problem, state)
            )
        self.validator.curves(state)
        return state

    def unchecked_start(self, time: AdjFloat) -> State:
        state = self.state_of(time, self.states.initial(time))
        if not self.problem.initial_steady:
            return state
        moment = AdjFloat(MOMENT * self.time_step)
        steady = self._euler_step(
            state, self._no_flux, moment, moment, AdjFloat(for_ever(self.problem, self.time_step))
        )
        return State(on_tape(time), {**steady.fields, **{n: state[n] for n in self.problem.states}})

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
            states: Declared states and lumps, by name. The others have their initial values.

        Returns:
            The state.
        """
        self.validator.values()
        return self.states.given(time, temperature, solid_fraction, flow, states or {})

    def state_of(
        self,
        time: float,
        enthalpy: fd.Function,
        flow: fd.Function | None = None,
        *,
        states: Mapping[str, Any] | None = None,
    ) -> State:
        """The state with this enthalpy, on the tape if one is recording."""
        return self.states.completed(time, {"enthalpy": enthalpy, "flow": flow, **(states or {})})

    def variables(self) -> Variables:
        """What a user's quantity may depend on, in the symbols that stand for a state."""
        equation = self.equation
        states = {name: self.state_symbols[name] for name in self.problem.named_states}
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
        if flux is not None and self.states.as_function(flux) is not flux:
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

    def _euler_step(
        self,
        state: State,
        flux: fd.Function,
        time: float,
        length: float,
        storing: float | None = None,
    ) -> State:
        """``storing`` is the time over which it stores heat, if that is not its length."""
        past = self._past(state, time, length) | {STORING: length if storing is None else storing}
        try:
            solved = self._solved(state, flux, time, length, past)
            if self.history is not None and self.history.supercools:
                delay = self.history.nucleated(
                    state.temperature, solved["temperature"], past[DELAY]
                )
                if annotate_tape() or not self.symbols.ranks.same(
                    *map(values_of, (delay, past[DELAY]))
                ):
                    solved = self._solved(state, flux, time, length, past | {DELAY: delay})
        except SolveError as error:
            self.validator.fields([time])
            residual = None
            with suppress(SolveError):  # The equipment may be what has failed.
                residual = self.residual(time, length, state, state, flux)
            if residual is not None:
                self.validator.finite(residual, "heat flow", time)
            what, mend = f"the step to t = {time:g}", "Try a shorter time step"
            if storing is not None:
                what, mend = "the search for the steady state", "Start nearer to it"
            raise SolveError(f"{what} failed: {error}. {mend}.") from None
        return self.finish_step(state, solved, flux, time, length)

    def _past(self, before: State, time: float, length: float) -> dict[str, Any]:
        """By name, all of `HeatEquation.past` that comes from the state before a step."""
        past = {name: before[name] for name in self.problem.circuit.before}
        if self.history is None:
            return past
        solid = before.solid_fraction
        if self._drift is not None:
            (solid,) = self._drift(
                time, length, solid, *(self._entering(time) if self._entering else ())
            )
        return past | self.history.before_a_step(solid)

    def _solved(
        self, state: State, flux: fd.Function, time: float, length: float, past: dict[str, Any]
    ) -> dict[str, Any]:
        advected = self.advect(time, length, state.enthalpy)
        solved = {name: past[name] for name in self.law.history}
        dirichlet = self._no_flux
        if self._dirichlet:
            (dirichlet,) = self._dirichlet(time, advected, *solved.values())
        inputs = [time, length, advected, flux, *(past[n] for n in self.equation.past), dirichlet]
        if self.flow_step is None:
            (solved["enthalpy"],) = self.heat_step(*inputs)
        else:
            solved["enthalpy"], solved["flow"] = self.flow_step(
                *inputs, state.flow, state.solid_fraction
            )
        return self.states.closed(solved) | self.surroundings.solved(
            time, length, past, solved["enthalpy"]
        )

    def inputs_of_the_step(
        self, before: State, after: State, flux: fd.Function, time: float, length: float
    ) -> list[Any]:
        """Those of the `HeatStep` that has led from one state to the other, but for its last."""
        time, length = on_tape(time), on_tape(length)
        past = self._past(before, time, length) | {STORING: length, DELAY: after.fields.get(DELAY)}
        advected = self.advect(time, length, before.enthalpy)
        return [time, length, advected, flux, *(past[name] for name in self.equation.past)]

    def finish_step(
        self, before: State, solved: dict[str, Any], flux: fd.Function, time: float, length: float
    ) -> State:
        """The state after a step whose heat and flow are solved, with its declared states."""
        time, length = on_tape(time), on_tape(length)
        declared = self.states.declared.step(before.fields, solved, flux, time, length)
        return self.states.completed(time, solved | declared)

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
        inputs = self.inputs_of_the_step(before, after, flux, time, length)
        at = self.heat_step.point([*inputs, self._no_flux])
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

    def _enthalpy(self, inputs: Sequence[Any], enthalpy: Expr) -> Nodal:
        return Nodal(self.symbols, inputs, {self.equation.enthalpy: self.symbols.adopt(enthalpy)})

    def _point(self, point: Sequence[float], key: str) -> Expr:
        volumes = self.integration_domains.weights(self.symbols, None)
        return quotient(weights_at(point, key, self.symbols), volumes, self.symbols)

    def _inflow(self, temperature: Expr | None, solid_fraction: Expr) -> Expr:
        self._inflow_solid = fraction = mean_at_instant(
            "flow.inflow", solid_fraction, self.integration_domains, self.symbols
        )
        if temperature is None:
            return self.law.enthalpy_while_melting(fraction)
        return self.law.enthalpy_of(at_nodes(temperature, self.symbols), fraction)
