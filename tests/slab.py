"""An independent solver for a slab or a cylinder that melts at one temperature, in NumPy alone.

It has finite volumes round evenly spaced points, Kirchhoff's transform for the conductivity, and
implicit Euler steps that Newton's method solves for the enthalpy.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dgtsv


@dataclass(frozen=True)
class Side:
    """Heat enters by ``flux + h*(ambient - T)``. A fixed temperature is a very large h."""

    flux: float = 0.0
    h: float = 0.0
    ambient: float = 0.0


def wall(temperature):
    return Side(h=1e10, ambient=temperature)


@dataclass
class Slab:
    """Each pair holds the solid's value and the liquid's. The defaults are water's."""

    length: float
    cells: int
    conductivity: tuple = (2.2, 0.56)
    heat_capacity: tuple = (2100.0, 4200.0)
    density: float = 1000.0
    latent_heat: float = 334e3
    melting_point: float = 0.0
    is_cylinder: bool = False
    x: np.ndarray = field(init=False)

    def __post_init__(self):
        self.x = x = np.linspace(0, self.length, self.cells + 1)
        faces = np.r_[0, (x[1:] + x[:-1]) / 2, self.length]
        self.areas = 2 * np.pi * faces if self.is_cylinder else np.ones_like(faces)
        self.volumes = np.diff(np.pi * faces**2 if self.is_cylinder else faces)
        self._links = self.areas[1:-1] / np.diff(x)
        self._molten = self.density * self.latent_heat
        self._capacities = self.density * np.array(self.heat_capacity)

    def material(self):
        """As a case gives it."""
        phases = ("conductivity", "heat_capacity")
        given = {n: dict(zip(("solid", "liquid"), getattr(self, n), strict=True)) for n in phases}
        return given | {n: getattr(self, n) for n in ("density", "latent_heat", "melting_point")}

    def start(self, temperature):
        excess = temperature - self.melting_point
        heat = self._capacities[int(excess > 0)] * excess + self._molten * (excess > 0)
        return np.full(len(self.x), heat)

    def temperature(self, enthalpy):
        solid, liquid = np.minimum(enthalpy, 0), np.maximum(enthalpy - self._molten, 0)
        return self.melting_point + solid / self._capacities[0] + liquid / self._capacities[1]

    def melted_share(self, enthalpy):
        return np.clip(enthalpy / self._molten, 0, 1) @ self.volumes / self.volumes.sum()

    def step(self, before, length, left=Side(), right=Side(), source=0.0):
        """The enthalpy after it, and the heat that has come in at each side."""
        enthalpy, links, rates = before, self._links, self.volumes / length
        ends, sides = [0, -1], (left, right)
        h, ambient, flux = (
            np.array([getattr(side, name) for side in sides]) for name in ("h", "ambient", "flux")
        )
        h, flux = h * self.areas[ends], flux * self.areas[ends]
        phase = (before > 0).astype(int) + (before >= self._molten)  # Solid, melting, liquid.
        slopes = np.array([1 / self._capacities[0], 0, 1 / self._capacities[1]])
        origins, k = np.array([0, 0, self._molten]), np.array(self.conductivity)[[0, 0, 1]]
        for _ in range(20 * len(before)):
            # Within each node's phase all is linear: T - Tm = slope*(e - origin).
            slope, origin = slopes[phase], origins[phase]
            pull = k[phase] * slope
            diagonal = rates + pull * (np.r_[links, 0] + np.r_[0, links])
            offsets = links * np.diff(pull * origin)
            load = rates * before + source * self.volumes - np.diff(np.r_[0, offsets, 0])
            diagonal[ends] += h * slope[ends]
            load[ends] += flux + h * (ambient - self.melting_point + (slope * origin)[ends])
            enthalpy = dgtsv(-links * pull[:-1], diagonal, -links * pull[1:], load)[3]
            slack = 1e-11 * self._molten
            low, high = np.array([-np.inf, 0, self._molten]), np.array([0, self._molten, np.inf])
            moves = (enthalpy > high[phase] + slack).astype(int) - (enthalpy < low[phase] - slack)
            if not moves.any():
                break
            # Nodes that melt go first, so that the iteration cannot go round in a circle.
            phase = phase + (np.maximum(moves, 0) if (moves > 0).any() else moves)
        else:
            raise RuntimeError("the step did not converge")
        potential = k[phase] * (self.temperature(enthalpy) - self.melting_point)
        passed_on = links[ends] * (potential[ends] - potential[[1, -2]]) * length
        kept = (enthalpy - before - source * length)[ends] * self.volumes[ends]
        return enthalpy, kept + passed_on

    def run(self, temperature, times, sides):
        """The enthalpies at the times, and the heat of each step. ``sides(middle)`` gives
        the arguments of `step` after its length."""
        states, heats = [self.start(temperature)], [np.zeros(2)]
        for start, end in pairwise(times):
            state, heat = self.step(states[-1], end - start, *sides((start + end) / 2))
            states.append(state)
            heats.append(heat)
        return np.array(states), np.array(heats)


def first_time(times, gaps):
    """When the gaps first fall to 0, between two of the times."""
    after = int(np.argmax(gaps <= 0))
    assert after > 0
    share = gaps[after - 1] / (gaps[after - 1] - gaps[after])
    return times[after - 1] + share * (times[after] - times[after - 1])
