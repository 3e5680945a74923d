"""Melt gallium as Gau and Viskanta (1986) did, and draw the result over their measurements.

The measurements were read from the Lethe project's files, the properties from MOOSE's. Nothing is
tuned to fit.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, front_positions, save

from melt_adjoint import Boundary, History, Material, Problem, Stepper, march

WIDTH, HEIGHT = 0.0889, 0.0635
MINUTES, SHARES = [2, 6, 10, 15], [0.120, 0.227, 0.340, 0.504]
# Over the width, at the bottom, middle and top.
FRONTS = [
    (0.110, 0.115, 0.115),
    (0.164, 0.239, 0.315),
    (0.223, 0.361, 0.504),
    (0.266, 0.530, 0.725),
]
# The manual's table, by cells and step: the melted shares, and then the last front.
STATED = {
    ((28, 20), 10): (0.128, 0.252, 0.367, 0.504, 0.269, 0.538, 0.702),
    ((28, 20), 5): (0.128, 0.253, 0.370, 0.507, 0.269, 0.543, 0.708),
    ((56, 40), 10): (0.127, 0.258, 0.380, 0.518, 0.297, 0.587, 0.656),
    ((84, 60), 10): (0.128, 0.261, 0.385, 0.531, 0.286, 0.612, 0.647),
    ((56, 40), 5): (0.127, 0.259, 0.382, 0.521, 0.298, 0.591, 0.661),
}
STUDY = [((21, 15), 30)] if QUICK else list(STATED)


def melt(cells, step):
    problem = Problem(
        fd.RectangleMesh(*cells, WIDTH, HEIGHT),
        units="SI",
        material=Material.named("gallium", units="SI"),
        gravity=(0, -9.81),
        initial_temperature=301.15,
        boundaries={1: Boundary(temperature=311.15), 2: Boundary(temperature=301.15)},
    )
    stepper = Stepper(problem, step)
    history, shares, fronts = History(stepper), {}, []
    for instant in march(stepper, 900):
        row = history.record(instant)
        assert row["energy_error"] < 0.01
        shares[instant.time / 60] = row["liquid_volume"] / (WIDTH * HEIGHT)
        if instant.time / 60 in MINUTES:
            fronts.append(front_positions(instant.state.solid_fraction))
    return shares, fronts


figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4))
for cells, step in STUDY:
    shares, fronts = melt(cells, step)
    label, found = (
        f"{cells[0]} × {cells[1]} cells, {step} s",
        [shares[minute] for minute in MINUTES],
    )
    leaning = fronts[-1][1][[0, len(fronts[-1][1]) // 2, -1]] / WIDTH
    print(f"{label}: melted {np.round(found, 3)}, last front {leaning.round(3)}", flush=True)
    right.plot(list(shares), list(shares.values()), label=label)
    assert np.allclose(found, SHARES, rtol=0.15)
    assert leaning[0] < 0.8 * leaning[1] < 0.8 * leaning[2]
    if not QUICK:
        assert np.allclose([*found, *leaning], STATED[cells, step], atol=0.001)
right.plot(MINUTES, SHARES, "ko", label="measured")
right.set(xlabel="time (min)", ylabel="melted share")
right.legend(frameon=False)

for minute, (heights, widths), measured in zip(MINUTES, fronts, FRONTS, strict=True):
    (line,) = left.plot(1e3 * widths, 1e3 * heights, label=f"{minute} min")
    points = 1e3 * WIDTH * np.array(measured), 1e3 * HEIGHT * np.array([0, 0.5, 1])
    left.plot(*points, "o", color=line.get_color(), clip_on=False)
left.set(
    xlim=(0, 1e3 * WIDTH), ylim=(0, 1e3 * HEIGHT), xlabel="x (mm)", ylabel="y (mm)", aspect="equal"
)
left.set_title(f"the front with {label}; dots are measured", fontsize="medium", pad=10)
left.legend(frameon=False, loc="lower right")
save(figure, "gallium")
