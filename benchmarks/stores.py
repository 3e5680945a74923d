"""Stores against their measurements, and the search for a cycle against marching."""

import time
from collections.abc import Iterator

import firedrake as fd
import numpy as np
from figures import FOLDER, HERE, Figure, ratio
from measure import run

from melt_adjoint import Boundary, History, Material, Problem, Stepper, march

#: Every half hour: Vogel and Thess (2019), read from a figure, through Saxambh/thermalbench.
OCTADECANE = [0.25, 0.505, 0.71, 0.85, 0.94, 0.985]
#: By the heights of the fins in mm, the time over that with none: Kamkari and Shokouhmand (2014).
FINS = {(60,): 0.82, (29, 60, 91): 0.64}


def octadecane() -> Iterator[Figure]:
    done = run(HERE / "octadecane.toml", folder=FOLDER)
    history = done.stored.history
    shares = np.interp(1800 * np.arange(1, 7), history["time"], history["melted_share"])
    found = ", ".join(f"{share:.3f}" for share in shares)
    off = np.abs(shares - OCTADECANE).max()
    yield Figure("octadecane: furthest from the measured share", off, found, most=0.06)
    yield Figure(
        "octadecane: minutes on one core", done.process.seconds / 60, "whole command", most=10
    )


def minutes_to_melt(heights: tuple[int, ...]) -> float:
    """Lauric acid in a box of 50 by 120 mm, with fins of 25 by 4 mm on its hot side."""
    mesh = fd.RectangleMesh(40, 120, 0.05, 0.12)
    x, y = fd.SpatialCoordinate(mesh)
    fins = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    for height in heights:
        fins.interpolate(fd.conditional(fd.And(x < 0.025, abs(y - height / 1e3) < 2e-3), 1, fins))
    metal = Material.named("aluminium", units="SI-celsius", conductivity=130)
    problem = Problem(
        fd.RelabeledMesh(mesh, [fins], [7]),
        units="SI-celsius",
        material=Material.named("lauric-acid", units="SI-celsius"),
        regions={7: metal} if heights else None,
        boundaries={1: Boundary(temperature=70)},
        gravity=(0, -9.81),
        initial_temperature=25,
    )
    stepper = Stepper(problem, 30)
    assert stepper.flow_step is not None
    stepper.flow_step.tolerance = 3e-4  # As in a case that is only simulated.
    history = History(stepper)
    instants = march(stepper, 6 * 3600)
    return next(i.time for i in instants if history.record(i)["melted_share"] > 1 - 1e-9) / 60


def lauric_acid() -> Iterator[Figure]:
    plain = minutes_to_melt(())
    for heights, measured in FINS.items():
        minutes, what = minutes_to_melt(heights), f"lauric acid, {len(heights)} of 3 fins"
        found = f"{minutes:.1f} / {plain:.1f} min = {minutes / plain:.3f}"
        off = abs(minutes / plain - measured)
        yield Figure(f"{what}: off the measured ratio, {measured}", off, found, most=0.07)


def slow_store() -> Iterator[Figure]:
    """Marching stops once the stored heat is within 0.1% of its way to the cycle's."""

    def stepper(*, periodic: bool) -> Stepper:
        air = Boundary(heat_transfer=10, ambient=lambda t: 4 + 6 * fd.sin(2 * np.pi * t / 86400))
        problem = Problem(
            fd.IntervalMesh(60, 0.4),
            units="SI-celsius",
            material=Material.named("water", units="SI-celsius"),
            boundaries={1: air, 2: Boundary(heat_transfer=3, ambient=-4)},
            initial_temperature=-4,
            periodic=periodic,
        )
        return Stepper(problem, 3600)

    next(march(stepper(periodic=True), 86400))  # Compiles the kernels.
    start = time.perf_counter()
    cycle = next(march(stepper(periodic=True), 86400))
    searched, wanted = time.perf_counter(), cycle.state.enthalpy.dat.data_ro.mean()
    days = (i for i in march(stepper(periodic=False), 86400 * 1e4) if i.step % 24 == 0)
    gaps = (abs(i.state.enthalpy.dat.data_ro.mean() - wanted) for i in days)
    first = next(gaps)
    count = next(day for day, gap in enumerate(gaps, 1) if gap < 1e-3 * first)
    what, marched = "a slow store: periodic / marching", time.perf_counter() - searched
    yield ratio(f"{what}, in cycles", cycle.cycles, count, "", most=0.2)
    yield ratio(f"{what}, in time", searched - start, marched)
