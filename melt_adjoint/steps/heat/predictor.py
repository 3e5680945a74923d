"""Move a front by many cells in one Newton step."""

import numpy as np

from ...arrays import Array, Mask, Sparse
from ...linear.jacobian import Jacobian
from ...ranks import Ranks

_CAUTION = 0.4  # What is left of its boldness after a step that does not halve the piled heat.


class FrontPredictor:
    """Moves the front as far as the heat that has piled up on it would take it, for one solve.

    A step holds each melting node at its melting point, so by itself it moves the front by only
    one cell. But a ripple that is moved in full comes back larger, where cells are small.
    """

    def __init__(self, ranks: Ranks, volumes: Array, free: Mask, molten: Array) -> None:
        self._ranks, self._free, self._molten = ranks, free, molten
        self._capacity = volumes * molten
        self._boldness, self._piled_before = 1.0, np.inf

    def __call__(self, jacobian: Jacobian, before: Array, after: Array) -> Array:
        """From the enthalpies round a Newton step, a better one to go on from."""
        molten = self._molten
        far = np.abs(after - molten / 2) > 1.5 * molten
        if not self._ranks.any(far := far & (before >= 0) & (before < molten)):
            return after
        conduction, slope = jacobian.couplings[0]
        piled = far & (conduction.diagonal * slope < jacobian.diagonal)
        level = after / molten
        excess = np.where(piled, level - np.clip(level, 0, 1), 0)
        heat = self._ranks.dot(np.abs(excess), self._capacity)
        self._boldness *= _CAUTION if heat > self._piled_before / 2 else 1
        self._piled_before = heat or np.inf
        return self.spread(level - (1 - self._boldness) * excess, piled, conduction) * molten

    def spread(self, level: Array, piled: Mask, conduction: Sparse) -> Array:
        """From enthalpies over ``molten``, those once some nodes have passed on their excess."""
        return 1 - self._spill(1 - self._spill(level, piled, conduction), piled, conduction)

    def _spill(self, level: Array, piled: Mask, conduction: Sparse) -> Array:
        """Pass what lies above a level of 1 on to the neighbours below it, until none overflows."""
        capacity, full = self._capacity, piled & (level > 1)
        while self._ranks.any(full):
            room = (level < 1) & self._free
            outlets = -conduction.times(room.astype(float))
            full &= outlets > 1e-3 * np.abs(conduction.diagonal)
            passed = np.zeros_like(level)
            passed[full] = ((level - 1) * capacity)[full] / outlets[full]
            level = np.where(full, 1 + 1e-9, level - room * conduction.times(passed) / capacity)
            full = room & (level > 1)
        return level
