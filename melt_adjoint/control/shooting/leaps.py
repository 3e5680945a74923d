"""How far a search for a cycle goes on from each one, by what the tangents say and have missed."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np

from ...arrays import Array, Sparse
from ...physics.heat import conduction
from ...steps.heat.predictor import FrontPredictor
from ...steps.stepper import Stepper
from .slow_modes import SlowModes, StateVector

LONGEST = 1e9  # In cycles.
_ONE_NODE = 1.0  # Latent heats. A leap that melts no node by more stops each at its kink.
_GROWTH = 4.0  # Of the distance that a front may be moved, from one leap to the next.


@dataclass(frozen=True)
class _Leap:
    """It stands for so many ``cycles``. By its tangents, as many again would add ``foreseen``."""

    change: Array
    foreseen: Array
    cycles: float
    melted: float


class Leaps:
    """Implicit steps in the count of cycles, which grow into Newton's (Kelley and Keyes, 1998).

    A node that melts all through a cycle drifts for ever by its tangents, which know nothing of the
    front's passing on. The secant method then tells how long the drift lasts.
    """

    def __init__(self, stepper: Stepper, vector: StateVector) -> None:
        self._stepper, self._vector, self._ranks = stepper, vector, stepper.symbols.ranks
        self.begin()

    def begin(self) -> None:
        self._last: _Leap | None = None
        self._reach, self._onwards, self._has_turned = _ONE_NODE, 0, False

    def __call__(self, modes: SlowModes, start: Array, end: Array) -> Array:
        """The next start, after a cycle between these."""
        if not len(modes.basis):
            return end
        drift, cycles = end - start, LONGEST
        if self._last is not None:
            cycles = self._trusted(self._last, modes.corrected(drift, self._last.cycles)[0])
        while (melted := self._melted(change := modes.corrected(drift, cycles)[0])) > self._reach:
            if cycles == 1:
                break
            cycles = max(cycles * max(0.9 * self._reach / melted, 0.1), 1)
        foreseen = modes.corrected(change / cycles, cycles)[0]
        self._last = _Leap(change, foreseen, cycles, melted)
        return self._admissible(self._with_a_front(start + change, end, melted), end)

    def moved(self, start: Array, change: Array) -> Array:
        """A start after a change that tangents have foreseen, unless they cannot see so far."""
        if (melted := self._melted(change)) > _ONE_NODE:
            return start
        return self._admissible(self._with_a_front(start + change, start, melted), start)

    @property
    def is_whole(self) -> bool:
        """Whether the last has gone nearly all the way that its tangents see."""
        last, norm = self._last, self._vector.norm
        return last is not None and bool(norm(last.foreseen) <= norm(last.change) / 10)

    def _trusted(self, last: _Leap, again: Array) -> float:
        """The cycles of the next leap, if one like the last would now give this change."""
        parts = np.array([last.change, last.foreseen, again])
        change, foreseen, again = self._vector.products(parts, self._smooth)
        foreseen, again = (
            each @ change / max(change @ change, 1e-300) for each in (foreseen, again)
        )
        self._onwards = self._onwards + 1 if again > 0 else 0
        if again < 0:  # Newton's method could go to and fro between two kinks for ever.
            self._has_turned, self._reach = True, last.melted / 2
        elif not self._has_turned:
            self._reach = max(_GROWTH * last.melted, _ONE_NODE)
        elif self._onwards > 1:
            self._reach = max(2 * last.melted, self._reach)
        return float(np.clip(last.cycles / max(abs(again - foreseen), 1 / LONGEST), 1, LONGEST))

    @cached_property
    def _smooth(self) -> Array:
        """Only this part of a drift is judged, since a front's heat moves from node to node."""
        modes = self._vector.polynomials(1)
        return self._vector.orthonormal(modes, modes[:0], len(modes))

    def _melted(self, change: Array) -> float:
        """The most that it changes a node by, in latent heats."""
        stepper, heat = self._stepper, self._vector.parts(change)["enthalpy"]
        shares = np.abs(heat) / stepper.heat_step.molten.now()
        return max(self._ranks.max(shares[stepper.meltable_volumes > 0]), 0.0)

    def _with_a_front(self, start: Array, end: Array, melted: float) -> Array:
        """A leap piles heat on the nodes that were melting. A long one passes that on."""
        stepper, parts = self._stepper, self._vector.parts(start)
        molten, ended = stepper.heat_step.molten.now(), self._vector.parts(end)["enthalpy"]
        free = stepper.meltable_volumes > 0
        free[stepper.heat_step.fixed] = False
        level, was = parts["enthalpy"] / molten, ended / molten
        piled = free & (was > 0) & (was < 1)
        if not self._ranks.any(piled & (np.abs(level - 0.5) > 0.5)):
            return start
        if melted > _ONE_NODE:
            predictor = FrontPredictor(self._ranks, stepper.volumes, free, molten)
            level = predictor.spread(level, piled, self._conduction)
        parts["enthalpy"] = np.where(piled, level.clip(0, 1), level) * molten
        return self._vector.joined(parts)

    @cached_property
    def _conduction(self) -> Sparse:
        u, v = fd.TrialFunction(self._stepper.space), fd.TestFunction(self._stepper.space)
        form = conduction(u, 1.0, v, self._stepper.problem.domain.dx())
        return Sparse(fd.assemble(form).petscmat)

    def _admissible(self, start: Array, end: Array) -> Array:
        """A leap must not put a trace of solid into a liquid, where it would be a seed."""
        if (place := self._vector.places.get("solid_fraction")) is not None:
            start[place] = np.where(end[place] > 0, start[place].clip(1e-9 * end[place], 1), 0)
        return start
