"""Walls along which a buoyant flow slides."""

import firedrake as fd
import numpy as np
import pytest
from support import extended, long, on_ranks, record

from melt_adjoint import Boundary, InputError, Material, Problem, Stepper

pytestmark = pytest.mark.filterwarnings("ignore:the flow")
LIQUID = Material(latent_heat=0.1, melting_point=-9, viscosity=1, expansion=1)


def cell_error(dimension, angle):
    """In a box that slips all round, a slow cell under T = cos(pi x) sin(pi y) is a sine wave."""
    mesh = fd.UnitSquareMesh(12, 12) if dimension == 2 else fd.BoxMesh(8, 8, 1, 1, 1, 0.1)
    turn = np.eye(dimension)
    turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    points = mesh.coordinates.dat.data_with_halos
    points[:] = points @ turn.T
    x, y, *_ = fd.as_matrix(turn.T.tolist()) * fd.SpatialCoordinate(mesh)
    wave = fd.cos(np.pi * x) * fd.sin(np.pi * y)
    problem = Problem(
        mesh,
        material=LIQUID,
        gravity=(-turn[:, 1]).tolist(),
        boundaries={
            side: Boundary(slip=True, temperature=0 if side in (3, 4) else None)
            for side in range(1, 2 * dimension + 1)
        },
        source=2 * np.pi**2 * wave,
        initial_temperature=wave,
    )
    velocity = record(Stepper(problem, 2.0), 4.0)[1][-1].state.velocity
    along = [-fd.sin(np.pi * x) * fd.cos(np.pi * y), wave, 0][:dimension]
    exact = fd.as_matrix(turn.tolist()) * fd.as_vector(along) / (4 * np.pi**2)
    return (fd.assemble((velocity - exact) ** 2 * fd.dx) / fd.assemble(exact**2 * fd.dx)) ** 0.5


@pytest.mark.parametrize(
    ("dimension", "angle", "ranks"),
    [(2, 0, 1), long(2, 0.5, 2), extended(3, 0, 2), extended(3, 0.5, 1)],
)
def test_a_cell_between_walls_that_slip_is_exact(dimension, angle, ranks):
    assert on_ranks(ranks, cell_error, dimension, angle) < 0.03


@pytest.mark.validation
def test_half_a_box_with_a_plane_of_symmetry_melts_as_the_whole():
    shares, hot = [], Boundary(temperature=1)
    for width, far in ((1, Boundary(slip=True)), (2, hot)):
        problem = Problem(
            fd.RectangleMesh(6 * width, 12, 0.5 * width, 1.0, diagonal="crossed"),
            material=Material(latent_heat=3, viscosity=1, expansion=2e4),
            gravity=(0, -1),
            boundaries={1: hot, 2: far, 4: Boundary(slip=True)},
        )
        shares.append(record(Stepper(problem, 0.03), 0.24)[0]["melted_share"])
    assert shares[0][-1] > 0.7
    assert shares[0] == pytest.approx(shares[1], abs=1e-4)


def test_a_curved_wall_cannot_slip():
    sides = {1: Boundary(slip=True)}
    problem = Problem(fd.UnitDiskMesh(2), material=LIQUID, gravity=(0, -1), boundaries=sides)
    with pytest.raises(InputError, match="only a flat boundary"):
        Stepper(problem, 1)
