"""Given heat is delivered, and data that are too fine for the mesh or the step get a warning."""

import math
import warnings
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from scipy.integrate import quad
from support import STEEL, formula, long, on_ranks, real, record, taping, taylor_rates

from melt_adjoint import (
    Boundary,
    Controller,
    Domain,
    History,
    InputError,
    InputWarning,
    Problem,
    Stepper,
    Table,
    Target,
    march,
    run,
)
from melt_adjoint.steps.given import averages
from melt_adjoint.taping.quadrature.means import Mean

SECONDS = np.arange(601)
DUTY = Table(SECONDS, 2e4 * np.isin(SECONDS % 10, (2, 3, 4)))
TOP = {"bar": 1, "plate": 4, "cylinder": 4, "block": 6}


@cache
def body(name):
    if name == "bar":
        return Domain(fd.IntervalMesh(40, 0.02))
    if name == "block":
        return Domain(fd.BoxMesh(10, 5, 3, 0.02, 0.01, 0.005))
    return Domain(fd.RectangleMesh(20, 10, 0.02, 0.01), axisymmetric=name == "cylinder")


def steel(name, step, **data):
    domain = body(name)
    data = {key: formula(v, domain.mesh) if isinstance(v, str) else v for key, v in data.items()}
    problem = Problem(
        domain,
        units="SI",
        material=STEEL,
        initial_temperature=300,
        source=data.pop("source", None),
        boundaries={TOP[name]: Boundary(**data)},
    )
    return Stepper(problem, step)


