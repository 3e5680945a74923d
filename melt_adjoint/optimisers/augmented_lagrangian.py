"""Minimise by the adjoint: TAO or ROL keeps the bounds, and multipliers the other constraints.

This is the method of multipliers for inequalities (Rockafellar, 1973), with bounded multipliers
(Birgin and Martínez, 2014). The bounds also settle which constraint gives way in a conflict.
"""

from typing import Protocol

import numpy as np

from ..arrays import Array
from ..ranks import Ranks
from ..upstream import Indices
from .program import NEARLY_FEASIBLE, Constraint, Deadline, Evaluation, NonlinearProgram, Solution
from .search import OutOfTime, Search

_MOST_RESTARTS, _MOST_ROUNDS = 10, 60
#: Relative to the cost, and the last two also to a constraint's priority.
_FIRST_PENALTY, _MOST_PENALTY, _MOST_MULTIPLIER = 20.0, 1e5, 1e3
_STIFFNESS = 20.0  # A penalty that is enough, over its largest multiplier.
#: An iteration's gain that means nothing: of the cost, and of the cost times the violation.
_NOISE, _ROUGHNESS = 2e-5, 1e-3
_FIRST_ERROR = 0.04  # Each round should cut the error to a quarter, and the first that of this.
_PATIENCE = 3.0
_GAIN = 1e-3  # Of the cost. Softer penalties are tried again for as long as they gain this.
_RATES, _RATE_STRICTNESS = "rates", 5.0  # What a rate exceeds adds up over the steps.


class BoundedOptimiser(Protocol):
    """What TAO and ROL each provide."""

    def minimise(self, search: Search) -> None: ...


class AugmentedLagrangian:
    """The optimiser for many variables. Its multipliers are the first guess for the next program.

    It stops once the variables' estimated relative error is below the ``tolerance``.
    """

    def __init__(self, inner: BoundedOptimiser, tolerance: float) -> None:
        self._inner, self._tolerance = inner, tolerance
        self._multipliers: dict[str, Array] = {}
        self.penalties: dict[str, float] = {}
        self._errors: dict[str, float] = {}

    def move(self, rows: Indices | None) -> None:
        """Give each step of the next program the multipliers of these rows; or forget them all."""
        if rows is None:
            self._multipliers, self.penalties, self._errors = {}, {}, {}
        else:
            self._multipliers = {name: _rows(m, rows) for name, m in self._multipliers.items()}

    def price(self, name: str) -> float:
        """The greatest multiplier of a constraint that every rank holds."""
        return float(np.max(self._multipliers.get(name, 0.0)))

    def minimise(self, program: NonlinearProgram, x: Array, deadline: Deadline) -> Solution:
        program.calibrate(x)
        errors: dict[str, float] = {}
        self._multipliers.pop(_RATES, None)  # They are by variable, and those may have changed.
        self._soften(program.ranks, 1.0, 0.0)
        merit, settled = Merit(program, self._multipliers, self.penalties), np.inf
        for _ in range(_MOST_ROUNDS):
            search = Search(merit, x, program.feasible_set, self._tolerance, deadline)
            if not self._descend(search):
                x = search.finish()
                break
            x, found = search.finish(), merit.latest
            is_met = self._update(merit, errors)
            if (program.calibrate(x) and search.has_moved) or not is_met:
                continue
            if merit.is_stiff and search.may_restart:
                continue
            # Along a steep wall, a search creeps so slowly that it seems to have converged.
            has_gained = found.value < settled - _GAIN * abs(found.value)
            if not (has_gained and len(x) > 1 and self._soften(program.ranks, 10.0, merit.size)):
                return Solution.of(x, found, program.ranks, converged=search.converged)
            settled, errors = found.value, {}
        return Solution.of(x, merit.latest, program.ranks, converged=False)

    def improved(self, program: NonlinearProgram, x: Array, deadline: Deadline) -> Array:
        """One round, as far as the deadline allows, for a program that changes between rounds."""
        merit = Merit(program, self._multipliers, self.penalties)
        self._descend(search := Search(merit, x, program.feasible_set, self._tolerance, deadline))
        x = search.finish()
        # A round that is cut short gains less, so only an error that stays stiffens a penalty.
        self._errors = {
            name: _PATIENCE * self._errors.get(name, np.inf) for name in merit.constraints
        }
        self._update(merit, self._errors)
        return x

    def _descend(self, search: Search) -> bool:
        """False if it has run out of time."""
        try:
            for _ in range(_MOST_RESTARTS):
                search.may_restart = False
                self._inner.minimise(search)
                if not search.may_restart:
                    break
        except OutOfTime:
            return False
        return True

    def _soften(self, ranks: Ranks, margin: float, idle: float) -> bool:
        """Lower each penalty that is far stiffer than the pull of the cost needs. True if any.

        ``idle`` stands for the multiplier of a constraint that does not bind.
        """
        pulls = {name: ranks.max(m) or idle for name, m in self._multipliers.items()}
        needed = {name: _STIFFNESS * pull for name, pull in pulls.items()}
        softer = {name: n for name, n in needed.items() if 0 < margin * n < self.penalties[name]}
        self.penalties |= softer
        return bool(softer)

    def _update(self, merit: "Merit", errors: dict[str, float]) -> bool:
        """Improve the multipliers. True if each pushes only where its constraint binds."""
        merit.size = max(merit.size, merit.latest.size)
        for name, constraint in merit.constraints.items():
            size, penalty = merit.size * constraint.priority, self.penalties[name]
            before = merit.multipliers(name)
            after = np.minimum(merit.forces[name], _MOST_MULTIPLIER * size / constraint.weight)
            error = merit.ranks.max(np.abs(after - before)) / penalty
            if error > max(errors.get(name, _FIRST_ERROR) / 4, NEARLY_FEASIBLE):
                self.penalties[name] = max(min(10 * penalty, _MOST_PENALTY * size), penalty)
            self._multipliers[name], errors[name] = after, error
        return max(errors.values(), default=0) <= NEARLY_FEASIBLE


