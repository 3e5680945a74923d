"""Integrate a formula over cells and a stretch of time, however narrow its features are.

Bounds show where the formula is rough. Those boxes are halved until a Gauss rule serves, or until
what is left in doubt does not matter.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl.classes as node
from ufl.core.expr import Expr

from ...arrays import Array
from ...calculus import Call
from ...upstream import simplex_rule
from ..nodal.graph import NUMPY, ExpressionGraph, split_leaf
from ..symbols import Symbols, terminals
from ..values import Point, is_number
from .boxes import Boxes, Cells
from .intervals import INTERVALS, JUMP, Interval, exactly

# The uncertainty, as a share of the integral of the formula's size.
_SAFE = 0.04  # The error is at most a fifth of the uncertainty.
_TOLERABLE = 0.4
_BOUNDED = 1.5
_MOST_ROUNDS = 60
_FEW = 150  # So few boxes cost less than a round's overhead, and are halved several times over.
_INSET = 1 - 1e-9  # Keeps a jump on a box's edge out of the box.


@dataclass(frozen=True)
class Budget:
    """How many boxes a quadrature may spend, and the degrees of its fine and its cheap rule."""

    ordinary: int
    extended: int
    at_most: int
    fine_points: int
    degrees: tuple[int, int] = (7, 2)
    negligible: float = 1e-11
    skips_zeros: bool = True

    def finer(self) -> "Budget":
        return replace(
            self, ordinary=3 * self.ordinary, fine_points=2 * self.fine_points, degrees=(9, 4)
        )

    def is_enough(self, uncertainty: float, spent: float, rough_cells: float) -> bool:
        """The more boxes share the uncertainty, the more their errors cancel."""
        beyond = spent - 60 * rough_cells
        return (
            uncertainty <= self.negligible
            or (uncertainty <= _SAFE and spent > self.ordinary)
            or (uncertainty <= _TOLERABLE and beyond > self.extended)
            or (uncertainty <= _BOUNDED and beyond > 5 * self.extended)
            or beyond > self.at_most
        )


def coordinates_in(expression: Expr, symbols: Symbols) -> set[str]:
    """Which of these it varies with: "space", "time", "parameter", and "field" for all else."""
    found = set()
    for part in ExpressionGraph(expression).parts:
        leaf = split_leaf(part)[0]
        if isinstance(leaf, node.SpatialCoordinate):
            found.add("space")
        elif leaf is symbols.time or hasattr(symbols.records.get(leaf), "knots"):
            found.add("time")
        elif isinstance(leaf, fd.Function | fd.Constant) and is_number(leaf):
            found.add("parameter")
        elif type(part) not in NUMPY and not isinstance(part, node.RealValue | node.Zero | Call):
            found.add("field")
    return found


@dataclass(frozen=True)
class Samples:
    """A formula at the points of a rule. Each array is by time, place and box."""

    boxes: Boxes
    rule: tuple[Array, Array, Array]  # Barycentric places in a box, their weights, those in time.
    places: Array  # With the coordinates' axis in front.
    times: Array
    values: Array

    def by_corner(self, values: Array) -> Array:
        """By box, the integral of values at these points times each corner's basis function."""
        (barycentric, in_space, in_time), simplices = self.rule, self.boxes.simplices
        means = np.tensordot(in_time, values, 1) * simplices.mesh.circumferences(self.places[:, 0])
        in_box = (barycentric.T * in_space) @ means * self.boxes.measures
        return np.einsum("ib,bij->bj", in_box, simplices.barycentric)


@dataclass(frozen=True)
class Partition:
    """Boxes on each of which the rule of some degree serves. Those in ``jumps`` are still rough."""

    boxes: list[Boxes]
    jumps: Boxes
    degree: int
    uncertainty: float

    @property
    def is_resolved(self) -> bool:
        return self.uncertainty <= _BOUNDED


