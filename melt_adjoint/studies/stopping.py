"""Stop all ranks together: on a signal, or when one of them has failed."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING, Any, Self

from ..errors import InputError, SolveError
from .observer import Observer

if TYPE_CHECKING:
    from ..ranks import Ranks

PATIENCE = 5.0  # Seconds that a failed rank waits for the others to fail too.

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")  # As launchers name them.
# On this communicator only failed ranks meet, so it cannot be confused with a solver's messages.
_meeting_place: Any = None


class Stopped(BaseException):
    """A signal has ended the study, at a safe place."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}.")
        self.number, self.status = number, 128 + number


def describe(error: BaseException) -> str:
    """Why a study ended early, in one line."""
    words = " ".join(str(error).split())
    if isinstance(error, InputError | SolveError | OSError | Stopped):
        return words
    cause = f"{type(error).__name__}: {words[:300]}" if words else type(error).__name__
    return f"unexpected {cause.rstrip('.')}."


class Signals:
    """Notes SIGINT and SIGTERM, so that a run stops where it is safe. A second SIGINT is obeyed."""

    def __init__(self, ranks: "Ranks", observer: Observer) -> None:
        self._ranks, self._observer = ranks, observer
        self._received = 0
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():  # No other may handle signals.
            for number in (signal.SIGINT, signal.SIGTERM):
                self._before[number] = signal.signal(number, self._note) or signal.SIG_DFL
        return self

    def __exit__(self, *details: Any) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._received = number
        signal.signal(signal.SIGINT, signal.default_int_handler)
        self._observer.stopping()

    def stop_if_asked(self) -> None:
        """Collective."""
        if self._ranks.any(bool(self._received)):
            raise Stopped(max(self._ranks.comm.allgather(self._received)))


@contextmanager
def stopping_as_python_does() -> Iterator[None]:
    """Turn a stop into the exception that a script expects of its signal."""
    try:
        yield
    except Stopped as stop:
        error = KeyboardInterrupt() if stop.number == signal.SIGINT else SystemExit(stop.status)
        for note in getattr(stop, "__notes__", ()):
            error.add_note(note)
        raise error from None


def _world() -> Any:
    """MPI's, or None in serial and before MPI has started. This does not start it."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1 else None


def is_parallel() -> bool:
    return _world() is not None


def is_launched() -> bool:
    """Whether this is one of several ranks. Unlike `is_parallel`, it can tell before MPI starts."""
    return is_parallel() or any(os.environ.get(name, "1") != "1" for name in _SIZES)


def watch_ranks() -> None:
    """Collective. Call it once MPI has started, before anything that may fail."""
    global _meeting_place
    if _meeting_place is None and is_parallel():
        _meeting_place = _world().Dup()


def all_ranks_failed() -> bool:
    """Call this on failing. False if some other rank goes on, and so would wait for ever."""
    global _meeting_place
    if _meeting_place is None:
        return not is_parallel()
    request, end = _meeting_place.Ibarrier(), time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > end:
            _meeting_place = None  # From now on this rank is alone, whoever comes late.
            return False
        time.sleep(0.01)
    return True


@contextmanager
def ending_all_ranks(observer: Observer) -> Iterator[None]:
    """Let out an exception that all ranks have. One that only some have ends every process."""
    watch_ranks()
    try:
        yield
    except BaseException as error:
        if not all_ranks_failed():
            status = 1
            try:
                status = observer.failed_alone(error)
            finally:
                _world().Abort(status)
        raise
