"""The mesh's coordinates and a layout as pyadjoint controls, held to runs on meshes made afresh."""

import firedrake as fd
import firedrake.adjoint
import numpy as np
import pytest
from pyadjoint import Control, ReducedFunctional, taylor_test
from support import formula, long, on_ranks, split, taping

from melt_adjoint import (
    Boundary,
    Domain,
    InputError,
    Layout,
    Lump,
    Material,
    Problem,
    Stepper,
    march,
    with_contacts,
)

pytestmark = pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning")

WAX = Material(conductivity=0.5, latent_heat=2, solidus=0, liquidus=0.6, viscosity=0.1, expansion=1)
METAL = Material(conductivity=4, density=2, latent_heat=0)


def domain_of(kind):
    if kind == "ball":
        return Domain(split(fd.IntervalMesh(10, 0.1, 1.1), 0.3), spherical=True)
    mesh = fd.UnitCubeMesh(4, 2, 2) if kind == "block" else fd.UnitSquareMesh(4, 4)
    domain = Domain(split(mesh, 0.5), axisymmetric=kind == "rings")
    if kind == "contact":
        x = fd.SpatialCoordinate(mesh)[0]
        halves = [fd.conditional(test, 1, 0) for test in (x < 0.5, x > 0.5)]
        marks = [fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(h) for h in halves]
        return with_contacts(Domain(fd.RelabeledMesh(mesh, marks, [7, 8])), [(7, 8)])
    return domain


def warmth(domain, kind, layout=None):
    """The integral of the squared temperature, after a few steps."""
    mesh = domain.mesh
    given = {"regions": {7: METAL}, "initial_temperature": formula("0.1*x - 0.3", mesh)}
    given["boundaries"] = {2: Boundary(flux=formula("2 + x*t", mesh), heat_transfer=1, ambient=1)}
    given["source"] = formula("where(x < 0.62, 3*x, 1)" if kind == "ball" else "1 + x*x", mesh)
    if kind == "contact":
        given["contacts"] = {(7, 8): 3.0}
    elif kind == "buoyant":
        given |= {"gravity": [0, -30], "initial_temperature": 0.7}
    elif kind == "carried":
        given |= {"velocity": [0.4, 0.3], "inflow_temperature": 0.2}
        given["boundaries"][1] = Boundary(temperature=formula("0.2 + y", mesh))
    elif kind == "plane":
        given["equipment"] = [
            Lump(domain, "bead", capacity=0.1, temperature=2.0, conductance=1, at=[0.6, 0.43])
        ]
    stepper = Stepper(Problem(domain, material=WAX, layout=layout, **given), 0.1)
    *_, last = march(stepper, 0.3)
    return fd.assemble(last.state.temperature**2 * fd.dx)


def bent(mesh, phase):
    x = fd.SpatialCoordinate(mesh)
    moves = [fd.sin(2 * x[axis] + x[0] + phase + axis) for axis in range(len(x))]
    return fd.Function(mesh.coordinates.function_space()).interpolate(fd.as_vector(moves))


def shifted(domain, *moves):
    coordinates = domain.mesh.coordinates
    shifts = [size * bent(domain.mesh, phase).dat.data_ro for size, phase in moves]
    coordinates.dat.data[:] += sum(shifts)
    return domain.on(domain.mesh)


def by_the_shape(kind, is_assigned):
    """Away from the taped shape: the replay and its slopes, those of fresh runs, and the rate."""
    domain = domain_of(kind)
    mesh, away = domain.mesh, 0.02 * (kind != "rings")
    if kind == "rings":  # Its volumes are shared out in another way once it is no grid.
        domain = shifted(domain, (0.03, 0.5))
    start = [(0.03, 0.5)] * (kind == "rings")
    direction, point = bent(mesh, 1.0), bent(mesh, 0.0)
    point.dat.data[:] *= away
    with taping():
        if is_assigned:
            control = Control(shift := fd.Function(mesh.coordinates.function_space()))
            mesh.coordinates.assign(mesh.coordinates + shift)
        else:
            control = Control(mesh.coordinates)
            point.dat.data[:] += mesh.coordinates.dat.data_ro
        functional = ReducedFunctional(warmth(domain, kind), control)
    value = functional(point)
    gradient = functional.derivative().dat.data_ro
    slopes = [mesh.comm.allreduce(np.vdot(gradient, direction.dat.data_ro))]
    slopes.append(float(functional.tlm(direction)))

    def fresh(change):
        domain = shifted(domain_of(kind), *start) if start else domain_of(kind)
        return warmth(shifted(domain, (away, 0.0), (change, 1.0)), kind)

    direction.dat.data[:] *= 0.05
    rate = taylor_test(functional, point, direction)
    return value, fresh(0), slopes, (fresh(1e-5) - fresh(-1e-5)) / 2e-5, rate


