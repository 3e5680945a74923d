"""A whole plan by itself, as one search hands it to another, or to a replay."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array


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

    def during(self, times: Array) -> Array:
        """A row for each step between other times: the one that holds in its middle."""
        rows = np.searchsorted(self.times[1:], (times[1:] + times[:-1]) / 2)
        return self.settings[np.minimum(rows, len(self.settings) - 1)]
