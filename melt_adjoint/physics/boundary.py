"""What holds on a part of the boundary."""

from dataclasses import dataclass

from ..errors import InputError
from .curves import Curve
from .fields import Field


@dataclass(frozen=True, kw_only=True)
class Boundary:
    """A fixed temperature, or the sum of a flux, convection and radiation. By default, insulated.

    Args:
        temperature: The fixed temperature. It excludes all the others.
        flux: Heat per area and time. A positive one heats.
        heat_transfer: The coefficient of convection; it may be a `Curve` in the temperature.
        emissivity: For radiation, from 0 to 1; it may be a `Curve` in the temperature.
        ambient: The temperature with which convection and radiation exchange heat. The ``value``
            of a `Lump` or a `Channel` joins the boundary to it.
        slip: Whether a buoyant flow slides along it, as on a plane of symmetry or a free surface.
    """

    temperature: Field | None = None
    flux: Field | None = None
    heat_transfer: Field | Curve | None = None
    emissivity: Field | Curve | None = None
    ambient: Field | None = None
    slip: bool = False

    def __post_init__(self) -> None:
        exchanges = self.heat_transfer is not None or self.emissivity is not None
        if self.temperature is not None and (exchanges or self.flux is not None):
            raise InputError(
                "temperature: a fixed temperature decides the heat flow by itself. "
                "Remove either it, or flux, heat_transfer and emissivity."
            )
        if exchanges and self.ambient is None:
            raise InputError("ambient: missing. Give the temperature of the surroundings.")
        if self.ambient is not None and not exchanges:
            raise InputError("ambient: has no effect without heat_transfer or emissivity.")
