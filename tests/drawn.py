"""Problems drawn from a seed, for the tests that no named case can stand in for."""

import firedrake as fd
import numpy as np
from support import real, split

from melt_adjoint import Boundary, Curve, Material, Phases, Problem, Stepper

LAWS = ("point", "point", "range", "curve", "peak")
SIDES = ("temperature", "flux", "convection", "radiation", "boiling")
SIZE, MELTING_POINT = 0.02, 900.0
LONGEST_STEP = 2e4  # Heat diffuses across the body in about 400 s.


class Family:
    """One mesh and one kind of problem. Its numbers are drawn again without a new stepper."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self._draws = []
        dimension = (1, 1, 2, 1, 1, 2, 1, 3)[seed % 8]
        most = {1: 2000, 2: 40, 3: 9}[dimension]
        self.cells = round(self.between(10 if dimension == 1 else 4, most))
        make = [fd.IntervalMesh, fd.SquareMesh, fd.CubeMesh][dimension - 1]
        self.mesh = mesh = make(*[self.cells] * dimension, SIZE)
        kinds = [random.choice(LAWS)]
        if random.random() < 0.45:
            self.mesh = split(mesh, SIZE * random.uniform(0.3, 0.7))
            kinds.append(random.choice([*LAWS, "wall", "wall"]))
        self.is_melting, self.step, self.span = True, 1.0, 1.0
        materials = [self._material(kind, shift=place) for place, kind in enumerate(kinds)]
        sides = random.choice(SIDES), random.choice([*SIDES, *[None] * 4])
        boundaries = {
            number: self._side(kind, is_main=number == 1)
            for number, kind in zip((1, 2 if dimension == 1 else 3), sides, strict=True)
            if kind
        }
        given = {}
        if random.random() < 0.2:
            speed = self.number(lambda: random.choice([-1, 1]) * self.between(1e-6, 1e-2))
            given["velocity"] = [speed, 0.3 * speed, 0][:dimension]
            if random.random() < 0.6:
                given["inflow_temperature"] = self.number(lambda: self._temperature(-1))
        elif random.random() < 0.2:
            given["source"] = self.number(lambda: self._power() / SIZE)
        self.smoothing = random.choice([1e-6, 1e-6, 1e-6, 0, 1e-3])
        is_straight = not {"curve", "peak"} & set(kinds)
        is_smooth = is_straight and self.smoothing and random.random() < 0.15
        problem = Problem(
            self.mesh,
            units="SI",
            material=materials[0],
            regions={7: materials[1]} if len(kinds) > 1 else None,
            boundaries=boundaries,
            initial_temperature=self.number(
                lambda: self._temperature(-random.choice([0, 0, 1e-9, 0.01, 1, 1]))
            ),
            initial_solid_fraction=self.number(lambda: float(self.is_melting)),
            **given,
        )
        heaviside = "smooth" if is_smooth else "linear"
        self.stepper = Stepper(problem, LONGEST_STEP, smoothing=self.smoothing, heaviside=heaviside)
        self.kind = (
            f"{dimension}D {self.cells} {kinds} {sides} {[*given]} {self.smoothing} {heaviside}"
        )

    def redraw(self):
        self.is_melting = self.random.random() < 0.5
        self.step, self.span = self.between(0.1, 1e4), self.between(0.3, 300)
        for function, draw in self._draws:
            function.assign(float(draw()))

    def between(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def number(self, draw):
        self._draws.append((real(self.mesh, float(draw())), draw))
        return self._draws[-1][0]

    def _temperature(self, share):
        """So far from the melting point, in the direction that the heating takes."""
        sign = 1 if self.is_melting else -1
        return MELTING_POINT + sign * share * self.span * self.random.uniform(0.2, 1)

    def _power(self):
        """Through a face: enough to matter, and too little to reach absolute zero."""
        most = min(1e6 * 50 * SIZE / self.step, 0.2 * 50 / SIZE)
        return (1 if self.is_melting else -1) * most * self.random.uniform(0.1, 1)

    def _material(self, kind, shift):
        def phases(low, high):
            return Phases(*(self.number(lambda: self.between(low, high)) for _ in range(2)))

        values = {"conductivity": phases(0.3, 30), "heat_capacity": phases(1000, 4000)}
        values["latent_heat"] = 0 if kind == "wall" else self.number(lambda: self.between(2e4, 4e5))
        start = MELTING_POINT + shift * self.random.choice([0, 0.2, -3])
        if kind in ("range", "peak"):
            width = self.between(0.01, 30)
            values |= {"solidus": start, "liquidus": start + width}
        else:
            values["melting_point"] = start
        if kind == "curve":
            rows = start + np.array([-900, -30, -2, 1, 40, 3000])
            values["heat_capacity"] = Curve(rows, self.random.uniform(1000, 6000, 6))
            values["conductivity"] = Curve(rows, self.random.uniform(0.3, 10, 6))
        if kind == "peak":
            rows = start + np.array([-900, 0, 0.4 * width, 0.5 * width, width, 3000])
            heights = np.array([0, 0, 1e4, 4e5, 0, 0]) / width + 2000
            values |= {"heat_capacity": Curve(rows, heights), "latent_heat": 0}
        return Material(density=1000, **values)

    def _side(self, kind, is_main):
        def outside():
            return self._temperature(1 if is_main else self.random.choice([-1, 0, 1]))

        if kind == "temperature":
            return Boundary(temperature=self.number(outside))
        if kind == "flux":
            return Boundary(flux=self.number(self._power))
        ambient, h = self.number(outside), self.number(lambda: self.between(3, 3e4))
        if kind == "boiling":
            # Past its peak, the flux falls as the wall gets further from the ambient.
            width = self.number(lambda: self.span / 5)
            h = Curve(lambda T, h=h: h * (0.02 + fd.exp(-((abs(T - ambient) / width - 1) ** 2))))
        emissivity = self.number(self.random.random) if kind == "radiation" else None
        return Boundary(heat_transfer=h, emissivity=emissivity, ambient=ambient)
