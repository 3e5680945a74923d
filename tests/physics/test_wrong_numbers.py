"""Inputs near the edge of the model get the right number, a warning or a refusal."""

import json
import warnings
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import ufl
from support import STEEL, cli, long, real, record, split

from melt_adjoint import (
    Boundary,
    Curve,
    Domain,
    InputError,
    InputWarning,
    Material,
    Problem,
    Stepper,
    march,
)
from melt_adjoint.steps.flow.instability import Instability

PEAKS = {
    "bell": lambda x: ufl.exp(-(x**2)) / np.sqrt(np.pi),
    "box": lambda x: ufl.conditional(abs(x) < 0.5, 1, 0),
    "tent": lambda x: ufl.max_value(1 - abs(x), 0),
}


@pytest.mark.parametrize("shape", PEAKS)
def test_a_narrow_peak_of_heat_capacity_holds_its_heat_wherever_it_is_moved(shape):
    mesh = fd.IntervalMesh(4, 0.02)
    place, width = real(mesh, 1700), real(mesh, 0.3)
    capacity = Curve(lambda T: 500 + 2.5e5 / width * PEAKS[shape]((T - place) / width))
    material = replace(STEEL, heat_capacity=capacity)
    problem = Problem(mesh, units="SI", material=material, source=1e7, initial_temperature=1600)
    stepper, random = Stepper(problem, 40), np.random.default_rng(0)
    for _ in range(4):
        *_, last = march(stepper, 280)
        # 2.8e9 J/m^3 is the peak's 2e9, and 200 K.
        assert last.state.temperature.dat.data_ro == pytest.approx(1800, abs=0.05)
        place.assign(random.uniform(1650, 1750)), width.assign(10 ** random.uniform(-3, 0))


def heated_from_below(step, rayleigh=1e4):
    problem = Problem(
        fd.UnitSquareMesh(16, 16),
        material=Material(melting_point=-5, viscosity=0.71, expansion=0.71 * rayleigh),
        gravity=(0, -1),
        boundaries={3: Boundary(temperature=1), 4: Boundary(temperature=0)},
        initial_temperature=0.5,
    )
    return record(Stepper(problem, step), 2.5)[0]["heat_flow_3"][-1]


@pytest.mark.filterwarnings("ignore:the flow step")
@pytest.mark.parametrize(("step", "rayleigh"), [(0.25, 1e4), long(0.1, 1e5), long(0.05, 1e6)])
def test_a_step_that_holds_back_convection_is_named(step, rayleigh):
    with pytest.raises(InputWarning, match=r"convection should set in.* Shorten time\.step"):
        heated_from_below(step, rayleigh)


@pytest.mark.filterwarnings("ignore:the flow step")
@pytest.mark.parametrize("side", [long(1), long(3), long(4)])
def test_a_still_melt_that_is_stable_gets_no_such_warning(side):
    """It is warmed from above, or is far below the critical Rayleigh number of 1,708."""
    mesh, random = fd.UnitSquareMesh(8, 8), np.random.default_rng(side)
    expansion, start = real(mesh, 1), real(mesh, 0)
    problem = Problem(
        mesh,
        material=Material(viscosity=1, expansion=expansion),
        gravity=(0, -1),
        boundaries={side: Boundary(temperature=1)},
        initial_temperature=start,
    )
    stepper = Stepper(problem, 100)
    for _ in range(12):
        expansion.assign(10 ** random.uniform(0, 5 if side == 4 else 2.5))
        start.assign(random.choice([-1, 0, 0.5]))
        before, instability = stepper.initial_state(), Instability(stepper)
        for end in 10 ** random.uniform(-3, 1) * np.arange(1, 4):
            after = stepper.advance(before, end=end)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                instability.check(before, after, None)
            assert not [str(warning.message) for warning in caught]
            before = after


@pytest.mark.filterwarnings("ignore:the flow step")
@pytest.mark.parametrize("step", [long(0.02), long(0.1)])
def test_a_shorter_step_finds_the_published_nusselt_number(step):
    assert heated_from_below(step) == pytest.approx(2.16, abs=0.02)


