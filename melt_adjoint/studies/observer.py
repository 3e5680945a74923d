"""What a study tells whoever started it."""

import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..results.accuracy import AccuracyText


class Observer:
    """Hears a study's progress. This one is silent, but for Python's warnings and errors.

    Each method is called on every rank, except `stopping` and `failed_alone`.
    """

    def say(self, message: str) -> None:
        """Hear a remark that is no warning."""

    def warn(self, warning: warnings.WarningMessage) -> None:
        """Hear a warning, once. The caller's own filters are in force."""
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)

    @contextmanager
    def progress(
        self, name: str, done: int, total: int, unit: str = "steps"
    ) -> Iterator[Callable[[int, int], object]]:
        """Lasts as long as a loop, which calls what is yielded with its step and its last one."""
        yield lambda step, total: None

    def refining(self, nodes: int, steps: int) -> None:
        """Hear that a study goes on to finer cells and steps. Only its leading ranks call this."""

    def finished(self, summary: dict[str, Any], folder: Path) -> None:
        """Hear that a run has reached its end, whether or not it has met its goal."""

    def verified(self, accuracy: "AccuracyText", folder: Path) -> None:
        """Hear how far to trust the run in a folder."""

    def stopping(self) -> None:
        """Hear that a signal has come, and that the study will stop once it is safe."""

    def failed_alone(self, error: BaseException) -> int:
        """Report an error that no caller will see, because all ranks are about to be ended.

        Returns the status to end them with.
        """
        traceback.print_exception(error)
        sys.stderr.flush()
        return 1
