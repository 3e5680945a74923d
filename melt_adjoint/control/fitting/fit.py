"""Find the unknowns with which a model best matches its measurements."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse

from ...arrays import Array
from ...errors import SolveError
from ...optimisers.choice import Optimiser
from ...optimisers.program import Deadline, FeasibleSet, QuadraticModel, Regularisation
from ...steps.stepper import Stepper
from ...taping.replay import stacked
from ..goals.catalogue import Catalogue
from ..shooting.rollout import Output, Rollout
from ..shooting.simulation import Loss, Simulation
from ..variables.control_space import ControlSpace
from ..variables.inputs import Unknown
from ..variables.parameterisation import Settings, TimeParameterisation
from .admissible import Admissible, InverseProblem
from .evidence import Hyperparameters, weigh
from .measurements import Measured, MeasurementSeries, Misfit
from .scales import Scales

_MOST_ROUNDS = 8
_NOISE = 5e-3  # In units of the variance: a tenth of a standard error is near enough.
_RIDGE = 1e-10  # It keeps the search still along a valley that is flat.


@dataclass(frozen=True)
class FitResult:
    """The variables that fit best, with their misfits and the weights that these imply."""

    x: Array
    misfits: list[Misfit]
    weights: Hyperparameters
    converged: bool


class Fit(InverseProblem):
    """Weighted least squares over a whole run, whose start and steps' ends are the ``times``."""

    def __init__(
        self,
        stepper: Stepper,
        unknowns: Sequence[Unknown],
        measured: Sequence[Measured],
        times: Sequence[float],
        catalogue: Catalogue | None = None,
    ) -> None:
        self.unknowns, self.scales = list(unknowns), Scales(stepper, unknowns)
        admissible, space = Admissible(stepper, unknowns), ControlSpace(unknowns)
        catalogue = catalogue or Catalogue(stepper)
        self.series = [
            MeasurementSeries(f"measured[{n}]", m, catalogue, times) for n, m in enumerate(measured)
        ]
        outputs = {
            each.key: Output(each.quantity.single, "from the start", each.quantity.memory)
            for each in self.series
        }
        super().__init__(Rollout(stepper, space, outputs | admissible.outputs), times, admissible)
        self.parameterisation = steps = TimeParameterisation(space, stepper.grid, times)
        #: For each history, the rows that give its change between stretches.
        self._changes = [
            steps.differences(group, 1, steps.size)[0].toarray()
            for group in steps.groups
            if len(group.variables) > 1
        ]
        self._precisions = np.ones(len(self.series))

    def settings(self, x: Array, step: int) -> Settings:
        return Settings.of(x, self.parameterisation.index[step], self.scales.is_logarithm)

    def plan(self, x: Array) -> Array:
        """The unknowns' values, in a row for each step."""
        return self.scales.plain(x[self.parameterisation.index])

    def loss(self, run: Simulation) -> Loss:
        value, gradients, curvatures = 0.0, {}, {}
        for series, precision in zip(self.series, self._precisions, strict=True):
            residuals, weights = series.residuals(run.values(series.key)), series.interpolation
            value += precision * float(residuals @ residuals) / 2
            gradients[series.key] = precision * (weights.T @ residuals)
            curvatures[series.key] = precision * (weights.T @ weights)
        return Loss(value, gradients, max(value, 1.0), _NOISE, curvatures)

    def model(self, x: Array) -> QuadraticModel:
        model = super().model(x)
        return replace(model, hessian=model.hessian + np.diag(_RIDGE * np.diag(model.hessian)))

    def misfits(self, x: Array) -> list[Misfit]:
        run = self.tangents(x)
        return [each.compare(stacked(run.series[each.key], len(x))) for each in self.series]

    def solve(self, start: Array, optimiser: Optimiser) -> FitResult:
        """The weights follow from the residuals, and the residuals from the weights."""
        found = self.prepare(self._sighted(start))
        for _ in range(_MOST_ROUNDS):
            solution = optimiser.minimise(self, found.x, Deadline(None, self.ranks))
            before, found = found, self.prepare(solution.x, converged=solution.converged)
            if found.weights.is_near(before.weights):
                break
        self.forget()  # So that a resumed fit finds the very same errors.
        return self.prepare(found.x, converged=found.converged)

    def prepare(self, x: Array, *, converged: bool = False) -> FitResult:
        """Take the weights and the scales for a search from the misfits at a point."""
        misfits = self.misfits(x)
        weights = self.ranks.on_root(partial(weigh, self.series, misfits, self._changes, x))
        self._precisions, self.feasible_set = weights.errors**-2.0, self._feasible_set(misfits)
        if self._changes:
            pairs = zip(self._changes, np.sqrt(weights.stiffnesses), strict=True)
            rows = np.vstack([changes * size for changes, size in pairs])
            self.regularisation = Regularisation(scipy.sparse.csr_array(rows), np.zeros(len(rows)))
        return FitResult(x, misfits, weights, converged)

    def _feasible_set(self, misfits: list[Misfit]) -> FeasibleSet:
        """An unknown with no scale of its own takes the change that would explain the misfit."""
        steps, scales = self.parameterisation, self.scales
        sizes = scales.sizes.copy()
        for index, shift in enumerate(map(steps.spread, np.eye(len(sizes)))):
            effects = [
                shift @ m.normal @ shift / (m.residuals @ m.residuals + 1e-300) for m in misfits
            ]
            if not scales.is_logarithm[index] and max(effects) > 0:
                sizes[index] = sizes[index] or 3 * max(effects) ** -0.5
        by_variable = map(steps.spread, (scales.low, scales.high, np.where(sizes > 0, sizes, 1)))
        return FeasibleSet(*by_variable, steps.shares())  # type: ignore[call-arg]

    def _sighted(self, x: Array) -> Array:
        """Where nothing melts, say, the readings ignore an unknown. Another start may not."""

        def blind(at: Array) -> int:
            effects = np.sum([np.diag(misfit.normal) for misfit in self.misfits(at)], axis=0)
            return sum(not effects[g.variables].any() for g in self.parameterisation.groups)

        feasible, unseen = self._feasible_set(self.misfits(x)), blind(x)
        for shift in map(self.parameterisation.spread, np.eye(len(self.unknowns))):
            for reach in (1.1, -1.1, 3, -3) if unseen else ():
                other = np.clip(x + reach * shift * feasible.scales, feasible.lower, feasible.upper)
                with suppress(SolveError):
                    if blind(other) < unseen:
                        x, unseen = other, blind(other)
                        break
        return x
