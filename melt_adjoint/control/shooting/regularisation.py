"""A price on a ragged plan that needs no tuning, because it follows from the problem's own scales.

A front tells little about quick changes of the heat, and what it tells is mixed with the ripple of
its passing from node to node. So a change is priced by how far it would move the front, such that
what happens within the time of crossing a cell is smoothed, and nothing slower. Any other goal gets
just enough of a price to pick the calmest of the plans that are equally good.
"""

import numpy as np
import scipy.sparse

from ...arrays import Array
from ...optimisers.program import Regularisation
from ..variables.parameterisation import TimeParameterisation

_CELLS = 1.0  # The front's travel over which curvature is smoothed.
_CELLS_OF_SLOPE = 0.5
_ALONG_THE_BOUNDARY = 2.5
_TIE_BREAK = 1e-3  # Of the cost, for one jump across a channel's whole range.


class Smoothing:
    """Tikhonov's regularisation (1963), where the wanted front has to ``travel`` so many cells.

    Each group of channels has three terms: its slope and curvature in time, and its curvature
    along the boundary.
    """

    def __init__(
        self, steps: TimeParameterisation, size: int, travel: float, *, flux_is_priced: bool
    ) -> None:
        self._flux_is_priced = flux_is_priced
        self._times, self._travel, parts = steps.times, travel, []
        for group in steps.groups:
            count, stretches = len(group.channels.shares), len(group.variables)
            for order in (1, 2):
                rows, offsets = steps.differences(group, order, size)
                parts.append((rows / np.sqrt(count), offsets / np.sqrt(count)))
            rows = scipy.sparse.csr_array((0, size))
            if group is steps.groups[-1] and (curvature := steps.space.curvature) is not None:
                rows = scipy.sparse.kron(scipy.sparse.eye_array(stretches), curvature)
                rows = rows @ steps.selection(group, size) / np.sqrt(max(rows.shape[0], 1))
            parts.append((rows, np.zeros(rows.shape[0])))
        self._matrix = scipy.sparse.vstack([rows for rows, _ in parts], format="csr")
        self._offsets = np.concatenate([offsets for _, offsets in parts])
        self._counts = [len(offsets) for _, offsets in parts]
        #: Those of the latest call, by term.
        self.weights = np.zeros(len(parts))

    def __call__(self, gains: Array, scales: Array, size: float, end: float) -> Regularisation:
        """``gains`` is the misfit that a unit of each group makes, and ``size`` the cost's."""
        start = self._times[0]
        duration, step = end - start, (self._times[-1] - start) / (len(self._times) - 1)
        crossing = np.clip(duration / max(self._travel, 1e-9), step, max(duration / 10, step))
        pace = np.sqrt(3) * gains / duration**1.5 * bool(self._travel)
        calm = np.sqrt(2 * _TIE_BREAK * size) / scales
        calm[-1] *= not self._flux_is_priced  # The paper's price leaves no tie to break.
        terms = [
            np.where(pace > 0, pace * (_CELLS_OF_SLOPE * crossing) ** 2, calm * np.sqrt(step)),
            pace * (_CELLS * crossing) ** 3,
            _ALONG_THE_BOUNDARY * gains if self._travel else calm,
        ]
        self.weights = np.transpose(terms).ravel()
        weights = self.weights.repeat(self._counts)
        matrix = scipy.sparse.diags_array(weights, shape=(len(weights),) * 2) @ self._matrix
        return Regularisation(matrix, weights * self._offsets)
