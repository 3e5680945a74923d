"""The start to which a cycle returns, and its derivatives by the cycle's settings.

Most of a state dies out within a cycle, but a few slow modes do not. Those get Newton's method,
with tangents that ride along with the cycle. The rest is left to die out (Lust and others, 1998).
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Protocol
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from ...arrays import Array, write
from ...errors import SolveError
from ...linear.anderson import Anderson
from ...steps.stepper import Stepper
from ...taping.replay import Arrays, Dual, stacked
from ...taping.tape import values_of
from ..variables.control_space import ControlSpace
from ..variables.inputs import set_to
from .leaps import LONGEST, Leaps
from .slow_modes import MOST_MODES, SlowModes, StateVector
from .stage import Fields, Stage, Trajectory

#: What a cycle may leave of its start, relative to how far it moves away from that; and the same
#: in the fresh runs whose differences test a gradient.
_TOLERANCE, _STRICT = 1e-7, 1e-11
#: Likewise. In a search, a leap from new tangents that is so short is not checked.
_LAST_LEAP = 3e-4
_SLOPE_TOLERANCE = 1e-5  # Of a tangent, the part that is taken to die out within one cycle.
_MOST_CYCLES, _MOST_ROUNDS = 150, 20
_QUICK = 0.1  # While each cycle leaves at most this share, it needs no new tangents.
_THERMAL = ("temperature", "solid_fraction")


class OpenRollout(Protocol):
    """The parts of a `Rollout` that take a start as it is given."""

    stepper: Stepper
    space: ControlSpace
    is_fresh: bool

    def taped(self) -> AbstractContextManager[None]: ...

    def swept(
        self, fields: Fields, stages: Sequence[Stage], tangent: Callable[[Stage], Array] | None
    ) -> Iterator[Fields]: ...

    def swept_back(
        self, trajectory: Trajectory, weights: Sequence[Arrays], changes: None, *, to_start: bool
    ) -> Iterator[tuple[Stage, Array, Arrays]]: ...


@dataclass
class Remembered:
    """What the last search for a stepper's cycle has left, from which the next one starts."""

    start: Array | None
    modes: SlowModes
    #: The settings of all stages, their tangents, and the tangents of the start that go with those.
    line: tuple[Array, Array, Array] | None = None
    #: How many cycles it took.
    cycles: int = 0


_REMEMBERED: WeakKeyDictionary[Stepper, Remembered] = WeakKeyDictionary()


def cycles_taken(stepper: Stepper) -> int:
    return _REMEMBERED[stepper].cycles if stepper in _REMEMBERED else 0


