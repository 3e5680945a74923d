"""Every call to a part of Firedrake, pyadjoint or UFL that their manuals do not promise.

Check these first when a new Firedrake comes out. The methods named ``_ad_...`` elsewhere are
pyadjoint's documented way to add a type.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from FIAT.reference_element import ufc_simplex
from finat.quadrature import make_quadrature
from firedrake.assemble import get_assembler
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from pyadjoint import Block, Tape
from pyadjoint.overloaded_type import FloatingType
from pyop2 import op2
from ufl.algorithms.apply_derivatives import CoordinateDerivativeRuleset
from ufl.classes import CellAvg, FacetAvg, Zero
from ufl.core.expr import Expr

__all__ = ["plex_from_cell_list"]

Space: TypeAlias = fd.functionspaceimpl.WithGeometry
Indices: TypeAlias = NDArray[np.intp]
_Array: TypeAlias = NDArray[np.float64]


def assembler_of(form: Any, **options: Any) -> Callable[..., Any]:
    """``assemble`` without its search for the kernel, which takes longer than a small mesh."""
    return _assembler(form, **options).assemble


def _assembler(form: Any, **options: Any) -> Any:
    assembler = get_assembler(form, **options)
    assembler._check_tensor = lambda tensor: None  # It makes a new function space each time.
    return assembler


def translate(mesh: fd.MeshGeometry, shift: Sequence[float]) -> None:
    """Move a mesh, and also the points from which a refinement of it starts."""
    mesh.coordinates.dat.data_with_halos[:] += shift
    points = mesh.topology_dm.getCoordinatesLocal()
    points.array[:] += np.tile(shift, points.getLocalSize() // len(shift))
    mesh.topology_dm.setCoordinatesLocal(points)


def make_writable(function: fd.Function) -> None:
    """A relabelled mesh's coordinates are a read-only view, in which no halo can be filled."""
    function.dat._data.setflags(write=True)


def some_cells(mesh: fd.MeshGeometry, chosen: NDArray[np.bool_]) -> op2.Subset:
    return op2.Subset(mesh.cell_set, np.flatnonzero(chosen))


def assembler_within(form: Any) -> Callable[[op2.Subset], Any]:
    """From some cells to a form's tensor on them alone. Each call fills the same tensor."""
    # The cells of one integral hold for all. Any facets are taken whole.
    first, *others = sorted(form.integrals(), key=lambda each: each.integral_type() != "cell")
    none = some_cells(first.ufl_domain(), np.zeros(0, bool))
    form = type(form)([first.reconstruct(subdomain_data=none), *others])
    assembler = _assembler(form, mat_type="aij")
    tensor = assembler.assemble()

    def assemble(cells: op2.Subset) -> Any:
        for loop in assembler._parloops:
            if getattr(loop.iterset, "superset", loop.iterset) is cells.superset:
                loop.iterset = cells
        return assembler.assemble(tensor=tensor)

    return assemble


@cache
def let_ranks_end_together() -> None:
    """Collective. Keep PETSc's communicator, and its list of garbage, until the process ends.

    On ending, PETSc waits for all ranks if it still has them. Whether it does would otherwise
    depend on what Python has freed, which differs from rank to rank.
    """
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)


class CheckpointFile(fd.CheckpointFile):
    """A checkpoint of one mesh. Firedrake's own goes over it three times for each function."""

    def _save_mesh_topology(self, tmesh: Any) -> None:
        if tmesh.topology_dm.getName() not in self.require_group(self._path_to_topologies()):
            super()._save_mesh_topology(tmesh)


def is_scheduled(tape: Tape) -> bool:
    """Whether a checkpoint schedule frees and recomputes the tape's values."""
    return tape._checkpoint_manager is not None


def depend_on_the_shape(block: Block, coordinates: fd.Function, tape: Tape) -> None:
    """pyadjoint would first put a copy from the mesh in the coordinates' place, for each block.

    Firedrake's own blocks depend on the mesh, which follows its coordinates only once they have
    been assigned. So the first call on a tape ties it to them, and both can share a control.
    """
    mesh, floats = coordinates.function_space().mesh(), coordinates._ad_floating_active
    with FloatingType.stop_floating(coordinates) if floats else nullcontext():
        outputs = (each.get_outputs() for each in tape.get_blocks())
        if floats and not is_scheduled(tape) and not any(mesh.block_variable in o for o in outputs):
            coordinates.block_variable.save_output()
            coordinates._ad_annotate_output_block()
        block.add_dependency(coordinates)


@cache
def differentiate_averages_by_the_shape() -> None:
    """UFL lacks the rule. On a straight simplex, a mean's derivative is the derivative's mean."""

    def rule(ruleset: Any, mean: Any) -> Expr:
        (slope,) = map(ruleset, mean.ufl_operands)
        return slope if isinstance(slope, Zero) else type(mean)(slope)

    for kind in (CellAvg, FacetAvg):
        vars(CoordinateDerivativeRuleset)["process"].register(kind, rule)


