"""The control of one window for the paper's cost, and what any window's problem shares with it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...arrays import Array
from ...steps.state import State
from ...taping.replay import Dual
from ..goals.cost import Cost
from ..goals.goal import Goal
from ..goals.limits import PathConstraint, Tally
from ..goals.quantities.base import StepOutputs
from ..goals.quantities.plateau import across_the_plateau
from ..variables.control_space import FLUX
from ..variables.parameterisation import Settings, TimeParameterisation
from .problem import ShootingProblem
from .rollout import Output, Rollout, fields_of
from .simulation import Loss, Simulation
from .stage import Fields, Stage

_COST, _PRICES = "target.cost", "target.prices"


@dataclass(frozen=True)
class Past:
    """What the steps before a window leave for it."""

    settings: Array  # A row for each of the last two.
    tallies: list[Tally] = field(default_factory=list)
    length: float = 0.0  # Of the last.
    #: What the quantities remember.
    memory: Mapping[str, float] = field(default_factory=dict)
    #: By column, how often an input has changed.
    changes: Sequence[int] = ()


@dataclass(frozen=True)
class Window:
    """The steps that one plan covers. Without a state, they begin with the initial one."""

    state: State | None
    times: list[float]
    past: Past
    #: Whether the last of its times is the end of the run.
    reaches_end: bool
    #: By the key of an input, the most stages that are left to it, if it is not free.
    stages: Mapping[str, int] = field(default_factory=dict)


def tracking_outputs(goal: Goal, cost: Cost | None) -> dict[str, Output]:
    """What a rollout must read for the limits and the paper's cost."""
    outputs = {
        c.key: Output.of(across_the_plateau(c.quantity, c.bounds), c.limit.when)
        for c in goal.constraints
    }
    if cost is None or goal.target is None:
        return outputs

    def read(step: StepOutputs, *, is_last: bool) -> float:
        return cost(step.after, step.flux, step.flux_before, is_last=is_last)

    outputs[_COST] = Output(partial(read, is_last=True), goal.target.when)
    if goal.target.when == "end":
        outputs[_PRICES] = Output(partial(read, is_last=False), "before the end")
    return outputs


class TrackingProblem(ShootingProblem):
    """The sum over a window of the paper's cost, within the limits."""

    #: Whether the last variable is the end of the window.
    is_timed = False

    def __init__(
        self,
        rollout: Rollout,
        window: Window,
        cost: Cost | None,
        constraints: Sequence[PathConstraint],
    ) -> None:
        self._cost, self.space, self.window, past = cost, rollout.space, window, window.past
        start = {} if window.state is None else fields_of(window.state)
        if (actuator := self.space.actuator) is not None and len(past.settings):
            start[FLUX] = Dual.fixed(actuator.flux(past.settings[-1, len(self.space.inputs) :]))
        # A limit of the problem's own has no past.
        tallies = [*past.tallies, *[Tally([0.0])] * len(constraints)]
        pairs = list(zip(constraints, tallies, strict=False))
        start |= {key: Dual.fixed([value]) for key, value in past.memory.items()}
        due = [(c, tally) for c, tally in pairs if window.reaches_end or c.limit.when == "always"]
        super().__init__(rollout, window.times, start, due)
        self.parameterisation = TimeParameterisation(
            self.space,
            self.stepper.grid,
            self.times,
            self.space.restricted(past.settings),
            past.length,
            window.stages,
            is_periodic=self.stepper.problem.periodic and window.state is None,
        )

    def variables(self, plan: Array, end: float) -> Array:
        """The nearest to a plan that ends then, with a row of settings for each step or fewer."""
        assert self._cost is not None
        x = self.parameterisation.nearest(plan)
        scales = np.full(len(x), self._cost.flux_scale)
        self.feasible_set = self.parameterisation.feasible_set(
            scales, self.parameterisation.shares()
        )
        return x

    def plan(self, x: Array) -> Array:
        """A row of settings for each step."""
        return x[self.parameterisation.index]

    def ends(self, x: Array) -> list[float] | None:
        """When those steps end, if they are not the window's own."""
        return None

    def end(self, x: Array) -> float:
        return self.times[-1]

    def settings(self, x: Array, step: int) -> Settings:
        return self.parameterisation.settings(x, step)

    def step_weights(self, stages: Sequence[Stage]) -> Array:
        """Of each one's cost: 1, as in the paper, unless the steps are meant to be uneven."""
        lengths = np.array([stage.length for stage in stages if stage.length])
        return lengths / lengths.mean() if self.stepper.grid.instants else np.ones(len(lengths))

    def observe(self, run: Simulation, index: int, before: Fields, after: Fields) -> None:
        if self._cost is None or not run.width:
            return
        stage = run.stages[index + (not run.stages[0].length)]
        if not index:
            self._weights_of_run = self.step_weights(run.stages)
        no_flux = Dual.fixed(0 * self.stepper.volumes)
        fields = [after["temperature"], after["solid_fraction"]]
        fields += [after.get(FLUX, no_flux), before.get(FLUX, no_flux)]
        hessian = self._cost.hessian(stage.time, fields, is_last=stage.is_last)
        run.hessian[: len(hessian), : len(hessian)] += self._weights_of_run[index] * hessian

    def loss(self, run: Simulation) -> Loss:
        value, gradients = self.papers_cost(run)
        return Loss(value, gradients, size := abs(value) or 1.0, 1e-12 * size)

    def papers_cost(self, run: Simulation) -> tuple[float, dict[str, Array]]:
        """Its value, and its gradient by each series."""
        if self._cost is None:
            return 0.0, {}
        before, last = np.split(self.step_weights(run.stages), [len(run.series.get(_PRICES, ()))])
        gradients = {_COST: last} | ({_PRICES: before} if len(before) else {})
        return sum(float(w @ run.values(name)) for name, w in gradients.items()), gradients
