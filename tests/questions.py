"""Seeded cases with no mesh and no step, each with answers that are exact or independent."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, erfc
from slab import Side, Slab, first_time

QUIET = {"units": "SI-celsius", "output": {"fields": False, "report": False}}


def drawn_question(seed):
    """A case, and its true answers by name."""
    random = np.random.default_rng(seed)
    draw = random.uniform
    slab = Slab(
        draw(0.01, 0.06),
        500,
        (draw(0.3, 2.5), draw(0.2, 1)),
        (draw(1500, 2500), draw(2000, 4200)),
        draw(800, 1200),
        draw(1e5, 3.4e5),
        float(random.choice([0, -2, 28])),
    )
    kind = (_neumann, _to_the_core, _neumann, _cooling, _to_the_core)[seed % 5]
    case, truth = kind(slab, random, seed)
    return QUIET | {"accuracy": float(random.choice([0.02, 0.01, 0.005]))} | case, truth


def _neumann(slab, random, seed):
    """A wall melts or freezes a body that is too deep to feel its far side."""
    sign, drive, margin = random.choice([1, -1]), random.uniform(8, 50), random.uniform(1, 15)
    near, far = (1, 0) if sign > 0 else (0, 1)
    k, c = slab.conductivity, slab.heat_capacity
    alpha = [k[phase] / slab.density / c[phase] for phase in (0, 1)]

    def balance(speed):  # Of a front at 2*speed*sqrt(t).
        a, b = (speed / alpha[phase] ** 0.5 for phase in (near, far))
        inflow = k[near] * drive * np.exp(-(a**2)) / erf(a) / (np.pi * alpha[near]) ** 0.5
        outflow = k[far] * margin * np.exp(-(b**2)) / erfc(b) / (np.pi * alpha[far]) ** 0.5
        return inflow - outflow - slab.density * slab.latent_heat * speed

    speed, end = brentq(balance, 1e-9, 3 * min(alpha) ** 0.5), slab.length**2 / max(alpha) / 36
    front, edge = 2 * speed * end**0.5, erf(speed / alpha[near] ** 0.5)
    place, share = random.uniform(0.3, 0.7) * front, random.uniform(0.5, 0.9)
    volume = "liquid_volume" if sign > 0 else "solid_volume"
    case = {
        "mesh": {"size": [slab.length]},
        "material": slab.material(),
        "initial": {"temperature": slab.melting_point - sign * margin},
        "time": {"end": end},
        "boundary": {"left": {"temperature": slab.melting_point + sign * drive}},
        "quantities": {
            "depth": {"of": volume},
            "probe": {"of": "temperature", "at": [place]},
            "heat": {"of": "energy" if sign > 0 else "heat_removed"},
        },
        "events": {"deep": {"of": "depth", "above": share * front}},
    }
    fall = erf(place / 2 / (alpha[near] * end) ** 0.5) / edge
    return case, {
        "depth": front,
        "probe": slab.melting_point + sign * drive * (1 - fall),
        "heat": 2 * k[near] * drive * (end / np.pi / alpha[near]) ** 0.5 / edge,
        "deep": share**2 * end,
    }


def _cooling(slab, random, seed):
    """A plate or a bar cools without freezing: a product of the series for a plate."""
    sizes = slab.length * np.array([1, random.uniform(1, 2)])[: 1 + (seed % 10 == 3)]
    k, c = slab.conductivity[0], slab.heat_capacity[0]
    h, alpha = random.uniform(0.5, 10) * k / slab.length, k / slab.density / c

    def series(time):
        core = mean = 1.0
        for size in sizes:
            roots = np.array(
                [
                    brentq(lambda z, b: z * np.tan(z) - b, n, n + np.pi / 2 - 1e-9, h * size / k)
                    for n in np.pi * np.arange(30)
                ]
            )
            terms = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots))
            terms *= np.exp(-(roots**2) * alpha * time / size**2)
            core, mean = core * terms.sum(), mean * (terms @ (np.sin(roots) / roots))
        return core, mean

    end = random.uniform(0.4, 1.5) * slab.length**2 / alpha
    when, side = random.uniform(0.5, 0.9) * end, {"heat_transfer": h, "ambient": 0}
    case = {
        "mesh": {"size": sizes.tolist()},
        "material": slab.material() | {"latent_heat": 0, "conductivity": k, "heat_capacity": c},
        "initial": {"temperature": 80},
        "time": {"end": end},
        "boundary": dict.fromkeys(("right", "top")[: len(sizes)], side),
        "quantities": {"mean": {"of": "temperature_mean"}},
        "events": {"cool": {"of": "temperature", "below": 80 * series(when)[0]}},
    }
    del case["material"]["melting_point"]
    return case, {"mean": 80 * series(end)[1], "cool": when}


def _to_the_core(slab, random, seed):
    """Air thaws or freezes a plate or a cylinder, until its core is past the melting point."""
    slab = replace(slab, is_cylinder=seed % 2 == 0)
    sign, drive, margin = random.choice([1, -1]), random.uniform(15, 40), random.uniform(3, 20)
    h, k = random.uniform(10, 100), slab.conductivity[int(sign > 0)]
    air, start = slab.melting_point + sign * drive, slab.melting_point - sign * margin
    wanted = slab.melting_point + sign * drive * random.uniform(0.2, 0.6)
    plank = slab.density * slab.latent_heat * slab.length * (1 / h + slab.length / 2 / k) / drive
    found = []
    for steps in (300, 600):  # For Richardson's extrapolation.
        step, states = plank / (1 + slab.is_cylinder) / steps, [slab.start(start)]
        while sign * (slab.temperature(states[-1])[0] - wanted) < 0:
            states.append(slab.step(states[-1], step, right=Side(h=h, ambient=air))[0])
        times, states = step * np.arange(len(states)), np.array(states)
        gaps = wanted - slab.temperature(states)[:, 0], 0.5 - slab.melted_share(states)
        found.append(np.array([first_time(times, sign * gap) for gap in gaps]))
    side = "above" if sign > 0 else "below"
    case = {
        "mesh": {"size": [slab.length], "axisymmetric": slab.is_cylinder},
        "material": slab.material(),
        "initial": {"temperature": start},
        "time": {"end": plank * random.uniform(5, 30)},
        "boundary": {"right": {"heat_transfer": h, "ambient": air}},
        "events": {
            "done": {"of": "temperature", side: wanted, "stop": True},
            "half": {"of": "melted_share", side: 0.5},
        },
    }
    return case, dict(zip(("done", "half"), 2 * found[1] - found[0], strict=True))
