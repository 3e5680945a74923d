"""The one receding horizon: plan a window, apply its first step, shift the plan and go on.

This is model predictive control (Rawlings, Mayne and Diehl, 2017). A plan that reaches the end is
followed for as long as all goes as it expected.
"""

import math
from abc import abstractmethod
from bisect import bisect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import astuple, replace
from functools import cache, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..arrays import Array, read, write
from ..errors import InputError, SolveError
from ..optimisers.choice import Optimiser
from ..optimisers.program import Deadline, Solution
from ..physics.fields import number
from ..steps.given.frozen import FrozenParameters
from ..steps.heat.rates import HeatRates
from ..steps.state import State
from ..taping.tape import Values, values_of
from .decision import Decision, Strategy, WarmStart
from .goals.goal import Goal
from .goals.limits import TOLERANCE, recalled_tallies
from .goals.quantities.base import StepOutputs
from .playback import Playback
from .schedule import Schedule, moved
from .shooting.multistart import Multistart
from .shooting.rollout import Output, Rollout
from .shooting.tracking import Past, TrackingProblem, Window
from .variables.control_space import ControlSpace

#: A first search of more steps or variables than this starts from a plan for a coarser problem.
_MANY_STEPS, _MANY_VARIABLES = 250, 400
_FEWEST_COARSE_STEPS, _MOST_COARSE_STEPS = 12, 100


class SearchLevel(NamedTuple):
    """The times of one search of a window, and whether it takes a coarser problem for them."""

    times: list[float]
    is_coarse: bool


