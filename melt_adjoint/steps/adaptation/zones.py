"""Balls within which the cells are to be halved, and the mesh that has them so."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ...arrays import Array, Mask
from ...physics.domain import Domain
from ...physics.nearest import PointTree
from ...ranks import Ranks
from .bisection import halved
from .indicator import CellGeometry

_RADII_PER_DOUBLING = 3


@dataclass(frozen=True)
class Zones:
    """Where a mesh is to be refined, as balls on which all ranks agree.

    Each has a row: how often its cells are halved, its radius, and its centre.
    """

    balls: Array

    def cover(self, level: int, points: Array, reach: Array) -> Mask:
        """Which points are within their reach of a ball that is halved at least so often."""
        balls, covered = self.balls[self.balls[:, 0] >= level], np.zeros(len(points), dtype=bool)
        # A tree finds the nearest centre, which is the nearest ball only among equal ones.
        kinds = np.round(_RADII_PER_DOUBLING * np.log2(balls[:, 1]))
        for kind in np.unique(kinds)[::-1]:
            alike, rest = balls[kinds == kind], np.flatnonzero(~covered)
            if not len(rest):
                break
            tree = PointTree(alike[:, 2:])
            covered[rest] = tree.any_within(points[rest], alike[:, 1].max() + reach[rest])
        return covered

    def refine(self, domain: Domain, levels: int, boundaries: Sequence[int]) -> Domain:
        """The cells along these boundaries are halved in full, so that their nodes never change."""
        for level in range(1, levels + 1):
            geometry = CellGeometry(domain)
            is_marked = self.cover(level, geometry.centres, geometry.radii / 2)
            if boundaries:
                on = fd.Function(domain.space)
                fd.DirichletBC(domain.space, 1, tuple(boundaries)).apply(on)
                is_marked |= on.dat.data_ro_with_halos[geometry.nodes].any(axis=1)
            if not Ranks(domain.mesh.comm).any(is_marked):
                break
            domain = domain.on(halved(domain.mesh, is_marked))
        return domain
