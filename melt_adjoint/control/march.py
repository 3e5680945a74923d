"""The one time loop, for simulation and control alike."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import firedrake as fd

from ..errors import InputError, OptimiserWarning
from ..physics.fields import number
from ..steps.state import State
from ..steps.stepper import Stepper
from .decision import Decision, Strategy
from .goals.goal import Goal
from .periodic import starting_state
from .shooting.cycle import cycles_taken


@dataclass(frozen=True)
class Instant:
    """One time of a run, as `march` yields it. From ``flux`` to ``decision`` needs a controller."""

    step: int
    state: State
    flux: fd.Function | None = None
    cost: float | None = None
    evaluations: int | None = None
    converged: bool | None = None
    decision: Decision | None = None
    goal: Goal | None = None
    #: How many steps are still to come.
    remaining: int = 0
    #: At the start of a periodic run, how many cycles it took to find that start.
    cycles: int = 0

    @property
    def time(self) -> float:
        return float(self.state.time)

    @property
    def inputs(self) -> dict[str, float]:
        return {} if self.decision is None else self.decision.inputs


def march(
    stepper: Stepper,
    end: float,
    controller: Strategy | None = None,
    *,
    start: State | None = None,
) -> Iterator[Instant]:
    """Run a problem up to an end, with or without a controller.

    This call checks all the input. The steps are taken as the instants are asked for.

    Args:
        stepper: Takes the steps.
        end: The last time. The last step is cut short there; a run for least time ends sooner.
        controller: Decides each step's flux or inputs. It must have the same stepper.
        start: The state to start from; by default the problem's initial one.

    Returns:
        An iterator over the starting instant, and then one for each step.
    """
    if controller is not None and controller.stepper is not stepper:
        raise InputError("controller: was made for another stepper. Use the same one for both.")
    state = stepper.initial_state() if start is None else start
    end = number(end, "time.end", float(state.time), above=start is None)
    times = stepper.grid.times(state.time, end)
    stepper.check(state, times)
    if controller is not None:
        controller.check(times)
        if start is None:
            controller.check_job(times)
    return unchecked_march(stepper, end, controller, state, is_initial=start is None)


def unchecked_march(
    stepper: Stepper, end: float, controller: Strategy | None, state: State, *, is_initial: bool
) -> Iterator[Instant]:
    first = stepper.grid.count(0.0, state.time)
    if controller is None:
        times = stepper.grid.times(state.time, end)
        instants = _simulated(stepper, state, first, times, is_initial=is_initial)
    elif stepper.problem.periodic and not controller.can_repeat:
        raise InputError(
            "periodic: a cycle is planned whole. Use a Scheduler with its full horizon."
        )
    else:
        instants = _controlled(controller, state, first, end, is_initial=is_initial)
    if not (stepper.problem.periodic and is_initial):
        return instants
    return (each if each.step else replace(each, cycles=cycles_taken(stepper)) for each in instants)


def _simulated(
    stepper: Stepper, state: State, first: int, times: list[float], *, is_initial: bool
) -> Iterator[Instant]:
    if is_initial and stepper.problem.periodic:
        state = starting_state(stepper, times)
    for step in range(len(times)):
        if step:
            state = stepper.advance(state, end=times[-1])
        yield Instant(first + step, state, remaining=len(times) - 1 - step)


def _controlled(
    controller: Strategy, state: State, first: int, end: float, *, is_initial: bool
) -> Iterator[Instant]:
    decision = controller.begin(state, end, is_initial=is_initial)
    has_lost_trials = False
    for step in itertools.count(first):
        state = decision.state
        remaining = controller.stepper.grid.count(state.time, decision.end or end)
        outcome = decision.flux, decision.cost, decision.evaluations, decision.converged
        yield Instant(step, state, *outcome, decision, controller.goal, remaining)
        if remaining < 1:
            return
        decision, was_converged = controller.decide(state, end=end), decision.converged
        if decision.failed_trials and not has_lost_trials:
            has_lost_trials = True
            warnings.warn(
                f"the optimiser lost trials to failed steps, first in planning the step to t = "
                f"{decision.state.time:g}, so a better plan may exist.",
                OptimiserWarning,
                stacklevel=2,
            )
        if not decision.converged and (decision.evaluations or was_converged):
            warnings.warn(
                f"the optimiser did not converge at t = {decision.state.time:g}; its best plan "
                "was used.",
                OptimiserWarning,
                stacklevel=2,
            )
