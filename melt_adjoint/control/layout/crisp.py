"""The crisp design that is nearest to a grey one, is connected, and is nowhere too thin.

It is a union of balls of the least thickness. Their centres form a tree that starts at the roots
and follows the grey design's ridges, so no piece is loose and no neck is thin.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, dijkstra, minimum_spanning_tree

from ...arrays import Array, Mask
from ...errors import InputError
from ...physics.nearest import PointTree
from .branches import Tree
from .region import DesignRegion
from .skeleton import stride_of

_CENTRES_ACROSS = 7  # At most, in the least thickness.
_FAINT = 0.1  # A ball that is less filled serves only on the way to others.
_BISECTIONS = 9
_RIDGE = 0.25  # Of the fullest ball. A fainter branch gets no bar.


class Balls:
    """All those that fit into a region, and the cells of each."""

    def __init__(self, region: DesignRegion) -> None:
        self._region, radius, mesh = region, region.feature / 2, region.mesh
        points = np.r_[region.centres, mesh.points[np.unique(mesh.cells[region.cells])]]
        spacing = region.feature / _CENTRES_ACROSS
        points = points[np.unique(np.rint(points / spacing), axis=0, return_index=True)[1]]
        depths, facets = region.nearest_border(points)
        fits = depths > radius - min(region.cell_size, radius) / 4
        points, depths, facets = points[fits], depths[fits], facets[fits]
        self.count = len(points)
        if not self.count:
            raise InputError(
                "design.feature: is thicker than the region anywhere. Make it smaller."
            )
        link = max(0.8 * region.cell_size, 1.8 * spacing)
        # A ball only grazes a wall, so the nearest ones get a foot there.
        self._has_foot = (depths < radius + link) & (region.roots[facets] | ~region.roots.any())
        feet = points - depths[:, None] * region.normals[facets] * self._has_foot[:, None]
        covered = [self._cells_near(points + share * (feet - points)) for share in (0, 0.5, 1)]
        self._points, self._feet = points, feet
        self._cells = (sum(covered[1:], covered[0]) > 0).astype(float).tocsr()
        one, other, lengths = PointTree(points).pairs(points, link)
        self._links, self._lengths = np.c_[one, other][one < other], lengths[one < other] / link

    def _cells_near(self, points: Array) -> scipy.sparse.csr_array:
        region = self._region
        balls, cells, _ = region.tree.pairs(points, region.feature / 2 * (1 + 1e-9))
        entries = np.ones(len(balls)), (balls, cells)
        return scipy.sparse.csr_array(entries, (len(points), len(region.centres)))

    def design(self, grey: Array) -> Mask:
        """It takes no more than the region's share, nor much more than the grey design does."""
        region, volumes = self._region, self._region.volumes
        parents = self._tree(fullness := self._fullness(grey))
        order = np.argsort(-np.round(fullness, 9), kind="stable")
        order = order[(fullness[order] > _FAINT) & (parents[order] >= 0)]
        allowed = min(region.allowed, 1.05 * float(volumes @ grey))
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_over = volumes @ self._grown(grey, order, parents, [middle], np.inf) > allowed
            low, high = (middle, high) if is_over else (low, middle)
        return region.rooted(self._grown(grey, order, parents, [high, low, low / 2], allowed))

    def _fullness(self, grey: Array) -> Array:
        volumes = self._region.volumes
        return self._cells @ (volumes * grey) / np.maximum(self._cells @ volumes, 1e-300)

    def skeleton(self, grey: Array) -> Tree | None:
        """Bars along a grey design's ridges, if any lead to a root.

        The way to the furthest ball that no bar is near becomes a branch (Sato and others, 2000).
        """
        region, points, fullness = self._region, self._points, self._fullness(grey)
        (one, other), firsts = self._links.T, np.flatnonzero(self._has_foot)
        prices = (fullness + 0.03) ** -3
        graph = scipy.sparse.csr_matrix(
            (self._lengths * (prices[one] + prices[other]), (one, other)), (self.count,) * 2
        )
        costs, before, _ = dijkstra(graph, False, firsts, return_predecessors=True, min_only=True)
        reach, is_full = np.zeros(self.count), fullness > _RIDGE * fullness.max()
        for ball in np.argsort(costs, kind="stable").tolist():
            if (parent := before[ball]) >= 0:
                reach[ball] = reach[parent] + np.linalg.norm(points[ball] - points[parent])
        voids = np.r_[region.centres[grey < _RIDGE * fullness.max()], region.middles]
        clearances, tree = PointTree(voids).closest(points)[0], PointTree(points)
        is_open, owners = is_full & np.isfinite(costs), np.full(self.count, -1)
        stride = stride_of(region)
        places, parents = list[Array](), list[int]()
        while is_open.any():
            way = [int(np.argmax(np.round(reach / stride, 9) * is_open + is_open))]
            while before[way[-1]] >= 0 and owners[way[-1]] < 0:
                way.append(before[way[-1]])
            way.reverse()
            if (joint := owners[way[0]]) < 0:
                joint = len(parents)
                places.append(self._feet[way[0]])
                parents.append(joint)
            count, joints = max(round((reach[way[-1]] - reach[way[0]]) / stride), 1), [joint]
            marks = np.linspace(reach[way[0]], reach[way[-1]], count + 1)
            for mark in marks[1:]:
                joints.append(len(parents))
                places.append(points[way[min(reach[way].searchsorted(mark), len(way) - 1)]])
                parents.append(joints[-2])
            nearest = np.abs(reach[way][:, None] - marks).argmin(axis=1)
            radii = np.full(len(way), region.feature / 2)
            for place, near in zip(nearest, tree.within(points[way], radii), strict=True):
                owners[near] = np.where(owners[near] < 0, joints[place], owners[near])
            for near in tree.within(points[way], 1.5 * clearances[way] + region.feature):
                is_open[near] = False
        if not parents:
            return None
        thin = np.r_[region.centres[grey < 0.5], region.middles[~region.roots]]
        radii = PointTree(thin).closest(np.array(places))[0] - region.cell_size / 2
        return Tree(np.array(parents), np.array(places), radii.clip(region.feature / 2))

    def _tree(self, fullness: Array) -> np.ndarray:
        """Each ball's parent. That of a first one is ``count``, and below 0 if none leads to it."""
        count, (one, other) = self.count, self._links.T
        firsts = np.flatnonzero(self._has_foot)
        if not self._region.roots.any():
            firsts = np.argsort(-fullness)[:1]
        emptiness = np.round(1.001 - fullness, 6)
        costs = np.r_[
            (emptiness[one] + emptiness[other]) * (1 + 0.1 * self._lengths), 2 * emptiness[firsts]
        ]
        ends = np.r_[one, firsts], np.r_[other, np.full(len(firsts), count)]
        tree = minimum_spanning_tree(scipy.sparse.csr_matrix((costs, ends), (count + 1,) * 2))
        return breadth_first_order(tree, count, directed=False)[1][:count]

    def _grown(
        self, grey: Array, order: np.ndarray, parents: np.ndarray, bars: list[float], allowed: float
    ) -> Mask:
        """Take each ball with its way to the roots, if their new cells are as full as a bar."""
        volumes, cells, starts = self._region.volumes, self._cells.indices, self._cells.indptr
        design, is_taken = np.zeros(len(grey), dtype=bool), [False] * self.count + [True]
        above = parents.tolist()
        for bar in bars:
            for ball in order.tolist():
                way, step = [], ball
                while not is_taken[step]:
                    way.append(step)
                    step = above[step]
                if not way:
                    continue
                new = np.concatenate([cells[starts[each] : starts[each + 1]] for each in way])
                new = np.unique(new[~design[new]])
                if (added := volumes[new].sum()) <= allowed and volumes[new] @ grey[
                    new
                ] >= bar * added:
                    design[new], allowed = True, allowed - added
                    for each in way:
                        is_taken[each] = True
        return design
