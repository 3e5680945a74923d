"""Find the best plan for one window: a first guess, the optimiser's rounds, and the limits."""

import warnings
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from pyadjoint import ReducedFunctional

from ..errors import InputWarning, SolveError
from ..optimisers.plan import Plan
from ..optimisers.search import Deadline, OutOfTime, Search
from .goals.limits import TOLERANCE
from .lagrangian import Constraint

_MOST_RESTARTS = 10
_MOST_ROUNDS = 25
_ROUNDS_BEFORE_DOUBT = 3
_SCAN = 3.0 ** np.arange(-6, 4)  # In units of the flux that would melt everything.
_PROBES = 1 + np.outer([0.01, 0.025, 0.06, 0.15, 0.4], [1, -1]).ravel()


class Optimizer(Protocol):
    def minimise(self, search: Search) -> None: ...


class Planner:
    def __init__(
        self,
        optimizer: Optimizer,
        limits: Sequence[Constraint],
        bounds: tuple[float, float],
        flux_scale: Callable[[], float],
        tolerance: float,
    ) -> None:
        self._optimizer = optimizer
        self._limits = limits
        self._bounds = bounds
        self._flux_scale = flux_scale
        self.tolerance = tolerance
        self._has_warned = False
        #: The trials so far, and those of them in which a step failed.
        self.evaluations = self.failures = 0

    def scan(
        self, functional: ReducedFunctional, plan: Plan, melting_flux: float, deadline: Deadline
    ) -> Plan:
        """The best of a plan and some uniform fluxes, at which the tape is left.

        Until something has melted, the cost may not respond to a little more heat, and then no
        gradient leads to the flux that would help.
        """
        base = least = self._cost(functional, plan)
        best, strongest = plan, None
        for sign in (1, -1):
            levels = np.clip(sign * melting_flux * _SCAN, *self._bounds)
            before = None
            for level in dict.fromkeys(levels[sign * levels > 0].tolist()):
                if deadline.is_near():
                    break
                strongest, cost = level, self._try(functional, plan.like(level))
                if cost < least:
                    best, least = plan.like(level), cost
                if before is not None and cost > before + 0.2 * abs(before):
                    break
                before = cost
        if best is plan and strongest == self._bounds[1] and base > 0:
            self._warn_if_unresponsive(functional, plan)
        self._cost(functional, best)
        return best

    def probe(self, functional: ReducedFunctional, plan: Plan, deadline: Deadline) -> Plan:
        """The best of a plan and some multiples of it, at which the tape is left.

        A flat front passes a whole row of nodes at once. The misfit of the solid fraction is then
        a staircase, with a local minimum on each stair.
        """
        best, least = plan, self._cost(functional, plan)
        for factor in _PROBES:
            if deadline.is_near():
                break
            other = plan.like(np.clip(factor * plan.values, *self._bounds))
            if (cost := self._try(functional, other)) < least - 1e-6 * abs(least):
                best, least = other, cost
        self._cost(functional, best)
        return best

    def _warn_if_unresponsive(self, functional: ReducedFunctional, plan: Plan) -> None:
        functional(plan)
        if not self._has_warned and not plan.ranks.any(functional.derivative().values != 0):
            self._has_warned = True
            warnings.warn(
                "control.horizon: no flux up to control.max lowers the cost so soon, so none is "
                "applied. If heating is wanted, look further ahead or add a target temperature.",
                InputWarning,
                stacklevel=2,
            )

    def improve(
        self, functional: ReducedFunctional, plan: Plan, times: Sequence[float], deadline: Deadline
    ) -> tuple[Plan, bool]:
        """A plan that keeps the limits, at which the tape is left, and whether it is optimal."""
        for rounds in range(1, _MOST_ROUNDS + 1):
            search = Search(
                functional, plan, self._bounds, self._flux_scale(), self.tolerance, deadline
            )
            try:
                for _ in range(_MOST_RESTARTS):
                    search.may_restart = False
                    self._optimizer.minimise(search)
                    if not search.may_restart:
                        break
            except OutOfTime:
                break
            finally:
                self.evaluations += search.evaluations
                self.failures += search.failures
            plan = search.finish()
            met = [limit.update(len(times)) for limit in self._limits]
            if all(met):
                return plan, search.converged
            if rounds == _ROUNDS_BEFORE_DOUBT:
                self._insist_on_a_way(functional, plan, times)
        return self._retreat(functional, search.finish(), times), False

    def _cost(self, functional: ReducedFunctional, plan: Plan) -> float:
        self.evaluations += 1
        return float(functional(plan))

    def _try(self, functional: ReducedFunctional, plan: Plan) -> float:
        """The cost of a plan that is only a guess, and may be one whose steps fail."""
        try:
            return self._cost(functional, plan)
        except SolveError:
            self.failures += 1
            return np.inf

    def _violation(self, steps: int) -> float:
        return max((max(limit.violations(steps)) for limit in self._limits), default=0.0)

    def _insist_on_a_way(
        self, functional: ReducedFunctional, plan: Plan, times: Sequence[float]
    ) -> float:
        """The least flux gives the lowest temperatures and power: if it fails, all do."""
        self._cost(functional, plan.like(self._bounds[0]))
        for limit in self._limits:
            for time, excess in zip(times, limit.violations(len(times)), strict=True):
                if excess > TOLERANCE:
                    raise SolveError(
                        f"{limit.key}: no flux can meet {limit.bound:g} at t = {time:g}. Even "
                        f"control.min gives {limit.bound + excess * limit.range:.4g}. Raise the "
                        "limit, allow cooling, or look further ahead."
                    )
        return self._violation(len(times))

    def _retreat(self, functional: ReducedFunctional, plan: Plan, times: Sequence[float]) -> Plan:
        """Move a plan towards the least flux until it keeps the limits."""
        excess, least, share = self._violation(len(times)), self._bounds[0], 1.0
        if excess <= TOLERANCE:
            return plan
        slack = min(self._insist_on_a_way(functional, plan, times), 0)
        for attempt in range(30):
            share *= slack / (slack - excess) * (1 - 0.01 * attempt)
            shorter = plan.like(least + share * (plan.values - least))
            self._cost(functional, shorter)
            if (excess := self._violation(len(times))) <= TOLERANCE:
                return shorter
        self._cost(functional, plan.like(least))
        return plan.like(least)
