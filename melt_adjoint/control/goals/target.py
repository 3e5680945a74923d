"""What a controller aims for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import ufl

from ...errors import InputError, suggestion
from ...physics.fields import Field, number
from ...physics.heat import Variables

MINIMISABLE = ("time", "energy", "heat_removed", "temperature_max")


@dataclass(frozen=True, kw_only=True)
class Target:
    """The desired temperature and solid fraction. One that is left out drops its terms.

    Args:
        temperature: The field to aim for.
        solid_fraction: Likewise.
        melted: For a `Scheduler`: 1 where there should be liquid, and 0 elsewhere.
        minimise: For a `Scheduler`: "time", "energy", "heat_removed" or "temperature_max".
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
    temperature_weight: float = 1.0
    gradient_weight: float = 1.0
    solid_fraction_weight: float = 1.0
    length_scale: float | None = None
    when: str = "always"
    terms: Sequence[Callable[[Variables], ufl.Form]] = ()

    def __post_init__(self) -> None:
        if not self.is_tracked and self.minimise is None:
            raise InputError(
                "target: is empty. Give a temperature, a solid_fraction, melted or minimise."
            )
        if self.melted is not None and self.solid_fraction is not None:
            raise InputError("target.melted: give either this, or target.solid_fraction.")
        if self.minimise not in (None, *MINIMISABLE):
            raise InputError(
                f"target.minimise: '{self.minimise}' is unknown. "
                f"{suggestion(self.minimise, MINIMISABLE)}"
            )
        if self.minimise == "time" and self.is_tracked:
            raise InputError(
                "target.minimise: the least time is the whole target. Remove the others, and say "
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
        return bool(self.terms) or any(field is not None for field in fields)
