"""How some sizes move the nodes of a mesh, and the points in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from ufl.core.expr import Expr

from ..arrays import Array


@dataclass(frozen=True)
class Motion:
    """The mesh follows some ``numbers``, which are expressions in the sizes.

    ``displacement`` takes their values. It gives a row for each owned node, with its move from
    where the mesh has it, and such rows for the slope by each number.
    """

    numbers: Sequence[Expr]
    displacement: Callable[[Array], tuple[Array, Array]]


class MovingCoordinate(float):
    """A point's coordinate on the mesh as it stands, and the formula by which it follows sizes."""

    formula: Expr

    @classmethod
    def of(cls, value: float, formula: Expr) -> Self:
        (coordinate := cls(value)).formula = formula
        return coordinate
