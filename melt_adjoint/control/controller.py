"""Choose the flux for the next step from the present state."""

import math
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import ReducedFunctional, no_annotations

from ..arrays import Array
from ..errors import InputError, SolveError, suggestion
from ..optimisers.plan import Plan
from ..optimisers.search import Deadline
from ..optimisers.tao import TaoOptimizer
from ..optimisers.taylor import GradientTest
from ..physics.fields import Field, number
from ..physics.records import along_boundary
from ..steps.state import State
from ..steps.stepper import Stepper, on_tape
from ..taping.tape import values_of
from .decision import Decision, FluxStrategy, WarmStart
from .goals.cost import Cost, check_horizon, flux_bounds
from .goals.goal import Goal
from .goals.target import Target
from .lagrangian import Constraint, PowerLimit, TemperatureLimit
from .planner import Optimizer, Planner
from .shooting.gradient_tests import WindowTest
from .variables.actuator import Actuate, Actuator
from .window import Window

_MOST_LEAPS = 30


class Controller(FluxStrategy):
    """Finds the fluxes that make the cost of the next ``horizon`` steps least, and gives the first.

    A horizon of 1 is the paper's instantaneous control; "full" reaches to the end. ``shape`` is
    "field", "uniform" (one value for each boundary) or a list of footprints; ``minimum`` and
    ``maximum`` bound each such value. ``cost`` is the price of the flux, the paper's nu, and
    ``change_cost`` that of its change from step to step. ``tolerance`` is the estimated error of
    the flux, relative to its size, at which to stop. ``optimizer`` is "tao" or "rol", and
    ``petsc`` holds options for TAO.
    """

    @no_annotations
    def __init__(
        self,
        stepper: Stepper,
        target: Target,
        *,
        minimum: float = 0.0,
        maximum: float | None = None,
        cost: float = 1e-4,
        horizon: int | str = 1,
        shape: str | Sequence[Field] = "field",
        change_cost: float = 0.0,
        max_power: float | None = None,
        max_temperature: float | None = None,
        optimizer: str = "tao",
        tolerance: float = 1e-4,
        petsc: Mapping[str, Any] | None = None,
    ) -> None:
        self.stepper, self._horizon = stepper, check_horizon(horizon)
        self.plans_whole_run = self._horizon == "full"
        self.actuator = Actuator(stepper, shape)
        self.cost = Cost(stepper, target, cost, change_cost)
        bounds = flux_bounds(minimum, maximum)
        self._limits = _limits(self.actuator, bounds[0], max_power, max_temperature)
        self.goal = Goal(
            stepper,
            target,
            desired=self.cost.desired,
            flux_bounds=bounds,
            max_power=max_power,
            max_temperature=max_temperature,
        )
        self._planner = Planner(
            _optimizer(optimizer, stepper, petsc or {}),
            self._limits,
            bounds,
            lambda: self.cost.flux_scale,
            number(tolerance, "solver.tolerance", 0, above=True),
        )
        self._rest = min(max(0.0, bounds[0]), bounds[1])
        self._window: Window | None = None
        #: The latest plan, whose first row is for the step that starts at `_plan_time`.
        self._plan = self.actuator.plan(1, self._rest)
        self._plan_time: float | None = None
        self._planned_with: list[Array] = []
        self._previous = fd.Function(stepper.space)
        self._latest: Decision | None = None
        #: If the plan reaches the end: all that must stay the same for it to stay the best.
        self._premises: list[Array] | None = None
        settings = {
            "control.min": minimum,
            "control.max": maximum,
            "control.cost": cost,
            "control.change_cost": change_cost,
            "control.max_power": max_power,
            "control.max_temperature": max_temperature,
            "solver.tolerance": tolerance,
            "target.length_scale": target.length_scale,
        }
        for name, value in settings.items():
            self.actuator.frozen.add(name, value)

    @no_annotations
    def decide(
        self, state: State, *, end: float | None = None, budget: float | None = None
    ) -> Decision:
        """The best flux from this state. The search starts from the last plan, shifted.

        The window does not look past ``end``. After ``budget`` seconds the best flux so far that
        keeps the limits is returned, as not converged.
        """
        deadline = Deadline(
            None if budget is None else number(budget, "budget", 0), self.stepper.symbols.ranks
        )
        steps, latest = self._steps(state, end), self._latest
        elapsed, self._plan, self._previous = self._carried_over(state, steps)
        self._plan_time, premises = float(state.time), self._premises
        as_expected = premises is not None and self._plan.ranks.all_same(
            premises, self._premises_at(state, self._previous, end)
        )
        self._premises, self._planned_with = None, self.stepper.symbols.all_present()
        self._planner.evaluations = self._planner.failures = 0
        if latest is not None and as_expected and (latest.converged or budget is None):
            converged = latest.converged
            cost, flux, expected = self._first_step(state, end)
        else:
            window, converged = self._search(state, end, elapsed, deadline)
            cost, flux, expected = (
                window.last_step() if steps == 1 else self._first_step(state, end)
            )
        self.stepper.validator.result(expected)
        if end is not None and steps == self.stepper.grid.count(state.time, end):
            self._premises = self._premises_at(expected, flux, end)
        self._latest = Decision(
            flux=flux,
            state=expected,
            cost=cost,
            evaluations=self._planner.evaluations,
            failed_trials=self._planner.failures,
            converged=converged,
            extremes=self._plan.ranks.span(self._plan.values[0]),
        )
        return self._latest

    @no_annotations
    def reduced_functional(self, state: State, *, end: float | None = None) -> ReducedFunctional:
        """The cost that `decide` would minimise, without the limits, on a tape of its own."""
        _, plan, previous = self._carried_over(state, self._steps(state, end))
        return Window(self.actuator, self.cost, [], state, previous, plan, end).functional

    def check_gradient(self, state: State | None = None, *, end: float | None = None) -> float:
        """The order of the Taylor remainder against fresh runs: 2 if every slope is right, else 1.

        It tests each zone of the flux, where something melts, and warns of any that fails.
        """
        return self.gradient_test(state, end=end).rate()

    @no_annotations
    def gradient_test(
        self, state: State | None = None, *, end: float | None = None
    ) -> GradientTest:
        state = state or self.stepper.initial_state()
        steps = self._steps(state, end)
        _, _, previous = self._carried_over(state, steps)
        test = WindowTest(self.actuator, self.cost, state, previous, steps, end)
        return test.run(self._limits, self._melting_flux(steps))

    def memory(self) -> dict[str, Any]:
        return {
            "plan": self.actuator.gather(self._plan.values),
            "plan_time": self._plan_time,
            "final_for_end": self._premises and float(self._premises[0][0]),
            "limits": [[limit.stiffness, limit.range] for limit in self._limits],
        }

    def recall(self, memory: dict[str, Any], latest: Decision) -> None:
        self._take_up(memory)
        self._latest = latest
        if (end := memory["final_for_end"]) is not None:
            self._premises = self._premises_at(latest.state, latest.flux, end)

    def draft(self) -> WarmStart:
        is_nodal = self.actuator.footprints is None
        return WarmStart(self.memory(), self.actuator.points if is_nodal else None)

    def start_from(self, draft: WarmStart, previous: fd.Function) -> None:
        plan = draft.memory["plan"]
        if draft.places is not None:
            plan = along_boundary(plan, draft.places, self.actuator.points)
        self._take_up(draft.memory | {"plan": plan})
        self._previous, self._planned_with = previous, self.stepper.symbols.all_present()

    def _take_up(self, memory: dict[str, Any]) -> None:
        own = self.actuator.own_part(memory["plan"])
        self._plan = Plan(own, self._plan.areas, self._plan.ranks)
        self._plan_time = memory["plan_time"]
        for limit, remembered in zip(self._limits, memory["limits"], strict=True):
            limit.stiffness, limit.range = remembered

    def _steps(self, state: State, end: float | None) -> int:
        if end is None and self._horizon == "full":
            raise InputError("end: a horizon of 'full' needs the time at which the run ends.")
        self.stepper.admit(state, end)
        self.actuator.frozen.check()
        left = math.inf if end is None else self.stepper.grid.count(state.time, end)
        return int(left if isinstance(self._horizon, str) else min(self._horizon, left))

    def _premises_at(self, state: State, previous: fd.Function, end: float | None) -> list[Array]:
        clock = np.array([math.inf if end is None else end, float(state.time)])
        functions = map(values_of, (previous, *(state[name] for name in self.stepper.carried)))
        return [clock, *functions, *self.stepper.symbols.all_present()]

    def _carried_over(self, state: State, steps: int) -> tuple[int, Plan, fd.Function]:
        """The steps since the latest plan, that plan from there on, and the flux just before."""
        plan, latest, previous = self._plan, self._latest, self._previous
        since = 0.0 if self._plan_time is None else float(state.time) - self._plan_time
        elapsed = round(since / self.stepper.time_step)
        if latest is not None and since > 0 and float(state.time) == float(latest.state.time):
            elapsed = 1  # However short that step was.
        if elapsed < 0:  # A new run.
            elapsed, plan, previous = 0, plan.like(self._rest), fd.Function(self.stepper.space)
        elif elapsed and latest is not None:
            previous = latest.flux
        elif not plan.ranks.all_same(self._planned_with, self.stepper.symbols.all_present()):
            # In a sweep, the last answer must not decide which local minimum is found.
            plan = plan.like(self._rest)
        rows = np.minimum(np.arange(elapsed, elapsed + steps), len(plan.values) - 1)
        return elapsed, Plan(plan.values[rows], plan.areas, plan.ranks), previous

    def _search(
        self, state: State, end: float | None, elapsed: int, deadline: Deadline
    ) -> tuple[Window, bool]:
        for limit in self._limits:
            limit.begin(
                state, elapsed, self._typical_cost(state, end) if not limit.stiffness else 0
            )
        try:
            return self._descend(state, end, deadline)
        except SolveError:
            if self._is_at_rest(self._plan):
                raise
        # The last plan may fail from this state, though another would not.
        self._planner.failures += 1
        self._plan = self._plan.like(self._rest)
        return self._descend(state, end, deadline)

    def _descend(self, state: State, end: float | None, deadline: Deadline) -> tuple[Window, bool]:
        plan, window, times = self._plan, self._window, [float(state.time)]
        if window is None or window.steps != len(plan.values) or window.is_scheduled:
            self._window = window = None  # Free the old tape first.
            self._window = window = Window(
                self.actuator, self.cost, self._limits, state, self._previous, plan, end
            )
        else:
            window.move_to(state, self._previous, end)
        for _ in plan.values:
            times.append(self.stepper.grid.after(times[-1], end))

        if self.stepper.gains_by_roughness:
            window.functional(plan)  # So that no trial depends on what was solved before.
            with self.stepper.heat_step.roughly(self._planner.tolerance):
                converged = self._improve(window, times[1:], deadline)
            window.functional(self._plan)
            if converged or deadline.was_met:
                return window, converged
        return window, self._improve(window, times[1:], deadline)

    def _improve(self, window: Window, times: list[float], deadline: Deadline) -> bool:
        """Replace the plan by a better one, and say whether that is the best."""
        plan = self._plan
        for attempt in range(_MOST_LEAPS):
            self._plan, converged = self._planner.improve(window.functional, plan, times, deadline)
            if not converged or attempt == _MOST_LEAPS - 1:
                break
            plan = self._leap(window, deadline, may_scan=attempt == 0)
            if plan is self._plan:
                return not deadline.was_met
        return False

    def _is_at_rest(self, plan: Plan) -> bool:
        return not plan.ranks.any(plan.values != self._rest)

    def _leap(self, window: Window, deadline: Deadline, *, may_scan: bool) -> Plan:
        """A better plan, if this one lies where the gradient is blind; or else this one."""
        plan, ranks, fraction = self._plan, self._plan.ranks, window.last_solid_fraction()
        one_phase = ranks.min(fraction) > 0 or ranks.max(fraction) == 0
        if may_scan and (one_phase or self._is_at_rest(plan)):
            flux = self._melting_flux(window.steps)
            return self._planner.scan(window.functional, plan, flux, deadline)
        front = fraction[np.abs(fraction - 0.5) < 0.45]
        is_flat = not one_phase and ranks.max(front) - ranks.min(front) < 0.2
        if is_flat and "temperature" not in self.cost.desired:
            return self._planner.probe(window.functional, plan, deadline)
        return plan

    def _typical_cost(self, state: State, end: float | None) -> float:
        unheated = State(on_tape(self.stepper.grid.after(state.time, end)), state.fields)
        return abs(float(self.cost(unheated, self._previous, self._previous))) or 1.0

    def _melting_flux(self, steps: int) -> float:
        """The flux that would deliver all the latent heat within a window."""
        area = self._plan.ranks.sum(self.actuator.node_areas)
        return self.stepper.heat_to_melt() / (area * steps * self.stepper.time_step)

    def _first_step(self, state: State, end: float | None) -> tuple[float, fd.Function, State]:
        (flux,) = Actuate(self.actuator, 0)(self._plan)
        after = self.stepper.step(state, flux, end)
        return (
            float(self.cost(after, flux, self._previous, is_last=len(self._plan.values) == 1)),
            flux,
            after,
        )


def _limits(
    actuator: Actuator, minimum: float, power: float | None, temperature: float | None
) -> list[Constraint]:
    if minimum == -math.inf and (power, temperature) != (None, None):
        raise InputError("control.min: limits on power or temperature need a finite least flux.")
    limits: list[Constraint] = [] if power is None else [PowerLimit(actuator, power, minimum)]
    return limits if temperature is None else [*limits, TemperatureLimit(actuator, temperature)]


def _optimizer(name: str, stepper: Stepper, petsc: Mapping[str, Any]) -> Optimizer:
    if name == "tao":
        return TaoOptimizer(stepper.symbols.ranks, petsc)
    if name != "rol":
        raise InputError(
            f"solver.optimizer: '{name}' is unknown. {suggestion(name, ['tao', 'rol'])}"
        )
    if petsc:
        raise InputError(
            f"solver.petsc.{next(iter(petsc))}: is for TAO, but the optimizer is ROL. Remove it."
        )
    if find_spec("ROL") is None:
        raise InputError(
            "solver.optimizer: ROL is not installed. Run `pip install pyroltrilinos`, or use 'tao'."
        )
    from ..optimisers.rol import RolOptimizer

    return RolOptimizer()
