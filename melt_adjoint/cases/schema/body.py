"""The sections that describe the body: its mesh, materials, start, heating and flow."""

from typing import Annotated, Any, Self

import pydantic
from pydantic import Field as Key

from ..values import (
    Coefficient,
    Conductivity,
    Coordinate,
    Count,
    DensityLaw,
    Enthalpy,
    Field,
    KeyedError,
    NonNegativeScalar,
    Part,
    Positive,
    PositiveScalar,
    Property,
    Scalar,
    Section,
    Size,
    optional,
    section_or_false,
)

MOST_HALVINGS = 8


class LayerSection(Section):
    """One of `mesh.layers`."""

    name: str = Key(min_length=1, description="Of its region. Several layers may share one.")
    thickness: Size = Key(description="Along x.")
    cells: Count | None = optional("Without it, the layer shares what mesh.cells leaves.")


class MeshSection(Section):
    """`[mesh]`: a box, some layers or a file, and how far to refine it."""

    size: Annotated[list[Size], Key(min_length=1, max_length=3)] | None = optional(
        "One, two or three lengths from the origin. The sides are left, right (x); bottom, top "
        "(y); back, front (z)."
    )
    layers: Annotated[list[LayerSection], Key(min_length=1)] | None = optional(
        "Instead of size: a wall, a pipe or a ball, along x from the origin, from left to right."
    )
    origin: list[Coordinate] | None = optional(
        "The box's lowest corner, by default 0. Round an axis, its x is a tube's inner radius."
    )
    cells: list[Count] | None = optional(
        "The number of cells along each length. With accuracy, where the run starts."
    )
    file: str | None = optional(
        "Instead of size and cells: a Gmsh, Abaqus, MED, Exodus, VTK or XDMF mesh, or a .geo or "
        "STEP file to mesh."
    )
    cell_size: Positive | None = optional(
        "The size of the cells for a .geo or STEP file, after scale is applied."
    )
    constants: dict[str, Coordinate] | None = optional(
        "Values for a .geo script's constants, in its own units. By default, an input, an unknown "
        "or a parameter sets the constant of its name."
    )
    groups: str | None = optional(
        "The array of a VTK or XDMF file that numbers its parts, if several could."
    )
    scale: Positive | None = optional("Multiplies the coordinates: 1e-3 for millimetres.")
    halvings: Annotated[int, Key(ge=0, le=MOST_HALVINGS)] | None = optional(
        "Halve every cell so many times, before the run."
    )
    refine: Annotated[int, Key(ge=0, le=MOST_HALVINGS)] = optional(
        "Halve the cells up to so many times, where the front passes and the temperature bends.",
        0,
    )
    axisymmetric: bool = optional("Whether x is the radius of a body of revolution.", False)
    spherical: bool | None = optional("Whether x is the radius of a ball, in 1D.")

    @property
    def has_cells(self) -> bool:
        return bool(self.cells or self.file or (self.layers and all(e.cells for e in self.layers)))

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.size is None and self.file is None and self.layers is None:
            raise KeyedError("size", "missing. Give either size and cells, layers, or a file.")
        if self.size and self.layers:
            raise KeyedError("layers", "conflicts with mesh.size. Give only one.")
        if self.spherical and (self.axisymmetric or len(self.size or ()) > 1):
            raise KeyedError(
                "spherical", "is for one length, the radius, and not axisymmetric. Remove one."
            )
        if self.constants and not str(self.file).lower().endswith(".geo"):
            raise KeyedError("constants", "is only for a .geo script. Remove it.")
        for key in ("size", "layers", "origin", "cells"):
            if getattr(self, key) is not None and self.file is not None:
                raise KeyedError(
                    key, "conflicts with mesh.file. Give either size and cells, or a file."
                )
        for key in ("cell_size", "groups"):
            if getattr(self, key) is not None and self.file is None:
                raise KeyedError(key, "is only for mesh.file. Remove it.")
        for key, what in (("cells", "counts"), ("origin", "coordinates")):
            given = getattr(self, key)
            if self.size and given is not None and len(self.size) != len(given):
                raise KeyedError(
                    key, f"give {len(self.size)} {what}, one for each length in mesh.size."
                )
            if self.layers and given is not None and len(given) != 1:
                raise KeyedError(key, "give one number, since layers lie along x alone.")
        return self


class FreezingSection(Section):
    """`[material.freezing]`: the curve of cooling. The latent heat is that of melting."""

    melting_point: Scalar = optional("Where it freezes.")
    solidus: Scalar = optional("With liquidus, instead: where freezing ends.")
    liquidus: Scalar = optional("Where freezing starts.")
    melted_share: Enthalpy = optional("Instead: the liquid's share on cooling, from 0 to 1.")
    enthalpy: Enthalpy = optional("Instead: per mass, on cooling.")


