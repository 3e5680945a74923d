"""Choose inputs, and perhaps a flux, that meet a goal within limits."""

import math
import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import astuple, replace
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..arrays import Array, write
from ..errors import InputError, SolveWarning
from ..optimisers.search import Deadline
from ..optimisers.taylor import GradientTest, unseen_message
from ..physics.fields import Field, number
from ..physics.records import along_boundary
from ..steps.given.frozen import FrozenParameters
from ..steps.heat.rates import HeatRates
from ..steps.state import State
from ..steps.stepper import Stepper
from ..taping.replay import Dual
from ..taping.tape import values_of
from .decision import Decision, Strategy, WarmStart
from .goals.cost import check_horizon, flux_bounds
from .goals.goal import Goal, Tally
from .goals.limits import TOLERANCE, Limit
from .goals.quantities import seen
from .goals.target import Target
from .shooting.gradient_tests import of_planning
from .shooting.multistart import Descent
from .shooting.objective import Objective, papers_terms
from .shooting.problem import Past, Planning
from .shooting.rollout import Forecast
from .validation import vet, vet_least_heat
from .variables.actuator import Actuator
from .variables.control_space import Basis, Knobs
from .variables.inputs import Input
from .variables.jumps import inputs_in_jumps

_MOST_VARIABLES = 400
_MOST_SLOPES = 40_000_000  # Variables times nodes: one field's tangents then take 320 MB.
_MOST_MODES = {1: 2, 2: 17, 3: 40}