@pytest.mark.parametrize(
    ("kind", "is_assigned", "ranks"),
    [
        ("ball", False, 1),
        ("plane", True, 2),
        long("plane", False, 1),
        long("rings", True, 1),
        long("contact", True, 2),
        long("carried", False, 1),
        long("block", True, 1),
        long("buoyant", True, 1),
    ],
)
def test_the_coordinates_are_a_control(kind, is_assigned, ranks):
    value, fresh, slopes, difference, rate = on_ranks(ranks, by_the_shape, kind, is_assigned)
    assert value == pytest.approx(fresh, rel=1e-5)
    assert slopes == pytest.approx([difference] * 2, rel=2e-3 if kind == "ball" else 1e-4)
    assert rate > 1.9 or kind == "ball"  # Its source jumps, which is integrated to a tolerance.


def test_the_characteristics_refuse_a_derivative_by_the_shape():
    mesh = fd.IntervalMesh(8, 1.0)
    with taping():
        control = Control(mesh.coordinates)
        problem = Problem(mesh, boundaries={1: Boundary(temperature=1)}, velocity=[0.3])
        *_, last = march(Stepper(problem, 0.1), 0.2)
        functional = ReducedFunctional(fd.assemble(last.state.temperature * fd.dx), control)
    with pytest.raises(InputError, match="upwind"):
        functional.derivative()


def by_the_layout(kind):
    domain = domain_of(kind)
    cells, x = fd.FunctionSpace(domain.mesh, "DG", 0), fd.SpatialCoordinate(domain.mesh)[0]
    fill, point, direction = (
        fd.Function(cells).interpolate(0.4 + 0.3 * fd.sin(waves * x)) for waves in (0, 5, 9)
    )
    with taping():
        functional = ReducedFunctional(warmth(domain, kind, Layout(METAL, fill)), Control(fill))

    def fresh(change):
        there = fd.Function(cells).interpolate(point + change * direction)
        return warmth(domain, kind, Layout(METAL, there))

    value, gradient = functional(point), functional.derivative().dat.data_ro
    slopes = [domain.mesh.comm.allreduce(np.vdot(gradient, direction.dat.data_ro))]
    slopes.append(float(functional.tlm(direction)))
    difference = (fresh(1e-5) - fresh(-1e-5)) / 2e-5
    return value, fresh(0), slopes, difference, taylor_test(functional, point, direction)


@pytest.mark.parametrize(("kind", "ranks"), [("ball", 1), long("rings", 2), long("contact", 1)])
def test_a_layout_is_a_control(kind, ranks):
    value, fresh, slopes, difference, rate = on_ranks(ranks, by_the_layout, kind)
    assert value == pytest.approx(fresh, rel=1e-9)
    assert slopes == pytest.approx([difference] * 2, rel=1e-5)
    assert rate > 1.9


def test_a_crisp_layout_is_a_region_of_its_material():
    domain = domain_of("plane")
    walls = {"boundaries": {1: Boundary(temperature=2)}, "material": WAX}
    ends = [
        list(march(Stepper(Problem(domain, **walls, **metal), 0.1), 0.4))[-1].state
        for metal in ({"regions": {7: METAL}}, {"layout": Layout(METAL, domain.indicator([7]))})
    ]
    for name in ("enthalpy", "temperature", "solid_fraction"):
        assert ends[0][name].dat.data_ro == pytest.approx(ends[1][name].dat.data_ro, abs=1e-10)
