"""Recover a conductivity and a heat-transfer coefficient from noisy probe readings.

The readings are synthetic: a run with known values, on a finer mesh, plus seeded noise.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, save
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    get_working_tape,
    minimize,
    pause_annotation,
)

from melt_adjoint import Boundary, Material, Problem, Stepper, march

CONDUCTIVITY, HEAT_TRANSFER, NOISE = 0.2, 25.0, 0.2
PROBES = [0.002, 0.006, 0.01]  # Metres into a slab of paraffin, heated on one face.
STEP = 600 if QUICK else 200


def readings(cells, conductivity, heat_transfer):
    """Given factors on the true values, the probes after each step, and the factors as controls."""
    mesh = fd.IntervalMesh(cells, 0.01)
    factors = [
        fd.Function(fd.FunctionSpace(mesh, "R", 0), val=f) for f in (conductivity, heat_transfer)
    ]
    # A conductivity may be any UFL expression, so each unknown can be a number near 1.
    wax = Material.named("paraffin", units="SI-celsius", conductivity=CONDUCTIVITY * factors[0])
    sides = {
        1: Boundary(flux=600),
        2: Boundary(heat_transfer=HEAT_TRANSFER * factors[1], ambient=20),
    }
    problem = Problem(
        mesh, units="SI-celsius", material=wax, boundaries=sides, initial_temperature=20
    )
    probes = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [[x] for x in PROBES]), "DG", 0)
    _, *instants = march(Stepper(problem, STEP), 6000)
    return [fd.assemble(fd.interpolate(i.state.temperature, probes)) for i in instants], factors


def table(probes):
    order = np.argsort(probes[0].function_space().mesh().coordinates.dat.data_ro.ravel())
    return np.array([probe.dat.data_ro[order] for probe in probes]), order


measured, _ = table(readings(200, 1.0, 1.0)[0])
measured += np.random.default_rng(0).normal(0, NOISE, measured.shape)

continue_annotation()
modelled, factors = readings(50, 2.0, 0.4)
first_guess, order = table(modelled)
misfit = 0
for probe, values in zip(modelled, measured, strict=True):
    reading = fd.Function(probe.function_space())
    reading.dat.data[order] = values
    misfit += fd.assemble((probe - reading) ** 2 / measured.size * fd.dx)
pause_annotation()
functional = ReducedFunctional(misfit, [Control(factor) for factor in factors])
found = [float(f) for f in minimize(functional, bounds=[[0.1, 0.1], [10.0, 10.0]], tol=1e-6)]
get_working_tape().clear_tape()

print(f"conductivity {CONDUCTIVITY * found[0]:.4f} W/(m K), true {CONDUCTIVITY}")
print(f"heat transfer {HEAT_TRANSFER * found[1]:.2f} W/(m² K), true {HEAT_TRANSFER}")
assert np.allclose(found, 1, atol=0.03)

figure, axes = plt.subplots(figsize=(7.5, 4))
minutes = STEP / 60 * np.arange(1, len(measured) + 1)
fitted, _ = table(readings(50, *found)[0])
dots = axes.plot(minutes, measured, "k.", markersize=4)
guesses = axes.plot(minutes, first_guess, ":", color="grey")
fits = axes.plot(minutes, fitted)
labels = ["synthetic readings", "first guess", *(f"fit at {1e3 * x:g} mm" for x in PROBES)]
figure.legend([dots[0], guesses[0], *fits], labels, frameon=False, loc="outside right upper")
axes.set(xlabel="time (min)", ylabel="temperature (°C)")
save(figure, "identify-properties")
