"""Data that may vary in space and time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..arrays import Array, Mask
from ..errors import InputError, RangeError, about
from .curves import Curve
from .domain import Domain
from .records import RecordedFlux, Table

Value: TypeAlias = float | Expr
#: A number, a UFL expression, a function that takes the time as UFL and returns one, or a table.
Field: TypeAlias = Value | Callable[[Expr], Value] | Table | RecordedFlux


@dataclass(frozen=True)
class GivenField:
    """A field from the user, with its name for messages and the range that it must keep to."""

    name: str
    expression: Expr
    low: float = -math.inf
    high: float = math.inf
    low_allowed: bool = True
    boundary: tuple[int, ...] | None = None  # Where it is used; None is everywhere.
    is_temperature: bool = False
    is_sampled: bool = False  # Read at the nodes and the ends of the steps, not integrated.
    cells: Value = 1.0  # 1 in the cells where it is used.
    advice: str = ""  # Added to a refusal.
    phase: str | None = None  # Of a property that holds only in the "solid" or the "liquid".

    @property
    def is_initial(self) -> bool:
        return self.name.startswith("initial")

    @property
    def allowed(self) -> str:
        """Its range, in words."""
        return _describe_range(self.low, self.high, self.low_allowed)

    def admits(self, values: Array, slack: float = 0.0) -> Mask:
        """Which values are finite and in range. They may pass a closed bound by the slack."""
        high_enough = values >= self.low - slack if self.low_allowed else values > self.low
        return np.isfinite(values) & high_enough & (values <= self.high + slack)


def kind_of(key: str) -> str:
    """The last word of a key: "conductivity" for "material.conductivity[0]"."""
    return key.rpartition(".")[2].partition("[")[0]


def expression(
    field: Any,
    domain: Domain,
    time: Expr,
    name: str,
    shape: tuple[int, ...] = (),
    boundary: tuple[int, ...] | None = None,
    temperature: Expr | None = None,
) -> Expr:
    """A field, or a sequence of fields, as a UFL expression of the given shape.

    With a ``temperature``, it may be a `Curve`, or a function of time that returns one.
    """
    if isinstance(field, Table | RecordedFlux):
        with about(name):
            field = field.on(domain, boundary)
    if callable(field) and not isinstance(field, Expr | Curve):
        field = field(time)
    if isinstance(field, Curve):
        if temperature is None:
            raise InputError(f"{name}: cannot depend on the temperature. Use terms of your own.")
        field = field(temperature)
    if isinstance(field, list | tuple) and field:
        field = ufl.as_vector([expression(part, domain, time, name) for part in field])
    if isinstance(field, Real):
        field = ufl.as_ufl(float(field))
    if not isinstance(field, Expr):
        raise InputError(
            f"{name}: {field!r} is not a field. Give a number, a UFL expression, "
            "or a function of time that returns one."
        )
    if field.ufl_shape != shape:
        wanted = f"{shape[0]} components, one for each axis" if shape else "a single value"
        raise InputError(f"{name}: give {wanted}.")
    return field


def present(value: Any) -> float:
    """What a number, or an expression in Constants and functions in the space R, is worth now."""
    if isinstance(value, Expr) and value.ufl_operands:
        value = ufl.replace(value, {f: ufl.as_ufl(float(f)) for f in extract_coefficients(value)})
    return float(value)


def number(
    value: Any, name: str, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """The `present` value, checked."""
    try:
        result = present(value)
    except (TypeError, ValueError):
        raise InputError(f"{name}: {value!r} is not a number.") from None
    if not math.isfinite(result):
        raise InputError(f"{name}: {result} is not a finite number.")
    if result < low or result > high or (above and result == low):
        message = f"{name}: {result:g} must be {_describe_range(low, high, not above)}."
        raise RangeError(message, low if result <= low else -math.inf, high)
    return result


def _describe_range(low: float, high: float, low_allowed: bool) -> str:
    if low == high:
        return f"{low:g}"
    if high < math.inf:
        return f"between {low:g} and {high:g}"
    return f"{'at least' if low_allowed else 'above'} {low:g}"
