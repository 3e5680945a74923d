"""Time a simulation, and the cost and gradient of the same steps from the tape."""

import json
import sys
import time
from collections.abc import Callable

import firedrake as fd
from examples import example_2

from melt_adjoint import Controller, Material, Problem, Stepper, Target


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def pocket() -> tuple[Stepper, Target]:
    example = example_2()
    return Stepper(example.problem(), example.step), example.target()


def cavity() -> tuple[Stepper, Target]:
    """Buoyant melting, at Pr = 5 and Ra = 3e4 for each degree."""
    mesh = fd.UnitSquareMesh(40, 40)
    x, _ = fd.SpatialCoordinate(mesh)
    melt = Material(latent_heat=5, viscosity=5, expansion=5 * 3e4)
    problem = Problem(mesh, material=melt, gravity=(0, -1), controlled=1)
    return Stepper(problem, 0.1), Target(solid_fraction=lambda t: fd.conditional(x > t / 2, 1, 0))


def main(name: str, steps: int, repeats: int) -> None:
    stepper, target = {"pocket": pocket, "cavity": cavity}[name]()
    start = stepper.initial_state()
    # With a least flux of 1 the tape is recorded far from the fluxes at which it is replayed.
    controller = Controller(stepper, target, horizon=steps, minimum=1.0)
    functional = controller.reduced_functional(start)
    plan = functional.controls[0].control

    def simulate(level: float) -> None:
        state, flux = start, fd.Function(stepper.space).assign(level)
        for _ in range(steps):
            state = stepper.advance(state, flux)

    def differentiate(level: float) -> None:
        functional(plan.like(level))
        functional.derivative()

    if repeats > 1:
        differentiate(1.2)  # The first one also derives the adjoint's forms.
    levels = [2.5, 1.5, 3.0, 2.0][:repeats]
    times = {
        job.__name__: sum(seconds(lambda job=job, level=level: job(level)) for level in levels)
        for job in (differentiate, simulate)
    }
    print(json.dumps(times))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
