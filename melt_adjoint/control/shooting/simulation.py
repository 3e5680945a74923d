"""What one run of a window gives, and the cost that a problem makes of it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array
from ...taping.replay import Dual
from ...upstream import Indices
from ..goals.limits import PathConstraint
from .stage import Fields, Stage

#: By name, an output's readings at the stages that read it.
Series = Mapping[str, list[Dual]]


@dataclass(frozen=True)
class Loss:
    """A cost as a function of the series, each taken as one vector, and of the variables.

    A curvature is a sparse matrix or a diagonal. ``size`` is that of a cost that matters, and a
    change of less than ``noise`` means nothing.
    """

    value: float
    gradients: Mapping[str, Array]
    size: float
    noise: float
    curvatures: Mapping[str, Any] = field(default_factory=dict)
    #: Its gradient by the variables, where they act on it by no series.
    direct: Array | None = None


@dataclass(frozen=True)
class Residuals:
    """Of one bound of a constraint, over its range. Above 0, the bound is broken."""

    constraint: PathConstraint
    readings: Dual
    #: For each: which of its steps it is of, and its slope by the reading.
    steps: Indices
    by_reading: Array
    #: Likewise any variable that moves its bound, and its slope by that.
    variables: Indices
    by_variable: Array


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

    def values(self, name: str) -> Array:
        return np.concatenate([reading.values for reading in self.series[name]])

    def of_variables(self, variables: Indices) -> Array:
        """Their own slopes, a column for each."""
        if self.directions is None:
            return (np.arange(self.width)[:, None] == variables).astype(float)
        return self.directions[:, variables]

    def along(self, gradient: Array) -> Array:
        """From slopes by each variable to those along its directions."""
        return gradient if self.directions is None else self.directions @ gradient
