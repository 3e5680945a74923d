"""Add a state with a memory, and limit it: thaw a sample fast, within a thermal dose."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, save

import melt_adjoint as ma

mesh, step, most_dose = fd.IntervalMesh(20 if QUICK else 50, 0.005), 6 if QUICK else 2, 2.0
bath = ma.Input(mesh, "bath", minimum=0, maximum=90)
# Minutes at 43 °C that would do as much harm (Sapareto and Dewey, 1984), with one slope throughout.
dose = ma.StateVariable("dose", rate=lambda v: 2 ** (v.temperature - 43) / 60)
problem = ma.Problem(
    mesh,
    units="SI-celsius",
    material=ma.Material.named("water", units="SI-celsius"),
    boundaries={1: ma.Boundary(heat_transfer=400, ambient=bath.value)},
    initial_temperature=-20,
    states=[dose],
)
stepper = ma.Stepper(problem, step)
limits = [
    ma.Limit(dose, maximum=most_dose, when="end"),
    ma.Limit("melted_share", minimum=0.95, when="end"),
]
scheduler = ma.Scheduler(stepper, ma.Target(minimise="time"), inputs=[bath], limits=limits)
instants = list(ma.march(stepper, 400, scheduler))

times = np.array([instant.time for instant in instants])
baths = [instant.inputs["bath"] for instant in instants]
hottest = np.array([instant.state.temperature.dat.data_ro.max() for instant in instants])
doses = [instant.state["dose"].dat.data_ro.max() for instant in instants]
print(f"Thawed in {times[-1]:.0f} s, with a dose of {doses[-1]:.2f} minutes.")
assert instants[-1].converged
assert abs(doses[-1] / most_dose - 1) < 0.01
assert np.isclose(doses[-1], np.diff(times) @ 2 ** (hottest[1:] - 43) / 60)

figure, (above, below) = plt.subplots(2, figsize=(7, 5), sharex=True)
above.step(times, baths, label="bath")
above.plot(times, hottest, label="surface")
above.set(ylabel="temperature (°C)")
above.legend(frameon=False)
below.plot(times, doses)
below.axhline(most_dose, color="grey", linestyle="--")
below.set(xlabel="time (s)", ylabel="dose (minutes at 43 °C)")
save(figure, "thermal-dose")
