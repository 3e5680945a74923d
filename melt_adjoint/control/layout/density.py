"""From a search's variables to the share of each cell that a second material fills.

The variables lie on a lattice, and are filtered (Bourdin, 2001) and projected. The threshold is
the one that uses up the share, so a search has only bounds to keep. Heat is conducted by an eroded
design, which makes thin parts and necks worthless (Wang, Lazarov and Sigmund, 2011).
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.optimize import brentq
from scipy.special import expit

from ...arrays import Array
from ...optimisers.program import FeasibleSet
from .region import DesignRegion

_RADIUS = 1.0  # Of the filter, in least thicknesses.
_POINTS_ALONG_IT = 2.5
_LEAST_THRESHOLD = 0.25  # Below it, the design uses less than its share.
TRACE = 1e-9  # Of either material in every cell, without which it would have no slope there.


@dataclass(frozen=True)
class Sharpness:
    """The projection's steepness, the eroded design's higher threshold, and the penalty's power."""

    steepness: float
    erosion: float
    power: float


class Density:
    """Call it with the variables, for a `Layout`'s ``fill`` and ``conducting`` in each cell."""

    #: Whether any variables keep the share, or a search must.
    keeps_share = True

    def __init__(self, region: DesignRegion, *, conducts_better: bool) -> None:
        self._region, self._conducts_better = region, conducts_better
        radius = _RADIUS * region.feature
        spacing = max(radius / _POINTS_ALONG_IT, 0.6 * region.cell_size)
        points = _lattice(region.centres, spacing, radius)
        sites, cells, distances = region.tree.pairs(points, radius)
        entries = 1.0001 * radius - distances, (cells, sites)
        cones = scipy.sparse.csr_array(entries, (len(region.centres), len(points)))
        _, facets = region.nearest_border(points)
        depths = np.sum((points - region.middles[facets]) * region.normals[facets], axis=1)
        # Beyond a border that is no root lies nothing, so a part along it must be whole.
        is_free = (depths > -spacing / 2) | region.roots[facets] | (not region.roots.any())
        is_free &= cones.sum(axis=0) > 0
        self.size = count = int(is_free.sum())
        self.feasible_set = FeasibleSet(*np.full((4, count), [[0], [1], [1], [1 / count]]))
        self._filter = scipy.sparse.diags_array(1 / cones.sum(axis=1)) @ cones[:, is_free]

    def __call__(self, x: Array, sharpness: Sharpness) -> tuple[Array, Array]:
        region, steepness, smooth = self._region, sharpness.steepness, self._filter @ x

        def surplus(threshold: float) -> float:
            return region.volumes @ expit(steepness * (smooth - threshold)) - region.allowed

        self._binds = surplus(_LEAST_THRESHOLD) > 0
        threshold = (
            brentq(surplus, _LEAST_THRESHOLD, 9, xtol=1e-14) if self._binds else _LEAST_THRESHOLD
        )
        fill, core = (expit(steepness * (smooth - threshold - e)) for e in (0, sharpness.erosion))
        better, power = core if self._conducts_better else 1 - core, sharpness.power
        by_core = power * better ** (power - 1)
        self._slopes = steepness * fill * (1 - fill), steepness * core * (1 - core) * by_core
        conducting = better**power if self._conducts_better else 1 - better**power
        return np.clip(fill, TRACE, 1 - TRACE), conducting

    def pulled_back(self, by_fill: Array, by_conducting: Array) -> Array:
        """From a gradient by each of the latest results to that by the variables."""
        by_smooth = by_fill * self._slopes[0] + by_conducting * self._slopes[1]
        if self._binds and (room := self._region.volumes * self._slopes[0]).any():
            by_smooth = by_smooth - by_smooth.sum() * room / room.sum()
        return self._filter.T @ by_smooth


def _lattice(centres: Array, spacing: float, reach: float) -> Array:
    """Its points that may lie within reach of these."""
    origin, steps = centres.min(axis=0), int(np.ceil(reach / spacing))
    found = np.unique(np.rint((centres - origin) / spacing).astype(int), axis=0)
    for unit in np.eye(centres.shape[1], dtype=int):
        spread = found[:, None] + np.arange(-steps, steps + 1)[:, None] * unit
        found = np.unique(spread.reshape(-1, len(unit)), axis=0)
    return origin + spacing * found
