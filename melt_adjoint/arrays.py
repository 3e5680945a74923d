"""The values that a rank owns, as arrays: how to read, write and multiply them."""

import operator
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, reduce
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from .upstream import Space

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]

_ROUNDING = 1e-13  # Of an entry of a matrix, over the diagonal.


def read(function: Any) -> Array:
    """A copy of the owned values of a Function, Cofunction or Constant."""
    data = function.dat.data_ro
    return (
        np.concatenate([part.ravel() for part in data]) if isinstance(data, tuple) else data.copy()
    )


def write(function: Any, values: Array | float) -> Any:
    """Set the owned values of a Function, Cofunction or Constant, and return it."""
    data = function.dat.data_wo
    if isinstance(data, tuple):
        ends = np.cumsum([part.size for part in data])
        for part, piece in zip(data, np.split(np.asarray(values), ends[:-1]), strict=True):
            part[...] = piece.reshape(part.shape)
    else:
        data[...] = values
    return function


def function_like(model: fd.Function, values: Array | float) -> fd.Function:
    """A new function with the space and name of another."""
    return write(fd.Function(model.function_space(), name=model.name()), values)


def add(terms: Iterable[Array]) -> Array:
    """The sum of one or more arrays, without the copy that starting from 0 would make."""
    return reduce(operator.add, terms)


@contextmanager
def as_columns(rows: Array, comm: PETSc.Comm) -> Iterator[PETSc.Mat]:
    """A dense PETSc matrix whose columns are these rows, in the same memory if it can be."""
    sizes = (rows.shape[1], None), (None, len(rows))
    columns = PETSc.Mat().createDense(sizes, array=np.ascontiguousarray(rows).T, comm=comm)
    try:
        yield columns
    finally:
        columns.destroy()


class Sparse:
    """A PETSc matrix that multiplies arrays."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        if mat.comm.size > 1:
            # In parallel, the matrices that Python has dropped are freed only by this call.
            PETSc.garbage_cleanup(mat.comm)
        self._right, self._left = mat.createVecs()

    def times(self, values: Array, *, transposed: bool = False) -> Array:
        """Of one vector, or of each row of a batch."""
        source, result = (self._left, self._right) if transposed else (self._right, self._left)
        if values.ndim == 2:
            with as_columns(values, self.mat.comm) as columns:
                product = (self.mat.transposeMatMult if transposed else self.mat.matMult)(columns)
                rows = product.getDenseArray(readonly=True).T.copy()
                product.destroy()
            return rows
        source.setArray(values)
        (self.mat.multTranspose if transposed else self.mat.mult)(source, result)
        return result.array_r.copy()

    @cached_property
    def diagonal(self) -> Array:
        self.mat.getDiagonal(self._left)
        return self._left.array_r.copy()

    @cached_property
    def is_symmetric(self) -> bool:
        self._right.setRandom()
        self.mat.mult(self._right, self._left)
        difference = self._left.duplicate()
        self.mat.multTranspose(self._right, difference)
        difference.axpy(-1, self._left)
        return difference.norm() <= 1e-13 * self._left.norm()

    def pruned(self) -> "Sparse":
        """If it is symmetric, without its zeros. On a grid, they are up to half of conduction's."""
        if not self.is_symmetric:
            return self
        twice = self.mat.transpose(PETSc.Mat())  # Free of rounding that could skew the pattern.
        twice.axpy(1.0, self.mat, PETSc.Mat.Structure.UNKNOWN)
        starts, columns, values = twice.getValuesCSR()
        scale = twice.createVecLeft()
        scale.setArray(np.maximum(np.abs(self.diagonal), 1e-150) ** -0.5)
        twice.diagonalScale(scale, scale)
        rows = np.repeat(np.arange(*twice.getOwnershipRange()), np.diff(starts))
        kept = (np.abs(twice.getValuesCSR()[2]) > _ROUNDING) | (columns == rows)
        twice.destroy()
        starts = np.r_[0, np.cumsum(kept)][starts].astype(PETSc.IntType)
        entries = starts, columns[kept], values[kept] / 2
        return Sparse(PETSc.Mat().createAIJ(self.mat.sizes, csr=entries, comm=self.mat.comm))


def node_coordinates(mesh: fd.MeshGeometry) -> Array:
    """A row for each owned P1 node."""
    return read(mesh.coordinates).reshape(-1, mesh.geometric_dimension)


def at_vertices(function: fd.Function, linear: Space) -> Array:
    """A row for each owned P1 node, from a continuous function of a higher degree."""
    vertices = linear.cell_node_map().values_with_halo
    corners = [
        node for (node,) in function.function_space().finat_element.entity_dofs()[0].values()
    ]
    same = np.zeros(linear.node_set.total_size, dtype=np.intp)
    same[vertices] = function.cell_node_map().values_with_halo[:, corners]
    return function.dat.data_ro[same[: linear.node_set.size]]


def nodes_on(space: Space, *boundaries: int) -> Mask:
    """Which of the owned nodes lie on the numbered boundaries."""
    on = np.zeros(space.dof_dset.size, dtype=bool)
    nodes = fd.DirichletBC(space, 0, boundaries).nodes
    on[nodes[nodes < len(on)]] = True
    return on


def place_columns(name: str, point: Iterable[float]) -> dict[str, float]:
    """A point as columns of a table: NAME_x, NAME_y and so on."""
    return {f"{name}_{axis}": float(value) for axis, value in zip("xyz", point, strict=False)}


def place_name(point: Iterable[float]) -> str:
    return ", ".join(f"{axis} = {value:g}" for axis, value in zip("xyz", point, strict=False))
