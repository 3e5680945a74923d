"""Values that are read once, so that a later change must be refused."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from ...arrays import Array, read
from ...errors import InputError
from ...ranks import Ranks
from ...taping.symbols import terminals


class FrozenParameters:
    """Refuses a change to values that the class called ``owner`` has read once and for all."""

    def __init__(self, owner: str, ranks: Ranks) -> None:
        self._owner, self._ranks = owner, ranks
        self._values: list[tuple[str, Callable[[], Array], Array]] = []

    def add(self, name: str, value: Any) -> None:
        """A function that returns an array, or anything that may hold Constants or Functions."""
        if isinstance(value, Expr):
            for terminal in terminals(value):
                self.add(name, lambda terminal=terminal: read(terminal))
        elif callable(value):
            self._values.append((name, value, np.array(value())))

    def check(self) -> None:
        """Collective."""
        for name, look, before in self._values:
            if not self._ranks.same(before, np.asarray(look())):
                raise InputError(
                    f"{name}: has changed since the {self._owner} was made, which reads it only "
                    f"once. Make a new {self._owner}, or change it back."
                )
