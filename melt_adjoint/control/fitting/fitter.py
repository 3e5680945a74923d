"""Fit a case's unknowns, and then run it at the values found."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ...errors import InputError, SolveWarning
from ...optimisers.taylor import GradientTest, unseen_message
from ...steps.state import State
from ...steps.stepper import Stepper
from ..decision import Decision, WarmStart
from ..goals.goal import Goal
from ..playback import Playback
from ..shooting.gradient_tests import of_models
from ..variables.inputs import Unknown
from ..variables.jumps import inputs_in_jumps
from .findings import Findings
from .fit import Fit, Solution
from .measurements import Measured


class Fitter(Playback):
    plans_whole_run = True

    @no_annotations
    def __init__(
        self,
        stepper: Stepper,
        unknowns: Sequence[Unknown],
        measured: Sequence[Measured],
        end: float,
    ) -> None:
        self.fit = fit = Fit(stepper, unknowns, measured, stepper.grid.times(0.0, end))
        self._first = fit.spread(fit.scales.start)
        super().__init__(
            Goal(stepper, inputs=unknowns), np.array(fit.times[1:]), fit.plan(self._first)
        )
        self._solution: Solution | None = None
        self._uncounted = 0
        self._unseen: tuple[str, ...] = ()

    @no_annotations
    def begin(self, state: State, end: float, *, is_initial: bool) -> Decision:
        if self._solution is None:
            self._adopt(self.fit.solve(self._first))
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
            failed_trials=self.fit.failed_trials if evaluations else 0,
            unseen_inputs=self._unseen,
        )

    @no_annotations
    def gradient_test(self) -> GradientTest:
        fit, x = self.fit, self._first
        pairs = zip(fit.unknowns, fit.basis.courses, strict=True)
        named = {unknown.key: course.variables for unknown, course in pairs}
        model = partial(fit.trial, trust=fit.assess(x, converged=False).trust)
        test = of_models(self.stepper, fit.forecast, model, x, fit.region(x), named)
        return test.with_unseen(inputs_in_jumps(self.goal, fit.times))

    def findings(self) -> Findings:
        assert self._solution is not None
        return Findings(self.fit, self._solution)

    def memory(self) -> dict[str, Any]:
        assert self._solution is not None
        fitted = self._solution.x.tolist()
        return {"fitted": fitted, "end": self.fit.times[-1], "obstacle": self.fit.obstacle}

    def recall(self, memory: dict[str, Any], latest: Decision) -> None:
        if memory["end"] != self.fit.times[-1]:
            raise InputError("--resume: a later time.end needs a new fit. Use --overwrite.")
        self.fit.obstacle = memory.get("obstacle", "")
        self._adopt(self.fit.assess(np.array(memory["fitted"]), converged=latest.converged))

    def start_from(self, draft: WarmStart, previous: fd.Function) -> None:
        self._first = np.array(draft.memory["fitted"])

    def _adopt(self, solution: Solution) -> None:
        self._solution, self._values = solution, self.fit.plan(solution.x)
