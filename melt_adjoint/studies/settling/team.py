"""Spread independent trials over the members of Firedrake's `Ensemble`."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import firedrake as fd
from mpi4py import MPI

from ...ranks import sendable

T = TypeVar("T")
#: The name of a method of the members' ``worker``, and its arguments.
Task = tuple[str, tuple[Any, ...]]

_NODES_FOR_A_RANK = 100_000  # A product with more is shared by several ranks.


def communicators(nodes: int, *, has_tasks: bool) -> tuple[MPI.Comm, MPI.Comm]:
    """That of one member's mesh, and that between the members."""
    size = fd.COMM_WORLD.size
    shares = (n for n in range(1, size) if size % n == 0 and n * _NODES_FOR_A_RANK >= nodes)
    if not has_tasks or (each := next(shares, size)) == size:
        return fd.COMM_WORLD, MPI.COMM_SELF
    ensemble = _ensemble(each)
    return ensemble.comm, ensemble.ensemble_comm


@cache
def _ensemble(ranks: int) -> fd.Ensemble:
    """It frees its communicators when it goes, which meshes may outlive."""
    return fd.Ensemble(fd.COMM_WORLD, ranks)


class Team:
    """The first member leads a study, and hands tasks to the ``worker`` of each."""

    def __init__(self, comm: MPI.Comm, worker: object) -> None:
        self._comm, self._worker, self.size = comm, worker, comm.size

    def lead(self, study: Callable[[], T]) -> T:
        """Every member gets the study's result, or its exception. Collective."""
        if self.size == 1:
            return study()
        if self._comm.rank == 0:
            try:
                result = study()
            except BaseException as error:
                self._comm.bcast((None, None, sendable(error)))
                raise
            self._comm.bcast((None, result, None))
            return result
        while (message := self._comm.bcast(None))[0] is not None:
            self._comm.gather(self._share(*message[:2]))
        if message[2] is not None:
            raise message[2]
        return message[1]

    def map(self, tasks: Sequence[Task], meanwhile: Callable[[], None] | None = None) -> list[Any]:
        """The tasks' results. The leader has the fewest, if it has other work ``meanwhile``."""
        first = int(meanwhile is not None)
        if self.size > 1:
            self._comm.bcast((tasks, first, None))
        done = self._share(tasks, first, meanwhile)
        for share in self._comm.gather(done) or ():
            done |= share
        results = [done[place] for place in sorted(done)]
        for error in (result for result in results if isinstance(result, BaseException)):
            raise error
        return results[first:]

    def _share(
        self, tasks: Sequence[Task], first: int, meanwhile: Callable[[], None] | None = None
    ) -> dict[int, Any]:
        """By place, each result of this member's. An exception waits until all have answered."""
        done: dict[int, Any] = {}
        for place in range(self._comm.rank, first + len(tasks), self.size):
            try:
                if place < first:
                    assert meanwhile is not None
                    done[place] = meanwhile()
                else:
                    name, arguments = tasks[place - first]
                    done[place] = getattr(self._worker, name)(*arguments)
            except Exception as error:
                if self.size == 1:
                    raise
                done[place] = sendable(error)
        return done
