"""Hold the slopes that a search uses against fresh runs, at a point where something melts."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import firedrake as fd
import numpy as np

from ...arrays import Array, read
from ...errors import SolveError
from ...optimisers.gauss_newton import Model, Region
from ...optimisers.plan import Plan
from ...optimisers.taylor import GradientTest, compare, compare_model
from ...steps.state import State
from ...steps.stepper import Stepper
from ...upstream import Indices
from ..goals.cost import Cost
from ..lagrangian import Constraint, LimitTerm
from ..variables.actuator import Actuate, Actuator
from ..variables.control_space import Knobs
from ..window import Window
from .problem import Planning
from .rollout import Forecast

T = TypeVar("T")

#: The change of some node's solid fraction that counts as melting or freezing.
_PHASE_CHANGE = 0.05
#: Fluxes to try, in units of the one that would melt everything within the window.
_FLUXES = 3.0 ** np.arange(-3, 4)
#: Settings to try, in each input's scale from its first guess. With the scatter, none is a bound.
_SHIFTS, _SCATTER = (0.0, 0.4, -0.4), 0.05


def of_planning(
    stepper: Stepper, planning: Planning, knobs: Knobs, forecast: Forecast
) -> GradientTest:
    """The tangents of a `Scheduler`'s cost and limits, by each input and each zone of the flux."""
    basis, count = planning.basis, len(knobs.inputs)
    guess = planning.variables(np.array([[c.first_guess for c in knobs.channels]]), np.inf)
    low, high = guess.copy(), guess.copy()
    for course, channel in zip(basis.courses, knobs.channels, strict=True):
        guess[course.variables] = channel.first_guess
        low[course.variables], high[course.variables] = channel.low, channel.high
    planning.evaluate(guess)  # It finds the scales.
    variables = [course.variables for course in basis.courses]
    named = {knob.key: variables[index] for index, knob in enumerate(knobs.inputs)}
    if knobs.markers is not None:
        named["the flux"] = np.concatenate(variables[count:])
    else:
        named |= {_zone(index): each for index, each in enumerate(variables[count:])}
    region = replace(planning.region(guess), lower=low, upper=high)
    return of_models(stepper, forecast, planning.evaluate, guess, region, named)


def of_models(
    stepper: Stepper,
    forecast: Forecast,
    evaluate: Callable[[Array], Model],
    guess: Array,
    region: Region,
    named: Mapping[str, Indices],
) -> GradientTest:
    """The tangents of a model that a forecast gives, by each named set of its variables."""
    low, high, random = region.lower, region.upper, np.random.default_rng(0)
    spans = np.minimum(region.scales, high - low)
    margin, scatter = 2 * _SCATTER * spans, _SCATTER * spans * random.uniform(-1, 1, len(spans))

    def fresh(x: Array) -> Model:
        with forecast.afresh():
            return evaluate(x)

    def phase_change(x: Array) -> float:
        fresh(x)
        return forecast.phase_change

    points = (np.clip(guess + s * spans, low + margin, high - margin) + scatter for s in _SHIFTS)
    # Where unknowns must keep an order, only the guess itself may be valid.
    x, changes_phase = _where_it_melts(stepper, [*points, guess], phase_change)
    here, tests = evaluate(x), []
    for key, variables in named.items():
        direction = np.zeros(len(x))
        direction[variables] = spans[variables] * random.uniform(0.5, 1, len(variables))
        if direction.any():
            tests.append(compare_model(key, here, fresh, direction, (low, high)))
    return GradientTest(tests, changes_phase)


