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
def study(observer: Observer) -> Iterator[dict[str, str]]:
    """Keep the study off the caller's tape, and its warnings whatever the caller's filters do.

    Yields the warnings about the case as they come: the text of each, with the name of its class.
    """
    watch_ranks()
    collected: dict[str, str] = {}
    heard: set[str] = set()
    callers_filters, callers_show = list(warnings.filters), warnings.showwarning

    def hear(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, *rest: Any
    ) -> None:
        if (text := str(message)) in heard:
            return
        heard.add(text)
        if issubclass(category, InputWarning | RuntimeWarning):
            collected[text] = category.__name__
        with warnings.catch_warnings():
            warnings.filters, warnings.showwarning = callers_filters, callers_show
            observer.warn(warnings.WarningMessage(message, category, filename, lineno))

    with stop_annotating(), warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", SolveWarning)
        warnings.showwarning = hear  # type: ignore[assignment]
        yield collected
