"""Refuse a planning problem that makes no sense, before anything is solved."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from ..arrays import Array
from ..errors import InputError, InputWarning, SolveError, about
from ..physics.fields import number
from ..steps.heat.rates import HeatRates
from ..steps.stepper import Stepper
from ..taping.tape import Values
from .goals.goal import Goal
from .goals.limits import Limit
from .goals.target import Target
from .variables.actuator import Actuator
from .variables.control_space import ControlSpace
from .variables.inputs import Input, set_to


def validate(
    stepper: Stepper,
    target: Target | None,
    inputs: Sequence[Input],
    limits: Sequence[Limit],
    horizon: int | str,
) -> None:
    """Refuse a scheduler's arguments."""
    if not (inputs or stepper.problem.controlled or stepper.problem.layout):
        raise InputError("inputs: there is nothing to choose. Give an input, or control.boundary.")
    if target is None and not limits:
        raise InputError("target: missing. Give a target, or limits for the plan to keep.")
    if len({each.name for each in inputs}) < len(inputs):
        raise InputError("inputs: two have the same name. Give each its own.")
    for each in inputs:
        validate_input(stepper, each)
    for each in inputs:
        if each.stages is not None and horizon != "full":
            raise InputError(
                f"control.horizon: {each.key}.stages needs a plan that reaches the end. Remove it."
            )


def validate_end(goal: Goal, horizon: int | str) -> None:
    """Refuse a plan that is to choose its end, but cannot."""
    is_least = goal.target is not None and goal.target.minimise == "time"
    if is_least and not any(each.limit.when == "end" for each in goal.constraints):
        raise InputError(
            "target.minimise: the least time needs a limit with when = 'end' that says when "
            "the job is done, such as one of 'melted_share' with min = 0.99."
        )
    if goal.is_timed and horizon != "full":
        raise InputError(
            f"control.horizon: {'the least time' if is_least else 'choosing when to end'} needs a "
            "plan that reaches the end. Remove it."
        )


def validate_hard_limits(
    actuator: Actuator, minimum: float, max_power: float | None, max_temperature: float | None
) -> None:
    """Refuse a controller's limits that even its least flux could not be held against."""
    problem = actuator.stepper.problem
    if minimum == -math.inf and (max_power, max_temperature) != (None, None):
        raise InputError("control.min: limits on power or temperature need a finite least flux.")
    if max_temperature is not None:
        key = "control.max_temperature"
        problem.warn_of_other_unit(key, number(max_temperature, key, problem.absolute_zero))
    if max_power is not None:
        flux = actuator.flux(np.full(len(actuator.areas), minimum))
        least = actuator.stepper.symbols.ranks.dot(actuator.node_areas, flux)
        if least > (most := number(max_power, "control.max_power")):
            raise InputError(
                f"control.max_power: no flux can meet {most:g} at any time, because control.min "
                f"alone delivers {least:g}. Raise the one or lower the other."
            )


def validate_least_heat(goal: Goal, space: ControlSpace, times: Sequence[float]) -> None:
    """Refuse to make the heat in least where heat only goes out, and the other way round."""
    assert goal.target is not None
    stepper, is_energy = goal.stepper, goal.target.minimise == "energy"
    rates, inputs = HeatRates(stepper), [each.value for each in space.inputs]

    def flows_only_the_other_way(settings: Array) -> bool:
        amplitudes, has_flowed = settings[len(inputs) :], False
        flux = Values(space.actuator.flux(amplitudes) if space.actuator else 0 * stepper.volumes)
        with set_to(dict(zip(inputs, settings, strict=False))):
            state = stepper.unchecked_start(0.0)
            for start, end in pairwise(times):
                before, state = state, stepper.step(state, flux, end)
                flows = rates(before, state, flux, stepper.grid.length(start, end)).values()
                has_flowed |= any(flows)
                if any(flow > 0 if is_energy else flow < 0 for flow in flows):
                    return False
        return has_flowed

    middle, extremes = space.first_guess, [space.low, space.high]
    # Only a lower bound can call for heating, and an upper one for cooling.
    if not any((-1 if is_energy else 1) in constraint.bounds for constraint in goal.constraints):
        extremes = []
    with suppress(SolveError):  # Whether the steps can be taken is for the search to find.
        if np.isfinite(extremes).all() and all(map(flows_only_the_other_way, [middle, *extremes])):
            way, other, job = (
                ("enters", "heat_removed", "cooling")
                if is_energy
                else ("leaves", "energy", "heating")
            )
            raise InputError(
                f"target.minimise: '{goal.target.minimise}' counts the heat that {way}, and in "
                f"this job none does, so the least is 0. For the least {job}, use '{other}'."
            )


def validate_input(stepper: Stepper, given: Input, *, tries_bounds: bool = True) -> None:
    key, step = given.key, stepper.time_step
    if given.value not in set(stepper.symbols.originals.values()):
        raise InputError(f"{key}: nothing uses it. Put its name in a formula, or remove it.")
    for name, bound in (("min", given.minimum), ("max", given.maximum)):
        if tries_bounds and math.isfinite(bound):
            where = about(f"{key}.{name}: at {bound:g}", ", ")
            # A size may have to be meshed again before it can reach its bound.
            with set_to({given.value: bound}), where, suppress(SolveError):
                stepper.validator.values(step)
                stepper.validator.fields([0.0], initial=True, warn=False)
    is_even = not stepper.grid.instants and step < given.hold < math.inf
    if is_even and abs(math.remainder(given.hold, step)) > stepper.grid.slack:
        warnings.warn(
            f"{key}.hold: {given.hold:g} is not a whole number of steps, so each change waits for "
            "the next step to begin.",
            InputWarning,
            stacklevel=2,
        )
    if given.start is not None:
        outside = max(given.minimum - given.start, given.start - given.maximum)
        if outside > given.max_rate * max(step, given.hold):
            raise InputError(
                f"{key}.start: from {given.start:g}, max_rate does not reach the bounds in one "
                "step. Widen them to include it."
            )
