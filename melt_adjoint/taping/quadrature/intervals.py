"""Interval arithmetic: bounds on a formula over a box, and how far from a polynomial it is there.

Samples can miss a narrow spot or a short pulse. Bounds cannot.

Each array has a column for each box. Its first row is for the whole box. Any others are for the
box with only one axis left to vary, and share out the roughness among the axes.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import ufl.classes as node

from ...arrays import Array, Mask

#: The roughness of a jump or a pole. Up to 1, a Gauss rule is accurate.
JUMP = 1e3
_NONE = np.zeros((1, 1))


class Interval(NamedTuple):
    """Bounds on a formula over some boxes, in the interval arithmetic of Moore (1966)."""

    low: Array
    high: Array
    roughness: Array = _NONE

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def size(self) -> Array:
        return np.maximum(-self.low, self.high)


def exactly(value: float) -> Interval:
    return Interval(*[np.full((1, 1), value)] * 2)


def _is_number(a: Interval) -> bool:
    return a.low is a.high


def _bent(low: Array, high: Array, argument: Interval, bending: Array) -> Interval:
    """A function that bends so much over the range of its argument, in the whole box."""
    width = argument.width
    own = np.fmin(bending, JUMP) * (width[:1] != 0)
    if len(width) > 1:
        own = own * np.fmin(width / width[0], 1)
    # What is rough inside is resolved first.
    inner = argument.roughness
    return Interval(low, high, np.where(inner[0] > 1, inner, np.maximum(own, inner)))


def _sum(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high, np.maximum(a.roughness, b.roughness))


def _negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low, a.roughness)


def _product(a: Interval, b: Interval) -> Interval:
    if _is_number(a) or _is_number(b):
        factor, other = (a.low, b) if _is_number(a) else (b.low, a)
        low, high = (factor * other.low, factor * other.high)[:: 1 if factor.item() > 0 else -1]
        return Interval(low, high, other.roughness) if factor.item() else exactly(0)
    corners = [p * q for p in (a.low, a.high) for q in (b.low, b.high)]
    low, high = reduce(np.fmin, corners), reduce(np.fmax, corners)
    vanishes = (low[0] == 0) & (high[0] == 0)
    return Interval(low, high, np.maximum(a.roughness, b.roughness) * ~vanishes)


def _octaves(a: Interval) -> Array:
    """How near the range comes to zero, for its width."""
    ratio = np.abs(np.log(a.high[0] / a.low[0])) / np.log(1.5)
    return np.where(a.low[0] * a.high[0] > 0, ratio, JUMP)


def _power(a: Interval, b: Interval) -> Interval:
    if not _is_number(b):
        return _exp(_product(b, _log(a)))
    power = b.low.item()
    is_whole = power == round(power)
    base = _magnitude(a) if power % 2 == 0 else a if is_whole else _positive(a)
    low, high = (base.low**power, base.high**power)[:: 1 if power > 0 else -1]
    if power < 0 and power % 2 == 1:
        has_pole = (a.low <= 0) & (a.high >= 0)
        low, high = np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)
    if not is_whole or power < 0:
        return _bent(low, high, a, _octaves(a) * max(1, abs(power) / 2))
    if power <= 4:
        return Interval(low, high, a.roughness * max(power / 2, 1))
    return _bent(low, high, a, power * a.width[0] / a.size[0] / 2)


def _magnitude(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), a.size, a.roughness)


def _positive(a: Interval) -> Interval:
    return Interval(np.maximum(a.low, 0), np.maximum(a.high, 0), a.roughness)


def _exp(a: Interval) -> Interval:
    low, high, roughness = _bent(np.exp(a.low), np.exp(a.high), a, a.width[0])
    return Interval(low, high, roughness * ~(a.high[0] < -60))


def _log(a: Interval) -> Interval:
    positive = _positive(a)
    return _bent(np.log(positive.low), np.log(positive.high), a, _octaves(a))


def _rising(function: Callable[[Array], Array], bending: Callable[[Interval], Array]) -> Any:
    def apply(a: Interval) -> Interval:
        low, high, roughness = _bent(function(a.low), function(a.high), a, bending(a))
        return Interval(low, high, roughness * ~(high[0] - low[0] < 1e-15))

    return apply


def _sin(a: Interval) -> Interval:
    def reaches(angle: float) -> Mask:
        return ~(np.floor((a.high - angle) / (2 * np.pi)) < (a.low - angle) / (2 * np.pi))

    ends = np.sin(a.low), np.sin(a.high)
    low = np.where(reaches(-np.pi / 2), -1, np.minimum(*ends))
    return _bent(low, np.where(reaches(np.pi / 2), 1, np.maximum(*ends)), a, a.width[0] / 1.5)


def _cos(a: Interval) -> Interval:
    return _sin(_sum(a, exactly(np.pi / 2)))


def _division(a: Interval, b: Interval) -> Interval:
    return _product(a, exactly(1 / b.low.flat[0]) if _is_number(b) else _power(b, exactly(-1)))


def _test(gap: Interval, surely: Mask, perhaps: Mask) -> Interval:
    """A comparison, worth 0 or 1, of two things whose difference is the gap."""
    is_open = surely[0] != perhaps[0]
    low, high, roughness = _bent(surely.astype(float), perhaps.astype(float), gap, np.array(JUMP))
    return Interval(low, high, roughness * is_open)


def _less(a: Interval, b: Interval) -> Interval:
    gap = _sum(b, _negative(a))
    return _test(gap, gap.low > 0, ~(gap.high <= 0))


def _equal(a: Interval, b: Interval) -> Interval:
    gap = _sum(b, _negative(a))
    return _test(gap, gap.size == 0, ~((gap.low > 0) | (gap.high < 0)))


def _not(a: Interval) -> Interval:
    return Interval(1 - a.high, 1 - a.low, a.roughness)


def _where(test: Interval, yes: Interval, no: Interval) -> Interval:
    def pick(if_yes: Array, if_no: Array, either: Array) -> Array:
        return np.where(test.low == 1, if_yes, np.where(test.high == 0, if_no, either))

    decided = np.where(test.low[0] == 1, yes.roughness, no.roughness)
    return Interval(
        pick(yes.low, no.low, np.fmin(yes.low, no.low)),
        pick(yes.high, no.high, np.fmax(yes.high, no.high)),
        np.where(test.low[0] == test.high[0], decided, test.roughness),
    )


def _max(a: Interval, b: Interval) -> Interval:
    roughness = _where(_less(a, b), b, a).roughness
    return Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high), roughness)


def _abs(a: Interval) -> Interval:
    return _magnitude(a)._replace(roughness=_max(a, _negative(a)).roughness)


def _near_one(a: Interval) -> Array:
    return _octaves(_sum(exactly(1), _negative(_magnitude(a))))


def _arcsin(values: Array) -> Array:
    return np.arcsin(np.clip(values, -1, 1))


INTERVALS: dict[type, Callable[..., Interval]] = {
    node.Sum: _sum,
    node.Product: _product,
    node.Division: _division,
    node.Power: _power,
    node.Abs: _abs,
    node.Sqrt: lambda a: _power(a, exactly(0.5)),
    node.Exp: _exp,
    node.Ln: _log,
    node.Sin: _sin,
    node.Cos: _cos,
    node.Tan: lambda a: _division(_sin(a), _cos(a)),
    node.Asin: _rising(_arcsin, _near_one),
    node.Acos: lambda a: _sum(exactly(np.pi / 2), _negative(_rising(_arcsin, _near_one)(a))),
    node.Atan: _rising(np.arctan, lambda a: 2 * a.width[0] / (1 + _magnitude(a).low[0])),
    node.Sinh: _rising(np.sinh, lambda a: a.width[0]),
    node.Cosh: lambda a: _rising(np.cosh, lambda a: a.width[0])(_magnitude(a)),
    node.Tanh: _rising(np.tanh, lambda a: a.width[0]),
    node.Erf: _rising(scipy.special.erf, lambda a: a.width[0]),
    node.MinValue: lambda a, b: _negative(_max(_negative(a), _negative(b))),
    node.MaxValue: _max,
    node.Conditional: _where,
    node.LT: _less,
    node.LE: lambda a, b: _not(_less(b, a)),
    node.GT: lambda a, b: _less(b, a),
    node.GE: lambda a, b: _not(_less(a, b)),
    node.EQ: _equal,
    node.NE: lambda a, b: _not(_equal(a, b)),
    node.AndCondition: _product,
    node.OrCondition: lambda a, b: _not(_product(_not(a), _not(b))),
    node.NotCondition: _not,
    node.Real: lambda a: a,
    node.Conj: lambda a: a,
}
