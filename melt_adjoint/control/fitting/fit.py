"""Find the unknowns with which a model best matches its measurements."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise

import numpy as np

from ...arrays import Array
from ...errors import SolveError
from ...optimisers.gauss_newton import GaussNewton, Model, Region
from ...optimisers.search import Deadline
from ...steps.stepper import Stepper
from ..shooting.rollout import Forecast
from ..variables.control_space import Basis, Knobs
from ..variables.inputs import Unknown
from .admissible import Admissible, Inadmissible
from .evidence import Trust, weigh
from .measurements import Measured, MeasurementSeries, Misfit
from .scales import Scales

_MOST_VARIABLES = 600
_MOST_ROUNDS = 8
_NOISE = 5e-3  # In units of the variance: a tenth of a standard error is near enough.


@dataclass(frozen=True)
class Solution:
    x: Array
    misfits: list[Misfit]
    trust: Trust
    converged: bool


class Fit:
    """``times`` are the start of the run and the end of each step. Every method is collective."""

    def __init__(
        self,
        stepper: Stepper,
        unknowns: Sequence[Unknown],
        measured: Sequence[Measured],
        times: Sequence[float],
    ) -> None:
        self.unknowns, self.times, self._stepper = list(unknowns), list(times), stepper
        self.scales = Scales(stepper, unknowns)
        self.admissible = Admissible(stepper, unknowns)
        self.gauges = [
            MeasurementSeries(f"measured[{n}]", m, stepper, times) for n, m in enumerate(measured)
        ]
        self._knobs = knobs = Knobs(unknowns, None, (0, 0), 0)
        no_past = np.zeros((0, len(unknowns)))
        self.basis = Basis(knobs, np.array(times[:-1]), stepper.time_step, no_past, _MOST_VARIABLES)
        needs_flows = any(gauge.quantity.needs_flows for gauge in self.gauges)
        self.forecast = Forecast(stepper, knobs, needs_flows=needs_flows)
        self.forecast.expect(len(times))
        units = np.eye(self.basis.size)
        self._changes = [
            np.diff(units[course.variables], axis=0) / np.sqrt(np.diff(course.times))[:, None]
            for course in self.basis.courses
            if len(course.variables) > 1
        ]
        self._known: dict[bytes, list[Misfit]] = {}
        self.evaluations = 0
        #: How many trials were lost to failed steps.
        self.failed_trials = 0
        #: Why the model refused a trial, for the last that it did.
        self.obstacle = ""

    def spread(self, by_unknown: Array) -> Array:
        """From an entry for each unknown to one for each variable."""
        x = np.empty(self.basis.size)
        for course, value in zip(self.basis.courses, by_unknown, strict=True):
            x[course.variables] = value
        return x

    def plan(self, x: Array) -> Array:
        """The unknowns' values, in a row for each step."""
        steps = range(len(self.times) - 1)
        return self.scales.plain(np.array([self.basis.settings(x, step).values for step in steps]))

    def misfits(self, x: Array) -> list[Misfit]:
        if self.forecast.is_fresh:
            return self._simulate(x)
        if (key := x.tobytes()) not in self._known:
            self._known[key] = self._simulate(x)
        return self._known[key]

    def solve(self, start: Array) -> Solution:
        """The weights follow from the residuals, and the residuals from the weights."""
        x = self._sighted(start)
        trust, ranks = self._weigh(x), self._stepper.symbols.ranks
        for _ in range(_MOST_ROUNDS):
            evaluate = partial(self.trial, trust=trust)
            optimiser = GaussNewton(evaluate, self.region(x), 1e-6, ranks)
            outcome = optimiser.minimise(self.model(x, trust), Deadline(None, ranks))
            x, before, trust = outcome.model.x, trust, self._weigh(outcome.model.x)
            if trust.is_near(before):
                break
        return self.assess(x, converged=outcome.converged)

    def assess(self, x: Array, *, converged: bool) -> Solution:
        return Solution(x, self.misfits(x), self._weigh(x), converged)

    def model(self, x: Array, trust: Trust | None = None) -> Model:
        trust = trust or self._weigh(self.spread(self.scales.start))
        pairs = list(zip(self.misfits(x), trust.errors**-2.0, strict=True))
        value = sum(weight * misfit.residuals @ misfit.residuals for misfit, weight in pairs) / 2
        gradient = np.sum([weight * misfit.gradient for misfit, weight in pairs], axis=0)
        hessian = np.sum([weight * misfit.normal for misfit, weight in pairs], axis=0)
        # This keeps the search still along a valley that is flat.
        hessian += np.diag(1e-10 * np.diag(hessian))
        priors = zip(self._changes, np.sqrt(trust.stiffnesses), strict=True)
        smoothing = np.vstack([np.zeros((0, len(x))), *(rows * size for rows, size in priors)])
        offsets = np.zeros(len(smoothing))
        rows = self.admissible.constraints(self.scales.values(self.basis.settings(x, 0)), len(x))
        return Model(x, value, gradient, hessian, rows, np.ones(2), smoothing, offsets, _NOISE)

    def region(self, x: Array) -> Region:
        """An unknown with no scale of its own takes the change that would explain the misfit."""
        sizes = self.scales.sizes.copy()
        for index, shift in enumerate(map(self.spread, np.eye(len(sizes)))):
            effects = [
                shift @ m.normal @ shift / (m.residuals @ m.residuals + 1e-300)
                for m in self.misfits(x)
            ]
            if not self.scales.is_logarithm[index] and max(effects) > 0:
                sizes[index] = sizes[index] or 3 * max(effects) ** -0.5
        low, high = self.spread(self.scales.low), self.spread(self.scales.high)
        no_rates = np.zeros((0, len(x))), np.zeros(0)
        return Region(low, high, self.spread(np.where(sizes > 0, sizes, 1)), *no_rates)

    def trial(self, x: Array, trust: Trust) -> Model:
        """The model at values that the problem may refuse, by a `SolveError`."""
        self._try(x)
        return self.model(x, trust)

    def _try(self, x: Array) -> None:
        """Simulate values of the search's own choosing, and keep count of those that fail."""
        steps = zip(self.plan(x).tolist(), self.times[1:], strict=True)
        try:
            for values, stretch in groupby(steps, key=lambda step: step[0]):
                self.admissible.check(np.array(values), [time for _, time in stretch])
            self.misfits(x)
        except Inadmissible as error:
            self.obstacle = str(error)
            raise
        except SolveError:
            self.failed_trials += 1
            raise

    def _weigh(self, x: Array) -> Trust:
        job = partial(weigh, self.gauges, self.misfits(x), self._changes, x)
        return self._stepper.symbols.ranks.on_root(job)

    def _sighted(self, x: Array) -> Array:
        """Where nothing melts, say, the readings ignore an unknown. Another start may not."""

        def blind(at: Array) -> int:
            effects = np.sum([np.diag(misfit.normal) for misfit in self.misfits(at)], axis=0)
            return sum(not effects[course.variables].any() for course in self.basis.courses)

        region = self.region(x)
        for index in range(len(self.unknowns)):
            shift = self.spread(np.eye(len(self.unknowns))[index]) * region.scales
            for reach in (1.1, -1.1, 3, -3) if blind(x) else ():
                other = np.clip(x + reach * shift, region.lower, region.upper)
                with suppress(SolveError):
                    self._try(other)
                    if blind(other) < blind(x):
                        x = other
                        break
        return x

    def _simulate(self, x: Array) -> list[Misfit]:
        self.evaluations += 1
        forecast, usual = self.forecast, self._stepper.time_step
        settings = self.scales.values(self.basis.settings(x, 0))
        no_flux = self._knobs.flux(settings, len(self._stepper.volumes))
        fields = forecast.begin(None, settings)
        before = forecast.seen(fields, self.times[0], usual)
        readings = [[gauge.quantity.read(before, before)] for gauge in self.gauges]
        for step, (start, end) in enumerate(pairwise(self.times)):
            settings = self.scales.values(self.basis.settings(x, step))
            fields = forecast.advance(fields, start, end, settings, no_flux)
            now = forecast.seen(fields, end, end - start)
            for gauge, so_far in zip(self.gauges, readings, strict=True):
                so_far.append(gauge.quantity.read(before, now))
            before = now
        pairs = zip(self.gauges, readings, strict=True)
        return [gauge.compare(found, len(x)) for gauge, found in pairs]
