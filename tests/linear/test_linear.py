"""Each linear solver gives the cost and gradient that one factorisation of everything gives."""

import firedrake as fd
import numpy as np
import pytest
from support import ROOT, long, on_ranks, pocket

from melt_adjoint import Controller, Material, Phases, Problem, Stepper, Target, run
from melt_adjoint.arrays import Sparse
from melt_adjoint.linear import jacobian, ksp, recycling
from melt_adjoint.linear.anderson import Anderson
from melt_adjoint.ranks import Ranks


def block(kind):
    if kind == "one phase":
        return pocket((16, 24))
    mesh = fd.UnitCubeMesh(7, 5, 5)
    x, y, _ = fd.SpatialCoordinate(mesh)
    options = {
        "exact": {"material": Material(conductivity=lambda t: 1 + t * y)},
        "two phases": {
            "material": Material(conductivity=Phases(3, 1)),
            "initial_temperature": -0.3,
        },
        "unsymmetric": {"terms": [lambda v: v.temperature.dx(1) * v.test * fd.dx]},
    }[kind]
    stepper = Stepper(
        Problem(mesh, controlled=1, **options), 0.05, smoothing=1e-6 * (kind != "exact")
    )
    return stepper, Target(temperature=1 - x, solid_fraction=y)


def differences(kinds):
    """From the plain direct solver: of a core, old factors, sweeps, and the switch to multigrid."""
    iterative = {"_MOST_FOR_A_DIRECT_SOLVER": {2: 0, 3: 0}}
    variants = [
        (1e9, {}),
        (0, {}),
        (0, {"FEWEST_FOR_RECYCLING": 0}),
        (1e9, {"FEWEST_FOR_RECYCLING": 0}),
        (0, iterative),
        (1e9, iterative | {"_SWEEPS": {"ksp_max_it": 1}}),
    ]
    found = []
    for kind in kinds:
        results = []
        for fewest, changes in variants:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(jacobian, "_FEWEST_FOR_A_SUBSYSTEM", fewest)
                patch.setattr(recycling, "_ROOT_OF_NODES_PER_SOLVE", 0.5)
                for name, value in changes.items():
                    patch.setattr(ksp, name, value)
                stepper, target = block(kind)
                controller = Controller(stepper, target, horizon=2)
                functional = controller.reduced_functional(stepper.initial_state())
                plan, values = functional.controls[0].control, []
                for level in (9.0, 1.3, 3.1):
                    values.append([functional(plan.like(level))])
                    values.append(
                        controller.actuator.gather(functional.derivative().values).ravel()
                    )
                results.append(np.concatenate(values))
        found += [
            (np.abs(result - results[0]) / (np.abs(results[0]) + 1e-9)).max()
            for result in results[1:]
        ]
    return found


@pytest.mark.parametrize(
    ("kinds", "ranks"),
    [
        (["one phase", "exact", "two phases", "unsymmetric"], 1),
        long(["one phase", "two phases"], 2),
    ],
)
def test_all_solvers_agree(kinds, ranks):
    assert max(found := on_ranks(ranks, differences, kinds)) < 1e-6, found


def test_anderson_solves_a_linear_system_in_as_many_steps_as_it_has_unknowns():
    random = np.random.default_rng(0)
    matrix, load = np.eye(5) + random.normal(size=(5, 5)), random.normal(size=5)
    mixer, x = Anderson(Ranks(fd.COMM_SELF), slice(None)), np.zeros(5)
    for _ in range(6):
        x = x + mixer.step(x, load - matrix @ x)
    assert x == pytest.approx(np.linalg.solve(matrix, load), rel=1e-6)


def test_pruning_leaves_the_seven_point_stencil_of_a_grid():
    space = fd.FunctionSpace(fd.BoxMesh(3, 3, 3, 0.1, 0.7, 0.3), "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    whole = Sparse(fd.assemble(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx).petscmat)
    pruned, values = whole.pruned(), np.random.default_rng(0).random(64)
    assert len(pruned.mat.getValuesCSR()[2]) == 4**3 + 2 * 3 * (3 * 4 * 4)
    assert pruned.times(values) == pytest.approx(whole.times(values), abs=1e-13)


def rough_and_exact_searches(folder):
    changes = {"mesh.cells": [10, 10, 10], "solver.tolerance": 1e-3, "output.report": False}
    case, histories = ROOT / "benchmarks" / "block.toml", []
    for name, most, ends in (("exact", 1e9, [120]), ("rough", 0, [120]), ("resumed", 0, [60, 120])):
        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(ksp._MOST_FOR_A_DIRECT_SOLVER, 3, most)
            for end in ends:
                stored = run(case, f"{folder}/{name}", changes | {"time.end": end}, resume=True)
        histories.append([stored.history[column][1:] for column in ("cost", "energy_error")])
    return histories


@pytest.mark.filterwarnings("ignore:target")
@pytest.mark.parametrize("ranks", [long(1), long(2)])
def test_a_search_with_rough_trials_finds_the_same_cost_and_reports_an_exact_state(tmp_path, ranks):
    exact, rough, resumed = on_ranks(ranks, rough_and_exact_searches, str(tmp_path))
    assert rough[0] == pytest.approx(exact[0], rel=1e-3)
    assert resumed[0] == pytest.approx(rough[0], rel=1e-6)
    assert max(rough[1]) < 1e-9
