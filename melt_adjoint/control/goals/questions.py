"""What a user may ask of a run by name: a quantity, or the time of an event."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...errors import InputError
from ...physics.domain import Part
from ...physics.fields import Field
from ...physics.heat import Variables
from ...physics.states import StateVariable

#: What ``of`` takes, wherever it stands.
Subject = str | StateVariable | Callable[[Variables], Any]


def check_place(on: Part | None, at: Sequence[float] | None) -> None:
    if on is not None and at is not None:
        raise InputError("at: give either this point, or a part with `on`.")


@dataclass(frozen=True)
class Quantity:
    """A number with a name, which is recorded at each instant. Any ``of`` may then name it.

    Args:
        name: Its column in the history, and its key in the answers.
        of: As for a `Limit`. In a function, ``v["name"]`` is another quantity or an event's time.
        on: A boundary or a region. By default, the whole body.
        at: A point, in place of ``on``.
        extreme: "max" or "min", if that of a field counts, and not its mean.
        integral: Whether it is the integral over time of all that.
    """

    name: str
    of: Subject
    _: KW_ONLY
    on: Part | None = None
    at: Sequence[float] | None = None
    extreme: str | None = None
    integral: bool = False

    def __post_init__(self) -> None:
        check_place(self.on, self.at)
        if self.extreme not in (None, "max", "min"):
            raise InputError(f"extreme: '{self.extreme}' must be 'max' or 'min'.")

    @property
    def key(self) -> str:
        return f"quantities.{self.name}"


@dataclass(frozen=True)
class Event:
    """The first time that a quantity is past a threshold. Its name stands for that time.

    Args:
        name: Its column in the history, and its key in the answers.
        of: As for a `Limit`. A field must be past the threshold at every node.
        on: A boundary or a region. By default, the whole body.
        at: A point, in place of ``on``.
        below: The threshold, which may vary in time.
        above: Likewise, in place of ``below``.
        stop: Whether a plan, or a case's run, ends there.
    """

    name: str
    of: Subject
    _: KW_ONLY
    on: Part | None = None
    at: Sequence[float] | None = None
    below: Field | None = None
    above: Field | None = None
    stop: bool = False

    def __post_init__(self) -> None:
        check_place(self.on, self.at)
        if (self.below is None) == (self.above is None):
            raise InputError("below: give either this, or above.")

    @property
    def key(self) -> str:
        return f"events.{self.name}"
