"""A given velocity moves heat rightly, or the run says what to change."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from support import STEEL, long, on_ranks, real, record, slope, split, taping

from melt_adjoint import (
    Boundary,
    InputError,
    InputWarning,
    Material,
    Phases,
    Problem,
    Stepper,
    march,
)

CLAY = Material(conductivity=1.5, density=2000, heat_capacity=1500, latent_heat=0)
SAND = Material(conductivity=2, density=2000, heat_capacity=1000, latent_heat=0)


def wax(melting_point):
    return Material(
        conductivity=Phases(0.4, 0.2),
        density=800,
        heat_capacity=Phases(1800, 2400),
        latent_heat=2e5,
        melting_point=melting_point,
    )


def last_temperatures(problem, step, end):
    *_, last = march(Stepper(problem, step), end)
    return last.state.temperature.dat.data_ro


@pytest.mark.parametrize(("units", "level"), [("SI", 300), ("SI-celsius", 27), ("none", 3)])
def test_a_uniform_temperature_stays_so_through_several_materials(units, level):
    problem = Problem(
        split(fd.RectangleMesh(20, 2, 0.02, 0.004), 0.01),
        units=units,
        material=SAND if units == "SI" else wax(level - 2),
        regions={7: CLAY},
        velocity=[1e-5, 0],
        inflow_temperature=level,
        initial_temperature=level,
    )
    assert last_temperatures(problem, 20, 400) == pytest.approx(level, abs=1e-8)


def bar(cells, units="SI"):
    walls = {1: Boundary(temperature=400), 2: Boundary(temperature=300)}
    given = {"boundaries": walls, "velocity": [1.25e-3], "initial_temperature": 300}
    return Problem(fd.IntervalMesh(cells, 0.02), units=units, material=STEEL, **given)


@pytest.mark.parametrize("step", [4, 400])
def test_the_steady_state_does_not_depend_on_the_step(step):
    history, _ = record(Stepper(bar(40), step), 20 * step, probes=[[0.01]])
    assert history["temperature_1"][-1] == pytest.approx(400 - 100 / (np.exp(2.5) + 1), abs=0.01)
    assert history["energy_error"].max() < 1e-10


def test_the_pull_back_names_the_step_where_it_is_far_off():
    with pytest.warns(InputWarning, match="shorten time.step. With solver.advection = 'upwind'"):
        record(Stepper(bar(40, "none"), 4), 80)


def test_a_resolved_flow_is_of_second_order():
    def error(cells):
        mesh = fd.UnitSquareMesh(cells, cells)
        x, y = fd.SpatialCoordinate(mesh)
        exact = fd.exp(2 * x) + fd.exp(-y)
        walls = {side: Boundary(temperature=exact) for side in (1, 2, 3, 4)}
        problem = Problem(
            mesh, material=Material(latent_heat=0), boundaries=walls, velocity=[2, -1]
        )
        *_, last = march(Stepper(problem, 1e9, advection="upwind"), 1e9)
        return fd.errornorm(exact, last.state.temperature)

    assert slope([4, 2, 1], [error(cells) for cells in (8, 16, 32)]) > 1.9


@pytest.mark.parametrize("step", [20, 2000])
def test_a_channel_beside_a_melting_plate_leaves_as_an_exchanger_does(step):
    """The plate holds the wall at 57 C, so a plug flow's Nusselt number is pi^2/2."""
    mesh = split(fd.RectangleMesh(12, 200, 0.003, 1.0), 0.002)
    x, _ = fd.SpatialCoordinate(mesh)
    plate = Material(
        conductivity=1e3, density=1e3, heat_capacity=3e3, latent_heat=1e12, melting_point=57
    )
    water = Material(conductivity=0.6, density=1000, heat_capacity=4180, latent_heat=0)
    problem = Problem(
        mesh,
        units="SI-celsius",
        material=plate,
        regions={7: water},
        velocity=[0, fd.conditional(x < 0.002, 0.1, 0)],
        inflow_temperature=25,
        initial_temperature=57,
        initial_solid_fraction=0.5,
    )
    *_, last = march(Stepper(problem, step, smoothing=0), 6 * step)
    rate = np.pi**2 / 4 * 0.6 / 4.18e6 / 0.002**2 / 0.1
    n = np.arange(1, 20, 2)
    exact = 57 - 32 * (4 / np.pi / n * (-1) ** (n // 2) * np.exp(-rate * n**2)).sum()
    outlet = fd.PointEvaluator(problem.domain.mesh, [[0.0, 1.0]])
    assert outlet.evaluate(last.state.temperature)[0] == pytest.approx(exact, abs=0.2)


def turned_patch(**options):
    mesh = fd.UnitSquareMesh(40, 40)
    x, y = fd.SpatialCoordinate(mesh)
    problem = Problem(
        mesh,
        material=Material(conductivity=1e-6, latent_heat=0),
        velocity=[0.5 - y, x - 0.5],
        initial_temperature=fd.exp(-((x - 0.6) ** 2 + (y - 0.5) ** 2) / 0.01),
    )
    history, instants = record(Stepper(problem, np.pi / 100, **options), np.pi / 2)
    return history["stored_heat"][-1] / (0.01 * np.pi), instants[-1].state.temperature.dat.data_ro


def test_upwinding_keeps_a_turning_patch_and_says_how_it_smears():
    with pytest.warns(InputWarning, match="smears .* time.step or raise mesh.cells"):
        gained, temperatures = turned_patch(advection="upwind")
    assert abs(gained) < 1e-3
    assert temperatures.min() > -1e-9


def test_the_pull_back_warns_of_losing_a_few_percent():
    with pytest.warns(InputWarning, match="energy_error"):
        gained, _ = turned_patch()
    assert 0.03 < -gained < 0.15


def test_a_strand_freezes_where_its_heat_has_been_drawn():
    """Liquid at its melting point is drawn past a uniform sink, and conducts next to nothing."""
    material = replace(wax(50), conductivity=1e-3)
    problem = Problem(
        fd.IntervalMesh(200, 1.0),
        units="SI-celsius",
        material=material,
        velocity=[1e-3],
        source=-800 * 2e5 * 1e-3 / 0.8,
        inflow_solid_fraction=0,
        initial_temperature=50,
    )
    history, _ = record(Stepper(problem, 1e4), 4e5, probes=[[0.4], [0.9]])
    assert history["solid_fraction_1"][-1] == pytest.approx(0.5, abs=0.005)
    assert history["temperature_2"][-1] == pytest.approx(50 - 2e5 / 8 / 1800, abs=0.5)


def test_characteristics_through_several_materials_are_refused():
    problem = Problem(
        split(fd.UnitIntervalMesh(4), 0.5), material=SAND, regions={7: CLAY}, velocity=[1]
    )
    with pytest.raises(InputError, match=r"solver\.advection: .* 'upwind'"):
        Stepper(problem, 1, advection="characteristics")
    with pytest.raises(InputError, match=r"solver\.advection: 'upwnd' .*upwind"):
        Stepper(problem, 1, advection="upwnd")


def slopes_by_the_flow():
    mesh = split(fd.RectangleMesh(8, 6, 0.02, 0.01), 0.005)
    _, y = fd.SpatialCoordinate(mesh)
    numbers = [real(mesh, value) for value in (2e-5, 70.0, 2e5)]
    speed, inflow, latent_heat = numbers
    problem = Problem(
        mesh,
        units="SI-celsius",
        material=replace(wax(None), solidus=45, liquidus=52, latent_heat=latent_heat),
        regions={7: CLAY},
        velocity=[speed * (1 + 50 * y), 0.3 * speed],
        inflow_temperature=inflow,
        initial_temperature=40,
    )
    stepper = Stepper(problem, 100, heaviside="smooth", smoothing=1e-2)

    def cost():
        *_, last = march(stepper, 300)
        return fd.assemble(1e4 * last.state.temperature**2 * ufl.dx)

    start = [float(number) for number in numbers]
    with taping() as tape:
        functional = ReducedFunctional(cost(), [Control(n) for n in numbers], tape=tape)
    away = [real(mesh, 1.05 * value) for value in start]
    directions = [real(mesh, 0.02 * value) for value in start]
    rate = taylor_test(functional, away, directions)
    functional(away)
    adjoint, fresh = [g.dat.data_ro.item() for g in functional.derivative()], []
    for number, there in zip(numbers, away, strict=True):
        number.assign(there)
    for number, there in zip(numbers, map(float, away), strict=True):
        ends = [cost() for side in (1, -1) if number.assign(there * (1 + side * 1e-5)) is not None]
        fresh.append((ends[0] - ends[1]) / (2e-5 * there))
        number.assign(there)
    return rate, adjoint, fresh


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_slopes_by_the_speed_the_inflow_and_the_material(ranks):
    rate, adjoint, fresh = on_ranks(ranks, slopes_by_the_flow)
    assert rate > 1.9
    assert adjoint == pytest.approx(fresh, rel=1e-4)
