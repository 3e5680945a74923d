"""The control space: all that is chosen for one step, as a row of settings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from ...arrays import Array
from ...steps.state import State
from ..goals.clusters import Clusters
from .actuator import Actuate, Actuator
from .inputs import Input

#: The names of a step's flux, and of the argument from which an actuator makes it.
FLUX, _AMPLITUDES = "step.flux", "step.amplitudes"
_MOST_MODES = {1: 2, 2: 17, 3: 40}


@dataclass(frozen=True)
class Channels:
    """The settings of one input, or all amplitudes of the flux: columns that share a unit."""

    key: str
    columns: slice
    #: How much each counts, of 1 in all.
    shares: Array
    low: float
    high: float
    first_guess: float
    max_rate: float = math.inf
    hold: float = 0.0
    start: float | None = None
    resolution: float | None = None


class ControlSpace:
    """The inputs, and then the flux's amplitudes: the actuator's own, or those of some modes."""

    def __init__(
        self,
        inputs: Sequence[Input],
        actuator: Actuator | None = None,
        bounds: tuple[float, float] = (0.0, 0.0),
        modes: Array | None = None,
    ) -> None:
        self.inputs, self.actuator, self.modes = list(inputs), actuator, modes
        #: By the name of its argument, each of the user's functions that a step is given.
        self.parameters = {each.key: each.value for each in inputs}
        self.groups = [_channels(index, each) for index, each in enumerate(inputs)]
        #: By the name of a step's argument, its settings.
        self.columns = {group.key: group.columns for group in self.groups}
        if actuator is not None:
            self._actuate, self._bounds = Actuate(actuator, modes), bounds
            areas = actuator.areas if modes is None else modes @ actuator.areas
            self.columns[_AMPLITUDES] = columns = slice(len(inputs), len(inputs) + len(areas))
            rest = float(np.clip(0, *bounds))
            self.groups.append(Channels("the flux", columns, areas / areas.sum(), *bounds, rest))
        self.low, self.high, self.first_guess = (
            np.array([getattr(g, name) for g in self.groups for _ in g.shares], dtype=float)
            for name in ("low", "high", "first_guess")
        )

    @property
    def is_nodal(self) -> bool:
        return self.actuator is not None and self.actuator.footprints is None

    def apply(self, state: State, arguments: Mapping[str, Any]) -> tuple[State, Any]:
        """The state from which a step starts, and its flux; on the tape if one is recording."""
        return state, self._actuate(arguments[_AMPLITUDES])[0] if self.actuator else arguments[FLUX]

    @cached_property
    def coarse(self) -> "ControlSpace":
        """With a few smooth modes in place of a flux at many nodes.

        They add up to 1, so amplitudes within the bounds keep the flux within them.
        """
        if (actuator := self.actuator) is None or not self.is_nodal:
            return self
        points, sides, rows = actuator.points, actuator.sides(), []
        if len(points) <= (most := _MOST_MODES[points.shape[1]]):
            return self
        for side in sides:
            shares = Clusters(points[side], max(most // len(sides), 2), blur=2.2).shares(points)
            rows.append(shares * np.isin(np.arange(len(points)), side))
        modes = np.vstack(rows)
        return ControlSpace(self.inputs, actuator, self._bounds, modes / modes.sum(axis=0))

    def prolonged(self, plan: Array) -> Array:
        """From rows of settings in this space to those with the actuator's own amplitudes."""
        inputs, amplitudes = np.hsplit(plan, [len(self.inputs)])
        return plan if self.modes is None else np.c_[inputs, amplitudes @ self.modes]

    def restricted(self, plan: Array) -> Array:
        """The other way: each mode takes the mean of the amplitudes under it."""
        if self.modes is None:
            return plan
        inputs, amplitudes = np.hsplit(plan, [len(self.inputs)])
        return np.c_[inputs, amplitudes @ self.modes.T / self.modes.sum(axis=1)]

    @cached_property
    def curvature(self) -> Any:
        """Sparse rows that vanish for a flux that is linear along the boundary, if it has nodes.

        Each is an amplitude, less what a plane through its neighbours' gives in its place.
        """
        if (actuator := self.actuator) is None or not self.is_nodal:
            return None
        count, dimension = actuator.points.shape
        blocks = [scipy.sparse.csr_array((0, count))]
        for side in (side for side in actuator.sides() if len(side) > dimension):
            points = actuator.points[side]
            points = np.round(points / np.ptp(points), 9)
            near = KDTree(points).query(points, min(4 * dimension - 5, len(side)))[1]
            offsets = points[near[:, 1:]] - points[:, None]
            offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True)
            weights = np.linalg.pinv(np.dstack([np.ones_like(offsets[..., 0]), offsets]), 0.05)[
                :, 0
            ]
            weights += (1 - weights.sum(axis=1, keepdims=True)) / weights.shape[1]
            entries = np.c_[np.ones(len(side)), -weights].ravel()
            places = np.arange(len(side)).repeat(near.shape[1]), side[near].ravel()
            blocks.append(scipy.sparse.csr_array((entries, places), (len(side), count)))
        rows = scipy.sparse.vstack(blocks)
        return rows if self.modes is None else scipy.sparse.csr_array(rows @ self.modes.T)


def _channels(column: int, given: Input) -> Channels:
    bounds = given.minimum, given.maximum, given.first_guess
    pace = given.max_rate, given.hold, given.start
    return Channels(
        given.key, slice(column, column + 1), np.ones(1), *bounds, *pace, given.resolution
    )
