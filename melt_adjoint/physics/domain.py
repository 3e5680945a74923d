"""A mesh, the names of its parts, and the measures that integrate over them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from .. import upstream
from ..errors import InputError, suggestion

#: A boundary or region, by its name or by its number in the mesh.
Part: TypeAlias = str | int
#: The numbers of some boundaries, or None for the volume.
Boundaries: TypeAlias = tuple[int, ...] | None

# Quadrature at the vertices lumps the mass matrix, which keeps the maximum principle.
_VERTICES = {"scheme": "KMV", "degree": 1}


@dataclass(frozen=True)
class WeightedMeasure:
    """Stands in for a UFL measure: ``f * measure`` integrates ``f * weight``."""

    weight: Expr
    measure: ufl.Measure
    #: For a boundary that lies both outside and inside the body, its other part.
    rest: "WeightedMeasure | None" = None

    def __rmul__(self, integrand: Expr | float) -> ufl.Form:
        weighted = integrand * self.weight
        if self.measure.integral_type() == "interior_facet":
            weighted = ufl.avg(weighted)
        form = weighted * self.measure
        return form if self.rest is None else form + integrand * self.rest


class Domain:
    """A Firedrake mesh with names for its numbered boundaries and regions.

    Args:
        mesh: Of straight intervals, triangles or tetrahedra.
        boundaries: The number of each boundary, by name.
        regions: The number of each region, by name.
        axisymmetric: Whether it is the cross-section of a body of revolution, with x the radius.
        gaps: From `with_contacts`: by the numbers of two regions, that of the cells between them.
        spherical: Whether it is an interval that stands for a ball, with x the radius.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        *,
        boundaries: Mapping[str, int] | None = None,
        regions: Mapping[str, int] | None = None,
        axisymmetric: bool = False,
        gaps: Mapping[frozenset[int], int] | None = None,
        spherical: bool = False,
    ) -> None:
        _check_mesh(mesh)
        upstream.make_writable(mesh.coordinates)
        if mesh.comm.size == fd.COMM_WORLD.size > 1:
            upstream.let_ranks_end_together()
        self.mesh = mesh
        self.dimension: int = mesh.geometric_dimension
        self.boundaries = dict(boundaries or {})
        self.regions = dict(regions or {})
        self.axisymmetric, self.spherical = axisymmetric, spherical
        #: How many more dimensions it stands for than it has, and how many in all.
        self.turns = 2 if spherical else int(axisymmetric)
        self.extent = self.dimension + self.turns
        self.gaps = dict(gaps or {})
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        if axisymmetric and (self.dimension == 3 or self.box[0][0] < -1e-9 * self.shortest_side):
            raise InputError(
                "mesh.axisymmetric: x is the radius, so the mesh must be 1D or 2D and lie at x "
                ">= 0."
            )
        if spherical and (self.dimension > 1 or axisymmetric or self.box[0][0] < 0):
            raise InputError(
                "mesh.spherical: x is the radius of a ball, so the mesh must be 1D, lie at x >= 0, "
                "and not be axisymmetric too."
            )

    def on(self, mesh: fd.MeshGeometry) -> "Domain":
        """The same parts, on a copy or a refinement of the mesh."""
        return Domain(
            mesh,
            boundaries=self.boundaries,
            regions=self.regions,
            axisymmetric=self.axisymmetric,
            gaps=self.gaps,
            spherical=self.spherical,
        )

    @property
    def box(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The lowest and highest corner of the bounding box."""
        points = self.mesh.coordinates.dat.data_ro.reshape(-1, self.dimension)
        lows = self.mesh.comm.allgather(points.min(axis=0, initial=np.inf))
        highs = self.mesh.comm.allgather(points.max(axis=0, initial=-np.inf))
        return np.min(lows, axis=0), np.max(highs, axis=0)

    @property
    def shortest_side(self) -> float:
        return float(np.min(self.box[1] - self.box[0]))

    def boundary_number(self, part: Part, key: str) -> int:
        return _look_up(
            part, self.boundaries, upstream.boundary_numbers(self.mesh), key, "boundary"
        )

    def region_number(self, part: Part, key: str) -> int:
        return _look_up(part, self.regions, self.region_numbers, key, "region")

    def part(self, part: Part, key: str) -> tuple[str, int]:
        """Whether it is a "boundary" or a "region", and its number. It may say so: "region:3"."""
        lookups = {"boundary": self.boundary_number, "region": self.region_number}
        kind, _, name = str(part).partition(":")
        if kind in lookups and name:
            return kind, lookups[kind](name, key)
        found = []
        for kind, look_up in lookups.items():
            with suppress(InputError):
                found.append((kind, look_up(part, key)))
        if len(found) == 2:
            raise InputError(
                f"{key}: '{part}' is both a boundary and a region. Write 'boundary:{part}' or "
                f"'region:{part}'."
            )
        if not found:
            names = [*self.boundaries, *self.regions] or upstream.boundary_numbers(self.mesh)
            raise InputError(
                f"{key}: the mesh has no boundary or region '{part}'. {suggestion(part, names)}"
            )
        return found[0]

    @no_annotations
    def in_cells(self, indicator: Expr | float) -> NDArray[np.bool_]:
        """Which of this rank's cells an indicator, or a sum of some, marks."""
        marks = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0)).interpolate(ufl.as_ufl(indicator))
        return marks.dat.data_ro[marks.cell_node_map().values[:, 0]] > 0.5

    @cached_property
    def region_numbers(self) -> list[int]:
        local = set(upstream.region_numbers(self.mesh)) - set(self.gaps.values())
        return sorted({int(n) for numbers in self.mesh.comm.allgather(local) for n in numbers})

    @no_annotations
    def indicator(self, regions: Iterable[int]) -> fd.Function:
        """The function that is 1 in the cells of these regions and 0 in all others."""
        cells = fd.FunctionSpace(self.mesh, "DG", 0)
        volumes = fd.assemble(fd.TestFunction(cells) * ufl.dx(tuple(regions)))
        indicator = fd.Function(cells)
        indicator.dat.data_wo[:] = volumes.dat.data_ro > 0
        return indicator

    @no_annotations
    def gap_thickness(self) -> fd.Function:
        """The thickness of the contacts' gaps.

        Returns:
            A DG0 function: in a gap's cell, its height over its largest facet; elsewhere 0.
        """
        thickness = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0), name="gap_thickness")
        cells = self._gap_cells
        points = self.mesh.coordinates.dat.data_ro_with_halos.reshape(-1, self.dimension)
        corners = points[self.space.cell_node_map().values[cells]]
        # The gradient of a corner's hat function is one over its height.
        gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        gradients = np.concatenate([gradients, gradients.sum(axis=2, keepdims=True)], axis=2)
        steepness = np.linalg.norm(gradients, axis=1)
        thickness.dat.data[thickness.cell_node_map().values[cells, 0]] = 1 / steepness.max(axis=1)
        hats = fd.Function(fd.FunctionSpace(self.mesh, "DG", 1, variant="equispaced"))
        nodes, apexes = hats.cell_node_map().values, np.zeros(self.mesh.cell_set.size, dtype=int)
        apexes[cells] = (steepness.argmax(axis=1) + 1) % (self.dimension + 1)
        hats.dat.data[nodes[np.arange(len(nodes)), apexes]] = 1
        v, dx = fd.TestFunction(thickness.function_space()), ufl.dx(domain=self.mesh, degree=0)
        height = self.indicator(self.gaps.values()) / ufl.sqrt(ufl.grad(hats) ** 2)
        thickness.mean_of = height * v * dx, v * dx  # So it follows the shape.
        return thickness

    @cached_property
    def _gap_cells(self) -> upstream.Indices:
        cells = [upstream.region_cells(self.mesh, number) for number in self.gaps.values()]
        return np.concatenate([np.empty(0, np.intp), *cells])

    def dx(self, *, lumped: bool = False, degree: int = 2) -> WeightedMeasure:
        """The measure of volume, which includes the circumference if it is axisymmetric.

        Args:
            lumped: Whether to integrate at the vertices, as the heat's storage does.
            degree: Of the quadrature rule, if it is not lumped.

        Returns:
            A measure, for use as in ``f * domain.dx()``.
        """
        if lumped:
            weight = self._lumped_weight(ufl.cell_avg, self.dimension + 1)
            if self._upright_edges is not None:
                weight = 3 / 2 * self._upright_edges * ufl.cell_avg(self._weight)
            return WeightedMeasure(weight, ufl.dx(domain=self.mesh, **_VERTICES))
        return WeightedMeasure(self._weight, ufl.dx(domain=self.mesh, degree=degree))

    def ds(
        self, boundaries: Sequence[int] | None = None, degree: int | None = None
    ) -> WeightedMeasure:
        """The measure of area. A facet inside the body counts once.

        Args:
            boundaries: Their numbers; by default the whole outside of the body.
            degree: Of the quadrature rule. Without one it is lumped.

        Returns:
            A measure, for use as in ``f * domain.ds([1])``.
        """
        weight, rule = self._weight, {"domain": self.mesh, "degree": degree}
        if degree is None:
            weight, rule = self._lumped_weight(ufl.facet_avg, self.dimension), rule | _VERTICES
        if boundaries is None:
            return WeightedMeasure(weight, ufl.ds("everywhere", **rule))
        outer, inner = (tuple(n for n in boundaries if n in found) for found in self._sides)
        if not inner:
            return WeightedMeasure(weight, ufl.ds(tuple(boundaries), **rule))
        rest = WeightedMeasure(weight, ufl.ds(outer, **rule)) if outer else None
        return WeightedMeasure(weight, ufl.dS(inner, **rule), rest)

    @cached_property
    def _sides(self) -> list[set[int]]:
        """The boundaries with facets on the outside of the body, and those with facets inside."""
        found = {
            n: upstream.marked_facets(self.mesh, n) for n in upstream.boundary_numbers(self.mesh)
        }
        own = [{n for n, facets in found.items() if len(facets[side])} for side in (0, 1)]
        return [set().union(*self.mesh.comm.allgather(numbers)) for numbers in own]

    def is_outside(self, boundary: int) -> bool:
        """Whether none of its facets lies within the body."""
        return boundary not in self._sides[1]

    @no_annotations
    def share_on_axis(self, boundary: int) -> float:
        """Of the length of a boundary's outer part."""
        if not self.turns or boundary not in self._sides[0]:
            return 0.0
        radius = ufl.SpatialCoordinate(self.mesh)[0]
        ds = ufl.ds(boundary, domain=self.mesh, degree=1)
        is_on_axis = ufl.conditional(radius < 1e-9 * ufl.CellDiameter(self.mesh), 1, 0)
        return float(fd.assemble(is_on_axis * ds) / fd.assemble(1 * ds))

    def conducting_dx(self) -> WeightedMeasure:
        """In a ball, each cell has the resistance of its shell, however thick that is."""
        if not self.spherical:
            return self.dx()
        middle = ufl.cell_avg(ufl.SpatialCoordinate(self.mesh)[0])
        shell = (
            middle**2 - ufl.JacobianDeterminant(self.mesh) ** 2 / 4
        )  # Its two radii, multiplied.
        square = ufl.conditional(shell > 1e-9 * middle**2, shell, middle**2)
        return replace(self.dx(), weight=4 * math.pi * square)

    def measure(self, boundaries: Boundaries, degree: int | None = None) -> WeightedMeasure:
        """On some boundaries, or for None in the volume. Without a degree it is lumped."""
        if boundaries is not None:
            return self.ds(boundaries, degree)
        return self.dx(lumped=True) if degree is None else self.dx(degree=degree)

    @cached_property
    @no_annotations
    def _upright_edges(self) -> fd.Function | None:
        """On a revolved grid of right triangles, 1 at the ends of the edge that is along the axis.

        Only that edge conducts along the axis. If its ends share the cell's volume, a uniform
        flux gives a uniform temperature. Otherwise a corner on the axis is off by up to a half.
        """
        if not self.axisymmetric or self.dimension != 2:
            return None
        ends = fd.Function(fd.FunctionSpace(self.mesh, "DG", 1, variant="equispaced"))
        corners = self.mesh.coordinates.dat.data_ro_with_halos[self.space.cell_node_map().values]
        gaps = np.abs(corners[:, :, None] - corners[:, None])
        tolerance = 1e-4 if self.gaps else 1e-9  # Opening a gap tilts the edges beside it.
        is_level = (gaps <= tolerance * gaps.max(axis=(1, 2), keepdims=True)).sum(axis=2) == 2
        shares = is_level[..., 0].astype(float)
        is_level[self._gap_cells], shares[self._gap_cells] = True, 2 / 3
        if not all(self.mesh.comm.allgather(bool(is_level.any(axis=1).all()))):
            return None
        ends.dat.data_wo[ends.cell_node_map().values] = shares
        return ends

    @property
    def _weight(self) -> Expr:
        if not self.turns:
            return ufl.as_ufl(1.0)
        radius = ufl.SpatialCoordinate(self.mesh)[0]
        return 4 * math.pi * radius**2 if self.spherical else 2 * math.pi * radius

    def _lumped_weight(self, average: type, vertices: int) -> Expr:
        # This blend gives each vertex the exact integral of its basis function, so that nodes on
        # the axis, where the radius is zero, still hold heat.
        if not self.turns or vertices == 1:
            return self._weight
        if self.spherical:
            middle = average(ufl.SpatialCoordinate(self.mesh)[0])
            return (self._weight + 8 * math.pi * middle**2) / 3
        return (self._weight + vertices * average(self._weight)) / (vertices + 1)


def _check_mesh(mesh: fd.MeshGeometry) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"mesh: {mesh!r} is not a Firedrake mesh.")
    element = mesh.coordinates.ufl_element()
    flat = element.family() == "Lagrange" and element.degree() == 1
    if not (mesh.ufl_cell().is_simplex and flat) or (
        mesh.topological_dimension != mesh.geometric_dimension
    ):
        raise InputError(
            "mesh: the cells must be straight-sided intervals, triangles or tetrahedra that fill "
            "their space. Quadrilateral, curved, periodic and surface meshes are not supported."
        )


def _look_up(part: Part, names: dict[str, int], numbers: list[int], key: str, kind: str) -> int:
    found = names.get(part) if isinstance(part, str) else part
    if found is None and str(part).isdecimal():
        found = int(part)
    if found is None or found not in numbers:
        choices = [name for name, number in names.items() if number in numbers]
        choices += [str(number) for number in numbers if number not in names.values()]
        raise InputError(f"{key}: the mesh has no {kind} '{part}'. {suggestion(part, choices)}")
    return found
