"""The step converges, and keeps its heat, on problems that nobody chose."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from drawn import Family
from support import STEEL, long, on_two_ranks, record

from melt_adjoint import Boundary, Curve, InputWarning, Problem, Stepper
from melt_adjoint.arrays import read
from melt_adjoint.steps.heat.balance import Balance
from melt_adjoint.steps.heat.newton import Newton

pytestmark = pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning")


def runs(seed, draws, steps=2):
    """For each draw of a family, the error in its heat balance and the heat that it has stored."""
    warnings.simplefilter("ignore", InputWarning)
    family, balance, found = Family(seed), None, []
    for _ in range(draws):
        family.redraw()
        state = family.stepper.initial_state()
        balance = balance or Balance(family.stepper, state)
        balance.start, balance.latest = read(state.enthalpy), state
        balance.supplied = balance.moved = 0
        for step in range(1, steps + 1):
            state = family.stepper.advance(state, end=step * family.step)
            balance.heat_flows(state, None)
        found.append([balance.error(state), balance.stored_heat(state)])
    return np.array(found).T


@pytest.mark.parametrize(
    ("seed", "draws"), [*((seed, 6) for seed in range(2, 12)), *(long(s, 25) for s in range(80))]
)
def test_a_drawn_problem_is_solved_and_keeps_its_heat(seed, draws):
    errors, _ = runs(seed, draws)
    assert errors.max() < 1e-8


@pytest.mark.parametrize("seed", [3, 5, 6, 8, long(1), long(10), long(15), long(27), long(28)])
def test_the_safeguard_alone_finds_the_same_solution_from_the_old_state(seed, monkeypatch):
    _, usual = runs(seed, 6)
    monkeypatch.setattr(Newton, "_predict", lambda self, system, start: start)
    errors, alone = runs(seed, 6)
    assert errors.max() < 1e-8
    assert alone == pytest.approx(usual, rel=1e-7, abs=1e-4)


def stored_heats(*seeds):
    return np.concatenate([runs(seed, 4)[1] for seed in seeds])


@pytest.mark.parametrize("seeds", [(5, 8), long((0, 1, 7, 10, 12, 26, 28))])
def test_two_ranks_agree_with_one(seeds):
    assert on_two_ranks(stored_heats, *seeds) == pytest.approx(stored_heats(*seeds), rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_quench_passes_from_film_to_nucleate_boiling(seed):
    """A long step then has false minima of its residual, between the two kinds of boiling."""
    random = np.random.default_rng(seed)
    mesh = fd.IntervalMesh(int(random.integers(10, 300)), 0.02)
    peak = random.uniform(1e4, 4e4)
    boiling = Curve([0, 100, 130, 250, 500, 2000], [500, 1000, peak, peak / 3, 200, 300])
    bath = {1: Boundary(heat_transfer=boiling, ambient=25)}
    problem = Problem(
        mesh, units="SI-celsius", material=STEEL, boundaries=bath, initial_temperature=900
    )
    history, _ = record(Stepper(problem, random.uniform(10, 100)), 3000)
    assert history["stored_heat"][-1] == pytest.approx(-4e6 * 0.02 * 875, rel=1e-5)
    assert history["energy_error"].max() < 1e-8
