"""The ways in which a job can go wrong, and the wording that their messages share."""

import copy
import difflib
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The problem as given cannot be solved. The message names the cause and the mend."""


class RangeError(InputError):
    """A value is outside its range. ``low`` is the bound that it fell below, or else -inf.

    ``high`` is the top of the range.
    """

    def __init__(
        self,
        message: str,
        low: float = -math.inf,
        high: float = math.inf,
        is_temperature: bool = False,
    ) -> None:
        super().__init__(message)
        self.low, self.high, self.is_temperature = low, high, is_temperature


class UnreadableFile(InputError):
    """A file is missing, too large or not text. The message names it already."""


class InputWarning(UserWarning):
    """The problem can be solved, but may not be the one that was meant."""


class KeyedWarning(InputWarning):
    """A doubt about one key. A refined run gives it once, though its figures vary by mesh."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(f"{key}: {message}")
        self.key = key


class CoarseMeshWarning(KeyedWarning):
    """The data vary within less than a cell."""


class LongStepWarning(KeyedWarning):
    """The data vary within much less than a step."""


class ObtuseMeshWarning(KeyedWarning):
    """The mesh has cells that break the discrete maximum principle."""


class SolveWarning(RuntimeWarning):
    """A solver struggled, or its result falls short of what was asked."""


class OptimiserWarning(SolveWarning):
    """The search at some instant did not converge, or lost trials to failed steps."""


class SolveError(RuntimeError):
    """A solver did not converge."""


class BrokenWrite(OSError):
    """HDF5 failed in the middle of a file. It would crash if it were asked to clean up."""


def warn_about(
    key: str, message: str, kind: type[KeyedWarning] = KeyedWarning, stacklevel: int = 2
) -> None:
    warnings.warn(kind(key, message), stacklevel=stacklevel + 1)


@contextmanager
def about(key: str, separator: str = ": ") -> Iterator[None]:
    """Put the key in front of any refusal from within."""
    try:
        yield
    except InputError as error:
        keyed = copy.copy(error) if isinstance(error, RangeError) else InputError()
        keyed.args = (f"{key}{separator}{error}",)
        raise keyed from None


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the choice nearest to a mistaken word, and lists them all."""
    names = [str(choice) for choice in choices]
    if not names:
        return "There are none."
    by_lower_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1) or [
        name for name in by_lower_case if len(str(word)) > 2 and name.startswith(str(word).lower())
    ]
    guess = f"Did you mean '{by_lower_case[nearest[0]]}'? " if nearest else ""
    return f"{guess}The choices are: {', '.join(names)}."