class Cycle:
    """Closes the runs of a rollout on themselves. Their first stage makes a state of its start."""

    def __init__(self, rollout: OpenRollout) -> None:
        self._rollout, self._stepper = rollout, rollout.stepper
        self._ranks, self.vector = self._stepper.symbols.ranks, StateVector(self._stepper)
        #: What the latest cycle has made of the settings' tangents, if it carried them.
        self._driven: Array | None = None
        self._known = _REMEMBERED.setdefault(
            self._stepper, Remembered(None, SlowModes(self.vector))
        )
        self._modes, self._leaps = self._known.modes, Leaps(self._stepper, self.vector)

    def start(self, stages: Sequence[Stage], tangent: Callable[[Stage], Array] | None) -> Fields:
        """With its tangents, if the stages have some."""
        stages = [replace(stage, is_trial=True) for stage in stages]
        settings = np.concatenate([stage.settings.values for stage in stages])
        start = self._solved(stages, tangent, self._foreseen(settings))
        if "solid_fraction" in self._stepper.law.history and self._settle_memories(stages):
            first, start = self._known.cycles, self._solved(stages, tangent, None)
            self._known.cycles += first
        slopes = np.zeros((0, len(start))) if tangent is None else self._slopes(stages, start)
        self._known.line = None
        if tangent is not None and not any(stage.moving for stage in stages):
            parts = [Dual(stage.settings.values, tangent(stage)) for stage in stages]
            self._known.line = settings, stacked(parts, len(slopes)).tangents, slopes
        return self._fields(start, slopes)

    def _foreseen(self, settings: Array) -> Array | None:
        """How these settings will move the start, by its last slopes."""
        if self._known.line is None or len(self._known.line[0]) != len(settings):
            return None
        before, tangents, slopes = self._known.line
        return self._ranks.from_root(np.linalg.lstsq(tangents.T, settings - before)[0]) @ slopes

    def closed(self, trajectory: Trajectory, weights: Sequence[Arrays]) -> list[Arrays]:
        """The weights, with those at the end that stand for its being the start as well."""
        vector, rollout = self.vector, self._rollout
        zeros = vector.parts(np.zeros(self._modes.basis.shape[1]))

        def weighted(at_the_end: Array) -> list[Arrays]:
            more = vector.parts(at_the_end, is_dual=True)
            last = {name: weight + weights[-1].get(name, 0) for name, weight in more.items()}
            return [*weights[:-1], weights[-1] | last]

        mixer, here = Anderson(self._ranks, slice(None)), vector.joined(zeros)
        for _ in range(_MOST_CYCLES):
            *_, (_, _, found) = rollout.swept_back(trajectory, weighted(here), None, to_start=True)
            there = vector.joined(zeros | found, is_dual=True)
            if self._ranks.max(np.abs(there - here)) <= 1e-10 * self._ranks.max(np.abs(there)):
                return weighted(there)
            here = here + mixer.step(here, there - here)
        raise SolveError("the adjoint of the repeating cycle did not converge")

    def _fields(self, start: Array, slopes: Array) -> Fields:
        values, tangents = self.vector.parts(start), self.vector.parts(slopes)
        return {name: Dual(values[name], tangents[name]) for name in values}

    def _run(
        self,
        stages: Sequence[Stage],
        start: Array,
        slopes: Array,
        tangent: Callable[[Stage], Array] | None = None,
    ) -> tuple[Array, Array, float]:
        """One cycle: its end, the tangents there, and the furthest that it gets from its start."""
        vector, swing, passed = self.vector, 0.0, []
        if tangent is None and len(slopes):
            stages = [replace(stage, starts_at=None, ends_at=None) for stage in stages]
            tangent = lambda stage: np.zeros((0, len(stage.settings.values)))  # noqa: E731
        with self._rollout.taped():
            for fields in self._rollout.swept(self._fields(start, slopes), stages, tangent):
                end = vector.joined({name: fields[name].values for name in vector.names})
                swing = max(swing, float(vector.norm(end - start)))
                if "solid_fraction" in self._stepper.law.history:
                    passed.append([fields[name].values for name in _THERMAL])
        if passed:
            temperatures, solids = np.swapaxes(passed, 0, 1)
            self._extremes = temperatures.max(axis=0), temperatures.min(axis=0), temperatures[0]
            self._is_dormant = np.ptp(solids, axis=0) < 1e-7
        return end, vector.joined({n: fields[n].widened(len(slopes)) for n in vector.names}), swing

    def _linearised(
        self,
        stages: Sequence[Stage],
        start: Array,
        basis: Array,
        tangent: Callable[[Stage], Array] | None,
    ) -> tuple[Array, float]:
        """`_run`, which also finds what becomes of a basis and of the settings' tangents."""
        count = 0 if tangent is None else max(len(tangent(stage)) for stage in stages)
        rows = np.vstack([np.zeros((count, len(start))), basis])
        end, slopes, swing = self._run(stages, start, rows, tangent)
        self._driven, self._modes.basis, self._modes.images = slopes[:count], basis, slopes[count:]
        return end, swing

    def _first_guess(self, stage: Stage) -> Array:
        space, settings = self._rollout.space, stage.settings.values
        with set_to({f: settings[space.columns[name]][0] for name, f in space.parameters.items()}):
            state = self._stepper.unchecked_start(0.0)
        return self.vector.joined({name: values_of(state[name]) for name in self.vector.names})

    def _solved(
        self, stages: Sequence[Stage], tangent: Callable[[Stage], Array] | None, move: Array | None
    ) -> Array:
        known, modes, vector = self._known, self._modes, self.vector
        start = self._first_guess(stages[0]) if known.start is None else known.start
        if move is not None and known.start is not None:
            start = self._leaps.moved(start, move)
        floor = 1e-4 * self._stepper.problem.temperature_scale + 1e-4 * float(vector.norm(start))
        recent: list[Array] = []  # The last drift, and the leap that was made of it.
        is_slow, tolerance = tangent is not None, _STRICT if self._rollout.is_fresh else _TOLERANCE
        self._leaps.begin()
        for known.cycles in range(1, _MOST_CYCLES + 1):
            if is_slow:
                end, swing = self._linearised(stages, start, modes.widened(recent), tangent)
            else:
                (end, _, swing), self._driven = self._run(stages, start, modes.basis[:0]), None
            drift, scale = end - start, max(swing, floor)
            if (size := vector.norm(drift)) <= tolerance * scale:
                known.start = start
                return start
            if tangent is None:
                is_slow = bool(size > _QUICK * (vector.norm(recent[0]) if recent else scale))
            before, start = start, self._leaps(modes, start, end)
            recent = [drift, start - before]
            is_short = vector.norm(start - before) <= _LAST_LEAP * scale
            if tangent is not None and is_short and self._leaps.is_whole:
                known.start = start
                return start
        known.start, modes.basis, modes.images = None, modes.basis[:0], modes.basis[:0]
        raise SolveError(
            f"no cycle that repeats itself was found in {_MOST_CYCLES} tries: the last ends "
            f"{float(size):.2g} degrees' worth of heat from its start. Check that as much heat can "
            "leave as comes in. A thermostat or a supercooled liquid may repeat only after several"
        )

    def _settle_memories(self, stages: Sequence[Stage]) -> bool:
        """A node that stays between its two curves repeats any share, such as one that a leap left.

        It gets the share that it would have after a steady approach from the initial state.
        """
        stepper, known, vector = self._stepper, self._known, self.vector
        assert known.start is not None
        solid = vector.parts(self._first_guess(stages[0]))["solid_fraction"]
        for temperature in self._extremes:
            fields = (write(fd.Function(stepper.space), values) for values in (temperature, solid))
            heat = values_of(stepper.states.enthalpy_of(*fields)[0])
            state = stepper.states.from_values(0.0, {"enthalpy": heat, "solid_fraction": solid})
            solid = values_of(state.solid_fraction)
        parts = vector.parts(known.start)
        is_off = self._is_dormant & (np.abs(solid - parts["solid_fraction"]) > 1e-6)
        parts["enthalpy"][is_off], parts["solid_fraction"][is_off] = heat[is_off], solid[is_off]
        known.start = vector.joined(parts)
        return self._ranks.any(is_off)

    def _slopes(self, stages: Sequence[Stage], start: Array) -> Array:
        """By a block Arnoldi method, whose basis grows until the slopes lie within it."""
        modes, vector, drifts = self._modes, self.vector, self._driven
        assert drifts is not None
        for _ in range(_MOST_ROUNDS):
            slopes, amounts = modes.corrected(drifts, 1e3 * LONGEST)
            outside = slopes - amounts @ modes.basis
            lengths, missed = vector.norm(slopes), vector.norm(outside)
            if not (is_open := missed > _SLOPE_TOLERANCE * lengths).any():
                return slopes
            least = 0.1 * _SLOPE_TOLERANCE / (missed[is_open] / lengths[is_open]).max()
            more = vector.orthonormal(outside[is_open], modes.basis, MOST_MODES, max(least, 1e-6))
            modes.basis = np.vstack([modes.basis, more])
            modes.images = np.vstack([modes.images, self._run(stages, start, more)[1]])
        raise SolveError("the slopes of the repeating cycle did not converge")
