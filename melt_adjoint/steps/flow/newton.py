"""Newton's method on flow and heat together, with few factorisations."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...errors import SolveError
from ...linear.anderson import Anderson
from ...physics.flow import FlowEquation
from ...taping.values import Point
from ..heat.linearisation import phases
from ..heat.step import HeatStep
from .matrix import FlowMatrix

_CONTRACTION = 0.6  # A factorisation is kept while each step leaves at most this share,
_NEARLY_THERE = 30  # or while the correction is within so many tolerances.
_SMALL = 0.25  # Of the velocity: a change that the heat follows linearly.
_MOST_STEPS = 40
_SMALLEST_DAMPING = 0.1


class FlowNewton:
    """Solves the coupled step by a damped Newton method that keeps its factorisations.

    The heat step is solved exactly for each trial flow, until the changes are small. That is cheap,
    and keeps the kinks of the phase law out of the costly iteration. A *change* is one array: that
    of the flow, and then that of the enthalpy.
    """

    def __init__(
        self,
        heat: HeatStep,
        equation: FlowEquation,
        matrix: FlowMatrix,
        close: Callable[[Point], Point],
        slow_speed: float,
    ) -> None:
        self._heat, self._matrix, self._close, self._slow_speed = heat, matrix, close, slow_speed
        self._ranks, self._enthalpy, self._flow = heat.symbols.ranks, heat.outputs[0], equation.flow
        self._velocities = slice(equation.flow.dat[0].data_ro.size)

    def solve(self, at: Point, guess: Point, tolerance: float) -> Point | None:
        """None if it fails. ``tolerance`` is for the last correction, relative to the velocity."""
        flow = guess[self._flow] * self._matrix.liquid.free(at)
        try:
            start = self._balanced(at, {self._flow: flow, self._enthalpy: guess[self._enthalpy]})
            found = self._iterate(at, start, tolerance)
        except SolveError:
            return None
        return found and {unknown: found[unknown] for unknown in (self._enthalpy, self._flow)}

    def _iterate(self, at: Point, here: Point, tolerance: float) -> Point | None:
        """Damped so that each correction is shorter than the last (Deuflhard, 2004)."""
        change, damping = self._factorise(here), 1.0
        left = self._speed(change)
        for _ in range(_MOST_STEPS):
            size, usual = self._speed(change), self._speed(here[self._flow]) + self._slow_speed
            trial = self._moved(here, damping * change)
            is_linear = damping == 1 and size < _SMALL * usual and self._keeps_phases(at | trial)
            there = self._close(at | trial) if is_linear else self._balanced(at, trial)
            correction = self._correction(there)
            if (remaining := self._speed(correction)) <= tolerance * usual:
                return self._balanced(at, self._moved(there, self._mixed(there, correction)))
            if remaining < (1 - damping / 4) * max(size, left):
                good = max(_CONTRACTION * left, _NEARLY_THERE * tolerance * usual)
                serves = damping == 1 and remaining < good
                here, left, damping = there, remaining, min(2 * damping, 1)
                if serves:
                    change = self._mixed(here, correction)
                    continue
            elif not self._mixer.has_learnt:
                if (damping := damping / 2) < _SMALLEST_DAMPING:
                    return None
                continue
            left = self._speed(change := self._factorise(here))
        return None

    def _factorise(self, at: Point) -> Array:
        """Start afresh from this point, and return Newton's change."""
        self._matrix.factorise(at)
        self._phases = phases(at[self._enthalpy], self._heat.molten(at))
        self._mixer = Anderson(self._ranks, self._velocities)
        return self._mixed(at, self._correction(at))

    def _keeps_phases(self, at: Point) -> bool:
        return self._ranks.same(self._phases, phases(at[self._enthalpy], self._heat.molten(at)))

    def _correction(self, at: Point) -> Array:
        return -np.concatenate(self._matrix.solve(*self._matrix.residuals(at), rough=True))

    def _mixed(self, at: Point, correction: Array) -> Array:
        return self._mixer.step(np.r_[at[self._flow], at[self._enthalpy]], correction)

    def _moved(self, at: Point, change: Array) -> Point:
        flow, enthalpy = np.split(change, [len(at[self._flow])])
        return {self._flow: at[self._flow] + flow, self._enthalpy: at[self._enthalpy] + enthalpy}

    def _balanced(self, at: Point, trial: Point) -> Point:
        point = at | {self._flow: trial[self._flow]}
        return self._close(point | self._heat.value(point, trial))

    def _speed(self, flow: Array) -> float:
        velocities = flow[self._velocities]
        if self._ranks.any(~np.isfinite(velocities)):
            raise SolveError("the flow is not finite")
        return self._ranks.max(np.abs(velocities))
