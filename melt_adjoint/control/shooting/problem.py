"""The one problem: variables, a cost and path constraints, over a rollout, by single shooting.

A controller, a scheduler, a fit and an estimator each state one. Its derivatives are by tangents
or by the adjoint, so every optimiser takes it (Sargent and Sullivan, 1978).
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from ...arrays import Array
from ...errors import InputError, SolveError
from ...optimisers.program import (
    Constraint,
    Evaluation,
    LinearConstraints,
    NonlinearProgram,
    QuadraticModel,
    Solution,
)
from ...taping.replay import Arrays, Dual, stacked
from ...taping.values import add_to, is_number
from ...upstream import Indices
from ..goals.limits import FAR_AWAY, PathConstraint, Tally, side
from ..variables.parameterisation import Settings
from .rollout import Rollout
from .simulation import Loss, Residuals, Simulation
from .stage import Fields, Stage, Trajectory

_BLOCKS = 20  # A limit that must be broken at one time is still kept in the other blocks of time.
_ON_THE_WAY = 100.0  # A limit on the way is about safety, and gives way after one at the end.
_MOST_NODES = 60  # That stand for a field at one step, unless the channels are many.


class Batch(Protocol):
    """Joins the constraints of other products, which take the same stages, to a problem's own."""

    def model(self, problem: "ShootingProblem", x: Array) -> QuadraticModel: ...

    def evaluate(self, problem: "ShootingProblem", x: Array) -> Evaluation: ...

    def gradient(self, problem: "ShootingProblem", multipliers: Mapping[str, Array]) -> Array: ...


