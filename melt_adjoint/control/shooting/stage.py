"""The stages of a rollout, and what a pass through them leaves for the adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...taping.replay import Arrays, Dual, Sweep, stacked
from ..variables.parameterisation import Settings

_NUDGE = 1e-4  # Of a step, for the difference that gives the slopes by its start and its end.

#: The state and the outputs after a step, by name.
Fields = dict[str, Dual]
Place = tuple[float, ...]


@dataclass(frozen=True)
class Stage:
    """A step that ends at a time. One without a length makes the initial state."""

    time: float
    length: float
    settings: Settings
    is_last: bool = False
    #: The step of the window in which it lies, and that step's length.
    step: int = 0
    span: float = 0.0
    #: The variables that are its start and its end, if a search chooses them.
    starts_at: int | None = None
    ends_at: int | None = None
    #: The slopes of its settings by its end.
    drift: Array | float = 0.0
    #: Whether it is taken only for the state that it leads to.
    is_trial: bool = False

    @property
    def place(self) -> Place:
        """What it keeps from one run to the next, though its ends move a little."""
        return (self.time,) if self.ends_at is None else (self.ends_at, self.is_rigid)

    @property
    def is_rigid(self) -> bool:
        """Whether one variable moves both its ends."""
        return self.ends_at is not None and self.starts_at == self.ends_at

    @property
    def moving(self) -> list[int]:
        ends = dict.fromkeys((self.starts_at, self.ends_at))
        return [variable for variable in ends if variable is not None]

    def nudged(self, variable: int) -> tuple["Stage", float]:
        """With its start or its end moved a little within the step, and by how much."""
        more = _NUDGE * self.span * (1 if self.length < self.span / 2 else -1)
        if self.is_rigid:
            return replace(self, time=self.time + more), more
        if variable == self.starts_at:
            return replace(self, length=self.length + more), -more
        settings = replace(self.settings, values=self.settings.values + more * self.drift)
        return replace(
            self, time=self.time + more, length=self.length + more, settings=settings
        ), more

    def tangent(self, directions: Array | None) -> Array:
        """Of its settings, and then of those of its ends that move."""
        if not self.moving:
            return self.settings.tangent(directions)
        ends = Settings(np.zeros(len(self.moving)), [(np.array(self.moving), 1.0)])
        parts = [Dual(each.values, each.tangent(directions)) for each in (self.settings, ends)]
        return stacked(parts, max(len(part.tangents) for part in parts)).tangents

    def reads(self, when: str) -> bool:
        """Whether it gives an output that is read ``when``."""
        if self.is_trial:
            return False
        if not self.length:
            return when == "from the start"
        return when != ("before the end" if self.is_last else "end")


@dataclass
class Trajectory:
    """What a forward run leaves for its adjoint: by stage, its sweep or the fields before it."""

    stages: Sequence[Stage]
    sweeps: dict[int, Sweep]
    restarts: dict[int, Fields]
    #: By stage, the slopes of all that it gives by each of its ends that moves.
    by_ends: dict[int, list[Arrays]] = field(default_factory=dict)
