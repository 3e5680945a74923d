"""Refuse a planning problem that makes no sense, before anything is solved."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from ..arrays import Array
from ..errors import InputError, InputWarning, SolveError, about
from ..steps.stepper import Stepper
from ..taping.replay import Dual
from .goals.goal import Goal
from .goals.limits import Limit
from .goals.quantities import Quantity
from .goals.target import Target
from .shooting.rollout import Forecast
from .variables.control_space import Knobs
from .variables.inputs import Input, set_to


def vet(
    stepper: Stepper,
    target: Target | None,
    inputs: Sequence[Input],
    limits: Sequence[Limit],
    horizon: int | str,
) -> None:
    if not inputs and not stepper.problem.controlled:
        raise InputError("inputs: there is nothing to choose. Give an input, or control.boundary.")
    if target is None and not limits:
        raise InputError("target: missing. Give a target, or limits for the plan to keep.")
    if len({knob.name for knob in inputs}) < len(inputs):
        raise InputError("inputs: two have the same name. Give each its own.")
    for knob in inputs:
        vet_input(stepper, knob)
    if target is not None and target.minimise == "time":
        if not any(limit.when == "end" for limit in limits):
            raise InputError(
                "target.minimise: the least time needs a limit with when = 'end' that says when "
                "the job is done, such as one of 'melted_share' with min = 0.99."
            )
        if horizon != "full":
            raise InputError(
                "control.horizon: the least time needs a plan that reaches the end. Remove it."
            )


def vet_least_heat(
    goal: Goal, heat: Quantity, knobs: Knobs, forecast: Forecast, times: Sequence[float]
) -> None:
    """Refuse to make the heat in least where heat only goes out, and the other way round."""
    assert goal.target is not None
    is_energy, nodes = goal.target.minimise == "energy", len(goal.stepper.volumes)

    def flows_only_the_other_way(settings: Array) -> bool:
        fixed, has_flowed = Dual.fixed(settings), False
        flux, fields = knobs.flux(fixed, nodes), forecast.begin(None, fixed)
        for start, end in pairwise(times):
            fields = forecast.advance(fields, start, end, fixed, flux)
            now = forecast.seen(fields, end, end - start)
            has_flowed |= any(flow.values[0] for flow in now.flows.values())
            if heat.read(now, now).values[0] > 0:
                return False
        return has_flowed

    middle, *extremes = np.transpose([(c.first_guess, c.low, c.high) for c in knobs.channels])
    # Only a lower bound can call for heating, and an upper one for cooling.
    if not any((-1 if is_energy else 1) in watch.bounds for watch in goal.watches):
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


def vet_input(stepper: Stepper, knob: Input, *, tries_bounds: bool = True) -> None:
    key, step = knob.key, stepper.time_step
    if knob.value not in set(stepper.symbols.originals.values()):
        raise InputError(f"{key}: nothing uses it. Put its name in a formula, or remove it.")
    for name, bound in (("min", knob.minimum), ("max", knob.maximum)):
        if tries_bounds and math.isfinite(bound):
            with set_to({knob.value: bound}), about(f"{key}.{name}: at {bound:g}", ", "):
                stepper.validator.values(step)
                stepper.validator.fields([0.0], initial=True, warn=False)
    if step < knob.hold < math.inf and abs(knob.hold / step - round(knob.hold / step)) > 1e-6:
        warnings.warn(
            f"{key}.hold: {knob.hold:g} is not a whole number of steps, so each change waits for "
            "the next step to begin.",
            InputWarning,
            stacklevel=2,
        )
    if knob.start is not None:
        outside = max(knob.minimum - knob.start, knob.start - knob.maximum)
        if outside > knob.max_rate * max(step, knob.hold):
            raise InputError(
                f"{key}.start: from {knob.start:g}, max_rate does not reach the bounds in one "
                "step. Widen them to include it."
            )
