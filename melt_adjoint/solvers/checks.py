"""Check the values of a user's field before anything is solved with it."""

from collections.abc import Iterable

import numpy as np

from ..errors import InputError
from ..physics.fields import Given, describe_range
from .arrays import node_coordinates, nodes_on
from .pointwise import NodalFunction, at_nodes
from .symbols import Symbols

_MOST_VALUES = 50_000_000  # Beyond this many nodes times instants, instants are skipped.
_ROUNDING = 1e-9


class FieldCheck:
    """Raises an `InputError` that says where and when a field is not finite or is out of range."""

    def __init__(self, given: Given, symbols: Symbols) -> None:
        self.name = given.name
        self._given = given
        self._symbols = symbols
        parts = list(given.expression) if given.expression.ufl_shape else [given.expression]
        self._functions = [NodalFunction(at_nodes(part, symbols), symbols) for part in parts]
        self._points = node_coordinates(symbols.space.mesh())
        self._used = np.ones(len(self._points), dtype=bool)
        if given.boundary is not None:
            self._used = nodes_on(symbols.space, *given.boundary)

    def __call__(self, times: Iterable[float]) -> None:
        symbols, given, times = self._symbols, self._given, list(times)
        stride = 1 + len(times) * symbols.space.dim() // _MOST_VALUES
        for function in self._functions:
            varies = symbols.time in symbols.roots(function.inputs)
            for time in times[:-1:stride] + times[-1:] if varies else times[:1]:
                values = function.now({symbols.time: float(time)})
                high_enough = (
                    values >= given.low - _ROUNDING if given.low_allowed else values > given.low
                )
                good = np.isfinite(values) & high_enough & (values <= given.high + _ROUNDING)
                if symbols.ranks.any(bad := self._used & ~good):
                    found = symbols.ranks.comm.allgather(
                        list(zip(values[bad][:1], self._points[bad], strict=False))
                    )
                    value, point = next(first[0] for first in found if first)
                    raise InputError(self._message(value, point, time if varies else None))

    def _message(self, value: float, point: Iterable[float], time: float | None) -> str:
        place = [f"{axis} = {coordinate:g}" for axis, coordinate in zip("xyz", point, strict=False)]
        where = ", ".join(place if time is None else [*place, f"t = {time:g}"])
        if not np.isfinite(value):
            return (
                f"{self.name}: gives {'NaN' if np.isnan(value) else 'infinity'} at {where}. Look "
                "for a "
                "root or logarithm of a negative number, a division by zero or an overflow."
            )
        allowed = describe_range(self._given.low, self._given.high, self._given.low_allowed)
        return f"{self.name}: is {value:g} at {where}, but must be {allowed}."
