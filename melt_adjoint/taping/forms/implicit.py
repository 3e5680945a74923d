"""The derivatives of an operation that solves equations."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from ...arrays import Array
from ..operation import Operation
from ..symbols import Symbols
from ..values import Point, Symbol, add_to
from .composition import Composition


class Implicit(Operation):
    """An operation that solves equations, differentiated by the implicit function theorem.

    Each equation has a multiplier. With those in place of the test functions, the equations add up
    to a Lagrangian. Its gradients by the multipliers are the residuals, and its other gradients
    those of the adjoint. The input ``dirichlet`` gives the first unknown where it is fixed.
    """

    def __init__(
        self,
        symbols: Symbols,
        inputs: Sequence[Symbol],
        multipliers: dict[Symbol, Symbol],
        form: Composition,
        dirichlet: Symbol,
        reads: Iterable[Symbol] = (),
    ) -> None:
        super().__init__(symbols, inputs, list(multipliers), [*form.inputs, *reads])
        self.form = form
        self._multipliers = multipliers
        self._no_multipliers = {m: symbols.zero(m) for m in multipliers.values()}
        self._dirichlet = dirichlet

    @abstractmethod
    def solve_tangent(self, at: Point, loads: Point, dirichlet: Array | float) -> Point:
        """By unknown, the changes that balance the loads, and the Dirichlet values' change."""

    @abstractmethod
    def solve_adjoint(self, at: Point, weights: Point) -> tuple[Point, Array]:
        """The multipliers for these weights, by unknown; and the gradient by ``dirichlet``."""

    def tangent(self, at: Point, directions: Point) -> Point:
        at = self.closed(at)
        changes = self.form.curvature(at, self._free(directions), list(self._multipliers.values()))
        loads = {unknown: -changes[m] for unknown, m in self._multipliers.items() if m in changes}
        if not loads and self._dirichlet not in directions:
            return {}
        batch = (next(iter(loads.values())) if loads else directions[self._dirichlet]).shape[:-1]
        zeros = {u: np.zeros((*batch, len(self.symbols.zero(u)))) for u in self.outputs}
        return self.solve_tangent(at, zeros | loads, directions.get(self._dirichlet, 0.0))

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        at = self.closed(at)
        multipliers, by_dirichlet = self.solve_adjoint(at, weights)
        gradient = self.form.gradient(self._with(at, multipliers), self._others(wanted))
        return gradient | {self._dirichlet: by_dirichlet}

    def second_order(
        self,
        at: Point,
        directions: Point,
        weights: Point,
        weight_changes: Point,
        wanted: list[Symbol],
    ) -> Point:
        at = self.closed(at)
        multipliers, _ = self.solve_adjoint(at, weights)
        bending = self.form.curvature(
            self._with(at, multipliers),
            self._free(directions),
            [*self.outputs, *self._others(wanted)],
        )
        loads = {unknown: bending.pop(unknown) for unknown in self.outputs if unknown in bending}
        return add_to(bending, self.adjoint(at, add_to(loads, weight_changes), wanted))

    def closed(self, at: Point) -> Point:
        """The point, with all else that the form reads. Its multipliers are zero."""
        return self.form.close(at | self._no_multipliers)

    def _with(self, at: Point, multipliers: Point) -> Point:
        return at | {self._multipliers[unknown]: value for unknown, value in multipliers.items()}

    def _others(self, wanted: list[Symbol]) -> list[Symbol]:
        return [symbol for symbol in wanted if symbol is not self._dirichlet]

    def _free(self, directions: Point) -> Point:
        return {
            symbol: change for symbol, change in directions.items() if symbol is not self._dirichlet
        }
