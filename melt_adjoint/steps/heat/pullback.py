"""Carry enthalpy along the characteristics of a given velocity."""

import gc
import itertools
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ...arrays import Array, Mask, Sparse, add, write
from ...errors import InputError, SolveError
from ...physics.domain import Domain
from ...taping.nodal.functions import NodalFunction
from ...taping.operation import Operation
from ...taping.symbols import Symbols
from ...taping.values import Point, Symbol, is_number
from ..sampling import Sampler
from .characteristics import BoundaryFacets

_COLLECT_EVERY = 25
_SHIFT = 1e-6  # Of the body's size.


@dataclass(frozen=True)
class Characteristics:
    """The feet of one step's characteristics, and the matrix that reads a function there."""

    feet: Array
    entered: Mask  # Whether a node takes the inflow.
    sampler: Sampler


class PullBack(Operation):
    """Semi-Lagrangian advection (Douglas and Russell, 1982; Pironneau, 1982), on the tape.

    It maps (time, step, enthalpy, inflow's enthalpy) to the enthalpy at x - step v(x, time).
    Without an inflow, a path that leaves the domain takes the value where it crosses the boundary.
    """

    def __init__(
        self, symbols: Symbols, domain: Domain, velocity: list[NodalFunction], *, inflow: bool
    ) -> None:
        self._components = velocity
        reads = list(dict.fromkeys(symbol for part in self._components for symbol in part.inputs))
        self._advected = symbols.variable("advected")
        super().__init__(
            symbols,
            [symbols.time, symbols.step, "old", *["inflow"] * inflow],
            [self._advected],
            [*reads, symbols.coordinates],
        )
        self._numbers = [s for s in reads if s in symbols.originals and is_number(s)]
        self.opaque |= symbols.roots(s for s in reads if s not in set(self._numbers))
        self.opaque |= symbols.roots([symbols.coordinates])
        self._inflow, self._size = inflow, domain.shortest_side
        self._boundary, self._traced = BoundaryFacets(domain), itertools.count(1)
        self._velocity = fd.Function(domain.mesh.coordinates.function_space())
        self.characteristics = symbols.memo([*reads, symbols.step], self._characteristics)

    def velocity(self, at: Point) -> Array:
        """A row for each owned node."""
        return np.stack([component(at) for component in self._components], axis=1)

    def _trace(self, velocity: Array, step: float) -> tuple[Array, Mask]:
        write(self._velocity, velocity.reshape(self._velocity.dat.data_ro.shape))
        with_halos = self._velocity.dat.data_ro_with_halos.reshape(-1, len(self._components))
        return self._boundary.trace(with_halos, step)

    def _characteristics(self, at: Point) -> Characteristics:
        feet, entered = self._trace(self.velocity(at), at[self.symbols.step][0])
        if next(self._traced) % _COLLECT_EVERY == 0:
            gc.collect()  # Located points refer to themselves, and Python is slow to free such.
        sampler = Sampler(self.symbols.space, feet)
        if self.symbols.ranks.any(~sampler.inside):
            raise SolveError("the foot of a characteristic was not found in the mesh")
        return Characteristics(feet, entered & self._inflow, sampler)

    def value(self, at: Point, previous: Point) -> Point:
        return {self._advected: self._read(self.characteristics(at).sampler.matrix, at, at)}

    def tangent(self, at: Point, directions: Point) -> Point:
        parts = [self._slope(at, by) * directions[by] for by in self._numbers if by in directions]
        if "old" in directions or "inflow" in directions:
            parts.append(self._read(self.characteristics(at).sampler.matrix, at, directions))
        return {self._advected: add(parts)} if parts else {}

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        traced, weight, gradient = self.characteristics(at), weights[self._advected], Point()
        for by in wanted:
            if isinstance(by, str):
                rows = traced.entered == (by == "inflow")
                gradient[by] = traced.sampler.matrix.times(weight * rows, transposed=True)
            else:
                gradient[by] = np.array([self.symbols.ranks.dot(weight, self._slope(at, by))])
        return gradient

    def second_order(
        self,
        at: Point,
        directions: Point,
        weights: Point,
        weight_changes: Point,
        wanted: list[Symbol],
    ) -> Point:
        if set(self._numbers) & {*wanted, *directions}:
            raise InputError("flow.velocity: has no second derivative by the numbers in it.")
        return self.adjoint(at, weight_changes, wanted)

    def _read(self, matrix: Sparse, at: Point, fields: Point) -> Array:
        entered = self.characteristics(at).entered
        return add(
            matrix.times(fields[name]) * (entered == (name == "inflow"))
            for name in ("old", "inflow")
            if name in fields
        )

    def _slope(self, at: Point, by: Symbol) -> Array:
        """By a number in the velocity: how far each foot moves, times the enthalpy's slope there.

        A foot moves in a straight line, even along a wall, so a small shift gives its pace.
        """
        traced, step = self.characteristics(at), at[self.symbols.step][0]
        slopes = [part.derivative(by) for part in self._components]
        still = np.zeros(len(traced.feet))
        change = np.stack([slope(at) if slope else still for slope in slopes], axis=1)
        if not (fastest := self.symbols.ranks.max(np.abs(change))):
            return still
        shift = _SHIFT * self._size / (fastest * step)
        pace = (self._trace(self.velocity(at) + shift * change, step)[0] - traced.feet) / shift
        gradients = enumerate(traced.sampler.gradients)
        return add(pace[:, axis] * self._read(matrix, at, at) for axis, matrix in gradients)
