"""Limit a quantity written in UFL: freeze a casting fast, with no gradient that would crack it."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, along, save

import melt_adjoint as ma

mesh, steepest, conductivity = fd.IntervalMesh(20 if QUICK else 60, 0.04), 2000, 60
spray = ma.Input(mesh, "spray", minimum=20, maximum=3000)
tin = ma.Material(
    conductivity=conductivity, density=7200, heat_capacity=245, latent_heat=59600, melting_point=232
)
problem = ma.Problem(
    mesh,
    units="SI-celsius",
    material=tin,
    boundaries={1: ma.Boundary(heat_transfer=spray.value, ambient=20)},
    initial_temperature=240,
)
stepper = ma.Stepper(problem, 8 if QUICK else 2)
limits = [
    ma.Limit(lambda v: v.temperature.dx(0), maximum=steepest),  # K/m, at each node
    ma.Limit("melted_share", maximum=0.01, when="end"),
]
scheduler = ma.Scheduler(stepper, ma.Target(minimise="time"), inputs=[spray], limits=limits)
history, instants = ma.History(stepper), list(ma.march(stepper, 300, scheduler))
rows = [history.record(instant) for instant in instants]

# The gradient is steepest at the chill, where Fourier's law turns it into a heat flux.
fluxes = np.array([-row["heat_flow_1"] for row in rows[1:]])
print(f"Frozen in {instants[-1].time:.0f} s, by {np.median(fluxes) / 1e3:.0f} kW/m².")
assert instants[-1].converged
assert abs(np.median(fluxes) / (conductivity * steepest) - 1) < 0.02

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5))
left.step([i.time for i in instants], [i.inputs["spray"] for i in instants])
left.set(xlabel="time (s)", ylabel="spray (W/m² K)", ylim=0)
for instant in instants[1 :: len(instants) // 4]:
    x, temperature = along(instant.state.temperature)
    right.plot(1e3 * x, temperature, label=f"{instant.time:.0f} s")
right.set(xlabel="distance from the chill (mm)", ylabel="temperature (°C)")
right.legend(frameon=False)
save(figure, "own-limit")
