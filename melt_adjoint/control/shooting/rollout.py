"""The one rollout: the steps of a window, forwards with tangents or backwards for the adjoint."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...steps.heat.rates import HeatRates
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.low_rank import TangentBasis
from ...taping.replay import Arrays, Dual, Replay, Sweep, on_tape
from ...taping.tape import values_of
from ...taping.values import is_number
from ..goals.quantities.base import Observable, StepOutputs
from ..variables.control_space import FLUX, ControlSpace
from ..variables.inputs import set_to
from .cycle import Cycle
from .stage import Fields, Place, Stage, Trajectory

#: The memory, on each rank, above which only some states are kept and the others recomputed.
TAPE_BYTES = 400_000_000
_FIELDS_FOR_EACH_STEP = 12  # What a step leaves on the tape, in units of its carried state.
_BYTES_OF_DATA = 100  # For each node and instant, of the data that vary in time.
_TIME, _LENGTH = "step.time", "step.length"
FILL, CONDUCTING = "layout.fill", "layout.conducting"


@dataclass(frozen=True)
class Output:
    """What a rollout reads of its steps. The numbers in its ``memory`` are carried on.

    ``when`` is "always", "end", "before the end", or "from the start" with the initial state too.
    """

    read: Callable[[StepOutputs], Any]
    when: str = "always"
    memory: tuple[str, ...] = ()
    is_field: bool = False

    @classmethod
    def of(cls, quantity: Observable, when: str) -> "Output":
        """As a search follows it."""
        return cls(quantity.surrogate, when, quantity.memory, quantity.is_field)


class Rollout:
    """One step and its ``outputs`` are taped once. That tape is replayed for every step."""

    def __init__(
        self, stepper: Stepper, space: ControlSpace, outputs: Mapping[str, Output]
    ) -> None:
        self.stepper, self.space, self.outputs = stepper, space, dict(outputs)
        self._memory = sums = list({key: 0 for each in outputs.values() for key in each.memory})
        #: What a step hands to the next, and its value where a start does not give one.
        self._passed = {FLUX: np.zeros_like(stepper.volumes)} | dict.fromkeys(sums, np.zeros(1))
        self._carried = [*stepper.state_symbols, *[FLUX] * bool(space.actuator), *sums]
        self._replays: dict[bool, Replay] = {}
        self._wanted: dict[tuple[bool, bool, bool], frozenset[str]] = {}
        #: By a stage's place, the enthalpy before it and its solutions in a search's last run.
        self._guesses: dict[Place, tuple[Array, list[Array]]] = {}
        layout = stepper.problem.layout
        fields = {FILL: layout.fill, CONDUCTING: layout.conducting} if layout else {}
        #: By name, the fields of any layout. The adjoint takes the gradient by these too.
        self.layout = {name: f for name, f in fields.items() if isinstance(f, fd.Function)}
        self._layout_symbols = {name: stepper.symbols.adopt(f) for name, f in self.layout.items()}
        self.is_fresh = False
        self.cycle = Cycle(self) if stepper.problem.periodic else None

    @contextmanager
    def taped(self) -> Iterator[None]:
        """Undo `afresh` for a while."""
        was_fresh, self.is_fresh = self.is_fresh, False
        try:
            yield
        finally:
            self.is_fresh = was_fresh

    @contextmanager
    def afresh(self) -> Iterator[None]:
        """Take plain steps for a while, which owe nothing to the tape and have no slopes."""
        self.is_fresh = True
        try:
            yield
        finally:
            self.is_fresh = False

    def forget(self) -> None:
        self._guesses = {}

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
        tangent: Callable[[Stage], Array] | None = None,
        trajectory: Trajectory | None = None,
    ) -> Iterator[Fields]:
        """The fields after each stage. ``tangent`` gives a stage's `Stage.tangent`.

        A periodic run that makes its own initial state starts where it ends.
        """
        if self.cycle is not None and not stages[0].length:
            fields = self.cycle.start(stages, None if self.is_fresh else tangent)
        return self.swept(fields, stages, tangent, trajectory)

    def swept(
        self,
        fields: Fields,
        stages: Sequence[Stage],
        tangent: Callable[[Stage], Array] | None = None,
        trajectory: Trajectory | None = None,
    ) -> Iterator[Fields]:
        """`forward` from these very fields.

        A long ``trajectory`` keeps its last segment, and the start of each other (Griewank, 1992).
        """
        segment, solved = self._segment(len(stages)), {}
        needs_slopes = not self.is_fresh and (tangent or trajectory) is not None
        basis = TangentBasis(self.stepper.symbols.ranks)
        reduced = None if tangent is None else lambda stage: basis.extended(tangent(stage))
        for index, stage in enumerate(stages):
            is_kept = needs_slopes and bool(stage.length) and index >= len(stages) - segment
            guess = self._guess(fields, stage) if is_kept else ()
            before, by_ends = fields, list[Arrays]()
            fields = self.step(fields, stage, reduced, guess, by_ends if needs_slopes else None)
            if is_kept:
                solutions = self._replays[True].solutions()
                self._guesses[stage.place] = solved[stage.place] = (
                    before["enthalpy"].values,
                    solutions,
                )
            if trajectory is not None and by_ends:
                trajectory.by_ends[index] = by_ends
            if trajectory is not None and index >= len(stages) - segment:
                replay = self._replays[bool(stage.length)]
                trajectory.sweeps[index] = replay.sweep(with_tangent=tangent is not None)
            elif trajectory is not None and index % segment == 0:
                trajectory.restarts[index] = before
            yield {name: basis.expanded(field) for name, field in fields.items()}
            if tangent is not None and not stage.is_last:
                fields = basis.compressed(fields, self._carried)
        if needs_slopes:
            self._guesses = solved

    def _guess(self, fields: Fields, stage: Stage) -> Sequence[Array]:
        """The last run's solutions, unless that run was further off than one step goes."""
        if stage.place not in self._guesses:
            return ()
        (start, solutions), ranks = self._guesses.pop(stage.place), self.stepper.symbols.ranks
        end = solutions[-1 if self.stepper.flow_step is None else 0]
        off, moved = (ranks.sum(np.abs(each - start)) for each in (fields["enthalpy"].values, end))
        return solutions if off <= moved else ()

    def backward(
        self,
        trajectory: Trajectory,
        weights: Sequence[Arrays],
        changes: Sequence[Arrays] | None = None,
        *,
        to_start: bool = False,
    ) -> Iterator[tuple[Stage, Array, Arrays]]:
        """From the last stage on, the weighted outputs' gradient by its settings and its start.

        After that by the settings comes the one by each end that moves.
        With ``changes`` of the weights, it is how these change along the trajectory's tangent.
        """
        if self.cycle is not None and not trajectory.stages[0].length:
            if changes:
                raise InputError("time.periodic: has no Hessian. Use a method that needs none.")
            weights = self.cycle.closed(trajectory, weights)
        return self.swept_back(trajectory, weights, changes, to_start=to_start)

    def swept_back(
        self,
        trajectory: Trajectory,
        weights: Sequence[Arrays],
        changes: Sequence[Arrays] | None,
        *,
        to_start: bool,
    ) -> Iterator[tuple[Stage, Array, Arrays]]:
        """`backward`, with the start held."""
        columns, sweeps = self.space.columns, dict(trajectory.sweeps)
        first: Arrays = {}
        second: Arrays = {}
        for index, stage in reversed(list(enumerate(trajectory.stages))):
            if index not in sweeps:
                sweeps = dict(self._recomputed(trajectory, index))
            varied = [*columns, *self.layout, *(self._carried if index or to_start else ())]
            pull = self._handed_back(first, weights[index])
            by_ends = [self._product(pull, slopes) for slopes in trajectory.by_ends.get(index, ())]
            first, second = self._replays[bool(stage.length)].adjoint(
                sweeps.pop(index),
                varied,
                pull,
                self._handed_back(second, changes[index] if changes else {}),
            )
            found, by_settings = second if changes else first, np.zeros_like(stage.settings.values)
            for name in columns.keys() & found.keys():
                by_settings[columns[name]] = found[name]
            yield stage, np.r_[by_settings, by_ends], found

    def step(
        self,
        before: Fields,
        stage: Stage,
        tangent: Callable[[Stage], Array] | None = None,
        guess: Sequence[Array] = (),
        by_ends: list[Arrays] | None = None,
    ) -> Fields:
        """The state after one stage, and the outputs that it reads.

        No derivative is taken by a step's length. So for ``by_ends``, the step is taken once more
        for each end that moves, and first, so as to leave the tape at the step itself.
        """
        if by_ends is None or not stage.moving:
            return self._step(before, stage, None if tangent is None else tangent(stage), guess)
        others = []
        for other, shift in map(stage.nudged, stage.moving):
            others.append((self._step(before, other, None, guess), shift))
            guess = self._replays[True].solutions()
        moves, count = None if tangent is None else tangent(stage), len(stage.settings.values)
        after = self._step(before, stage, None if moves is None else moves[:, :count], guess)
        for found, shift in others:
            by_ends.append({n: (found[n].values - f.values) / shift for n, f in after.items()})
        for name, here in after.items() if moves is not None else ():
            assert moves is not None
            added = Dual(here.values, moves[:, count:] @ [slopes[name] for slopes in by_ends])
            width = max(len(here.tangents), len(moves))
            after[name] = Dual(here.values, here.widened(width) + added.widened(width))
        return after

    def _step(
        self, before: Fields, stage: Stage, tangent: Array | None, guess: Sequence[Array]
    ) -> Fields:
        settings, columns, is_step = stage.settings, self.space.columns, bool(stage.length)
        known = {name: before[name] for name in self._carried if name in before}
        arguments: dict[str, Any] = {_TIME: stage.time, _LENGTH: stage.length or 1.0}
        arguments |= self._passed | {name: field.values for name, field in known.items()}
        arguments |= {name: settings.values[columns[name]] for name in columns} | {**settings.data}
        arguments |= {n: self.stepper.symbols.present(s) for n, s in self._layout_symbols.items()}
        if self.is_fresh or is_step not in self._replays:
            function = self._record_step if is_step else self._record_start
            with set_to({f: arguments[name][0] for name, f in self.space.parameters.items()}):
                if self.is_fresh:
                    found = function({name: on_tape(value) for name, value in arguments.items()})
                    return {name: Dual.fixed(values_of(found[name])) for name in self._names(stage)}
                self._replays[is_step] = Replay(
                    function, arguments, self.space.parameters | self.layout
                )
        replay = self._replays[is_step]
        values, slopes = replay(arguments, self._names(stage), guess), {}
        if tangent is not None:
            by_settings = Dual(settings.values, tangent)
            moved = {
                name: f for name, f in known.items() if len(f.tangents) and name in replay.reads
            }
            moved |= {name: by_settings[columns[name]] for name in columns}
            width = max(len(field.tangents) for field in moved.values())
            slopes = replay.tangent({name: field.widened(width) for name, field in moved.items()})
        return {n: Dual(v, slopes[n]) if n in slopes else Dual.fixed(v) for n, v in values.items()}

    def _names(self, stage: Stage) -> frozenset[str]:
        if (key := (bool(stage.length), stage.is_last, stage.is_trial)) not in self._wanted:
            read = (name for name, output in self.outputs.items() if stage.reads(output.when))
            self._wanted[key] = frozenset([*self._carried, *read])
        return self._wanted[key]

    def _product(self, weights: Arrays, slopes: Arrays) -> float:
        """Over all ranks."""
        symbols, total = self.stepper.state_symbols, 0.0
        for name in sorted(weights.keys() & slopes.keys()):
            is_field = name == FLUX or (name in symbols and not is_number(symbols[name]))
            is_field |= name in self.outputs and self.outputs[name].is_field
            dot = self.stepper.symbols.ranks.dot if is_field else np.dot
            total += float(dot(weights[name], slopes[name]))
        return total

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
        if self.cycle is None:
            state = self.stepper.unchecked_start(arguments[_TIME])
        else:
            given = {name: arguments[name] for name in self.cycle.vector.names}
            state = self.stepper.state_of(arguments[_TIME], given["enthalpy"], states=given)
        start = StepOutputs(state, state, arguments[_LENGTH], arguments[FLUX], is_start=True)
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
        earlier = {key: arguments[key] for key in self._memory}
        step = StepOutputs(before, after, length, flux, rates, arguments[FLUX], earlier)
        read = {name: output.read(step) for name, output in self.outputs.items()}
        return {**after.fields, FLUX: flux} | read | earlier | step.kept


def fields_of(state: State) -> Fields:
    """A state that does not depend on the variables."""
    return {name: Dual.fixed(values_of(field)) for name, field in state.fields.items()}
