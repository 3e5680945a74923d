"""The sections that say what is to be chosen or fitted, and to what end."""

import math
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field as Key

from ..values import (
    Coordinate,
    Count,
    Field,
    Hold,
    Horizon,
    KeyedError,
    Log,
    NonNegative,
    Number,
    Part,
    Parts,
    Positive,
    Section,
    Shape,
    Start,
    optional,
)
from .body import PropertiesSection

_OF = (
    "temperature, temperature_mean (by mass), temperature_min, temperature_max, "
    "temperature_spread, temperature_rate, melted_share, liquid_volume, solid_volume, power, "
    "heat_flow, energy or heat_removed; or the name of a quantity, an event or an input."
)


class Placed(Section):
    """A section that reads a quantity of the body, of a part or at a point."""

    on: Part = optional("A boundary or a region. By default, the whole body.")
    at: list[Coordinate] | None = optional("Instead of on: a point.")

    @pydantic.model_validator(mode="after")
    def _check_place(self) -> Self:
        if self.on is not None and self.at is not None:
            raise KeyedError("at", "give either this point, or a part with `on`.")
        return self


class QuantitySection(Placed):
    """`[quantities.NAME]`: a number to be recorded, which is also an answer."""

    of: str | None = optional(f"{_OF} Of a field, the mean counts.")
    formula: Field = optional("Instead of of: in t, inputs, parameters, quantities and events.")
    integral: Field = optional("Likewise, but integrated over time.")

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in ("of", "formula", "integral") if getattr(self, key) is not None]
        if len(given) != 1:
            raise KeyedError((given or ["of"])[-1], "give one of: of, formula and integral.")
        for key in ("on", "at") if self.of is None else ():
            if getattr(self, key) is not None:
                raise KeyedError(key, "goes with `of`. Name that quantity first, and use its name.")
        if not isinstance(getattr(self, given[0]), str | float | int):
            raise KeyedError(given[0], "give a formula. A table needs a name in [parameters].")
        return self


class EventSection(Placed):
    """`[events.NAME]`: the first time that something holds."""

    of: str = Key(description="As for a quantity. A field must be past the threshold everywhere.")
    below: Field = optional("The threshold: it may vary in time.")
    above: Field = optional("Instead of below.")
    stop: bool = optional("Whether the run ends there.", False)

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if (self.below is None) == (self.above is None):
            raise KeyedError("below", "give either this, or above.")
        return self


class TrackSection(Placed):
    """`[[track]]`: a set point to follow, by least squares."""

    of: str = Key(description="As for a quantity.")
    value: Field = Key(description="The set point: a number, a formula in t or a table.")


class ControlSection(Section):
    """`[control]`: the flux to be chosen, its price and the horizon."""

    boundary: Parts = optional(
        "The boundary, or boundaries, whose flux is chosen. With inputs it may be left out."
    )
    min: Number = optional("The least flux. A negative value allows cooling.", 0.0)
    max: Number | None = optional("The greatest flux.")
    cost: NonNegative = optional(
        "The price of the flux, the paper's ν. With inputs, melted, minimise or "
        "limits, and no target temperature, it is 0 unless given.",
        1e-4,
    )
    horizon: Horizon = optional(
        "How many steps to look ahead. With inputs, melted, minimise or a limit at the end, "
        'the default is "full".',
        1,
    )
    shape: Shape = optional(
        "A value for each node, for each boundary, or for each footprint. min and max bound "
        "each value.",
        "field",
    )
    change_cost: NonNegative = optional(
        "The price of a change of flux from step to step. The flux starts at 0.", 0.0
    )
    max_power: Number | None = optional("A limit on the heat flow that the control supplies.")
    max_temperature: Number | None = optional("A limit on the temperature anywhere.")

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.min > (math.inf if self.max is None else self.max):
            raise KeyedError(
                "min",
                f"{self.min:g} is above control.max, {self.max:g}. Lower the one or raise the "
                "other.",
            )
        return self


class DesignSection(Section):
    """`[design]`: where a second material should take the place of the case's own."""

    material: PropertiesSection = Key(description="With the keys of [material].")
    share: Annotated[Number, Key(gt=0, lt=1)] = Key(description="Of the region's volume, at most.")
    feature: Positive = Key(description="The least thickness of any part.")
    on: Part = optional("The region in which it may lie. By default, everywhere.")


