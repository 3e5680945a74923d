"""The cost of the next steps as a function of their fluxes, taped once."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
from pyadjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    no_annotations,
    set_working_tape,
    stop_annotating,
)

from ..solvers.stepper import State, Stepper
from .actuator import Actuate, Actuator
from .cost import Cost
from .plan import Plan


@contextmanager
def recording(tape: Tape) -> Iterator[None]:
    """Record on this tape, and then leave pyadjoint as it was."""
    with set_working_tape(tape), stop_annotating():
        continue_annotation()
        yield


class Window:
    """One tape serves every instant: `move_to` gives it a new starting state."""

    def __init__(
        self, stepper: Stepper, actuator: Actuator, cost: Cost, state: State, plan: Plan
    ) -> None:
        self._symbols = stepper.symbols
        self._symbols.times_kept = max(self._symbols.times_kept, len(plan.values) + 1)
        with stop_annotating():
            state = State(AdjFloat(state.time), *(f.copy(deepcopy=True) for f in _fields(state)))
        self._time, self._enthalpy = Control(state.time), Control(state.enthalpy)
        self._parameters = [Control(original) for original in self._symbols.originals.values()]
        control, tape = Control(plan), Tape()
        with recording(tape):
            costs = []
            for step in range(len(plan.values)):
                (flux,) = Actuate(actuator, step)(plan)
                state = stepper.advance(state, flux)
                costs.append(cost(state, flux))
                if step == 0:
                    self._first = [
                        Control(value) for value in (costs[0], flux, state.time, *_fields(state))
                    ]
            self.functional = ReducedFunctional(sum(costs[1:], costs[0]), control, tape=tape)

    @no_annotations
    def move_to(self, state: State) -> None:
        self._time.update(AdjFloat(state.time))
        self._enthalpy.update(state.enthalpy)
        for parameter in self._parameters:
            parameter.update(parameter.control)

    def first_step(self) -> tuple[float, fd.Function, State]:
        """The cost, flux and state of the first step of the plan that was evaluated last."""
        cost, flux, *state = (value.tape_value() for value in self._first)
        return float(cost), flux, State(*state)


def _fields(state: State) -> tuple[fd.Function, ...]:
    return state.enthalpy, state.temperature, state.solid_fraction
