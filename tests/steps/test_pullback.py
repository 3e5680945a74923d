"""The pull-back moves a linear field exactly, so the feet can be read from it."""

import firedrake as fd
import numpy as np
import pytest
from support import feet, on_two_ranks, record

from melt_adjoint import Problem, Stepper


def largest_error_in_a_box(dimension, step):
    mesh = [fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh][dimension - 1](
        *[6] * dimension
    )
    velocity = np.array([0.7, -0.4, 0.25])[:dimension]
    points, found = feet(mesh, velocity.tolist(), step)
    to_inlet = (np.where(velocity > 0, points, 1 - points) / np.abs(velocity)).min(
        axis=1, keepdims=True
    )
    error = np.abs(found - (points - np.minimum(to_inlet, step) * velocity)).max()
    return max(mesh.comm.allgather(error))


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("step", [0.05, 0.9, 40.0])
def test_a_path_stops_where_it_enters_at_any_courant_number(dimension, step):
    assert largest_error_in_a_box(dimension, step) < 1e-6


@pytest.mark.validation
def test_feet_cross_between_ranks():
    assert on_two_ranks(largest_error_in_a_box, 2, 0.9) < 1e-6


def test_velocity_varies_in_space_and_time():
    mesh = fd.UnitSquareMesh(5, 5)
    x, y = fd.SpatialCoordinate(mesh)
    points, found = feet(mesh, lambda t: (t * x * y, 0), 0.1, time=3.0)
    assert found == pytest.approx(
        points * np.c_[1 - 0.3 * points[:, 1], np.ones(len(points))], abs=1e-12
    )


def test_inflow_fills_the_domain_as_far_as_it_has_travelled():
    problem = Problem(fd.UnitIntervalMesh(100), velocity=[0.5], inflow_solid_fraction=0.25)
    history, instants = record(Stepper(problem, 0.1), 0.8, probes=[[0.2], [0.6]])
    assert history["solid_fraction_1"][-1] == pytest.approx(0.25, abs=1e-6)
    assert history["solid_fraction_2"][-1] == pytest.approx(1, abs=1e-6)
    assert history["liquid_volume"][-1] == pytest.approx(0.75 * 0.4, abs=0.005)
    assert history["energy_error"][-1] < 0.02
    assert instants[-1].time == 0.8
