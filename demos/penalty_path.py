"""Follow the paper's path of penalties at one instant of Example 2, and compare where it ends."""

import firedrake as fd
import matplotlib.pyplot as plt
from common import QUICK, along, save

from melt_adjoint import Boundary, Controller, PenaltyController, Problem, Stepper, Target, march

mesh = fd.RectangleMesh(*((20, 40) if QUICK else (50, 100)), 2.0, 4.0)
x, y = fd.SpatialCoordinate(mesh)
depth = (4 - y) * y / 4 - x
cold = Boundary(temperature=0)
problem = Problem(mesh, boundaries={3: cold, 4: cold}, controlled=1, velocity=(-0.5, 0))
stepper = Stepper(problem, time_step=0.1)
target = Target(
    temperature=fd.max_value(fd.exp(depth) - 1, 0), solid_fraction=fd.conditional(depth > 0, 0, 1)
)

*_, before, reduced = march(stepper, 0.3, Controller(stepper, target))
decision = PenaltyController(stepper, target).decide(before.state)
path = {name: [row[name] for row in decision.path] for name in decision.path[0]}
for line, residual in decision.residuals.items():
    print(f"residual of the {line} line: {residual:.1e}")
assert decision.converged
assert abs(decision.cost / reduced.cost - 1) < 1e-3

figure, (costs, gaps, fluxes) = plt.subplots(1, 3, figsize=(11, 3.4))
costs.semilogx(path["penalty"], path["cost"], ".-", label="penalised")
costs.axhline(reduced.cost, color="k", linestyle="--", label="reduced")
costs.set(xlabel="penalty γ", ylabel="cost J, without the penalty")
costs.legend(frameon=False, loc="center left", fontsize="small")
gaps.loglog(path["penalty"], [max(gap, 1e-14) for gap in path["complementarity"]], ".-")
gaps.set(xlabel="penalty γ", ylabel="complementarity (ξ, |y|)")
fluxes.plot(*along(decision.flux, axis=1, boundary=1), linewidth=3, label="end of the path")
fluxes.plot(*along(reduced.flux, axis=1, boundary=1), "k--", label="reduced method")
fluxes.set(xlabel="x₂", ylabel="flux u at t = 0.3")
fluxes.legend(frameon=False)
save(figure, "penalty-path")
