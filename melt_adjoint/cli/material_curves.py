"""Draw the heat and the melted share of some materials, as a run has them."""

from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

from ..arrays import Array, node_coordinates, read, write
from ..errors import InputError
from ..physics.fields import present
from ..physics.library import LIBRARY
from ..physics.material import Material
from ..physics.problem import Problem
from ..steps.stepper import Stepper

_MOST, _POINTS = 8, 1200


def draw(names: Sequence[str], file: Path) -> None:
    if len(names) > _MOST:
        raise InputError(
            f"--plot: {len(names)} materials are too many to draw. Narrow the search to {_MOST}."
        )
    figure = Figure(figsize=(9, 4), layout="constrained")
    heat, share = figure.subplots(1, 2, sharex=True)
    low = min(LIBRARY[name]["range"][0] for name in names) - 273.15
    high = max(LIBRARY[name]["range"][1] for name in names) - 273.15
    for place, name in enumerate(names):
        material = Material.named(name, units="SI-celsius")
        ways = (
            {"heating": (1.0, "-"), "cooling": (0.0, "--")}
            if material.has_hysteresis
            else {"": (1.0, "-")}
        )
        for way, (solid, style) in ways.items():
            T, enthalpy, melted = curve(material, low, high, solid)
            heat.plot(T, enthalpy / 1000, style, color=f"C{place}")
            share.plot(
                T, melted, style, color=f"C{place}", label=f"{name}, {way}".removesuffix(", ")
            )
    heat.set(xlabel="temperature (°C)", ylabel=f"heat above {low:.0f} °C (kJ/kg)")
    share.set(xlabel="temperature (°C)", ylabel="melted share")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize="small")
    for axes in (heat, share):
        axes.spines[["top", "right"]].set_visible(False)
    try:
        figure.savefig(file, dpi=140)
    except (OSError, ValueError) as error:
        raise InputError(f"--plot: cannot write {file}: {error}. Name a .png file.") from None


def curve(material: Material, low: float, high: float, solid: float) -> tuple[Array, Array, Array]:
    """Temperatures, with the heat per mass and the melted share, after this solid fraction."""
    mesh = fd.IntervalMesh(_POINTS, low, high, comm=fd.COMM_SELF)
    stepper = Stepper(Problem(mesh, material=material, units="SI-celsius"), 1.0)
    T = node_coordinates(mesh)[:, 0]
    state, order = stepper.state(0.0, write(fd.Function(stepper.space), T), solid), T.argsort()
    heat = read(state.enthalpy)[order] / present(material.usual(material.density).solid)
    return T[order], heat - heat[0], 1 - np.asarray(read(state.solid_fraction))[order]
