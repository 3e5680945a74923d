"""The cost of the next steps as a function of their fluxes, taped once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
from checkpoint_schedules import Revolve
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

from ..solvers.state import State
from .actuator import Actuate, Actuator
from .cost import Cost
from .limits import Limit, LimitTerm
from .plan import Plan

#: The memory, on each rank, above which a tape keeps only some states and recomputes the others.
TAPE_BYTES = 400_000_000
_FIELDS_FOR_EACH_STEP = 30  # Values, adjoints and slopes, in units of the state's unknowns.
_MOST_SNAPSHOTS = 100  # With these, a gradient of 5,000 steps computes no step a fourth time.


@contextmanager
def recording(tape: Tape) -> Iterator[None]:
    """Record on this tape, and then leave pyadjoint as it was."""
    with set_working_tape(tape), stop_annotating():
        continue_annotation()
        yield


def snapshots_for(steps: int, state: State) -> int | None:
    """How many states a checkpoint schedule may hold, or None if the whole tape fits."""
    ranks = state.enthalpy.comm.size
    state_bytes = 8 * sum(unknown.function_space().dim() for unknown in state.unknowns) / ranks
    if steps <= 2 or steps * _FIELDS_FOR_EACH_STEP * state_bytes <= TAPE_BYTES:
        return None
    return min(max(int(TAPE_BYTES / (4 * state_bytes)), 3), _MOST_SNAPSHOTS, steps - 1)


class Window:
    """A tape of one step, several or all. It serves every instant: `move_to` gives it a new start.

    ``previous`` is the flux of the step before the window.
    """

    def __init__(
        self,
        actuator: Actuator,
        cost: Cost,
        limits: Sequence[Limit],
        state: State,
        previous: fd.Function,
        plan: Plan,
    ) -> None:
        stepper, self.steps = actuator.stepper, len(plan.values)
        symbols, tape = stepper.symbols, Tape()
        affordable = max(2, TAPE_BYTES // (200 * stepper.space.dim()))
        symbols.times_kept = max(symbols.times_kept, min(self.steps + 1, affordable))
        snapshots = snapshots_for(self.steps, state)
        self.is_scheduled = snapshots is not None
        with stop_annotating():
            state, previous, plan = (
                state.copy(),
                previous.copy(deepcopy=True),
                plan.like(plan.values),
            )
            # The tape holds on to every function that it has seen, so a long one reuses a few.
            reused = state.copy() if self.is_scheduled else None
            fluxes = [[previous.copy(deepcopy=True)] * self.is_scheduled for _ in range(2)]
        if snapshots is not None:
            tape.enable_checkpointing(Revolve(self.steps, snapshots))

        self._start = [Control(value) for value in (state.time, previous, *state.unknowns)]
        self._parameters = [Control(original) for original in symbols.originals.values()]
        control, total = Control(plan), None
        with recording(tape):
            for step in tape.timestepper(iter(range(self.steps))):
                (flux,) = Actuate(actuator, step)(plan, out=fluxes[step % 2])
                state = stepper.advance(state, flux, out=reused)
                terms = [cost(state, flux, previous, is_last=step == self.steps - 1)]
                self._last = [
                    Control(value) for value in (terms[0], flux, state.time, *state.functions)
                ]
                for limit in limits:
                    terms += LimitTerm(limit, step)(
                        flux if limit.field == "flux" else state.temperature
                    )
                for term in terms:
                    total = term if total is None else total + term
                previous = flux
            self.functional = ReducedFunctional(total, control, tape=tape)

    @no_annotations
    def move_to(self, state: State, previous: fd.Function) -> None:
        """Not for a scheduled tape, which would restore its first start."""
        for control, value in zip(
            self._start, (AdjFloat(state.time), previous, *state.unknowns), strict=True
        ):
            control.update(value)
        for parameter in self._parameters:
            parameter.update(parameter.control)

    def last_step(self) -> tuple[float, fd.Function, State]:
        """The cost, flux and state of the last step, as the latest evaluation left them."""
        cost, flux, *state = (value.tape_value() for value in self._last)
        return float(cost), flux, State(*state)
