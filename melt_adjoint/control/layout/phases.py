"""The continuation of a layout's search, which is the same for every case."""

from dataclasses import dataclass

from .density import Sharpness


@dataclass(frozen=True)
class Phase:
    """How sharp the design is, how much a smooth aim is rounded, and the runs that it may take."""

    sharpness: Sharpness
    rounding: float
    runs: int
    #: After each, the multipliers are improved and a skeleton is tidied.
    rounds: int = 1


#: Every search starts with a `Density`.
GREY = (
    Phase(Sharpness(4, 0.0, 2), 0.2, 15),
    Phase(Sharpness(6, 0.1, 2), 0.1, 20),
    Phase(Sharpness(10, 0.15, 2), 0.05, 25),
)
#: A good conductor goes on as a `Skeleton`, whose steepness is per cell.
BARS = (
    Phase(Sharpness(3, 0, 3), 0.03, 33, 3),
    Phase(Sharpness(3, 0, 3), 0.02, 42, 3),
    Phase(Sharpness(4, 0, 4), 0.01, 42, 3),
)
#: Any other goes on as a sharper `Density`.
SHARP = (
    Phase(Sharpness(16, 0.2, 2), 0.03, 35),
    Phase(Sharpness(24, 0.2, 2), 0.02, 30),
    Phase(Sharpness(40, 0.2, 2), 0.01, 30),
)
PHASES = len(GREY) + len(BARS)
