"""Spread the moves of some nodes of a mesh over the others, as smoothly as may be."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from .cell_list import Integers, Reals, sizes


def hat_gradients(corners: Reals) -> Reals:
    """For each simplex, a row for each corner. The simplices may be a surface's."""
    rest = np.linalg.pinv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)


class HarmonicExtension:
    """Solves Laplace's equation on some simplices, each with a ``stiffness``."""

    def __init__(
        self,
        points: Reals,
        simplices: Integers,
        is_given: NDArray[np.bool_],
        stiffness: Reals | float = 1.0,
    ) -> None:
        gradients, width = hat_gradients(points[simplices]), simplices.shape[1]
        weights = sizes(points[simplices]) * stiffness
        entries = weights[:, None, None] * gradients @ gradients.transpose(0, 2, 1)
        places = simplices.repeat(width, axis=1).ravel(), np.tile(simplices, width).ravel()
        matrix = scipy.sparse.csr_array((entries.ravel(), places), (len(points),) * 2)
        #: The nodes whose values it finds.
        self.free = np.setdiff1d(simplices, np.flatnonzero(is_given))
        self._rows = matrix[self.free]
        inner = self._rows[:, self.free].tocsc()
        self._factors = splu(inner, "MMD_AT_PLUS_A") if len(self.free) else None

    def __call__(self, given: Reals) -> Reals:
        """From a row for each node, which is 0 at the free ones."""
        found = given.copy()
        if self._factors is not None:
            found[self.free] = self._factors.solve(-(self._rows @ given))
        return found
