"""Where a point lies among the nodes, as a symbol that follows the shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from ..arrays import Array
from ..errors import InputError
from ..ranks import Ranks
from ..taping.jacobians import SingleColumn
from ..taping.nodal.functions import NumberFunctions
from ..taping.symbols import Symbols
from ..taping.values import Point, Symbol
from .sampling import PROBE_MARGIN, check_coordinates, outside

_TIE = 1e-9


@dataclass(frozen=True)
class HatFunctions:
    """Those of the owned nodes at a point: their values, and a row with the gradient of each.

    As a linear map, it takes the moves of the nodes to the changes of the values.
    """

    values: Array
    gradients: Array
    ranks: Ranks

    def times(self, values: Array, *, transposed: bool = False) -> Array:
        if transposed:
            return -np.outer(self.values, self.ranks.total(values @ self.gradients)).ravel()
        moves = values.reshape(*values.shape[:-1], *self.gradients.shape)
        return -self.ranks.total(self.values @ moves) @ self.gradients.T


def weights_at(place: Sequence[float], key: str, symbols: Symbols) -> fd.Function:
    """A symbol for the weights by which a P1 function is read at a user's point."""
    check_coordinates(place, symbols.space.mesh().geometric_dimension, key)
    formulas = [
        getattr(each, "formula", ufl.as_ufl(float(each)))
        for each in np.ravel(np.array(place, dtype=object))
    ]
    point = NumberFunctions([symbols.adopt(each) for each in formulas], symbols)
    inputs = [symbols.coordinates, *point.inputs]
    hats = symbols.memo(inputs, lambda at: _located(point(at), at, key, symbols))

    def slope(by: Symbol, at: Point) -> SingleColumn:
        change = point.tangent(at, {by: np.ones(1)})
        change = np.zeros(len(point)) if change is None else change
        return SingleColumn(hats(at).gradients @ change, symbols.ranks)

    symbol = symbols.derive(inputs, lambda at: hats(at).values)
    symbols.jacobians[symbol, symbols.coordinates] = hats
    for by in point.inputs:
        symbols.jacobians[symbol, by] = partial(slope, by)
    return symbol


def _located(point: Array, at: Point, key: str, symbols: Symbols) -> HatFunctions:
    points, comm = symbols.placement.with_halos(at[symbols.coordinates]), symbols.ranks.comm
    own = points[: len(at[symbols.coordinates])]
    cells = symbols.space.cell_node_map().values
    for axis, coordinate in enumerate(point):
        ends = points[cells, axis]
        low, high = ends.min(axis=1), ends.max(axis=1)
        cells = cells[np.abs(2 * coordinate - low - high) <= (high - low) * (1 + 4 * PROBE_MARGIN)]
    # Every rank judges all the cells nearby, in one order, so no partition changes the choice.
    corners = np.concatenate(comm.allgather(points[cells]))
    corners = corners[np.lexsort(corners.sum(axis=1).T)]
    rest = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    gradients = np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)
    values = np.einsum("cka,ca->ck", gradients, point - corners[:, 0])
    values[:, 0] += 1
    beyond = -np.minimum(values, 0).sum(axis=1)
    if beyond.min(initial=np.inf) > PROBE_MARGIN:
        ends = np.transpose([symbols.ranks.span(along) for along in own.T])
        raise InputError(outside(key, [float(f"{each:.12g}") for each in point], *ends))
    best = int(np.argmax(beyond <= beyond.min() + _TIE))
    weights = np.where(values[best] < 1e-13, 0, values[best])
    is_corner = (own[:, None] == corners[best]).all(axis=2)
    return HatFunctions(
        is_corner @ weights / weights.sum(), is_corner @ gradients[best], symbols.ranks
    )
