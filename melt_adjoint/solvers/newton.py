"""Newton's method in enthalpy, which converges where Newton's method in temperature does not."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..errors import SolveError
from .arrays import Array, Mask, Ranks, Sparse
from .linear import Jacobian, LinearSolver

_TOLERANCE = 1e-13  # Of the residual, relative to the terms that cancel in it.
_PREDICTED_STEPS = 12
_PATIENCE = 12  # Steps without a new smallest residual before an attempt is given up.
_SMALLEST_SHARE = 2.0**-20


@dataclass(frozen=True)
class Linearisation:
    residual: Array
    jacobian: Jacobian
    size: Array  # Of the terms that cancel in each row.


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
        self.iterations = 0

    def solve(self, system: System, guess: Array, molten: Array) -> Array:
        """The enthalpy at which the residual vanishes. Melting lasts from 0 to ``molten``."""
        solution = self._attempt(system, guess, molten, 0.0)
        if solution is not None:
            return solution
        # The step is a monotone map, so its residual can be taken to zero a share at a time.
        start, left, share = system(guess).residual, 1.0, 0.5
        while left > 0:
            goal = max(left - share, 0.0)
            solution = self._attempt(system, guess, molten, goal * start, predict=False)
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
        goal: Array | float,
        *,
        predict: bool = True,
    ) -> Array | None:
        smallest, stalled = np.inf, 0
        for step in range(self._most_steps):
            linearisation = system(enthalpy)
            residual = linearisation.residual - goal
            error = np.abs(residual)
            total = self._ranks.sum(error)
            if not np.isfinite(total):
                return None
            # One step is always taken, so that no heat is too little to be noticed.
            if total == 0 or (
                step and not self._ranks.any(error > _TOLERANCE * linearisation.size)
            ):
                return enthalpy
            if step > _PREDICTED_STEPS * predict:
                smallest, stalled = (
                    (total, 0) if total < 0.9999 * smallest else (smallest, stalled + 1)
                )
                if stalled > _PATIENCE:
                    return None

            self.iterations += 1
            updated = enthalpy - self._linear.solve(linearisation.jacobian, residual, rough=True)
            # Rounding must not tip a solid at its melting point over the kink.
            updated[(updated > -_TOLERANCE / 10 * molten) & (updated < 1e-100 * molten)] = 0
            if predict and step < _PREDICTED_STEPS:
                updated = self._predict_front(linearisation.jacobian, enthalpy, updated, molten)
            enthalpy = updated
        return None

    def _predict_front(
        self, jacobian: Jacobian, before: Array, after: Array, molten: Array
    ) -> Array:
        """Move the front as far as the heat that has piled up on it would take it.

        A step holds each melting node at its melting point, so by itself it moves the front by
        only one cell.
        """
        far = np.abs(after - molten / 2) > 1.5 * molten
        if not self._ranks.any(far := far & (before >= 0) & (before < molten)):
            return after
        conduction, slope = jacobian.couplings[0]
        piled = far & (conduction.diagonal * slope < jacobian.diagonal)
        level = self._spill(after / molten, piled, conduction, molten)
        level = 1 - self._spill(1 - level, piled, conduction, molten)
        return level * molten

    def _spill(self, level: Array, piled: Mask, conduction: Sparse, molten: Array) -> Array:
        """Pass what lies above a level of 1 on to the neighbours below it, until none overflows."""
        capacity = self._volumes * molten
        full = piled & (level > 1)
        while self._ranks.any(full):
            room = (level < 1) & self._free
            outlets = -conduction.times(room.astype(float))
            full &= outlets > 1e-3 * conduction.diagonal
            passed = np.zeros_like(level)
            passed[full] = ((level - 1) * capacity)[full] / outlets[full]
            level = np.where(full, 1 + 1e-9, level - room * conduction.times(passed) / capacity)
            full = room & (level > 1)
        return level
