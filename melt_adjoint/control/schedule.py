"""A whole plan by itself, as one search hands it to another, or to a replay."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Array

_SOON = np.array([1 / 16, 1 / 4])  # Shares of a step.


@dataclass(frozen=True)
class Schedule:
    """``times`` has the start and the end of each step, and ``settings`` a row for each step.

    A row holds the inputs, and then the values of any flux. If these belong to the mesh, they lie
    at the ``places``. ``findings`` are those of the search that made it.
    """

    times: Array
    settings: Array
    places: Array | None = None
    findings: dict[str, Any] = field(default_factory=dict)
    #: Whether a step ends at each of its times, also on a grid of other steps.
    keeps_times: bool = False

    def cut_after_jumps(self, share: float) -> "Schedule":
        """With short steps at the start, and after each change by this share of a span."""
        changes = np.abs(np.diff(self.settings, axis=0)) > share * np.ptp(self.settings, axis=0)
        steps = np.flatnonzero(np.r_[True, changes.any(axis=1)])
        cuts = self.times[steps, None] + np.diff(self.times)[steps, None] * _SOON
        times = np.union1d(self.times, cuts)
        return replace(self, times=times, settings=self.during(times), keeps_times=True)

    def during(self, times: Array) -> Array:
        """A row for each step between other times: the one that holds in its middle."""
        rows = np.searchsorted(self.times[1:], (times[1:] + times[:-1]) / 2)
        return self.settings[np.minimum(rows, len(self.settings) - 1)]
