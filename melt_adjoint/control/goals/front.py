"""How far a front is from the wanted one.

Near each patch of the wanted front, the wrongly melted volume less the wrongly frozen one, over the
patch's area, is a distance. Unlike the misfit of the solid fraction, it is smooth across cells.
Material in the wrong phase away from the wanted front is *stray*. Nothing makes up for it.
"""

from dataclasses import dataclass
from itertools import combinations

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree
from ufl.core.expr import Expr

from ...arrays import Array, Mask, add, node_coordinates, write
from ...physics.fields import present
from ...steps.stepper import Stepper
from ...taping.nodal.functions import NodalFunction
from ...taping.operation import Operation
from ...taping.tape import Vector
from ...taping.values import Memo, Point, Symbol
from ...upstream import Indices
from .clusters import Clusters

_MOST_PATCHES = {1: 20, 2: 60, 3: 200}
_PATCH_CELLS = 1.5
#: Heat that a node lacks, or has to spare, counts this much of the latent heat.
_SENSIBLE = 0.15
_BY = {"solid": -1.0, "excess": _SENSIBLE}
_FLAT = 1e-6
#: Within so many cells of the wanted front, a wrong phase may be the mesh's doing.
NEAR_CELLS = 2.0
#: Stray material counts once more for each further cell, up to so many times.
_STRAY_WEIGHT = 10.0
#: Within a melting range, the front has this share of the other phase on each side, however well
#: it is placed.
_MUSHY = 0.4


@dataclass(frozen=True)
class Surface:
    """The cells of this rank that a front passes through."""

    places: Array
    areas: Array
    thicknesses: Array  # Across the front.
    is_crossed: Mask  # By the front's middle.


@dataclass(frozen=True)
class Patches:
    """The wanted front at one time. Without one, the whole body is a single patch."""

    wanted: Array  # The liquid's share at each node.
    clusters: Clusters
    areas: Array
    cell: float
    #: Finds the nearest point of it, if there is one.
    crossings: KDTree | None

    @property
    def exists(self) -> bool:
        return self.crossings is not None

    @property
    def units(self) -> Array:
        """For each patch, the volume that makes a miss of 1."""
        return np.sqrt(self.areas * self.areas.sum()) * self.cell

    def distances(self, points: Array) -> Array:
        """From the wanted front; zeros without one."""
        return np.zeros(len(points)) if self.crossings is None else self.crossings.query(points)[0]


@dataclass(frozen=True)
class _Misplaced:
    """The material in the wrong phase at one time, and the slopes of the misses by it."""

    patches: Patches
    nodes: Indices
    distances: Array
    strays: Array
    #: The slopes of each node's stray material by its own phase, and of the patches' by `reach`.
    by_node: Array
    by_reach: Array
    #: The slope of the front's mean distance by each patch's.
    reach: Array


