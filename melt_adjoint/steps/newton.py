"""Newton's method in enthalpy, which converges where Newton's method in temperature does not."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array, Mask, add
from ..errors import SolveError
from ..linear.jacobian import Jacobian, LinearSolver
from ..ranks import Ranks
from .predictor import FrontPredictor

_TOLERANCE = 1e-13  # Of the residual, relative to the terms that cancel in it.
# Once it has stopped falling: a solid within rounding of its melting point flips to and fro.
_AT_A_KINK = 1e-11
_LEAST_SLACK, _MOST_SLACK = 1e-3, 0.1  # The share of a residual that a linear solve may leave.
_PREDICTED_STEPS = 10
_FREELY_PREDICTED = 6  # After so many steps, prediction ends once the front has settled.
_SETTLING_STEPS = 12
_SETTLED = 0.2  # A front has settled once a step changes the phase of at most this share of it.
_NARROWING = 2.0  # Of the melting zone, from one stage to the next.
_STEPS_FOR_A_WIDTH = 2
_PATIENCE = 12  # Steps without a new smallest residual before an attempt is given up.
_SMALLEST_SHARE = 2.0**-20


@dataclass(frozen=True)
class Linearisation:
    residual: Array
    jacobian: Jacobian
    size: Array  # Of the terms that cancel in each row.
    #: For a curved law: from a new enthalpy, the one at the temperature that was expected of it.
    by_temperature: Callable[[Array], Array] | None = None


class System(Protocol):
    def __call__(self, enthalpy: Array) -> Linearisation: ...


class Newton:
    """For the piecewise linear law this is an active-set method: it ends on the exact solution."""

    def __init__(self, ranks: Ranks, linear: LinearSolver, volumes: Array, free: Mask) -> None:
        self._ranks = ranks
        self._linear = linear
        self._volumes = volumes
        self._free = free
        self._most_steps = 100 + int(ranks.sum(np.ones_like(volumes)))
        self._cells_across = ranks.sum(np.ones_like(volumes)) ** (1 / linear.dimension)
        self.iterations = 0
        #: A looser tolerance, for a solution that is only a trial.
        self.allowance = 0.0

    def solve(self, system: System, guess: Array, molten: Array) -> Array:
        """The enthalpy at which the residual vanishes. Melting lasts from 0 to ``molten``."""
        solution = self._attempt(system, guess, molten, predict=True)
        if solution is None:
            solution = self._attempt(system, self._narrow_in(system, guess, molten), molten)
        if solution is not None:
            return solution
        # The step is a monotone map, so its residual can be taken to zero a share at a time.
        start, left, share = system(guess).residual, 1.0, 0.5
        while left > 0:
            goal = max(left - share, 0.0)
            solution = self._attempt(system, guess, molten, goal * start)
            if solution is not None:
                guess, left, share = solution, goal, 2 * share
            elif (share := min(share, left) / 4) < _SMALLEST_SHARE:
                raise SolveError("Newton's method did not converge")
        return guess

    def _attempt(
        self,
        system: System,
        enthalpy: Array,
        molten: Array,
        goal: Array | float = 0.0,
        *,
        predict: bool = False,
    ) -> Array | None:
        before, smallest, stalled, seen = np.inf, np.inf, 0, set()
        predictor = FrontPredictor(self._ranks, self._volumes, self._free, molten)
        last_step = _PREDICTED_STEPS if predict else self._most_steps
        for step in itertools.count():
            linearisation = system(enthalpy)
            residual = linearisation.residual - goal
            error = np.abs(residual)
            total = self._ranks.sum(error)
            if not np.isfinite(total):
                return None
            # One step is always taken, so that no heat is too little to be noticed.
            tolerance, before = _AT_A_KINK if total > before / 2 else _TOLERANCE, total
            worst = self._ranks.max(error / linearisation.size)
            if total == 0 or (step and worst <= max(tolerance, self.allowance)):
                return enthalpy
            smallest, stalled = (total, 0) if total < 0.9999 * smallest else (smallest, stalled + 1)
            if stalled:
                # The residual may grow while the front creeps on to where it has not been.
                front = self._ranks.sum(enthalpy < 0), self._ranks.sum(enthalpy < molten)
                stalled *= front in seen
                seen.add(front)
            if stalled > _PATIENCE or step == last_step:
                return None
            needed = max(_TOLERANCE, self.allowance) / max(worst, _TOLERANCE)
            slack = min(max(needed / 10, _LEAST_SLACK), _MOST_SLACK)
            updated = self._step(linearisation.jacobian, residual, enthalpy, molten, slack)
            if (
                predict
                and step >= _FREELY_PREDICTED
                and self._has_settled(enthalpy, updated, molten)
            ):
                # Further predictions could push its last few nodes to and fro for ever.
                predict, last_step = False, step + _SETTLING_STEPS
            if predict:
                enthalpy = predictor(linearisation.jacobian, enthalpy, updated)
            elif linearisation.by_temperature is not None:
                enthalpy = _nearer(enthalpy, updated, linearisation.by_temperature(updated))
            else:
                enthalpy = self._one_kink_at_a_time(enthalpy, updated, molten)
        return None

    def _has_settled(self, before: Array, after: Array, molten: Array) -> bool:
        was, count = phases(before, molten), self._ranks.sum
        return count(was != phases(after, molten)) <= _SETTLED * count(was == 1)

    def _one_kink_at_a_time(self, before: Array, after: Array, molten: Array) -> Array:
        """Let the liquid settle before the solid changes. Changing both at once can cycle."""
        was_solid = before < 0
        if not self._ranks.any(~was_solid & ((after >= molten) != (before >= molten))):
            return np.where(was_solid, np.minimum(after, molten / 2), after)
        return np.where(was_solid, np.minimum(after, -_TOLERANCE * molten), np.maximum(after, 0))

    def _step(
        self,
        jacobian: Jacobian,
        residual: Array,
        enthalpy: Array,
        molten: Array,
        slack: float = _LEAST_SLACK,
    ) -> Array:
        self.iterations += 1
        updated = enthalpy - self._linear.solve(jacobian, residual, slack=slack)
        # Rounding must not tip a solid at its melting point over the kink.
        updated[(updated > -_TOLERANCE / 10 * molten) & (updated < 1e-100 * molten)] = 0
        return updated

    def _narrow_in(self, system: System, enthalpy: Array, molten: Array) -> Array:
        """A guess from problems that melt over a range of temperatures, narrower each time.

        Heat crosses such a melting zone, so a step can move the front by ``reach`` cells. The
        number of stages grows only with the logarithm of the mesh's size.
        """
        ranks, jacobian = self._ranks, system(enthalpy).jacobian
        stiffness = add(matrix.diagonal for matrix, _ in jacobian.couplings)
        range_for_one_cell = ranks.dot(jacobian.diagonal, molten) / ranks.sum(stiffness)
        reach = self._cells_across
        while reach > 0.5:
            width = range_for_one_cell * reach**2
            for _ in range(_STEPS_FOR_A_WIDTH):
                here, before = system(enthalpy), phases(enthalpy, molten)
                rise, residual, couplings = np.clip(enthalpy / molten, 0, 1), here.residual, []
                for matrix, slope in here.jacobian.couplings:
                    residual = residual + self._free * matrix.times(width * rise)
                    couplings.append((matrix, slope + (before == 1) * width / molten))
                enthalpy = self._step(
                    Jacobian(here.jacobian.diagonal, couplings), residual, enthalpy, molten
                )
                enthalpy = self._keep_a_front(before == 1, enthalpy, molten)
                if not ranks.any(phases(enthalpy, molten) != before):
                    break
            reach /= _NARROWING
        return enthalpy

    def _keep_a_front(self, was_melting: Mask, enthalpy: Array, molten: Array) -> Array:
        """With no node melting, the next step would know nothing of the latent heat."""
        off_centre = np.where(was_melting & self._free, np.abs(enthalpy / molten - 0.5), np.inf)
        nearest = self._ranks.min(off_centre)
        if nearest == np.inf or self._ranks.any(self._free & (phases(enthalpy, molten) == 1)):
            return enthalpy
        return np.where(off_centre < 1.01 * nearest, molten / 2, enthalpy)


def _nearer(before: Array, one: Array, other: Array) -> Array:
    """A step in enthalpy overshoots where it leaves a peak; one in temperature, on entering."""
    return np.where(np.abs(other - before) < 0.9 * np.abs(one - before), other, one)


def phases(enthalpy: Array, molten: Array) -> Array:
    """0 for solid, 1 for melting and 2 for liquid."""
    return 1.0 * (enthalpy >= 0) + (enthalpy >= molten)
