"""What can be observed of a step. Limits, targets, measurements and the history read the same.

A quantity is made of operations, so on a tape it has a tangent and an adjoint.
"""

from collections.abc import Callable
from functools import partial

from .base import Observable
from .derived import temperature_extreme, temperature_spread
from .fields import MeanTemperature, Temperature, TemperatureRate
from .heat import Energy, HeatRemoved, Power
from .melt import LiquidVolume, MeltedShare, SolidVolume

#: Each takes a stepper, a key, and perhaps a part and a point.
QUANTITIES: dict[str, Callable[..., Observable]] = {
    "temperature": Temperature,
    "temperature_mean": MeanTemperature,
    "temperature_min": partial(temperature_extreme, -1),
    "temperature_max": partial(temperature_extreme, 1),
    "temperature_spread": temperature_spread,
    "temperature_rate": TemperatureRate,
    "melted_share": MeltedShare,
    "liquid_volume": LiquidVolume,
    "solid_volume": SolidVolume,
    "power": Power,
    "heat_flow": Power,
    "energy": Energy,
    "heat_removed": HeatRemoved,
}
