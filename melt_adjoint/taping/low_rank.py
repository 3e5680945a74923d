"""Carry the tangents by many variables as combinations of a few.

Heat soon forgets the details of what was done to it, so the tangents of a state by earlier settings
span few directions. They are kept as a truncated singular value decomposition that is updated as
the steps go on (Brand, 2006).
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..ranks import Ranks
from .replay import Dual

_MANY = 128  # Fewer tangents than this are carried as they are.
_SPARE = 16  # Rows that may be added, at the least, before the next compression.
_NEGLIGIBLE = 1e-7  # Of the largest singular value, once each variable's tangent has the size 1.


class FactoredDual(Dual):
    """Its tangents are ``factors`` times those of another, formed only if they are read.

    Any part of it, even ``[:]``, is a plain one, which does not keep the factors in memory.
    """

    def __init__(self, reduced: Dual, factors: Array) -> None:
        object.__setattr__(self, "values", reduced.values)
        self._rows, self._factors = reduced.tangents, factors[:, : len(reduced.tangents)]

    @cached_property
    def tangents(self) -> Array:
        return self._factors @ self._rows

    def __getitem__(self, which: Any) -> Dual:
        return Dual(self.values[which], self._factors @ self._rows[:, which])


class TangentBasis:
    """The directions along which one run carries its tangents: at first, one for each variable."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._most = ranks, _MANY
        #: By variable and direction. None stands for the identity.
        self._factors: Array | None = None

    def extended(self, slopes: Array) -> Array:
        """From some settings' slopes by each variable to those along the directions, which grow."""
        if (old := self._factors) is None:
            return slopes
        (variables, known), added = old.shape, slopes.shape[1]
        self._factors = np.zeros((max(variables, len(slopes)), known + added))
        self._factors[:variables, :known], self._factors[: len(slopes), known:] = old, slopes
        return np.eye(known + added, added, -known)

    def expanded(self, reduced: Dual) -> Dual:
        """With tangents by each variable."""
        if self._factors is None or not len(reduced.tangents):
            return reduced
        return FactoredDual(reduced, self._factors)

    def compressed(self, fields: dict[str, Dual], names: Iterable[str]) -> dict[str, Dual]:
        """Those that are named, along fewer directions if there are many. Collective."""
        kept = {name: fields[name] for name in names}
        if (count := max(len(field.tangents) for field in kept.values())) < self._most:
            return fields
        rows = {name: f.widened(count) for name, f in kept.items() if len(f.tangents)}
        grams = self._ranks.total(np.array([each @ each.T for each in rows.values()]))
        factors = np.eye(count) if self._factors is None else self._factors[:, :count]
        self._factors, mixing = self._ranks.on_root(lambda: _truncated(factors, grams))
        self._most = len(mixing) + max(len(mixing) // 2, _SPARE)
        return kept | {name: Dual(kept[name].values, mixing @ each) for name, each in rows.items()}


def _truncated(factors: Array, grams: Array) -> tuple[Array, Array]:
    """Fewer factors, and the matrix that makes their directions from the old ones.

    Each field and each variable counts alike, whatever its units.
    """
    gram = np.sum([each / (np.sum(factors @ each * factors) or 1) for each in grams], axis=0)
    lengths = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(_over(_over(gram, lengths).T, lengths))
    tangents = factors * lengths @ (vectors * np.sqrt(np.maximum(values, 0)))
    # What is left of a sum that cancels is rounding, and must not be scaled up.
    sizes = np.linalg.norm(tangents, axis=1) + _NEGLIGIBLE * np.abs(factors) @ lengths
    left, singular, _ = np.linalg.svd(_over(tangents, sizes), full_matrices=False)
    left = left[:, singular >= _NEGLIGIBLE * singular[0]]
    return sizes[:, None] * left, left.T @ _over(factors, sizes)


def _over(rows: Array, sizes: Array) -> Array:
    """A row without a size stays 0, so that an input without a slope still shows as one."""
    return rows / np.where(sizes > 0, sizes, np.inf)[:, None]
