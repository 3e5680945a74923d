"""Charge a finned paraffin store as fast as 80 °C allows, against a thermostat."""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, paint, save
from scipy.optimize import brentq

from melt_adjoint import (
    Boundary,
    History,
    Input,
    Limit,
    Material,
    Problem,
    Scheduler,
    Stepper,
    Target,
    march,
    read_gmsh,
)

LIMIT, MOST, UNITS = 80, 6e4, "SI-celsius"
domain = read_gmsh(files("melt_adjoint.cases") / "builtin" / "finned-store.msh", scale=1e-3)
heat = Input(domain, "heat", minimum=0, maximum=MOST)
problem = Problem(
    domain,
    units=UNITS,
    regions={
        "paraffin": Material.named("paraffin-RT35HC", units=UNITS),
        "metal": Material.named("aluminium", units=UNITS),
    },
    boundaries={
        "casing": Boundary(heat_transfer=5, ambient=20),
        "heater": Boundary(flux=heat.value),
    },
    initial_temperature=20,
)
stepper = Stepper(problem, time_step=60 if QUICK else 10)


def charge(instants, after_each=lambda state: None):
    """The history up to 95% melted, the time at which that is reached, and the states."""
    history, rows, states = History(stepper), [], []
    for instant in instants:
        rows.append(history.record(instant))
        states.append(instant.state)
        if rows[-1]["melted_share"] >= 0.95:
            break
        after_each(instant.state)
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    columns["melted"] = 100 * columns["melted_share"]
    return columns, np.interp(95, columns["melted"], columns["time"]), states


def thermostat(state):
    """Full power, or as much as holds the limit."""

    def overshoot(flux):
        heat.value.assign(flux)
        return stepper.advance(state).temperature.dat.data_ro.max() - LIMIT

    heat.value.assign(MOST if overshoot(MOST) < 0 else brentq(overshoot, 0, MOST, xtol=0.1))


limits = [Limit("temperature", maximum=LIMIT), Limit("melted_share", minimum=0.95, when="end")]
scheduler = Scheduler(stepper, Target(minimise="time"), inputs=[heat], limits=limits)
runs = {
    "least time": charge(march(stepper, 1800, scheduler)),
    "thermostat": charge(march(stepper, 1800), thermostat),
}

figure, grid = plt.subplot_mosaic(
    [["flux", "hot", "melted"], ["a", "b", "c"]], figsize=(11, 5.4), height_ratios=[5, 3]
)
for label, (columns, seconds, _) in runs.items():
    print(f"{label}: 95% melted after {seconds:.0f} s")
    minutes = columns["time"] / 60
    style = "--" if label == "thermostat" else "-"
    grid["flux"].plot(minutes[1:], columns["heat_flow_heater"][1:] / 0.016 / 1e3, style)
    grid["hot"].plot(minutes, columns["temperature_max"], style)
    grid["melted"].plot(minutes, columns["melted"], style, label=f"{label}: {seconds:.0f} s")
for name, label in {
    "flux": "flux (kW/m²)",
    "hot": "highest temperature (°C)",
    "melted": "melted (%)",
}.items():
    grid[name].set(xlabel="time (min)", ylabel=label)
grid["flux"].legend(
    *grid["melted"].get_legend_handles_labels(), frameon=False, title="time to 95% melted"
)

columns, seconds, states = runs["least time"]
for name, share in zip("abc", (0.1, 0.4, 1), strict=True):
    state = states[round(share * (len(states) - 1))]
    image = paint(grid[name], state.temperature, "inferno", 20, LIMIT)
    grid[name].set(title=f"least time, {state.time:.0f} s (40 × 16 mm)", xticks=[], yticks=[])
figure.colorbar(image, ax=grid["c"], label="°C", shrink=0.8)
save(figure, "finned-store")

assert columns["converged"].all()
assert columns["temperature_max"].max() <= LIMIT + 0.001 * (LIMIT - 20)
assert np.isclose(seconds, runs["thermostat"][1], rtol=0.005)
assert QUICK or np.isclose(seconds, 1128, rtol=0.005)  # The manual's figure.