class WindowTest:
    """The adjoint and the tangent of a `Controller`'s cost, alone and with its limits' terms.

    The test's flux need not be within the bounds: it is one under which something melts.
    """

    def __init__(
        self,
        actuator: Actuator,
        cost: Cost,
        state: State,
        previous: fd.Function,
        steps: int,
        end: float | None,
    ) -> None:
        self._actuator, self._cost, self._stepper = actuator, cost, actuator.stepper
        self._state, self._previous, self._end = state, previous, end
        self._shape = actuator.plan(steps, 1.0)
        self._ranks, self._random = self._shape.ranks, np.random.default_rng(0)

    def run(self, limits: Sequence[Constraint], melting_flux: float) -> GradientTest:
        solid = read(self._state.solid_fraction)
        is_molten = self._ranks.max(solid[self._stepper.meltable > 0]) == 0
        sign = -1 if is_molten else 1
        # A footprint may have any size, so the amplitudes are scaled to deliver that flux.
        areas, scattered = self._actuator.node_areas, self._shape.like(self._drawn())
        mean = self._ranks.dot(areas, self._actuator.flux(scattered.values[0])) / self._ranks.sum(
            areas
        )
        plans = (scattered.like(scattered.values * sign * melting_flux * f / mean) for f in _FLUXES)

        def phase_change(plan: Plan) -> float:
            return self._ranks.max(np.abs(read(self._march(plan, [])[1].solid_fraction) - solid))

        plan, changes_phase = _where_it_melts(self._stepper, plans, phase_change)
        (cost, _), last, flux = self._march(plan, [])
        fields = {"flux": read(flux), "temperature": read(last.temperature)}
        limits = [
            each.engaged(fields[each.field], abs(cost) or 1, len(plan.values)) for each in limits
        ]
        directions = {key: plan.like(plan.values * d) for key, d in self._directions().items()}
        slopes = self._slopes(plan, [], directions.values())
        with_limits = self._slopes(plan, limits, directions.values()) if limits else slopes

        def fresh(direction: Plan, step: float) -> Array:
            return self._march(plan.like(plan.values + step * direction.values), limits)[0].repeat(
                2
            )

        sizes = np.abs(self._march(plan, limits)[0]).repeat(2) + np.finfo(float).tiny
        tests = [
            compare(key, partial(np.multiply, slope), partial(fresh, direction), sizes)
            for (key, direction), slope in zip(
                directions.items(), np.c_[slopes, with_limits], strict=True
            )
        ]
        return GradientTest(tests, changes_phase)

    def _drawn(self) -> Array:
        """For each step, amplitudes that are the same on any number of ranks."""
        shape = self._actuator.gather(self._shape.values).shape
        return self._actuator.own_part(self._random.uniform(0.7, 1.3, shape))

    def _directions(self) -> dict[str, Array]:
        actuator = self._actuator
        if actuator.footprints is None:
            return {"the flux": self._drawn()}
        zones = enumerate(np.eye(len(actuator.footprints)))
        return {_zone(i): self._drawn() * actuator.own_part(unit[None]) for i, unit in zones}

    def _slopes(
        self, plan: Plan, limits: Sequence[Constraint], directions: Iterable[Plan]
    ) -> Array:
        """For each direction, by the adjoint and, unless the tape is scheduled, the tangent."""
        start = self._state, self._previous, plan.like(0.9 * plan.values), self._end
        window = Window(self._actuator, self._cost, limits, *start)
        window.functional(plan)  # A search replays its tape too.
        gradient, rows = window.functional.derivative().values, []
        for direction in directions:
            slope = self._ranks.dot(gradient, direction.values)
            rows.append([slope, slope if window.is_scheduled else window.functional.tlm(direction)])
        return np.array(rows, dtype=float)

    def _march(self, plan: Plan, limits: Sequence[Constraint]) -> tuple[Array, State, fd.Function]:
        """Off the tape: the cost without the limits and with them, the last state and its flux."""
        state, previous, cost, terms = self._state, self._previous, 0.0, 0.0
        for step in range(steps := len(plan.values)):
            (flux,) = Actuate(self._actuator, step)(plan)
            state = self._stepper.step(state, flux, self._end)
            cost += float(self._cost(state, flux, previous, is_last=step == steps - 1))
            for limit in limits:
                field = flux if limit.field == "flux" else state.temperature
                terms += float(LimitTerm(limit, step)(field)[0])
            previous = flux
        return np.array([cost, cost + terms]), state, previous


def _zone(index: int) -> str:
    return f"the flux's amplitude {index}"


def _where_it_melts(
    stepper: Stepper, points: Iterable[T], phase_change: Callable[[T], float]
) -> tuple[T, bool]:
    """The first point at which the phase changes, or else the first whose steps can be taken."""
    can_melt, solved = stepper.symbols.ranks.any(stepper.meltable > 0), []
    for point in points:
        with suppress(SolveError):
            if phase_change(point) > _PHASE_CHANGE:
                return point, True
            solved.append(point)
        if solved and not can_melt:
            break
    if not solved:
        raise SolveError("the gradient cannot be tested: a step fails at every setting tried.")
    return solved[0], False
