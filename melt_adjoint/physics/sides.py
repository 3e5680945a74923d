"""The parts of the boundary that a problem names, each with its fields."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ufl.core.expr import Expr

from ..errors import InputError
from .boundary import Boundary
from .domain import Domain, Part
from .given import GivenData


@dataclass(frozen=True)
class Side:
    """A part of the boundary that a problem names, with the expressions of its condition."""

    name: str
    number: int
    fields: dict[str, Expr]  # By the names that Boundary gives them.
    slips: bool = False


def read_sides(data: GivenData, boundaries: Mapping[Part, Boundary]) -> list[Side]:
    """A problem's boundary conditions, checked."""
    sides: dict[int, Side] = {}
    for part, boundary in boundaries.items():
        key = f"boundary.{part}"
        number = data.domain.boundary_number(part, key)
        if number in sides:
            raise InputError(
                f"{key}: is the same boundary as '{sides[number].name}'. Name it once."
            )
        if not isinstance(boundary, Boundary):
            raise InputError(f"{key}: give a Boundary, such as Boundary(temperature=0).")
        if boundary.emissivity is not None and data.units == "none":
            raise InputError(
                f"{key}.emissivity: radiation needs absolute temperatures. "
                "Set units to 'SI' or 'SI-celsius'."
            )
        fields = {
            name: data.add(field, f"{key}.{name}", boundary=(number,))
            for name, field in vars(boundary).items()
            if field is not None and name != "slip"
        }
        sides[number] = Side(str(part), number, fields, boundary.slip)
    return list(sides.values())


def refuse_on_the_axis(domain: Domain, side: Side) -> None:
    # A flux on a boundary that is only partly on the axis acts rightly, on the rest.
    on_axis = domain.share_on_axis(side.number) if side.fields else 0
    if on_axis > (0 if "temperature" in side.fields else 1 - 1e-9):
        raise InputError(
            f"boundary.{side.name}: lies on the axis, x = 0, which has no area for heat to cross. "
            "Leave the axis out. For a wire or a pipe there, start the mesh at its radius."
        )


def controlled_sides(domain: Domain, sides: list[Side], controlled: Any) -> list[Side]:
    """The controlled sides. Those that are new join ``sides``."""
    chosen: dict[int, Side] = {}
    for part in controlled if isinstance(controlled, list | tuple) else [controlled]:
        number = domain.boundary_number(part, "control.boundary")
        side = next((side for side in sides if side.number == number), None)
        if side is None:
            side = Side(str(part), number, {})
            sides.append(side)
        if "temperature" in side.fields:
            raise InputError(
                f"control.boundary: '{part}' has a fixed temperature, so a flux there would do "
                f"nothing. Remove boundary.{side.name}.temperature or control another boundary."
            )
        chosen[number] = side
    return list(chosen.values())
