"""State the problem of a layout, and of any inputs with it, as a scheduler's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...steps.stepper import Stepper
from ..goals.limits import Limit, side
from ..goals.questions import Event, Quantity
from ..goals.target import Target
from ..scheduler import Scheduler
from ..shooting.objective import Objective
from ..shooting.planning import PlanningProblem
from ..shooting.rollout import Rollout
from ..shooting.stage import Fields, Stage
from ..shooting.tracking import Past, Window
from .aims import Aim, restated


class Designer(Scheduler):
    """For a stepper with a `Layout`. Any ``aim`` takes the place of the target."""

    def __init__(
        self,
        stepper: Stepper,
        target: Target | None,
        *,
        limits: Sequence[Limit],
        quantities: Sequence[Quantity | Event],
        **options: Any,
    ) -> None:
        self.aim, limits, quantities = restated(target, limits, quantities, stepper.equation.level)
        target = target if self.aim is None else None
        super().__init__(stepper, target, limits=limits, quantities=quantities, **options)

    def problem(self, times: Sequence[float]) -> "LayoutProblem":
        """From the initial state, which depends on the layout."""
        start = self.stepper.unchecked_start(0.0)
        past = Past(self._plan[:0], [each.tally(start) for each in self.goal.constraints])
        window = Window(None, list(times), past, True)
        return LayoutProblem(self._rollout(self._space), window, self._objective, self.aim)


class LayoutProblem(PlanningProblem):
    """Its runs end once its aim has arrived."""

    def __init__(
        self, rollout: Rollout, window: Window, objective: Objective, aim: Aim | None
    ) -> None:
        super().__init__(rollout, window, objective)
        self._aim = aim

    def has_ended(self, stage: Stage, after: Fields) -> bool:
        if self._aim is None or not (self._aim.is_arrival and stage.length):
            return False
        greatest = {}
        for each, _ in self._constraints:
            for sign in each.bounds if each.key in self._aim.signs else ():
                values = after[each.key].values[each.quantity.nodes]
                excess = sign * (values - each.bound(sign, np.array([stage.time])))
                greatest[f"{each.key}.{side(sign)}"] = self.ranks.max(excess)
        return self._aim.has_arrived(greatest)
