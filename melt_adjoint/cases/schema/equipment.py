"""The sections that describe what stands round the body."""

from typing import Self

import pydantic
from pydantic import Field as Key

from ..values import (
    Coordinate,
    Field,
    KeyedError,
    Number,
    PositiveScalar,
    Scalar,
    Section,
    optional,
)


class LumpSection(Section):
    """`[lumps.NAME]`: a body with one temperature, such as an oven's air or a tank."""

    capacity: PositiveScalar = Key(
        description="Heat per degree. Like the others, it is per m² in 1D and per m on a plane."
    )
    temperature: Scalar = optional("At the start. By default that of [initial].")
    source: Field = optional("The heat that it is given per time.")
    conductance: Field = optional("Heat flow per degree, to its ambient or to the point `at`.")
    ambient: Field = optional("The temperature of its surroundings, or the name of another lump.")
    at: list[Coordinate] | None = optional(
        "Instead of ambient: the point of the body that it touches, as a sensor does."
    )


class ChannelSection(Section):
    """`[channels.NAME]`: a fluid that passes along the boundaries whose ambient it is."""

    mass_flow: Field = Key(
        description="Below 0, it enters at the other end. It is per m² in 1D and per m on a plane."
    )
    heat_capacity: PositiveScalar = optional("Per mass.")
    fluid: str | None = optional("Instead of heat_capacity: an entry of the library.")
    inlet: Field = Key(
        description="A temperature; outlet_NAME of another channel; or a lump, to which the fluid "
        "then returns."
    )
    direction: list[Number] | None = optional(
        "The way that it flows. On a 2D mesh, [0, 0, 1] is across the plane. 1D needs none."
    )
    path: list[list[Coordinate]] | None = optional(
        "Instead of direction, for a channel that bends: some points along it."
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.heat_capacity is None and self.fluid is None:
            raise KeyedError("heat_capacity", "missing. Give it, or name a fluid of the library.")
        return self
