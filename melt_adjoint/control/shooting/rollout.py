"""What a plan leads to, step by step, with the slopes of all of it by the plan's variables."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
from pyadjoint import AdjFloat

from ...arrays import Array
from ...steps.heat.rates import HeatRates
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.operations import Nodal
from ...taping.replay import Dual, Replay
from ...taping.tape import Values, values_of
from ..goals.quantities import Seen
from ..goals.regional import beyond_melting
from ..variables.control_space import Basis, Knobs
from ..variables.inputs import set_to

#: What a step gives, by name.
Fields = dict[str, Dual]

_MOST_KEPT = 4_000_000
_FLOW_OF, _SETTINGS = "flow of ", "settings"


class Forecast:
    """One step is taped once. Its replays carry the tangents forward, so nothing is stored."""

    def __init__(self, stepper: Stepper, knobs: Knobs, *, needs_flows: bool) -> None:
        self._stepper, self._knobs = stepper, knobs
        self._flows = HeatRates(stepper) if needs_flows else None
        self._parameters = [knob.value for knob in knobs.inputs]
        symbols, law, e = stepper.symbols, stepper.law, stepper.equation.enthalpy
        beyond = symbols.adopt(beyond_melting(law, e))
        self._beyond = Nodal(symbols, [e], {symbols.variable("beyond"): beyond})
        self._step: Replay | None = None
        self._start: Replay | None = None
        #: Whether it takes plain steps, and the most that they have changed a solid fraction.
        self.is_fresh, self.phase_change = False, 0.0

    @contextmanager
    def afresh(self) -> Iterator[None]:
        """Take plain steps for a while, which owe nothing to the tape and have no slopes."""
        self.is_fresh, self.phase_change = True, 0.0
        self._first_solid: Array | None = None
        try:
            yield
        finally:
            self.is_fresh = False

    def __call__(
        self, state: State | None, basis: Basis, x: Array, times: Sequence[float]
    ) -> Iterator[Seen]:
        """The start and each step. No state means the initial one."""
        nodes, usual = len(self._stepper.volumes), self._stepper.time_step
        now = self.begin(state, basis.settings(x, 0))
        yield self.seen(now, times[0], usual, self._knobs.flux(Dual.fixed(basis.before), nodes))
        for step, (start, end) in enumerate(pairwise(times)):
            settings = basis.settings(x, step, min((end - start) / usual + 1e-9, 1))
            flux = self._knobs.flux(settings, nodes)
            now = self.advance(now, start, end, settings, flux)
            yield self.seen(now, end, end - start, flux)

    def expect(self, instants: int) -> None:
        """Keep what is known of so many instants from one evaluation to the next, if it fits."""
        recurrence, nodes = self._stepper.symbols.recurrence, self._stepper.space.dim()
        affordable = max(2, _MOST_KEPT // nodes)
        recurrence.instants = max(recurrence.instants, min(instants + 2, affordable))

    def begin(self, state: State | None, settings: Dual) -> Fields:
        if state is not None:
            return {name: Dual.fixed(values_of(f)) for name, f in self._named(state).items()}
        if self.is_fresh:
            return self._untaped(self._record_start, [0.0], settings)
        if self._start is None:
            self._start = Replay(self._record_start, [0.0], self._parameters)
        return self._start(0.0, *self._inputs(settings)) | {_SETTINGS: settings}

    def advance(self, now: Fields, start: float, end: float, settings: Dual, flux: Dual) -> Fields:
        unknowns: Fields = {name: now[name] for name in ("enthalpy", "flow") if name in now}
        clock = self._stepper.grid.next_step(start, end)
        arguments: list[Any] = [*clock, flux, *(now[name] for name in self._stepper.carried)]
        if self.is_fresh:
            after = self._untaped(self._record_step, arguments, settings)
            if self._first_solid is None:
                self._first_solid = now["solid_fraction"].values
            change = np.abs(after["solid_fraction"].values - self._first_solid)
            self.phase_change = max(self.phase_change, self._stepper.symbols.ranks.max(change))
            return after
        if self._step is None:
            with set_to(dict(zip(self._parameters, settings.values, strict=False))):
                plain = [a.values if isinstance(a, Dual) else a for a in arguments]
                self._step = Replay(self._record_step, plain, self._parameters)
        after = self._step(*arguments, *self._inputs(settings), guesses=unknowns)
        return after | {_SETTINGS: settings}

    def _untaped(
        self, function: Callable[..., dict[str, Any]], arguments: list[Any], settings: Dual
    ) -> Fields:
        plain = [Values(a.values) if isinstance(a, Dual) else AdjFloat(a) for a in arguments]
        with set_to(dict(zip(self._parameters, settings.values, strict=False))):
            named = function(*plain)
        fields = {name: Dual.fixed(values_of(value)) for name, value in named.items()}
        return fields | {_SETTINGS: Dual.fixed(settings.values)}

    def _record_start(self, time: AdjFloat) -> dict[str, Any]:
        return self._named(self._stepper.unchecked_start(time))

    def _inputs(self, settings: Dual) -> list[Dual]:
        return [settings[[index]] for index in range(len(self._parameters))]

    def _named(self, state: State) -> dict[str, Any]:
        return {**state.fields} | {"beyond": self._beyond(state.enthalpy)[0]}

    def _record_step(
        self, end: AdjFloat, length: AdjFloat, flux: Values, *carried: Values
    ) -> dict[str, Any]:
        before = State(
            float(end) - float(length), dict(zip(self._stepper.carried, carried, strict=True))
        )
        after = self._stepper.step_to(before, flux, end, length)
        flows = self._flows(before, after, flux, length) if self._flows else {}
        return self._named(after) | {_FLOW_OF + name: flow for name, flow in flows.items()}

    def seen(self, named: Fields, time: float, length: float, flux: Dual | None = None) -> Seen:
        solid = named["solid_fraction"]
        flows = {
            name.removeprefix(_FLOW_OF): flow
            for name, flow in named.items()
            if name.startswith(_FLOW_OF)
        }
        liquid = Dual(1 - solid.values, -solid.slopes)
        inputs = self._inputs(named[_SETTINGS]) if _SETTINGS in named else []
        return Seen(
            time,
            length,
            named["enthalpy"],
            named["temperature"],
            liquid,
            named["beyond"],
            flows,
            flux,
            dict(zip(self._parameters, inputs, strict=False)),
        )
