"""A flux for each step ahead, as a type that pyadjoint can use for a control."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import OverloadedType

from ...arrays import Array
from ...ranks import Ranks


class Plan(OverloadedType):
    """The amplitudes of an actuator: ``values`` has a row for each step ahead.

    Each rank holds its own columns, perhaps none. ``areas`` gives the area of boundary behind each
    column, which makes the inner product that of L2 on the boundary. A derivative is ``dual``.
    """

    def __init__(self, values: Array, areas: Array, ranks: Ranks, *, dual: bool = False) -> None:
        super().__init__()
        self.values = values
        self.areas = areas
        self.ranks = ranks
        self.dual = dual

    def like(self, values: Array | float) -> Self:
        """A plan of the same shape with other values."""
        filled = np.array(np.broadcast_to(values, self.values.shape), dtype=float)
        return type(self)(filled, self.areas, self.ranks, dual=self.dual)

    def __iadd__(self, other: Self) -> Self:
        self.values = self.values + other.values
        return self

    def __imul__(self, factor: float) -> Self:
        self.values = self.values * factor
        return self

    @classmethod
    def _ad_init_object(cls, obj: Self) -> Self:
        return obj._ad_copy()

    def _ad_init_zero(self, dual: bool = False) -> Self:
        return type(self)(np.zeros_like(self.values), self.areas, self.ranks, dual=dual)

    def _ad_copy(self) -> Self:
        return type(self)(self.values.copy(), self.areas, self.ranks, dual=self.dual)

    _ad_create_checkpoint = _ad_copy

    def _ad_restore_at_checkpoint(self, checkpoint: Self) -> Self:
        return checkpoint

    def _ad_convert_riesz(self, value: Self, riesz_map: Any = None) -> Self:
        weights = 1 if riesz_map == "l2" else self.areas
        return type(self)(value.values / weights, self.areas, self.ranks)

    def _ad_mul(self, other: float) -> Self:
        return self.like(self.values * other)

    def _ad_add(self, other: Self) -> Self:
        return self.like(self.values + other.values)

    def _ad_dot(self, other: Self, options: Any = None) -> float:
        power = 1 - self.dual - other.dual
        return self.ranks.dot(self.values * self.areas**power, other.values)

    def _ad_dim(self) -> int:
        return self.ranks.comm.allreduce(self.values.size)

    def _ad_to_petsc(self, vec: PETSc.Vec | None = None) -> PETSc.Vec:
        if vec is None:
            vec = PETSc.Vec().create(self.ranks.comm)
            vec.setSizes((self.values.size, None))
            vec.setUp()
        vec.array_w[:] = self.values.ravel()
        return vec

    def _ad_from_petsc(self, vec: PETSc.Vec) -> None:
        self.values = vec.array_r.reshape(self.values.shape).copy()

    @staticmethod
    def _ad_to_list(m: "Plan") -> list[float]:
        return np.concatenate(m.ranks.comm.allgather(m.values.ravel())).tolist()

    @staticmethod
    def _ad_assign_numpy(dst: "Plan", src: Array, offset: int) -> tuple["Plan", int]:
        sizes = dst.ranks.comm.allgather(dst.values.size)
        start = offset + sum(sizes[: dst.ranks.comm.rank])
        return dst.like(
            np.reshape(src[start : start + dst.values.size], dst.values.shape)
        ), offset + sum(sizes)

    def _reduce(self, reduce: Callable[[float, float], float], result: float) -> float:
        for value in self._ad_to_list(self):
            result = reduce(value, result)
        return result

    def _applyUnary(self, function: Callable[[float], float]) -> None:
        self.values = np.vectorize(function, otypes=[float])(self.values)

    def _applyBinary(self, function: Callable[[float, float], float], other: Self) -> None:
        self.values = np.vectorize(function, otypes=[float])(self.values, other.values)
