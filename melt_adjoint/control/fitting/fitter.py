"""Fit a case's unknowns, and then run it at the values found."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyadjoint import no_annotations

from ...arrays import Array
from ...errors import InputError, SolveWarning
from ...optimisers.choice import Optimiser
from ...optimisers.taylor import GradientTest, unseen_message
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.replay import stacked
from ..decision import Decision, WarmStart
from ..goals.goal import Goal
from ..goals.questions import Event, Quantity
from ..playback import Playback
from ..schedule import Schedule
from ..shooting.gradient_tests import across_the_range, gradient_test
from ..variables.inputs import Unknown
from ..variables.jumps import inputs_in_jumps
from .findings import Findings
from .fit import Fit, FitResult
from .measurements import Measured

_TOLERANCE = 1e-6


class Fitter(Playback):
    """The strategy of `fit`: it finds the unknowns before the first step, and plays them back."""

    plans_whole_run = True

    @no_annotations
    def __init__(
        self,
        stepper: Stepper,
        unknowns: Sequence[Unknown],
        measured: Sequence[Measured],
        end: float,
        optimizer: str | None = None,
        petsc: Mapping[str, Any] | None = None,
        quantities: Sequence[Quantity | Event] = (),
    ) -> None:
        goal, times = (
            Goal(stepper, inputs=unknowns, quantities=quantities),
            stepper.grid.times(0.0, end),
        )
        self.fit = fit = Fit(stepper, unknowns, measured, times, goal.catalogue)
        self._first = fit.parameterisation.spread(fit.scales.start)
        self._optimiser = Optimiser(
            optimizer,
            fit.ranks,
            stepper.space.dim(),
            gain=_TOLERANCE,
            error=_TOLERANCE,
            petsc=petsc,
        )
        super().__init__(goal, np.array(fit.times[1:]), fit.plan(self._first))
        self._solution: FitResult | None = None
        self._uncounted = 0
        self._unseen: tuple[str, ...] = ()

    @no_annotations
    def begin(self, state: State, end: float, *, is_initial: bool) -> Decision:
        if self._solution is None:
            self._adopt(self.fit.solve(self._first, self._optimiser))
            self._uncounted = self.fit.evaluations
            self._unseen = tuple(sorted(inputs_in_jumps(self.goal, self.fit.times)))
            for key in self._unseen:
                warnings.warn(unseen_message(key), SolveWarning, stacklevel=2)
        return super().begin(state, end, is_initial=is_initial)

    def decide(self, state: State, *, end: float | None = None) -> Decision:
        assert self._solution is not None
        evaluations, self._uncounted = self._uncounted, 0
        decision = super().decide(state, end=end)
        return replace(
            decision,
            evaluations=evaluations,
            converged=self._solution.converged,
            failed_trials=self.fit.failures if evaluations else 0,
            optimizer=self._optimiser.latest,
            unseen_inputs=self._unseen,
        )

    @no_annotations
    def gradient_test(self) -> GradientTest:
        fit, x = self.fit, self._first
        fit.prepare(x)
        bounds = fit.feasible_set.lower, fit.feasible_set.upper
        trials = across_the_range(x, fit.feasible_set.scales, *bounds)
        test = gradient_test(fit, fit.parameterisation, trials, bounds)
        return test.with_unseen(inputs_in_jumps(self.goal, fit.times))

    def findings(self, discretisation_errors: Array | None = None) -> Findings:
        assert self._solution is not None
        return Findings(self.fit, self._solution, discretisation_errors)

    def variables_for(self, other: "Fitter") -> Array:
        """The fitted values, for a fitter with other steps."""
        assert self._solution is not None
        own, theirs = self.fit.parameterisation, other.fit.parameterisation
        schedule = Schedule(own.times, self._solution.x[own.index])
        x = np.empty(theirs.size)
        x[theirs.index] = schedule.during(theirs.times)
        return x

    @no_annotations
    def shift_on(self, other: "Fitter") -> Array:
        """By variable, how far the best values would move on another's cells and steps."""
        assert self._solution is not None
        x, weights, theirs = self._solution.x, self._solution.weights, self.variables_for(other)
        run, own = other.fit.simulate(theirs, np.zeros((0, len(theirs)))), self.fit.tangents(x)
        pull = np.zeros(len(x))
        for series, same, error in zip(
            self.fit.series, other.fit.series, weights.errors, strict=True
        ):
            readings = stacked(own.series[series.key], len(x))
            change = same.residuals(run.values(same.key)) - series.residuals(readings.values)
            pull += readings.tangents @ (series.interpolation.T @ change) / error**2
        return -weights.covariance @ pull

    def memory(self) -> dict[str, Any]:
        assert self._solution is not None
        fitted = self._solution.x.tolist()
        return {"fitted": fitted, "end": self.fit.times[-1], "obstacle": self.fit.obstacle}

    def recall(self, memory: dict[str, Any], latest: Decision) -> None:
        if memory["end"] != self.fit.times[-1]:
            raise InputError("--resume: a later time.end needs a new fit. Use --overwrite.")
        self.adopt(memory, converged=latest.converged)

    def adopt(self, memory: dict[str, Any], *, converged: bool = True) -> None:
        """Take up the values that a fit has found."""
        self.fit.obstacle = memory.get("obstacle", "")
        x = self._migrated(np.array(memory["fitted"]))
        self._adopt(self.fit.prepare(x, converged=converged))

    def constants(self, shift: Array | float) -> dict[str, float]:
        """The unknowns that are one number, after a shift of the variables."""
        assert self._solution is not None
        pairs = zip(self.fit.unknowns, self.fit.plan(self._solution.x + shift)[0], strict=True)
        return {each.name: float(value) for each, value in pairs if each.hold == np.inf}

    def start_from(self, start: WarmStart) -> None:
        self._first = np.array(start.memory["fitted"])

    def _migrated(self, x: Array) -> Array:
        """Up to e231a35, a long history had fewer values, with straight lines between."""
        steps = self.fit.parameterisation
        if len(x) == steps.size:
            return x
        counts = np.array([len(group.variables) for group in steps.groups])
        most = np.clip(600 // sum(u.hold < np.inf for u in self.fit.unknowns), 12, 120)
        knots = [np.linspace(0, n - 1, min(n, most)).round().astype(int) for n in counts]
        # Each value began to act just after the knot before it.
        pairs = zip(steps.groups, knots, strict=True)
        firsts = np.concatenate([g.first_steps[np.r_[0, k[:-1] + 1]] for g, k in pairs])
        values = np.split(
            x[firsts.argsort(kind="stable").argsort()], np.cumsum(counts.clip(0, most))
        )
        lines = map(np.interp, map(np.arange, counts), knots, values)
        return steps.spread([line[:, None] for line in lines])

    def _adopt(self, solution: FitResult) -> None:
        self._solution, self._values = solution, self.fit.plan(solution.x)