def layered(height):
    mesh = fd.RectangleMesh(4, 10, 0.004, 0.01)
    _, y = fd.SpatialCoordinate(mesh)
    problem = Problem(
        mesh,
        units="SI",
        material=replace(STEEL, conductivity=ufl.conditional(y > height, 1, 50)),
        boundaries={3: Boundary(temperature=300), 4: Boundary(flux=1e5)},
        initial_temperature=300,
    )
    return record(Stepper(problem, 1e4), 3e4)[0]["temperature_max"][-1]


def test_a_jump_of_conductivity_is_right_on_a_face_and_warned_of_within_a_cell():
    assert layered(0.007) == pytest.approx(300 + 1e5 * (0.003 + 0.007 / 50), abs=1e-3)
    with pytest.warns(InputWarning, match=r"conductivity: changes steeply near .* y = 0\.007"):
        layered(0.0074)


@pytest.mark.parametrize("fraction", [0, 0.3])
@pytest.mark.parametrize("capacity", [2000, Curve([0, 55, 90], [1000, 3000, 2000])])
def test_a_solid_fraction_alone_sets_the_place_in_a_melting_range(fraction, capacity):
    material = Material(
        conductivity=1,
        density=900,
        heat_capacity=capacity,
        latent_heat=2e5,
        solidus=50,
        liquidus=60,
    )
    problem = Problem(
        fd.IntervalMesh(5, 0.01),
        units="SI-celsius",
        material=material,
        initial_solid_fraction=fraction,
        velocity=[1e-4],
        inflow_solid_fraction=fraction,
    )
    history, _ = record(Stepper(problem, 100), 200)
    assert history["melted_share"] == pytest.approx(1 - fraction, abs=1e-9)
    assert history["temperature_max"] == pytest.approx(60 - 10 * fraction, abs=0.05)


def test_a_container_starts_as_warm_as_the_liquid_in_it():
    material = replace(STEEL, latent_heat=2e5, solidus=350, liquidus=360)
    mesh = split(fd.IntervalMesh(6, 0.01), 0.005)
    problem = Problem(
        mesh, units="SI", material=material, regions={7: STEEL}, initial_solid_fraction=0
    )
    assert Stepper(problem, 1).initial_state().temperature.dat.data_ro == pytest.approx(360)


@pytest.mark.parametrize(
    "given", [{"flux": 1}, {"temperature": 1}, {"heat_transfer": 1, "ambient": 1}]
)
def test_a_condition_on_the_axis_is_refused(given):
    domain = Domain(fd.UnitSquareMesh(2, 2), axisymmetric=True)
    with pytest.raises(InputError, match=r"boundary\.1: lies on the axis"):
        Problem(domain, boundaries={1: Boundary(**given)})
    assert len(Problem(domain, boundaries={1: Boundary(), 3: Boundary(**given)}).sides) == 2


def test_a_run_that_freezes_water_says_which_mass_it_counts(tmp_path):
    case = tmp_path / "pond.toml"
    case.write_text(
        'units = "SI-celsius"\nmesh = { size = [0.03], cells = [6] }\nmaterial.name = "water"\n'
        "initial = { temperature = 0, solid_fraction = 0 }\ntime = { step = 2e5, end = 2e6 }\n"
        "boundary.right.temperature = -0.3\noutput.report = false\n"
    )
    status, printed = cli("run", case, "--out", tmp_path / "a")
    assert status == 0
    assert "27.5 kg/m², which was 30 as liquid" in printed
    assert "give material.density = 999.8" in printed
    status, printed = cli("run", case, "--out", tmp_path / "b", "--set=material.density=999.8")
    totals = json.loads((tmp_path / "b" / "summary.json").read_text())["totals"]
    assert totals["stored_heat"] == pytest.approx(-30 * 335e3, rel=0.003)
    assert "Latent heat" not in printed
