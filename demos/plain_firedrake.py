"""The paper's Example 2 in plain Firedrake, pyadjoint and TAO, held against `Controller`.

The plain solution takes only forms from the package: the heat terms, the phase law and the cost.
"""

import time

import firedrake as fd
import firedrake.adjoint as adjoint
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, along, save

from melt_adjoint import Boundary, Controller, Domain, Material, Problem, Stepper, Target, march
from melt_adjoint.control.goals.cost import square
from melt_adjoint.physics import heat
from melt_adjoint.physics.phase import PhaseLaw

CELLS, STEPS = ((8, 12), 3) if QUICK else ((50, 100), 15)
STEP, VELOCITY = 0.1, (-0.5, 0)
domain = Domain(mesh := fd.RectangleMesh(*CELLS, 2.0, 4.0))
space, dx, lumped, heated = domain.space, domain.dx(), domain.dx(lumped=True), domain.ds([1])
x, y = fd.SpatialCoordinate(mesh)
front = (4 - y) * y / 4
warm, solid = fd.max_value(fd.exp(front - x) - 1, 0), fd.conditional(x >= front, 1, 0)


def plain_instants():
    law = PhaseLaw([(1, Material())], width=1e-6, temperature_scale=1)
    state, carried = fd.Function(space * space), fd.Function(space)
    flux, wanted = fd.Function(space).interpolate(front), fd.Function(space).interpolate(warm)
    # The wanted solid fraction jumps, so it is averaged round each node.
    wanted_solid, q = fd.Function(space), fd.TestFunction(space)
    fd.solve(fd.TrialFunction(space) * q * lumped == solid * q * domain.dx(degree=7), wanted_solid)

    # The phase law ties the temperature to the enthalpy node by node, as the lumped measure does.
    (e, T), (v, w) = fd.split(state), fd.TestFunctions(space * space)
    residual = heat.storage(e, carried, STEP, v, lumped) + heat.conduction(T, 1, v, dx)
    residual += heat.heating(flux, v, heated) + (T - law.temperature(e)) * w * lumped
    cost = square(1, T - wanted, dx) + square(1, fd.grad(T - wanted), dx)
    cost += square(1, law.solid_fraction(e) - wanted_solid, lumped) + square(1e-4, flux, heated)
    cold = fd.DirichletBC(state.function_space().sub(0), 0, (3, 4))
    step = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(residual, state, cold),
        solver_parameters={"snes_linesearch_type": "basic", "snes_atol": 1e-11, "snes_rtol": 0},
    )
    feet = np.clip(mesh.coordinates.dat.data_ro - STEP * np.array(VELOCITY), 0, (2, 4))
    pull_back = fd.PointEvaluator(mesh, feet)

    for _ in range(STEPS):
        at_the_feet = fd.Function(space, val=pull_back.evaluate(state.subfunctions[0]))
        with adjoint.set_working_tape(), adjoint.stop_annotating():
            adjoint.continue_annotation()
            carried.assign(at_the_feet)
            control = adjoint.Control(flux, riesz_map="l2")
            step.solve()
            functional = adjoint.ReducedFunctional(fd.assemble(cost), control)
        problem = adjoint.MinimizationProblem(functional, bounds=(0, None))
        flux.assign(adjoint.TAOSolver(problem, {"tao_type": "bqnls", "tao_gatol": 1e-4}).solve())
        step.solve()
        yield fd.assemble(cost), flux.copy(deepcopy=True)


def tuned_instants():
    cold = {side: Boundary(temperature=0) for side in (3, 4)}
    stepper = Stepper(Problem(domain, boundaries=cold, controlled=1, velocity=VELOCITY), STEP)
    controller = Controller(stepper, Target(temperature=warm, solid_fraction=solid))
    _, *instants = march(stepper, STEPS * STEP, controller)
    return [(instant.cost, instant.flux) for instant in instants]


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6))
costs, fluxes = {}, {}
for name, instants, style in (("Controller", tuned_instants, "-"), ("plain", plain_instants, "k.")):
    start = time.perf_counter()
    costs[name], fields = zip(*instants(), strict=True)
    print(f"{name}: {time.perf_counter() - start:.1f} s, last cost {costs[name][-1]:.5f}")
    heights, fluxes[name] = np.stack([along(u, axis=1, boundary=1) for u in fields], axis=1)
    left.plot(STEP * np.arange(1, STEPS + 1), costs[name], style, label=name)
    for n in sorted({0, 1, STEPS - 1}):
        label = f"t = {(n + 1) * STEP:g}" if name == "Controller" else None
        right.plot(heights[n], fluxes[name][n], style, label=label, markevery=3)
left.set(xlabel="time t", ylabel="cost J", ylim=(0, None))
right.set(xlabel="x₂", ylabel="flux u")
left.legend(frameon=False)
right.legend(frameon=False)
save(figure, "plain-firedrake")

cost_gap = np.abs(np.divide(costs["plain"], costs["Controller"]) - 1).max()
flux_gap = np.linalg.norm(fluxes["plain"] - fluxes["Controller"]) / np.linalg.norm(fluxes["plain"])
print(f"The costs differ by at most {cost_gap:.3%}, and the fluxes by {flux_gap:.2%} rms.")
# The cost has a kink wherever a node finishes melting, so two searches can end slightly apart.
assert cost_gap < 1e-3
assert flux_gap < 1e-2
