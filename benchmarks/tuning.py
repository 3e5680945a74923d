"""Time each private mechanism against the plain Firedrake call that it stands for."""

import json
import timeit
from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from examples import example_2

from melt_adjoint import Stepper
from melt_adjoint.arrays import node_coordinates, read
from melt_adjoint.steps.sampling import Sampler
from melt_adjoint.taping.nodal.functions import NodalFunction


def seconds(job: Callable[[], object], number: int = 20) -> float:
    job()
    return min(timeit.repeat(job, number=number, repeat=3)) / number


def main() -> None:
    example = example_2()
    stepper = Stepper(example.problem(), example.step)
    space, symbols, equation = stepper.space, stepper.symbols, stepper.equation
    state = stepper.advance(stepper.initial_state(), fd.Function(space).assign(2))
    field, values = state.enthalpy, read(state.enthalpy)

    law = equation.closures[equation.temperature]
    nodal, plain_law = NodalFunction(symbols.adopt(law), symbols), stepper.law.temperature(field)
    result = fd.Function(space)

    points = 0.99 * node_coordinates(space.mesh())
    matrix, evaluator = Sampler(space, points).matrix, fd.PointEvaluator(space.mesh(), points)

    step = stepper.heat_step
    at = step.point([example.step, example.step, field, result, result])
    form = ufl.replace(equation.residual, {symbols.step: ufl.as_ufl(example.step)})

    pairs = {
        "the phase law: `interpolate` / NumPy": (
            seconds(lambda: result.interpolate(plain_law)),
            seconds(lambda: nodal.now({equation.enthalpy: values})),
        ),
        "the pull-back: `PointEvaluator.evaluate` / its matrix": (
            seconds(lambda: evaluator.evaluate(field)),
            seconds(lambda: matrix.times(values)),
        ),
        "a residual: `assemble` / kept matrices": (
            seconds(lambda: fd.assemble(form)),
            seconds(lambda: step.residual(at | {equation.enthalpy: np.array(values)})),
        ),
    }
    print(json.dumps(pairs))


if __name__ == "__main__":
    main()
