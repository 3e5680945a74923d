"""Uneven steps."""

from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
from support import record, travelling_front

from melt_adjoint import (
    Boundary,
    InputError,
    InputWarning,
    Material,
    PenaltyController,
    Problem,
    StateVariable,
    Stepper,
    Table,
    march,
)
from melt_adjoint.arrays import read
from melt_adjoint.control.goals.goal import Goal
from melt_adjoint.control.playback import Playback
from melt_adjoint.physics.records import RecordedFlux
from melt_adjoint.steps.times import TimeGrid

INSTANTS = [0.001, 0.013, 0.25, 0.2501]
INERT = Material(latent_heat=0)


def test_whole_steps_go_on_from_each_instant():
    grid = TimeGrid(0.1, [0.25, 0.05, 0.3, 0.1 * 3, 0, 7])
    assert grid.times(0, 0.52) == [0, 0.05, 0.15, 0.25, 0.3, 0.4, 0.5, 0.52]
    assert grid.times(0.1, None, 3) == [0.1, 0.2, 0.25, 0.3]
    assert grid.length(0.15, 0.25) == 0.1
    assert grid.slack == pytest.approx(5e-8)


@pytest.mark.parametrize("seed", range(5))
def test_the_count_is_that_of_the_times(seed):
    random = np.random.default_rng(seed)
    instants = [*random.uniform(0, 3, 8), *10.0 ** random.uniform(-9, 0, 4), 1.0, 1.5]
    grid, end = TimeGrid(0.1, instants), random.uniform(2, 4)
    times = grid.times(0, end)
    assert {instant for instant in instants if instant < end} <= set(times)
    assert max(np.diff(times)) < 0.1 + 1e-7
    assert [grid.count(time, end) for time in times] == list(range(len(times)))[::-1]
    assert [grid.count(0, time) for time in times] == list(range(len(times)))


@pytest.mark.parametrize("instants", [0.5, "1", [-1], [np.nan], [None]])
def test_bad_instants_are_refused(instants):
    with pytest.raises(InputError, match=r"^instants: "):
        TimeGrid(0.1, instants)


def test_a_mode_decays_by_the_length_of_each_step():
    mesh = fd.UnitIntervalMesh(16)
    (x,) = fd.SpatialCoordinate(mesh)
    problem = Problem(mesh, material=INERT, initial_temperature=fd.cos(np.pi * x))
    stepper = Stepper(problem, 0.1, instants=INSTANTS)
    instants = list(march(stepper, 0.4))
    rate = (2 * 16 * np.sin(np.pi / 32)) ** 2  # The eigenvalue on this mesh.
    assert [instant.step for instant in instants] == list(range(9))
    for before, after in pairwise(instants):
        expected = read(before.state.temperature) / (1 + rate * (after.time - before.time))
        assert read(after.state.temperature) == pytest.approx(expected, abs=1e-9)
    start, flux = instants[0].state, fd.Function(stepper.space)
    long = read(stepper.step_to(start, flux, 0.7, 0.7).temperature)
    assert long == pytest.approx(read(start.temperature) / (1 + 0.7 * rate), abs=1e-9)


def heated(**options):
    walls = {1: Boundary(flux=Table([0, 1], [1, 5])), 2: Boundary(temperature=lambda t: t)}
    problem = Problem(fd.UnitIntervalMesh(20), boundaries=walls, source=lambda t: t**2)
    return record(Stepper(problem, 0.1, **options), 0.5)[0]


def test_the_heat_balances():
    history = heated(instants=INSTANTS)
    times = history["time"]
    assert max(history["energy_error"]) < 1e-8
    assert history["heat_flow_1"][1:] == pytest.approx(1 + 2 * (times[1:] + times[:-1]))


def test_instants_on_the_even_grid_change_nothing():
    even, given = heated(), heated(instants=[0.2, 0.3, 0.5])
    assert all(np.array_equal(even[name], given[name]) for name in even)


def test_a_pulse_needs_short_steps_only_where_it_is():
    def pulse(t):
        return fd.exp(-(((t - 0.55) / 0.01) ** 2))

    problem = Problem(fd.UnitIntervalMesh(4), source=pulse)
    march(Stepper(problem, 0.1, instants=np.linspace(0.5, 0.6, 41)), 1)
    with pytest.warns(InputWarning, match=r"Shorten time.step to about 0.0[12]"):
        march(Stepper(problem, 0.1, instants=[1e-4]), 1)


def test_the_penalty_method_takes_the_steps_of_the_grid():
    model, target = travelling_front(20)
    heat = StateVariable("heat", lambda v: v.flux * fd.ds(1))
    problem = Problem(model.problem.domain, controlled=1, states=[heat])
    stepper = Stepper(problem, 0.2, instants=[0.15, 0.45], smoothing=0)
    history, instants = record(stepper, 0.8, PenaltyController(stepper, target))
    assert list(history["time"]) == [0, 0.15, 0.35, 0.45, 0.65, 0.8]
    for before, after in pairwise(instants):
        expected = stepper.advance(before.state, after.flux, end=0.8)
        assert read(after.state.enthalpy) == pytest.approx(read(expected.enthalpy), abs=1e-4)
    assert instants[-1].state["heat"] == pytest.approx(history["stored_heat"][-1], rel=1e-5)


def test_a_recorded_flux_gives_the_same_heat_in_other_steps():
    flux = RecordedFlux(np.array([0.2, 0.4]), np.zeros((1, 1)), np.array([[1.0], [3.0]]), "flux")
    problem = Problem(fd.UnitIntervalMesh(4), boundaries={1: Boundary(flux=flux)})
    history, _ = record(Stepper(problem, 0.1, instants=INSTANTS), 0.4)
    expected = np.interp(history["time"], [0, 0.2, 0.4], [0, 0.2, 0.8])
    assert history["stored_heat"] == pytest.approx(expected, abs=1e-10)


def test_a_flux_is_played_back_over_each_step():
    stepper = Stepper(Problem(fd.UnitIntervalMesh(4), controlled=1), 0.1, instants=INSTANTS)
    mean = lambda time, length: np.full(5, 2 * time - length)  # noqa: E731
    playback = Playback(Goal(stepper, None), np.array([0.4]), np.zeros((1, 0)), mean)
    history, _ = record(stepper, 0.4, playback)
    assert history["stored_heat"] == pytest.approx(history["time"] ** 2, abs=1e-10)
