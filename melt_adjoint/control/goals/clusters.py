"""Share points out smoothly among a few of them."""

import numpy as np
from scipy.spatial.distance import cdist

from ...arrays import Array, add

_BATCH = 20_000


class Clusters:
    """Markers picked from some points, by farthest-point sampling (Gonzalez, 1985).

    Give every rank the same points, in any order. ``blur`` is the width of a share, in units
    of the furthest that any point is from a marker.
    """

    def __init__(self, points: Array, most: int, spacing: float = 0.0, blur: float = 1.3) -> None:
        size = np.ptp(points) or 1.0
        points = points[np.lexsort(np.round(points / size, 9).T)]
        chosen, gaps = [0], np.linalg.norm(points - points[0], axis=1)
        while len(chosen) < most and gaps.max() > spacing:
            chosen.append(int(np.argmax(np.round(gaps / size, 9))))
            gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        self.markers = points[chosen]
        self._width = blur * max(gaps.max(), spacing) or 1e-9 * size

    def gather(self, points: Array, values: Array) -> Array:
        """Each marker's share of some values at the points, along their last axis."""
        return add(values[..., piece] @ self.shares(points[piece]).T for piece in _pieces(points))

    def scatter(self, points: Array, values: Array) -> Array:
        """The transpose of `gather`."""
        return np.hstack([values @ self.shares(points[piece]) for piece in _pieces(points)])

    def shares(self, points: Array) -> Array:
        """A row for each marker. Each column adds up to 1.

        Moving a point straight away from a line or plane of markers does not change its shares.
        """
        squares = cdist(self.markers, points, "sqeuclidean")
        weights = np.exp((squares.min(axis=0, initial=np.inf) - squares) / self._width**2)
        return weights / weights.sum(axis=0)


def _pieces(points: Array) -> list[slice]:
    return [slice(first, first + _BATCH) for first in range(0, max(len(points), 1), _BATCH)]
