"""What a `Scheduler` makes least: a misfit of a front or a field, or some quantity."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...physics.fields import number
from ...taping.symbols import terminals
from ...upstream import Indices
from ..goals.cost import Cost
from ..goals.goal import Goal
from ..goals.limits import Limit, PathConstraint
from ..goals.quantities.base import Observable, StepOutputs, start_of
from ..goals.quantities.heat import Energy
from ..goals.quantities.regional import sensible_excess
from ..goals.set_points import SetPoint, track_span
from .free_times import FreeTimeProblem
from .rollout import Output, Rollout
from .simulation import Loss, Simulation
from .stage import Stage
from .tracking import Window, tracking_outputs

FRONT, LEAST = "target.front", "target.minimise"
#: Beside a target, how much the whole energy or peak counts, in squared cells.
_SECOND_PLACE = 0.1
_NEAR = 0.01  # Of its span. A track that is so far off counts as a front that is a cell off.
_NOISE = 1e-5  # Of the cost's size.


class Objective:
    """What a `Scheduler` makes least in every window. ``cost`` is that of a target temperature."""

    def __init__(self, goal: Goal, cost: Cost | None) -> None:
        self.goal, self.cost, self.outputs = goal, cost, tracking_outputs(goal, cost)
        target = goal.target
        self.optimises = target and target.optimises
        #: 1 to make it least, and -1 greatest.
        self.sense = -1.0 if target and target.maximise else 1.0
        self.tracks = goal.front is not None or cost is not None or bool(goal.tracks)
        if goal.is_timed and (goal.front is not None or cost is not None):
            raise InputError(
                f"events.{goal.catalogue.stops[0]}.stop: the wanted front or field says itself "
                "how long the run is. Remove it."
            )
        #: By output, from the first window: the value that it counts from, and a track's span.
        self.starts: dict[str, float] = {}
        self.spans: dict[str, float] = {}
        #: Beside a target, the size of what is to be least, from the first run.
        self.unit = 0.0
        #: The greatest size that it has had, beside which one may be as good as 0.
        self.largest = 0.0
        #: For the lowest peak, the constraint that the last variable is above all temperatures.
        self.peak: PathConstraint | None = None
        if goal.optimised is not None and not goal.is_for_time:
            read = partial(goal.optimised.single, exactly=False)
            self.outputs[LEAST] = Output(read, "end", goal.optimised.memory)
        elif self.optimises == "temperature_max":
            limit = Limit("temperature", maximum=0)
            self.peak = PathConstraint(LEAST, limit, goal.catalogue(limit.of, LEAST))
            self.outputs[LEAST] = Output.of(self.peak.quantity, "always")
        for index, (quantity, _) in enumerate(goal.tracks):
            read = partial(quantity.single, exactly=False)
            self.outputs[f"track[{index}]"] = Output(read, "always", quantity.memory)
        if (front := goal.front) is not None and goal.target is not None:
            excess = sensible_excess(goal.stepper)

            def misses(step: StepOutputs) -> Any:
                after = step.after
                return front(after.time, after.solid_fraction, excess(after))[0]

            self.outputs[FRONT] = Output(misses, goal.target.when)


class ObjectiveProblem(FreeTimeProblem):
    """A front's distance counts in cells. A peak that is to be least is a variable too."""

    def __init__(self, rollout: Rollout, window: Window, objective: Objective) -> None:
        self._objective, goal, peak = objective, objective.goal, objective.peak
        super().__init__(
            rollout, window, objective.cost, goal.constraints + ([peak] if peak else [])
        )
        self.front, self._target, self.is_timed = goal.front, goal.target, goal.is_timed
        self.goal, self.sense = goal, objective.sense
        #: Whether something is to be least for which it may pay to do the job late, or early.
        self.saves_by_waiting = not objective.tracks and goal.optimised is not None
        self.saves_by_waiting &= any(each.limit.when == "end" for each in goal.constraints)
        #: For the lowest peak, the temperature from which it counts.
        self._coldest = np.inf

    def allowed(
        self, constraint: PathConstraint, sign: int, x: Array, stages: Sequence[Stage]
    ) -> tuple[Array, Indices, Array]:
        if constraint is self._objective.peak:
            count = len(stages)
            return (
                np.full(count, x[self.peak_variable]),
                np.full(count, self.peak_variable),
                np.ones(count),
            )
        return super().allowed(constraint, sign, x, stages)

    @property
    def peak_variable(self) -> int:
        return self.parameterisation.size + self.switch_count

    @cached_property
    def _follows(self) -> bool:
        return self._target is None or self._target.when == "always"

    def _shares(self, stages: Sequence[Stage], *, follows: bool = True) -> Array:
        lengths = np.array([stage.length for stage in stages if stage.length])
        return lengths / (self.times[-1] - self.times[0]) if follows else np.ones(len(lengths))

    def step_weights(self, stages: Sequence[Stage]) -> Array:
        """So a front that is a cell off counts as its solid fraction's misfit would."""
        shares = self._shares(stages, follows=self._follows)
        if self.front is None or self._cost is None:
            return shares
        cells = [self.front.patches(stage.time).cell for stage in stages if stage.length]
        return shares * self._cost.length / np.array(cells)

    def loss(self, run: Simulation) -> Loss:
        objective, direct = self._objective, np.zeros(len(run.x))
        if objective.goal.is_for_time:
            duration, direct[-1] = run.x[-1] - self.times[0], objective.sense
            return Loss(objective.sense * duration, {}, duration, _NOISE * duration, direct=direct)
        value, gradients, curvatures, direct = self._misfit(run)
        in_cells = self.front is not None or bool(objective.goal.tracks)
        if objective.optimises is None:
            size = 1.0 if in_cells else abs(value) or 1.0
            return Loss(value, gradients, size, _NOISE * size, curvatures, direct)

        least, size = self._least(run)
        weight = 1.0
        if objective.tracks:
            objective.unit = objective.unit or size
            weight, size = _SECOND_PLACE / objective.unit, 1.0
        if objective.tracks and not in_cells:
            # The weight is in proportion to the misfit, and so has the misfit's slope.
            factor = 1 + weight * np.sign(value) * least
            gradients, direct = {name: factor * g for name, g in gradients.items()}, factor * direct
            weight = weight * abs(value)
        if objective.peak:
            direct[self.peak_variable] += weight
        else:
            gradients[LEAST] = np.array([weight * objective.sense])
        return Loss(value + weight * least, gradients, size, _NOISE * size, curvatures, direct)

    def ratio(self, value: float, other: float) -> float:
        """Of what two costs stand for. A misfit's cost is its square."""
        ratio = abs(value / other) if other else 1.0
        return ratio**0.5 if self._objective.tracks else ratio

    def _least(self, run: Simulation) -> tuple[float, float]:
        """What is to be least, and the size of a value that matters."""
        objective, quantity = self._objective, self._objective.goal.optimised
        if quantity is None:
            least = float(run.x[self.peak_variable] - self._coldest)
            assert objective.peak is not None
            return least, max(abs(least), 1e-3 * (objective.peak.quantity.fixed_range or 0))
        least = objective.sense * (
            float(run.values(LEAST)[0]) - self._at_the_start(LEAST, quantity)
        )
        is_heat = isinstance(quantity, Energy)
        objective.largest = max(objective.largest, abs(least))
        usual = objective.largest or (self.stepper.heat_to_melt() if is_heat else 1.0)
        return least, max(abs(least), 1e-6 * usual)

    def _at_the_start(self, name: str, quantity: Observable) -> float:
        """The value from which it counts."""
        if name not in (starts := self._objective.starts):
            state = self.window.state or self.stepper.unchecked_start(0.0)
            starts[name] = float(quantity.single(start_of(state))) if quantity.is_level else 0.0
        return starts[name]

    def _misfit(self, run: Simulation) -> tuple[float, dict[str, Array], dict[str, Array], Array]:
        """Of all that is followed: its value, gradients, curvatures and direct gradient."""
        (value, gradients), curvatures = self.papers_cost(run), {}
        stages, shares = [each for each in run.stages if each.length], self._shares(run.stages)
        #: What each stage adds in proportion to its length.
        parts, direct = np.zeros(len(stages)), np.zeros(len(run.x))
        for name, weights in gradients.items() if self._follows else ():
            parts += weights * run.values(name)
        if self.front is not None and self._target is not None:
            misses, counts = run.values(FRONT), [len(each.values) for each in run.series[FRONT]]
            weights = self._shares(stages, follows=self._follows)[-len(counts) :].repeat(counts)
            curvatures[FRONT] = weights = self._target.solid_fraction_weight * weights
            value += float(weights @ misses**2) / 2
            gradients[FRONT] = weights * misses
            if self._follows:
                parts += np.bincount(np.arange(len(counts)).repeat(counts), weights * misses**2 / 2)
        for index, (quantity, wanted) in enumerate(self._objective.goal.tracks):
            name, back = f"track[{index}]", quantity.is_rate / 2
            times = np.array([stage.time - back * stage.length for stage in stages])
            misses = run.values(name) - wanted(times)
            curvatures[name] = weights = shares / (_NEAR * self._span(name, quantity, wanted)) ** 2
            value += float(weights @ misses**2) / 2
            gradients[name], parts = weights * misses, parts + weights * misses**2 / 2
            for stage, time, pull in zip(stages, times, gradients[name], strict=True):
                for variable in stage.moving:
                    other, shift = stage.nudged(variable)
                    moved = wanted([other.time - back * other.length, time])
                    direct[variable] -= pull * (moved[0] - moved[1]) / shift
        lengths = np.array([stage.length for stage in stages])
        return (
            value,
            gradients,
            curvatures,
            direct + self.by_lengths(run.x, stages, parts / lengths),
        )

    def _span(self, name: str, quantity: Observable, wanted: SetPoint) -> float:
        if name not in (spans := self._objective.spans):
            spans[name] = track_span(wanted(self.times), self._at_the_start(name, quantity))
        return spans[name]


def papers_terms(goal: Goal, price: float | None, change_price: float) -> Cost | None:
    """Their cost, if the target has a temperature or terms, or if a price is given."""
    target = goal.target
    prices = {"control.change_cost": change_price, "control.cost": 0.0 if price is None else price}
    priced = [key for key, value in prices.items() if number(value, key, 0)]
    if priced and not (target and target.is_tracked and goal.flux_bounds):
        raise InputError(
            f"{priced[0]}: prices a controlled flux against a front or a temperature, and there "
            "is no such pair. Remove it."
        )
    if target is None or not (priced or target.temperature is not None or target.terms):
        return None
    usual = 0.0 if target.temperature is None else 1e-4
    cost = Cost(
        goal.stepper, target, usual if price is None else price, change_price, sees_front=False
    )
    if target.terms:
        goal.refuse_inputs("target.terms", terminals(goal.stepper.symbols.adopt(cost.own_terms)))
    return cost
