"""The implicit heat step as an operation on the tape."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl

from ...arrays import Array, Mask, add
from ...linear.jacobian import Jacobian, LinearSolver
from ...physics.equation import HeatEquation
from ...physics.phase import PhaseLaw
from ...physics.problem import Problem
from ...taping.forms.assembly import Matrix
from ...taping.forms.implicit import Implicit
from ...taping.nodal.functions import NodalFunction
from ...taping.symbols import Symbols
from ...taping.values import Point, Symbol
from ..equipment.coupling import WithEquipment, composition
from ..equipment.step import EquipmentStep
from .linearisation import Linearisation
from .newton import Newton


class _JacobianTerm(NamedTuple):
    """The residual's derivative by a function, and that function's by the enthalpy."""

    function: Symbol
    matrix: Matrix
    slope: Array


class HeatStep(Implicit):
    """One implicit step: (time, step, advected enthalpy, flux, past, Dirichlet values) -> enthalpy.

    The past stands for all in the equation's ``past``.
    """

    def __init__(
        self,
        symbols: Symbols,
        problem: Problem,
        equation: HeatEquation,
        law: PhaseLaw,
        volumes: Array,
        fixed: Mask,
        petsc: Mapping[str, Any],
    ) -> None:
        self._enthalpy, self._advected = equation.enthalpy, equation.advected
        self.multiplier = symbols.variable("multiplier")
        self.lagrangian = symbols.adopt(
            ufl.replace(equation.residual, {equation.test: self.multiplier})
        )
        self.closures = {
            variable: symbols.adopt(rule) for variable, rule in equation.closures.items()
        }
        self.molten = NodalFunction(symbols.adopt(law.molten), symbols)
        level = ufl.max_value(abs(law.solidus), abs(equation.level))
        self._level = NodalFunction(symbols.adopt(level), symbols)
        self._potentials = set(equation.potentials)
        self._unordered = {equation.solid_fraction, *equation.of_temperature} - self._potentials
        dirichlet = symbols.variable("dirichlet")
        clock, past = (
            [symbols.time, symbols.step],
            [symbols.adopt(f) for f in equation.past.values()],
        )
        self.equipment = None
        if problem.circuit:
            self.equipment = EquipmentStep(symbols, problem, equation, self.closures, clock + past)
        super().__init__(
            symbols,
            [*clock, equation.advected, equation.flux, *past, dirichlet],
            {self._enthalpy: self.multiplier},
            composition(self.lagrangian, self.closures, symbols, self.equipment),
            dirichlet,
            [*self.molten.inputs, *self._level.inputs],
        )
        #: A chance to stop a long computation, by raising.
        self.before_solve: Callable[[], None] = lambda: None
        self.fixed = np.flatnonzero(fixed)
        dimension = symbols.space.mesh().geometric_dimension
        self.linear = LinearSolver(symbols.ranks, fixed, dimension, petsc)
        self.newton = Newton(symbols.ranks, self.linear, volumes, ~fixed)
        self._slack = 0.0
        #: Whether a step is solved several times for one end, each a guess for the next.
        self.repeats = False
        self._latest: tuple[float, Array] | None = None

    @contextmanager
    def inexactly(self, tolerance: float) -> Iterator[None]:
        """Solve only as closely as a search needs, whose plan may be off by this share."""
        self._slack = min(tolerance, 1e-2) / 100
        # Near its minimum, the cost changes with the square of the plan's error.
        self.newton.allowance = 10 * self._slack**2
        try:
            yield
        finally:
            self._slack = self.newton.allowance = 0.0

    def value(self, at: Point, previous: Point) -> Point:
        self.before_solve()
        ranks, fixed = self.symbols.ranks, self.fixed
        dirichlet = at[self._dirichlet][fixed]
        molten = np.maximum(self.molten(at), 1e-300)
        least = ranks.max(molten) + ranks.max(np.abs(at[self._advected]))
        level = ranks.max(self._level(at)) if self._potentials else 0.0

        def linearise(enthalpy: Array) -> Linearisation:
            trial = self.closed(at | {self._enthalpy: enthalpy})
            terms = self._jacobian_terms(trial)
            residual, jacobian = self._residual(trial).copy(), self._jacobian(trial, terms)
            residual[fixed] = jacobian.diagonal[fixed] * (enthalpy[fixed] - dirichlet)
            size = self._size(trial, jacobian, terms, least, level)
            own_terms = partial(self._own_terms, trial, terms)
            stored = self._storage(trial), at[self._advected]
            return Linearisation(
                ranks, enthalpy, molten, residual, jacobian, size, *stored, own_terms
            )

        time, start = float(at[self.symbols.time][0]), at[self._advected]
        if self._latest is not None and self._latest[0] == time:
            start = self._latest[1]
        guess = np.array(previous.get(self._enthalpy, start))
        guess[fixed] = dirichlet
        found = self.newton.solve(linearise, guess)
        self._latest = (time, found) if self.repeats else None
        return {self._enthalpy: found}

    def _own_terms(
        self, at: Point, terms: list[_JacobianTerm], enthalpy: Array
    ) -> tuple[Array, Array]:
        """For a `Linearisation`, from the terms in those functions that rise with the enthalpy."""
        closures, there = self.form.closures, at | {self._enthalpy: enthalpy}
        slope = self._storage(at)
        rise = slope * (enthalpy - at[self._enthalpy])
        for function, matrix, _ in terms:
            if function not in self._unordered:
                weight = add([*matrix.diagonals, *(part.diagonal for part in matrix.couplings)])
                weight = np.maximum(weight, 0)
                rise = rise + weight * (closures.functions[function](there) - at[function])
                if (steepness := closures.slope(there, function, self._enthalpy)) is not None:
                    slope = slope + weight * steepness
        return rise, slope

    def residual(self, at: Point) -> Array:
        """Each node's heat imbalance, per time. At a fixed node it is the boundary's heat flow."""
        return self._residual(self.closed(at))

    def _residual(self, at: Point) -> Array:
        residual = self.form.form.gradient(at, self.multiplier)
        assert residual is not None
        return residual

    def solve_tangent(self, at: Point, loads: Point, dirichlet: Array | float) -> Point:
        jacobian = self.jacobian(at)
        load = loads[self._enthalpy]
        load[..., self.fixed] = (jacobian.diagonal * dirichlet)[..., self.fixed]
        return {self._enthalpy: self.linear.solve(jacobian, load)}

    def solve_adjoint(self, at: Point, weights: Point) -> tuple[Point, Array]:
        jacobian = self.jacobian(at)
        weight = weights.get(self._enthalpy, self.symbols.zero(self._enthalpy))
        multiplier = -self.linear.solve(jacobian, weight, transposed=True, slack=self._slack)
        by_dirichlet = np.zeros_like(multiplier)
        by_dirichlet[self.fixed] = -jacobian.diagonal[self.fixed] * multiplier[self.fixed]
        multiplier[self.fixed] = 0
        return {self._enthalpy: multiplier}, by_dirichlet

    def jacobian(self, at: Point) -> Jacobian:
        """The derivative of the residual by the enthalpy, at a point that is `closed`."""
        return self._jacobian(at, self._jacobian_terms(at))

    def _jacobian_terms(self, at: Point) -> list[_JacobianTerm]:
        form, closures, terms = self.form.form, self.form.closures, []
        for closure in closures.functions:
            matrix = form.matrix(at, self.multiplier, closure)
            slope = closures.slope(at, closure, self._enthalpy)
            if matrix is not None and slope is not None:
                terms.append(_JacobianTerm(closure, matrix, slope))
        return terms

    def _storage(self, at: Point) -> Array:
        storage = self.form.form.matrix(at, self.multiplier, self._enthalpy)
        assert storage is not None
        return storage.diagonals[0]

    def _jacobian(self, at: Point, terms: list[_JacobianTerm]) -> Jacobian:
        lumped = [diagonal * term.slope for term in terms for diagonal in term.matrix.diagonals]
        couplings = [(matrix, term.slope) for term in terms for matrix in term.matrix.couplings]
        feedback = None
        if isinstance(self.form, WithEquipment) and self.form.touches_the_body:
            feedback = self.form.feedback(at, self.multiplier, self.fixed)
        return Jacobian(add([self._storage(at), *lumped]), couplings, feedback)

    def _size(
        self, at: Point, jacobian: Jacobian, terms: list[_JacobianTerm], least: float, level: float
    ) -> Array:
        """The size of the terms in each row, to which its rounding error is proportional."""
        largest = self.symbols.ranks.max
        enthalpy = largest(np.abs(at[self._enthalpy])) + least
        size = np.abs(jacobian.diagonal) * enthalpy
        for function, matrix, slope in terms:
            scale = largest(np.abs(at[function])) + largest(np.abs(slope)) * enthalpy
            # A potential is a difference of temperatures, and is rounded as they are.
            scale += level * (function in self._potentials)
            for diagonal in (*matrix.diagonals, *(part.diagonal for part in matrix.couplings)):
                size += np.abs(diagonal) * scale
        return size
