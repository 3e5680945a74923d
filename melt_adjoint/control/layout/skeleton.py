"""A layout as a tree of bars, whose joints and widths a search moves (Norato and others, 2015).

Where the least thickness binds, all depends on spending the length well. A grey design shows how
to branch, but only bars keep that thickness exactly.
"""

import numpy as np
from scipy.special import expit

from ...arrays import Array, Mask
from ...optimisers.program import FeasibleSet
from ...physics.nearest import PointTree
from ...readers.meshes.cell_list import Integers
from .branches import Tree
from .density import TRACE, Sharpness
from .region import DesignRegion

_BARS_NEARBY = 6
_SLACK = 1.05  # A crisp design may take so much more than its bars, within the share.
_WIDTH_SCALE = 0.07  # Widening every bar costs far more than moving it does.
#: A bar's length in least thicknesses, and how many may span a region. Shorter ones would bend to
#: suit the cells.
_BAR, _BARS_ACROSS = 5.0, np.array([30, 5])


def stride_of(region: DesignRegion) -> float:
    return np.clip(_BAR * region.feature, *np.ptp(region.centres, axis=0).max() / _BARS_ACROSS)


class Skeleton:
    """Each joint has a place, a radius and a parent. One that is its own parent lies on a root.

    The variables are the places and then the radii. Call it as a `Density`.
    """

    keeps_share = False

    def __init__(self, region: DesignRegion, parents: Integers) -> None:
        self._region, self._parents, count = region, parents, len(parents)
        self._is_root = parents == np.arange(count)
        self._bars = np.c_[parents, np.arange(count)][~self._is_root]
        points = region.mesh.points[region.mesh.cells[region.cells]].reshape(-1, region.dimension)
        low, high = (np.tile(end, count) for end in (points.min(axis=0), points.max(axis=0)))
        least, most = np.full((2, count), [[region.feature / 2], [np.ptp(points, axis=0).max()]])
        scales = region.feature * np.r_[np.ones(len(low)), np.full(count, _WIDTH_SCALE)]
        self.size = len(scales)
        self.feasible_set = FeasibleSet(
            np.r_[low, least], np.r_[high, most], scales, np.full(self.size, 1 / self.size)
        )

    def __call__(self, x: Array, sharpness: Sharpness) -> tuple[Array, Array]:
        steepness = sharpness.steepness / self._region.cell_size
        fill = expit(steepness * self._depths(x))
        slope = steepness * fill * (1 - fill)
        self._slopes = slope, slope * sharpness.power * fill ** (sharpness.power - 1)
        return np.clip(fill, TRACE, 1 - TRACE), fill**sharpness.power

    def pulled_back(self, by_fill: Array, by_conducting: Array) -> Array:
        by_depth = by_fill * self._slopes[0] + by_conducting * self._slopes[1]
        by_place, by_radius = np.zeros_like(self._held), np.zeros(len(self._parents))
        for joints, shares in zip(self._nearest.T, (1 - self._along, self._along), strict=True):
            np.add.at(by_place, joints, (by_depth * shares)[:, None] * self._outwards)
            np.add.at(by_radius, joints, by_depth * shares)
        by_place -= self._held * np.sum(by_place * self._held, axis=1, keepdims=True)
        return np.r_[by_place.ravel(), by_radius]

    def tree(self, x: Array) -> Tree:
        """As the borders leave it."""
        return Tree(self._parents, self._placed(x), x[-len(self._parents) :])

    def crisp(self, x: Array) -> Mask:
        """To meet the share, its tips are cut back or all its bars are widened."""
        region, depths, places = self._region, self._depths(x), self._placed(x)
        beyond = np.zeros(len(places))  # The longest way from each joint to a tip.
        for parent, joint in self._bars[::-1].tolist():
            length = np.linalg.norm(places[joint] - places[parent])
            beyond[parent] = max(beyond[parent], beyond[joint] + length)
        first, last = self._nearest.T
        way = places[last] - places[first]
        left = np.sum((places[last] - region.centres) * way, axis=1)
        left = beyond[last] + left / np.maximum(np.linalg.norm(way, axis=1), 1e-300)
        ranks = np.where(
            depths >= 0, -np.maximum(left + region.feature, 1e-9 * region.feature), -depths
        )
        return region.rooted(region.filled(ranks, _SLACK * region.volumes[depths >= 0].sum()))

    def _placed(self, x: Array) -> Array:
        """The joints: on their root, or else so far from every other border that a bar fits."""
        region, count = self._region, len(self._parents)
        places, radii = x[:-count].reshape(count, -1), x[-count:]
        facets = region.nearest_border(places)[1]
        facets[self._is_root] = region.nearest_border(places[self._is_root], region.roots)[1]
        normals = region.normals[facets]
        depths = np.sum((places - region.middles[facets]) * normals, axis=1)
        wanted = np.where(region.roots[facets], 0, np.minimum(radii, region.feature / 2))
        self._held = normals * (self._is_root | (depths < wanted))[:, None]
        return places + self._held * (wanted - depths)[:, None]

    def _depths(self, x: Array) -> Array:
        """How far each cell's centre lies within the nearest bar."""
        centres, places, radii = self._region.centres, self._placed(x), x[-len(self._parents) :]
        middles = PointTree(places[self._bars].mean(axis=1))
        bars = self._bars[middles.nearest(centres, min(_BARS_NEARBY, len(self._bars)))]
        ways = np.diff(places[bars], axis=2)[:, :, 0]
        offsets = centres[:, None] - places[bars[..., 0]]
        squares = np.maximum(np.sum(ways**2, axis=2), 1e-300)
        # Along a bar that tapers, the deepest point lies towards its wider end.
        tapers = np.diff(radii[bars], axis=2)[..., 0]
        along = np.sum(offsets * ways, axis=2) / squares
        beside = np.linalg.norm(offsets - along[..., None] * ways, axis=2)
        along += (
            beside
            * tapers
            / np.sqrt(squares * np.maximum(squares - tapers**2, 1e-9 * squares) + 1e-300)
        )
        along = along.clip(0, 1)
        offsets -= along[..., None] * ways
        distances = np.linalg.norm(offsets, axis=2)
        depths = radii[bars[..., 0]] + along * tapers - distances
        best = np.arange(len(centres)), depths.argmax(axis=1)
        self._nearest, self._along = bars[best], along[best]
        self._outwards = offsets[best] / np.maximum(distances[best], 1e-300)[:, None]
        return depths[best]
