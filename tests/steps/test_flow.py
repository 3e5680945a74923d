"""Buoyant flow: an exact solution, published benchmarks, recovery and gradients."""

from unittest import mock

import firedrake as fd
import numpy as np
import pytest
from support import (
    ROOT,
    cli,
    extended,
    long,
    on_ranks,
    on_two_ranks,
    record,
    settings,
    slope,
    taylor_rates,
)

from melt_adjoint import (
    Boundary,
    Controller,
    Domain,
    Material,
    Problem,
    Stepper,
    Target,
    march,
    run,
)
from melt_adjoint.cases import build
from melt_adjoint.control.shooting import rollout
from melt_adjoint.steps.flow import matrix as flow_matrix

recovers = pytest.mark.filterwarnings("ignore:the flow step")


def manufactured_errors(cells, revolved):
    mesh = fd.UnitSquareMesh(cells, cells)
    x, y = fd.SpatialCoordinate(mesh)
    stream = (fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2
    swirl = fd.as_vector([stream.dx(1), -stream.dx(0)])
    hill = fd.sin(fd.pi * x) * fd.sin(2 * fd.pi * y) / 2
    if revolved:  # The liquid is fastest on the axis.
        stream = ((1 - x**2) * fd.sin(fd.pi * y)) ** 2  # Stokes's stream function, over x^2.
        swirl = fd.as_vector([x * stream.dx(1), -2 * stream - x * stream.dx(0)])
        hill = fd.cos(fd.pi * x / 2) * fd.sin(2 * fd.pi * y) / 2

    def laplacian(f):
        return fd.div(fd.grad(f)) + revolved * f.dx(0) / (x + 1e-30)

    def velocity(t):
        return fd.sin(t) * swirl

    def temperature(t):
        return 2 + fd.exp(-t) * hill

    def gravity(t):  # With a density of T, this gives the force that the solution needs.
        v = velocity(t)
        hoop = revolved * fd.sin(t) * stream.dx(0).dx(1)  # d(v_r / r)/dr
        shear = fd.as_vector([fd.div(fd.grad(v[0])) + hoop, laplacian(v[1])])
        force = fd.cos(t) * swirl + fd.dot(fd.grad(v), v) - shear
        return (force + fd.grad(fd.cos(fd.pi * x) * y)) / temperature(t)

    def source(t):
        T = temperature(t)
        return 2 - T + fd.dot(velocity(t), fd.grad(T)) - laplacian(T)

    problem = Problem(
        Domain(mesh, axisymmetric=revolved),
        material=Material(viscosity=1),
        gravity=gravity,
        density_law=lambda T: T,
        source=source,
        initial_temperature=temperature,
        boundaries={side: Boundary(temperature=2) for side in (1, 2, 3, 4)[revolved:]},
    )
    *_, last = march(Stepper(problem, 8 / cells**2), 0.25)
    end = fd.Constant(last.time)
    errors = last.state.velocity - velocity(end), last.state.temperature - temperature(end)
    return [fd.assemble(fd.inner(e, e) * fd.dx(degree=6)) ** 0.5 for e in errors]


@pytest.mark.parametrize(("revolved", "stated"), [long(False, [2.8, 2.0]), long(True, [2.6, 2.0])])
def test_a_manufactured_solution_converges_at_second_order_in_space_and_first_in_time(
    revolved, stated
):
    cells = np.array([8, 16, 32])  # The step is proportional to the square of the cell.
    rates = [
        slope(1 / cells, errors)
        for errors in np.transpose([manufactured_errors(int(n), revolved) for n in cells])
    ]
    print("manufactured rates", rates)
    assert min(rates) >= 1.85
    assert rates == pytest.approx(stated, abs=0.1)


DE_VAHL_DAVIS = {
    1e3: (1.118, 3.649, 3.697),
    1e4: (2.243, 16.178, 19.617),
    1e6: (8.8, 64.63, 219.36),
}
STATED_IN_THE_MANUAL = {
    1e3: (1.117, 3.649, 3.696),
    1e4: (2.245, 16.22, 19.65),
    1e6: (8.827, 64.91, 220.7),
}


@recovers
@pytest.mark.parametrize(
    ("rayleigh", "cells"),
    [long(1e3, 24), (1e4, 32), long(1e6, 96)],
)
def test_heated_cavity(rayleigh, cells):
    mesh = fd.UnitSquareMesh(cells, cells)
    points = mesh.coordinates.dat.data
    points -= 0.6 * np.sin(2 * np.pi * points) / (2 * np.pi)  # Finer at the walls.
    air = Material(melting_point=-1, viscosity=0.71, expansion=0.71 * rayleigh)
    walls = {1: Boundary(temperature=1), 2: Boundary(temperature=0)}
    problem = Problem(
        mesh, material=air, gravity=(0, -1), initial_temperature=0.5, boundaries=walls
    )
    history, instants = record(Stepper(problem, 1.0), 6.0)
    along, middle = np.linspace(0, 1, 1001), np.full(1001, 0.5)
    u, v = (
        fd.PointEvaluator(mesh, line).evaluate(instants[-1].state.velocity)[:, axis].max()
        for axis, line in enumerate((np.c_[middle, along], np.c_[along, middle]))
    )
    print("cavity", rayleigh, found := (history["heat_flow_1"][-1], u, v))
    assert found == pytest.approx(DE_VAHL_DAVIS[rayleigh], rel=0.01)
    assert found == pytest.approx(STATED_IN_THE_MANUAL[rayleigh], rel=1e-3)


def octadecane(cells, step, **options):
    """In units of the viscous time, with Ra = 3.27e5, Pr = 56.2 and Ste = 0.045."""
    wax = Material(
        conductivity=1 / 56.2, latent_heat=1 / 0.045, viscosity=1, expansion=3.27e5 / 56.2
    )
    problem = Problem(
        fd.UnitSquareMesh(cells, cells),
        material=wax,
        gravity=(0, -1),
        initial_temperature=-0.01,
        boundaries={1: Boundary(temperature=1), 2: Boundary(temperature=-0.01)},
    )
    return Stepper(problem, step, **options)


@recovers
@pytest.mark.parametrize("width", [0.05, 0.005])
@pytest.mark.parametrize("step", [1, 20])
def test_octadecane_converges_whatever_the_smoothing_and_step(width, step):
    stepper = octadecane(24, step, smoothing=width * 0.045)  # The width is in units of the wall's.
    history, instants = record(stepper, 3 * step)
    assert (np.diff(history["liquid_volume"]) > 0).all()
    assert history["energy_error"].max() < 1e-8
    assert speed_in_the_solid(instants[-1].state) < 1e-4 * history["speed_max"][-1]


def speed_in_the_solid(state):
    """The largest at any node of a wholly solid cell."""
    fraction, velocity = state.solid_fraction, state.velocity
    solid = (fraction.dat.data_ro[fraction.cell_node_map().values] > 1 - 1e-3).all(axis=1)
    return np.linalg.norm(
        velocity.dat.data_ro[velocity.cell_node_map().values[solid]], axis=-1
    ).max()


@recovers
@pytest.mark.validation
def test_octadecane_is_near_its_reference_value():
    areas = [
        record(octadecane(cells, step), 80)[0]["liquid_volume"][-1]
        for cells, step in ((24, 1), (48, 0.5))
    ]
    print("octadecane", areas)
    assert areas[-1] == pytest.approx(0.47, rel=0.15)
    assert areas == pytest.approx([0.523, 0.518], abs=0.001)


def test_a_step_that_fails_is_recovered_and_says_so():
    mesh = fd.UnitSquareMesh(16, 16)
    air = Material(melting_point=-1, viscosity=0.71, expansion=0.71e6)
    walls = {1: Boundary(temperature=1), 2: Boundary(temperature=0)}
    problem = Problem(
        mesh, material=air, gravity=(0, -1), initial_temperature=0.5, boundaries=walls
    )
    with pytest.warns(RuntimeWarning, match="t = 10 failed at first, and was recovered"):
        history, _ = record(Stepper(problem, 10.0), 10)
    assert history["recovered"].tolist() == [0, 1]
    assert history["heat_flow_1"][-1] == pytest.approx(8.8, rel=0.25)
    assert history["energy_error"][-1] < 1e-8


@pytest.mark.parametrize(("wall", "rises"), [long(3.0, False), long(20.0, True)])
def test_water_sinks_at_a_wall_that_is_warm_but_below_its_density_maximum(wall, rises):
    problem = Problem(
        fd.SquareMesh(16, 16, 0.01),
        units="SI-celsius",
        material=Material.named("water", units="SI-celsius", viscosity=1.5e-3),
        gravity=(0, -9.81),
        density_law=lambda T: 999.97 * (1 - 8e-6 * (T - 4) ** 2),
        initial_solid_fraction=0,
        boundaries={1: Boundary(temperature=wall)},
    )
    *_, last = march(Stepper(problem, 5.0), 10)
    ((_, upwards),) = fd.PointEvaluator(problem.domain.mesh, [[0.0006, 0.005]]).evaluate(
        last.state.velocity
    )
    assert (upwards > 0) == rises


def can(mesh, gravity, wall, lid):
    """Heated at its wall, and cooled at its lid by air. Returns the flow's gain, and its speed."""
    found = []
    for expansion in (1e-9, 4e3):
        problem = Problem(
            mesh,
            material=Material(melting_point=-1, viscosity=1, expansion=expansion),
            gravity=gravity,
            initial_temperature=0.5,
            boundaries={wall: Boundary(temperature=1), lid: Boundary(heat_transfer=4, ambient=0)},
        )
        found.append(record(Stepper(problem, 0.2), 1.0)[0])
    still, moving = found
    gain = moving[f"heat_flow_{lid}"][-1] / still[f"heat_flow_{lid}"][-1] - 1
    return [gain, moving["speed_max"][-1]]


@recovers
@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:mesh. obtuse")
def test_a_round_can_has_the_flow_of_its_3d_mesh():
    cube = fd.BoxMesh(12, 12, 10, 2, 2, 1)
    points = cube.coordinates.dat.data[:, :2]
    points -= 1
    points *= np.sqrt(1 - points[:, ::-1] ** 2 / 2)  # From a square to a disc.
    sides = fd.Function(fd.FunctionSpace(cube, "HDiv Trace", 0))
    fd.DirichletBC(sides.function_space(), 1, (1, 2, 3, 4)).apply(sides)
    solid = can(fd.RelabeledMesh(cube, [sides], [7]), (0, 0, -1), 7, 6)
    revolved = can(Domain(fd.UnitSquareMesh(6, 10), axisymmetric=True), (0, -1), 2, 4)
    print("can", solid, revolved)
    assert revolved == pytest.approx(solid, rel=0.02)


def melting_box(dimension, **options):
    revolved, dimension = dimension == "round", 2 if dimension == "round" else dimension
    mesh = fd.UnitSquareMesh(10, 8) if dimension == 2 else fd.UnitCubeMesh(4, 3, 2)
    x, *_ = fd.SpatialCoordinate(mesh)
    x = 1 - x if revolved else x
    problem = Problem(
        Domain(mesh, axisymmetric=revolved),
        material=Material(viscosity=1, expansion=2e4, latent_heat=2),
        gravity=(0, -1, 0)[:dimension],
        initial_solid_fraction=fd.conditional(x > 0.5, 1, 0),
        controlled=2 if revolved else 1,
    )
    return Stepper(problem, 0.03, **options), Target(
        temperature=0.3, solid_fraction=fd.conditional(x > 0.7, 1, 0)
    )


def slopes_by_tape_and_by_fresh_runs(dimension):
    stepper, target = melting_box(dimension)
    controller = Controller(stepper, target, horizon=3)
    actuator = controller.actuator
    heights = stepper.space.mesh().coordinates.dat.data_ro[actuator.nodes, 1]
    point, direction = np.outer([9, 7, 8], 1 + heights / 3), np.outer([1, -0.5, 2], 1.2 - heights)

    def fresh_run(plan):
        state, total = stepper.initial_state(), 0
        for values in plan:
            flux = fd.Function(stepper.space)
            flux.dat.data[actuator.nodes] = values
            state = stepper.advance(state, flux)
            total += controller.cost(state, flux, flux)
        assert fd.norm(state.velocity) > 1  # The flow matters.
        return float(total)

    functional = controller.reduced_functional(stepper.initial_state())
    plan = functional.controls[0].control
    functional(plan.like(point))
    by_tape = plan.like(direction)._ad_dot(functional.derivative())
    return by_tape, (
        fresh_run(point + 1e-4 * direction) - fresh_run(point - 1e-4 * direction)
    ) / 2e-4


@recovers
@pytest.mark.parametrize(
    ("dimension", "ranks"), [(2, 1), long(2, 2), long("round", 1), extended("round", 2), long(3, 1)]
)
def test_the_gradient_equals_central_differences_of_fresh_runs(dimension, ranks):
    by_tape, by_differences = on_ranks(ranks, slopes_by_tape_and_by_fresh_runs, dimension)
    print("gradient", by_tape / by_differences - 1)
    assert by_tape == pytest.approx(by_differences, rel=1e-9, abs=0)


def slopes_when_split_by_field(dimension):
    with mock.patch.dict(flow_matrix.MOST_FACTORISED, {2: 0, 3: 0}):
        return slopes_by_tape_and_by_fresh_runs(dimension)


@recovers
@pytest.mark.parametrize(("dimension", "ranks"), [long("round", 1), long(3, 1), long(3, 2)])
def test_the_solver_for_large_flows_gives_the_direct_ones_slope(dimension, ranks):
    split = on_ranks(ranks, slopes_when_split_by_field, dimension)
    direct = slopes_by_tape_and_by_fresh_runs(dimension)
    assert split == pytest.approx(direct, rel=1e-7)


@recovers
@pytest.mark.parametrize(
    ("rayleigh", "cells", "nusselt"), [long(1e4, 10, 2.0542), extended(1e5, 20, 4.3371)]
)
def test_the_heated_cube_has_its_published_nusselt_number(tmp_path, rayleigh, cells, nusselt):
    changes = {"material.expansion": 0.71 * rayleigh, "mesh.cells": [cells] * 3}
    history = run(ROOT / "benchmarks" / "cube.toml", tmp_path / "cube", changes).history
    assert history["heat_flow_left"][-1] == pytest.approx(nusselt, rel=0.01)


@pytest.mark.validation
def test_a_simulations_looser_flow_tolerance_does_not_show(tmp_path, monkeypatch):
    changes = {"mesh.cells": [28, 20], "time.end": 300}
    loose = run("gallium", tmp_path / "loose", changes).history
    monkeypatch.setattr(build, "SIMULATION_TOLERANCE", 1e-10)
    tight = run("gallium", tmp_path / "tight", changes).history
    assert loose["liquid_volume"] == pytest.approx(tight["liquid_volume"], rel=1e-5)
    assert loose["speed_max"] == pytest.approx(tight["speed_max"], rel=1e-3)
    assert loose["energy_error"].max() < 1e-8


@recovers
@pytest.mark.parametrize(("dimension", "size"), [long(2, 1.0), long("round", 0.5)])
def test_taylor_rates_through_the_flow(dimension, size):
    stepper, target = melting_box(dimension, heaviside="smooth", smoothing=0.1)
    functional = Controller(stepper, target, horizon=2).reduced_functional(stepper.initial_state())
    plan = functional.controls[0].control
    first, second = taylor_rates(functional, plan.like(8.0), plan.like([[5 * size], [3 * size]]))
    assert first >= 1.9
    assert second >= 2.9


@recovers
def test_a_checkpoint_schedule_gives_the_same_gradient_through_the_flow(monkeypatch):
    stepper, target = melting_box(2)
    gradients = []
    for tape_bytes in (rollout.TAPE_BYTES, 1000):
        monkeypatch.setattr(rollout, "TAPE_BYTES", tape_bytes)
        functional = Controller(stepper, target, horizon=5).reduced_functional(
            stepper.initial_state()
        )
        for level in (5.0, 8.0):
            functional(functional.controls[0].control.like(level))
            gradient = functional.derivative().values
        gradients.append(gradient)
    assert gradients[1] == pytest.approx(gradients[0], rel=1e-6)


def errors_at_the_vertices(dimension):
    stepper, _ = melting_box(dimension)
    state, mesh = stepper.initial_state(), stepper.space.mesh()
    x = fd.SpatialCoordinate(mesh)
    state.velocity.interpolate(x * x[1])
    points = mesh.coordinates.dat.data_ro
    return mesh.comm.allgather(np.abs(stepper.velocity(state) - points * points[:, 1:2]).max())


@pytest.mark.parametrize(("dimension", "ranks"), [(2, 1), long(3, 1), long(3, 2)])
def test_the_velocity_that_is_reported_is_that_at_the_vertices(dimension, ranks):
    assert max(on_ranks(ranks, errors_at_the_vertices, dimension)) < 1e-14


def controlled_history():
    stepper, target = melting_box(2)
    history, _ = record(stepper, 0.06, Controller(stepper, target, shape="uniform", horizon=2))
    return [*history["flux_mean"], *history["speed_max"], *history["liquid_volume"]]


@recovers
@pytest.mark.validation
def test_control_with_flow_is_the_same_on_two_ranks():
    assert on_two_ranks(controlled_history) == pytest.approx(controlled_history(), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["material.name=tin"], "material.viscosity: missing"),
        (["flow.gravity=[0, 0, -9.81]"], "2 components"),
        (["flow.velocity=[0, 0]"], "either this, or flow.gravity"),
        (["flow.density=6093 - x"], "unknown name 'x'"),
        (["mesh.axisymmetric=true", "flow.gravity=[-9.81, 0]"], "along the axis"),
    ],
)
def test_refusals(changes, words):
    status, printed = cli("check", "gallium", *settings("mesh.cells=[4,4]", *changes))
    assert status == 2
    assert words in printed
