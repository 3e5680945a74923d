"""The mean of a formula round each node and over each step, as a derived symbol."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

import firedrake as fd
import numpy as np
import ufl.classes as node
from ufl.core.expr import Expr

from ...arrays import Array, place_name
from ...calculus import slope_of
from ...errors import InputError, warn_about
from ..jacobians import RowScaling
from ..symbols import Symbols
from ..values import Memo, Point, Symbol
from .boxes import Boxes, Cells, SinglePoint
from .integrand import Budget, Integrand, Samples, coordinates_in
from .shape import ShapeSlopes

_ONCE = Budget(ordinary=30_000, extended=200_000, at_most=1_000_000, fine_points=100_000_000)
_IN_TIME = Budget(ordinary=1_000, extended=20_000, at_most=400_000, fine_points=200_000)
_MOVING = replace(_IN_TIME, negligible=1e-4)


class Mean:
    """Averages a formula round each node and over each step, with derivatives by its numbers.

    ``symbol`` is a P1 function: the formula's load on each node, over its value in ``sizes``.
    Without ``cells`` it is a number, the mean in time alone. With ``at_instant`` the formula is
    taken at the time, and not over the step that ends then. ``name`` is for messages. A ``finer``
    mean has other rules, and serves to check the usual one.
    """

    def __init__(
        self,
        name: str,
        expression: Expr,
        symbols: Symbols,
        cells: Cells | None = None,
        sizes: fd.Function | None = None,
        *,
        at_instant: bool = False,
        finer: bool = False,
        warns: bool = True,
    ) -> None:
        self._name, self._expression, self._symbols = name, expression, symbols
        self._at_rest, self._sizes = cells or SinglePoint([0.0]), sizes
        shape = [symbols.coordinates, sizes] if cells and sizes is not None else []
        self._cells = symbols.memo(shape[:1], self._moved if shape else lambda at: self._at_rest)
        self._integrand = Integrand(expression, symbols)
        in_time = "time" in coordinates_in(expression, symbols)
        self._lasts = in_time and not at_instant
        budget = _ONCE if not in_time else _MOVING if cells else _IN_TIME
        self._budget = budget.finer() if finer else budget
        clock = [symbols.time] * in_time + [symbols.step] * self._lasts
        self._inputs = list(dict.fromkeys([*self._integrand.inputs, *clock, *shape]))
        self._slopes: dict[tuple[Symbol, ...], Memo[Array]] = {}
        self._has_warned = not warns
        self.symbol = symbols.derive(
            self._inputs,
            partial(self._of, self._integrand),
            fd.Function(symbols.space) if cells else symbols.number(),
            self._slope,
        )
        for by, jacobian in zip(shape, (self._by_shape, self._by_sizes), strict=False):
            symbols.jacobians[self.symbol, by] = symbols.memo(self._inputs, jacobian)

    def _moved(self, at: Point) -> Cells:
        points, cells = (
            self._symbols.placement.with_halos(at[self._symbols.coordinates]),
            self._at_rest,
        )
        return cells if cells.ranks.same(points, cells.points) else cells.moved(points)

    def _divisors(self, at: Point) -> Array:
        sizes = np.ones(1) if self._sizes is None else at[self._sizes]
        return np.where(sizes > 0, sizes, np.inf)

    def _by_sizes(self, at: Point) -> RowScaling:
        return RowScaling(-self._symbols.derived[self.symbol](at) / self._divisors(at))

    def _by_shape(self, at: Point) -> RowScaling:
        integrand, times, cells = self._integrand, self._times(at), self._cells(at)

        def loads(apart: Cells) -> Array:
            found = integrand.partition(at, apart, times, self._budget)
            return self._gather(apart, integrand.samples(at, found.boxes, found.degree))

        uncertainty = integrand.partition(at, cells, times, self._budget).uncertainty
        return RowScaling(1 / self._divisors(at), ShapeSlopes(cells, loads, uncertainty))

    def _times(self, at: Point) -> Array:
        end = at[self._symbols.time][0] if self._symbols.time in at else 0.0
        if not self._lasts:
            return np.array([end, end])
        start = end - at[self._symbols.step][0]
        return self._integrand.knots(start * (abs(start) > 1e-14 * abs(end)), end)

    def _of(self, integrand: Integrand, at: Point) -> Array:
        partition = integrand.partition(at, cells := self._cells(at), self._times(at), self._budget)
        sums = self._gather(cells, integrand.samples(at, partition.boxes, partition.degree))
        if not partition.is_resolved and not self._has_warned:
            self._has_warned = True
            warn_about(
                self._name,
                "varies too finely to be integrated to 1%, so the heat that it "
                "gives is a guess. Use a finer mesh or a shorter time.step, or give its mean.",
            )
        return cells.owned(sums) / self._divisors(at)

    def _gather(self, cells: Cells, parts: Iterator[Samples]) -> Array:
        sums, troubles = np.zeros(len(cells.points)), []
        for part in parts:
            loads = part.by_corner(part.values)
            sums += cells.to_nodes(part.boxes.simplices.cells, loads)
            if not np.isfinite(loads).all():
                middles = part.boxes.extent[0].T
                troubles.append(middles[~np.isfinite(loads).all(axis=1)][0])
        if cells.ranks.any(bool(troubles)):
            *place, time = next(found[0] for found in cells.ranks.comm.allgather(troubles) if found)
            where = [place_name(place)] * (not isinstance(cells, SinglePoint))
            raise InputError(
                f"{self._name}: gives NaN or infinity near "
                f"{', '.join(where + [f't = {time:g}'] * self._lasts)}. Look for a root or "
                "logarithm of a negative number, a division by zero or an overflow."
            )
        return sums

    def _slope(self, at: Point, *by: Symbol) -> Array:
        if by not in self._slopes:
            smooth = Integrand(reduce(slope_of, by, self._expression), self._symbols)
            jumps = {symbol: _Jumps(self._integrand, symbol, self._symbols) for symbol in by}
            self._slopes[by] = self._symbols.memo(
                self._inputs, partial(self._differentiate, smooth, jumps, len(by))
            )
        return self._slopes[by](at)

    def _differentiate(
        self, smooth: Integrand, jumps: dict[Symbol, "_Jumps"], order: int, at: Point
    ) -> Array:
        """The slope at points knows nothing of a jump that moves, so that takes a difference."""
        for by, jump in jumps.items():
            if not jump.can_move:
                continue
            found = self._integrand.partition(at, self._cells(at), self._times(at), self._budget)
            if not (crossing := jump.crossing(at, found.jumps)):
                continue
            if order > 1:
                raise InputError(f"{self._name}: has no second derivative by the place of a jump.")
            # Far more than the boxes, whose errors it magnifies, and far less than the feature.
            change = crossing * np.clip(0.5 / np.sqrt(found.uncertainty), 2, 1e5)
            less, more = (
                self._of(self._integrand, at | {by: at[by] + sign * change}) for sign in (-1, 1)
            )
            return (more - less) / (2 * change)
        return self._of(smooth, at)


class _Jumps:
    """The comparisons in a formula that a parameter takes part in."""

    def __init__(self, integrand: Integrand, by: Symbol, symbols: Symbols) -> None:
        self._integrand, graph = integrand, integrand.graph
        #: For each: its place in the graph, its sides' places, and their gap's slope.
        self._tests = []
        for slot, part in enumerate(graph.parts):
            if isinstance(part, node.LT | node.LE | node.GT | node.GE):
                slope = slope_of(part.ufl_operands[0] - part.ufl_operands[1], by)
                if not isinstance(slope, node.Zero):
                    self._tests.append((slot, graph.operands[slot], Integrand(slope, symbols)))
        self.can_move = bool(self._tests)

    def crossing(self, at: Point, boxes: Boxes) -> float:
        """The change that takes a jump across a typical one of the boxes; 0 if none is cut."""
        ranges, found = self._integrand.ranges(at, boxes), []
        for slot, (left, right), slope in self._tests:
            speed = np.abs(slope.values(at, boxes.simplices.centres, boxes.extent[0][-1]))
            is_cut = (ranges[slot].width[0] > 0) & (speed > 0)
            width = np.broadcast_to((ranges[left].width + ranges[right].width)[0], is_cut.shape)
            found.append(width[is_cut] / speed[is_cut])
        crossings = np.concatenate(boxes.simplices.mesh.ranks.comm.allgather(np.concatenate(found)))
        return float(np.median(crossings)) if len(crossings) else 0.0
