"""A search is called converged only when it is, and steps back from where a step fails."""

import firedrake as fd
import pytest
from support import controlled, pocket

from melt_adjoint import Controller, Material, Problem, SolveError, Stepper, Target
from melt_adjoint.optimisers.tao import BOUNDED_TYPES
from melt_adjoint.steps.heat.step import HeatStep


def test_a_scan_that_the_budget_cut_short_has_not_converged():
    mesh, ice = fd.IntervalMesh(40, 0.02), Material.named("water", units="SI-celsius")
    problem = Problem(mesh, controlled=1, material=ice, units="SI-celsius", initial_temperature=-20)
    stepper, (x,) = Stepper(problem, 30), fd.SpatialCoordinate(mesh)
    controller = Controller(stepper, Target(solid_fraction=fd.conditional(x > 0.003, 1, 0)))
    assert not controller.decide(stepper.initial_state(), budget=0).converged
    assert controller.decide(stepper.initial_state()).converged


@pytest.mark.parametrize("optimizer", ["tao", "rol"])
@pytest.mark.parametrize(("share", "converges"), [(1.05, True), (0.7, False)])
def test_a_step_that_fails_at_a_trial_flux_turns_the_search_back(
    share, converges, optimizer, monkeypatch
):
    stepper = Stepper(Problem(fd.UnitIntervalMesh(10), controlled=1), 0.1)

    def decide():
        controller = Controller(stepper, Target(temperature=1), optimizer=optimizer)
        decision = controller.decide(stepper.initial_state())
        return decision.flux.dat.data_ro.max(), decision.converged

    (best, _), solve, failures = decide(), HeatStep.value, []

    def fragile(self, at, previous):
        if at[stepper.equation.flux].max() > share * best:
            failures.append(at)
            raise SolveError("Newton's method did not converge")
        return solve(self, at, previous)

    monkeypatch.setattr(HeatStep, "value", fragile)
    flux, converged = decide()
    assert failures
    assert converged == converges
    assert flux == pytest.approx(min(share, 1) * best, rel=1e-3 if converges else 0.05)


@pytest.mark.parametrize("kind", BOUNDED_TYPES[1:])
def test_every_tao_type_finds_the_same_cost(kind):
    mesh = fd.UnitSquareMesh(6, 6)
    x, y = fd.SpatialCoordinate(mesh)
    cubic = [lambda v: v.temperature**3 * v.test * fd.dx]  # Smooth, with one minimum.
    stepper = Stepper(Problem(mesh, material=Material(latent_heat=0), controlled=1, terms=cubic), 1)
    usual, other = (
        controlled((stepper, Target(temperature=5 * y - x)), 2, petsc=options)[0]
        for options in ({}, {"tao_type": kind})
    )
    assert other["cost"] == pytest.approx(usual["cost"], rel=1e-5)


def test_the_reduced_functional_is_the_cost_that_is_minimised():
    stepper, target = pocket((6, 8))
    controller = Controller(stepper, target, change_cost=0.5)
    state = controller.decide(stepper.initial_state()).state
    functional, decision = controller.reduced_functional(state), controller.decide(state)
    chosen = decision.flux.dat.data_ro[controller.actuator.nodes]
    assert functional(functional.controls[0].control.like(chosen)) == pytest.approx(decision.cost)
