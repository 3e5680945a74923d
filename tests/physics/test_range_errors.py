"""A refusal says which bound was broken, so that nothing has to read its message."""

import math
import pickle

import firedrake as fd
import pytest
from support import split

from melt_adjoint import Boundary, Curve, Domain, InputError, Material, Problem, Stepper, march
from melt_adjoint.errors import RangeError, about
from melt_adjoint.physics.fields import number


def start(**boundary):
    material = Material(conductivity=1, density=1, heat_capacity=1, latent_heat=0)
    problem = Problem(
        fd.UnitIntervalMesh(2),
        material=material,
        boundaries={1: Boundary(**boundary)},
        initial_temperature=300,
        units="SI",
    )
    march(Stepper(problem, 1), 1)


@pytest.mark.parametrize(
    ("refused", "expected"),
    [
        (lambda: number(-1, "a", 0), (0, math.inf, False)),
        (lambda: number(3, "a", 0, 2), (-math.inf, 2, False)),
        (lambda: Material(density=0), (0, math.inf, False)),
        (lambda: Material(density=Curve([0, 1], [1, -1])), (0, math.inf, False)),
        (lambda: start(temperature=-1), (0, math.inf, True)),
        (lambda: start(emissivity=-1, ambient=300), (0, 1, False)),
    ],
)
def test_the_bounds_survive_a_key_and_the_way_to_another_rank(refused, expected):
    with pytest.raises(RangeError, match=r"^key: .* must be") as caught, about("key"):
        refused()
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.low, error.high, error.is_temperature) == expected


def test_a_region_called_solid_is_checked_above_its_melting_point_too():
    domain = Domain(split(fd.UnitSquareMesh(2, 2), 0.5), regions={"solid": 7})
    regions = {"solid": Material(conductivity=Curve(lambda T: 1 - T))}
    problem = Problem(domain, material=Material(), regions=regions, initial_temperature=2)
    with pytest.raises(InputError, match="conductivity: must be above 0"):
        Stepper(problem, 0.1).initial_state()