class Front(Operation):
    """Measures a front against the ``wanted`` share of liquid round each node. It is collective.

    As an operation it is (time, solid fraction, sensible excess) -> misses. They are each patch's
    distance in cells, weighted so that the squares add up to the mean square, and then each
    patch's stray material in the same measure. Counting the excess where it points the wrong way
    gives a cold solid, or a hot liquid, a slope.
    """

    def __init__(self, stepper: Stepper, wanted: Expr) -> None:
        symbols = stepper.symbols
        self._ranks, domain = symbols.ranks, stepper.problem.domain
        self._points, self._scratch = node_coordinates(domain.mesh), fd.Function(stepper.space)
        self._volumes = stepper.meltable_volumes
        self._mesh = stepper.integration_domains.cells(None)
        melts = stepper.problem.melting_cells
        self._cells = np.arange(len(self._mesh.nodes))
        if isinstance(melts, Expr):
            self._cells = np.flatnonzero(domain.in_cells(melts))
        ranges = [r.material.melting_range for r in stepper.problem.regions if r.material.melts]
        self._mushy = _MUSHY * any(present(low) < present(high) for low, high in ranges)
        self._longest = float(np.ptp(domain.box, axis=0).max())
        self._wanted = NodalFunction(wanted, symbols)
        self._patches = symbols.memo(self._wanted.inputs, self._divide)
        inputs = [symbols.time, "solid", "excess"]
        super().__init__(symbols, inputs, [Vector("misses")])
        self._misplaced = Memo(self._ranks, [*inputs, "wanted"], self._find_misplaced)

    def patches(self, time: float) -> Patches:
        return self._patches(self.symbols.complete(self.symbols.at_time(time), self._wanted.inputs))

    def value(self, at: Point, previous: Point) -> Point:
        found = self._at(at)
        return {"misses": np.r_[found.distances, found.strays]}

    def tangent(self, at: Point, directions: Point) -> Point:
        found = self._at(at)
        wrong = add(_BY[name] * directions[name][..., found.nodes] for name in map(str, directions))
        distances = self._by_patch(found.patches, found.nodes, wrong)
        is_stray = found.by_node != 0
        strays = wrong[..., is_stray] * found.by_node[is_stray]
        strays = self._by_patch(found.patches, found.nodes[is_stray], strays)
        strays += (distances @ found.reach)[..., None] * found.by_reach
        return {"misses": np.concatenate([distances, strays], axis=-1)}

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        found, gradient = self._at(at), np.zeros_like(self._volumes)
        by_distance, by_stray = np.split(weights["misses"], 2)
        rows = np.array([by_distance + (by_stray @ found.by_reach) * found.reach, by_stray])
        rows = found.patches.clusters.scatter(self._points[found.nodes], rows / found.patches.units)
        gradient[found.nodes] = (rows[0] + rows[1] * found.by_node) * self._volumes[found.nodes]
        return {name: _BY[str(name)] * gradient for name in wanted}

    def _at(self, at: Point) -> _Misplaced:
        return self._misplaced(at | {"wanted": self.patches(at[self.symbols.time][0]).wanted})

    def _find_misplaced(self, at: Point) -> _Misplaced:
        patches, wanted, excess = self.patches(at[self.symbols.time][0]), at["wanted"], at["excess"]
        is_right = ((wanted > 1 - _FLAT) & (excess > 0)) | ((wanted < _FLAT) & (excess < 0))
        nodes = np.flatnonzero(~is_right & (self._volumes > 0))
        wrong = (1 - at["solid"] + _SENSIBLE * excess - wanted)[nodes]
        distances = self._by_patch(patches, nodes, wrong)
        # Stray is what lies further off than the front itself does, weighted by how much further.
        reach = float(np.linalg.norm(distances))
        further = patches.distances(self._points[nodes]) / patches.cell - NEAR_CELLS - reach
        amounts, weights = np.abs(wrong) - self._mushy, np.minimum(further, _STRAY_WEIGHT)
        is_stray = (further > 0) & (amounts > 0)
        rows = np.array([amounts * weights, -amounts * (further < _STRAY_WEIGHT)])
        strays, by_reach = self._by_patch(patches, nodes[is_stray], rows[:, is_stray])
        by_node = np.where(is_stray, weights * np.sign(wrong), 0.0)
        slope = distances / (reach or 1.0)
        return _Misplaced(patches, nodes, distances, strays, by_node, by_reach, slope)

    def _by_patch(self, patches: Patches, nodes: Indices, shares: Array) -> Array:
        """The volume of these shares of some nodes, as each patch's weighted distance in cells."""
        volumes = patches.clusters.gather(self._points[nodes], shares * self._volumes[nodes])
        return self._ranks.total(volumes) / patches.units

    def travel(self, start: float, end: float) -> float:
        """How far the wanted front moves from one time to another, in cells."""
        before, after = self.patches(start), self.patches(end)
        swept = self._ranks.dot(self._volumes, np.abs(after.wanted - before.wanted))
        return swept / (after.areas.sum() * after.cell)

    def distance(self, time: float, liquid: Array) -> float:
        """The mean distance between the two fronts."""
        patches, ranks = self.patches(time), self._ranks
        wrong = (liquid - patches.wanted) * self._volumes
        nodes = np.flatnonzero(wrong)
        net = ranks.total(patches.clusters.gather(self._points[nodes], wrong[nodes]))
        # Melt on the wrong side must not make up for solid on the other.
        is_plain = np.abs(liquid - patches.wanted) > 1 - _FLAT
        between = max(np.abs(net).sum(), ranks.sum(np.abs(wrong[is_plain])))
        actual = ranks.sum(self._surface(liquid).areas)
        areas = [area for area in (patches.areas.sum() * patches.exists, actual) if area > 0]
        return float(between / np.mean(areas or patches.areas))

    def furthest_stray(self, time: float, liquid: Array) -> tuple[float, Array]:
        """The distance and the place of the furthest node that is mostly stray; or zeros."""
        patches = self.patches(time)
        points = self._points[(np.abs(liquid - patches.wanted) > 0.5) & (self._volumes > 0)]
        distances = patches.distances(points)
        if (furthest := self._ranks.max(distances)) <= NEAR_CELLS * patches.cell:
            return 0.0, np.zeros(points.shape[1])
        return furthest, self._ranks.place_of_max(distances, points)

    def _divide(self, at: Point) -> Patches:
        wanted, ranks, mesh = np.clip(self._wanted(at), 0, 1), self._ranks, self._mesh
        surface, dimension = self._surface(wanted), self._points.shape[1]
        if not (area := ranks.sum(surface.areas)):
            size = ranks.sum(mesh.sizes[self._cells]) / ranks.sum(self._cells >= 0)
            cell = (size * [1, 2, 6][dimension - 1]) ** (1 / dimension)
            whole = np.array([ranks.sum(self._volumes) / self._longest])
            return Patches(wanted, Clusters(np.zeros((1, dimension)), 1), whole, cell, None)
        cell = ranks.dot(surface.areas, surface.thicknesses) / area
        crossings = np.concatenate(ranks.comm.allgather(surface.places[surface.is_crossed]))
        clusters = Clusters(crossings, _MOST_PATCHES[dimension], _PATCH_CELLS * cell)
        areas = ranks.total(clusters.gather(surface.places, surface.areas))
        return Patches(wanted, clusters, np.maximum(areas, 1e-6 * area), cell, KDTree(crossings))

    def _surface(self, liquid: Array) -> Surface:
        """The area of a front is the integral of the size of the liquid share's gradient."""
        melts, mesh = self._volumes > 0, self._mesh
        low, high = self._ranks.min(liquid[melts]), self._ranks.max(liquid[melts])
        rise = np.inf if high - low < 1e-3 else high - low
        with_halos = write(self._scratch, (liquid - low) / rise).dat.data_ro_with_halos
        by_corner = with_halos[mesh.nodes[self._cells].T]
        varies = by_corner.max(axis=0) - by_corner.min(axis=0) > _FLAT
        cells, values = self._cells[varies], by_corner[:, varies].T
        corners = mesh.points[mesh.nodes[cells]]
        steps = (values[:, 1:] - values[:, :1])[..., None]
        steepness = np.linalg.norm(
            np.linalg.solve(corners[:, 1:] - corners[:, :1], steps), axis=(1, 2)
        )

        places, count = np.zeros_like(corners[:, 0]), np.zeros(len(cells))
        for a, b in combinations(range(values.shape[1]), 2):
            cut = (values[:, a] < 0.5 + _FLAT) != (values[:, b] < 0.5 + _FLAT)
            along = (0.5 - values[cut, a]) / (values[cut, b] - values[cut, a])
            places[cut] += corners[cut, a] + along[:, None] * (corners[cut, b] - corners[cut, a])
            count += cut
        centres = corners.mean(axis=1)
        places = np.where(count[:, None] > 0, places / np.maximum(count, 1)[:, None], centres)
        areas = steepness * mesh.sizes[cells] * mesh.circumferences(centres.T)
        return Surface(places, areas, np.ptp(values, axis=1) / steepness, count > 0)