class Integrand:
    """Integrates adaptively an expression in the coordinates, the time, tables and numbers."""

    def __init__(self, expression: Expr, symbols: Symbols) -> None:
        self.graph = ExpressionGraph(expression)
        self.inputs = terminals(expression)
        self._time = symbols.time
        self._tables = {s: symbols.records[s] for s in self.inputs if s in symbols.records}

    def knots(self, start: float, end: float) -> Array:
        """The two times, and those between at which a table bends."""
        bends = [table.knots(start, end) for table in self._tables.values()]
        return np.array([start, *(np.unique(np.concatenate(bends)) if bends else ()), end])

    def values(self, at: Point, places: Array, times: Array) -> Array:
        """The first axis of the places is that of their coordinates."""

        def leaf(part: Expr) -> Any:
            whole, component = split_leaf(part)
            if isinstance(whole, node.SpatialCoordinate):
                return places[component[1]]
            if whole in self._tables:
                return self._tables[whole].at(times)
            return times if whole is self._time else self._number(part, at)

        values = self.graph.run(leaf, NUMPY)[-1]
        return np.broadcast_to(values, np.broadcast_shapes(places.shape[1:], times.shape))

    def ranges(self, at: Point, boxes: Boxes, *, by_axis: bool = False) -> list[Interval]:
        """Of each part of the graph."""
        middle, half = boxes.extent
        varying = np.c_[np.ones(len(half)), np.eye(len(half))][:, : None if by_axis else 1]

        def along(axis: int) -> Interval:
            reach = _INSET * varying[axis, :, None] * half[axis]
            return Interval(middle[axis] - reach, middle[axis] + reach)

        def leaf(part: Expr) -> Interval:
            whole, component = split_leaf(part)
            if isinstance(whole, node.SpatialCoordinate):
                return along(component[1])
            if whole in self._tables:
                ends = [self._tables[whole].at(end) for end in along(-1)[:2]]
                return Interval(np.minimum(*ends), np.maximum(*ends))
            return along(-1) if whole is self._time else exactly(self._number(part, at))

        return self.graph.run(leaf, _INTERVALS_OR_NUMBERS)

    def _number(self, part: Expr, at: Point) -> Any:
        if isinstance(part, node.RealValue | node.Zero):
            return np.float64(float(part))
        whole, component = split_leaf(part)
        values = at[whole][component]
        return values.flat[0] if values.size == 1 else values

    def partition(self, at: Point, cells: Cells, times: Array, budget: Budget) -> Partition:
        """Collective."""
        fresh, kept, settled, count = Boxes.over(cells, times), [], 0.0, 0.0
        waiting, estimates = fresh[0][:0], np.empty((3, 0))
        for rounds in range(_MOST_ROUNDS):
            newly_kept = 0
            for boxes in fresh:
                uncertainty, size, bound = estimate = self._estimate(at, boxes)
                is_rough = uncertainty != 0
                settled += size @ ~is_rough
                is_kept = ~is_rough & ((bound > 1e-30 * settled) | (not budget.skips_zeros))
                kept.append(boxes if is_kept.all() else boxes[is_kept])
                newly_kept += len(kept[-1])
                if is_rough.any():
                    waiting = Boxes.join([waiting, boxes[is_rough]])
                    estimates = np.hstack([estimates, estimate[:, is_rough]])
            own = [estimates[0].sum(), settled + estimates[1].sum(), len(waiting), newly_kept]
            all_uncertainty, whole, rough, all_kept = cells.ranks.comm.allreduce(np.array(own))
            count += all_kept
            if rounds == 0:
                given, first_rough = count + rough, rough
            spent = count + rough - given - 4 * first_rough
            share = (
                all_uncertainty / whole
                if whole > 1e-30 * all_uncertainty
                else np.inf
                if all_uncertainty
                else 0.0
            )
            if budget.is_enough(share, spent, first_rough) or rounds == _MOST_ROUNDS - 1:
                break
            chosen = estimates[0] > all_uncertainty / rough / 7
            fresh = list(self._split(at, waiting[chosen], 4 if rough < _FEW else 2).chunks())
            waiting, estimates = waiting[~chosen], estimates[:, ~chosen]
        points = 5 * len(_rule(cells.nodes.shape[1] - 1, budget.degrees[0])[1]) * (count + rough)
        is_fine = points <= budget.fine_points * (8 if first_rough else 1)
        every = list(Boxes.join([*kept, waiting]).chunks()) if first_rough else kept
        return Partition(every, waiting, budget.degrees[not is_fine], float(share))

    def _estimate(self, at: Point, boxes: Boxes) -> Array:
        """Rows: the uncertainty, the likely integral of the formula's size, and its bound."""
        found = self.ranges(at, boxes)[-1]
        middle = self.values(at, boxes.simplices.centres, boxes.extent[0][-1])
        likely, rough = np.abs(np.where(np.isfinite(middle), middle, 0)), found.roughness[0]
        with np.errstate(invalid="ignore"):
            width = found.width[0]
        # Near a pole that can be integrated, the integral is of the order of the middle's value.
        width = np.where(np.isfinite(width), width, 3 * likely + 1e-100)
        uncertainty = np.where(rough <= 1, 0, width * np.fmin(rough / 8, 1) ** 4)
        bound = np.where(np.isnan(found.size[0]) | np.isnan(middle), np.inf, found.size[0])
        return np.array([uncertainty, likely, bound]) * boxes.measures

    def _split(self, at: Point, boxes: Boxes, times: int) -> Boxes:
        parts = []
        for part in boxes.chunks():
            half = part.extent[1]
            roughness = self.ranges(at, part, by_axis=True)[-1].roughness
            # An axis that shows no roughness by itself may still share in it.
            blame = np.fmin(roughness[-len(half) :], JUMP) + 1e-3 * np.fmin(roughness[0], JUMP)
            steepness = np.divide(blame, half, out=np.zeros_like(half), where=half > 0)
            for _ in range(times):
                part, steepness = part.halved(steepness), np.tile(steepness, 2)
            parts.append(part)
        return Boxes.join(parts)

    def samples(self, at: Point, chunks: Iterable[Boxes], degree: int) -> Iterator[Samples]:
        """Not collective."""
        for boxes in filter(len, chunks):
            barycentric, in_space = _rule(boxes.simplices.barycentric.shape[1] - 1, degree)
            lasts = boxes.times[1, 0] > boxes.times[0, 0]
            moments, in_time = _rule(1, degree + (degree > 5) * 2 if lasts else 0)
            places = (barycentric @ boxes.simplices.corners)[:, None]
            times = (moments @ boxes.times)[:, None]
            values = self.values(at, places, times)
            yield Samples(boxes, (barycentric, in_space, in_time), places, times, values)

    def sweep(self, at: Point, cells: Cells, times: Array, budget: Budget) -> Iterator[Samples]:
        """Samples that integrate the formula over the cells, and average it over the times."""
        found = self.partition(at, cells, times, budget)
        return self.samples(at, found.boxes, found.degree)


_rule = cache(simplex_rule)


def _or_number(kind: type) -> Any:
    def apply(*operands: Interval) -> Interval:
        if all(operand.low is operand.high for operand in operands):
            return exactly(float(NUMPY[kind](*(operand.low.flat[0] for operand in operands))))
        return INTERVALS[kind](*operands)

    return apply


def _of_a_call(function: Any, argument: Interval, *numbers: Interval) -> Interval:
    """The calls in a formula for heat are integrals that rise."""
    low, high = (function(end, *(number.low.flat[0] for number in numbers)) for end in argument[:2])
    if argument.low is argument.high:
        return exactly(float(low.flat[0]))
    return Interval(np.minimum(low, high), np.maximum(low, high), argument.roughness)


_INTERVALS_OR_NUMBERS = {kind: _or_number(kind) for kind in INTERVALS} | {Call: _of_a_call}
