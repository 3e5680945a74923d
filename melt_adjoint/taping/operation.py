"""A differentiable map between arrays, which records itself on pyadjoint's tape."""

from collections.abc import Sequence
from typing import Any

from pyadjoint import annotate_tape, stop_annotating

from .maps import Map
from .tape import OperationBlock, primal, values_of
from .values import Point


class Operation(Map):
    """Calling it applies the map to Firedrake functions and numbers, or to `Values`."""

    def __call__(self, *inputs: Any) -> list[Any]:
        """Apply the operation, on the tape if one is recording."""
        is_recorded = annotate_tape()
        with stop_annotating():
            at = self.point(inputs)
            values = self.value(at, {})
            if is_recorded:
                return OperationBlock(self, inputs, at).record(values)
            return [primal(symbol, values[symbol], is_bare=False) for symbol in self.outputs]

    def point(self, inputs: Sequence[Any]) -> Point:
        """The point of these inputs, with the parameters as they are now."""
        given = dict(zip(self.inputs, map(values_of, inputs), strict=True))
        return self.symbols.complete(given, self.reads)
