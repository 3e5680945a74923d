"""Keep a melting front upright against buoyancy, which carries the heat to the top."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, along, front_positions, paint, save, triangles

from melt_adjoint import Boundary, Controller, Material, Problem, Stepper, Target, march

CELLS, STEP, END, SPEED = ((10, 10), 0.25, 1.0, 0.5) if QUICK else ((24, 24), 0.1, 1.0, 0.5)
mesh = fd.RectangleMesh(*CELLS, 0.8, 1.0)
x, y = fd.SpatialCoordinate(mesh)
melt = Material(latent_heat=5, viscosity=5, expansion=5 * 3e4)  # Pr = 5; Ra = 3e4 for each degree.


def stepper_with(**heating):
    return Stepper(Problem(mesh, material=melt, gravity=(0, -1), **heating), STEP)


def volume(state):
    return fd.assemble((1 - state.solid_fraction) * fd.dx)


def departure(state):
    """The root mean square distance of the front from an upright one of the same volume."""
    heights, widths = front_positions(state.solid_fraction)
    return np.trapezoid((widths - volume(state)) ** 2, heights) ** 0.5


stepper = stepper_with(controlled=1)
target = Target(solid_fraction=lambda t: fd.conditional(x > SPEED * t, 1, 0))
controller = Controller(stepper, target, horizon=2 if QUICK else 3, cost=2e-5, tolerance=1e-2)
instants = list(march(stepper, END, controller))
controlled = instants[-1].state

# Nearly all heat goes into melting, so scaling the flux soon gives the same melted volume.
flux = fd.Constant(np.mean([fd.assemble(instant.flux * fd.ds(1)) for instant in instants[1:]]))
plain = stepper_with(boundaries={1: Boundary(flux=flux)})
while (
    abs(ratio := volume(controlled) / volume(uniform := list(march(plain, END))[-1].state) - 1)
    > 2e-3
):
    flux.assign(float(flux) * (1 + ratio))

figure, (*panels, fluxes) = plt.subplots(1, 3, figsize=(10.5, 4), sharey=True)
hottest = max(state.temperature.dat.data_ro.max() for state in (uniform, controlled))
grid = np.meshgrid(np.linspace(0, 0.8, 80), np.linspace(0, 1, 100))
sampler = fd.PointEvaluator(mesh, np.stack(grid, axis=-1).reshape(-1, 2))
for axes, (title, state) in zip(
    panels, {"uniform heating": uniform, "controlled": controlled}.items(), strict=True
):
    print(f"{title}: melted {volume(state):.3f}, departure from upright {departure(state):.4f}")
    image = paint(axes, state.temperature, "YlOrRd", 0, hottest)
    solid = triangles(state.solid_fraction), state.solid_fraction.dat.data_ro
    axes.tricontourf(*solid, [0.5, 2], colors=["#9dbbd8"], zorder=3)
    u, v = sampler.evaluate(state.velocity).T.reshape(2, *grid[0].shape)
    u[np.hypot(u, v) < 0.03 * np.hypot(u, v).max()] = np.nan
    axes.streamplot(*grid, u, v, color="#555", linewidth=0.6, density=0.7, arrowsize=0.7)
    axes.axvline(volume(state), color="k", linestyle="--", linewidth=1, zorder=4)
    axes.text(0.77, 0.03, "solid", horizontalalignment="right", zorder=4)
    axes.set(title=title, xlabel="x", xlim=(0, 0.8), ylim=(0, 1))
panels[0].set_ylabel("y")
figure.colorbar(image, ax=panels, label="temperature", shrink=0.85, location="left", pad=0.03)
for instant in (instants[1], instants[len(instants) // 2], instants[-2]):
    fluxes.plot(*along(instant.flux, axis=1, boundary=1)[::-1], label=f"t = {instant.time:g}")
fluxes.axvline(float(flux), color="k", linestyle=":", label="uniform")
fluxes.set(title="flux through the left wall", xlabel="flux")
fluxes.legend(frameon=False)
save(figure, "upright-front")

assert all(instant.converged for instant in instants)
assert departure(controlled) <= departure(uniform) / 3
if not QUICK:  # The manual's figures.
    assert np.allclose([departure(controlled), departure(uniform)], [0.026, 0.081], atol=0.001)
