"""What holds while any study is under way."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyadjoint import stop_annotating

from ..errors import InputWarning, SolveWarning
from .observer import Observer
from .stopping import watch_ranks


@contextmanager
def study(observer: Observer) -> Iterator[list[str]]:
    """Nothing goes on the caller's tape. Yields the growing list of warnings about the case."""
    watch_ranks()
    with stop_annotating(), _collected_warnings(observer) as collected:
        yield collected


@contextmanager
def _collected_warnings(observer: Observer) -> Iterator[list[str]]:
    """Keep the warnings about the case, whatever the caller's filters do with them afterwards."""
    collected: list[str] = []
    heard: set[str] = set()
    callers_filters, callers_show = list(warnings.filters), warnings.showwarning

    def hear(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, *rest: Any
    ) -> None:
        if (text := str(message)) in heard:
            return
        heard.add(text)
        if issubclass(category, InputWarning | RuntimeWarning):
            collected.append(text)
        with warnings.catch_warnings():
            warnings.filters, warnings.showwarning = callers_filters, callers_show
            observer.warn(warnings.WarningMessage(message, category, filename, lineno))

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", SolveWarning)
        warnings.showwarning = hear  # type: ignore[assignment]
        yield collected
