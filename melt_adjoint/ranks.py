"""Reductions over MPI ranks, and jobs that one rank does for all."""

import operator
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from .arrays import Array, Mask

T = TypeVar("T")

_TIE = 1e-6  # Of the values' span: more than the solvers' error, and less than anyone reads.


class Ranks:
    """Reductions over the ranks of a communicator. Each is collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._serial = comm.size == 1

    def _reduce(self, value: Any, operation: MPI.Op) -> Any:
        return value if self._serial else self.comm.allreduce(value, operation)

    def sum(self, values: Array | Mask) -> float:
        return self._reduce(float(values.sum()), MPI.SUM)

    def total(self, values: Array) -> Array:
        """The sum of each entry over the ranks."""
        return self._reduce(values, MPI.SUM)

    def row_sizes(self, values: Array) -> Array:
        """The largest magnitude along the last axis, which is kept."""
        own = np.abs(values).max(axis=-1, keepdims=True, initial=0)
        return own if self._serial else np.max(self.comm.allgather(own), axis=0)

    def dot(self, left: Array, right: Array) -> float:
        return self._reduce(float(np.vdot(left, right)), MPI.SUM)

    def max(self, values: Array) -> float:
        return self._reduce(float(values.max(initial=-np.inf)), MPI.MAX)

    def min(self, values: Array) -> float:
        return -self.max(-values)

    def span(self, values: Array) -> tuple[float, float]:
        return self.min(values), self.max(values)

    def any(self, flags: Mask | bool) -> bool:
        return self._reduce(bool(flags if isinstance(flags, bool) else flags.any()), MPI.LOR)

    def same(self, left: Array, right: Array) -> bool:
        return left is right or not self.any(_differ(left, right))

    def all_same(self, left: Sequence[Array], right: Sequence[Array]) -> bool:
        if len(left) != len(right):
            return False
        if all(map(operator.is_, left, right)):
            return True
        return not self.any(any(map(_differ, left, right)))

    def worst(self, badness: Array | Mask, *columns: Array) -> tuple[Any, ...]:
        """The greatest badness on any rank, and the same row of each of the columns."""
        rows = [int(np.argmax(badness))] if len(badness) else []
        own = [(badness[row], *(column[row] for column in columns)) for row in rows]
        found = [entry for entries in self.comm.allgather(own) for entry in entries]
        return max(found, key=lambda entry: entry[0])

    def place_of_max(self, values: Array, points: Array) -> Array:
        """Where the values are greatest. Of equal places it is the first, on any partition."""
        low, high = self.span(values)
        tied = points[values >= high - _TIE * (high - low) - _TIE**2 * abs(high)]
        found = np.concatenate(self.comm.allgather(tied[np.lexsort(tied.T[::-1])[:1]]))
        return found[np.lexsort(found.T[::-1])[0]]

    def from_root(self, values: T) -> T:
        """What the first rank holds."""
        return values if self._serial else self.comm.bcast(values)

    def on_root(self, job: Callable[[], T]) -> T:
        """Do a job on the first rank. Every rank gets its result, or its exception."""
        if self._serial:
            return job()
        if self.comm.rank == 0:
            try:
                result = job()
                message = pickle.dumps((result, None))
            except BaseException as error:
                self.comm.bcast(pickle.dumps((None, sendable(error))))
                raise
            self.comm.bcast(message)
            return result
        result, failure = pickle.loads(self.comm.bcast(None))
        if failure is not None:
            raise failure
        return result


def sendable(error: BaseException) -> BaseException:
    """The error if it survives pickling, or else its words in the nearest class that does."""
    with suppress(Exception):
        return pickle.loads(pickle.dumps(error))
    for kind in type(error).__mro__:
        with suppress(Exception):
            if issubclass(kind, BaseException):
                return pickle.loads(pickle.dumps(kind(str(error))))
    return RuntimeError(f"{type(error).__name__} on the first rank")


def _differ(left: Array, right: Array) -> bool:
    if left.size < 2_000:  # NumPy's comparison takes longer to start than this takes in all.
        return left.tobytes() != right.tobytes()
    return left is not right and not np.array_equal(left, right)
