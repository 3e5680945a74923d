"""The cells and the steps on which a case is solved, whether it gives them or leaves them open."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .products import with_places
from .schema import Case
from .schema.body import MeshSection

#: Where a run starts that is given no cells, by dimension, or no step: just enough to show a front.
_FIRST_CELLS, _FIRST_STEPS = {1: 40, 2: 64, 3: 125}, 16
_LEAST_IN_A_LAYER = 4


def _by_layer(mesh: MeshSection) -> list[int]:
    """The cells of each. Those with none of their own share what is left of the whole."""
    counts = [each.cells for each in mesh.layers or ()]
    left = (mesh.cells or [_FIRST_CELLS[1]])[0] - sum(filter(None, counts))
    share = max(left // max(counts.count(None), 1), _LEAST_IN_A_LAYER)
    return [count or share for count in counts]


@dataclass(frozen=True)
class Discretisation:
    """The keys of the same names in ``[mesh]`` and ``[time]``. A file's mesh has no ``cells``.

    The mesh stands at some ``sizes``, and any script was meshed at those in ``drawn``.
    """

    cells: tuple[int, ...] | None
    halvings: int
    step: float
    instants: tuple[float, ...]
    order: int
    refine: int = 0
    sizes: tuple[tuple[str, float], ...] = ()
    drawn: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, case: Case) -> Self:
        """The case's own, or else one to start from."""
        mesh, time = case.mesh, case.time
        cells = mesh.cells
        if mesh.size and not cells:
            # Halfway between cubes, which suit a corner, and equal counts, which suit a slab.
            roots = np.sqrt(with_places(case).mesh.size or ())
            counts = roots * (_FIRST_CELLS[len(roots)] / roots.prod()) ** (1 / len(roots))
            cells = [max(round(count), 2) for count in counts]
        if mesh.layers and not cells:
            cells = [sum(_by_layer(mesh))]
        return cls(
            tuple(cells) if cells else None,
            mesh.halvings or 0,
            time.step or time.end / _FIRST_STEPS,
            tuple(time.instants or ()),
            time.order or (2 if case.accuracy else 1),
            mesh.refine,
        )

    @classmethod
    def recalled(cls, stored: dict[str, Any]) -> Self:
        """From its fields, as JSON has kept them."""
        lists: dict[str, Any] = {
            key: tuple(value) for key, value in stored.items() if isinstance(value, list)
        }
        pairs: dict[str, Any] = {
            key: tuple(map(tuple, stored.get(key, ()))) for key in ("sizes", "drawn")
        }
        return cls(**stored | lists | pairs)

    def at(self, sizes: Mapping[str, float], *, is_drawn: bool = False) -> Self:
        """With the mesh moved to some sizes, or made anew for them."""
        pairs = tuple((name, float(value)) for name, value in sizes.items())
        return replace(self, sizes=pairs, drawn=pairs if is_drawn else self.drawn)

    def with_finer_cells(self, halvings: int = 1) -> Self:
        if self.cells is None:
            return replace(self, halvings=self.halvings + halvings)
        return replace(self, cells=tuple(count * 2**halvings for count in self.cells))

    def with_shorter_steps(self, times: np.ndarray, halvings: int = 1) -> Self:
        """With each step between these times cut into equal parts."""
        parts = 2**halvings
        inner = times[:-1, None] + np.diff(times)[:, None] * np.arange(1, parts) / parts
        # Rounded as the ends of whole steps are, for formulas such as `t <= 0.15`.
        ends = {*times[1:].tolist(), *(float(f"{time:.15g}") for time in inner.flat)}
        later = (instant for instant in self.instants if instant > times[-1])
        return replace(self, step=self.step / parts, instants=tuple(sorted({*ends, *later})))

    def applied(self, case: Case) -> Case:
        mesh: dict[str, Any] = {
            "cells": self.cells and list(self.cells),
            "halvings": self.halvings or None,
        }
        mesh["refine"] = self.refine
        if case.mesh.layers and self.cells:
            counts = np.array(_by_layer(case.mesh))
            ends = np.rint(np.cumsum(counts) * self.cells[0] / counts.sum())
            pairs = zip(case.mesh.layers, np.maximum(np.diff(ends, prepend=0), 1), strict=True)
            mesh["layers"] = [each.model_copy(update={"cells": int(n)}) for each, n in pairs]
        time = {"step": self.step, "instants": list(self.instants) or None, "order": self.order}
        time = {} if case.time.steady else time
        sections = {"mesh": case.mesh.model_copy(update=mesh)}
        return case.model_copy(update={**sections, "time": case.time.model_copy(update=time)})
