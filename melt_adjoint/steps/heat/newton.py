"""Newton's method in enthalpy: fast where the front can be predicted, and convergent anywhere."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ...arrays import Array, Mask, add
from ...errors import SolveError
from ...linear.jacobian import Jacobian, LinearSolver
from ...ranks import Ranks
from .linearisation import TOLERANCE, Linearisation, phases
from .predictor import FrontPredictor

System: TypeAlias = Callable[[Array], Linearisation]

_LEAST_SLACK, _MOST_SLACK = 1e-3, 0.1  # The share of a residual that a linear solve may leave.
_LOST_HEAT = 1e-9  # Of the heat that a step moves, unless rounding loses more.
_PREDICTED_STEPS = 10
_FREELY_PREDICTED = 6  # After so many steps, prediction ends once the front has settled.
_SETTLED = 0.2  # A front has settled once a step changes the phase of at most this share of it.
_NARROWING = 2.0  # Of the melting zone, from one stage to the next.
_STEPS_FOR_A_WIDTH = 2
# The imbalance may rise for so many steps, before it must fall below this share of its least.
_PATIENCE, _PROGRESS = 8, 0.999
_MOST_STALLED = 300
# A line search ends when it knows the length to this share, or finds none above the shortest.
_ROUGHLY, _SHORTEST = 0.1, 1e-16


class Newton:
    """Solves the heat step's equations for the enthalpy.

    For the piecewise linear law this is an active-set method: it ends on the exact solution.
    """

    def __init__(self, ranks: Ranks, linear: LinearSolver, volumes: Array, free: Mask) -> None:
        self._ranks = ranks
        self._linear = linear
        self._volumes = volumes
        self._free = free
        self._cells_across = ranks.sum(np.ones_like(volumes)) ** (1 / linear.dimension)
        self.iterations = 0
        #: A looser tolerance, for a solution that is only a trial.
        self.allowance = 0.0

    def solve(self, system: System, guess: Array) -> Array:
        """The enthalpy at which the residual vanishes."""
        start = system(guess)
        if not np.isfinite(start.imbalance):
            raise SolveError("its heat flows are not finite")
        if start.imbalance == 0:
            return guess
        # One step is always taken, so that no heat is too little to be noticed.
        near = self._predict(system, start) or self._homotopy(system, start)
        found = self._descend(system, near)
        # Errors that pass the tolerance one by one can add up, where they share a sign.
        while not self.allowance and found.lost_heat > _LOST_HEAT * found.moved_heat:
            change = self._change(found, found.jacobian)
            closer = self._descend(system, system(found.moved(change)))
            if closer.lost_heat >= found.lost_heat:
                break
            found = closer
        return found.enthalpy

    def _is_solved(self, here: Linearisation) -> bool:
        return here.error <= max(TOLERANCE, self.allowance)

    def _descend(self, system: System, here: Linearisation) -> Linearisation:
        """Newton's method with a line search and Jacobi sweeps, which converges from any start.

        A nonlinear Jacobi sweep passes each node's imbalance to its neighbours, less what the
        node stores, so it shrinks the total by a fixed share. A search that may not raise the total
        goes at least to the next kink (Katzenelson, 1965). Between them the total falls to zero.
        Most steps are allowed to raise it for a while, since that is far quicker.
        """
        least, before, stalled = np.inf, np.inf, 0
        while not self._is_solved(here):
            start = here
            if here.imbalance > before / 2:
                swept = system(here.moved(-here.residual / here.own_slope))
                here = swept if swept.imbalance <= here.imbalance else here
            before, stalled = here.imbalance, stalled + 1
            if before < _PROGRESS * least:
                least, stalled = before, 0
            here = self._line_search(system, here, is_careful=stalled > _PATIENCE)
            # Only a term that is not monotone, and so may leave no solution, ends here.
            if here is start or stalled > _MOST_STALLED:
                raise SolveError("Newton's method did not converge")
        return here

    def _line_search(
        self, system: System, here: Linearisation, *, is_careful: bool
    ) -> Linearisation:
        """Along Newton's step, until the nodes that move have taken up the heat that they lack.

        That is where a convex energy would be least, but with signs as the weights it needs no
        symmetry. A careful search keeps the imbalance from rising. But a loss that falls as a node
        warms gives the imbalance false minima, which a step without that slope climbs out of.
        """
        change = self._change(here, here.jacobian)
        ceiling = here.imbalance if is_careful and here.rising is None else np.inf
        if here.rising and (is_careful or self._ranks.dot(np.sign(change), here.residual) >= 0):
            change = self._change(here, here.rising)
        signs = np.sign(change)
        deficit = -self._ranks.dot(signs, here.residual)
        spare = (
            _ROUGHLY * deficit if deficit > 0 else np.inf
        )  # Only a term that makes heat lacks none.
        short, long, length, best = 0.0, 1.0, 1.0, here
        while long - short > _ROUGHLY * long and length > _SHORTEST:
            there = system(here.moved(length * change))
            if self._is_solved(there):
                return there
            if self._ranks.dot(signs, there.residual) <= spare and there.imbalance < ceiling:
                short, best = length, there
            else:
                long = length
            length = (short + long) / 2 if short else long / 4
        return best

    def _predict(self, system: System, here: Linearisation) -> Linearisation | None:
        """Full steps that move the front by many cells. None if it does not settle."""
        molten = here.molten
        predictor = FrontPredictor(self._ranks, self._volumes, self._free, molten)
        for step in range(_PREDICTED_STEPS):
            updated = self._step(here.jacobian, here.residual, here, self._slack(here))
            # Further predictions could push the last few nodes of a front to and fro for ever.
            is_last = step >= _FREELY_PREDICTED and self._has_settled(here, updated)
            here = system(updated if is_last else predictor(here.jacobian, here.enthalpy, updated))
            if not np.isfinite(here.imbalance):
                return None
            if is_last or self._is_solved(here):
                return here
        return None

    def _has_settled(self, before: Linearisation, after: Array) -> bool:
        was, count = phases(before.enthalpy, before.molten), self._ranks.sum
        return count(was != phases(after, before.molten)) <= _SETTLED * count(was == 1)

    def _change(self, here: Linearisation, jacobian: Jacobian) -> Array:
        return self._step(jacobian, here.residual, here, self._slack(here)) - here.enthalpy

    def _slack(self, here: Linearisation) -> float:
        needed = max(TOLERANCE, self.allowance) / max(here.error, TOLERANCE)
        return min(max(needed / 10, _LEAST_SLACK), _MOST_SLACK)

    def _step(
        self, jacobian: Jacobian, residual: Array, here: Linearisation, slack: float
    ) -> Array:
        self.iterations += 1
        updated = here.enthalpy - self._linear.solve(jacobian, residual, slack=slack)
        # Rounding must not tip a solid at its melting point over the kink.
        updated[(updated > -TOLERANCE / 10 * here.molten) & (updated < 1e-100 * here.molten)] = 0
        return updated

    def _homotopy(self, system: System, start: Linearisation) -> Linearisation:
        """A guess from problems that melt over a range of temperatures, narrower each time.

        Heat crosses such a melting zone, so a step can move the front by ``reach`` cells. The
        number of stages grows only with the logarithm of the mesh's size.
        """
        ranks, here, molten = self._ranks, start, start.molten
        stiffness = add(matrix.diagonal for matrix, _ in start.jacobian.couplings)
        range_for_one_cell = ranks.dot(start.jacobian.diagonal, molten) / ranks.sum(stiffness)
        reach = self._cells_across
        while reach > 0.5:
            width = range_for_one_cell * reach**2
            for _ in range(_STEPS_FOR_A_WIDTH):
                before, rise = phases(here.enthalpy, molten), np.clip(here.enthalpy / molten, 0, 1)
                residual, couplings = here.residual, []
                for matrix, slope in here.jacobian.couplings:
                    residual = residual + self._free * matrix.times(width * rise)
                    couplings.append((matrix, slope + (before == 1) * width / molten))
                widened = Jacobian(here.jacobian.diagonal, couplings)
                updated = self._step(widened, residual, here, _LEAST_SLACK)
                here = system(self._keep_a_front(before == 1, updated, molten))
                if not np.isfinite(here.imbalance):
                    return start
                if not ranks.any(phases(here.enthalpy, molten) != before):
                    break
            reach /= _NARROWING
        return here

    def _keep_a_front(self, was_melting: Mask, enthalpy: Array, molten: Array) -> Array:
        """With no node melting, the next step would know nothing of the latent heat."""
        off_centre = np.where(was_melting & self._free, np.abs(enthalpy / molten - 0.5), np.inf)
        nearest = self._ranks.min(off_centre)
        if nearest == np.inf or self._ranks.any(self._free & (phases(enthalpy, molten) == 1)):
            return enthalpy
        return np.where(off_centre < 1.01 * nearest, molten / 2, enthalpy)
