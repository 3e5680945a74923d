"""The simple designs that a layout must beat: evenly spaced straight fins, and a plain layer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import depth_first_order

from ...arrays import Array, Mask
from .region import Border, DesignRegion

_COUNTS = (0.6, 1.0, 1.5)  # To start with, of the fins of the least thickness that reach across.
_THICKER = 1.25
_FAN = 1.4  # Radians, to either side.
_MOST_TRIALS = 16


@dataclass(frozen=True)
class Fins:
    """So many, of at least so many least thicknesses. With none, it is a layer on the border.

    In 2D the ``way`` is 0 along the border's normals and 1 for a fan. In 3D, where they are plates,
    it is the border's longest or second longest axis.
    """

    border: Border
    count: int
    thickness: float = 1.0
    way: int = 0

    def __str__(self) -> str:
        return (
            f"{self.count} straight fin{'s' * (self.count > 1)}" if self.count else "a plain layer"
        )


class Rivals:
    """Those on some borders of a region. Each has the region's share and its least thickness."""

    def __init__(self, region: DesignRegion, borders: Sequence[Border]) -> None:
        self._region, self._borders = region, borders
        self.design = cache(self.design)  # type: ignore[method-assign]

    def best(self, score: Callable[[Mask], Any], *, has_fins: bool) -> Fins | None:
        """By a search among their numbers and thicknesses. The least score wins."""
        scores: dict[Fins, Any] = {}

        def tried(trials: Sequence[Fins]) -> Fins | None:
            for each in trials:
                is_new = not any((self.design(each) == self.design(old)).all() for old in scores)
                if len(scores) < _MOST_TRIALS and is_new and self.design(each).any():
                    scores[each] = score(self.design(each))
            return min(scores, key=scores.__getitem__, default=None)

        best = tried([Fins(border, 0) for border in self._borders])
        if not (has_fins and self._borders and self._region.dimension > 1):
            return best
        before, best = None, tried(self._first_fins())
        while best is not None and best.count and best != before:
            stride = max(round(best.count / 8), 1)
            counts = (best.count + way * stride for way in (1, -1, 2, -2))
            others = [replace(best, count=count) for count in counts if count > 0]
            thicker = replace(best, thickness=best.thickness * _THICKER)
            before, best = best, tried([*others[:2], thicker])
            if best == before:
                best = tried([replace(thicker, count=max(best.count - stride, 1)), *others[2:]])
        return best

    def _first_fins(self) -> list[Fins]:
        region, border, found = self._region, self._borders[0], []
        is_short = region.areas[region.borders == border].sum() < self._depths(border).max()
        for way in range(1 + (region.dimension == 3 or is_short)):
            across, _ = self._distances(Fins(border, 3, way=way))
            each = region.volumes[across <= region.feature / 2].sum() / 3
            full = min(region.allowed / max(each, 1e-300), len(region.cells))
            found += [Fins(border, max(round(full * share), 1), way=way) for share in _COUNTS]
        return found

    def design(self, fins: Fins) -> Mask:
        region = self._region
        if not fins.count:
            layer = region.filled(depths := self._depths(fins.border))
            return layer & (depths[layer].max(initial=0) > region.feature - region.cell_size / 2)
        across, along = self._distances(fins)
        # Those that reach the far side grow thicker, and any others are cut short.
        is_within = across <= fins.thickness * region.feature / 2
        return region.rooted(
            region.filled(np.where(is_within, along, np.ptp(along) + along.max() + across))
        )

    def _depths(self, border: Border) -> Array:
        return self._region.nearest_border(self._region.centres, self._region.borders == border)[0]

    def _distances(self, fins: Fins) -> tuple[Array, Array]:
        """Of each cell, from the nearest fin's middle plane and along that fin."""
        region, shares = self._region, (np.arange(fins.count) + 0.5) / fins.count
        if region.dimension == 3:
            points = region.mesh.points[region.facets[region.borders == fins.border]].reshape(-1, 3)
            axis = np.linalg.eigh(np.cov(points.T))[1][:, 2 - fins.way]
            axis = np.eye(3)[np.abs(axis).argmax()] if np.abs(axis).max() > 0.7 else axis
            planes = (points @ axis).min() + shares * np.ptp(points @ axis)
            across = np.abs((region.centres @ axis)[:, None] - planes).min(axis=1)
            return across, self._depths(fins.border)
        facets = self._in_order
        ends = np.cumsum(lengths := region.areas[facets])
        across, along = np.full((2, len(region.centres)), np.inf)
        for share in shares:
            place = int(ends.searchsorted(share * ends[-1]))
            normal, foot = region.normals[facets[place]], region.middles[facets[place]]
            onward = (
                region.middles[facets[min(place + 1, len(facets) - 1)]]
                - region.middles[facets[max(place - 1, 0)]]
            )
            side = np.array([-normal[1], normal[0]])
            side *= np.sign(side @ onward) or 1
            foot = foot + side * (share * ends[-1] - ends[place] + lengths[place] / 2)
            near = np.linalg.norm(region.middles[facets] - foot, axis=1)
            normal = np.maximum(1 - near / (2 * lengths[place]), 0) @ region.normals[facets]
            angle = np.arctan2(
                normal @ side, normal @ region.normals[facets[place]]
            ) + fins.way * _FAN * (2 * share - 1)
            way = np.cos(angle) * region.normals[facets[place]] + np.sin(angle) * side
            ahead = (region.centres - foot) @ way
            beside = np.linalg.norm(region.centres - foot - np.outer(ahead.clip(0), way), axis=1)
            along, across = np.where(beside < across, ahead, along), np.minimum(beside, across)
        return across, along

    @cached_property
    def _in_order(self) -> np.ndarray:
        """In 2D, the facets of the first border, each curve from one end to the other."""
        region = self._region
        facets = np.flatnonzero(region.borders == self._borders[0])
        places = np.arange(len(facets)).repeat(2), region.facets[facets].ravel()
        touching = scipy.sparse.csr_matrix((np.ones(2 * len(facets)), places))
        graph, order = touching @ touching.T, list[int]()
        for start in np.argsort(np.diff(graph.indptr), kind="stable"):
            if start not in order:
                order += depth_first_order(graph, start, directed=False)[0].tolist()
        return facets[order]
