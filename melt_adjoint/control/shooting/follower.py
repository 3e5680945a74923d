"""Another product of a batch, which takes the very steps of a plan and has only limits."""

from collections.abc import Sequence

from ...arrays import Array
from ..goals.goal import Goal
from ..variables.control_space import ControlSpace
from ..variables.parameterisation import Settings
from .problem import ShootingProblem
from .rollout import Rollout
from .simulation import Loss, Simulation
from .stage import Stage
from .tracking import tracking_outputs


class Follower(ShootingProblem):
    """It starts from its own initial state. Give it the stages that some variables make."""

    def __init__(self, goal: Goal, space: ControlSpace) -> None:
        start = goal.stepper.unchecked_start(0.0)
        constraints = [(each, each.tally(start)) for each in goal.constraints]
        rollout = Rollout(goal.stepper, space, tracking_outputs(goal, None))
        super().__init__(rollout, [0.0], {}, constraints)
        self._stages: Sequence[Stage] = ()

    def follow(self, times: Sequence[float], stages: Sequence[Stage]) -> None:
        self.times, self._stages = list(times), stages
        self.rollout.expect(len(times))

    def stages(self, x: Array) -> list[Stage]:
        return list(self._stages)

    def settings(self, x: Array, step: int) -> Settings:
        return self._stages[step].settings

    def loss(self, run: Simulation) -> Loss:
        return Loss(0.0, {}, 1.0, 0.0)
