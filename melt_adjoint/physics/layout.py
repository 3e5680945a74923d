"""A second material that fills some share of each cell, for a design to choose."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr

from ..errors import InputError
from .domain import Part
from .fields import present
from .material import Material

_PENALTY = 3  # The power of SIMP (Bendsøe, 1989).


@dataclass(frozen=True)
class Layout:
    """Puts a material in the place of a problem's own, by a share that may be a control.

    The density, the heat capacity and the latent heat are those of the mixture.

    Args:
        material: What takes the place.
        fill: Its share of each cell, from 0 to 1, as a DG0 function.
        on: The region in which it may lie. By default, everywhere.
        conducting: Its weight in the conductivity. By default the better conductor counts by the
            cube of its share, so that a mixture is a poor choice.
    """

    material: Material
    fill: fd.Function
    _: KW_ONLY
    on: Part | None = None
    conducting: Expr | None = None

    def __post_init__(self) -> None:
        element = self.fill.ufl_element() if isinstance(self.fill, fd.Function) else None
        if element is None or element.degree() or element.family() == "Real" or self.fill.ufl_shape:
            raise InputError("layout.fill: give a function in the space DG0.")

    def weight(self, host: Material) -> Expr:
        """In the conductivity of a cell that it shares with this material."""
        if self.conducting is not None:
            return self.conducting
        if conducts_better(self.material, host):
            return self.fill**_PENALTY
        return 1 - (1 - self.fill) ** _PENALTY


def conducts_better(material: Material, other: Material) -> bool:
    """As a solid. One whose conductivity is a field is taken for the worse."""

    def usual(each: Material) -> float:
        given: Any = each.conductivity
        try:
            return present(each.usual(given[0] if type(given) in (list, tuple) else given).solid)
        except (TypeError, ValueError):
            return 0.0

    return usual(material) >= usual(other)
