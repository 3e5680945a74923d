"""The coupled step of heat and buoyant flow as an operation on the tape."""

import warnings
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from ...arrays import Array
from ...errors import SolveError, SolveWarning
from ...physics.equation import HeatEquation
from ...taping.forms.implicit import Implicit
from ...taping.symbols import Symbols
from ...taping.values import Point
from ..equipment.coupling import composition
from ..heat.step import HeatStep
from .matrix import FlowMatrix
from .newton import FlowNewton

_TOLERANCE = 1e-8  # Of the last correction, relative to the velocity.
#: It serves where no difference of two runs is taken: the step's own error is far larger.
SIMULATION_TOLERANCE = 3e-4
_ROUGH_TOLERANCE = 1e-2  # For a step that is only on the way.
_MOST_RELAXATIONS = 200
_WARNINGS = 3


class FlowStep(Implicit):
    """One step of heat and flow: (`HeatStep`'s inputs, old flow, old solid) -> (enthalpy, flow)."""

    def __init__(
        self, symbols: Symbols, heat: HeatStep, equation: HeatEquation, slow_speed: float
    ) -> None:
        assert equation.flow is not None
        self._heat, self._equation, self._flow = heat, equation, equation.flow
        self._multiplier = symbols.declare(fd.Function(self._flow.space))
        momentum = symbols.adopt(
            ufl.replace(self._flow.residual, {self._flow.test: self._multiplier})
        )
        lagrangian = heat.lagrangian + momentum
        super().__init__(
            symbols,
            [*heat.inputs, self._flow.old, self._flow.old_solid],
            {equation.enthalpy: heat.multiplier, self._flow.flow: self._multiplier},
            composition(lagrangian, heat.closures, symbols, heat.equipment),
            heat.inputs[-1],
            heat.reads,
        )
        self._matrix = FlowMatrix(
            heat, self._flow, lagrangian, self._multiplier, equation.temperature
        )
        self._newton = FlowNewton(heat, self._flow, self._matrix, self.closed, slow_speed).solve
        self.tolerance = _TOLERANCE
        #: That at which a flow carries heat across the body as fast as conduction does.
        self.slow_speed = slow_speed
        #: The times of the steps that needed continuation.
        self.recovered: set[float] = set()

    def value(self, at: Point, previous: Point) -> Point:
        start = {
            self._equation.enthalpy: at[self._equation.advected],
            self._flow.flow: at[self._flow.old],
        }
        # What another plan gave is a worse guess than the old state, unless that plan was close.
        guess = (
            min(start | previous, start, key=partial(self._imbalance, at)) if previous else start
        )
        return self._newton(at, guess, self.tolerance) or self._relax(at, start)

    def _imbalance(self, at: Point, guess: Point) -> float:
        _, heat = self._matrix.residuals(self.closed(at | guess))
        return self.symbols.ranks.sum(np.abs(heat))

    def _relax(self, at: Point, here: Point) -> Point:
        """Pseudo-transient continuation (Kelley and Keyes, 1998), in ever longer strides.

        The result solves the step that was asked for, so its gradient needs no special care.
        """
        equation, stride = self._equation, 0.25  # In units of the step.
        olds = {equation.advected: equation.enthalpy, self._flow.old: self._flow.flow}
        for _ in range(_MOST_RELAXATIONS):
            share = stride / (1 + stride)
            relaxed = {old: share * at[old] + (1 - share) * here[new] for old, new in olds.items()}
            relaxed[self.symbols.step] = share * at[self.symbols.step]
            there = self._newton(at | relaxed, here, _ROUGH_TOLERANCE)
            here, stride = (there, 3 * stride) if there else (here, stride / 6)
            if there and stride > 2 and (solution := self._newton(at, here, self.tolerance)):
                self._report(float(at[self.symbols.time][0]))
                return solution
            if stride < 1e-9:
                break
        raise SolveError("the flow did not converge, even by continuation")

    def _report(self, time: float) -> None:
        if time not in self.recovered and len(self.recovered) < _WARNINGS:
            more = " Later ones are only counted." * (len(self.recovered) == _WARNINGS - 1)
            message = (
                f"the flow step to t = {time:g} failed at first, and was recovered by continuation."
            )
            warnings.warn(message + more, SolveWarning, stacklevel=2)
        self.recovered.add(time)

    def _solve(
        self, at: Point, flow: Array, heat: Array, *, transposed: bool
    ) -> tuple[Array, Array]:
        self._matrix.factorise(at)
        return self._matrix.solve(flow, heat, transposed=transposed)

    def _both(self, values: Point) -> tuple[Array, Array]:
        heat, flow = (np.array(values.get(u, self.symbols.zero(u))) for u in self.outputs)
        return flow, heat

    def solve_tangent(self, at: Point, loads: Point, dirichlet: Array | float) -> Point:
        flow, heat = self._both(loads)
        heat[..., self._heat.fixed] = (dirichlet + np.zeros_like(heat))[..., self._heat.fixed]
        return dict(
            zip(self.outputs, self._solve(at, flow, heat, transposed=False)[::-1], strict=True)
        )

    def solve_adjoint(self, at: Point, weights: Point) -> tuple[Point, Array]:
        flow, heat = self._solve(at, *self._both(weights), transposed=True)
        by_dirichlet = np.zeros_like(heat)
        by_dirichlet[self._heat.fixed] = heat[self._heat.fixed]
        heat[self._heat.fixed] = 0
        return dict(zip(self.outputs, (-heat, -flow), strict=True)), by_dirichlet
