"""What a controller aims for."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import ufl

from ...errors import InputError
from ...physics.domain import Part
from ...physics.fields import Field, number
from ...physics.heat import Variables
from .questions import Subject, check_place


@dataclass(frozen=True)
class Track:
    """A set point for a quantity to follow, by least squares.

    Args:
        of: As for a `Limit`. Of a field, the mean counts.
        value: The set point, which may vary in time.
        on: A boundary or a region. By default, the whole body.
        at: A point, in place of ``on``.
    """

    of: Subject
    value: Field
    _: KW_ONLY
    on: Part | None = None
    at: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_place(self.on, self.at)


@dataclass(frozen=True, kw_only=True)
class Target:
    """The desired temperature and solid fraction. One that is left out drops its terms.

    Args:
        temperature: The field to aim for.
        solid_fraction: Likewise.
        melted: For a `Scheduler`: 1 where there should be liquid, and 0 elsewhere.
        minimise: For a `Scheduler`: "time"; "temperature_max", the peak over the whole run; any
            other kind of quantity, or a named one, at the end; an event; or an input's name.
        maximise: Likewise, in place of ``minimise``.
        tracks: For a `Scheduler`: set points to follow.
        temperature_weight: Of the temperature's misfit.
        gradient_weight: Of that misfit's gradient.
        solid_fraction_weight: Of the solid fraction's misfit, or the front's.
        length_scale: The cost's unit of length: 1, or in SI units the mesh's shortest side.
        when: "always", or "end" for a target at a window's last step alone.
        terms: Each takes the variables ``v``, and returns a scalar form to add to the cost.
    """

    temperature: Field | None = None
    solid_fraction: Field | None = None
    melted: Field | None = None
    minimise: str | None = None
    maximise: str | None = None
    tracks: Sequence[Track] = ()
    temperature_weight: float = 1.0
    gradient_weight: float = 1.0
    solid_fraction_weight: float = 1.0
    length_scale: float | None = None
    when: str = "always"
    terms: Sequence[Callable[[Variables], ufl.Form]] = ()

    def __post_init__(self) -> None:
        if not self.is_tracked and self.optimises is None:
            raise InputError(
                "target: is empty. Give a temperature, a solid_fraction, melted, minimise, "
                "maximise or a track."
            )
        if self.melted is not None and self.solid_fraction is not None:
            raise InputError("target.melted: give either this, or target.solid_fraction.")
        if self.minimise is not None and self.maximise is not None:
            raise InputError("target.maximise: give either this, or target.minimise.")
        if self.optimises == "time" and self.is_tracked:
            raise InputError(
                f"{self.key}: the time is the whole target. Remove the others, and say "
                "when the job is done by limits with when = 'end'."
            )
        for name in ("temperature", "gradient", "solid_fraction"):
            number(getattr(self, f"{name}_weight"), f"target.weights.{name}", 0)
        if self.when not in ("always", "end"):
            raise InputError(f"target.when: '{self.when}' must be 'always' or 'end'.")
        if self.length_scale is not None:
            number(self.length_scale, "target.length_scale", 0, above=True)

    @property
    def is_tracked(self) -> bool:
        """Whether it holds anything for the state to follow."""
        fields = self.temperature, self.solid_fraction, self.melted
        return bool(self.terms or self.tracks) or any(field is not None for field in fields)

    @property
    def optimises(self) -> str | None:
        """What is to be least or greatest."""
        return self.minimise or self.maximise

    @property
    def key(self) -> str:
        return "target.maximise" if self.maximise else "target.minimise"
