"""The whole state from a few probes, by moving-horizon estimation (Rao et al., 2003)."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ...arrays import Array, read, write
from ...errors import InputError, SolveError
from ...optimisers.choice import Optimiser
from ...optimisers.program import Deadline, FeasibleSet
from ...physics.fields import number
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.replay import Dual
from ..goals.quantities.base import at_points
from ..shooting.rollout import Rollout
from ..shooting.stage import Fields
from ..variables.control_space import FLUX
from ..variables.inputs import Input, Unknown, set_to
from ..variables.parameterisation import Settings
from .admissible import Admissible
from .scales import Scales
from .step_bias import StepBias
from .window import ArrivalCost, CorrectedSpace, EstimationProblem, MeasuredStep

_PRIOR = 0.5  # The error of an unknown's start, and a history's change, in units of its scale.
_OUTLYING = 5.0  # Beyond so many errors, a reading counts less and less.
_ABSURD = 30.0  # So many times what is usual for a new reading, it does not count at all.
_MEMORY = 10  # In windows: how long it takes to forget.


@dataclass(frozen=True)
class Estimate:
    """What is believed after a step. The probes ``ignored`` had a missing or absurd reading."""

    state: State
    unknowns: dict[str, float]
    errors: dict[str, float]
    ignored: list[int]
    converged: bool


class Estimator:
    """Follows a rig from its initial state, by the temperatures at some ``probes``.

    Over the last steps, it fits the unknowns and a small correction of the heat near each probe.
    What earlier readings said of them is kept, and slowly forgotten.

    Args:
        stepper: The model.
        probes: The coordinates of each.
        error: One standard deviation of a reading.
        unknowns: What else to find. One with a ``hold`` takes a new value that often.
        inputs: Those that the model reads.
        window: How many steps are fitted.
        optimizer: "gauss-newton", "tao" or "rol". By default the size chooses.
    """

    @no_annotations
    def __init__(
        self,
        stepper: Stepper,
        probes: Sequence[Sequence[float]],
        *,
        error: float,
        unknowns: Sequence[Unknown] = (),
        inputs: Sequence[Input] = (),
        window: int = 8,
        optimizer: str | None = None,
    ) -> None:
        self._stepper, self._ranks = stepper, stepper.symbols.ranks
        self._unknowns, self._inputs = list(unknowns), {each.name: each for each in inputs}
        self._error = number(error, "error", 0, above=True)
        self._window = int(number(window, "window", 1))
        if not len(probes):
            raise InputError("probes: give one or more points.")
        self._probes, count = at_points(stepper, probes, "probes"), len(probes)
        self._scales = scales = Scales(stepper, unknowns)
        self._admissible = Admissible(stepper, unknowns)
        space = CorrectedSpace(stepper, unknowns, inputs, probes, self._error)
        outputs = space.outputs(self._probes) | self._admissible.outputs
        self._rollout = Rollout(stepper, space, outputs)
        nodes = stepper.space.dim()
        self._optimiser = Optimiser(optimizer, self._ranks, nodes, gain=1e-4, error=1e-4)
        # The variables are the corrections, and then the unknowns'. A history has one for each
        # stretch that a window can touch, and uses them in turn.
        span = self._window * stepper.time_step
        counts = [
            1 if u.hold == math.inf else min(math.ceil(span / u.hold), self._window) + 1
            for u in unknowns
        ]
        owners = np.repeat(np.arange(len(counts)), counts)
        #: For each unknown, its variables from the oldest to the latest, and that one's stretch.
        self._turns = [(count + np.flatnonzero(owners == n)).tolist() for n in range(len(counts))]
        self._stretches = [0] * len(counts)
        sizes = np.r_[np.ones(count), _PRIOR * np.where(scales.sizes > 0, scales.sizes, 1)[owners]]
        self._x = self._first = np.r_[np.zeros(count), scales.start[owners]]
        low = np.r_[[-np.inf] * count, scales.low[owners]]
        high = np.r_[[np.inf] * count, scales.high[owners]]
        self._feasible_set = FeasibleSet(low, high, 2 * sizes)
        #: What is known from before the window: the inverse of a covariance, and a mean.
        self._information, self._mean = np.diag(sizes**-2.0), self._x
        self._doubt = self._information
        #: The fields at the window's start, for the variables `_anchor_x`; none while it is t = 0.
        self._anchor: Fields = {}
        self._anchor_x = self._x
        self._steps: list[MeasuredStep] = []
        self._state = stepper.initial_state()
        self._kept = 1 - 1 / (_MEMORY * self._window)
        self._bias = StepBias(stepper, self._probes, len(self._x), self._kept)

    @no_annotations
    def update(
        self,
        readings: Sequence[float | None],
        *,
        flux: fd.Function | None = None,
        inputs: Mapping[str, float] | None = None,
        end: float | None = None,
        budget: float | None = None,
    ) -> Estimate:
        """Take in one step of the rig.

        Args:
            readings: One for each probe, after the step. A missing one is None or NaN.
            flux: The flux that was applied.
            inputs: By name, those that were applied. One that is left out has its present value.
            end: A step that would pass it is cut short there.
            budget: After so many seconds the best estimate so far is given, as not converged.

        Returns:
            The estimate. Each unknown's ``value`` is left at it, for a controller to use.
        """
        deadline = Deadline(None if budget is None else number(budget, "budget", 0), self._ranks)
        step = self._step(readings, flux, inputs or {}, end)
        arrival = ArrivalCost(self._information, self._mean, self._anchor, self._anchor_x)
        problem = EstimationProblem(self._rollout, [*self._steps, step], arrival, self._admissible)
        problem.feasible_set, problem.error = self._feasible_set, self._error
        problem.outlying, converged = self._screen(step, problem.residuals(self._x)), False
        self._steps.append(step)
        with suppress(SolveError):
            solution = self._optimiser.minimise(problem, self._x, deadline)
            self._x, converged = solution.x, solution.converged
        information = self._information + problem.model(self._x).hessian
        if self._unknowns:
            self._follow_the_bias(step, problem)
        estimate = self._estimate(step, problem.latest.last, information, converged=converged)
        if len(self._steps) >= self._window:
            self._slide(problem)
        return estimate

    def _step(
        self,
        readings: Sequence[float | None],
        flux: fd.Function | None,
        inputs: Mapping[str, float],
        end: float | None,
    ) -> MeasuredStep:
        stepper, values = self._stepper, np.array(readings, dtype=float)
        if values.shape != (count := self._probes.weights.shape[0],):
            raise InputError(f"readings: give {count}, one for each probe.")
        for name in inputs.keys() - self._inputs.keys():
            raise InputError(f"inputs: '{name}' is not one of this Estimator's inputs.")
        if flux is not None and flux.function_space() != stepper.space:
            raise InputError("flux: give a Firedrake function in the stepper's `space`.")
        stepper.validate_step(self._state, end)
        start, solid = float(self._state.time), read(self._state.solid_fraction)
        # Heat put into a melting node would change no reading, and so could never be checked.
        is_melting = (
            (read(self._state.enthalpy) >= 0) & (solid > 0) & (stepper.meltable_volumes > 0)
        )
        for index, unknown in enumerate(self._unknowns):
            stretch = math.floor((start + stepper.grid.slack) / unknown.hold)
            if stretch != self._stretches[index]:
                self._stretches[index] = stretch
                self._begin_stretch(self._turns[index])
        data = {k.key: np.array([float(inputs.get(n, k.value))]) for n, k in self._inputs.items()}
        data |= {
            FLUX: 0 * solid if flux is None else read(flux),
            CorrectedSpace.FREE: 1.0 - is_melting,
        }
        variables = np.array([*(turns[-1] for turns in self._turns), *range(count)])
        is_logarithm = np.r_[self._scales.is_logarithm, np.zeros(count, dtype=bool)]
        settings = partial(Settings.of, variables=variables, is_logarithm=is_logarithm, data=data)
        readings_found = np.where(np.isfinite(values), values, np.nan)
        return MeasuredStep(start, stepper.grid.after(start, end), settings, readings_found)

    def _begin_stretch(self, turns: list[int]) -> None:
        """Eliminate a history's oldest variable, and reuse it for a random step from the latest."""
        last, new = turns[-1], turns.pop(0)
        turns.append(new)
        self._bias.pull[new] = 0
        information, mean, units = self._information, self._mean, np.eye(len(self._x))
        # Its likeliest value, given the others, is linear in them.
        gains = units[new] - information[new] / information[new, new]
        shift = (mean - self._anchor_x)[new] + gains @ (self._anchor_x - mean)
        for name, field in self._anchor.items():
            slopes = field.widened(len(units))
            moved = slopes + np.outer(gains - units[new], slopes[new])
            self._anchor[name] = Dual(field.values + shift * slopes[new], moved)
        change = units[new] - units[last]
        self._information = (
            information
            + np.outer(information[new], gains - units[new])
            + np.outer(change, change) * self._doubt[new, new]
        )
        self._mean, self._x = mean.copy(), self._x.copy()
        self._mean[new], self._x[new] = mean[last], self._x[last]

    def _screen(self, step: MeasuredStep, residuals: list[Dual]) -> float:
        """Drop what is absurd among the new readings. Returns the residual that is outlying."""
        sizes, slopes = np.abs([each.values for each in residuals]), residuals[-1].tangents
        spreads = np.sqrt(1 + np.sum(slopes * np.linalg.solve(self._information, slopes), axis=0))
        usual = max(float(np.median(np.nan_to_num(sizes[:-1]))), 1) if len(sizes) > 1 else 1
        step.readings[sizes[-1] > _ABSURD * usual + _OUTLYING * spreads] = np.nan
        return _OUTLYING * usual

    def _follow_the_bias(self, step: MeasuredStep, problem: EstimationProblem) -> None:
        settings, latest = step.settings(self._x), problem.residuals(self._x)[-1]
        values = dict(zip((each.value for each in self._unknowns), settings.values, strict=False))
        values |= {each.value: settings.data[each.key][0] for each in self._inputs.values()}
        weights = np.nan_to_num(problem.weights(latest.values)) / self._error
        with set_to(values), suppress(SolveError):
            self._bias.add(self._state, step.end, settings.data[FLUX], latest.tangents * weights)

    def _slide(self, problem: EstimationProblem) -> None:
        """Fold the oldest step into what is known from before the window."""
        oldest = problem.residuals(self._x)[0][np.isfinite(self._steps.pop(0).readings)]
        weighted = oldest.tangents * problem.weights(oldest.values)
        gradient, hessian = weighted @ oldest.values, weighted @ oldest.tangents.T
        kept = self._kept
        pull = self._information @ self._mean + hessian @ self._x - gradient
        self._information = kept * (self._information + hessian) + (1 - kept) * self._doubt
        pull = kept * pull + (1 - kept) * self._doubt @ self._first
        self._mean, self._anchor_x = np.linalg.solve(self._information, pull), self._x
        fields = {name: problem.latest.first[name] for name in self._stepper.state_symbols}
        self._anchor = {name: Dual(f.values, kept * f.tangents) for name, f in fields.items()}

    def _estimate(
        self, step: MeasuredStep, fields: Fields, information: Array, *, converged: bool
    ) -> Estimate:
        settings, names = step.settings(self._x), [unknown.name for unknown in self._unknowns]
        noise = np.sqrt(np.diag(np.linalg.inv(information)))
        (errors,) = settings.tangent(np.hypot(noise, self._bias.bound(information))[None])
        for unknown, value in zip(self._unknowns, settings.values, strict=False):
            write(unknown.value, value)
        self._state = self._stepper.states.from_values(
            step.end, {n: f.values for n, f in fields.items()}
        )
        return Estimate(
            self._state,
            dict(zip(names, settings.values.tolist(), strict=False)),
            dict(zip(names, errors.tolist(), strict=False)),
            np.flatnonzero(np.isnan(step.readings)).tolist(),
            converged,
        )
