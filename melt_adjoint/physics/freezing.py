"""How a material freezes, where that is not how it melts."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, warn_about
from .curves import Curve, melting_ends
from .fields import Value, number

_UNEQUAL = 0.05  # By this share, two measured latent heats may differ without a word.


@dataclass(frozen=True, kw_only=True)
class Freezing:
    """The curve of cooling: a point, a range or a table. The latent heat is that of melting.

    Args:
        melting_point: Where it freezes.
        solidus: Where freezing ends, in place of a point.
        liquidus: Where freezing starts.
        melted_share: A table of the liquid's share on cooling, from 0 to 1.
        enthalpy: A table per mass on cooling, from which that share is taken.
    """

    melting_point: Value | None = None
    solidus: Value | None = None
    liquidus: Value | None = None
    melted_share: Curve | None = None
    enthalpy: Curve | None = None

    def check(self, melting_range: tuple[float, float]) -> None:
        """Refuse what makes no curve, or one above that of heating."""
        tables = {n: t for n in ("melted_share", "enthalpy") if (t := getattr(self, n)) is not None}
        has_point, has_range = self.melting_point is not None, self.solidus is not None
        if has_range != (self.liquidus is not None):
            missing = "liquidus" if has_range else "solidus"
            raise InputError(f"freezing.{missing}: missing. A range needs solidus and liquidus.")
        if has_point + bool(tables or has_range) != 1 or len(tables) > 1:
            raise InputError(
                "freezing: give one of melting_point, solidus and liquidus, melted_share and "
                "enthalpy."
            )
        for name, table in tables.items():
            if not (isinstance(table, Curve) and table.is_table):
                raise InputError(f"freezing.{name}: give a table against the temperature.")
        if tables:
            return
        keys = ["melting_point"] * 2 if has_point else ["solidus", "liquidus"]
        try:
            end = number(self.melting_range[1], f"freezing.{keys[1]}", high=melting_range[1])
            number(self.melting_range[0], f"freezing.{keys[0]}", high=min(end, melting_range[0]))
        except InputError as error:
            error.args = (
                f"{error} It cannot freeze higher than it melts, nor end above its start.",
            )
            raise

    @property
    def melting_range(self) -> tuple[Value, Value]:
        if self.melted_share is not None:
            return melting_ends(self.melted_share, "freezing.melted_share")
        start, end = self.solidus, self.liquidus
        if start is None or end is None:
            start = end = 0.0 if self.melting_point is None else self.melting_point
        return start, end

    def as_shares(self, solid: float, liquid: float, melted: tuple[float, float]) -> "Freezing":
        """With shares for any enthalpies, from the material's own two heat capacities.

        ``melted`` is a temperature, and the heat per mass by which its liquid there exceeds its
        solid.
        """
        if self.enthalpy is None:
            return self
        T = self.enthalpy.temperatures
        if self.solidus is not None and self.liquidus is not None:
            ends = (
                number(self.solidus, "freezing.solidus"),
                number(self.liquidus, "freezing.liquidus"),
            )
            T = np.union1d(T[(ends[0] < T) & (ends[1] > T)], ends)
        heats = np.array([self.enthalpy(float(each)) for each in T])
        of_solid, of_liquid = heats[0] + solid * (T - T[0]), heats[-1] + liquid * (T - T[-1])
        gaps = of_liquid - of_solid
        latent = gaps[0] + (liquid - solid) * (melted[0] - T[0])
        if len(T) < 2 or not (gaps > 0).all():
            raise InputError("freezing.enthalpy: holds no latent heat. Give the whole curve.")
        if abs(latent - melted[1]) > _UNEQUAL * melted[1]:
            warn_about(
                "freezing.enthalpy",
                f"gives off a latent heat of {latent:.4g}, but melting takes up {melted[1]:.4g}. A "
                "cycle must return its heat, so the curve is scaled to that of melting.",
            )
        shares = np.maximum.accumulate(((heats - of_solid) / gaps).clip(0, 1))
        return Freezing(melted_share=Curve(T, shares.round(9)))
