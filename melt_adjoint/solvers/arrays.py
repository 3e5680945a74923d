"""The values that a rank owns, as arrays: how to read, write, reduce and multiply them.

An array is never changed once it is made, so caches can tell arrays apart by identity. Unlike
their contents, that gives the same answer on every rank.
"""

import operator
from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from typing import Any, TypeAlias, TypeVar, cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..errors import InputError

T = TypeVar("T")
Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]


def read(function: Any) -> Array:
    """A view of the owned values of a Function, Cofunction or Constant."""
    data = function.dat.data_ro
    return np.concatenate([part.ravel() for part in data]) if isinstance(data, tuple) else data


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


class Ranks:
    """Reductions over the ranks of a communicator. Each is collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._serial = comm.size == 1

    def _reduce(self, value: Any, operation: MPI.Op) -> Any:
        return value if self._serial else self.comm.allreduce(value, operation)

    def sum(self, values: Array | Mask) -> float:
        return self._reduce(float(values.sum()), MPI.SUM)

    def dot(self, left: Array, right: Array) -> float:
        return self._reduce(float(np.vdot(left, right)), MPI.SUM)

    def max(self, values: Array) -> float:
        return self._reduce(float(values.max(initial=-np.inf)), MPI.MAX)

    def min(self, values: Array) -> float:
        return -self.max(-values)

    def any(self, flags: Mask | bool) -> bool:
        return self._reduce(bool(flags if isinstance(flags, bool) else flags.any()), MPI.LOR)

    def same(self, left: Array, right: Array) -> bool:
        return left is right or not self.any(not np.array_equal(left, right))

    def on_root(self, job: Callable[[], T]) -> T:
        """Do a job on the first rank. Every rank gets its result, or its refusal."""
        result, refusal = None, None
        if self.comm.rank == 0:
            try:
                result = job()
            except (InputError, OSError) as error:
                refusal = error
        result, refusal = self.comm.bcast((result, refusal))
        if refusal is not None:
            raise refusal
        return cast(T, result)


class Sparse:
    """A PETSc matrix that multiplies arrays."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._right, self._left = mat.createVecs()

    def times(self, values: Array, *, transposed: bool = False) -> Array:
        source, result = (self._left, self._right) if transposed else (self._right, self._left)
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


def node_coordinates(mesh: fd.MeshGeometry) -> Array:
    """A row for each owned P1 node."""
    return read(mesh.coordinates).reshape(-1, mesh.geometric_dimension)


def nodes_on(space: fd.functionspaceimpl.WithGeometry, *boundaries: int) -> Mask:
    """Which of the owned nodes lie on the numbered boundaries."""
    on = np.zeros(space.dof_dset.size, dtype=bool)
    nodes = fd.DirichletBC(space, 0, boundaries).nodes
    on[nodes[nodes < len(on)]] = True
    return on
