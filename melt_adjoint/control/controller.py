"""Choose the flux for the next step by the paper's cost."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyadjoint import ReducedFunctional, no_annotations

from ..arrays import Array, read
from ..errors import InputWarning, SolveError
from ..optimisers.choice import Optimiser
from ..optimisers.program import Solution
from ..optimisers.taylor import GradientTest
from ..physics.fields import Field, number
from ..steps.state import State
from ..steps.stepper import Stepper
from .decision import FluxStrategy
from .goals.cost import Cost, flux_bounds
from .goals.goal import Goal
from .goals.limits import TOLERANCE, Limit
from .goals.quantities.base import StepOutputs
from .goals.questions import Event, Quantity
from .goals.target import Target
from .receding_horizon import RecedingHorizon
from .shooting.functional import reduced_functional
from .shooting.gradient_tests import gradient_test
from .shooting.multistart import Multistart
from .shooting.rollout import Rollout
from .shooting.tracking import TrackingProblem, Window, tracking_outputs
from .validation import validate_hard_limits
from .variables.actuator import Actuator
from .variables.control_space import ControlSpace

_MOST_RESTARTS, _FEW_VARIABLES = 30, 30
#: Uniform fluxes to try in a search and in a gradient's test, in units of `_melting_flux`.
_SCAN, _TEST_FLUXES = 3.0 ** np.arange(-6, 4), 3.0 ** np.arange(-3, 4)
#: Of a plan, to try the stairs of the cost that lie beside its own, from near to far.
_MULTIPLES = 1 + np.outer([0.01, 0.025, 0.06, 0.15, 0.4], [1, -1]).ravel()


class Controller(RecedingHorizon, FluxStrategy):
    """Finds the fluxes that make the paper's cost of the next steps least, and gives the first.

    Args:
        stepper: The model. Its problem must have a controlled boundary.
        target: The temperature and solid fraction to aim for.
        minimum: The least value of each amplitude of the flux.
        maximum: The greatest.
        cost: The price of the flux: the paper's nu.
        horizon: How many steps to look ahead, or "full". 1 is the paper's instantaneous control.
        shape: "field", "uniform" for one value on each boundary, or a list of footprints.
        change_cost: The price of the flux's change from step to step.
        max_power: The most heat that the flux may bring in, per time.
        max_temperature: The highest temperature, anywhere.
        limits: Further limits. With any, a plan that cannot keep them all is not an error.
        quantities: Named quantities and events, which the limits and the history may read.
        optimizer: "tao", "rol" or "gauss-newton". By default TAO, or with limits by the size.
        tolerance: The estimated error of the flux, relative to its size, at which to stop.
        petsc: Options for TAO.
    """

    actuator: Actuator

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
        limits: Sequence[Limit] = (),
        quantities: Sequence[Quantity | Event] = (),
        optimizer: str | None = None,
        tolerance: float = 1e-4,
        petsc: Mapping[str, Any] | None = None,
    ) -> None:
        actuator = Actuator(stepper, shape)
        self.cost = Cost(stepper, target, cost, change_cost)
        self._bounds = bounds = flux_bounds(minimum, maximum)
        hard: dict[str, Any] = {"max_power": max_power, "max_temperature": max_temperature}
        if not limits:
            validate_hard_limits(actuator, bounds[0], **hard)
        hard |= {"quantities": quantities, "desired": self.cost.desired}
        goal = Goal(stepper, target, limits, flux_bounds=bounds, **hard)
        self._tolerance = error = number(tolerance, "solver.tolerance", 0, above=True)
        # TAO needs few gradients within bounds alone, or from the last window's plan. And where
        # the solid fraction is in the cost, Gauss-Newton's model holds only for short steps.
        self._coarsens = bool(limits) and horizon == "full" and target.solid_fraction is None
        most = None if self._coarsens else _FEW_VARIABLES * bool(goal.constraints)
        options: dict[str, Any] = {"gain": error / 100, "error": error, "petsc": petsc}
        ranks, nodes, self._has_warned = stepper.symbols.ranks, stepper.space.dim(), False
        optimiser = Optimiser(optimizer, ranks, nodes, most_variables=most, **options)
        settings = {"min": minimum, "max": maximum, "cost": cost, "change_cost": change_cost}
        settings |= {"max_power": max_power, "max_temperature": max_temperature}
        settings = {f"control.{key}": value for key, value in settings.items()}
        settings |= {"solver.tolerance": tolerance, "target.length_scale": target.length_scale}
        self._outputs, space = tracking_outputs(goal, self.cost), ControlSpace([], actuator, bounds)
        super().__init__(goal, space, self._outputs, horizon, optimiser, settings)

    def check(self, times: Sequence[float]) -> None:
        super().check(times)
        if self.goal.is_strict:
            self.goal.check(times)

    @no_annotations
    def reduced_functional(self, state: State, *, end: float | None = None) -> ReducedFunctional:
        """The cost that `decide` would minimise, without the limits, on a tape of its own.

        Args:
            state: Where the window starts.
            end: The end of the run.

        Returns:
            A function of a plan, which has a row of amplitudes for each step.
        """
        _, plan, past = self._shifted(state, end)
        rollout = Rollout(self.stepper, self._space, self._outputs)
        problem = TrackingProblem(rollout, self._window(state, end, past), self.cost, [])
        return reduced_functional(problem, self.actuator, problem.variables(plan, math.inf))

    def check_gradient(self, state: State | None = None, *, end: float | None = None) -> float:
        """Test each zone of the flux against fresh runs, and warn of any that fails.

        Args:
            state: Where the window starts: by default the initial state.
            end: The end of the run.

        Returns:
            The order of the Taylor remainder: 2 if every slope is right, and else 1.
        """
        return self.gradient_test(state, end=end).rate()

    @no_annotations
    def gradient_test(
        self, state: State | None = None, *, end: float | None = None
    ) -> GradientTest:
        """Its flux need not be within the bounds: it is one under which something melts."""
        state = state or self.stepper.initial_state()
        window = self._window(state, end, self._shifted(state, end)[2])
        problem = self._problem(self._rollout(self._space), window)
        drawn = np.random.default_rng(0).uniform(0.7, 1.3, problem.parameterisation.size)
        # A footprint may have any size, so the amplitudes are scaled to deliver each flux.
        areas, ranks = self.actuator.node_areas, self._ranks
        mean = ranks.dot(areas, self._flux(problem.plan(drawn)[0])) / ranks.sum(areas)
        is_molten = ranks.max(read(state.solid_fraction)[self.stepper.meltable_volumes > 0]) == 0
        fluxes = (-1 if is_molten else 1) * self._melting_flux(problem) * _TEST_FLUXES / mean
        trials = ((flux * drawn, flux * drawn) for flux in fluxes)
        return gradient_test(problem, problem.parameterisation, trials)

    def _problem(self, rollout: Rollout, window: Window) -> TrackingProblem:
        return TrackingProblem(rollout, window, self.cost, self.goal.constraints)

    def _cost_of(self, step: StepOutputs) -> float:
        is_last = len(self._plan) == 1
        return float(self.cost(step.after, step.flux, step.flux_before, is_last=is_last))

    def _solve(self, search: Multistart, plan: Array, *, is_cold: bool) -> Solution:
        problem, rest = search.problem, search.problem.space.first_guess[None]
        # The last plan may fail from this state, though another would not.
        plans = [plan, rest] if (plan != rest).any() else [plan]
        if self.stepper.gains_by_inexact_solves:
            with suppress(SolveError):  # So that no trial depends on what was solved before.
                problem.evaluate(problem.variables(plan, math.inf))
            with self.stepper.heat_step.inexactly(self._tolerance):
                best = self._restarted(search, plans)
            if best.converged or search.deadline.was_met:
                problem.evaluate(best.x)
            else:
                best = self._restarted(search, [problem.plan(best.x)])
        else:
            best = self._restarted(search, plans)
        if best.violation > TOLERANCE and not self.goal.is_strict:
            best = self._retreat(problem, best)
        run, self._expected = problem.latest, None
        if problem.times[1] == self.stepper.grid.after(problem.times[0], problem.times[-1]) and (
            problem.space is self._space and np.array_equal(run.x, best.x)
        ):
            values = {name: field.values for name, field in run.first.items()}
            self._expected = self.stepper.states.from_values(problem.times[1], values)
        return best

    def _restarted(self, search: Multistart, plans: list[Array]) -> Solution:
        """Go on from any better guess, for as long as the plan lies where slopes are blind."""
        best = search.from_first(plans, math.inf)
        for restart in range(_MOST_RESTARTS):
            if not best.converged:
                return best
            guess = search.cheapest(
                best, *self._guesses(search.problem, best, may_scan=not restart)
            )
            better = best if guess is None else search.better(best, guess, 0.0)
            if better is best:
                if not restart:
                    self._warn_if_unresponsive(search.problem, best)
                return replace(best, converged=not search.deadline.was_met)
            best = better
        return replace(best, converged=False)

    def _guesses(
        self, problem: TrackingProblem, best: Solution, *, may_scan: bool
    ) -> Iterator[list[Array]]:
        ranks, solid = self._ranks, problem.latest.last["solid_fraction"].values
        one_phase = ranks.min(solid) > 0 or ranks.max(solid) == 0
        if may_scan and (one_phase or (best.x == self._space.first_guess[0]).all()):
            # Until something has melted, the cost may not respond to a little more heat.
            for sign in (1, -1):
                levels = np.clip(sign * self._melting_flux(problem) * _SCAN, *self._bounds)
                yield [np.full_like(best.x, u) for u in dict.fromkeys(levels[sign * levels > 0])]
            return
        front = solid[np.abs(solid - 0.5) < 0.45]
        is_flat = not one_phase and ranks.max(front) - ranks.min(front) < 0.2
        if is_flat and "temperature" not in self.cost.desired:
            # A flat front passes a whole row of nodes at once. The misfit of the solid fraction
            # is then a staircase, with a local minimum on each stair.
            yield from ([np.clip(factor * best.x, *self._bounds)] for factor in _MULTIPLES)

    def _warn_if_unresponsive(self, problem: TrackingProblem, best: Solution) -> None:
        has_tried_the_most = (problem.latest.x == self._bounds[1]).all()
        if self._has_warned or not (has_tried_the_most and best.value > 0):
            return
        problem.evaluate(best.x)
        if not problem.gradient({}).any():
            self._has_warned = True
            warnings.warn(
                "control.horizon: no flux up to control.max lowers the cost so soon, so none is "
                "applied. If heating is wanted, look further ahead or add a target temperature.",
                InputWarning,
                stacklevel=2,
            )

    def _retreat(self, problem: TrackingProblem, best: Solution) -> Solution:
        """Move a plan towards the least flux until it keeps the limits.

        That flux gives the lowest temperatures and power: if it fails, all do.
        """
        least, span = np.full_like(best.x, self._bounds[0]), best.x - self._bounds[0]
        found, slack = problem.evaluate(least), -math.inf
        for limit, residuals in zip(self.goal.constraints, found.constraints.values(), strict=True):
            readings = problem.latest.series[limit.key]
            for time, row, reading in zip(
                problem.times[1:], residuals.values, readings, strict=True
            ):
                if (slack := max(slack, self._ranks.max(row))) > TOLERANCE:
                    raise SolveError(
                        f"{limit.key}: no flux can meet {limit.bound(1, [time])[0]:g} at t = "
                        f"{time:g}. Even control.min gives {self._ranks.max(reading.values):.4g}. "
                        "Raise the limit, allow cooling, or look further ahead."
                    )
        for attempt in range(_MOST_RESTARTS):
            span *= min(slack, 0) / (min(slack, 0) - best.violation) * (1 - 0.01 * attempt)
            best = problem.solution(least + span)
            if best.violation <= TOLERANCE:
                return best
        return problem.solution(least)

    def _melting_flux(self, problem: TrackingProblem) -> float:
        """The flux that would deliver all the latent heat within a window."""
        area, duration = self._ranks.sum(self.actuator.node_areas), np.ptp(problem.times)
        return self.stepper.heat_to_melt() / (area * float(duration))
