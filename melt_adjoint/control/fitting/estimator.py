"""The whole state from a few probes, by moving-horizon estimation."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from scipy.spatial.distance import cdist

from ...arrays import Array, node_coordinates, read, write
from ...errors import InputError, SolveError
from ...optimisers.gauss_newton import GaussNewton, Model, Region
from ...optimisers.search import Deadline
from ...physics.fields import number
from ...steps import sampling
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.replay import Dual
from ..shooting.rollout import Fields, Forecast
from ..variables.control_space import Knobs
from ..variables.inputs import Input, Unknown, set_to
from .admissible import Admissible
from .scales import Scales

_PRIOR = 0.5  # The error of an unknown's start, and a history's change, in units of its scale.
_OUTLYING = 5.0  # Beyond so many errors, a reading counts less and less.
_ABSURD = 30.0  # So many times what is usual for a new reading, it does not count at all.
_MEMORY = 10  # In windows: how long it takes to forget.


@dataclass(frozen=True)
class Estimate:
    """``ignored`` lists the probes whose latest reading was missing or absurd."""

    state: State
    unknowns: dict[str, float]
    errors: dict[str, float]
    ignored: list[int]
    converged: bool


@dataclass
class _Step:
    start: float
    end: float
    flux: Array
    inputs: dict[fd.Function, float]
    readings: Array
    #: For each probe, the heat that one unit of its correction adds at each node.
    corrections: Array
    #: For each unknown, the variable that stands for it in this step.
    variables: list[int]


class Estimator:
    """Follows a rig from its initial state, by the temperatures at some ``probes``.

    ``error`` is one standard deviation of a reading. Over the last ``window`` steps, it fits the
    ``unknowns`` and a small correction of the heat near each probe. What earlier readings said of
    them is kept, and slowly forgotten. An unknown with a ``hold`` takes a new value that often.
    ``inputs`` are those that the model reads.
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
    ) -> None:
        self._stepper, self._ranks = stepper, stepper.symbols.ranks
        self._unknowns, self._inputs = list(unknowns), {knob.name: knob.value for knob in inputs}
        self._error = number(error, "error", 0, above=True)
        self._window = int(number(window, "window", 1))
        if not len(probes):
            raise InputError("probes: give one or more points.")
        domain, count = stepper.problem.domain, len(probes)
        matrix, rows = sampling.probes(domain, probes, "probes"), np.eye(count)
        self._weights = matrix.times(
            rows[:, : count * (self._ranks.comm.rank == 0)], transposed=True
        )
        gaps = cdist(probes, probes)
        reach = gaps[gaps > 0].min(initial=domain.shortest_side / 2)
        self._near = np.exp(-((cdist(probes, node_coordinates(domain.mesh)) / reach) ** 2))
        self._scales = scales = Scales(stepper, unknowns)
        self._forecast = Forecast(stepper, Knobs(unknowns, None, (0, 0), 0), needs_flows=False)
        self._forecast.expect(self._window)
        self._admissible = Admissible(stepper, unknowns)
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
        self._region = Region(low, high, 2 * sizes, np.zeros((0, len(sizes))), np.zeros(0))
        #: What is known from before the window: the inverse of a covariance, and a mean.
        self._information, self._mean = np.diag(sizes**-2.0), self._x
        self._doubt = self._information
        #: The fields at the window's start, for the variables `_anchor_x`; None while it is t = 0.
        self._anchor: Fields | None = None
        self._anchor_x = self._x
        self._steps: list[_Step] = []
        self._state = stepper.initial_state()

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
        """Take in one step: the flux and the inputs that were applied, and the readings after it.

        A missing reading is None or NaN. An input that is left out has its present value. After
        ``budget`` seconds the best estimate so far is given, as not converged. Each unknown's
        ``value`` is left at its estimate, so a controller on the same stepper uses it.
        """
        deadline = Deadline(None if budget is None else number(budget, "budget", 0), self._ranks)
        self._steps.append(step := self._step(readings, flux, inputs or {}, end))
        traces: dict[bytes, list[Fields]] = {}
        try:
            scale = self._screen(step, self._trace(self._x, traces))
        except BaseException:
            self._steps.pop()
            raise
        evaluate = partial(self._trial, traces=traces, scale=scale)
        best, converged = self._model(self._x, traces, scale), False
        with suppress(SolveError):
            outcome = GaussNewton(evaluate, self._region, 1e-4, self._ranks).minimise(
                best, deadline
            )
            best, converged = outcome.model, outcome.converged
        self._x, trace = best.x, self._trace(best.x, traces)
        if len(self._steps) >= self._window:
            self._slide(trace[0], scale)
        return self._estimate(step, trace[-1], best.hessian, converged=converged)

    def _step(
        self,
        readings: Sequence[float | None],
        flux: fd.Function | None,
        inputs: Mapping[str, float],
        end: float | None,
    ) -> _Step:
        stepper, values = self._stepper, np.array(readings, dtype=float)
        if values.shape != (len(self._weights),):
            raise InputError(f"readings: give {len(self._weights)}, one for each probe.")
        for name in inputs.keys() - self._inputs.keys():
            raise InputError(f"inputs: '{name}' is not one of this Estimator's inputs.")
        if flux is not None and flux.function_space() != stepper.space:
            raise InputError("flux: give a Firedrake function in the stepper's `space`.")
        stepper.admit(self._state, end)
        start, solid = float(self._state.time), read(self._state.solid_fraction)
        # Heat put into a melting node would change no reading, and so could never be checked.
        is_melting = (read(self._state.enthalpy) >= 0) & (solid > 0) & (stepper.meltable > 0)
        capacity = stepper.problem.leading_region.material.typical_heat_capacity
        for index, unknown in enumerate(self._unknowns):
            stretch = math.floor((start + 1e-6 * stepper.time_step) / unknown.hold)
            if stretch != self._stretches[index]:
                self._stretches[index] = stretch
                self._begin_stretch(self._turns[index])
        return _Step(
            start,
            stepper.grid.after(start, end),
            np.zeros_like(solid) if flux is None else read(flux),
            {f: float(inputs.get(name, f)) for name, f in self._inputs.items()},
            np.where(np.isfinite(values), values, np.nan),
            self._near * ~is_melting * capacity * self._error,
            [turns[-1] for turns in self._turns],
        )

    def _begin_stretch(self, turns: list[int]) -> None:
        """Eliminate a history's oldest variable, and reuse it for a random step from the latest."""
        last, new = turns[-1], turns.pop(0)
        turns.append(new)
        information, mean, units = self._information, self._mean, np.eye(len(self._x))
        # Its likeliest value, given the others, is linear in them.
        gains = units[new] - information[new] / information[new, new]
        shift = (mean - self._anchor_x)[new] + gains @ (self._anchor_x - mean)
        anchor = self._anchor or {}
        for name, field in anchor.items():
            slopes = field.widened(len(units))
            moved = slopes + np.outer(gains - units[new], slopes[new])
            anchor[name] = Dual(field.values + shift * slopes[new], moved)
        change = units[new] - units[last]
        self._information = (
            information
            + np.outer(information[new], gains - units[new])
            + np.outer(change, change) * self._doubt[new, new]
        )
        self._mean, self._x = mean.copy(), self._x.copy()
        self._mean[new], self._x[new] = mean[last], self._x[last]

    def _settings(self, x: Array, step: _Step) -> Dual:
        return self._scales.values(Dual(x, np.eye(len(x)))[step.variables])

    def _trace(self, x: Array, known: dict[bytes, list[Fields]]) -> list[Fields]:
        """The fields after each step of the window."""
        if x.tobytes() in known:
            return known[x.tobytes()]
        corrections, trace = Dual(x, np.eye(len(x)))[: len(self._weights)], []
        if self._anchor is None:
            with set_to(self._steps[0].inputs):
                fields = self._forecast.begin(None, self._settings(x, self._steps[0]))
        else:
            fields = {name: f.moved(x - self._anchor_x) for name, f in self._anchor.items()}
        for step in self._steps:
            heat = corrections.map(partial(np.dot, b=step.corrections))
            fields = fields | {"enthalpy": fields["enthalpy"] + heat}
            with set_to(step.inputs):
                flux, settings = Dual.fixed(step.flux), self._settings(x, step)
                fields = self._forecast.advance(fields, step.start, step.end, settings, flux)
            trace.append(fields)
        known[x.tobytes()] = trace
        return trace

    def _residuals(self, step: _Step, fields: Fields) -> Dual:
        """In units of the error, and NaN where there is no reading."""
        found = fields["temperature"].map(lambda T: self._ranks.total(T @ self._weights.T))
        slopes = found.widened(len(self._x))
        return Dual(found.values - step.readings, slopes) * (1 / self._error)

    def _screen(self, step: _Step, trace: list[Fields]) -> float:
        """Drop what is absurd among the new readings. Returns the residual that is outlying."""
        sizes = np.abs(
            [self._residuals(*pair).values for pair in zip(self._steps, trace, strict=True)]
        )
        slopes = self._residuals(step, trace[-1]).slopes
        spreads = np.sqrt(1 + np.sum(slopes * np.linalg.solve(self._information, slopes), axis=0))
        usual = max(float(np.median(np.nan_to_num(sizes[:-1]))), 1) if len(sizes) > 1 else 1
        step.readings[sizes[-1] > _ABSURD * usual + _OUTLYING * spreads] = np.nan
        return _OUTLYING * usual

    def _terms(self, step: _Step, fields: Fields, scale: float) -> tuple[float, Array, Array]:
        """One step's misfit, by Cauchy's law, with its gradient and Gauss-Newton Hessian."""
        found = self._residuals(step, fields)[np.isfinite(step.readings)]
        softening = 1 + (found.values / scale) ** 2
        weighted = found.slopes / softening
        return (
            scale**2 / 2 * np.log(softening).sum(),
            weighted @ found.values,
            weighted @ found.slopes.T,
        )

    def _trial(self, x: Array, traces: dict[bytes, list[Fields]], scale: float) -> Model:
        for step in {tuple(step.variables): step for step in self._steps}.values():
            self._admissible.check(self._settings(x, step).values, [step.end])
        return self._model(x, traces, scale)

    def _model(self, x: Array, traces: dict[bytes, list[Fields]], scale: float) -> Model:
        gradient, hessian = self._information @ (x - self._mean), self._information
        value = (x - self._mean) @ gradient / 2
        for step, fields in zip(self._steps, self._trace(x, traces), strict=True):
            terms = self._terms(step, fields, scale)
            value, gradient, hessian = value + terms[0], gradient + terms[1], hessian + terms[2]
        rows = self._admissible.constraints(self._settings(x, self._steps[-1]), len(x))
        none = np.zeros((0, len(x)))
        return Model(x, float(value), gradient, hessian, rows, np.ones(2), none, np.zeros(0), 0.02)

    def _slide(self, fields: Fields, scale: float) -> None:
        """Fold the oldest step into what is known from before the window."""
        _, gradient, hessian = self._terms(self._steps.pop(0), fields, scale)
        kept = 1 - 1 / (_MEMORY * self._window)
        pull = self._information @ self._mean + hessian @ self._x - gradient
        self._information = kept * (self._information + hessian) + (1 - kept) * self._doubt
        pull = kept * pull + (1 - kept) * self._doubt @ self._first
        self._mean, self._anchor_x = np.linalg.solve(self._information, pull), self._x
        self._anchor = {name: Dual(f.values, kept * f.slopes) for name, f in fields.items()}

    def _estimate(
        self, step: _Step, fields: Fields, hessian: Array, *, converged: bool
    ) -> Estimate:
        stepper, errors = self._stepper, np.sqrt(np.diag(np.linalg.inv(hessian)))
        found = self._scales.values(Dual(self._x, errors[None])[step.variables])
        for unknown, value in zip(self._unknowns, found.values, strict=True):
            write(unknown.value, value)
        flow = stepper.equation.flow and write(
            fd.Function(stepper.equation.flow.space), fields["flow"].values
        )
        enthalpy = write(fd.Function(stepper.space, name="enthalpy"), fields["enthalpy"].values)
        self._state = stepper.state_of(step.end, enthalpy, flow)
        names = [unknown.name for unknown in self._unknowns]
        return Estimate(
            self._state,
            dict(zip(names, found.values.tolist(), strict=True)),
            dict(zip(names, found.slopes[0].tolist(), strict=True)),
            np.flatnonzero(np.isnan(step.readings)).tolist(),
            converged,
        )
