"""Steer a front from three noisy thermocouples, with a model that is wrong.

The plant has a finer mesh than the model, and 20% less conductivity.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, save

from melt_adjoint import (
    Boundary,
    Estimator,
    Input,
    Material,
    Problem,
    Scheduler,
    Stepper,
    Target,
    Unknown,
)

STEP, END, SPEED, NOISE = 0.1 if QUICK else 0.025, 1.0, 0.7, 0.01
PROBES = [[0.0], [0.15], [0.4]]  # A probe in the solid says nothing until the front has passed it.


def slab(cells, conductivity):
    """Warm air melts it from the left."""
    mesh = fd.UnitIntervalMesh(cells)
    air, k = Input(mesh, "air", minimum=0, maximum=5), Unknown(mesh, "k", conductivity)
    heated = {1: Boundary(heat_transfer=10, ambient=air.value)}
    problem = Problem(mesh, material=Material(conductivity=k.value), boundaries=heated)
    return Stepper(problem, STEP), air, k


def front_errors(knows):
    (model, air, k), (plant, real_air, _) = slab(50, 1.0), slab(200, 0.8)
    (x,) = fd.SpatialCoordinate(model.space.mesh())
    target = Target(melted=lambda t: fd.conditional(x < SPEED * t, 1, 0))
    scheduler = Scheduler(model, target, inputs=[air], horizon="full" if knows == "nothing" else 5)
    estimator = Estimator(model, PROBES, error=NOISE, unknowns=[k], inputs=[air])
    thermocouples = fd.PointEvaluator(plant.space.mesh(), PROBES)
    random, errors = np.random.default_rng(0), []
    believed, real = model.initial_state(), plant.initial_state()
    for _ in range(round(END / STEP)):
        decision = scheduler.decide(believed, end=END)
        real_air.value.assign(decision.inputs["air"])
        real, believed = plant.advance(real), decision.state
        if knows == "three probes":
            readings = thermocouples.evaluate(real.temperature) + random.normal(0, NOISE, 3)
            believed = estimator.update(readings, inputs=decision.inputs).state
        elif knows == "the whole field":
            fields = real.temperature, real.solid_fraction
            believed = model.state(real.time, *(coarsened(f, model) for f in fields))
        errors.append(fd.assemble((1 - real.solid_fraction) * fd.dx) - SPEED * real.time)
    return np.array(errors)


def coarsened(function, model):
    """The mean round each of the model's nodes."""
    points = function.function_space().mesh().coordinates.dat.data_ro
    nodes = model.space.mesh().coordinates.dat.data_ro
    shares = np.clip((0.01 - abs(points - nodes[:, None])) / 0.005 + 0.5, 0, 1)
    shares *= np.where((points == 0) | (points == 1), 0.5, 1)
    return fd.Function(model.space, val=shares @ function.dat.data_ro / shares.sum(axis=1))


figure, axes = plt.subplots(figsize=(7, 3.6))
rms = {}
for knows in ("nothing", "the whole field", "three probes"):
    errors = front_errors(knows)
    rms[knows] = np.sqrt(np.mean(errors**2))
    print(f"knowing {knows}: the front is {rms[knows]:.4f} off, root mean square")
    axes.plot(STEP * np.arange(1, len(errors) + 1), errors, label=f"measuring {knows}")
axes.axhline(0, color="0.7", linewidth=0.8)
axes.set(xlabel="time", ylabel="the front less the wanted one")
axes.legend(frameon=False)
save(figure, "three-probes")
assert rms["three probes"] <= rms["nothing"] / (2 if QUICK else 3)
assert rms["three probes"] <= 2 * rms["the whole field"]
