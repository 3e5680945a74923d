"""A window's cost as one of pyadjoint's reduced functionals, for a user's own tools."""

from typing import Any

import numpy as np
from pyadjoint import Control, ReducedFunctional, Tape

from ...arrays import Array
from ...taping.operation import Operation
from ...taping.tape import recording
from ...taping.values import Point, Symbol
from ..variables.actuator import Actuator
from ..variables.plan import Plan
from .tracking import TrackingProblem


def reduced_functional(problem: TrackingProblem, actuator: Actuator, x: Array) -> ReducedFunctional:
    """Its control is a `Plan`, which starts as these variables."""
    plan = Plan(problem.plan(x)[:, actuator.owned], actuator.areas[actuator.owned], problem.ranks)
    with recording(tape := Tape()):
        control = Control(plan)
        return _AnyOrder(WindowCost(problem, actuator)(plan)[0], control, tape=tape)


class WindowCost(Operation):
    """plan -> the cost of a window, by its rollout."""

    def __init__(self, problem: TrackingProblem, actuator: Actuator) -> None:
        super().__init__(problem.stepper.symbols, ["plan"], ["cost"])
        self._problem, self._actuator = problem, actuator

    def value(self, at: Point, previous: Point) -> Point:
        return {"cost": np.array([self._problem.evaluate(self._variables(at)).value])}

    def tangent(self, at: Point, directions: Point) -> Point:
        run = self._problem.simulate(self._variables(at), self._variables(directions)[None])
        return {"cost": self._problem.quadratic(run)[1]}

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        if not np.array_equal(x := self._variables(at), self._problem.latest.x):
            self._problem.evaluate(x)
        return {"plan": self._own(weights["cost"] * self._problem.gradient({}))}

    def second_order(
        self,
        at: Point,
        directions: Point,
        weights: Point,
        weight_changes: Point,
        wanted: list[Symbol],
    ) -> Point:
        first = self.adjoint(at, weight_changes, wanted)["plan"]
        product = self._problem.hessian_product(self._variables(directions), {}, {})
        return {"plan": first + self._own(weights["cost"] * product)}

    def _variables(self, at: Point) -> Array:
        return self._actuator.gather(at["plan"]).ravel()

    def _own(self, x: Array) -> Array:
        return self._problem.plan(x)[:, self._actuator.owned]


class _AnyOrder(ReducedFunctional):
    """pyadjoint's own leaves it to the caller to ask for the gradient before the Hessian."""

    def hessian(self, *arguments: Any, **options: Any) -> Any:
        self.derivative()
        return super().hessian(*arguments, **options)