def outcome(name, step, end, data):
    """The stored heat, the largest energy error, and the settings that the warnings name."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        history, _ = record(steel(name, step, **data), end)
    said = " ".join(str(warning.message) for warning in heard)
    named = [key for key in ("time.step", "mesh.cells") if key in said]
    return history["stored_heat"][-1], history["energy_error"].max(), named


STEP, MESH, BOTH = ["time.step"], ["mesh.cells"], ["time.step", "mesh.cells"]
LINE = "1e4/(1e-4*sqrt(pi))*exp(-((x - {})/1e-4)^2)"
SPOT = "100/(pi*4e-8)*exp(-((x - {})^2 + (y - {})^2)/4e-8)"
MOVING = "0.002 - 0.015*t"


@pytest.mark.parametrize(
    ("name", "step", "end", "data", "heat", "accuracy", "named"),
    [
        ("bar", 5, 30, {"flux": "1e5*(t > 12)*(t < 13)"}, 1e5, 1e-9, STEP),
        ("bar", 5, 30, {"flux": "1e5*(9.5 < t < 10.5)"}, 1e5, 1e-9, STEP),
        ("bar", 5, 30, {"flux": "where(abs(t - 7.1) < 5e-4, 1e5, 0)"}, 100, 1e-7, STEP),
        ("bar", 5, 30, {"flux": "1e4*(t < 12)"}, 1.2e5, 1e-9, []),
        ("bar", 5, 10, {"flux": "1e4*(sin(14*pi*t) > 0)"}, 5e4, 1e-6, STEP),
        ("bar", 1, 4, {"flux": "1e4/sqrt(t)"}, 4e4, 1e-8, STEP),
        ("bar", 1, 10, {"flux": "1e4*sin(t/3)"}, 3e4 * (1 - math.cos(10 / 3)), 1e-9, []),
        ("bar", 30, 600, {"flux": DUTY}, 3.6e6, 1e-11, STEP),
        ("bar", 60, 200, {"flux": 1e3}, 2e5, 1e-10, []),
        ("bar", 1, 10, {"source": "1e8*(x > 0.0101)*(x < 0.0103)"}, 2e5, 1e-9, MESH),
        ("bar", 1, 2, {"source": "1e9*exp(-x/2e-5)"}, 4e4, 1e-7, MESH),
        ("plate", 0.1, 1, {"flux": LINE.format(0.0103)}, 1e4, 1e-7, MESH),
        ("plate", 1, 10, {"flux": "1e5*(x > 0.0052)*(x < 0.0071)"}, 1900, 1e-9, []),
        ("plate", 0.25, 1, {"flux": LINE.format(MOVING)}, 1e4, 1e-5, BOTH),
        ("plate", 0.25, 1, {"flux": f"1e6*(abs(x - {MOVING}) < 1e-4)"}, 200, 2e-3, BOTH),
        ("plate", 0.5, 1, {"flux": "1e4*(1 + sin(100*pi*x - t))"}, 200, 1e-9, []),
        ("cylinder", 1, 1, {"flux": "100/(pi*1e-8)*exp(-x^2/1e-8)"}, 100, 1e-6, MESH),
        ("block", 0.5, 1, {"flux": SPOT.format(MOVING, 0.0052)}, 100, 2e-3, BOTH),
        long(
            "block",
            0.5,
            1,
            {"flux": f"1e8*((x - {MOVING})^2 + (y - 0.0052)^2 < 1e-6/pi)"},
            100,
            2e-3,
            BOTH,
        ),
        long(
            "block",
            0.5,
            1,
            {"source": SPOT.format(MOVING, 0.0052) + "*exp(-z/1e-4)/1e-4"},
            100,
            5e-3,
            BOTH,
        ),
    ],
    ids=lambda value: str(value)[:40] if isinstance(value, dict | str) else "",
)
def test_the_given_heat_arrives(name, step, end, data, heat, accuracy, named):
    stored, energy_error, warned = outcome(name, step, end, data)
    assert stored == pytest.approx(heat, rel=accuracy)
    assert energy_error < 3 * accuracy
    assert warned == named


def moving_spots():
    flux = outcome("plate", 0.25, 1, {"flux": LINE.format(MOVING)})
    return flux, outcome("plate", 1, 1, {"source": SPOT.format(MOVING, 0.0052)})


@pytest.mark.validation
def test_two_ranks_deliver_and_warn_as_one_does():
    for (heat, _, named), (serial, _, _), right in zip(
        on_ranks(2, moving_spots), moving_spots(), (1e4, 100), strict=True
    ):
        assert heat == pytest.approx(serial, rel=1e-9)
        assert heat == pytest.approx(right, rel=2e-3)
        assert named == BOTH


@pytest.mark.filterwarnings("ignore:.*less than a")
def test_a_moving_spot_heats_all_of_its_track():
    *_, last = march(steel("plate", 1e-3, flux=LINE.format("0.002 - 15*t")), 1e-3)
    track = [[x, 0.01] for x in np.arange(0.005, 0.0145, 0.001)]
    rises = fd.PointEvaluator(body("plate").mesh, track).evaluate(last.state.temperature) - 300
    # A 15th of the heat for each millimetre, in the half cell under the surface.
    assert rises == pytest.approx(10 / 15 / (4e6 * 0.5e-6), rel=0.02)


@pytest.mark.filterwarnings("ignore:.*less than a")
def test_the_surroundings_send_in_the_mean_of_their_products():
    times = [0, 3, 4, 5, 10]
    air, gust = Table(times, [300, 300, 900, 300, 300]), Table(times, [1, 1, 50, 1, 1])
    history, instants = record(
        steel("bar", 10, heat_transfer=gust, emissivity=0.5, ambient=air), 10
    )
    surface = instants[-1].state.temperature.dat.data_ro.max()

    def gain(t):
        h, ambient = (np.interp(t, times, table.values) for table in (gust, air))
        return h * (ambient - surface) + 0.5 * 5.670374419e-8 * (ambient**4 - surface**4)

    assert history["stored_heat"][-1] == pytest.approx(quad(gain, 0, 10, points=times)[0], rel=1e-9)


@pytest.mark.parametrize(
    ("name", "wall", "named"),
    [
        ("bar", "300 + 100*(t > 12)*(t < 13)", STEP),
        ("bar", "300 + 100*(t > 10.5)*(t < 14.5)", STEP),
        ("bar", "300 + 100*(t > 14.9)*(t < 15.1)", STEP),
        ("bar", Table(SECONDS, 300 + 100 * (SECONDS % 5 == 2)), STEP),
        ("bar", "300 + 100*(t > 12)", []),
        ("bar", "300 + 10*t", []),
        ("bar", Table(SECONDS, 350 + 0.2 * np.sin(SECONDS**2)), []),
        ("plate", "300 + 100*(x > 0.0051)*(x < 0.0059)", MESH),
        ("plate", "300 + 100*(x > 0.0055)", []),
    ],
)
def test_a_wall_temperature_that_falls_between_the_samples_gets_a_warning(name, wall, named):
    assert outcome(name, 5, 30, {"temperature": wall})[2] == named


def test_the_step_that_a_warning_advises_ends_it():
    with pytest.warns(InputWarning, match=r"flux: reaches 2e\+04 between t = ") as heard:
        march(steel("bar", 30, flux=DUTY), 600)
    march(steel("bar", float(str(heard[0].message).split()[-1][:-1]), flux=DUTY), 600)


@pytest.mark.filterwarnings("ignore:.*less than a")
def test_the_energy_error_shows_heat_that_the_step_has_lost(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(averages, "Mean", lambda *given, **how: Mean(*given, at_instant=True, **how))
        sampling = steel("bar", 5, flux="1e5*(t > 12)*(t < 13)")
    with pytest.warns(InputWarning, match="100% of the heat"):
        history, _ = record(sampling, 30)
    assert history["energy_error"][-1] == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:.*less than a")
def test_what_cannot_be_integrated_is_said():
    with pytest.raises(
        InputError, match=r"boundary.1.flux: gives NaN or infinity near t = 1\.[234]"
    ):
        list(march(steel("bar", 1, flux="sqrt(abs(t - 1.3) - 0.1)"), 2))
    with pytest.warns(InputWarning, match="too finely to be integrated"):
        list(march(steel("bar", 1, flux="1e3*(sin(1e8*t) > 0.5)"), 1))


def test_a_function_times_a_formula_is_delivered_too():
    mesh = body("plate").mesh
    x, _ = fd.SpatialCoordinate(mesh)
    absorbed = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(x > 0.01, 0.5, 0)
    )
    pulse = formula("1e6*(t > 0.2)*(t < 0.3)", mesh)
    stored, error, _ = outcome("plate", 1, 1, {"source": lambda t: absorbed * pulse(t)})
    assert (stored, error) == pytest.approx((0.5 * 1e5 * 1e-4, 0), abs=1e-7)


@pytest.mark.filterwarnings("ignore:.*less than a")
def test_a_narrow_footprint_carries_its_whole_power():
    problem = Problem(
        body("plate"), units="SI", material=STEEL, initial_temperature=300, controlled=4
    )
    stepper, spot = Stepper(problem, 1), formula(LINE.format(0.0103), problem.domain.mesh)
    controller = Controller(stepper, Target(temperature=900), shape=[spot], minimum=1, maximum=1)
    assert record(stepper, 1, controller)[0]["stored_heat"][-1] == pytest.approx(1e4, rel=1e-6)


def test_a_uniform_flux_heats_a_cylinder_uniformly():
    *_, last = march(steel("cylinder", 0.1, flux=1e6, source=1e7), 1)
    top = fd.DirichletBC(body("cylinder").space, 0, 4).nodes
    assert np.ptp(last.state.temperature.dat.data_ro[top]) < 1e-8


def slopes_of_a_beam(shape):
    """By the tape and by differences of fresh runs; and the Taylor rates."""
    mesh, values = body("plate").mesh, {"aim": 0.0043, "width": 7e-4, "off": 0.71}
    numbers = {name: real(mesh, value) for name, value in values.items()}
    beam = formula(f"1e6*{shape.format('(x - aim - 0.009*t)/width')}", mesh, **numbers)
    stepper, (x, _) = steel("plate", 0.4, flux=beam), fd.SpatialCoordinate(mesh)

    def glow():
        with warnings.catch_warnings(action="ignore"):
            *_, last = march(stepper, 1)
        return fd.assemble(1e4 * (x * (last.state.temperature - 300)) ** 2 * fd.dx)

    with taping():
        functional = ReducedFunctional(glow(), [Control(number) for number in numbers.values()])
    point = [real(mesh, 1.05 * value) for value in values.values()]
    functional(point)
    by_tape, by_runs = [slope.dat.data_ro[0] for slope in functional.derivative()], []
    for name, value in values.items():
        results = []
        for change in (1e-2, -1e-2):
            for other, number in numbers.items():
                number.assign(values[other] * (1.05 + change * (other == name)))
            results.append(glow())
        by_runs.append((results[0] - results[1]) / (2e-2 * value))
    if "<" in shape:
        with pytest.raises(InputError, match="no second derivative by the place of a jump"):
            functional.hessian(point)
        return by_tape, by_runs, None
    return (
        by_tape,
        by_runs,
        taylor_rates(functional, point, [real(mesh, v) for v in values.values()]),
    )


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_the_derivatives_by_a_beams_place_width_and_timing(ranks):
    smooth = "exp(-({})^2)*(1 - tanh(10*(t - off)))"
    by_tape, by_runs, rates = on_ranks(ranks, slopes_of_a_beam, smooth)
    assert by_tape == pytest.approx(by_runs, rel=5e-4)
    assert rates[0] >= 1.9
    assert rates[1] >= 2.9
    by_tape, by_runs, _ = on_ranks(ranks, slopes_of_a_beam, "(abs({}) < 1)*(t < off)")
    assert by_tape == pytest.approx(by_runs, rel=0.02)


def test_a_run_ends_at_its_end_and_goes_on_from_there(tmp_path):
    case = {
        "mesh": {"size": [1], "cells": [10]},
        "time": {"step": 0.6, "end": 2},
        "boundary": {"left": {"flux": "2*t"}, "right": {"temperature": 0}},
        "output": {"report": False},
    }
    assert run(case, tmp_path).history["time"].tolist() == [0, 0.6, 1.2, 1.8, 2]
    history = run(case, tmp_path, {"time.end": 3}, resume=True).history
    assert history["time"].tolist() == [0, 0.6, 1.2, 1.8, 2, 2.6, 3]
    assert history["step"].tolist() == list(range(7))
    assert history["heat_flow_left"][1:] @ np.diff(history["time"]) == pytest.approx(9)
    assert history["energy_error"].max() < 1e-10


@pytest.mark.parametrize("horizon", [1, 2, "full"])
def test_a_controller_plans_for_the_short_last_step(horizon):
    mesh = fd.UnitIntervalMesh(10)
    stepper = Stepper(Problem(mesh, controlled=1, velocity=[-0.1]), 0.1)
    _, instants = record(stepper, 0.23, Controller(stepper, Target(temperature=1), horizon=horizon))
    short = Stepper(stepper.problem, 0.03)
    alone = Controller(short, Target(temperature=1)).decide(instants[-2].state)
    assert instants[-1].time == 0.23
    assert instants[-1].flux.dat.data_ro == pytest.approx(alone.flux.dat.data_ro, rel=2e-3)


def test_a_history_refuses_to_skip_instants():
    stepper = steel("bar", 1, flux=1e3)
    history, (first, _, third) = History(stepper), march(stepper, 2)
    history.record(first)
    with pytest.raises(InputError, match="Record every instant"):
        history.record(third)
