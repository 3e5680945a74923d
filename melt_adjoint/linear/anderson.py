"""Anderson's acceleration, which lets one factorisation serve while the Jacobian changes."""

import numpy as np

from ..arrays import Array
from ..ranks import Ranks


class Anderson:
    """Accelerates a fixed-point iteration (Anderson, 1965), judged by the ``measured`` entries."""

    def __init__(self, ranks: Ranks, measured: slice) -> None:
        self._ranks, self._measured = ranks, measured
        self._latest: tuple[Array, Array] | None = None
        self._in_aim: list[Array] = []
        self._in_correction: list[Array] = []

    @property
    def has_learnt(self) -> bool:
        return bool(self._in_aim)

    def step(self, iterate: Array, correction: Array) -> Array:
        """To the mix of all corrected iterates whose correction is expected to be the least."""
        aim, measured = iterate + correction, correction[self._measured]
        before, self._latest = self._latest, (aim, measured)
        if before is None:
            return correction
        difference = measured - before[1]
        length = self._ranks.dot(difference, difference) ** 0.5 or 1.0
        self._in_aim.append((aim - before[0]) / length)
        self._in_correction.append(difference / length)
        rows = np.array(self._in_correction)
        products, wanted = self._ranks.total(rows @ rows.T), self._ranks.total(rows @ measured)
        return correction - np.linalg.lstsq(products, wanted, rcond=1e-10)[0] @ self._in_aim
