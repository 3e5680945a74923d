"""Hold a problem's adjoint and tangents against fresh runs, at a point where something melts."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from ...arrays import Array
from ...errors import SolveError
from ...optimisers.taylor import GradientTest, compare
from ...upstream import Indices
from ..variables.parameterisation import TimeParameterisation
from .problem import ShootingProblem

#: The change of some node's solid fraction that counts as melting or freezing.
_PHASE_CHANGE = 0.05
#: Settings to try, in each input's scale from its first guess. With the scatter, none is a bound.
_SHIFTS, _SCATTER = (0.0, 0.4, -0.4), 0.05


def gradient_test(
    problem: ShootingProblem,
    steps: TimeParameterisation,
    trials: Iterable[tuple[Array, Array]],
    bounds: tuple[Array | float, Array | float] = (-np.inf, np.inf),
) -> GradientTest:
    """Of the cost and of a mean of each limit, by each input and each zone of the flux.

    Each of the ``trials`` is a point, and the size of a large change of each variable there.
    """
    (x, spans), changes_phase = _where_it_melts(problem, trials)
    named, random = dict(_zones(steps)), np.random.default_rng(0)
    directions = np.zeros((len(named), len(x)))
    for direction, variables in zip(directions, named.values(), strict=True):
        direction[variables] = spans[variables] * random.uniform(0.5, 1, len(variables))

    here = problem.evaluate(x)
    means = {name: np.full_like(c.values, c.weight) for name, c in here.constraints.items()}
    gradients = [problem.gradient({}), *(problem.gradient(dict([mean])) for mean in means.items())]
    by_adjoint = directions @ np.transpose(
        [gradients[0], *(g - gradients[0] for g in gradients[1:])]
    )

    def averaged(name: str, residuals: Array) -> Array:
        mean = residuals @ means[name].ravel()
        return problem.ranks.total(mean) if here.constraints[name].is_distributed else mean

    run = problem.simulate(x, directions)
    slopes = [averaged(name, found.readings.tangents) for name, found in run.residuals.items()]
    by_tangent = np.transpose([problem.quadratic(run)[1], *slopes])

    def fresh(direction: Array, step: float) -> Array:
        with problem.rollout.afresh():
            found = problem.evaluate(np.clip(x + step * direction, *bounds))
        limits = (averaged(name, c.values.ravel()) for name, c in found.constraints.items())
        return np.tile([found.value, *limits], 2)

    sizes = np.abs(fresh(x, 0.0)) + np.tile([here.noise, *[1.0] * len(means)], 2)
    tests = [
        compare(key, partial(np.multiply, slope), partial(fresh, direction), sizes)
        for key, direction, slope in zip(
            named, directions, np.c_[by_adjoint, by_tangent], strict=True
        )
        if direction.any()
    ]
    return GradientTest(tests, changes_phase)


def across_the_range(
    guess: Array, scales: Array, low: Array, high: Array
) -> Iterator[tuple[Array, Array]]:
    """Trials at middling, high and low settings, and then at the guess itself."""
    spans, random = np.minimum(scales, high - low), np.random.default_rng(0)
    margin, scatter = 2 * _SCATTER * spans, _SCATTER * spans * random.uniform(-1, 1, len(spans))
    for shift in _SHIFTS:
        yield np.clip(guess + shift * spans, low + margin, high - margin) + scatter, spans
    yield guess, spans  # Where unknowns must keep an order, only the guess may be valid.


def _zones(steps: TimeParameterisation) -> Iterator[tuple[str, Indices]]:
    for index, group in enumerate(steps.groups):
        if index < len(steps.space.inputs) or steps.space.is_nodal:
            yield group.channels.key, group.variables.ravel()
        else:
            yield from ((f"the flux's amplitude {n}", v) for n, v in enumerate(group.variables.T))


def _where_it_melts(
    problem: ShootingProblem, trials: Iterable[tuple[Array, Array]]
) -> tuple[tuple[Array, Array], bool]:
    """The first trial in which the phase changes, or else the first whose steps can be taken."""
    can_melt, solved = problem.ranks.any(problem.stepper.meltable_volumes > 0), []
    for trial in trials:
        with suppress(SolveError), problem.rollout.afresh():
            problem.evaluate(trial[0])
            if problem.ranks.max(np.array(problem.latest.phase_change)) > _PHASE_CHANGE:
                return trial, True
            solved.append(trial)
        if solved and not can_melt:
            break
    if not solved:
        raise SolveError("the gradient cannot be tested: a step fails at every setting tried.")
    return solved[0], False
