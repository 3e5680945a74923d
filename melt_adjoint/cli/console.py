"""Speak once, however many ranks there are."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from ..errors import InputWarning

# Read from the launcher, because mistakes are reported before MPI has started.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")


def is_speaker() -> bool:
    return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"


def say(message: str) -> None:
    if is_speaker():
        print(message, flush=True)


def complain(message: str) -> None:
    if is_speaker():
        tqdm.write(message, file=sys.stderr)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Show each warning as one plain line, and keep those about the user's case."""
    collected: list[str] = []

    def show(message: Warning | str, category: type[Warning], *details: Any) -> None:
        if str(message) not in collected:
            complain(f"warning: {message}")
            if issubclass(category, InputWarning | RuntimeWarning):
                collected.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.filterwarnings("always", "the (optimiser|flow step)", RuntimeWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield collected