class RecedingHorizon(Strategy):
    """Model predictive control over ``horizon`` steps. A subclass states each window's problem."""

    #: Whether a first search may start from a coarser problem's plan.
    _coarsens = True

    def __init__(
        self,
        goal: Goal,
        space: ControlSpace,
        outputs: Mapping[str, Output],
        horizon: int | str,
        optimiser: Optimiser,
        settings: Mapping[str, Any],
    ) -> None:
        if horizon != "full" and not (isinstance(horizon, int | np.integer) and horizon >= 1):
            raise InputError(f"control.horizon: {horizon!r} must be a number of steps or 'full'.")
        self.goal, self.stepper, self.actuator = goal, goal.stepper, space.actuator
        self._space, self._optimiser, self._ranks = space, optimiser, goal.stepper.symbols.ranks
        self._horizon = math.inf if isinstance(horizon, str) else horizon
        self.plans_whole_run = horizon == "full"
        self._rollout = cache(partial(Rollout, self.stepper, outputs=outputs))
        self._heat_rates = cache(partial(HeatRates, self.stepper))
        owner = type(self).__name__
        self._frozen = (
            self.actuator.frozen if self.actuator else FrozenParameters(owner, self._ranks)
        )
        for name, value in settings.items():
            self._frozen.add(name, value)
        for each in space.inputs:
            each.freeze(self._frozen)
        self._forget()

    def _forget(self) -> None:
        #: The latest plan: a row of settings for each step from `_plan_time` to `_plan_end`.
        self._plan = self._space.first_guess[None]
        self._plan_time, self._plan_end = -math.inf, math.inf
        #: When each of those steps ends, if switches have cut some of the usual ones.
        self._ends: list[float] | None = None
        #: What came before that plan, and what will have come before the step after its first.
        self._past = self._next = Past(self._plan[:0])
        self._converged, self._feasible, self._evaluations = True, True, 0
        self._failures, self._unseen = 0, set[str]()
        self._findings: dict[str, Any] = {}
        #: The parameters that the plan was made with; and all that must be so for it to stand.
        self._planned_with: list[Array] | None = None
        self._cache_key: list[Array] | None = None
        #: The state after the plan's first step, if its search has left that behind.
        self._expected: State | None = None
        self._optimiser.by_adjoint.move(None)

    @abstractmethod
    def _problem(self, rollout: Rollout, window: Window) -> TrackingProblem: ...

    @abstractmethod
    def _solve(self, search: Multistart, plan: Array, *, is_cold: bool) -> Solution:
        """The best that can be found from a plan, which a first search has only guessed."""

    @abstractmethod
    def _cost_of(self, step: StepOutputs) -> float: ...

    def _next_level(
        self, problem: TrackingProblem, level: SearchLevel, whole: list[float]
    ) -> SearchLevel | None:
        """What to search next, of a window with the ``whole`` times; None if the plan is found."""
        return SearchLevel(level.times, False) if level.is_coarse else None

    @no_annotations
    def decide(
        self, state: State, *, end: float | None = None, budget: float | None = None
    ) -> Decision:
        """The best settings for the next step. The search starts from the last plan, shifted.

        Args:
            state: Where the step starts. It need not be the state that was expected.
            end: The end of the run, past which no window looks. For the least time, the latest.
            budget: After so many seconds the best plan so far is used, as not converged.

        Returns:
            The decision. Each input's ``value`` is left at what was chosen.
        """
        stepper, settings = self.stepper, self._plan_from(state, end, budget)[0]
        flux = self._apply(settings)
        time = self._ends[0] if self._ends else stepper.grid.after(state.time, self._plan_end)
        length, past = stepper.grid.length(state.time, time), self._past
        stepper.validator.values(time)
        after = stepper.validator.result(
            self._expected or stepper.step_to(state, flux, time, length)
        )
        before = past.settings[-1] if len(past.settings) else 0 * settings
        rates = cache(lambda: self._heat_rates()(state, after, flux, length))
        earlier_flux = Values(self._flux(before))
        step = StepOutputs(state, after, length, flux, rates, earlier_flux, past.memory)
        tallies = deepcopy(past.tallies)
        self.goal.readings(step, tallies)
        count, latest = len(self.goal.inputs), np.vstack([past.settings[-1:], settings])
        changes = np.array(past.changes or [0] * count) + (latest[0] != latest[-1])[:count]
        self._next = Past(latest, tallies, length, step.memory(), changes.tolist())
        is_final = end is not None and stepper.grid.count(state.time, end) <= self._horizon
        self._cache_key = self._key(after, end) if is_final and len(self._plan) > 1 else None
        decision = self._decision(after, flux, settings, self._cost_of(step))
        self._expected, self._evaluations, self._failures = None, 0, 0
        return decision

    def memory(self) -> dict[str, Any]:
        after = self._next
        return {
            "plan": self._plan,
            "plan_times": [self._plan_time, self._plan_end if self._plan_end < math.inf else None],
            "final_for_end": self._cache_key and float(self._cache_key[0][0]),
            "next": [after.settings.tolist(), list(map(astuple, after.tallies)), after.length],
            "remembered": [dict(after.memory), list(after.changes)],
            "ends": self._ends,
            "feasible": self._feasible,
            "penalties": dict(self._optimiser.by_adjoint.penalties),
        }

    def recall(self, memory: dict[str, Any], latest: Decision) -> None:
        memory = memory if "penalties" in memory else self._migrated(memory, latest)
        self._plan, (self._plan_time, end) = memory["plan"], memory["plan_times"]
        self._plan_end = math.inf if end is None else end
        settings, stored, *length = memory["next"]
        tallies, sums = recalled_tallies(stored, self.goal.constraints)
        numbers, changes = memory.get("remembered", (sums, ()))
        self._next = Past(np.array(settings), tallies, sum(length), numbers, changes)
        self._ends = memory.get("ends")
        self._converged, self._feasible = latest.converged, memory["feasible"]
        self._optimiser.by_adjoint.penalties = dict(memory["penalties"])
        self._apply(self._plan[0])
        if memory["final_for_end"] is not None:
            self._cache_key = self._key(latest.state, memory["final_for_end"])

    def _migrated(self, memory: dict[str, Any], latest: Decision) -> dict[str, Any]:
        """From what the releases up to e231a35 stored."""
        if "plan_time" in memory:  # A controller's.
            times = [memory["plan_time"], memory["final_for_end"]]
            memory = memory | {"plan_times": times, "next": [memory["plan"][:1], []]}
        elif self.actuator is not None and self._space.is_nodal:  # Its plan was for some modes.
            flux = self.actuator.at_points(read(latest.flux)[self.actuator.nodes])
            plan = np.r_[memory["plan"][0, : len(self.goal.inputs)], flux][None]
            memory = memory | {
                "plan": plan,
                "next": [plan, memory["next"][1]],
                "final_for_end": None,
            }
        return {"feasible": True, "penalties": {}} | memory

    def warm_start(self) -> WarmStart:
        times, penalties = (self._plan_time, self._plan_end), self._optimiser.by_adjoint.penalties
        memory = {"plan": self._plan, "times": times, "past": self._past, "penalties": penalties}
        return WarmStart(memory | {"ends": self._ends}, self._places)

    def start_from(self, start: WarmStart) -> None:
        past, (self._plan_time, self._plan_end) = start.memory["past"], start.memory["times"]
        places = start.places, self._places
        self._plan, self._ends = moved(start.memory["plan"], *places), start.memory.get("ends")
        self._past = replace(past, settings=moved(past.settings, *places))
        self._optimiser.by_adjoint.penalties = dict(start.memory["penalties"])

    def applied(self) -> Schedule:
        """The step of the latest decision."""
        times = self._plan_time + np.array([0, self._next.length])
        return Schedule(times, self._next.settings[-1:], self._places)

    def playback(self, schedule: Schedule, **search: Any) -> Playback:
        """Runs a schedule, and reports as this would after that ``search``."""
        schedule, start = schedule.at(self._places), self.stepper.unchecked_start(0.0)

        def flux(time: float, length: float) -> Array:
            return self._flux(schedule.during(np.array([time - length, time]))[0])

        no_flux = fd.Function(self.stepper.space, name="flux")
        outcome = self._decision(start, no_flux, schedule.settings[0], 0.0)
        playback = Playback(
            self.goal,
            schedule.times[1:],
            schedule.settings,
            flux if self.actuator else None,
            outcome=replace(outcome, findings=dict(schedule.findings), **search),
            cost=self._cost_of,
        )
        playback.actuator = self.actuator
        return playback

    @property
    def _places(self) -> Array | None:
        """Where the values of the flux lie, if they belong to the mesh."""
        return self.actuator.points if self.actuator and self._space.is_nodal else None

    def _decision(self, state: State, flux: fd.Function, settings: Array, cost: float) -> Decision:
        inputs, amplitudes = np.split(settings, [len(self.goal.inputs)])
        return Decision(
            flux=flux,
            state=state,
            cost=cost,
            evaluations=self._evaluations,
            failed_trials=self._failures,
            unseen_inputs=tuple(sorted(self._unseen)),
            converged=self._converged,
            optimizer=self._optimiser.latest,
            inputs={each.name: float(u) for each, u in zip(self.goal.inputs, inputs, strict=True)},
            feasible=self._feasible,
            findings=dict(self._findings),
            end=self._plan_end if self.goal.is_timed else None,
            extremes=(amplitudes.min(), amplitudes.max()) if len(amplitudes) else (0.0, 0.0),
        )

    def _apply(self, settings: Array) -> fd.Function:
        """Set the inputs, and return the flux."""
        for each, value in zip(self.goal.inputs, settings, strict=False):
            write(each.value, value)
        return write(fd.Function(self.stepper.space, name="flux"), self._flux(settings))

    def _flux(self, settings: Array) -> Array:
        if self.actuator is None:
            return np.zeros_like(self.stepper.volumes)
        return self.actuator.flux(settings[len(self.goal.inputs) :])

    def _parameters(self) -> list[Array]:
        """The values of all that the user may change, but for the inputs."""
        symbols, chosen = self.stepper.symbols, {each.value for each in self.goal.inputs}
        return [symbols.present(s) for s, f in symbols.originals.items() if f not in chosen]

    def _key(self, state: State, end: float | None) -> list[Array]:
        clock = np.array([math.inf if end is None else end, float(state.time)])
        carried = (values_of(state[name]) for name in self.stepper.carried)
        return [clock, *carried, *self._parameters()]

    def _times(self, start: float, end: float | None) -> list[float]:
        if end is None and self._horizon == math.inf:
            raise InputError("end: a horizon of 'full' needs the time at which the run ends.")
        return self.stepper.grid.times(start, end, self._horizon)

    def _shifted(self, state: State, end: float | None) -> tuple[int, Array, Past]:
        """The steps since the latest plan, that plan from there on, and what has come before."""
        self.stepper.validate_step(state, end)
        self._frozen.check()
        if (since := float(state.time) - self._plan_time) < 0:  # A new run.
            return -1, self._space.first_guess[None], Past(self._plan[:0])
        if 0 < since < math.inf:
            elapsed, slack = (
                self.stepper.grid.count(self._plan_time, state.time),
                self.stepper.grid.slack,
            )
            elapsed = max(bisect(self._ends, state.time + slack) if self._ends else elapsed, 1)
            return elapsed, self._plan[min(elapsed, len(self._plan) - 1) :], self._next
        if self._planned_with and not self._ranks.all_same(self._planned_with, self._parameters()):
            # In a sweep, the last answer must not decide which local minimum is found.
            return -1, self._space.first_guess[None], self._past
        return 0, self._plan, self._past

    def _plan_from(self, state: State, end: float | None, budget: float | None) -> Array:
        deadline = Deadline(None if budget is None else number(budget, "budget", 0), self._ranks)
        elapsed, plan, past = self._shifted(state, end)
        if elapsed < 0:
            self._forget()
        elif elapsed:
            self._optimiser.by_adjoint.move(np.arange(len(plan)) + elapsed)
            self._ends = self._ends and (self._ends[elapsed:] or None)
        self._plan, self._past, self._plan_time = plan, past, float(state.time)
        key = self._cache_key
        as_expected = key is not None and self._ranks.all_same(key, self._key(state, end))
        if not (as_expected and (self._converged or budget is None)):
            self._cache_key = None
            self._search(state, end, deadline)
            self._cache_key = self._key(state, end)
        return self._plan

    def _window(self, state: State | None, end: float | None, past: Past) -> Window:
        times = self._times(0.0 if state is None else float(state.time), end)
        if self.goal.constraints and not past.tallies:
            if state is None:
                self._apply(self._plan[0])
            start = state or self.stepper.unchecked_start(0.0)
            past = replace(past, tallies=[each.tally(start) for each in self.goal.constraints])
        return Window(state, times, past, self.goal.is_timed or times[-1] == end)

    def _search(self, state: State | None, end: float | None, deadline: Deadline) -> None:
        self._search_window(self._window(state, end, self._past), deadline)
        self._planned_with = self._parameters()

    def _search_window(self, window: Window, deadline: Deadline) -> None:
        self._search_levels(window, window.times, deadline)

    def _search_levels(self, window: Window, first: list[float], deadline: Deadline) -> None:
        """A large problem is first solved on fewer steps and modes: nested iteration.

        The search begins with the ``first`` of the window's times.
        """
        is_cold = self._plan_end == math.inf
        if self._ends:
            self._plan, self._ends = self.schedule().during(np.array(window.times)), None
        level: SearchLevel | None = SearchLevel(first, is_cold and self._coarsens)
        while level is not None:
            times, steps = level.times, len(level.times) - 1
            space, stride = self._coarsened(steps) if level.is_coarse else (self._space, 1)
            level = SearchLevel(times, space is not self._space or stride > 1)
            ends = [*times[:-1:stride], times[-1]]
            problem = self._problem(self._rollout(space), replace(window, times=ends))
            search, plan = Multistart(problem, self._optimiser, deadline), self._plan[::stride]
            try:
                with self._counting(problem, counts_failures=not level.is_coarse):
                    solution = self._solve(search, space.restricted(plan), is_cold=is_cold)
            except SolveError:
                if not level.is_coarse:
                    raise
                level = SearchLevel(times, False)
                continue
            self._take_up(problem, solution, times, stride)
            is_cold, level = False, self._next_level(problem, level, window.times)

    @contextmanager
    def _counting(
        self, problem: TrackingProblem, *, counts_failures: bool = True
    ) -> Iterator[None]:
        """A failed step casts doubt on the plan only in a search that the plan rests on."""
        evaluations, failures = problem.evaluations, problem.failures
        try:
            yield
        finally:
            self._evaluations += problem.evaluations - evaluations
            self._failures += (problem.failures - failures) * counts_failures

    def schedule(self) -> Schedule:
        """The latest plan, from its start to its end."""
        times = self.stepper.grid.times(self._plan_time, self._plan_end)
        times = [self._plan_time, *self._ends] if self._ends else times
        rows = np.minimum(np.arange(len(times) - 1), len(self._plan) - 1)
        return Schedule(np.array(times), self._plan[rows], self._places, dict(self._findings))

    def _take_up(
        self, problem: TrackingProblem, solution: Solution, times: list[float], stride: int
    ) -> None:
        """Make it the plan, for the steps between these times."""
        self._plan = problem.space.prolonged(problem.plan(solution.x))
        self._plan_end, self._ends = problem.end(solution.x), problem.ends(solution.x)
        self._converged, self._feasible = solution.converged, solution.violation <= TOLERANCE
        if stride > 1:
            self._plan = _resampled(self._plan, problem.times, times)
            self._optimiser.by_adjoint.move(np.arange(len(times) - 1) // stride)

    def _coarsened(self, steps: int) -> tuple[ControlSpace, int]:
        """The control space of a coarser problem, and how many steps each of its steps spans."""
        varying = sum(len(group.shares) for group in self._space.groups if group.hold < math.inf)
        most = min(_MANY_VARIABLES, self._optimiser.most_tangents)
        if not varying and self.stepper.problem.motion and steps >= 3 * _FEWEST_COARSE_STEPS:
            return self._space, steps // _FEWEST_COARSE_STEPS  # Sizes alone need few steps.
        if steps <= _MANY_STEPS and steps * varying <= most:
            return self._space, 1
        space = self._space.coarse
        varying += len(space.low) - len(self._space.low)
        fewer = np.clip(most // max(varying, 1), _FEWEST_COARSE_STEPS, _MOST_COARSE_STEPS)
        return space, math.ceil(steps / fewer)


def _resampled(plan: Array, old: list[float], new: list[float]) -> Array:
    """For the steps between other times, by straight lines between the middles of its own."""
    before, after = (np.convolve(times, [0.5, 0.5], "valid") for times in (old, new))
    return np.transpose([np.interp(after, before[: len(plan)], column) for column in plan.T])