class FoodSection(Section):
    """`[material.food]`: a food's shares by mass, which add up to 1."""

    water: Scalar = Key(description="The others are scaled to make up the rest.")
    protein: Scalar = optional("By default 0.")
    fat: Scalar = optional("By default 0.")
    carbohydrate: Scalar = optional("Without the fiber. By default 0.")
    fiber: Scalar = optional("By default 0.")
    ash: Scalar = optional("By default 0.")
    freezing_point: Scalar = Key(description="Where the first ice forms.")


_Freezing: Any = section_or_false(FreezingSection)


class PropertiesSection(Section):
    """The properties of one material."""

    name: str | None = optional("An entry of the library, which the other keys override.")
    conductivity: Conductivity = optional("By default 1.")
    density: Property = optional("By default 1.")
    heat_capacity: Property = optional(
        "Per mass. By default 1. With solidus and liquidus, a curve may hold the latent heat."
    )
    latent_heat: NonNegativeScalar = optional(
        "Per mass. By default 1; 0 for a wall or fin that never melts."
    )
    enthalpy: Enthalpy = optional(
        "Per mass, with solidus and liquidus. It replaces heat_capacity and latent_heat."
    )
    melting_point: Scalar = optional("By default 0.")
    solidus: Scalar = optional("With liquidus, instead of melting_point: where melting starts.")
    liquidus: Scalar = optional("Where melting ends.")
    viscosity: PositiveScalar = optional("The liquid's dynamic viscosity, for buoyant flow.")
    expansion: Scalar = optional("The liquid's thermal expansion, for buoyant flow.")
    melted_share: Enthalpy = optional(
        "The liquid's share on heating, from 0 to 1, instead of solidus and liquidus."
    )
    freezing: _Freezing = optional(
        "How it freezes, if not as it melts. With false, a material of the library does so."
    )
    supercooling: NonNegativeScalar = optional(
        "How far below the start of its freezing a liquid cools, if it touches none of its solid."
    )
    food: FoodSection | None = optional("Instead of name. The other keys override its properties.")

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.food is not None and self.name is not None:
            raise KeyedError("food", "give either this, or the name of an entry of the library.")
        return self

    def given(self) -> dict[str, Any]:
        return {
            key: value
            for key in PropertiesSection.model_fields
            if (value := getattr(self, key)) is not None
        }


class MaterialSection(PropertiesSection):
    """`[material]`: the main material, and those of other regions."""

    regions: dict[str, PropertiesSection] = optional(
        "Other materials, each whole, for regions of the mesh.", {}
    )


class ConditionSection(Section):
    """The state of some material: at the start, or as it flows in."""

    temperature: Field = optional("By default the melting point.")
    solid_fraction: Field = optional(
        "From 0 to 1. It matters where the temperature is the melting point.", 1.0
    )


class RegionStartSection(Section):
    """`[initial.regions.NAME]`: where a region starts otherwise."""

    temperature: Field = optional("By default that of [initial].")
    solid_fraction: Field = optional("By default that of [initial].")


class InitialSection(ConditionSection):
    """`[initial]`: the state at t = 0."""

    regions: dict[str, RegionStartSection] = optional("Another start for a region.", {})
    steady: bool | None = optional("Start from the steady state of the data at t = 0.")


class RegionHeatingSection(Section):
    """`[heating.regions.NAME]`: where a region is heated otherwise."""

    source: Field = optional("In place of that of [heating].")


class HeatingSection(Section):
    """`[heating]`: the heat released within the body."""

    source: Field = optional("Heat per volume and time.")
    regions: dict[str, RegionHeatingSection] = optional("Another source for a region.", {})


class ContactSection(Section):
    """`[[contact]]`: a thermal resistance between two regions."""

    between: Annotated[list[Part], Key(min_length=2, max_length=2)] = Key(
        description="Two regions that touch."
    )
    conductance: Coefficient = Key(
        description="Heat flow per area and per degree of difference across the contact."
    )


class BoundarySection(Section):
    """`[boundary.NAME]`: the conditions on one boundary."""

    temperature: Field = optional("A fixed temperature. It excludes the other keys.")
    flux: Field = optional("Heat flow per area into the domain.")
    heat_transfer: Coefficient = optional("The coefficient of convection to the ambient.")
    emissivity: Coefficient = optional(
        "From 0 to 1, for radiation to the ambient. It needs SI units."
    )
    ambient: Field = optional(
        "The temperature of the surroundings; or a lump or a channel, from which the heat is taken."
    )
    slip: bool | None = optional(
        "A buoyant flow slides along it: for a plane of symmetry, or a free flat surface."
    )


class FlowSection(Section):
    """`[flow]`: a given velocity, or the gravity that drives one."""

    velocity: list[Field] | None = optional("A given velocity: a field for each axis.")
    inflow: ConditionSection | None = optional(
        "What that velocity carries in. By default, the state at the boundary."
    )
    gravity: list[Field] | None = optional(
        "Instead of velocity: solve for buoyant flow. It sticks to each wall that does not slip."
    )
    density: DensityLaw = optional(
        "The liquid's density in the buoyancy. By default it is linear, by material.expansion."
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if (self.velocity is None) == (self.gravity is None):
            raise KeyedError("velocity", "give either this, or flow.gravity to solve for it.")
        return self
