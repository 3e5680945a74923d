"""All that a run is asked for, and how far each step is from it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ...arrays import Array, place_columns
from ...errors import InputError
from ...physics.fields import Field
from ...steps.given.averages import mean_at_instant
from ...steps.given.checks import FieldCheck
from ...steps.stepper import Stepper
from ...taping.nodal.functions import NodalFunction, at_nodes
from ...taping.symbols import terminals
from ..variables.inputs import Input
from .front import Front
from .limits import Limit, PathConstraint, Tally
from .quantities.base import StepOutputs
from .quantities.heat import SuppliedPower
from .target import Target


class Goal:
    """A target and some limits, held against a stepper's states. Every method is collective.

    ``desired`` holds the target's fields at the nodes, if the paper's cost has them already. Its
    minimum is then the answer, however far off; any other goal, and any with limits,
    ``is_strict``, and can fail.
    """

    @no_annotations
    def __init__(
        self,
        stepper: Stepper,
        target: Target | None = None,
        limits: Sequence[Limit] = (),
        inputs: Sequence[Input] = (),
        *,
        desired: Mapping[str, Expr] | None = None,
        flux_bounds: tuple[float, float] | None = None,
        max_power: float | None = None,
        max_temperature: float | None = None,
    ) -> None:
        self.stepper, self.target, self.inputs = stepper, target, list(inputs)
        self.desired, self.is_strict = dict(desired or {}), desired is None or bool(limits)
        self.flux_bounds = flux_bounds
        self.is_timed = target is not None and target.minimise == "time"
        self._checks: list[FieldCheck] = []
        self.constraints = [
            PathConstraint(f"limit[{index}]", limit, stepper) for index, limit in enumerate(limits)
        ]
        if max_power is not None:
            key = "control.max_power"
            limit = Limit("power", maximum=max_power)
            self.constraints.append(
                PathConstraint(key, limit, stepper, SuppliedPower(stepper, key))
            )
        if max_temperature is not None:
            limit = Limit("temperature", maximum=max_temperature)
            self.constraints.append(PathConstraint("control.max_temperature", limit, stepper))
        if target is not None and desired is None:
            self._desire(target)
        for constraint in self.constraints:
            for bound in constraint.bounds.values():
                self.refuse_inputs(constraint.key, bound.inputs)

    @cached_property
    def front(self) -> Front | None:
        solid = self.desired.get("solid_fraction")
        if solid is None or not self.stepper.symbols.ranks.any(self.stepper.meltable_volumes > 0):
            return None
        return Front(self.stepper, 1 - solid)

    def check(self, times: Sequence[float]) -> None:
        """Refuse a target or a limit that is not valid at the start or at the end of some step."""
        for check in self._checks:
            check(times)
        for constraint in self.constraints:
            constraint.check(times[1:] or times)

    def errors(self, time: float, temperature: Array, liquid: Array) -> dict[str, float]:
        """How far a state is from what is wanted at a time, in the user's units."""
        errors, stepper = {}, self.stepper
        if self.front is not None:
            errors["front_error"] = self.front.distance(time, liquid)
        if "temperature" in self.desired:
            gap = temperature - self._temperature.now(stepper.symbols.at_time(time))
            mean = stepper.symbols.ranks.dot(stepper.volumes, gap**2) / self.volume
            errors["temperature_error"] = mean**0.5
        return errors

    def strays(self, time: float, liquid: Array) -> dict[str, float]:
        """By column, how far from the wanted front the wrong phase is found, and where."""
        if self.front is None:
            return {}
        distance, place = self.front.furthest_stray(time, liquid)
        return {"stray": distance} | place_columns("stray", place)

    def readings(self, step: StepOutputs, tallies: list[Tally]) -> dict[str, float]:
        """By column, how far each limited quantity goes. This enters the step in the tallies."""
        row, ranks = {}, self.stepper.symbols.ranks
        tallies[:] = tallies or [constraint.tally(step.before) for constraint in self.constraints]
        for index, (constraint, tally) in enumerate(zip(self.constraints, tallies, strict=True)):
            values = constraint.quantity.values(step)
            if constraint.quantity.accumulates:
                values = values + tally.total
                tally.total = float(values[0])
            tally.spread = max(tally.spread, ranks.max(np.abs(values - tally.usual[0])))
            for sign in constraint.bounds:
                name = column(index, sign)
                row[name] = sign * ranks.max(sign * values)
                row[f"{name}_allowed"] = float(constraint.bound(sign, [float(step.after.time)])[0])
                row |= place_columns(name, constraint.quantity.place(values, sign))
        return row

    @cached_property
    def _temperature(self) -> NodalFunction:
        return NodalFunction(self.desired["temperature"], self.stepper.symbols)

    @cached_property
    def volume(self) -> float:
        return self.stepper.symbols.ranks.sum(self.stepper.volumes)

    def _desire(self, target: Target) -> None:
        stepper, problem = self.stepper, self.stepper.problem
        if target.temperature is not None:
            field = self._given("temperature", target.temperature)
            self.desired["temperature"] = at_nodes(field, stepper.symbols)
        name = "solid_fraction" if target.melted is None else "melted"
        if (wanted := getattr(target, name)) is None:
            return
        if not problem.leading_region.material.melts:
            raise InputError(f"target.{name}: nothing can melt. Give a material a latent_heat.")
        field = self._given(name, wanted, low=0, high=1)
        share = mean_at_instant(
            f"target.{name}",
            field,
            stepper.integration_domains,
            stepper.symbols,
            problem.melting_cells,
            warns=False,
        )
        self.desired["solid_fraction"] = ufl.as_ufl(share if target.melted is None else 1 - share)

    def _given(self, name: str, field: Field, **allowed: Any) -> Expr:
        given = self.stepper.problem.describe(field, f"target.{name}", **allowed)
        self._checks.append(FieldCheck(given, self.stepper.problem, self.stepper.symbols))
        self.refuse_inputs(given.name, terminals(self.stepper.symbols.adopt(given.expression)))
        return given.expression

    def refuse_inputs(self, key: str, symbols: Sequence[fd.Function]) -> None:
        read_here = {self.stepper.symbols.originals.get(symbol) for symbol in symbols}
        for each in self.inputs:
            if each.value in read_here:
                raise InputError(
                    f"{key}: uses the input '{each.name}', so the optimiser could move the goal to "
                    "suit its plan. Use a number."
                )


def column(index: int, sign: int) -> str:
    return f"limit_{index}_{'max' if sign > 0 else 'min'}"
