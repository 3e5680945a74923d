"""The problem of one window of an `Estimator`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

from ...arrays import Array, node_coordinates
from ...optimisers.program import Regularisation
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.operation import Operation
from ...taping.operations import WeightedSums
from ...taping.replay import Dual
from ...taping.values import Point, Symbol
from ..shooting.rollout import Output, Rollout
from ..shooting.simulation import Loss, Simulation
from ..shooting.stage import Fields
from ..variables.control_space import FLUX, ControlSpace
from ..variables.inputs import Input, Unknown
from ..variables.parameterisation import Settings
from .admissible import Admissible, InverseProblem

_PROBES, _CORRECTIONS = "step.probes", "step.corrections"
_NOISE = 0.02  # In units of the variance.


@dataclass(frozen=True)
class MeasuredStep:
    """A step of the rig: its settings for any variables, and the readings after it."""

    start: float
    end: float
    settings: Callable[[Array], Settings]
    readings: Array


@dataclass(frozen=True)
class ArrivalCost:
    """What is known from before a window: the inverse of a covariance, a mean, and the start.

    The start is that for the variables ``at``, with its slopes. It is empty at t = 0.
    """

    information: Array
    mean: Array
    start: Fields
    at: Array


class CorrectedSpace(ControlSpace):
    """The unknowns, and then for each probe some heat that is added near it before each step.

    One unit of that warms by the ``error``. The ``inputs`` and the flux are a step's data.
    """

    #: The name of the data that are 1 at the nodes which may be corrected.
    FREE = "step.free"

    def __init__(
        self,
        stepper: Stepper,
        unknowns: Sequence[Unknown],
        inputs: Sequence[Input],
        probes: Sequence[Sequence[float]],
        error: float,
    ) -> None:
        super().__init__(unknowns)
        self.parameters |= {each.key: each.value for each in inputs}
        self.columns[_CORRECTIONS] = slice(len(unknowns), None)
        domain, gaps = stepper.problem.domain, cdist(probes, probes)
        reach = gaps[gaps > 0].min(initial=domain.shortest_side / 2)
        near = np.exp(-((cdist(probes, node_coordinates(domain.mesh)) / reach) ** 2))
        capacity = stepper.problem.leading_region.material.typical_heat_capacity
        self._correct = _Correction(stepper, near * capacity * error)

    def outputs(self, probes: WeightedSums) -> dict[str, Output]:
        return {_PROBES: Output(lambda step: probes(step.after.temperature)[0])}

    def apply(self, state: State, arguments: Mapping[str, Any]) -> tuple[State, Any]:
        (enthalpy,) = self._correct(state.enthalpy, arguments[_CORRECTIONS], arguments[self.FREE])
        return State(state.time, {**state.fields, "enthalpy": enthalpy}), arguments[FLUX]


class _Correction(Operation):
    """(enthalpy, amounts, free) -> the enthalpy, with so much of each shape where it is free."""

    def __init__(self, stepper: Stepper, shapes: Array) -> None:
        self._shapes, self._enthalpy = shapes, stepper.equation.enthalpy
        super().__init__(stepper.symbols, ["old", "amounts", "free"], [self._enthalpy])

    def value(self, at: Point, previous: Point) -> Point:
        return self.tangent(at, at)

    def tangent(self, at: Point, directions: Point) -> Point:
        added = directions["amounts"] @ self._shapes * at["free"]
        return {self._enthalpy: added + directions.get("old", 0)}

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        weight = weights[self._enthalpy]
        amounts = self.symbols.ranks.total(self._shapes @ (weight * at["free"]))
        return {"old": weight, "amounts": amounts}


class EstimationProblem(InverseProblem):
    """The misfit of some steps' readings, by Cauchy's law, plus the arrival cost."""

    #: The error of a reading; and in units of it, the residual beyond which one counts ever less.
    error: float
    outlying: float

    def __init__(
        self,
        rollout: Rollout,
        steps: Sequence[MeasuredStep],
        arrival: ArrivalCost,
        admissible: Admissible,
    ) -> None:
        super().__init__(rollout, [steps[0].start, *(step.end for step in steps)], admissible)
        self._steps, self._arrival = steps, arrival
        rows = np.linalg.cholesky((arrival.information + arrival.information.T) / 2).T
        self.regularisation = Regularisation(scipy.sparse.csr_array(rows), -rows @ arrival.mean)

    def start(self, x: Array) -> Fields:
        return {name: f.moved(x - self._arrival.at) for name, f in self._arrival.start.items()}

    def settings(self, x: Array, step: int) -> Settings:
        return self._steps[step].settings(x)

    def residuals(self, x: Array) -> list[Dual]:
        """For each step, in units of the error; NaN where there is no reading."""
        pairs = zip(self.tangents(x).series[_PROBES], self._steps, strict=True)
        return [
            Dual((found.values - step.readings) / self.error, found.widened(len(x)) / self.error)
            for found, step in pairs
        ]

    def weights(self, residuals: Array) -> Array:
        return 1 / (1 + (residuals / self.outlying) ** 2)

    def loss(self, run: Simulation) -> Loss:
        readings = np.concatenate([step.readings for step in self._steps])
        residuals = np.nan_to_num((run.values(_PROBES) - readings) / self.error)
        value = -(self.outlying**2) / 2 * float(np.log(weights := self.weights(residuals)).sum())
        gradients = {_PROBES: weights * residuals / self.error}
        curvatures = {_PROBES: np.isfinite(readings) * weights / self.error**2}
        return Loss(value, gradients, max(value, 1.0), _NOISE, curvatures)
