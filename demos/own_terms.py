"""Add a term to the equation and one to the cost. Neither needs a derivative written by hand."""

import firedrake as fd
import matplotlib.pyplot as plt
from common import save

from melt_adjoint import Controller, Problem, Stepper, Target, march


def side_losses(v):
    """A thin rod loses heat through its sides, faster than in proportion to its temperature."""
    return (0.5 * v.temperature + 0.1 * v.temperature**3) * v.test * fd.dx


def overheating(v):
    """A price on any temperature above 2."""
    return 500 * fd.max_value(v.temperature - 2, 0) ** 3 * fd.dx


mesh = fd.IntervalMesh(100, 2.0)
(x,) = fd.SpatialCoordinate(mesh)
stepper = Stepper(Problem(mesh, controlled=1, terms=[side_losses]), time_step=0.05)

figure, axes = plt.subplots(figsize=(7, 3.5))
peaks = {}
for label, terms in (("without the price", []), ("with the price", [overheating])):
    target = Target(solid_fraction=fd.conditional(x > 1, 1, 0), terms=terms)
    controller = Controller(stepper, target, maximum=25)
    instants = list(march(stepper, 0.8, controller))
    hottest = [instant.state.temperature.dat.data_ro.max() for instant in instants]
    axes.plot([instant.time for instant in instants], hottest, "o-", label=label)
    rate, peaks[label] = controller.check_gradient(instants[2].state), max(hottest)
    print(f"{label}: highest temperature {max(hottest):.2f}, Taylor rate {rate:.0f}")
    assert rate >= 1.9
assert peaks["with the price"] < 2.5 < peaks["without the price"]

axes.set(xlabel="time", ylabel="highest temperature")
axes.legend(frameon=False)
save(figure, "own-terms")