class ShootingProblem(NonlinearProgram):
    """A window between some ``times``. Without a state in ``start``, it makes the initial one."""

    batch: Batch | None = None

    def __init__(
        self,
        rollout: Rollout,
        times: Sequence[float],
        start: Fields,
        constraints: Sequence[tuple[PathConstraint, Tally]] = (),
    ) -> None:
        self.rollout, self.times, self._start = rollout, list(times), start
        self.stepper, self.ranks = rollout.stepper, rollout.stepper.symbols.ranks
        self._constraints, channels = list(constraints), len(rollout.space.low)
        self._nodes_watched = min(4 + 4 * channels, max(_MOST_NODES, 2 * channels))
        #: By limit, from the first run, so that all plans are measured alike.
        self._spreads: dict[str, float] = {}
        self._trajectory: Trajectory | None = None
        #: The latest run of `evaluate` or `model`.
        self.latest: Simulation
        #: The latest gradient by each field of a layout, at this rank's cells.
        self.by_layout: dict[Any, Array] = {}
        #: The runs so far, and those of them in which a step failed.
        self.evaluations = self.failures = 0
        rollout.expect(len(times))

    @abstractmethod
    def settings(self, x: Array, step: int) -> Settings: ...

    @abstractmethod
    def loss(self, run: Simulation) -> Loss: ...

    def start(self, x: Array) -> Fields:
        return self._start

    def stages(self, x: Array) -> list[Stage]:
        """One for each step."""
        times, length = self.times, self.stepper.grid.length
        return [
            Stage(end, length(times[step], end), self.settings(x, step), end == times[-1], step)
            for step, end in enumerate(times[1:])
        ]

    def observe(self, run: Simulation, index: int, before: Fields, after: Fields) -> None:
        """Take in a step of a run that is to have derivatives, before its outputs are read."""

    def has_ended(self, stage: Stage, after: Fields) -> bool:
        """Whether a run may stop short of its window's end."""
        return False

    def allowed(
        self, constraint: PathConstraint, sign: int, x: Array, stages: Sequence[Stage]
    ) -> tuple[Array, Indices, Array]:
        """A bound at the end of some stages, any variable that moves it, and its slope by that."""
        allowed = constraint.bound(sign, [stage.time for stage in stages])
        variables, slopes = np.zeros(len(stages), np.intp), np.zeros(len(stages))
        for index, stage in enumerate(stages):
            if stage.ends_at is not None:
                other, shift = stage.nudged(stage.ends_at)
                variables[index] = stage.ends_at
                slopes[index] = (constraint.bound(sign, [other.time])[0] - allowed[index]) / shift
        return allowed, variables, slopes

    def evaluate(self, x: Array) -> Evaluation:
        return self.batch.evaluate(self, x) if self.batch else self.own_evaluation(x)

    def gradient(self, multipliers: Mapping[str, Array]) -> Array:
        batch = self.batch
        return batch.gradient(self, multipliers) if batch else self.own_gradient(multipliers)

    def model(self, x: Array) -> QuadraticModel:
        return self.batch.model(self, x) if self.batch else self.own_model(x)

    def own_evaluation(self, x: Array) -> Evaluation:
        self._trajectory = None  # Free the old one first.
        trajectory = None if self.rollout.is_fresh else Trajectory([], {}, {})
        self.latest = run = self.simulate(x, np.zeros((0, len(x))), trajectory)
        self._trajectory, self._loss = trajectory, (loss := self.loss(run))
        constraints = {}
        for name, found in run.residuals.items():
            quantity = found.constraint.quantity
            steps = len(run.series[found.constraint.key])
            values = found.readings.values.reshape(steps, len(quantity.nodes))
            # A field's bound may bind at one node or at all, so this lies between the two.
            weight, priority = 1 / (steps * quantity.count**0.5), _priority(found.constraint)
            constraints[name] = Constraint(values, weight, priority, quantity.is_field)
        return Evaluation(loss.value, constraints, loss.size, loss.noise)

    def solution(self, x: Array) -> Solution:
        """A point that no optimiser has settled on."""
        return Solution.of(x, self.evaluate(x), self.ranks, converged=False)

    def own_gradient(self, multipliers: Mapping[str, Array], *, with_cost: bool = True) -> Array:
        assert self._trajectory is not None
        run, loss = self.latest, self._loss if with_cost else Loss(0.0, {}, 1.0, 0.0)
        weights = self._weights(run, loss.gradients, multipliers)
        gradient = self._backward(run, self._trajectory, weights)
        gradient += 0 if loss.direct is None else loss.direct
        for name, multiplier in multipliers.items() if len(run.x) else ():
            found = run.residuals[name]
            part = np.zeros(len(run.x))
            np.add.at(part, found.variables, multiplier.ravel() * found.by_variable)
            gradient += self.ranks.total(part) if found.constraint.quantity.is_field else part
        return gradient

    def hessian_product(
        self, direction: Array, multipliers: Mapping[str, Array], penalties: Mapping[str, Array]
    ) -> Array:
        """It is exact for the paper's cost, and leaves out the curvature of other quantities."""
        trajectory = Trajectory([], {}, {})
        run, loss = self.simulate(self.latest.x, direction[None], trajectory), self._loss
        if trajectory.restarts or trajectory.by_ends:
            raise InputError(
                "solver.petsc.tao_type: there is no Hessian for the least time, for stages, or "
                "for a control.horizon that is too long to keep on the tape. Use gradients "
                "alone, as "
                "the default type does."
            )
        bending = {
            name: _times(curvature, stacked(run.series[name], 1).tangents)[0]
            for name, curvature in loss.curvatures.items()
        }
        forces = {
            n: p.ravel() * run.residuals[n].readings.tangents[0] for n, p in penalties.items()
        }
        weights = self._weights(run, loss.gradients, multipliers)
        return self._backward(run, trajectory, weights, self._weights(run, bending, forces))

    def own_model(self, x: Array) -> QuadraticModel:
        self.latest = run = self.tangents(x)
        loss, gradient, hessian = self.quadratic(run)
        values, slopes, groups = [np.zeros(0)], [np.zeros((0, len(x)))], [np.zeros(0, np.intp)]
        priorities: list[float] = []
        places = np.array([stage.step for stage in run.stages if stage.length])
        for found in run.residuals.values():
            is_always = found.constraint.limit.when == "always"
            steps = len(self.times) - 1 if is_always else 1
            values.append(found.readings.values)
            slopes.append(found.readings.tangents.T)
            groups.append(len(priorities) + _BLOCKS * places[found.steps] * is_always // steps)
            priorities += [_priority(found.constraint) / min(_BLOCKS, steps)] * _BLOCKS
        rows = LinearConstraints(
            np.concatenate(values), np.vstack(slopes), np.concatenate(groups), np.array(priorities)
        )
        self.adapt(run, loss, gradient, hessian)
        term = self.regularisation
        return QuadraticModel(x, loss.value, gradient, hessian, rows, term, loss.noise)

    def adapt(self, run: Simulation, loss: Loss, gradient: Array, hessian: Array) -> None:
        """Find the scales and the weights that follow from a run with tangents."""

    def tangents(self, x: Array) -> Simulation:
        """A run with slopes by each variable, in which a few nodes stand for a limited field."""
        return self.simulate(x, None)

    def quadratic(self, run: Simulation) -> tuple[Loss, Array, Array]:
        """The cost, with its gradient and Gauss-Newton's Hessian along a run's directions."""
        loss, hessian = self.loss(run), run.hessian
        gradient = np.zeros(run.width) if loss.direct is None else run.along(loss.direct)
        for name, weights in loss.gradients.items():
            jacobian = stacked(run.series[name], run.width).tangents
            gradient = gradient + jacobian @ weights
            if name in loss.curvatures:
                hessian = hessian + _times(loss.curvatures[name], jacobian) @ jacobian.T
        return loss, gradient, hessian

    def simulate(
        self, x: Array, directions: Array | None, trajectory: Trajectory | None = None
    ) -> Simulation:
        """With slopes along each row of the ``directions``, or without them by each variable."""
        self.evaluations += 1
        try:
            return self._simulate(x, directions, trajectory)
        except SolveError:
            self.failures += 1
            raise

    def _simulate(
        self, x: Array, directions: Array | None, trajectory: Trajectory | None
    ) -> Simulation:
        before, stages, outputs = self.start(x), self.stages(x), self.rollout.outputs
        if directions is not None:
            before = {name: _along(field, directions) for name, field in before.items()}
        if is_initial := "enthalpy" not in before:
            stages.insert(0, Stage(self.times[0], 0.0, stages[0].settings))
        width = len(x) if directions is None else len(directions)
        run = Simulation(x, stages, directions, width)
        run.hessian = np.zeros((width, width))
        if trajectory is not None:
            trajectory.stages = stages
        tangent = (lambda stage: stage.tangent(directions)) if width else None
        readings: dict[tuple[str, int], list[Dual]] = defaultdict(list)
        origin = np.zeros(0)
        for index, after in enumerate(self.rollout.forward(before, stages, tangent, trajectory)):
            stage = stages[index]
            if self.rollout.is_fresh:
                solid = after["solid_fraction"].values
                origin = origin if index else before.get("solid_fraction", Dual.fixed(solid)).values
                run.phase_change = np.abs(solid - origin).max(initial=run.phase_change)
            elif stage.length:
                self.observe(run, index - is_initial, before, after)
            for name, output in outputs.items():
                if stage.reads(output.when):
                    reading = after[name]
                    run.series[name].append(
                        Dual.fixed(reading.values) if output.is_field else reading[:]
                    )
            for constraint, _ in self._constraints:
                for sign in constraint.bounds if stage.reads(outputs[constraint.key].when) else ():
                    quantity, reading = constraint.quantity, after[constraint.key]
                    readings[constraint.key, sign].append(
                        quantity.most_extreme(reading, sign, self._nodes_watched)
                        if directions is None
                        else reading[quantity.nodes]
                    )
            if index == is_initial:
                run.first = after
            before = after
            if self.has_ended(stage, after):
                del stages[index + 1 :]
                break
        run.last, run.residuals = before, dict(self._residuals(run, readings))
        return run

    def excesses(self, x: Array, stages: list[Stage]) -> Iterator[tuple[Stage, dict[str, float]]]:
        """Step by step, how far the limits are broken, by their ``when``. There are no slopes."""
        self.evaluations += 1
        start = self.start(x)
        first = [Stage(self.times[0], 0.0, stages[0].settings)] * ("enthalpy" not in start)
        for stage, after in zip(first + stages, self.rollout.forward(start, first + stages)):  # noqa: B905
            worst = {"always": 0.0, "end": 0.0}
            for constraint, tally in self._constraints if stage.length else ():
                values, when = after[constraint.key].values, constraint.limit.when
                for sign in constraint.bounds:
                    allowed = constraint.bound(sign, [stage.time])
                    over = self.ranks.max(sign * (values[constraint.quantity.nodes] - allowed))
                    size = constraint.ranges(allowed, tally.usual, tally.spread)[0]
                    if not constraint.is_idle(sign, allowed)[0]:
                        margin = constraint.margin(sign, [stage.time])[0]
                        worst[when] = max(worst[when], over / size + margin)
            if stage.length:
                yield stage, worst

    def _residuals(
        self, run: Simulation, readings: Mapping[tuple[str, int], list[Dual]]
    ) -> Iterator[tuple[str, Residuals]]:
        for constraint, tally in self._constraints:
            key, count = constraint.key, len(run.series[constraint.key])
            if key not in self._spreads:
                values = np.reshape(run.values(key), (count, -1))[:, constraint.quantity.nodes]
                travel = self.ranks.max(np.abs(values - tally.usual[0]))
                self._spreads[key] = max(tally.spread, travel)
            stages = run.stages[-count:]
            for sign in constraint.bounds:
                parts = readings[key, sign]
                steps = np.arange(count).repeat([len(part.values) for part in parts])
                allowed, movers, moves = self.allowed(constraint, sign, run.x, stages)
                ranges = partial(constraint.ranges, usual=tally.usual, spread=self._spreads[key])
                found, factors = stacked(parts, run.width), sign / ranges(allowed)[steps]
                values, slopes = (found.values - allowed[steps]) * factors, found.tangents * factors
                movers, moves = movers[steps], moves[steps]
                if moves.any():  # The range follows the bound.
                    nudge = 1e-6 * ranges(allowed)
                    widening = (ranges(allowed + nudge) - ranges(allowed)) / nudge
                    moves = -factors * moves * (1 + sign * values * widening[steps])
                    if run.width:
                        slopes += run.of_variables(movers) * moves
                margins = constraint.margin(sign, [stage.time for stage in stages])
                margins = np.where(constraint.is_idle(sign, allowed), FAR_AWAY, margins)
                readings_over = Dual(values + margins[steps], slopes)
                residuals = Residuals(constraint, readings_over, steps, factors, movers, moves)
                yield f"{key}.{side(sign)}", residuals

    def _weights(
        self, run: Simulation, gradients: Mapping[str, Array], multipliers: Mapping[str, Array]
    ) -> list[Arrays]:
        """By stage, the weight of each output."""
        flat = dict(gradients)
        for name, multiplier in multipliers.items():
            found = run.residuals[name]
            key, nodes = found.constraint.key, found.constraint.quantity.nodes
            rows = np.zeros((len(run.series[key]), len(run.series[key][0].values)))
            rows[:, nodes] = (multiplier.ravel() * found.by_reading).reshape(len(rows), len(nodes))
            flat[key] = flat.get(key, 0) + rows.ravel()
        weights: list[Arrays] = [{} for _ in run.stages]
        for name, values in flat.items():
            output, end = self.rollout.outputs[name], 0
            stages = (
                w for w, stage in zip(weights, run.stages, strict=True) if stage.reads(output.when)
            )
            for of_stage, reading in zip(stages, run.series[name], strict=True):
                start, end = end, end + len(reading.values)
                of_stage[name] = values[start:end]
        return weights

    def _backward(
        self,
        run: Simulation,
        trajectory: Trajectory,
        weights: list[Arrays],
        changes: list[Arrays] | None = None,
    ) -> Array:
        gradient, self.by_layout = np.zeros(len(run.x)), {}
        varied = {name: f.tangents for name, f in self.start(run.x).items() if len(f.tangents)}
        sweep = self.rollout.backward(trajectory, weights, changes, to_start=bool(varied))
        for stage, by_settings, by_start in sweep:
            add_to(self.by_layout, {n: by_start[n] for n in self.rollout.layout if n in by_start})
            count = len(stage.settings.values)
            for variables, factors in stage.settings.terms:
                gradient[variables] += factors * by_settings[:count]
            gradient[stage.moving] += by_settings[count:]
        for name in sorted(varied.keys() & by_start.keys()):
            part, symbol = varied[name] @ by_start[name], self.stepper.state_symbols[name]
            gradient[: len(part)] += part if is_number(symbol) else self.ranks.total(part)
        return gradient


def _priority(constraint: PathConstraint) -> float:
    return _ON_THE_WAY if constraint.limit.when == "always" else 1.0


def _along(field: Dual, directions: Array) -> Dual:
    """From slopes by each variable to those along some directions."""
    if not len(field.tangents):
        return field
    return Dual(field.values, directions[:, : len(field.tangents)] @ field.tangents)


def _times(curvature: Any, rows: Array) -> Array:
    return rows * curvature if isinstance(curvature, np.ndarray) else (curvature @ rows.T).T
