"""The paper's Example 2 and its four figures: melt a parabolic pocket against a current."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, along, paint, save

from melt_adjoint import Boundary, Controller, Problem, Stepper, Target, march

mesh = fd.RectangleMesh(*((20, 40) if QUICK else (50, 100)), 2.0, 4.0)
x, y = fd.SpatialCoordinate(mesh)
front = (4 - y) * y / 4
cold = Boundary(temperature=0)
problem = Problem(mesh, boundaries={3: cold, 4: cold}, controlled=1, velocity=(-0.5, 0))
stepper = Stepper(problem, time_step=0.1)
target = Target(
    temperature=fd.max_value(fd.exp(front - x) - 1, 0),
    solid_fraction=fd.conditional(x >= front, 1, 0),
)
instants = list(march(stepper, 1.5, Controller(stepper, target)))

best = min(instants, key=lambda instant: instant.cost)
print(f"The cost is lowest at t = {best.time:g}: {best.cost:.3f}.")
assert best.time == 0.7

heights = np.linspace(0, 4, 100)
for name, colours, highest in (("temperature", "inferno", 1.85), ("solid_fraction", "Blues", 1)):
    panels = {
        f"t = {n / 10:g}": getattr(instants[n].state, name) for n in (0, 1, 3, 5, 7, 9, 11, 14)
    }
    panels["desired"] = fd.Function(stepper.space).interpolate(getattr(target, name))
    figure, grid = plt.subplots(3, 3, figsize=(5.6, 8.5), sharex=True, sharey=True)
    for axes, (title, field) in zip(grid.flat, panels.items(), strict=True):
        image = paint(axes, field, colours, 0, highest)
        axes.plot((4 - heights) * heights / 4, heights, "r--", linewidth=0.8)
        axes.set_title(title)
    figure.colorbar(image, ax=grid, label=name.replace("_", " "), shrink=0.6)
    figure.supxlabel("x₁ (dashed: the desired front)", fontsize="medium")
    figure.supylabel("x₂", fontsize="medium")
    save(figure, f"example-2-{name.replace('_', '-')}")

figure, axes = plt.subplots(figsize=(6, 3.5))
axes.plot([instant.time for instant in instants], [instant.cost for instant in instants], "o-")
axes.set(xlabel="time t", ylabel="cost J", ylim=(0, None))
save(figure, "example-2-cost")

figure, axes = plt.subplots(figsize=(7, 3.5))
for n in (1, 2, 3, 5, 10, 15):
    axes.plot(*along(instants[n].flux, axis=1, boundary=1), label=f"t = {n / 10:g}")
axes.set(xlabel="x₂", ylabel="flux u")
axes.legend(frameon=False)
save(figure, "example-2-controls")
