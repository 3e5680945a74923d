"""The one rollout: the steps of a window, forwards with tangents or backwards for the adjoint."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...steps.heat.rates import HeatRates
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.low_rank import TangentBasis
from ...taping.operations import Scalar
from ...taping.replay import Arrays, Dual, Replay, Sweep, on_tape
from ...taping.tape import values_of
from ..goals.quantities.base import Quantity, StepOutputs
from ..variables.control_space import FLUX, ControlSpace
from ..variables.inputs import set_to
from ..variables.parameterisation import Settings

#: The memory, on each rank, above which only some states are kept and the others recomputed.
TAPE_BYTES = 400_000_000
_FIELDS_FOR_EACH_STEP = 12  # What a step leaves on the tape, in units of its carried state.
_BYTES_OF_DATA = 100  # For each node and instant, of the data that vary in time.
_TIME, _LENGTH = "step.time", "step.length"

#: The state and the outputs after a step, by name.
Fields = dict[str, Dual]


@dataclass(frozen=True)
class Output:
    """What a rollout reads of its steps. One that ``accumulates`` is carried on as a sum.

    ``when`` is "always", "end", "before the end", or "from the start" with the initial state too.
    """

    read: Callable[[StepOutputs], Any]
    when: str = "always"
    accumulates: bool = False
    is_field: bool = False

    @classmethod
    def of(cls, quantity: Quantity, when: str) -> "Output":
        """As a search follows it."""
        return cls(quantity.surrogate, when, quantity.accumulates, quantity.is_field)


@dataclass(frozen=True)
class Stage:
    """A step that ends at a time. One without a length makes the initial state."""

    time: float
    length: float
    settings: Settings
    is_last: bool = False

    def reads(self, output: Output) -> bool:
        if not self.length:
            return output.when == "from the start"
        return output.when != ("before the end" if self.is_last else "end")


@dataclass
class Trajectory:
    """What a forward run leaves for its adjoint: by stage, its sweep or the fields before it."""

    stages: Sequence[Stage]
    sweeps: dict[int, Sweep]
    restarts: dict[int, Fields]


class Rollout:
    """One step and its ``outputs`` are taped once. That tape is replayed for every step."""

    def __init__(
        self, stepper: Stepper, space: ControlSpace, outputs: Mapping[str, Output]
    ) -> None:
        self.stepper, self.space, self.outputs = stepper, space, dict(outputs)
        sums = [name for name, output in outputs.items() if output.accumulates]
        #: What a step hands to the next, and its value where a start does not give one.
        self._passed = {FLUX: np.zeros_like(stepper.volumes)} | dict.fromkeys(sums, np.zeros(1))
        self._carried = [*stepper.state_symbols, *[FLUX] * bool(space.actuator), *sums]
        self._replays: dict[bool, Replay] = {}
        self._wanted: dict[tuple[bool, bool], frozenset[str]] = {}
        #: By time, the latest solutions that were kept, from which the next solves start.
        self._guesses: dict[float, Arrays] = {}
        self.is_fresh = False

    @contextmanager
    def afresh(self) -> Iterator[None]:
        """Take plain steps for a while, which owe nothing to the tape and have no slopes."""
        self.is_fresh = True
        try:
            yield
        finally:
            self.is_fresh = False

    def expect(self, steps: int) -> None:
        """Keep the data of so many steps from one run to the next, if they fit."""
        recurrence, nodes = self.stepper.symbols.recurrence, self.stepper.space.dim()
        solves = steps * self.stepper.solves_per_step
        affordable = max(2, TAPE_BYTES // (_BYTES_OF_DATA * nodes))
        recurrence.instants = max(recurrence.instants, min(solves + 4, affordable))

    def forward(
        self,
        fields: Fields,
        stages: Sequence[Stage],
        tangent: Callable[[Settings], Array] | None = None,
        trajectory: Trajectory | None = None,
    ) -> Iterator[Fields]:
        """The fields after each stage. ``tangent`` gives the slopes of a stage's settings.

        A long ``trajectory`` keeps its last segment, and the start of each other (Griewank, 1992).
        """
        segment, solved = self._segment(len(stages)), {}
        basis = TangentBasis(self.stepper.symbols.ranks)
        reduced = None if tangent is None else lambda settings: basis.extended(tangent(settings))
        for index, stage in enumerate(stages):
            guess = None if trajectory is None else self._guesses.pop(stage.time, None)
            before, fields = fields, self.step(fields, stage, reduced, guess)
            if trajectory is not None and index >= len(stages) - segment:
                replay = self._replays[bool(stage.length)]
                trajectory.sweeps[index] = replay.sweep(with_tangent=tangent is not None)
                solved[stage.time] = {name: fields[name].values for name in self.stepper.carried}
            elif trajectory is not None and index % segment == 0:
                trajectory.restarts[index] = before
            yield {name: basis.expanded(field) for name, field in fields.items()}
            if tangent is not None and not stage.is_last:
                fields = basis.compressed(fields, self._carried)
        if trajectory is not None:
            self._guesses = solved

    def backward(
        self,
        trajectory: Trajectory,
        weights: Sequence[Arrays],
        changes: Sequence[Arrays] | None = None,
        *,
        to_start: bool = False,
    ) -> Iterator[tuple[Stage, Array, Arrays]]:
        """From the last stage on, the weighted outputs' gradient by its settings and its start.

        With ``changes`` of the weights, it is how these change along the trajectory's tangent.
        """
        columns, sweeps = self.space.columns, dict(trajectory.sweeps)
        first: Arrays = {}
        second: Arrays = {}
        for index, stage in reversed(list(enumerate(trajectory.stages))):
            if index not in sweeps:
                sweeps = dict(self._recomputed(trajectory, index))
            varied = [*columns, *(self._carried if index or to_start else ())]
            first, second = self._replays[bool(stage.length)].adjoint(
                sweeps.pop(index),
                varied,
                self._handed_back(first, weights[index]),
                self._handed_back(second, changes[index] if changes else {}),
            )
            found, by_settings = second if changes else first, np.zeros_like(stage.settings.values)
            for name in columns.keys() & found.keys():
                by_settings[columns[name]] = found[name]
            yield stage, by_settings, found

    def step(
        self,
        before: Fields,
        stage: Stage,
        tangent: Callable[[Settings], Array] | None = None,
        guess: Arrays | None = None,
    ) -> Fields:
        """The state after one stage, and the outputs that it reads."""
        settings, columns, is_step = stage.settings, self.space.columns, bool(stage.length)
        known = {name: before[name] for name in self._carried if name in before}
        arguments: dict[str, Any] = {_TIME: stage.time, _LENGTH: stage.length or 1.0}
        arguments |= self._passed | {name: field.values for name, field in known.items()}
        arguments |= {name: settings.values[columns[name]] for name in columns} | {**settings.data}
        if self.is_fresh or is_step not in self._replays:
            function = self._record_step if is_step else self._record_start
            with set_to({f: arguments[name][0] for name, f in self.space.parameters.items()}):
                if self.is_fresh:
                    found = function({name: on_tape(value) for name, value in arguments.items()})
                    return {name: Dual.fixed(values_of(found[name])) for name in self._names(stage)}
                self._replays[is_step] = Replay(function, arguments, self.space.parameters)
        replay = self._replays[is_step]
        guess = guess or {name: arguments[name] for name in self.stepper.carried if is_step}
        values, slopes = replay(arguments, self._names(stage), guess), {}
        if tangent is not None:
            by_settings = Dual(settings.values, tangent(settings))
            moved = {
                name: f for name, f in known.items() if len(f.tangents) and name in replay.reads
            }
            moved |= {name: by_settings[columns[name]] for name in columns}
            width = max(len(field.tangents) for field in moved.values())
            slopes = replay.tangent({name: field.widened(width) for name, field in moved.items()})
        return {n: Dual(v, slopes[n]) if n in slopes else Dual.fixed(v) for n, v in values.items()}

    def _names(self, stage: Stage) -> frozenset[str]:
        if (key := (bool(stage.length), stage.is_last)) not in self._wanted:
            read = (name for name, output in self.outputs.items() if stage.reads(output))
            self._wanted[key] = frozenset([*self._carried, *read])
        return self._wanted[key]

    def _handed_back(self, later: Arrays, own: Arrays) -> Arrays:
        carried = {name: later[name] for name in self._carried if name in later}
        return carried | {name: weight + carried.get(name, 0) for name, weight in own.items()}

    def _segment(self, stages: int) -> int:
        if stages <= (affordable := int(TAPE_BYTES / self._step_bytes)):
            return max(stages, 1)
        # The last segment stays while another is computed again.
        return max(affordable // 2, math.isqrt(stages // _FIELDS_FOR_EACH_STEP), 2)

    @cached_property
    def _step_bytes(self) -> float:
        symbols: list[Any] = [self.stepper.state_symbols[name] for name in self.stepper.carried]
        values = sum(symbol.function_space().dim() for symbol in symbols)
        return 8 * _FIELDS_FOR_EACH_STEP * values / self.stepper.space.comm.size

    def _recomputed(self, trajectory: Trajectory, last: int) -> Iterator[tuple[int, Sweep]]:
        first = max(index for index in trajectory.restarts if index <= last)
        fields = trajectory.restarts[first]
        for index, stage in enumerate(trajectory.stages[first : last + 1], first):
            fields = self.step(fields, stage)
            yield index, self._replays[bool(stage.length)].sweep()

    @cached_property
    def _heat_rates(self) -> HeatRates:
        return HeatRates(self.stepper)

    def _record_start(self, arguments: dict[str, Any]) -> dict[str, Any]:
        state = self.stepper.unchecked_start(arguments[_TIME])
        start = StepOutputs(state, state, arguments[_LENGTH], arguments[FLUX])
        read = {
            n: out.read(start) for n, out in self.outputs.items() if out.when == "from the start"
        }
        return {name: arguments[name] for name in self._passed} | {**state.fields} | read

    def _record_step(self, arguments: dict[str, Any]) -> dict[str, Any]:
        stepper, time, length = self.stepper, arguments[_TIME], arguments[_LENGTH]
        fields = {name: arguments[name] for name in stepper.state_symbols}
        before, flux = self.space.apply(State(float(time) - float(length), fields), arguments)
        after = stepper.step_to(before, flux, time, length)
        rates = cache(lambda: self._heat_rates(before, after, flux, length))
        step = StepOutputs(before, after, length, flux, rates, arguments[FLUX])
        found = {**after.fields, FLUX: flux}
        for name, output in self.outputs.items():
            found[name] = output.read(step)
            if output.accumulates:
                add = Scalar(stepper.symbols, ["so far", "more"], _sum)
                (found[name],) = add(arguments[name], found[name])
        return found


def fields_of(state: State) -> Fields:
    """A state that does not depend on the variables."""
    return {name: Dual.fixed(values_of(field)) for name, field in state.fields.items()}


def _sum(left: Array, right: Array) -> tuple[float, list[Array]]:
    return float(left[0] + right[0]), [np.ones(1), np.ones(1)]
