"""A function of operations, taped once and then replayed with many tangents at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Control, stop_annotating

from ..arrays import Array, read
from .tape import BatchTape, Values, recording, values_of


@dataclass(frozen=True)
class Dual:
    """Some values, and a row of their slopes for each variable that has had an effect so far."""

    values: Array
    slopes: Array

    @classmethod
    def fixed(cls, values: Array | Sequence[float]) -> "Dual":
        return cls(np.asarray(values, dtype=float), np.zeros((0, len(values))))

    def widened(self, variables: int) -> Array:
        """The slopes, with zeros for the later variables."""
        missing = variables - len(self.slopes)
        return (
            np.vstack([self.slopes, np.zeros((missing, len(self.values)))])
            if missing
            else self.slopes
        )

    def with_slopes(self, variable: int, slopes: Array) -> "Dual":
        """By one more variable, which comes after all that it has."""
        return Dual(self.values, np.vstack([self.widened(variable), slopes]))

    def moved(self, change: Array) -> "Dual":
        """After a small change of the variables."""
        return Dual(self.values + change[: len(self.slopes)] @ self.slopes, self.slopes)

    def __add__(self, other: "Dual") -> "Dual":
        width = max(len(self.slopes), len(other.slopes))
        return Dual(self.values + other.values, self.widened(width) + other.widened(width))

    def __sub__(self, other: "Dual") -> "Dual":
        return self + other * -1.0

    def __mul__(self, factor: Array | float) -> "Dual":
        return Dual(self.values * factor, self.slopes * factor)

    def __getitem__(self, which: Any) -> "Dual":
        return Dual(self.values[which], self.slopes[:, which])

    def map(self, linear: Callable[[Array], Array]) -> "Dual":
        """A linear map of the last axis."""
        return Dual(linear(self.values), linear(self.slopes))


class Replay:
    """``function`` takes `Values` like the ``arguments``, and returns some by name.

    It reads the ``parameters``, which are a user's functions, as further arguments.
    """

    def __init__(
        self,
        function: Callable[..., Mapping[str, Any]],
        arguments: Sequence[Array | float],
        parameters: Sequence[fd.Function],
    ) -> None:
        sources = [_on_tape(argument) for argument in arguments]
        self._tape = BatchTape({parameter: Values(read(parameter)) for parameter in parameters})
        self._sources = [Control(source) for source in (*sources, *self._tape.arguments.values())]
        with recording(self._tape):
            self._results = {name: Control(value) for name, value in function(*sources).items()}

    def __call__(
        self, *arguments: Dual | float, guesses: Mapping[str, Dual] | None = None
    ) -> dict[str, Dual]:
        """Takes the arguments and then the parameters. A solve starts from its result's guess."""
        width = max((len(a.slopes) for a in arguments if isinstance(a, Dual)), default=0)
        self._tape.reset_tlm_values()
        for source, argument in zip(self._sources, arguments, strict=True):
            source.update(_on_tape(argument.values if isinstance(argument, Dual) else argument))
            if isinstance(argument, Dual) and len(argument.slopes):
                source.tlm_value = Values(argument.widened(width))
        for name, guess in (guesses or {}).items():
            self._results[name].update(Values(guess.values))
        with stop_annotating():
            for block in self._tape.get_blocks():
                block.recompute()
            self._tape.evaluate_tlm()
        results = {}
        for name, result in self._results.items():
            values, slopes = values_of(result.tape_value()), result.tlm_value
            results[name] = Dual.fixed(values) if slopes is None else Dual(values, slopes.values)
        return results


def _on_tape(value: Array | float) -> Values | AdjFloat:
    return Values(value) if isinstance(value, np.ndarray) else AdjFloat(value)
