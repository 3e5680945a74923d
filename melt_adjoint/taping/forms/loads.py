"""Integrals round each node, and means of such, as symbols that follow the shape and a layout."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ...arrays import Array
from ..jacobians import LinearMap, RowScaling
from ..symbols import Symbols
from ..values import Point, Symbol, is_number
from .assembly import assembled
from .functional import differentiate


def load_of(form: ufl.Form, symbols: Symbols, *, by_fields: bool = True) -> fd.Function:
    """A symbol with a linear form's values. Unless ``by_fields``, only the shape has a slope."""
    form = symbols.adopt(form)
    values = assembled(form, symbols)
    symbol = symbols.derive(
        values.inputs, values, fd.Function(form.arguments()[0].function_space())
    )

    @cache
    def matrix(by: Symbol) -> Callable[[Point], LinearMap]:
        is_shape = by is symbols.coordinates
        return assembled(differentiate(form, symbols.position if is_shape else by), symbols)

    for by in values.inputs:
        if by is symbols.coordinates or (by_fields and not is_number(by)):
            symbols.jacobians[symbol, by] = partial(lambda by, at: matrix(by)(at), by)
    return symbol


def quotient(top: fd.Function, bottom: fd.Function, symbols: Symbols) -> fd.Function:
    """A symbol for one load over another, which is 0 where the second is."""

    def inverse(at: Point) -> Array:
        return np.divide(1, at[bottom], out=np.zeros_like(at[bottom]), where=at[bottom] != 0)

    def value(at: Point) -> Array:
        return np.divide(at[top], at[bottom], out=np.zeros_like(at[top]), where=at[bottom] != 0)

    inputs = [top, bottom]
    symbol = symbols.derive(inputs, value, fd.Function(top.function_space()))
    slopes: dict[Any, Callable[[Point], Array]] = {
        top: inverse,
        bottom: lambda at: -value(at) * inverse(at),
    }
    for by, slope in slopes.items():
        scaling = partial(lambda slope, at: RowScaling(slope(at)), slope)
        symbols.jacobians[symbol, by] = symbols.memo(inputs, scaling)
    return symbol


def mean_of(top: ufl.Form, bottom: ufl.Form, symbols: Symbols) -> fd.Function:
    """A symbol for the quotient of two linear forms."""
    return quotient(load_of(top, symbols), load_of(bottom, symbols), symbols)
