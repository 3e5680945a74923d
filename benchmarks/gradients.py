"""Time a simulation of Example 2, and the cost and gradient of the same steps from the tape."""

import json
import sys
import time
from collections.abc import Callable

import firedrake as fd
from examples import example_2

from melt_adjoint import Controller, Stepper


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def main(steps: int, repeats: int) -> None:
    example = example_2()
    stepper = Stepper(example.problem(), example.step)
    start = stepper.initial_state()
    # With a least flux of 1 the tape is recorded far from the fluxes at which it is replayed.
    controller = Controller(stepper, example.target(), horizon=steps, minimum=1.0)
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
    main(*map(int, sys.argv[1:]))