class InputSection(Section):
    """`[inputs.NAME]`: a number to be chosen at each time."""

    min: Number | None = optional("Its least value.")
    max: Number | None = optional("Its greatest value.")
    start: Number | None = optional(
        "Its value before the first step, from which max_rate counts. By default it is free."
    )
    max_rate: NonNegative | None = optional("Its greatest change per unit of time.")
    hold: Hold = optional("It changes this often. By default, at every step.")
    stages: Count | None = optional(
        "It has at most so many constant stretches, whose lengths are chosen too."
    )
    resolution: Positive | None = optional("Its values are multiples of this.")

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise KeyedError("min", f"{self.min:g} is above max, {self.max:g}. Swap them.")
        if self.stages is not None and self.hold is not None:
            raise KeyedError("stages", "chooses when it changes, and so does hold. Give only one.")
        if self.stages is not None and self.max_rate is not None:
            raise KeyedError(
                "max_rate",
                "a stage begins with a jump, which has no rate. Remove it, or give a hold in "
                "place of stages.",
            )
        return self


class UnknownSection(Section):
    """`[unknowns.NAME]`: a number to be fitted."""

    start: Start = Key(description="Where the search begins, and the value that `run` uses.")
    min: Number | None = optional("Its least value.")
    max: Number | None = optional("Its greatest value.")
    hold: Hold = optional("Makes it a history that changes this often. By default, one value.")


class MeasuredSection(Section):
    """`[[measured]]`: a series of readings for the fit to match."""

    of: str = Key(description="What was measured, as for a quantity.")
    at: list[Coordinate] | None = optional("The point, for a temperature.")
    on: Part = optional("The boundary, for a heat flow into the body; or a region, for a volume.")
    data: Log = Key(description="The readings, with their own times and gaps.")
    error: Positive | None = optional(
        "One standard deviation of a reading. By default it is estimated from the residuals."
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.of == "temperature" and self.at is None and self.on is None:
            raise KeyedError("at", "missing. Give the point at which the temperature was measured.")
        if self.of == "heat_flow" and self.on is None:
            raise KeyedError("on", "missing. Name the boundary through which the heat flows.")
        if self.at is not None and (self.on is not None or self.of.endswith("volume")):
            raise KeyedError("at", "a volume or a part is not at a point. Remove it.")
        return self


class LimitSection(Placed):
    """`[[limit]]`: a path or terminal constraint on a quantity."""

    of: str = Key(
        description="As for a quantity, but a field is limited at each node. Power and energy "
        "count the heat that enters; heat_removed, what leaves."
    )
    min: Field = optional("The least value: it may vary in time.")
    max: Field = optional("The greatest value: it may vary in time.")
    when: Literal["always", "end"] = optional(
        "After every step, or at the end of the run.", "always"
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is None and self.max is None:
            raise KeyedError("max", "missing. Give min, max or both.")
        return self


class WeightsSection(Section):
    """`[target.weights]`: the weight of each misfit in the cost."""

    temperature: NonNegative = optional("Of the temperature's misfit.", 1.0)
    gradient: NonNegative = optional(
        "Of the gradient of that misfit. With inputs, it is 0 unless given.", 1.0
    )
    solid_fraction: NonNegative = optional("Of the solid fraction's misfit.", 1.0)


class TargetSection(Section):
    """`[target]`: the state to track, or the quantity to minimise."""

    temperature: Field = optional("The desired temperature.")
    solid_fraction: Field = optional("The desired solid fraction. It is averaged round each node.")
    melted: Field = optional("The region that should be liquid, such as `x < 2e-5*t`.")
    minimise: str | None = optional(
        'What to make least: "time"; "temperature_max", the peak of the whole run; any other kind '
        'or named quantity at the end; an event; or an input that holds "always". `minimize` is '
        "read too."
    )
    maximise: str | None = optional("Instead of minimise. `maximize` is read too.")
    weights: WeightsSection = WeightsSection()
    when: Literal["always", "end"] = optional(
        "At every step, or at the last step of the horizon.", "always"
    )
    length_scale: Positive | None = optional(
        "The unit of length in the cost: 1, or in SI units the shortest side of the mesh."
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _read_either_spelling(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        for key in given.keys() & {"minimize", "maximize"}:
            if (other := key.replace("z", "s")) in given:
                raise KeyedError(key, f"is the same key as {other}. Give only one.")
        return {key.replace("imize", "imise"): value for key, value in given.items()}

    @property
    def optimises(self) -> str | None:
        return self.minimise or self.maximise