class Merit:
    """The function that the inner optimiser sees: the cost, with a term for each constraint."""

    def __init__(
        self, program: NonlinearProgram, multipliers: dict[str, Array], penalties: dict[str, float]
    ) -> None:
        self._program, self._multipliers, self._penalties = program, multipliers, penalties
        self.ranks, self.size, self.noise, self.is_stiff = program.ranks, 0.0, 0.0, False
        self.latest: Evaluation
        self.constraints: dict[str, Constraint] = {}
        #: By constraint, what its multipliers would become at the latest point.
        self.forces: dict[str, Array] = {}

    def multipliers(self, name: str) -> Array:
        values = self.constraints[name].values
        if name not in self._multipliers:
            return np.zeros_like(values)
        return _rows(self._multipliers[name], np.arange(len(values)))

    def value(self, x: Array) -> float:
        program, self._x = self._program, x
        self.latest = found = program.evaluate(x)
        self.size, violation = self.size or found.size, 0.0
        self.constraints = {**found.constraints, **self._rates(x)}
        self.is_stiff = bool(self.constraints or program.regularisation)
        value = found.value + (program.regularisation.cost(x) if program.regularisation else 0)
        for name, constraint in self.constraints.items():
            penalty = self._penalties.setdefault(name, _FIRST_PENALTY * self.size)
            multipliers = self.multipliers(name)
            self.forces[name] = force = np.maximum(multipliers + penalty * constraint.values, 0)
            terms = (force**2 - multipliers**2) * constraint.weight / (2 * penalty)
            value += self.ranks.sum(terms) if constraint.is_distributed else terms.sum()
            violation = max(violation, self.ranks.max(constraint.values))
        # While the multipliers are far off, a rough minimum will do to improve them.
        self.noise = min(found.noise, _NOISE * abs(value)) + _ROUGHNESS * self.size * violation
        return float(value)

    def gradient(self) -> Array:
        """At the latest point."""
        program, forces = self._program, self._weighted(self.forces)
        gradient = self._by_rates(forces.pop(_RATES, None)) + program.gradient(forces)
        term = program.regularisation
        return gradient + term.gradient(self._x) if term else gradient

    def hessian_product(self, direction: Array) -> Array:
        program, forces = self._program, self._weighted(self.forces)
        penalties = self._weighted({n: np.sign(f) * self._penalties[n] for n, f in forces.items()})
        product = np.zeros_like(direction)
        if forces.pop(_RATES, None) is not None:
            product += self._by_rates(penalties.pop(_RATES) * self._rate_shares(direction))
        if term := program.regularisation:
            product += term.matrix.T @ (term.matrix @ direction)
        return product + program.hessian_product(direction, forces, penalties)

    def _weighted(self, values: dict[str, Array]) -> dict[str, Array]:
        return {name: values[name] * each.weight for name, each in self.constraints.items()}

    def _rates(self, x: Array) -> dict[str, Constraint]:
        """Their bounds as one more constraint, with a row for each side."""
        feasible = self._program.feasible_set
        if (most := feasible.greatest_rates) is None:
            return {}
        self._units = np.maximum(most, 1e-3 * abs(feasible.rates) @ feasible.scales)
        self._units /= _RATE_STRICTNESS
        weight = 1 / len(most) / _RATE_STRICTNESS**2
        return {_RATES: Constraint(self._rate_shares(x) - most / self._units, weight, 1e4)}

    def _rate_shares(self, x: Array) -> Array:
        return np.outer([1, -1], self._program.feasible_set.rates @ x / self._units)

    def _by_rates(self, forces: Array | None) -> Array | float:
        rates = self._program.feasible_set.rates
        return 0.0 if forces is None else rates.T @ ((forces[0] - forces[1]) / self._units)


def _rows(multipliers: Array, rows: Indices) -> Array:
    """The last step's are the best guess for the steps that are new."""
    return multipliers[np.minimum(rows, len(multipliers) - 1)]
