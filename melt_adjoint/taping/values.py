"""The values that operations pass round, and the one rule that says when a result is stale.

**The rule.** A remembered result is used again exactly when every value that it read is equal, on
every rank, to the one that it is asked about now. It holds because no array is changed once it is
in a point: `arrays.read` copies what comes in from a Firedrake function. Firedrake's count of
writes would be cheaper, but it misses a write through a view that the user has kept.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import firedrake as fd
from pyadjoint import stop_annotating

from ..arrays import Array
from ..ranks import Ranks

#: A private Function or Constant that forms read, or a word for a value that no form reads.
Symbol: TypeAlias = fd.Function | fd.Constant | str
#: The owned values of some symbols. A number, such as the time, is an array of one.
Point: TypeAlias = dict[Symbol, Array]

T = TypeVar("T")


def is_number(symbol: Symbol) -> bool:
    """Whether it has one value, which every rank holds, and not one for each node."""
    return not isinstance(symbol, fd.Function) or symbol.ufl_element().family() == "Real"


def add_to(point: Point, more: Point) -> Point:
    """Add the values in ``more`` to those in ``point``, and return it."""
    for symbol, value in more.items():
        point[symbol] = point[symbol] + value if symbol in point else value
    return point


@dataclass
class Recurrence:
    """How many instants a `Memo` keeps: a window of steps is replayed, so they come round again."""

    time: Symbol
    instants: int = 2


@dataclass
class _Entry(Generic[T]):
    """A result that a `Memo` keeps, with the values that it read."""

    read: list[Array]
    result: T


class Memo(Generic[T]):
    """A function of a point that keeps its latest result, or one for each recurring instant."""

    def __init__(
        self,
        ranks: Ranks,
        inputs: Iterable[Symbol],
        compute: Callable[[Point], T],
        recurrence: Recurrence | None = None,
    ) -> None:
        self.inputs = tuple(inputs)
        self._ranks = ranks
        self._compute = compute
        self._recurrence = recurrence
        self._latest: _Entry[T] | None = None
        self._by_instant: dict[float, _Entry[T]] = {}

    def __call__(self, at: Point) -> T:
        """Collective."""
        entry = self._latest
        if entry is not None and not self.inputs:
            return entry.result
        values = [at[symbol] for symbol in self.inputs]
        if entry is None or not self._ranks.all_same(entry.read, values):
            self._latest = entry = None  # Frees it, and leaves nothing stale if computing fails.
            self._latest = entry = self._recall(at, values)
        entry.read = values
        return entry.result

    def forget(self) -> None:
        self._latest, self._by_instant = None, {}

    def _recall(self, at: Point, values: list[Array]) -> _Entry[T]:
        if self._recurrence is None:
            return self._new(at, values)
        instant, kept = float(at[self._recurrence.time][0]), self._by_instant
        entry = kept.pop(instant, None)
        if entry is None or not self._ranks.all_same(entry.read, values):
            while len(kept) >= self._recurrence.instants:
                del kept[next(iter(kept))]
            entry = self._new(at, values)
        kept[instant] = entry
        return entry

    def _new(self, at: Point, values: list[Array]) -> _Entry[T]:
        with stop_annotating():
            return _Entry(values, self._compute(at))
