"""Choose the flux for the next step from the present state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from pyadjoint import ReducedFunctional, no_annotations

from ..errors import InputError
from ..physics.fields import number
from ..solvers.stepper import State, Stepper
from .actuator import Actuator
from .cost import Cost, Target
from .search import Search
from .tao import TaoOptimizer
from .taylor import taylor_rate
from .window import Window


@dataclass(frozen=True)
class Decision:
    """The flux for the next step, and the state and cost that the model expects from it."""

    flux: fd.Function
    state: State
    cost: float
    evaluations: int
    converged: bool


class Controller:
    """At each instant, finds the flux within the bounds that makes the next step's cost least.

    ``cost`` is the price of the flux, the paper's nu. ``tolerance`` is the estimated error of the
    flux, relative to its size, at which to stop. ``petsc`` holds options for TAO.
    """

    @no_annotations
    def __init__(
        self,
        stepper: Stepper,
        target: Target,
        *,
        minimum: float = 0.0,
        maximum: float | None = None,
        cost: float = 1e-4,
        tolerance: float = 1e-4,
        petsc: Mapping[str, Any] | None = None,
    ) -> None:
        self.stepper = stepper
        self._bounds = _bounds(minimum, maximum)
        self._tolerance = number(tolerance, "solver.tolerance", 0, above=True)
        self.actuator = Actuator(stepper)
        self.cost = Cost(stepper, target, number(cost, "control.cost", 0))
        self._plan = self.actuator.plan(1, min(max(0.0, self._bounds[0]), self._bounds[1]))
        self._optimizer = TaoOptimizer(self._plan, petsc or {})
        self._window: Window | None = None

    @no_annotations
    def decide(self, state: State) -> Decision:
        """The best flux from this state. The search starts from the last decision."""
        if self._window is None:
            self._window = Window(self.stepper, self.actuator, self.cost, state, self._plan)
        self._window.move_to(state)
        search = Search(
            self._window.functional, self._plan, self._bounds, self.cost.flux_scale, self._tolerance
        )
        self._optimizer.minimise(search)
        self._plan = search.finish()
        cost, flux, expected = self._window.first_step()
        return Decision(flux, expected, cost, search.evaluations, search.converged)

    @no_annotations
    def reduced_functional(self, state: State) -> ReducedFunctional:
        """The cost from this state as a function of the flux, on a tape of its own."""
        return Window(
            self.stepper, self.actuator, self.cost, state, self._plan.like(self._plan.values)
        ).functional

    @no_annotations
    def check_gradient(self, state: State) -> float:
        """The rate at which the Taylor remainder of the cost falls: 2 if the gradient is right."""
        self.decide(state)
        return taylor_rate(self.reduced_functional(state), self._plan, self.cost.flux_scale)


def _bounds(minimum: float, maximum: float | None) -> tuple[float, float]:
    low = minimum if minimum == -math.inf else number(minimum, "control.min")
    high = math.inf if maximum in (None, math.inf) else number(maximum, "control.max")
    if low > high:
        raise InputError(
            f"control.min: {low:g} is above control.max, {high:g}. Lower the one or raise the "
            "other."
        )
    return low, high
