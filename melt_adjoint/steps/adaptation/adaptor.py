"""Decide when a mesh no longer serves, and where the next one is to be fine."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...arrays import Array, read
from ...physics.domain import Domain
from ...physics.nearest import PointTree
from ...ranks import Ranks
from ..state import State
from ..stepper import Stepper
from .indicator import CellGeometry, RefinementIndicator
from .zones import Zones

#: What a cell may bend, as a share of the temperatures' span times the finest cells across.
_BENDING = 2.0
_PATIENCE = 0.4  # In halvings: by so much may a cell be coarser than a new mesh would have it.
_MARGIN = 1.5  # In cells of its own level, round each cell that is needed.
_LIFE = (8, 24)  # In steps: a mesh is to last for half as many as have been taken, within these.
_WIDENING = 0.2  # Of the margin, with the distance that a need is expected to travel.
_SURPLUS = 3  # A mesh is given up when it was made for so many times the cells now needed.


class MeshAdaptor:
    """Decides when to remesh, and where. Every method is collective.

    A level counts how often a cell of the ``base`` is halved.
    """

    def __init__(self, base: Domain, levels: int) -> None:
        self._levels, self._ranks, geometry = levels, Ranks(base.mesh.comm), CellGeometry(base)
        self._dimension = base.dimension
        self._diagonal = float(np.linalg.norm(np.ptp(base.box, axis=0)))
        self._base_sizes = self._gather(geometry.sizes)
        self._base = PointTree(self._gather(geometry.centres))
        self._tolerance = _BENDING / (len(self._base_sizes) ** (1 / base.dimension) * 2**levels)
        self.zones = Zones(np.zeros((0, 2 + base.dimension)))
        #: The balls that were needed when the zones were drawn, their cells, and that step.
        self._needed, self._count, self._step = self.zones.balls, 0.0, 0
        self._span = 0.0

    def watch(self, stepper: Stepper) -> None:
        """Call it for each new mesh."""
        self._indicator = RefinementIndicator(stepper)
        self._least_span = 1e-4 * stepper.problem.temperature_scale
        geometry = self._indicator.geometry
        self._coarsest = self._base_sizes[self._base.nearest(geometry.centres, 1)[:, 0]]
        self._present = np.log2(self._coarsest / geometry.sizes)

    def serves(self, state: State) -> bool:
        wanted, centres = self._wanted(state), self._indicator.geometry.centres
        is_coarse = np.minimum(wanted - _PATIENCE, self._levels - 0.1) > self._present
        for level in range(1, self._levels + 1):
            points = centres[is_coarse & (self._level(wanted - _PATIENCE) == level)]
            if self._ranks.any(~self.zones.cover(level, points, np.zeros(len(points)))):
                return False
        return self._cells(wanted) > self._count / _SURPLUS

    def follow(self, before: State, after: State, step: int) -> None:
        """Draw the zones for this step, and for where its needs are heading."""
        wanted = self._wanted(after)
        needed, left = self._balls(wanted), self._balls(self._wanted(before))
        life = min(np.clip(step / 2, *_LIFE), step + 1)
        ahead = self._ahead(needed, left, step - self._step, life)
        self.zones = Zones(np.concatenate([left, needed, *ahead]))
        self._needed, self._count, self._step = needed, self._cells(wanted), step

    def take_in(self, states: Iterable[State]) -> None:
        """Draw the zones for a whole run."""
        wanted, before = np.zeros(len(self._present)), None
        bending = np.zeros_like(wanted)
        for state in states:
            self._widen_span(state)
            bending = np.maximum(bending, self._indicator.bending(state))
            wanted[self._indicator.front(state) | self._indicator.swept(before or state, state)] = (
                np.inf
            )
            before = state
        self.zones = Zones(self._balls(np.maximum(wanted, self._resolving(bending))))

    def memory(self) -> dict[str, Any]:
        numbers = np.array([self._count, self._step, self._span])
        return {"zones": self.zones.balls, "needed": self._needed, "zoning": numbers}

    def recall(self, memory: dict[str, Any]) -> None:
        self.zones, self._needed = Zones(memory["zones"]), memory["needed"]
        self._count, self._step, self._span = memory["zoning"]

    def _wanted(self, state: State) -> Array:
        """For each cell, a level that need be neither whole nor allowed."""
        self._widen_span(state)
        wanted = self._resolving(self._indicator.bending(state))
        return np.where(self._indicator.front(state), np.inf, wanted)

    def _widen_span(self, state: State) -> None:
        low, high = self._ranks.span(read(state.temperature))
        self._span = max(self._span, high - low, self._least_span)

    def _resolving(self, bending: Array) -> Array:
        return self._present + np.log2(bending / (self._tolerance * self._span) + 1e-30) / 2

    def _level(self, wanted: Array) -> Array:
        return np.ceil(wanted.clip(0, self._levels))

    def _cells(self, wanted: Array) -> float:
        return self._ranks.sum(2 ** (self._dimension * (self._level(wanted) - self._present)))

    def _balls(self, wanted: Array) -> Array:
        geometry, levels = self._indicator.geometry, self._level(wanted)
        radii = np.maximum(geometry.radii, _MARGIN * self._coarsest / 2**levels)
        return self._gather(np.c_[levels, radii, geometry.centres][levels > 0])

    def _ahead(self, now: Array, last: Array, steps: int, life: float) -> Iterable[Array]:
        """Each need goes on as it has come since the last mesh, unless it has slowed since."""
        for level in range(1, self._levels + 1):
            new = now[now[:, 0] == level]
            moves = _moves(new, self._needed if steps else last, level)
            lengths = np.linalg.norm(moves, axis=1)
            latest = np.linalg.norm(_moves(new, last, level), axis=1) + new[:, 1] / 2
            ways = np.minimum(
                life * np.minimum(lengths / max(steps, 1), latest), self._diagonal / 5
            )
            has_moved = lengths > new[:, 1] / 2
            new, ways = new[has_moved], ways[has_moved]
            directions = moves[has_moved] / lengths[has_moved, None]
            gone = np.zeros(len(new))
            while (is_going := gone < ways).any():
                gone = np.minimum(gone + new[:, 1] + _WIDENING * gone, ways)
                centres = new[:, 2:] + gone[:, None] * directions
                yield np.c_[new[:, 0], new[:, 1] + _WIDENING * gone, centres][is_going]

    def _gather(self, own: Array) -> Array:
        return np.concatenate(self._ranks.comm.allgather(own))


def _moves(new: Array, old: Array, level: int) -> Array:
    """To each new ball, from the nearest old one of at least that level."""
    centres = old[old[:, 0] >= level, 2:]
    if not (len(new) and len(centres)):
        return np.zeros_like(new[:, 2:])
    return new[:, 2:] - centres[PointTree(centres).nearest(new[:, 2:], 1)[:, 0]]
