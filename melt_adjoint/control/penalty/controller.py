"""The paper's own method: follow a path of penalised problems in (y, xi, u)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from ...arrays import Array, Mask, add, read, write
from ...errors import InputError, SolveError, warn_about
from ...physics.fields import number
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.forms.functional import Functional
from ...taping.nodal.functions import NodalMap
from ...taping.values import Point
from ..decision import Decision, FluxStrategy
from ..goals.cost import Cost, flux_bounds
from ..goals.goal import Goal
from ..goals.target import Target
from ..variables.actuator import Actuator
from .one_phase import refuse_unless_one_phase
from .solver import PenalisedProblem, PenaltySolver

PAPER_PENALTIES = tuple(1e-3 * 1.5**k for k in range(1, 41))
_SMALL = 1e-6  # For the scaled residuals, and for the complementarity that a path should reach.


@dataclass(frozen=True, kw_only=True)
class PenaltyDecision(Decision):
    """A decision of the penalty method, with its path, last multipliers and scaled residuals."""

    adjoint: fd.Function
    multiplier: fd.Function
    residuals: dict[str, float]
    path: list[dict[str, float]]


class PenaltyController(FluxStrategy):
    """Instantaneous control by the penalised and regularised problems of Mezzan and Tber.

    Args:
        stepper: Of a one-phase problem without units, as the paper's is.
        target: The temperature and solid fraction to follow.
        minimum: The least flux, at least 0.
        maximum: The greatest flux; by default there is none.
        cost: The weight of the flux's square in the cost, above 0.
        penalties: The gammas of the path; by default the paper's.
        regularisations: An epsilon for each gamma; by default the paper's.
        complementarity: The path stops once (xi, y) is this small.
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
        penalties: Sequence[float] | None = None,
        regularisations: Sequence[float] | None = None,
        complementarity: float | None = None,
    ) -> None:
        self.stepper = stepper
        self._bounds = flux_bounds(minimum, maximum)
        self._path = _path(penalties, regularisations)
        self._enough = None
        if complementarity is not None:
            self._enough = number(complementarity, "solver.complementarity", 0)
        self.actuator = Actuator(stepper)
        self.cost = Cost(stepper, target, cost)
        self.cost.checks += refuse_unless_one_phase(stepper, target, minimum, cost)
        self.goal = Goal(stepper, target, desired=self.cost.desired, flux_bounds=self._bounds)
        settings = {"control.min": minimum, "control.max": maximum, "control.cost": cost}
        for name, value in settings.items():
            self.actuator.frozen.add(name, value)
        material = stepper.problem.leading_region.material
        for name in ("density", "heat_capacity", "latent_heat", "melting_point"):
            self.actuator.frozen.add(f"material.{name}", getattr(material, name))
        self._has_warned = False
        self._state_forms()
        self._free = np.ones(len(stepper.volumes), dtype=bool)
        self._free[stepper.heat_step.fixed] = False
        self._solver = PenaltySolver(
            stepper.symbols.ranks, self._free, stepper.problem.domain.dimension
        )
        #: The active set at the last instant's first penalty.
        self._first_active: Mask | None = None

    def _state_forms(self) -> None:
        """The Lagrangian of the paper's section 4. All else is derived from it."""
        stepper, symbols, equation = self.stepper, self.stepper.symbols, self.stepper.equation
        y, xi = equation.temperature, equation.solid_fraction
        self._gamma, self._eps, self._lambda = (
            symbols.variable(name) for name in ("gamma", "eps", "lambda")
        )
        desired = {name: symbols.variable(name) for name in self.cost.desired}
        self._desired = NodalMap(
            {desired[name]: field for name, field in self.cost.desired.items()}, symbols
        )
        self._p = p = symbols.variable("p")

        cost = ufl.replace(
            self.cost.form,
            {self.cost.misfits[name]: getattr(equation, name) - desired[name] for name in desired},
        )
        state = symbols.step * ufl.replace(
            equation.residual, {equation.enthalpy: y + 1 - xi, equation.test: p}
        )
        dx = stepper.problem.domain.dx(lumped=True)
        penalty = (self._gamma * xi - self._lambda) * (y + self._eps * xi) * dx
        self._cost, self._unpenalised, self._penalty = (
            Functional(symbols.adopt(form), symbols) for form in (cost, cost + state, penalty)
        )

    @no_annotations
    def decide(self, state: State, *, end: float | None = None) -> PenaltyDecision:
        """Find the best flux for the next step.

        Args:
            state: The state before the step.
            end: A time that the step does not pass.

        Returns:
            The flux and the state that it leads to, with the multipliers and the path.
        """
        stepper, symbols, equation = self.stepper, self.stepper.symbols, self.stepper.equation
        ranks, volumes = symbols.ranks, stepper.volumes
        stepper.validate_step(state, end)
        self.actuator.frozen.check()
        time, length = stepper.grid.next_step(state.time, end)
        advected = read(stepper.advect(time, length, state.enthalpy))
        at = symbols.complete(
            symbols.at_time(time) | {symbols.step: np.array([length]), equation.advected: advected},
            self._desired.inputs + self._unpenalised.inputs,
        )
        at |= self._desired.value(at)
        program = self._program(at)
        # No equation holds where the temperature is fixed, so there the solid is only advected.
        on_walls = ~self._free * np.clip(1 - advected, 0, 1)

        path: list[dict[str, float]] = []
        if self._first_active is not None:
            self._solver.active = self._first_active
        for gamma, eps in self._path:
            try:
                if self._first_active is None:
                    self._solver.warm_up(program, gamma, eps)
                x, multiplier, steps = self._solver.solve(program, gamma, eps)
            except SolveError as error:
                raise SolveError(
                    f"at t = {time:g}, {error}. Try a path with smaller steps."
                ) from None
            if not path:
                self._first_active = self._solver.active
            flux = np.where(self.actuator.node_areas > 0, np.clip(x.u, *self._bounds), 0)
            solid = x.xi + on_walls
            at |= {equation.temperature: x.y, equation.solid_fraction: solid, equation.flux: flux}
            gap = ranks.dot(volumes, np.abs(x.xi * x.y))
            row = {"penalty": gamma, "regularisation": eps, "cost": self._cost.value(at)}
            path.append(row | {"complementarity": gap, "iterations": steps})
            if self._enough is not None and gap <= self._enough:
                break

        everywhere = np.ones_like(volumes)
        at |= {
            self._p: x.p,
            self._lambda: multiplier,
            self._gamma: gamma * everywhere,
            self._eps: eps * everywhere,
        }
        residuals = self._residuals(at, program)
        self._warn_if_short(gap, time)

        def function(name: str, values: Array) -> fd.Function:
            return write(fd.Function(stepper.space, name=name), values)

        fields = {"enthalpy": x.y + 1 - solid, "temperature": x.y, "solid_fraction": solid}
        solved = {name: function(name, values) for name, values in fields.items()}
        applied = function("flux", flux)
        return PenaltyDecision(
            extremes=ranks.span(flux[self.actuator.nodes]),
            flux=applied,
            state=stepper.finish_step(state, solved, applied, time, length),
            cost=path[-1]["cost"],
            evaluations=int(sum(row["iterations"] for row in path)),
            converged=max(residuals.values()) <= _SMALL,
            adjoint=function("adjoint", x.p),
            multiplier=function("multiplier", multiplier),
            residuals=residuals,
            path=path,
        )

    def memory(self) -> dict[str, Any]:
        """Nothing: the path starts from a convex problem, whatever came before."""
        return {}

    def recall(self, memory: dict[str, Any], latest: Decision) -> None:
        self._first_active = None

    def _program(self, at: Point) -> PenalisedProblem:
        equation, form, p = self.stepper.equation, self._unpenalised, self._p
        y, xi, u = equation.temperature, equation.solid_fraction, equation.flux
        zero = np.zeros_like(self.stepper.volumes)
        origin = at | dict.fromkeys((y, xi, u, p), zero)

        def diagonal(row: fd.Function, column: fd.Function) -> Array:
            matrix = form.matrix(origin, row, column)
            return add(matrix.diagonals) if matrix else zero

        g, d, r = (
            zero if (slope := form.gradient(origin, by)) is None else slope for by in (y, xi, p)
        )
        operator = form.matrix(origin, p, y)
        assert operator is not None
        lower, upper = self._bounds
        return PenalisedProblem(
            H=form.matrix(origin, y, y),
            g=g,
            c=diagonal(xi, xi),
            d=d,
            nu=diagonal(u, u),
            A=operator,
            m=-diagonal(p, xi),
            b=-diagonal(p, u),
            r=r,
            lower=lower,
            upper=upper,
        )

    def _residuals(self, at: Point, program: PenalisedProblem) -> dict[str, float]:
        """Each line of the optimality system, from the forms: its largest error over its scale."""
        equation, ranks = self.stepper.equation, self.stepper.symbols.ranks
        y, xi, u = equation.temperature, equation.solid_fraction, equation.flux
        m, free, heated = program.m, self._free, program.b > 0

        def slope(by: fd.Function) -> Array:
            parts = [form.gradient(at, by) for form in (self._unpenalised, self._penalty)]
            return add(part for part in parts if part is not None)

        def size(*terms: Array) -> float:
            return max(1.0, *(ranks.max(np.abs(term)) for term in terms))

        def worst(error: Array, where: Mask = free) -> float:
            return max(ranks.max(np.abs(error[where])), 0.0)

        stiff = add([m, *(part.diagonal for part in program.A.couplings)])
        p, multiplier = at[self._p], at[self._lambda]
        regularised = (at[y] + at[self._eps] * at[xi]) / size(at[y])
        pushed = slope(xi) / m / size(p, at[self._gamma] * at[y])
        by_flux = slope(u) / np.where(heated, program.b, 1) / size(p)
        flux = at[u] / size(at[u])
        lower, upper = (bound / size(at[u]) for bound in self._bounds)
        return {
            "state": worst(slope(self._p) / stiff) / size(at[y]),
            "adjoint": worst(slope(y) / (stiff * size(p) + m * size(multiplier, program.g / m))),
            "multiplier": worst(np.minimum(regularised, multiplier / size(multiplier))),
            "solid_fraction": worst(np.minimum(at[xi], pushed)),
            "flux": worst(flux - np.clip(flux - by_flux, lower, upper), heated),
        }

    def _warn_if_short(self, gap: float, time: float) -> None:
        if gap > (_SMALL if self._enough is None else self._enough) and not self._has_warned:
            self._has_warned = True
            warn_about(
                "solver.penalties",
                f"at t = {time:g} the path ends with (xi, |y|) = {gap:.2g}, so "
                "the state is a relaxed one, not a physical one. Add larger penalties.",
                stacklevel=4,
            )


def _path(
    penalties: Sequence[float] | None, regularisations: Sequence[float] | None
) -> list[tuple[float, float]]:
    given = PAPER_PENALTIES if penalties is None else penalties
    gammas = [number(gamma, "solver.penalties", 0, 1e8, above=True) for gamma in given]
    if not gammas:
        raise InputError("solver.penalties: is empty. Give at least one, or leave it out.")
    if regularisations is None:
        return [(gamma, 1 / (1e3 + math.pow(gamma, 4))) for gamma in gammas]
    if len(regularisations) != len(gammas):
        raise InputError(f"solver.regularisations: give {len(gammas)}, one for each penalty.")
    epsilons = [number(eps, "solver.regularisations", 0, above=True) for eps in regularisations]
    return list(zip(gammas, epsilons, strict=True))