def zero_gradient(control: Any) -> Any:
    return control._ad_init_zero(dual=True)


def expression_types() -> list[type]:
    """UFL's classes, in the order of their type codes."""
    return Expr._ufl_all_classes_


def region_numbers(mesh: fd.MeshGeometry) -> list[int]:
    """Those of this rank's cells."""
    plex = mesh.topology_dm
    return plex.getLabelIdIS("Cell Sets").indices.tolist() if plex.hasLabel("Cell Sets") else []


def region_cells(mesh: fd.MeshGeometry, number: int) -> Indices:
    """The owned cells of a region."""
    cells = mesh.cell_subset(number).indices
    return cells[cells < mesh.cell_set.size].astype(np.intp)


def boundary_numbers(mesh: fd.MeshGeometry) -> list[int]:
    return [int(marker) for marker in mesh.exterior_facets.unique_markers]


def marked_facets(mesh: fd.MeshGeometry, number: int) -> tuple[Indices, Indices]:
    """The owned facets of a boundary: those on the outside of the body, and those inside it."""
    plex = mesh.topology_dm
    if not plex.getStratumSize("Face Sets", number):
        points = np.empty(0, np.intp)
    else:
        points = plex.getStratumIS("Face Sets", number).indices
    # Firedrake's own subsets log a warning for each that is empty.
    outer, inner = (
        np.flatnonzero(np.isin(facets.facets[: facets.set.size], points))
        for facets in (mesh.exterior_facets, mesh.interior_facets)
    )
    return outer, inner


def boundary_facets(space: Space, numbers: Sequence[int] | None = None) -> tuple[Indices, Indices]:
    """The P1 nodes of each owned facet of some boundaries, and the node opposite it in a cell.

    Without numbers, they are those of the whole outside of the body.
    """
    mesh, dimension = space.mesh(), space.mesh().geometric_dimension
    cells = space.exterior_facet_node_map().values
    local = mesh.exterior_facets.local_facet_dat.data_ro.reshape(-1, 1)[: len(cells)]
    if numbers is not None:
        outer, inner = (
            np.unique(np.concatenate(found))
            for found in zip(*(marked_facets(mesh, number) for number in numbers), strict=True)
        )
        cells, local = cells[outer], local[outer]
        if any(mesh.comm.allgather(len(inner))):
            cells = np.r_[cells, space.interior_facet_node_map().values[inner, : dimension + 1]]
            local = np.r_[local, mesh.interior_facets.local_facet_dat.data_ro[inner, :1]]
    # Facet k of a simplex is opposite its vertex k, but for intervals, where it is vertex k.
    on_facet = (np.arange(dimension + 1) == local) ^ (dimension > 1)
    return cells[on_facet].reshape(-1, dimension), cells[~on_facet]


def sum_over_ranks(scratch: fd.Function, with_halos: _Array) -> _Array:
    """The owned values, each with what other ranks hold for it added."""
    scratch.dat.data_wo_with_halos[:] = with_halos
    scratch.dat.local_to_global_begin(op2.INC)
    scratch.dat.local_to_global_end(op2.INC)
    return scratch.dat.data_ro.copy()


def located_points(evaluator: fd.PointEvaluator) -> fd.MeshGeometry:
    return evaluator.vom


def simplex_rule(dimension: int, degree: int) -> tuple[_Array, _Array]:
    """Barycentric points, and weights that add up to 1."""
    if dimension == 0:
        return np.ones((1, 1)), np.ones(1)
    rule = make_quadrature(ufc_simplex(dimension), degree)
    points, weights = np.array(rule.point_set.points), np.array(rule.weights)
    return np.c_[1 - points.sum(axis=1), points], weights / weights.sum()


def mesh_in_order(plex: PETSc.DMPlex) -> fd.MeshGeometry:
    """Of cells that are in a good order already."""
    if plex.comm.size == 1:  # All points are then the core, which Firedrake would mark one by one.
        for label in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
            plex.createLabel(label)
        everything = PETSc.IS().createGeneral(np.arange(*plex.getChart(), dtype=PETSc.IntType))
        plex.getLabel("pyop2_core").setStratumIS(1, everything)
    return fd.Mesh(plex, reorder=False)


def plex_of(mesh: fd.MeshGeometry) -> PETSc.DMPlex:
    """What `refine_marked_elements` hands to PETSc."""
    return mesh.topology_dm


def with_operands(part: Any, operands: list[Any]) -> Any:
    """A node of a UFL expression, of the same kind, with other operands."""
    return part._ufl_expr_reconstruct_(*operands)
