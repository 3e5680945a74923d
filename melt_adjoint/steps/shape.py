"""The symbols of a problem, with the shape and all that follows from it."""

from functools import partial

import numpy as np

from ..arrays import Array, read
from ..physics.motion import Motion
from ..physics.problem import Problem
from ..taping.forms.loads import mean_of
from ..taping.jacobians import SingleColumn
from ..taping.nodal.functions import NumberFunctions
from ..taping.symbols import Symbols
from ..taping.values import Point, Symbol


def symbols_of(problem: Problem, time_step: float) -> Symbols:
    symbols = Symbols(problem.domain.space, problem.time, time_step)
    symbols.mean_of = partial(mean_of, symbols=symbols)
    if problem.motion is not None:
        _follow(problem.motion, symbols)
    return symbols


def _follow(motion: Motion, symbols: Symbols) -> None:
    """Derive the coordinates from the sizes, in place of the mesh's own."""
    numbers = NumberFunctions([symbols.adopt(each) for each in motion.numbers], symbols)
    rest = read(symbols.originals.pop(symbols.coordinates))
    moved = symbols.memo(numbers.inputs, lambda at: motion.displacement(numbers(at)))

    def coordinates(at: Point) -> Array:
        return rest + moved(at)[0].reshape(rest.shape)

    def slope(by: Symbol, at: Point) -> SingleColumn:
        change = numbers.tangent(at, {by: np.ones(1)})
        change = np.zeros(len(numbers)) if change is None else change
        return SingleColumn(np.tensordot(change, moved(at)[1], 1), symbols.ranks)

    symbols.derive(numbers.inputs, coordinates, symbols.coordinates)
    for by in numbers.inputs:
        symbols.jacobians[symbols.coordinates, by] = symbols.memo(
            numbers.inputs, partial(slope, by)
        )
