"""States that a user declares: their values, their derivatives, and all that carries them."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from support import on_ranks, real, slope, split, taping, taylor_rates

from melt_adjoint import (
    Boundary,
    Domain,
    History,
    InputError,
    Material,
    Problem,
    SolveError,
    StateVariable,
    Stepper,
    march,
)
from melt_adjoint.arrays import read
from melt_adjoint.ranks import Ranks
from melt_adjoint.results.checkpoint import CheckpointWriter, load_checkpoint
from melt_adjoint.steps.adaptation.transfer import Transfer
from melt_adjoint.steps.state import State
from melt_adjoint.studies.snapshot import capture, restore
from melt_adjoint.taping.replay import Dual, Replay
from melt_adjoint.taping.tape import values_of

INERT = Material(latent_heat=0)
DOSE = StateVariable("dose", lambda v: fd.exp(v.temperature))
TOTAL = StateVariable("total", lambda v: v["dose"] * fd.dx, initial=2)


def last(stepper, end):
    return list(march(stepper, end))[-1].state


def warming(mesh, states=(DOSE, TOTAL)):
    """Its temperature is the time."""
    return Problem(mesh, material=INERT, source=1, initial_temperature=0, states=states)


def test_a_dose_and_its_integral_converge_to_the_exact_ones():
    steps, errors = [0.1, 0.05, 0.025], []
    for step in steps:
        state = last(Stepper(warming(fd.UnitIntervalMesh(4)), step), 1)
        assert list(state.fields) == ["enthalpy", "temperature", "solid_fraction", "dose", "total"]
        dose = step * np.exp(step * np.arange(1, round(1 / step) + 1)).sum()
        assert read(state["dose"]) == pytest.approx(dose, rel=1e-9)
        errors.append([abs(dose - (np.e - 1)), abs(state["total"] - np.e)])
    assert slope(steps, errors) == pytest.approx([1, 1], abs=0.1)


def remembering(kind):
    """A stepper whose states read one another, the flux and a number; and that number."""
    mesh = split(fd.UnitSquareMesh(5, 4), 0.4) if kind == "regions" else fd.UnitSquareMesh(4, 4)
    x, _ = fd.SpatialCoordinate(mesh)
    a, domain = real(mesh, 1.0), Domain(mesh)
    where = domain.indicator([7]) if kind == "regions" else x
    states = [
        StateVariable(
            "dose",
            lambda v: where * fd.sin(a * v.temperature) - v["dose"] * v["total"] + v.time,
            initial=a * x,
        ),
        StateVariable(
            "total",
            lambda v: (a * v["dose"] * v.temperature - v["total"] ** 2) * fd.dx + v.flux * fd.ds(1),
            initial=a**2,
        ),
    ]
    options = {
        "plain": {},
        "regions": {"material": Material(), "regions": {7: INERT}},
        "flow": {"material": Material(viscosity=1, expansion=50), "gravity": (0, -1)},
    }[kind]
    problem = Problem(
        domain,
        boundaries={2: Boundary(flux=a**2)},
        controlled=1,
        initial_temperature=1,
        states=states,
        **options,
    )
    return Stepper(problem, 0.1, instants=[0.03]), a


def derivatives(kind):
    stepper, a = remembering(kind)
    mesh, flux = stepper.space.mesh(), fd.Function(stepper.space).assign(0.5)

    def cost():
        state = stepper.initial_state()
        for _ in range(3):
            state = stepper.advance(state, flux)
        return fd.assemble(state["dose"] ** 2 * fd.dx) + state["total"] ** 2

    def fresh(value):
        a.assign(value)
        return float(cost())

    with taping():
        functional = ReducedFunctional(cost(), Control(a))
    rates = taylor_rates(functional, real(mesh, 1.3), real(mesh, 0.5))
    functional(real(mesh, 1.3))
    gradient = read(functional.derivative())[0]
    return *rates, gradient / ((fresh(1.3 + 1e-4) - fresh(1.3 - 1e-4)) / 2e-4)


@pytest.mark.parametrize(("kind", "ranks"), [("plain", 1), ("regions", 2), ("flow", 1)])
def test_the_gradient_and_the_hessian_pass_through_them(kind, ranks):
    first, second, ratio = on_ranks(ranks, derivatives, kind)
    assert first > 1.9
    assert second > 2.8
    assert ratio == pytest.approx(1, abs=1e-5)


def tangent_error():
    stepper, a = remembering("plain")
    start, random = stepper.initial_state(), np.random.default_rng(0)
    names = stepper.carried

    def step(given):
        before = State(0.0, {name: given[name] for name in names})
        return stepper.step(before, given["flux"], None).fields

    point = {
        "flux": 0 * stepper.volumes,
        **{n: values_of(start[n]) for n in names},
        "a": np.ones(1),
    }
    replay = Replay(step, point, {"a": a})
    duals = [Dual(values + 0.2, random.normal(size=(2, len(values)))) for values in point.values()]
    moved = dict(zip(point, duals, strict=True))
    replay({name: dual.values for name, dual in moved.items()}, frozenset(["dose", "total"]), {})
    found = replay.tangent({name: dual.tangents for name, dual in moved.items()})

    def fresh(change):
        flux, *carried, number = (dual.moved(change).values for dual in duals)
        a.assign(number[0])
        before = stepper.states.from_values(0.0, dict(zip(names, carried, strict=True)))
        return stepper.advance(before, fd.Function(stepper.space, val=flux))

    errors = []
    for row, change in enumerate(1e-5 * np.eye(2)):
        more, less = fresh(change), fresh(-change)
        for name in ("dose", "total"):
            difference = (values_of(more[name]) - values_of(less[name])) / 2e-5
            errors.append(np.abs(found[name][row] - difference).max())
    return max(errors)


def test_a_batch_of_tangents_needs_only_the_carried_names():
    assert tangent_error() < 1e-6


def test_a_state_from_other_data_may_set_them():
    mesh = fd.UnitIntervalMesh(4)
    stepper = Stepper(warming(mesh), 0.1)
    assert stepper.state(0.5, 1)["total"] == 2
    state = stepper.state(0.5, 1, states={"dose": 3, "total": 4})
    assert stepper.advance(state)["total"] == pytest.approx(4.3)
    assert stepper.variables()["dose"] is stepper.state_symbols["dose"]
    with pytest.raises(InputError, match="Did you mean 'dose'"):
        stepper.state(0.5, 1, states={"does": 3})
    with pytest.raises(InputError, match="state: has no 'dose'"):
        stepper.advance(Stepper(warming(mesh, ()), 0.1).initial_state())


def test_they_move_to_another_mesh():
    old, new = (Stepper(warming(fd.UnitSquareMesh(n, n)), 0.1) for n in (2, 4))
    x, y = (fd.SpatialCoordinate(stepper.space.mesh()) for stepper in (old, new))
    dose = fd.Function(old.space).interpolate(x[0] + 2 * x[1])
    state = old.state(0.5, 1, states={"dose": dose, "total": 4})
    moved = Transfer(old, new, old.problem.domain).state(state)
    assert moved["total"] == 4
    assert fd.errornorm(y[0] + 2 * y[1], moved["dose"]) < 1e-12


def test_a_checkpoint_holds_them(tmp_path):
    def job(mesh):
        states = [DOSE, TOTAL, StateVariable("initial_enthalpy", lambda v: 1)]
        return SimpleNamespace(
            goal=None, stepper=Stepper(warming(mesh, states), 0.1), controller=None
        )

    first = job(fd.UnitIntervalMesh(4))
    history = History(first.stepper)
    for instant in march(first.stepper, 0.2):
        history.record(instant)
    writer = CheckpointWriter(tmp_path, Ranks(fd.COMM_WORLD))
    writer.save(capture(first, history, instant, {"totals": {"time": instant.time}}))
    writer.close()
    saved = load_checkpoint(tmp_path)
    second = job(saved.mesh)
    resumed = second.stepper.advance(restore(second, History(second.stepper), saved))
    for name, value in first.stepper.advance(instant.state).fields.items():
        assert values_of(resumed[name]) == pytest.approx(values_of(value), rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda x: {"states": [DOSE, DOSE]}, "declared twice"),
        (lambda x: {"states": DOSE}, "a list of StateVariable"),
        (lambda x: {"states": [StateVariable("enthalpy", DOSE.rate)]}, "built in"),
        (lambda x: {"states": [StateVariable("a b", DOSE.rate)]}, "not a name"),
        (lambda x: {"states": [StateVariable("s", 1)]}, "s.rate: give a function"),
        (lambda x: {"states": [StateVariable("s", lambda v: None)]}, "s.rate: must return"),
        (lambda x: {"states": [StateVariable("s", lambda v: x)]}, "s.rate: must return"),
        (lambda x: {"states": [StateVariable("s", lambda v: v.flux > 0)]}, "s.rate: must return"),
        (lambda x: {"states": [StateVariable("s", lambda v: v.flux.dx(0))]}, "no value at a node"),
        (lambda x: {"states": [TOTAL]}, "total.rate: 'dose' is not a declared state"),
        (lambda x: {"states": [StateVariable("s", lambda v: x[0] * fd.dx, x[0])]}, "one number"),
        (
            lambda x: {"states": [DOSE], "terms": [lambda v: v["dose"] * v.test * fd.dx]},
            "cannot read a declared state",
        ),
    ],
)
def test_a_bad_declaration_is_refused(options, message):
    mesh = fd.UnitIntervalMesh(4)
    with pytest.raises(InputError, match=message):
        Stepper(Problem(mesh, **options(fd.SpatialCoordinate(mesh))), 0.1)


def test_a_state_that_is_not_finite_ends_the_run():
    states = [StateVariable("s", lambda v: fd.ln(-v.temperature))]
    with pytest.raises(SolveError, match="'s' is not finite"):
        last(Stepper(warming(fd.UnitIntervalMesh(4), states), 0.1), 0.1)
