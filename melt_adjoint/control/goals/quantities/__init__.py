"""What can be observed of a step. Limits, targets, measurements and the history read the same.

A quantity is made of operations, so on a tape it has a tangent and an adjoint.
"""

from .base import Quantity
from .fields import Temperature, TemperatureRate
from .heat import Energy, HeatRemoved, Power
from .melt import LiquidVolume, MeltedShare, SolidVolume

QUANTITIES: dict[str, type[Quantity]] = {
    "temperature": Temperature,
    "temperature_rate": TemperatureRate,
    "melted_share": MeltedShare,
    "power": Power,
    "energy": Energy,
    "heat_removed": HeatRemoved,
}
#: A measurement may name these too.
MEASURABLE = QUANTITIES | {
    "liquid_volume": LiquidVolume,
    "solid_volume": SolidVolume,
    "heat_flow": Power,
}
