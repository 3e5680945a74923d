"""Steps of second order: their order, their heat, and what they do at a front."""

import firedrake as fd
import numpy as np
import pytest
from support import formula, record, slope

from melt_adjoint import Boundary, Material, Problem, Stepper


def test_the_error_falls_with_the_square_of_the_step_under_data_that_vary():
    steps, errors = 0.2 / 2 ** np.arange(1, 5), []
    for step in steps:
        mesh = fd.UnitIntervalMesh(2)
        air = {1: Boundary(heat_transfer=1, ambient=formula("sin(t)", mesh))}
        problem = Problem(mesh, material=Material(conductivity=1e7, latent_heat=0), boundaries=air)
        history, _ = record(Stepper(problem, step, order=2), 2)
        errors.append(abs(history["stored_heat"][-1] - (np.sin(2) - np.cos(2) + np.exp(-2)) / 2))
    assert slope(steps, errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("seed", range(6))
def test_a_front_that_crosses_many_cells_keeps_the_heat_and_the_maximum_principle(seed):
    random = np.random.default_rng(seed)
    sign, cells = (-1) ** seed, int(random.integers(40, 300))
    sides = {1: Boundary(temperature=sign) if seed < 3 else Boundary(heat_transfer=5, ambient=sign)}
    material = Material(latent_heat=10 ** random.uniform(0, 1.5))
    problem = Problem(
        fd.UnitIntervalMesh(cells),
        material=material,
        boundaries=sides,
        initial_temperature=-sign / 2,
    )
    history, instants = record(Stepper(problem, random.uniform(0.02, 0.2), order=2), 1)
    temperatures = sign * np.array([each.state.temperature.dat.data_ro for each in instants])
    assert -0.51 < temperatures.min() < temperatures.max() < 1.001
    assert history["energy_error"].max() < 1e-8
