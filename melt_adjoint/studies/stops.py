"""End a run at an event, by taking its last step again to where the event comes."""

from dataclasses import replace
from functools import cache, partial

from ..control.goals.goal import Goal
from ..control.goals.quantities.base import StepOutputs, start_of
from ..control.march import Instant
from ..errors import InputError
from ..results.history import History
from ..steps.heat.rates import HeatRates
from ..steps.state import State
from ..taping.tape import Values

_PAST = 1e-6  # Of the way from the start, how far past its threshold an event may end.
_MOST_TRIALS = 30


class Stop:
    """Watches a goal's events that stop a run. A plan that chooses its end needs none."""

    def __init__(self, goal: Goal) -> None:
        self._stepper, catalogue = goal.stepper, goal.catalogue
        self._clocks = {name: catalogue.clock(name) for name in catalogue.stops}
        self._rates = cache(partial(HeatRates, goal.stepper))

    def check(self, start: State) -> None:
        for name, clock in self._clocks.items():
            if not clock.watches_a_rate and clock.shortfall(start_of(start)) <= 0:
                raise InputError(
                    f"events.{name}: holds from the start, so the run would end at once. Check "
                    "its threshold, and whether it is to be below or above."
                )

    def has_come(self, history: History) -> bool:
        return any(history.memory.get(clock.memory[0]) for clock in self._clocks.values())

    def cut_short(self, instant: Instant, history: History) -> Instant | None:
        """The last instant, if an event has come by this one. It is found by the Illinois rule."""
        assert history.balance is not None
        before, state = history.balance.latest, instant.state
        step = self._step(before, state, instant, history)
        if not (clocks := [clock for clock in self._clocks.values() if clock.came(step)]):
            return None
        clock = min(clocks, key=lambda each: each.came(step))
        times = [float(before.time), instant.time]
        past = float(clock.shortfall(step))
        gaps, kept = [float(clock.shortfall(clock.view(step, of_start=True))), past], None
        for _ in range(_MOST_TRIALS if gaps[0] > 0 else 0):
            is_flat = past > -1e-3 * _PAST  # A share that has reached its end tells no more.
            if (past > -_PAST and not is_flat) or times[1] - times[0] < 1e2 * _PAST * times[1]:
                break
            share = 0.5 if is_flat else (gaps[0] + _PAST / 2) / (gaps[0] - gaps[1])
            time = times[0] + min(max(share, 1e-3), 1 - 1e-3) * (times[1] - times[0])
            flux = instant.flux if self._stepper.problem.controlled else None
            trial = self._stepper.advance(before, flux, end=time)
            step = self._step(before, trial, instant, history)
            end = int(bool(clock.came(step)))
            gaps[1 - end] /= 2 if end == kept else 1
            times[end], gaps[end], kept = time, float(clock.shortfall(step)), end
            state, past = (trial, gaps[1]) if end else (state, past)
        decision = instant.decision and replace(instant.decision, state=state)
        return replace(instant, state=state, decision=decision, remaining=0)

    def _step(self, before: State, after: State, instant: Instant, history: History) -> StepOutputs:
        length = self._stepper.grid.length(before.time, after.time)
        flux = Values(0 * self._stepper.volumes) if instant.flux is None else instant.flux
        rates = cache(lambda: self._rates()(before, after, flux, length))
        return StepOutputs(before, after, length, flux, rates, None, history.memory)
