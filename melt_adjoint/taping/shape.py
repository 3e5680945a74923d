"""The places of the nodes, as a symbol: the mesh's own, or as some sizes move them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..arrays import Array, read, write
from ..ranks import Ranks


class Placement:
    """Lends a mesh other coordinates while Firedrake assembles on it."""

    def __init__(self, mesh: fd.MeshGeometry, ranks: Ranks) -> None:
        self._own, self._ranks, self._dimension = mesh.coordinates, ranks, mesh.geometric_dimension
        self._scratch = fd.Function(mesh.coordinates.function_space())

    @contextmanager
    def at(self, coordinates: Array) -> Iterator[None]:
        """Collective."""
        if self._ranks.same(self._own.dat.data_ro, coordinates):
            yield
            return
        before = read(self._own)
        write(self._own, coordinates)
        try:
            yield
        finally:
            write(self._own, before)
            self._own.dat.data_ro_with_halos  # noqa: B018  Some keep a view of the halos.

    def with_halos(self, coordinates: Array) -> Array:
        """A row for each node that this rank's cells touch. Collective."""
        write(self._scratch, coordinates.reshape(self._own.dat.data_ro.shape))
        return self._scratch.dat.data_ro_with_halos.reshape(-1, self._dimension).copy()


@dataclass(frozen=True)
class AxisSelection:
    """From the coordinates of the nodes to those along one axis."""

    axis: int
    dimension: int

    def times(self, values: Array, *, transposed: bool = False) -> Array:
        if not transposed:
            return values[..., self.axis :: self.dimension].copy()
        spread = np.zeros(len(values) * self.dimension)
        spread[self.axis :: self.dimension] = values
        return spread
