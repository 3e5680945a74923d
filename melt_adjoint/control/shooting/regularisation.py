"""A price on a ragged plan that needs no tuning, because it follows from the problem's own scales.

A front tells little about quick changes of the heat, and what it tells is mixed with the ripple of
its passing from node to node. So a change is priced by how far it would move the front, such that
what happens within the time of crossing a cell is smoothed, and nothing slower. Any other goal gets
just enough of a price to pick the calmest of the plans that are equally good.
"""

import numpy as np

from ...arrays import Array
from ..variables.control_space import Basis, Knobs
from .objective import Sums

_CELLS = 1.0  # The front's travel over which curvature is smoothed.
_CELLS_OF_SLOPE = 0.5
_ALONG_THE_BOUNDARY = 0.1
_TIE_BREAK = 1e-3  # Of the cost, for one jump across a channel's whole range.


def smoothing(
    knobs: Knobs,
    basis: Basis,
    sums: Sums,
    shifts: list[Array],
    scales: Array,
    times: list[float],
    size: float,
) -> tuple[Array, Array]:
    """Rows and offsets. ``shifts`` raise each group of channels by 1; ``size`` is the cost's."""
    duration, step = times[-1] - times[0], times[1] - times[0]
    crossing = float(np.clip(duration / max(sums.travel, 1e-9), step, max(duration / 10, step)))
    parts = []
    for group, shift in zip(knobs.groups, shifts, strict=True):
        gain = np.sqrt(max(float(shift @ sums.hessian @ shift), 0) / len(group))
        pace = np.sqrt(3) * gain / duration**1.5 if sums.travel else 0.0
        calm = np.sqrt(2 * _TIE_BREAK * size * step / len(group)) / scales[shift > 0][0]
        weights = {
            1: pace * (_CELLS_OF_SLOPE * crossing) ** 2 or calm,
            2: pace * (_CELLS * crossing) ** 3,
        }
        for index in group:
            for order, weight in weights.items():
                rows, offsets = basis.differences(index, order)
                parts.append(weight * np.c_[rows, offsets])
        if len(knobs.bending) and group is knobs.groups[-1]:
            variables = np.array([basis.courses[index].variables for index in group]).T
            weight = _ALONG_THE_BOUNDARY * gain if sums.travel else calm / np.sqrt(step)
            for of_a_step in variables:
                rows = np.zeros((len(knobs.bending), basis.size + 1))
                rows[:, of_a_step] = weight / np.sqrt(len(variables)) * knobs.bending
                parts.append(rows)
    stacked = np.vstack(parts)
    return stacked[:, :-1], stacked[:, -1]
