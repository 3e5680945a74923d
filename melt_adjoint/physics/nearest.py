"""Search among points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..arrays import Array, Mask


class PointTree:
    """Finds the points near others: SciPy's k-d tree, on coordinates shifted to be positive.

    Unshifted, it never finishes splitting at zero once Firedrake's kernels, which are built with
    -ffast-math, have turned subnormal numbers off.
    """

    def __init__(self, points: Array) -> None:
        self._shift = (np.ptp(points) or 1.0) - points.min(axis=0)
        self._tree = KDTree(points + self._shift)

    def nearest(self, points: Array, count: int) -> NDArray[np.intp]:
        return self._tree.query(points + self._shift, k=range(1, count + 1))[1]

    def closest(self, points: Array) -> tuple[Array, NDArray[np.intp]]:
        """For each point, the distance to the nearest, and which that is."""
        return self._tree.query(points + self._shift)

    def pairs(
        self, points: Array, radius: float
    ) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
        """All within a radius: which of the points, which of its own, and their distance."""
        shift = (np.ptp(points) or 1.0) + np.maximum(self._shift, -points.min(axis=0))
        own = KDTree(self._tree.data + (shift - self._shift))
        found = KDTree(points + shift).sparse_distance_matrix(own, radius, output_type="ndarray")
        return found["i"], found["j"], found["v"]

    def any_within(self, points: Array, radii: Array) -> Mask:
        bound = 1.01 * radii.max(initial=0)
        return self._tree.query(points + self._shift, distance_upper_bound=bound)[0] <= radii

    def within(self, points: Array, radii: Array) -> Any:
        """For each point, a list of the indices of those within its radius."""
        return self._tree.query_ball_point(points + self._shift, radii)
