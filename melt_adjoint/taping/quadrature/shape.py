"""How the integrals of a formula round the nodes change as the nodes move."""

from collections.abc import Callable
from itertools import product

import numpy as np

from ...arrays import Array
from .boxes import Cells

#: Of a cell's width, the nudge for a smooth formula, and the greatest for one that jumps.
_LEAST_NUDGE, _MOST_NUDGE = 1e-5, 0.05
_FLAT = 1e-3  # Of its longest side, the width that counts for a cell with none along an axis.


class ShapeSlopes:
    """A linear map from the moves of the nodes to the changes of their loads.

    A formula may jump within a cell, where its gradient says nothing. So the cells are taken apart,
    and one corner of each is nudged at a time. ``loads`` integrates over such cells.
    """

    def __init__(self, cells: Cells, loads: Callable[[Cells], Array], uncertainty: float) -> None:
        self._cells, corners = cells, cells.points[cells.nodes]
        count, width, self._dimension = corners.shape
        extents, ranks = np.ptp(corners, axis=1), cells.ranks
        usual = ranks.max(extents) or ranks.max(np.abs(cells.points)) * _FLAT
        least = _FLAT * np.maximum(extents.max(axis=1, keepdims=True, initial=0), _FLAT * usual)
        nudges = np.maximum(extents, least if width > 1 else usual)
        nudges *= np.clip(uncertainty**0.5, _LEAST_NUDGE, _MOST_NUDGE)
        #: By cell, loaded corner, moved corner and axis.
        self._slopes = np.zeros((count, width, width, self._dimension))
        for corner, axis in product(range(width), range(self._dimension)):
            for sign in (1, -1):
                moved = corners.copy()
                moved[:, corner, axis] += sign * nudges[:, axis]
                found = loads(cells.apart(moved)).reshape(count, width)
                self._slopes[:, :, corner, axis] += sign * found / (2 * nudges[:, axis, None])

    def times(self, values: Array, *, transposed: bool = False) -> Array:
        cells, every = self._cells, np.arange(len(self._cells.nodes))
        if values.ndim == 2:
            acts = cells.ranks.row_sizes(values)[:, 0] > 0
            found = np.zeros((len(values), values.shape[1] // self._dimension))
            for row in np.flatnonzero(acts):
                found[row] = self.times(values[row])
            return found
        if transposed:
            pulls = np.einsum("cl,clma->acm", cells.with_halos(values)[cells.nodes], self._slopes)
            return np.transpose([cells.owned(cells.to_nodes(every, p)) for p in pulls]).ravel()
        moves = [cells.with_halos(along) for along in values.reshape(-1, self._dimension).T]
        changes = np.einsum("acm,clma->cl", np.array(moves)[:, cells.nodes], self._slopes)
        return cells.owned(cells.to_nodes(every, changes))
