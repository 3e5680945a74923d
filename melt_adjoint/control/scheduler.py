"""Choose inputs, and perhaps a flux, that meet a goal within limits."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..optimisers.augmented_lagrangian import AugmentedLagrangian
from ..optimisers.choice import Optimiser
from ..optimisers.program import Deadline
from ..optimisers.taylor import GradientTest
from ..physics.fields import Field, number
from ..steps.state import State
from ..steps.stepper import Stepper
from ..taping.tape import Values
from .decision import Decision, WarmStart
from .goals.cost import flux_bounds
from .goals.goal import Goal
from .goals.limits import Limit
from .goals.quantities.base import StepOutputs
from .goals.questions import Event, Quantity
from .goals.target import Target
from .programmer import Programmer
from .schedule import Schedule
from .shooting.follower import Follower
from .shooting.gradient_tests import across_the_range, gradient_test
from .shooting.objective import Objective, papers_terms
from .shooting.planning import PlanningProblem
from .shooting.problem import Batch
from .shooting.rollout import Rollout
from .shooting.tracking import Window
from .validation import validate, validate_end, validate_least_heat
from .variables.actuator import Actuator
from .variables.control_space import ControlSpace
from .variables.inputs import Input
from .variables.jumps import inputs_in_jumps


class Scheduler(Programmer):
    """Finds the inputs that best meet a target within limits, with no weight or first guess.

    If the problem has a controlled boundary, its flux is chosen too.

    Args:
        stepper: The model, which reads each input's ``value``.
        target: What to follow or to make least. Without one, the plan only keeps the limits.
        inputs: What may be chosen.
        limits: What must hold.
        quantities: Named quantities and events, which the target and the limits may read.
        horizon: How many steps to look ahead, or "full".
        tolerance: The relative gain in the cost, or error of the plan, at which to stop.
        minimum: For a flux, as in `Controller`.
        maximum: Likewise.
        shape: Likewise.
        cost: Likewise; by default 0 unless the target has a temperature.
        change_cost: Likewise.
        max_power: Likewise.
        max_temperature: Likewise.
        optimizer: "gauss-newton", "tao" or "rol". By default the size chooses.
        petsc: Options for TAO.
    """

    #: Other products, whose limits a plan from the initial state must keep too.
    batch: Batch | None = None
    #: As in `FreeTimeProblem`.
    resolves_jumps = False
    _is_for_a_batch = False

    @no_annotations
    def __init__(
        self,
        stepper: Stepper,
        target: Target | None = None,
        *,
        inputs: Sequence[Input] = (),
        limits: Sequence[Limit] = (),
        quantities: Sequence[Quantity | Event] = (),
        horizon: int | str = "full",
        tolerance: float = 1e-4,
        minimum: float = 0.0,
        maximum: float | None = None,
        shape: str | Sequence[Field] = "field",
        cost: float | None = None,
        change_cost: float = 0.0,
        max_power: float | None = None,
        max_temperature: float | None = None,
        optimizer: str | None = None,
        petsc: Mapping[str, Any] | None = None,
    ) -> None:
        self._tolerance = error = number(tolerance, "solver.tolerance", 0, above=True)
        actuator = Actuator(stepper, shape, "Scheduler") if stepper.problem.controlled else None
        validate(stepper, target, inputs, limits, horizon)
        bounds = flux_bounds(minimum, maximum)
        hard: dict[str, Any] = {"max_power": max_power, "max_temperature": max_temperature}
        hard |= {"quantities": quantities, "is_scheduled": True, "is_batch": self._is_for_a_batch}
        goal = Goal(
            stepper, target, limits, inputs, flux_bounds=bounds if actuator else None, **hard
        )
        validate_end(goal, horizon)
        self.can_repeat = horizon == "full" and not goal.is_timed
        self._objective = Objective(goal, papers_terms(goal, cost, change_cost))
        ranks, nodes = stepper.symbols.ranks, stepper.space.dim()
        optimiser = Optimiser(optimizer, ranks, nodes, gain=error, error=error, petsc=petsc)
        settings: dict[str, Any] = {
            "min": minimum,
            "max": maximum,
            "cost": cost,
            "change_cost": change_cost,
        }
        settings = {f"control.{key}": value for key, value in settings.items()}
        settings |= {
            "solver.tolerance": tolerance,
            "target.length_scale": target and target.length_scale,
        }
        space, self._has_warm_start = ControlSpace(inputs, actuator, bounds), False
        super().__init__(goal, space, self._objective.outputs, horizon, optimiser, settings)

    def check(self, times: Sequence[float]) -> None:
        self.goal.check(times)

    @no_annotations
    def check_job(self, times: Sequence[float]) -> None:
        target, is_named = self.goal.target, self._objective.optimises in self.goal.catalogue.names
        is_heat = target is not None and target.minimise in ("energy", "heat_removed")
        if is_heat and not (is_named or self._objective.tracks):
            validate_least_heat(self.goal, self._space, times)

    @no_annotations
    def begin(self, state: State, end: float, *, is_initial: bool) -> Decision:
        if is_initial and not self._has_warm_start:
            self._forget()
        self._has_warm_start = False
        if is_initial and self._chooses_the_start():
            self._frozen.check()
            self._plan_time = 0.0
            self._search(None, end, Deadline(None, self._ranks))
            state = self._start_of_the_plan(state, end)
            self._cache_key = self._key(state, end)
        elif not (self.goal.is_timed and self._feasible and float(state.time) >= self._plan_end):
            self._plan_from(state, end, None)
            if is_initial and self.stepper.problem.circuit.channels:
                state = self._start_of_the_plan(state, end)  # Its outlets follow the inputs.
        settings = self._plan[0].copy()
        for group in self._space.groups:
            if group.start is not None:
                settings[group.columns] = group.start
        first = self._decision(state, fd.Function(self.stepper.space, name="flux"), settings, 0.0)
        return replace(first, converged=True, extremes=(0.0, 0.0), evaluations=0, failed_trials=0)

    def check_gradient(self, state: State | None = None, *, end: float | None = None) -> float:
        """Test the slopes by each input against fresh runs. It warns of a wrong or unseen one.

        Args:
            state: Where the test starts: by default the initial state.
            end: Where it ends.

        Returns:
            The order of the Taylor remainder: 2 if every slope is right, and else 1.
        """
        return self.gradient_test(state, end=end).rate()

    @no_annotations
    def gradient_test(
        self, state: State | None = None, *, end: float | None = None
    ) -> GradientTest:
        self._frozen.check()
        if state is None and not self._chooses_the_start():
            state = self.stepper.initial_state()
        window = self._window(state, end, self._past)
        if end is not None:
            window = Window(state, self.stepper.grid.times(window.times[0], end), window.past, True)
        problem = self._problem(self._rollout(self._space), window)
        steps = problem.parameterisation
        guess = problem.variables(self._space.first_guess[None], math.inf)
        low, high = guess.copy(), guess.copy()
        for values, name in ((guess, "first_guess"), (low, "low"), (high, "high")):
            values[: steps.size] = steps.spread([getattr(g, name) for g in self._space.groups])
        problem.calibrate(guess)
        trials = across_the_range(guess, problem.feasible_set.scales, low, high)
        test = gradient_test(problem, steps, trials, (low, high))
        return test.with_unseen(inputs_in_jumps(self.goal, window.times))

    def start_from(self, start: WarmStart) -> None:
        super().start_from(start)
        self._has_warm_start = True

    def searching(self, **manner: bool) -> AbstractContextManager[None]:
        """As `Optimiser.set_to`."""
        return self._optimiser.set_to(**manner)

    @property
    def by_adjoint(self) -> AugmentedLagrangian:
        return self._optimiser.by_adjoint

    def work(self) -> dict[str, Any]:
        """Of the search for the latest plan, what the first step's `Decision` would tell."""
        counts = {"evaluations": self._evaluations, "failed_trials": self._failures}
        return counts | {"converged": self._converged}

    @property
    def value(self) -> float:
        """The cost of the latest plan."""
        return self._latest[1].value

    def start_from_schedule(self, schedule: Schedule) -> None:
        """Have the next `begin` only improve a plan, which may be of another mesh and steps."""
        self._forget()
        self._plan_time = float(schedule.times[0])
        self._follow(schedule.at(self._places), self._plan_time)
        self._findings, self._has_warm_start = dict(schedule.findings), True

    def follower(self, *, is_coarse: bool) -> Follower:
        """Its own product, to keep its limits under the plan of another."""
        return Follower(self.goal, self._space.coarse if is_coarse else self._space)

    def _start_of_the_plan(self, state: State, end: float) -> State:
        return self.playback(self.schedule()).begin(state, end, is_initial=True).state

    def _chooses_the_start(self) -> bool:
        return self.stepper.problem.periodic or self.stepper.states.start_reads(
            each.value for each in self.goal.inputs
        )

    def _problem(self, rollout: Rollout, window: Window) -> PlanningProblem:
        problem = PlanningProblem(rollout, window, self._objective)
        problem.batch, problem.resolves_jumps = self.batch, self.resolves_jumps
        return problem

    def _cost_of(self, step: StepOutputs) -> float:
        after, cost, front = step.after, self._objective.cost, self.goal.front
        total = 0.0 if cost is None else float(cost(after, step.flux, step.flux_before))
        if front is not None:
            (misses,) = front(after.time, after.solid_fraction, Values(0 * self.stepper.volumes))
            total += np.sum(misses.values**2) / 2
        return total


class BatchScheduler(Scheduler):
    """Plans for several products, each of which must have reached its event by the end."""

    _is_for_a_batch = True
