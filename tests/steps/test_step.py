"""The state step: its invariants, its data, and its order of accuracy."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import record, slope

from melt_adjoint import (
    Boundary,
    Controller,
    InputError,
    Material,
    Phases,
    Problem,
    SolveError,
    Stepper,
    Target,
    march,
)
from melt_adjoint.taping.nodal.functions import NodalFunction, at_nodes


@cache
def random_problem(dimension, step, flows):
    mesh = fd.UnitIntervalMesh(30) if dimension == 1 else fd.RectangleMesh(9, 7, 1.0, 0.8)
    space = fd.FunctionSpace(mesh, "CG", 1)
    conductivity, fraction = (
        fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1),
        fd.Function(space),
    )
    velocity = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    problem = Problem(
        mesh,
        material=Material(conductivity=conductivity),
        controlled=1,
        initial_solid_fraction=fraction,
        velocity=velocity if flows else None,
    )
    return Stepper(problem, step), conductivity, fraction, velocity


@settings(max_examples=120)
@given(
    dimension=st.sampled_from([1, 2]),
    step=st.sampled_from([0.001, 0.05, 2.0]),
    flows=st.booleans(),
    strength=st.floats(0, 30, allow_subnormal=False),
    seed=st.integers(0, 2**32),
)
def test_random_data_keep_the_bounds_and_the_heat(dimension, step, flows, strength, seed):
    stepper, conductivity, fraction, velocity = random_problem(dimension, step, flows)
    random = np.random.default_rng(seed)

    def fill(function, low, high):
        function.dat.data[:] = random.uniform(low, high, function.dat.data.shape)
        return function

    fill(conductivity, 0.1, 5), fill(velocity, -3, 3)
    fraction.dat.data[:] = np.clip(fill(fraction, -0.3, 1.3).dat.data, 0, 1)
    state = stepper.initial_state()

    def heat():
        return fd.assemble((state.temperature + 1 - state.solid_fraction) * fd.dx)

    expected = heat()
    for _ in range(3):
        flux = fill(fd.Function(stepper.space), 0, strength)
        state = stepper.advance(state, flux)
        expected += step * fd.assemble(flux * fd.ds(1))
        assert state.temperature.dat.data_ro.min() >= 0
        assert (
            0
            <= state.solid_fraction.dat.data_ro.min()
            <= state.solid_fraction.dat.data_ro.max()
            <= 1
        )
        if not flows:
            assert heat() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("fraction", [1.0, 0.4, 0.0])
def test_with_zero_flux_nothing_moves_and_the_gradient_is_finite(fraction):
    problem = Problem(
        fd.UnitSquareMesh(6, 6),
        boundaries={3: Boundary(temperature=0)},
        controlled=1,
        velocity=(0.3, 0.2),
        initial_solid_fraction=fraction,
    )
    stepper = Stepper(problem, 0.1)
    *_, last = march(stepper, 0.3)
    assert last.state.solid_fraction.dat.data_ro == pytest.approx(fraction, abs=1e-12)
    assert last.state.temperature.dat.data_ro == pytest.approx(0, abs=1.01e-6 * (1 - fraction))

    functional = Controller(stepper, Target(temperature=1, solid_fraction=0)).reduced_functional(
        last.state
    )
    gradient = functional.derivative().values
    assert np.isfinite(gradient).all()
    assert gradient.sum() < 0  # Heating helps.


def test_manufactured_solution_with_conductivity_varying_in_space_and_time():
    def error(cells):
        mesh = fd.UnitSquareMesh(cells, cells)
        x, y = fd.SpatialCoordinate(mesh)
        shape = 2 + fd.sin(2 * x + y)

        def conductivity(t):
            return 1 + x * y + t

        def heat_flux(t):
            return conductivity(t) * fd.grad((1 + t) * shape)

        problem = Problem(
            mesh,
            material=Material(conductivity=conductivity),
            initial_temperature=shape,
            source=lambda t: shape - fd.div(heat_flux(t)),
            boundaries={
                1: Boundary(temperature=lambda t: (1 + t) * shape),
                2: Boundary(flux=lambda t: heat_flux(t)[0]),
                3: Boundary(flux=lambda t: -heat_flux(t)[1]),
                4: Boundary(temperature=lambda t: (1 + t) * shape),
            },
        )
        history, instants = record(Stepper(problem, 4 / cells**2), 0.125)
        assert history["energy_error"].max() < 1e-9
        return fd.norm(instants[-1].state.temperature - 1.125 * shape)

    cells = [8, 16, 32]
    assert slope(cells, [error(n) for n in cells]) == pytest.approx(-2, abs=0.1)


def test_a_jump_in_the_initial_solid_fraction_keeps_its_volume():
    mesh = fd.UnitIntervalMesh(10)
    (x,) = fd.SpatialCoordinate(mesh)
    history, _ = record(
        Stepper(Problem(mesh, initial_solid_fraction=fd.conditional(x >= 0.3, 1, 0)), 0.1), 0.1
    )
    assert history["liquid_volume"][0] == pytest.approx(0.3, abs=1e-12)


def test_nodal_values_equal_firedrakes_interpolation():
    mesh = fd.UnitSquareMesh(4, 3)
    x, y = position = fd.SpatialCoordinate(mesh)
    stepper = Stepper(Problem(mesh), 1.0)
    linear = fd.Function(stepper.space).interpolate(x - y)
    quadratic = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(x * y)
    real = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.7)
    for expression in (
        fd.sin(x) * fd.cos(y) + fd.tan(x) / fd.sqrt(1 + y) + fd.ln(2 + x) ** y - fd.erf(linear),
        fd.sinh(x)
        - fd.cosh(y) * fd.tanh(real)
        + fd.exp(abs(linear)) * fd.min_value(x, fd.max_value(y, 0.4)),
        fd.conditional(
            fd.Or(fd.And(x > 0.3, y <= 0.5), fd.Not(linear < 0.1)), real, fd.Constant(3)
        ),
        fd.dot(position, fd.Constant((2, 3))) + fd.div(position * x) + mesh.coordinates[1],
        quadratic + fd.atan(x),
    ):
        values = NodalFunction(at_nodes(expression, stepper.symbols), stepper.symbols).now()
        assert values == pytest.approx(
            fd.Function(stepper.space).interpolate(expression).dat.data_ro, abs=1e-13
        )


def test_a_constant_that_the_user_changes_reaches_the_controller():
    goal = fd.Constant(1.0)
    stepper = Stepper(Problem(fd.UnitIntervalMesh(10), controlled=1), 0.1)
    controller = Controller(stepper, Target(temperature=goal))
    start = stepper.initial_state()
    assert controller.decide(start).flux.dat.data_ro.max() > 0
    goal.assign(0)
    assert controller.decide(start).flux.dat.data_ro.max() < 1e-2


def test_a_step_without_a_solution_is_an_error():
    def runaway(v):
        return -fd.exp(5 + v.temperature) * v.test * fd.dx

    stepper = Stepper(Problem(fd.UnitIntervalMesh(4), terms=[runaway]), 1.0)
    with pytest.raises(SolveError, match=r"t = 1 failed.*shorter time step"):
        list(march(stepper, 1.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controlled": 7}, "no boundary '7'.*1, 2"),
        ({"velocity": (1, 2)}, "flow.velocity: give 1 components"),
        ({"source": "x"}, "heating.source: 'x' is not a field"),
        ({"initial_solid_fraction": 1.5}, "initial.solid_fraction: is 1.5 .* between 0 and 1"),
        ({"material": Material(conductivity=lambda t: 1 - t)}, "conductivity: is 0 .* t = 1"),
        ({"terms": [lambda v: v.temperature * fd.dx]}, "terms: a term must return"),
    ],
)
def test_bad_problems_are_refused_before_the_first_step(options, message):
    with pytest.raises(InputError, match=message):
        march(Stepper(Problem(fd.UnitIntervalMesh(4), **options), 0.5), 2.0)


def test_a_solid_may_settle_to_within_rounding_of_its_melting_point():
    food = Material(
        conductivity=Phases(1.6, 0.5),
        heat_capacity=Phases(2000, 3600),
        density=1000,
        latent_heat=250_000,
        melting_point=-1,
    )
    air = {1: Boundary(heat_transfer=25, ambient=11)}
    problem = Problem(
        fd.IntervalMesh(60, 0.03), material=food, boundaries=air, initial_temperature=-18
    )
    history, _ = record(Stepper(problem, 200), 20_000)
    assert history["energy_error"].max() < 1e-9
