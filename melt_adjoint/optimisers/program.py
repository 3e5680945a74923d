"""The nonlinear program that every optimiser takes, and the solution that each gives."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..ranks import Ranks
from ..upstream import Indices

#: A constraint counts as met up to this value; or where no step can do better, up to the next.
FEASIBLE, NEARLY_FEASIBLE = 1e-4, 7e-4


@dataclass(frozen=True)
class FeasibleSet:
    """Bounds on the variables, and on the size of ``rates @ x``, where ``rates`` is sparse.

    A step is measured in the ``scales``. In its L2 norm, each variable counts by its share.
    """

    lower: Array
    upper: Array
    scales: Array
    shares: Array | float = 1.0
    rates: Any = None
    greatest_rates: Array | None = None


@dataclass(frozen=True)
class Regularisation:
    """Tikhonov's term: half the sum of squares of ``matrix @ x + offsets``, which is sparse."""

    matrix: Any
    offsets: Array

    def cost(self, x: Array) -> float:
        return float(np.sum((self.matrix @ x + self.offsets) ** 2)) / 2

    def gradient(self, x: Array) -> Array:
        return self.matrix.T @ (self.matrix @ x + self.offsets)


@dataclass(frozen=True)
class Constraint:
    """Residuals that must be at most 0, with a row for each step. Each counts by the ``weight``.

    Where constraints conflict, the one of lower ``priority`` gives way.
    """

    values: Array
    weight: float
    priority: float = 1.0
    #: Whether each rank holds columns of its own.
    is_distributed: bool = False


@dataclass(frozen=True)
class Evaluation:
    """The cost, without the regularisation, and the constraints by name at one point."""

    value: float
    constraints: Mapping[str, Constraint]
    #: The size of a cost that matters, and a change in it that means nothing.
    size: float
    noise: float


@dataclass(frozen=True)
class LinearConstraints:
    """Residuals after a step, ``values + jacobian @ step``. Each belongs to a group."""

    values: Array
    jacobian: Array
    groups: Indices
    priorities: Array  # By group.

    def excesses(self, step: Array | None = None) -> Array:
        """By how much each group's largest residual is above 0."""
        found = np.zeros(len(self.priorities))
        values = self.values if step is None else self.values + self.jacobian @ step
        np.maximum.at(found, self.groups, values)
        return found


@dataclass(frozen=True)
class QuadraticModel:
    """A program near one point: the cost to second order, and the constraints to first."""

    x: Array
    value: float
    gradient: Array
    hessian: Array
    constraints: LinearConstraints
    regularisation: Regularisation | None
    noise: float

    @property
    def violation(self) -> float:
        return float(self.constraints.excesses().max(initial=0))


@dataclass(frozen=True)
class Solution:
    """Where an optimiser has stopped. ``infeasibility`` adds up the excesses by their priority."""

    x: Array
    value: float
    violation: float
    infeasibility: float
    converged: bool
    #: Where a search that ran out of time had got to, if only this meets the constraints.
    working: Array | None = None

    @classmethod
    def of(cls, x: Array, found: Evaluation, ranks: Ranks, *, converged: bool) -> "Solution":
        pairs = [(max(ranks.max(c.values), 0), c.priority) for c in found.constraints.values()]
        violation = max((excess for excess, _ in pairs), default=0.0)
        return cls(x, found.value, violation, sum(a * b for a, b in pairs), converged)


class NonlinearProgram(ABC):
    """A cost to make least within constraints, with derivatives by tangents and by the adjoint.

    Every rank holds all the variables, and every method is collective. One that is given a point
    may raise `SolveError`, from which an optimiser steps back.
    """

    ranks: Ranks
    #: These two are known once `model` or `calibrate` has been called.
    feasible_set: FeasibleSet
    regularisation: Regularisation | None = None

    @abstractmethod
    def model(self, x: Array) -> QuadraticModel:
        """By a tangent for each variable. It calibrates too."""

    @abstractmethod
    def evaluate(self, x: Array) -> Evaluation: ...

    @abstractmethod
    def gradient(self, multipliers: Mapping[str, Array]) -> Array:
        """Of the cost plus the multipliers times the constraints, at the latest evaluation."""

    def hessian_product(
        self, direction: Array, multipliers: Mapping[str, Array], penalties: Mapping[str, Array]
    ) -> Array:
        """How `gradient` changes, if each multiplier follows its residual by its penalty."""
        raise NotImplementedError

    def calibrate(self, x: Array) -> bool:
        """Find the scales and weights that follow from a point. True if they have changed."""
        return False


def regularised(solution: Solution | QuadraticModel, term: Regularisation | None) -> float:
    """The whole cost. Two points can be compared only under one regularisation."""
    return solution.value + (term.cost(solution.x) if term else 0.0)


class Deadline:
    """The time by which a search must give its best point so far."""

    def __init__(self, seconds: float | None, ranks: Ranks) -> None:
        self._asked = time.perf_counter()
        self._end = None if seconds is None else self._asked + seconds
        self._ranks = ranks
        #: Whether any work has been left undone for lack of time.
        self.was_met = False
        self._has_allowed_a_trial = seconds == 0

    def cuts_short(self) -> bool:
        """Whether a search must stop before its next trial. With any time at all, it has one."""
        is_first, self._has_allowed_a_trial = not self._has_allowed_a_trial, True
        return self.is_near() and not is_first

    def is_near(self) -> bool:
        """Whether work as long as that since the last call would pass it. Collective."""
        if self._end is None:
            return False
        before, self._asked = self._asked, time.perf_counter()
        self.was_met |= self._ranks.any(2 * self._asked - before > self._end)
        return self.was_met
