"""The linear maps by which a derived symbol follows a field that it reads, such as the shape."""

from dataclasses import dataclass
from typing import Protocol

from ..arrays import Array
from ..ranks import Ranks


class LinearMap(Protocol):
    """It acts on flat arrays of owned values. Forwards, it also takes a batch of rows."""

    def times(self, values: Array, *, transposed: bool = False) -> Array: ...


@dataclass(frozen=True)
class RowScaling:
    """A diagonal matrix, times any ``inner`` map."""

    factors: Array
    inner: LinearMap | None = None

    def times(self, values: Array, *, transposed: bool = False) -> Array:
        if self.inner is None:
            return self.factors * values
        if transposed:
            return self.inner.times(self.factors * values, transposed=True)
        return self.factors * self.inner.times(values)


@dataclass(frozen=True)
class SingleColumn:
    """The slope of a field by a number, which every rank holds."""

    slope: Array
    ranks: Ranks

    def times(self, values: Array, *, transposed: bool = False) -> Array:
        if transposed:
            return self.ranks.total(self.slope.reshape(1, -1) @ values)
        return values * self.slope.ravel()
