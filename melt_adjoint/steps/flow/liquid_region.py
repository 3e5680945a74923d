"""Where the flow has to be solved: in the cells that hold some liquid."""

from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from ...arrays import Mask, write
from ...physics.flow import FlowEquation
from ...taping.symbols import Symbols, terminals
from ...taping.values import Memo, Point
from ...upstream import assembler_within, some_cells, sum_over_ranks

_TRACE = 1e-3  # With less liquid than this, the drag is within a thousandth of a solid's.


class LiquidRegion:
    """Confines the flow's unknowns and assembly to the cells that hold some liquid.

    In the solid, the drag would leave a hundred-millionth of the liquid's speed.
    """

    def __init__(self, equation: FlowEquation, symbols: Symbols) -> None:
        self._equation, self._symbols = equation, symbols
        self._solid = fd.Function(equation.old_solid.function_space())
        self._counts = [fd.Function(part.collapse()) for part in equation.space.subspaces]
        self._extent = Memo(symbols.ranks, [equation.old_solid], self._find_extent)

    def free(self, at: Point) -> Mask:
        """Which of the flow's values are unknown. All others are zero."""
        return self._extent(at)[0]

    def assembler(self, form: ufl.Form) -> Callable[[Point], Any]:
        """From a point to the form's tensor, which is right at the free values alone."""
        inputs, within = terminals(form), cache(lambda: assembler_within(form))

        @no_annotations
        def assemble(at: Point) -> Any:
            with self._symbols.loaded(at, inputs):
                return within()(self._extent(at)[1])

        return assemble

    def _find_extent(self, at: Point) -> tuple[Mask, Any]:
        """The free values, and the cells that touch them."""
        solid = write(self._solid, at[self._equation.old_solid])
        is_wet = self._equation.melts & (_at_corners(solid).min(axis=0) < 1 - _TRACE)
        touched = []
        for count in self._counts:
            marks = np.zeros_like(count.dat.data_ro_with_halos)
            marks[count.cell_node_map().values[is_wet]] = 1
            touched.append(sum_over_ranks(count, marks).ravel() > 0)
        is_near = _at_corners(write(self._solid, touched[1].astype(float))).any(axis=0)
        cells = some_cells(self._symbols.space.mesh(), is_near)
        return np.concatenate(touched) & ~self._equation.no_slip, cells


def _at_corners(function: fd.Function) -> Any:
    """A column for each cell."""
    return function.dat.data_ro_with_halos[np.ascontiguousarray(function.cell_node_map().values.T)]
