"""The cost of the next steps as a function of their fluxes, taped once."""

from collections.abc import Iterable, Sequence

import firedrake as fd
from checkpoint_schedules import Revolve
from pyadjoint import AdjFloat, Block, Control, no_annotations

from ..arrays import Array, function_like
from ..optimisers.functional import Replayed
from ..optimisers.plan import Plan
from ..steps.state import State
from ..taping.tape import BareTape, Values, recording, values_of
from .goals.cost import Cost
from .lagrangian import Constraint, LimitTerm
from .variables.actuator import Actuate, Actuator

#: The memory, on each rank, above which a tape keeps only some states and recomputes the others.
TAPE_BYTES = 400_000_000
_FIELDS_FOR_EACH_STEP = 30  # Values, adjoints and slopes, in units of the state's unknowns.
_MOST_SNAPSHOTS = 100  # With these, a gradient of 5,000 steps computes no step a fourth time.


def snapshots_for(steps: int, state: State) -> int | None:
    """How many states a checkpoint schedule may hold, or None if the whole tape fits."""
    ranks = state.enthalpy.comm.size
    unread = ("temperature", "solid_fraction")[: 2 if state.flow is None else 1]
    read_next = [f for name, f in state.fields.items() if name not in unread]
    state_bytes = 8 * sum(f.function_space().dim() for f in read_next if hasattr(f, "dat")) / ranks
    if steps <= 2 or steps * _FIELDS_FOR_EACH_STEP * state_bytes <= TAPE_BYTES:
        return None
    return min(max(int(TAPE_BYTES / (4 * state_bytes)), 3), _MOST_SNAPSHOTS, steps - 1)


class Window:
    """A tape of one step, several or all. It serves every instant: `move_to` gives it a new start.

    ``previous`` is the flux of the step before the window. No step goes past ``end``.
    """

    def __init__(
        self,
        actuator: Actuator,
        cost: Cost,
        limits: Sequence[Constraint],
        state: State,
        previous: fd.Function,
        plan: Plan,
        end: float | None = None,
    ) -> None:
        stepper, self.steps = actuator.stepper, len(plan.values)
        symbols, tape = stepper.symbols, BareTape()
        affordable = max(2, TAPE_BYTES // (200 * stepper.space.dim()))
        symbols.recurrence.instants = max(
            symbols.recurrence.instants, min(self.steps + 1, affordable)
        )
        snapshots = snapshots_for(self.steps, state)
        self.is_scheduled = snapshots is not None
        self._stepper, previous = stepper, _bare(previous)
        state = State(state.time, {name: _bare(f) for name, f in state.fields.items()})
        plan = plan.like(plan.values)
        if snapshots is not None:
            tape.enable_checkpointing(Revolve(self.steps, snapshots))

        clock = self._clock(state.time, end)
        self._start = [Control(v) for v in (*clock, previous, *self._carried(state))]
        control, total, first = Control(plan), None, state
        with recording(tape):
            for step in tape.timestepper(iter(range(self.steps))):
                (flux,) = Actuate(actuator, step)(plan)
                state = stepper.step_to(state, flux, *clock[2 * step : 2 * step + 2])
                terms = [cost(state, flux, previous, is_last=step == self.steps - 1)]
                self._last = [
                    Control(value) for value in (terms[0], state.time, flux, *state.fields.values())
                ]
                for limit in limits:
                    terms += LimitTerm(limit, step)(
                        flux if limit.field == "flux" else state.temperature
                    )
                for term in terms:
                    total = term if total is None else total + term
                previous = flux
                if self.is_scheduled and step > 1:
                    _release(tape.timesteps[step - 2])
            self.functional = Replayed(total, control, tape=tape)
        self._solid_fraction = Control((first if self.is_scheduled else state).solid_fraction)
        if self.is_scheduled:
            _release(tape.get_blocks())

    @no_annotations
    def move_to(self, state: State, previous: fd.Function, end: float | None) -> None:
        """Not for a scheduled tape, which would restore its first start."""
        values = *self._clock(state.time, end), *map(_bare, (previous, *self._carried(state)))
        for control, value in zip(self._start, values, strict=True):
            control.update(value)

    def last_solid_fraction(self) -> Array:
        """After the last step; or before the first, if the tape is scheduled and has freed it."""
        return self._solid_fraction.tape_value().values

    def last_step(self) -> tuple[float, fd.Function, State]:
        """The cost, flux and state of the last step, as the latest evaluation left them."""
        cost, time, *fields = (value.tape_value() for value in self._last)
        flux, *values = map(values_of, fields)
        stepper = self._stepper
        state = stepper.state_from(time, dict(zip(stepper.state_symbols, values, strict=True)))
        return float(cost), function_like(stepper.equation.flux, flux), state

    def _carried(self, state: State) -> list[Values]:
        return [state[name] for name in self._stepper.carried]

    def _clock(self, time: float, end: float | None) -> list[AdjFloat]:
        """The end and the length of each step."""
        clock = []
        for _ in range(self.steps):
            time, length = self._stepper.grid.next_step(time, end)
            clock += [AdjFloat(time), AdjFloat(length)]
        return clock


def _bare(function: fd.Function) -> Values:
    return Values(values_of(function))


def _release(blocks: Iterable[Block]) -> None:
    """A tape keeps every output that it has seen, besides the copies that its schedule frees."""
    for block in blocks:
        for variable in block.get_outputs():
            if isinstance(variable.output, Values):
                variable.output.values = None