class Scheduler(Strategy):
    """Finds the ``inputs`` that best meet a target within the ``limits``, by Gauss-Newton steps.

    If the problem has a controlled boundary, its flux is chosen too; the arguments from
    ``minimum`` on are for that, as in `Controller`. No weight, price or first guess is needed.
    `decide` leaves each input's ``value`` at what it has chosen.
    """

    @no_annotations
    def __init__(
        self,
        stepper: Stepper,
        target: Target | None = None,
        *,
        inputs: Sequence[Input] = (),
        limits: Sequence[Limit] = (),
        horizon: int | str = "full",
        tolerance: float = 1e-4,
        minimum: float = 0.0,
        maximum: float | None = None,
        shape: str | Sequence[Field] = "field",
        cost: float | None = None,
        change_cost: float = 0.0,
        max_power: float | None = None,
        max_temperature: float | None = None,
    ) -> None:
        self.stepper, self._horizon = stepper, check_horizon(horizon)
        self.plans_whole_run = self._horizon == "full"
        self._ranks, self._has_draft = stepper.symbols.ranks, False
        self._tolerance = number(tolerance, "solver.tolerance", 0, above=True)
        self.actuator = (
            Actuator(stepper, shape, "Scheduler") if stepper.problem.controlled else None
        )
        vet(stepper, target, inputs, limits, horizon)
        bounds = flux_bounds(minimum, maximum)
        self.goal = goal = Goal(
            stepper,
            target,
            limits,
            inputs,
            flux_bounds=bounds if self.actuator else None,
            max_power=max_power,
            max_temperature=max_temperature,
        )
        self._cost = papers_terms(goal, cost, change_cost)
        self._objective = Objective(goal, self._cost)
        self._is_timed = self._objective.minimises == "time"
        self._most_variables = min(_MOST_VARIABLES, _MOST_SLOPES // stepper.space.dim())
        modes = _MOST_MODES[stepper.problem.domain.dimension]
        if not isinstance(horizon, str):
            modes = max(modes, self._most_variables // 2 // horizon)
        self._knobs = Knobs(inputs, self.actuator, bounds, modes)
        needs_flows = any(watch.quantity.needs_flows for watch in goal.watches)
        self._flows = HeatRates(stepper) if needs_flows else None
        needs_flows |= self._objective.heat is not None
        self._forecast = Forecast(stepper, self._knobs, needs_flows=needs_flows)
        self._settled = (
            self.actuator.frozen if self.actuator else FrozenParameters("Scheduler", self._ranks)
        )
        settings = {"min": minimum, "max": maximum, "cost": cost, "change_cost": change_cost}
        for name, value in settings.items():
            self._settled.add(f"control.{name}", value)
        self._settled.add("solver.tolerance", tolerance)
        self._settled.add("target.length_scale", target and target.length_scale)
        for knob in inputs:
            knob.settle(self._settled)
        self._forget()

    def _forget(self) -> None:
        #: The latest plan: a row of settings for each step from `_plan_time` to `_plan_end`.
        self._plan = np.array([[channel.first_guess for channel in self._knobs.channels]])
        self._plan_time, self._plan_end = -math.inf, math.inf
        #: What came before that plan, and what will have come before the step after its first.
        self._past = self._next = Past(self._plan[:0])
        self._converged, self._feasible, self._evaluations = True, True, 0
        self._failures, self._unseen = 0, set[str]()
        self._premises: list[Array] | None = None

    def check(self, times: Sequence[float]) -> None:
        self.goal.check(times)

    @no_annotations
    def check_job(self, times: Sequence[float]) -> None:
        if (heat := self._objective.heat) is not None and not self._objective.tracks:
            vet_least_heat(self.goal, heat, self._knobs, self._forecast, times)

    @no_annotations
    def begin(self, state: State, end: float, *, is_initial: bool) -> Decision:
        if is_initial and not self._has_draft:
            self._forget()
        self._has_draft = False
        if self._start_is_chosen(is_initial):
            self._settled.check()
            self._plan_time = 0.0
            self._search(None, self._times(0.0, end), end, Deadline(None, self._ranks))
            self._apply(self._plan[0])
            state = self.stepper.initial_state()
            self._premises = self._premises_at(state, end)
        elif not (self._is_timed and self._feasible and float(state.time) >= self._plan_end):
            self._plan_from(state, end, None)
        starts = [channel.start for channel in self._knobs.channels]
        values = [
            u if start is None else start for start, u in zip(starts, self._plan[0], strict=True)
        ]
        no_flux = fd.Function(self.stepper.space, name="flux")
        first = self._decision(state, no_flux, np.array(values), 0.0)
        return replace(first, converged=True, extremes=(0.0, 0.0))

    @no_annotations
    def decide(
        self, state: State, *, end: float | None = None, budget: float | None = None
    ) -> Decision:
        """The best settings for the next step from this state, which need not be the expected one.

        ``end`` is the end of the run, or for the least time the latest that is allowed. After
        ``budget`` seconds the best plan so far is used, as not converged.
        """
        self._plan_from(state, end, budget)
        flux = self._apply(self._plan[0])
        after = self.stepper.advance(state, flux if self.actuator else None, end=self._plan_end)
        length = self.stepper.grid.length(state.time, after.time)
        flows = self._flows(state, after, flux, length) if self._flows else None
        step = seen(after, float(after.time) - float(state.time), flows, flux)
        tallies = deepcopy(self._past.tallies)
        self.goal.readings(seen(state), step, tallies)
        self._next = Past(np.vstack([self._past.settings, self._plan[:1]])[-2:], tallies)
        is_final = len(self._plan) > 1 and self._plan_end < math.inf and self._reaches(end)
        self._premises = self._premises_at(after, end) if is_final else None
        cost = 0.0
        if self._cost is not None:
            before = self._past.settings[-1] if len(self._past.settings) else 0 * self._plan[0]
            cost = float(self._cost(after, flux, self._flux(before)))
        if self.goal.front is not None:
            cost += (
                np.sum(self.goal.front.misses(step.time, step.liquid, step.beyond).values ** 2) / 2
            )
        decision = self._decision(after, flux, self._plan[0], cost)
        decision = replace(decision, evaluations=self._evaluations, failed_trials=self._failures)
        self._evaluations = self._failures = 0
        return decision

    def check_gradient(self, state: State | None = None, *, end: float | None = None) -> float:
        """The order of the Taylor remainder against fresh runs: 2 if every slope is right, else 1.

        It tests the cost and the limits by each input, from the state (by default the initial one)
        to the end. It warns of an input that fails, or that the search cannot see.
        """
        return self.gradient_test(state, end=end).rate()

    @no_annotations
    def gradient_test(
        self, state: State | None = None, *, end: float | None = None
    ) -> GradientTest:
        self._settled.check()
        if state is None and not self._start_is_chosen(True):
            state = self.stepper.initial_state()
        start = 0.0 if state is None else float(state.time)
        times = self._times(start, end) if end is None else self.stepper.grid.times(start, end)
        planning = self._planning(state, times, end)
        test = of_planning(self.stepper, planning, self._knobs, self._forecast)
        return test.with_unseen(inputs_in_jumps(self.goal, times))

    def memory(self) -> dict[str, Any]:
        return {
            "plan": self._plan,
            "plan_times": [self._plan_time, self._plan_end if self._plan_end < math.inf else None],
            "final_for_end": self._premises and float(self._premises[0][0]),
            "next": [self._next.settings.tolist(), list(map(astuple, self._next.tallies))],
            "feasible": self._feasible,
        }

    def recall(self, memory: dict[str, Any], latest: Decision) -> None:
        self._plan, (self._plan_time, end) = memory["plan"], memory["plan_times"]
        self._plan_end = math.inf if end is None else end
        settings, tallies = memory["next"]
        self._next = Past(np.array(settings), [Tally(*tally) for tally in tallies])
        self._converged, self._feasible = latest.converged, memory["feasible"]
        self._apply(self._plan[0])
        if memory["final_for_end"] is not None:
            self._premises = self._premises_at(latest.state, memory["final_for_end"])

    def draft(self) -> WarmStart:
        memory = {
            "plan": self._plan,
            "times": (self._plan_time, self._plan_end),
            "past": self._past,
        }
        return WarmStart(memory, self._knobs.markers)

    def start_from(self, draft: WarmStart, previous: fd.Function) -> None:
        def moved(settings: Array) -> Array:
            if draft.places is None or self._knobs.markers is None:
                return settings
            inputs, flux = np.hsplit(settings, [len(self.goal.inputs)])
            return np.c_[inputs, along_boundary(flux, draft.places, self._knobs.markers)]

        past, (self._plan_time, self._plan_end) = draft.memory["past"], draft.memory["times"]
        self._plan, self._has_draft = moved(draft.memory["plan"]), True
        self._past = Past(moved(past.settings), past.tallies)

    def _start_is_chosen(self, is_initial: bool) -> bool:
        return is_initial and self.stepper.start_reads(knob.value for knob in self.goal.inputs)

    def _reaches(self, end: float | None) -> bool:
        if end is None:
            return False
        steps = self.stepper.grid.count(self._plan_time, end)
        return self._horizon == "full" or len(self._plan) >= steps

    def _decision(self, state: State, flux: fd.Function, values: Array, cost: float) -> Decision:
        amplitudes = values[len(self.goal.inputs) :]
        return Decision(
            flux=flux,
            state=state,
            cost=cost,
            evaluations=0,
            unseen_inputs=tuple(sorted(self._unseen)),
            converged=self._converged,
            inputs={k.name: float(u) for k, u in zip(self.goal.inputs, values, strict=False)},
            feasible=self._feasible,
            end=self._plan_end if self._is_timed else None,
            extremes=(float(min(amplitudes, default=0)), float(max(amplitudes, default=0))),
        )

    def _apply(self, settings: Array) -> fd.Function:
        """Set the inputs, and return the flux."""
        for knob, value in zip(self.goal.inputs, settings, strict=False):
            write(knob.value, value)
        return self._flux(settings)

    def _flux(self, settings: Array) -> fd.Function:
        flux = self._knobs.flux(Dual.fixed(settings), len(self.stepper.volumes))
        return write(fd.Function(self.stepper.space, name="flux"), flux.values)

    def _premises_at(self, state: State, end: float | None) -> list[Array]:
        """All that must be the same for the plan to stay the best."""
        symbols, chosen = self.stepper.symbols, {knob.value for knob in self.goal.inputs}
        given = [symbols.present(s) for s, f in symbols.originals.items() if f not in chosen]
        clock = np.array([math.inf if end is None else end, float(state.time)])
        return [clock, *(values_of(state[name]) for name in self.stepper.carried), *given]

    def _times(self, start: float, end: float | None) -> list[float]:
        if end is None and self._horizon == "full":
            raise InputError("end: a horizon of 'full' needs the time at which the run ends.")
        times, most = [float(start)], math.inf if isinstance(self._horizon, str) else self._horizon
        while len(times) <= most and (end is None or self.stepper.grid.count(times[-1], end) > 0):
            times.append(self.stepper.grid.after(times[-1], end))
        return times

    def _plan_from(self, state: State, end: float | None, budget: float | None) -> None:
        deadline = Deadline(None if budget is None else number(budget, "budget", 0), self._ranks)
        self.stepper.admit(state, end)
        self._settled.check()
        if (since := float(state.time) - self._plan_time) < 0:
            self._forget()
        elif 0 < since < math.inf:
            elapsed = max(round(since / self.stepper.time_step), 1)
            self._plan, self._past = self._plan[min(elapsed, len(self._plan) - 1) :], self._next
        self._plan_time, premises = float(state.time), self._premises
        as_expected = premises is not None and self._ranks.all_same(
            premises, self._premises_at(state, end)
        )
        if not (as_expected and (self._converged or budget is None)):
            self._premises = None
            self._search(state, self._times(state.time, end), end, deadline)
            self._premises = self._premises_at(state, end)

    def _planning(self, state: State | None, times: list[float], end: float | None) -> Planning:
        stepper = self.stepper
        self._forecast.expect(len(times))
        basis = Basis(
            self._knobs,
            np.array(times[:-1]),
            stepper.time_step,
            self._past.settings,
            self._most_variables,
        )
        return Planning(
            self.goal,
            self._objective,
            self._knobs,
            self._forecast,
            basis,
            state,
            times,
            self._past,
            reaches_end=self._is_timed or times[-1] == end,
        )

    def _search(
        self, state: State | None, times: list[float], end: float | None, deadline: Deadline
    ) -> None:
        """For the least time, the window shrinks to what is needed, and is searched again."""
        is_warm = self._plan_end < math.inf
        start, guess = times[0], self._plan_end if self._feasible else math.inf
        while True:
            planning = self._planning(state, times, end)
            search = Descent(planning, self._knobs, self._tolerance, self._ranks, deadline)
            outcome = search.best(self._plan, guess, is_warm=self._plan_end < math.inf)
            if not is_warm:
                outcome = search.look_beyond_slopes(outcome)
                self._note_unseen(search.unseen | inputs_in_jumps(self.goal, times))
            self._evaluations += search.evaluations
            self._failures += search.failures
            self._plan, self._converged = planning.plan(outcome.model.x), outcome.converged
            self._feasible = outcome.model.violation() <= TOLERANCE
            self._plan_end = guess = planning.times(outcome.model.x)[-1]
            if not (self._is_timed and outcome.converged and planning.is_too_long_for(guess)):
                return
            times = times[: self.stepper.grid.count(start, start + 1.15 * (guess - start)) + 1]

    def _note_unseen(self, keys: set[str]) -> None:
        for key in sorted(keys - self._unseen):
            warnings.warn(unseen_message(key), SolveWarning, stacklevel=2)
        self._unseen |= keys
