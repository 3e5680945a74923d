"""Evaluate the calls of `calculus` on arrays. Each meaning is a function of its ``operands``."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from ...arrays import Array
from ...calculus import Call, Lookup, Primitive, Root, slope_of
from ..quadrature.intervals import INTERVALS, Interval, exactly

_MOST_STEPS = 200
_NEWTON_STEPS = 8  # After so many, every other step halves the bracket.
_TOLERANCE = 1e-11
# A grid's interval is halved while the formula bends by the first share of its value there, or may
# have a peak of the second between the samples; but only so often, and so many at a time.
_BENT, _HIDDEN, _MOST_HALVINGS, _MOST_HALVED = 1e-5, 0.02, 30, 100_000

#: Makes a `ExpressionGraph`, which itself needs the meanings of the calls in it.
Compiler = Callable[[Expr], Any]


def meaning(call: Call, compiler: Compiler) -> Any:
    if call.meaning is None:
        kind: Any = {Lookup: _Interpolant, Primitive: _Antiderivative, Root: _RootFinder}.get(
            type(call), _Identity
        )
        call.meaning = kind(call, compiler)
    return call.meaning


class _Identity:
    """Evaluates a call that only marks its operand."""

    def __init__(self, call: Call, compiler: Compiler) -> None:
        self.operands = call.parts

    def __call__(self, values: Array) -> Array:
        return values


class _Interpolant:
    """Evaluates a `Lookup`: a piecewise linear table, or its slope."""

    def __init__(self, call: Lookup, compiler: Compiler) -> None:
        self.operands, self._call = call.parts, call
        self._slopes = np.r_[0, np.diff(call.values) / np.diff(call.knots), 0]

    def __call__(self, at: Array) -> Array:
        call = self._call
        if call.is_slope:
            return self._slopes[call.knots.searchsorted(at, "right")]
        return np.interp(at, call.knots, call.values)


class _Univariate:
    """An expression as a function of one variable, and of its largest parts that lack it."""

    def __init__(self, expression: Expr, variable: Expr, compiler: Compiler) -> None:
        graph, varies = compiler(expression), list[bool]()
        for part, operands in zip(graph.parts, graph.operands, strict=True):
            varies.append(part is variable or any(varies[slot] for slot in operands))
        self._steps = [
            (slot, graph.function(slot), operands)
            for slot, operands in enumerate(graph.operands)
            if varies[slot] and operands
        ]
        needed = {len(varies) - 1, *(slot for _, _, operands in self._steps for slot in operands)}
        self._given = sorted(slot for slot in needed if not varies[slot])
        self.operands = [graph.parts[slot] for slot in self._given]
        self._variable = [slot for slot, part in enumerate(graph.parts) if part is variable]
        self._last, self._kinds = len(varies) - 1, [type(part) for part in graph.parts]

    def __call__(self, variable: Array, operands: Sequence[Any]) -> Array:
        slots = dict(zip(self._given, operands, strict=True)) | dict.fromkeys(
            self._variable, variable
        )
        for slot, function, needs in self._steps:
            slots[slot] = function(*[slots[need] for need in needs])
        return slots[self._last] + np.zeros_like(variable)

    def bounds(self, low: Array, high: Array, numbers: Sequence[float]) -> Interval:
        """Over some intervals, in each of which any table is straight."""
        slots = dict(zip(self._given, map(exactly, numbers), strict=True))
        slots |= dict.fromkeys(self._variable, Interval(low[None], high[None]))
        for slot, function, needs in self._steps:
            operands = [slots[need] for need in needs]
            if (rule := INTERVALS.get(self._kinds[slot])) is not None:
                slots[slot] = rule(*operands)
            else:
                ends = function(operands[0].low), function(operands[0].high)
                slots[slot] = Interval(np.minimum(*ends), np.maximum(*ends))
        return slots[self._last]

    def resolving(self, grid: Array, numbers: Sequence[float]) -> Array:
        """The grid, with more points where it is too coarse for this positive formula."""
        points, low, high = [grid], grid[:-1], grid[1:]
        for _ in range(_MOST_HALVINGS):
            middle = (low + high) / 2
            samples = np.array([self(at, numbers) for at in (low, middle, high)])
            least, most, _ = self.bounds(low, high, numbers)
            hidden = np.fmax(most[0] - samples.max(axis=0), samples.min(axis=0) - least[0])
            bent = np.abs(samples.mean(axis=0) - samples[1])
            is_coarse = (hidden > _HIDDEN * samples[1]) | (bent > _BENT * samples[1])
            if not 0 < is_coarse.sum() <= _MOST_HALVED:
                break
            points.append(middle := middle[is_coarse])
            low, high = np.r_[low[is_coarse], middle], np.r_[middle, high[is_coarse]]
        return np.unique(np.concatenate(points))


class _Antiderivative:
    """Evaluates a `Primitive`, by the trapezoidal rule on a grid that resolves its integrand."""

    def __init__(self, call: Primitive, compiler: Compiler) -> None:
        integrand, guide, at = call.parts
        self._formula, self._order = _Univariate(integrand, call.variable, compiler), call.order
        self._guide, self._points = _Univariate(guide, call.variable, compiler), call.grid
        self.operands = [at, *self._formula.operands, *self._guide.operands]
        self._made_for: list[float] | None = None
        self._operands: Sequence[Any] = ()

    def __call__(self, at: Array, *operands: Any) -> Array:
        if self._made_for is None or not all(map(operator.is_, operands, self._operands)):
            if (numbers := [float(np.ravel(number)[0]) for number in operands]) != self._made_for:
                self._tabulate(numbers)
            self._made_for, self._operands = numbers, operands
        place = self._grid.searchsorted(at, "right")
        start = np.maximum(place - 1, 0)
        along, rise = at - self._grid[start], self._slopes[place]
        if self._order:
            return (
                self._values[start] + rise * along
                if self._order == 1
                else rise * (self._order == 2)
            )
        return self._sums[start] + along * (self._values[start] + rise * along / 2)

    def _tabulate(self, numbers: list[float]) -> None:
        points, count = self._points, len(self._formula.operands)
        if points.refined is None or points.refined_for != numbers[count:]:
            points.refined = self._guide.resolving(points.given, numbers[count:])
            points.refined_for = numbers[count:]
        self._grid, widths = points.refined, np.diff(points.refined)
        self._values = values = self._formula(self._grid, numbers[:count])
        self._slopes = np.r_[0, np.diff(values) / widths, 0]
        # Summed outwards, so that what the formula does far away cannot spoil the digits nearby.
        areas = (values[1:] + values[:-1]) / 2 * widths
        middle = self._grid.searchsorted(points.given[len(points.given) // 2])
        self._sums = np.r_[-areas[middle - 1 :: -1].cumsum()[::-1], 0, areas[middle:].cumsum()]


class _RootFinder:
    """Evaluates a `Root`, by Newton's method at each node, kept within a bracket."""

    def __init__(self, call: Root, compiler: Compiler) -> None:
        residual, *self.operands = call.parts
        self._residual = _Univariate(residual, call.variable, compiler)
        self._slope = _Univariate(slope_of(residual, call.variable), call.variable, compiler)
        self.operands += [*self._residual.operands, *self._slope.operands]
        self._latest: tuple[list[bytes], Array] | None = None

    def __call__(self, *operands: Any) -> Array:
        """A law and each of its slopes ask for the same root in turn."""
        key = [np.asarray(operand).tobytes() for operand in operands]
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._solve(*operands)
        return self._latest[1]

    def _solve(self, guess: Array, *operands: Any) -> Array:
        roots, count = np.array(guess, dtype=float, ndmin=1), len(self._residual.operands)
        nodes, x = np.arange(len(roots)), roots.copy()
        low, high = np.full_like(x, -np.inf), np.full_like(x, np.inf)
        for step in range(_MOST_STEPS):
            scale, *given = operands
            residual, slope = self._residual(x, given[:count]), self._slope(x, given[count:])
            low, high = np.where(residual < 0, x, low), np.where(residual > 0, x, high)
            change = residual / slope
            is_open = np.abs(change) > _TOLERANCE * (np.abs(x) + scale)
            is_open &= high - low > 1e-3 * _TOLERANCE * (np.abs(x) + scale)
            x = x - change
            halves = (x <= low) | (x >= high) | (step > _NEWTON_STEPS and step % 2 == 1)
            roots[nodes] = x = np.where(
                is_open & halves & (high - low < np.inf), (low + high) / 2, x
            )
            if not is_open.any():
                return roots
            if not is_open.all():
                operands = tuple(o[is_open] if np.size(o) > 1 else o for o in operands)
                nodes, x, low, high = nodes[is_open], x[is_open], low[is_open], high[is_open]
        roots[nodes] = np.nan
        return roots
