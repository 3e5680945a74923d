"""A property with one value for the solid and another for the liquid."""

from typing import Any, NamedTuple


class Phases(NamedTuple):
    """A property that differs between the solid and the liquid.

    Args:
        solid: Its value or `Curve` in the solid.
        liquid: Its value or `Curve` in the liquid.
    """

    solid: Any
    liquid: Any


def by_phase(value: Any) -> Phases:
    return value if isinstance(value, Phases) else Phases(value, value)
