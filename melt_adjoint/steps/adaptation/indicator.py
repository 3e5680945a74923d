"""Which cells a state needs to be finer: those at the front, and where the temperature bends."""

import firedrake as fd
import numpy as np

from ...arrays import Array, Mask
from ...physics.domain import Domain
from ...upstream import sum_over_ranks
from ..state import State
from ..stepper import Stepper

_TRACE = 0.02  # Of solid in a liquid, or of liquid in a solid.
_STEEP = 0.3  # A change of the solid fraction that is a front, whatever the phases.


class CellGeometry:
    """The geometry of this rank's cells."""

    def __init__(self, domain: Domain) -> None:
        self.nodes = domain.space.cell_node_map().values
        points = domain.mesh.coordinates.dat.data_ro_with_halos.reshape(-1, domain.dimension)
        self.corners = points[self.nodes]
        self.centres = self.corners.mean(axis=1)
        self.radii = np.linalg.norm(self.corners - self.centres[:, None], axis=2).max(axis=1)
        self.edges = self.corners[:, 1:] - self.corners[:, :1]
        #: The side of the square or cube that such cells would fill.
        self.sizes = np.abs(np.linalg.det(self.edges)) ** (1 / domain.dimension)


class RefinementIndicator:
    """Says how much each of this rank's cells needs refining. Every method is collective."""

    def __init__(self, stepper: Stepper) -> None:
        problem, domain = stepper.problem, stepper.problem.domain
        self.geometry = CellGeometry(domain)
        self._inverses = np.linalg.inv(self.geometry.edges)
        self._regions = [domain.in_cells(region.cells) for region in problem.regions]
        self._melts = domain.in_cells(problem.melting_cells)
        self._scratch = fd.Function(domain.space)

    def front(self, state: State) -> Mask:
        """The edges of a melting range count too."""
        solid = self._at_corners(state.solid_fraction)
        low, high = solid.min(axis=1), solid.max(axis=1)
        is_edge = (high - low > _TRACE) & ((low < _TRACE) | (high > 1 - _TRACE))
        return self._melts & (is_edge | (high - low > _STEEP))

    def swept(self, before: State, after: State) -> Mask:
        change = self._at_corners(after.solid_fraction) - self._at_corners(before.solid_fraction)
        return self._melts & (np.abs(change).max(axis=1) > _STEEP)

    def bending(self, state: State) -> Array:
        """In degrees: how far the mean slope round a corner would miss the cell's other corners.

        This is gradient recovery, after Zienkiewicz and Zhu (1987). The mean is taken within each
        material, since the slope jumps between two.
        """
        geometry, values = self.geometry, self._at_corners(state.temperature)
        slopes = np.einsum("cij,cj->ci", self._inverses, values[:, 1:] - values[:, :1])
        bending = np.zeros(len(values))
        for cells in self._regions:
            weights = geometry.sizes * cells
            sums = [self._round_corners(weights * slope) for slope in slopes.T]
            means = np.stack(sums, axis=-1) / (self._round_corners(weights)[..., None] + 1e-300)
            rises = np.einsum("cai,cbi->cab", means - slopes[:, None], geometry.corners)
            bending += cells * np.ptp(rises, axis=2).max(axis=1)
        return bending

    def _at_corners(self, function: fd.Function) -> Array:
        return function.dat.data_ro_with_halos[self.geometry.nodes]

    def _round_corners(self, values: Array) -> Array:
        """At each corner of each cell, the sum over the cells that share it."""
        nodes, count = self.geometry.nodes, len(self._scratch.dat.data_ro_with_halos)
        sums = np.bincount(nodes.ravel(), np.repeat(values, nodes.shape[1]), count)
        self._scratch.dat.data_wo[:] = sum_over_ranks(self._scratch, sums.astype(float))
        return self._at_corners(self._scratch)
