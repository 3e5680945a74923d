"""The state from a few probes, which read Neumann's exact solution."""

import firedrake as fd
import numpy as np
import pytest
from exact import Neumann, behind_a_wall, under_a_ramp
from support import STEEL, long, on_ranks

from melt_adjoint import Boundary, Estimator, InputError, Material, Problem, Stepper, Unknown

TRUTH, PROBES = Neumann(wall=1.0, start=0.0, conductivity=0.7), np.array([0.1, 0.25, 0.45])


def estimator():
    mesh = fd.UnitIntervalMesh(60)
    k = Unknown(mesh, "k", 1.0)
    walls = {1: Boundary(temperature=1)}
    model = Stepper(Problem(mesh, material=Material(conductivity=k.value), boundaries=walls), 0.01)
    return Estimator(model, PROBES[:, None], error=0.01, unknowns=[k])


def follow(spoils):
    observer, random, ignored = estimator(), np.random.default_rng(0), []
    for step in range(1, 31):
        readings = list(TRUTH.temperature(PROBES, step / 100) + random.normal(0, 0.01, 3))
        for probe, value in {12: {0: None}, 18: {1: 9999.0}, 22: {2: np.nan}}.get(
            step * spoils, {}
        ).items():
            readings[probe] = value
        estimate = observer.update(readings)
        ignored += [[step, probe] for probe in estimate.ignored]
    return estimate.unknowns["k"], fd.assemble((1 - estimate.state.solid_fraction) * fd.dx), ignored


@pytest.mark.parametrize(("spoils", "ranks"), [long(False, 1), (True, 1), long(True, 2)])
def test_it_tracks_the_front_and_an_unknown_through_missing_and_absurd_readings(spoils, ranks):
    k, front, ignored = on_ranks(ranks, follow, spoils)
    print(k, front / TRUTH.front(0.3))
    assert k == pytest.approx(0.7, rel=0.1)
    assert front == pytest.approx(TRUTH.front(0.3), rel=0.03)
    assert ignored == [[12, 0], [18, 1], [22, 2]] * spoils


def test_with_no_time_it_gives_the_models_own_step_and_says_so():
    observer = estimator()
    estimate = observer.update(TRUTH.temperature(PROBES, 0.01), budget=0)
    assert (estimate.converged, estimate.unknowns, estimate.state.time) == (False, {"k": 1}, 0.01)
    with pytest.raises(InputError, match="give 3, one for each probe"):
        observer.update([0.5])


def follow_a_staircase(hold, steps):
    """A slab's flux changes after each 0.2. Its readings are the exact response to each change."""
    mesh, fluxes = fd.UnitIntervalMesh(40), np.array([1.0, 2.0, 0.5, 0.5, 1.5])
    q = Unknown(mesh, "q", 1.0, minimum=0, maximum=3, hold=hold)
    material, sides = Material(latent_heat=0), {1: Boundary(flux=q.value)}
    model = Stepper(Problem(mesh, material=material, boundaries=sides), 0.02)
    observer = Estimator(model, [[0.1], [0.3]], error=0.01, unknowns=[q], window=4)
    random, found = np.random.default_rng(1), []
    for time in 0.02 * np.arange(1, steps + 1):
        ages = time - 0.2 * np.arange(5)
        readings = [
            np.diff(fluxes, prepend=0)
            @ (under_a_ramp(x, ages) - under_a_ramp(x, ages - 1e-6))
            / 1e-6
            for x in (0.1, 0.3)
        ]
        found.append(observer.update(readings + random.normal(0, 0.002, 2)).unknowns["q"])
    return found[9::10], fluxes[: steps // 10].tolist()


@pytest.mark.parametrize(("hold", "ranks"), [(0.2, 1), long(0.1, 1), long(0.02, 1), long(0.2, 2)])
def test_an_unknown_with_a_hold_is_followed_through_its_changes(hold, ranks):
    found, fluxes = on_ranks(ranks, follow_a_staircase, hold, 50)
    print(found)
    assert found == pytest.approx(fluxes, abs=0.06)


@pytest.mark.parametrize("seed", [long(0), long(1)])
def test_an_unknown_temperature_is_tracked_alike_in_kelvin_and_celsius(seed):
    """A steel slab at 0 °C, whose wall is at 30 °C. Its time scale is 20 s."""
    noise, found = np.random.default_rng(seed).normal(0, 0.5, (25, 3)), []
    depths, times = np.array([0.2, 0.5, 0.9]), np.arange(1, 26) / 100
    readings = 30 * np.array([behind_a_wall(x, times) for x in depths]).T + noise
    for zero, units in ((0, "SI-celsius"), (273.15, "SI")):
        mesh = fd.IntervalMesh(20, 0.01)
        wall = Unknown(mesh, "wall", zero)
        sides = {1: Boundary(temperature=wall.value)}
        problem = Problem(
            mesh, units=units, material=STEEL, boundaries=sides, initial_temperature=zero
        )
        observer = Estimator(
            Stepper(problem, 0.2), depths[:, None] / 100, error=0.5, unknowns=[wall]
        )
        for row in readings:
            estimate = observer.update(row + zero)
        found.append([estimate.unknowns["wall"] - zero, estimate.errors["wall"]])
    assert found[0] == pytest.approx(found[1], rel=1e-4)
    wall, error = found[0]
    assert abs(wall - 30) < 2 * error < 4


def test_its_error_counts_a_step_that_is_too_long_for_the_rig():
    mesh = fd.UnitIntervalMesh(2)
    h, material = Unknown(mesh, "h", 1.0), Material(conductivity=1e6, latent_heat=0)
    sides = {1: Boundary(heat_transfer=h.value, ambient=0)}
    model = Stepper(Problem(mesh, material=material, boundaries=sides, initial_temperature=1), 0.4)
    observer = Estimator(model, [[0.5]], error=0.002, unknowns=[h])
    *_, last = (observer.update([np.exp(-2 * 0.4 * step)]) for step in range(1, 13))
    bias = last.unknowns["h"] - 2
    assert 0.5 < bias < last.errors["h"] < 3 * bias
