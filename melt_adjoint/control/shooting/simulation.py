"""What one run of a window gives, and the cost that a problem makes of it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array
from ...taping.replay import Arrays, Dual
from ...upstream import Indices
from ..goals.limits import PathConstraint
from .rollout import Fields, Stage

#: By name, an output's readings at the stages that read it.
Series = Mapping[str, list[Dual]]


@dataclass(frozen=True)
class Loss:
    """A cost as a function of the series, each taken as one vector, and of the last variable.

    A curvature is a sparse matrix or a diagonal. ``size`` is that of a cost that matters, and a
    change of less than ``noise`` means nothing.
    """

    value: float
    gradients: Mapping[str, Array]
    size: float
    noise: float
    curvatures: Mapping[str, Any] = field(default_factory=dict)
    by_last_variable: float = 0.0


@dataclass(frozen=True)
class Residuals:
    """Of one bound of a constraint, over its range. Above 0, the bound is broken."""

    constraint: PathConstraint
    readings: Dual
    #: For each: which of its steps it is of, and its slopes by the reading and the last variable.
    steps: Indices
    by_reading: Array
    by_last_variable: Array


@dataclass
class Simulation:
    """One run at some variables, with slopes along some ``directions`` or by each variable."""

    x: Array
    stages: Sequence[Stage]
    directions: Array | None
    width: int
    series: Series = field(default_factory=lambda: defaultdict(list))
    residuals: dict[str, Residuals] = field(default_factory=dict)
    #: The part of Gauss-Newton's Hessian that lies within the steps.
    hessian: Array = field(init=False)
    #: The fields after the first step and after the last.
    first: Fields = field(default_factory=dict)
    last: Fields = field(default_factory=dict)
    #: In a fresh run, the most that a solid fraction on this rank has changed.
    phase_change: float = 0.0
    #: If the last variable is the end: the slope by it of each output of the last step.
    by_end: Arrays = field(default_factory=dict)

    def values(self, name: str) -> Array:
        return np.concatenate([reading.values for reading in self.series[name]])

    @property
    def last_variable(self) -> Array:
        """Its slopes."""
        if self.directions is None:
            return (np.arange(self.width) == len(self.x) - 1).astype(float)
        return self.directions[:, -1]
