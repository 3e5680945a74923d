"""The state from which a run of known settings starts, if it is a cycle that repeats itself."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from pyadjoint import annotate_tape

from ..arrays import Array
from ..errors import InputError, SolveError
from ..steps.state import State
from ..steps.stepper import Stepper
from .shooting.rollout import Rollout
from .shooting.stage import Stage
from .variables.control_space import FLUX, ControlSpace
from .variables.inputs import Input
from .variables.parameterisation import Settings


def starting_state(
    stepper: Stepper,
    times: Sequence[float],
    inputs: Sequence[Input] = (),
    values: Callable[[float], Array] = lambda time: np.zeros(0),
    flux: Callable[[float, float], Array] | None = None,
) -> State:
    """The initial state, or that of the cycle over these times.

    ``values`` gives the inputs for the step that ends at a time, and ``flux`` takes its length too.
    """
    state = stepper.initial_state()
    if not stepper.problem.periodic:
        return state
    if annotate_tape():
        raise InputError(
            "periodic: pyadjoint's tape cannot follow the search for the cycle. A Scheduler and a "
            "fit take its derivatives themselves."
        )
    stages = []
    for start, end in pairwise(times):
        length = stepper.grid.length(start, end)
        data = {} if flux is None else {FLUX: flux(end, length)}
        stages.append(Stage(end, length, Settings(values(end)[: len(inputs)], [], data)))
    cycle = Rollout(stepper, ControlSpace(inputs), {}).cycle
    assert cycle is not None
    try:
        fields = cycle.start([Stage(0.0, 0.0, stages[0].settings), *stages], None)
    except SolveError as error:
        raise SolveError(f"time.periodic: {error}.") from None
    found = stepper.states.from_values(0.0, {name: field.values for name, field in fields.items()})
    return stepper.validator.result(found)
