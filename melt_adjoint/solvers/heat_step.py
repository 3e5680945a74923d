"""The implicit heat step as an operation on the tape."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..physics.equation import HeatEquation
from .arrays import Array, Mask
from .functional import Composition
from .linear import Jacobian, LinearSolver
from .newton import Linearisation, Newton
from .pointwise import NodalFunction
from .symbols import Point, Symbol, Symbols, add_to
from .tape import Operation


class HeatStep(Operation):
    """(time, carried enthalpy, flux, enthalpy at the fixed nodes) -> enthalpy.

    With a multiplier in place of the test function the equation is a scalar form. Its gradient by
    the multiplier is the residual, and its other gradients are those of the adjoint.
    """

    def __init__(
        self,
        symbols: Symbols,
        equation: HeatEquation,
        molten: Expr,
        volumes: Array,
        fixed: Mask,
        petsc: Mapping[str, Any],
    ) -> None:
        self._enthalpy, self._carried = equation.enthalpy, equation.carried
        self._held = symbols.variable("held")
        self._multiplier = symbols.variable("multiplier")
        form = symbols.adopt(ufl.replace(equation.residual, {equation.test: self._multiplier}))
        closures = {variable: symbols.adopt(law) for variable, law in equation.closures.items()}
        self._form = Composition(form, closures, symbols)
        self._molten = NodalFunction(symbols.adopt(molten), symbols)
        inputs = [symbols.time, equation.carried, equation.flux, self._held]
        super().__init__(symbols, inputs, [self._enthalpy], self._form.inputs + self._molten.inputs)

        self._fixed = np.flatnonzero(fixed)
        self._zero = np.zeros_like(volumes)
        dimension = symbols.space.mesh().geometric_dimension
        self.linear = LinearSolver(symbols.ranks, fixed, dimension, petsc)
        self.newton = Newton(symbols.ranks, self.linear, volumes, ~fixed)

    def value(self, at: Point, previous: Point) -> Point:
        def linearise(enthalpy: Array) -> Linearisation:
            trial = at | {self._enthalpy: enthalpy}
            residual, jacobian = self.residual(trial), self._jacobian(trial)
            gap = enthalpy[self._fixed] - at[self._held][self._fixed]
            residual[self._fixed] = jacobian.diagonal[self._fixed] * gap
            return Linearisation(residual, jacobian, self._size(trial, least))

        guess = np.array(previous.get(self._enthalpy, at[self._carried]))
        guess[self._fixed] = at[self._held][self._fixed]
        molten = np.maximum(self._molten(at), 1e-300)
        least = self.symbols.ranks.max(molten) + self.symbols.ranks.max(np.abs(at[self._carried]))
        return {self._enthalpy: self.newton.solve(linearise, guess, molten)}

    def residual(self, at: Point) -> Array:
        """The heat that each node lacks, per time. At a fixed node the boundary supplies it."""
        at[self._multiplier] = self._zero
        return self._form.form.gradient(self._form.close(at), self._multiplier)  # type: ignore[return-value]

    def tangent(self, at: Point, directions: Point) -> Point:
        jacobian = self._jacobian(at)
        moved = {symbol: d for symbol, d in directions.items() if symbol is not self._held}
        change = self._form.curvature(at, moved, [self._multiplier]).get(
            self._multiplier, self._zero
        )
        load = -change
        load[self._fixed] = (jacobian.diagonal * directions.get(self._held, 0))[self._fixed]
        return {self._enthalpy: self.linear.solve(jacobian, load)}

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        multiplier, by_held = self._solve_adjoint(at, weights[self._enthalpy])
        at["adjoint"] = weights[self._enthalpy].copy(), multiplier
        others = [symbol for symbol in wanted if symbol is not self._held]
        return self._form.gradient(at | {self._multiplier: multiplier}, others) | by_held

    def second_order(
        self,
        at: Point,
        directions: Point,
        weights: Point,
        weight_changes: Point,
        wanted: list[Symbol],
    ) -> Point:
        weight = weights.get(self._enthalpy, self._zero)
        if "adjoint" not in at or not self.symbols.ranks.same(at["adjoint"][0], weight):
            self.adjoint(at, {self._enthalpy: weight}, [])
        at[self._multiplier] = at["adjoint"][1]
        moved = {symbol: d for symbol, d in directions.items() if symbol is not self._held}
        others = [symbol for symbol in wanted if symbol is not self._held]
        bending = self._form.curvature(at, moved, [self._enthalpy, *others])
        load = weight_changes[self._enthalpy] + bending.pop(self._enthalpy, 0)
        change, by_held = self._solve_adjoint(at, load)
        return (
            add_to(bending, self._form.gradient(at | {self._multiplier: change}, others)) | by_held
        )

    def _solve_adjoint(self, at: Point, weight: Array) -> tuple[Array, Point]:
        """The multiplier of the free nodes, and the gradient by the values at the fixed ones."""
        jacobian = self._jacobian(at)
        multiplier = -self.linear.solve(jacobian, weight, transposed=True)
        by_held = np.zeros_like(multiplier)
        by_held[self._fixed] = -jacobian.diagonal[self._fixed] * multiplier[self._fixed]
        multiplier[self._fixed] = 0
        return multiplier, {self._held: by_held}

    def _jacobian(self, at: Point) -> Jacobian:
        if "jacobian" not in at:
            at.setdefault(self._multiplier, self._zero)
            self._form.close(at)
            storage = self._form.form.matrix(at, self._multiplier, self._enthalpy)
            assert storage is not None
            diagonal, couplings = storage.diagonals[0], []
            for closure in self._form.closures.functions:
                matrix = self._form.form.matrix(at, self._multiplier, closure)
                slope = self._form.closures.slope(at, closure, self._enthalpy)
                if matrix is not None and slope is not None:
                    diagonal = sum((part * slope for part in matrix.diagonals), diagonal)
                    couplings += [(part, slope) for part in matrix.couplings]
                    at["parts", closure] = matrix, slope
            at["jacobian"] = Jacobian(diagonal, couplings)
        return at["jacobian"]

    def _size(self, at: Point, least: float) -> Array:
        """The size of the terms in each row, to which its rounding error is proportional."""
        largest = self.symbols.ranks.max
        enthalpy = largest(np.abs(at[self._enthalpy])) + least
        size = np.abs(at["jacobian"].diagonal) * enthalpy
        for closure in self._form.closures.functions:
            if ("parts", closure) in at:
                matrix, slope = at["parts", closure]
                scale = largest(np.abs(at[closure])) + largest(np.abs(slope)) * enthalpy
                for diagonal in (*matrix.diagonals, *(part.diagonal for part in matrix.couplings)):
                    size += np.abs(diagonal) * scale
        return size
