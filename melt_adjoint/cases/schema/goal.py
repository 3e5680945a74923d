"""The sections that say what is to be chosen or fitted, and to what end."""

import math
from typing import Any, Literal, Self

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
        return self


class UnknownSection(Section):
    """`[unknowns.NAME]`: a number to be fitted."""

    start: Start = Key(description="Where the search begins, and the value that `run` uses.")
    min: Number | None = optional("Its least value.")
    max: Number | None = optional("Its greatest value.")
    hold: Hold = optional("Makes it a history that changes this often. By default, one value.")


class MeasuredSection(Section):
    """`[[measured]]`: a series of readings for the fit to match."""

    of: Literal["temperature", "melted_share", "liquid_volume", "solid_volume", "heat_flow"] = Key(
        description="What was measured."
    )
    at: list[Coordinate] | None = optional("The point, for a temperature.")
    on: Part = optional("The boundary, for a heat flow into the body; or a region, for a volume.")
    data: Log = Key(description="The readings, with their own times and gaps.")
    error: Positive | None = optional(
        "One standard deviation of a reading. By default it is estimated from the residuals."
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.of == "temperature" and self.at is None:
            raise KeyedError("at", "missing. Give the point at which the temperature was measured.")
        if self.of == "heat_flow" and self.on is None:
            raise KeyedError("on", "missing. Name the boundary through which the heat flows.")
        if self.at is not None and (self.on is not None or self.of.endswith("volume")):
            raise KeyedError("at", "a volume or a part is not at a point. Remove it.")
        return self


class LimitSection(Section):
    """`[[limit]]`: a path or terminal constraint on a quantity."""

    of: Literal[
        "temperature", "temperature_rate", "melted_share", "power", "energy", "heat_removed"
    ] = Key(description="Power and energy count the heat that enters; heat_removed, what leaves.")
    on: Part = optional("A boundary or a region. By default, the whole body.")
    at: list[Coordinate] | None = optional("Instead of on: a point.")
    min: Field = optional("The least value: it may vary in time.")
    max: Field = optional("The greatest value: it may vary in time.")
    when: Literal["always", "end"] = optional(
        "After every step, or at the end of the run.", "always"
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is None and self.max is None:
            raise KeyedError("max", "missing. Give min, max or both.")
        if self.on is not None and self.at is not None:
            raise KeyedError("at", "give either this point, or a part with `on`.")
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
    minimise: Literal["time", "energy", "heat_removed", "temperature_max"] | None = optional(
        "What to make least. `minimize` is read too."
    )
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
        if not isinstance(given, dict) or "minimize" not in given:
            return given
        if "minimise" in given:
            raise KeyedError("minimize", "is the same key as minimise. Give only one.")
        return {"minimise" if key == "minimize" else key: value for key, value in given.items()}
