"""From a figure on ever finer meshes and steps, its exact value and a bound on its error.

The method is Richardson's extrapolation (Phil. Trans. R. Soc. A 210, 1911) at the observed order,
with a factor of safety as in Roache's grid convergence index (J. Fluids Eng. 116, 1994).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

_SLOWEST = 0.8  # A change that is more than this share of the one before is not dying away.
_NEGLIGIBLE = 2e-3
_ROUNDING = 1e-11
_SAFETY = 1.2
_ALONE = 0.75  # With this share of the error, a cause can halve it alone.


@dataclass(frozen=True)
class ErrorEstimate:
    """A figure, its extrapolated value, and a bound on its error; None claims no bound."""

    value: float
    best: float
    error: float | None
    cause: Literal["mesh", "step"] | None
    #: By what to multiply the cells' size and the step, to halve the error.
    cells: float = 1.0
    step: float = 1.0


def extrapolate(values: Sequence[float], shorter_steps: float, size: float) -> ErrorEstimate:
    """Each of ``values`` has the cells and the step halved; ``shorter_steps``, the step alone.

    The changes are taken to fall geometrically. A front makes them wobble, so the bound also holds
    all of the last change and half of the one before. ``size`` is the scale of the figure.
    """
    value, changes = values[0], np.diff(values)
    by_step, by_mesh = shorter_steps - value, values[1] - shorter_steps
    sizes = np.r_[abs(by_step) + abs(by_mesh), np.abs(changes[1:])]  # The two may cancel.
    last, rounding = sizes[-1], _ROUNDING * max(size, abs(value))
    if sizes.max() <= rounding:
        return ErrorEstimate(value, values[-1], rounding, None)
    rest, doubt = changes[-1], 2 * last  # Of first order, if nothing tells.
    if len(changes) > 1:
        expected = (sizes[:-1] * _SLOWEST ** np.arange(len(sizes) - 1, 0, -1)).max()
        if last > expected and last > _NEGLIGIBLE * size:
            return ErrorEstimate(
                value, values[-1], None, "mesh" if abs(by_mesh) > abs(by_step) else "step"
            )
        ratio = changes[-1] / changes[-2] if changes[-2] else -1
        ratio = min(max(ratio, 0.25), 0.7) if ratio > 0 else 0
        rest = changes[-1] * ratio / (1 - ratio)
        doubt = max(last * (4 if last > expected else 1), abs(rest), sizes[-2] / 2)
    best = float(values[-1] + rest)
    error = float(_SAFETY * abs(best - value) + doubt + rounding)
    of_step = abs(2 * by_step)
    share = of_step / (of_step + max(abs(best - value - 2 * by_step), abs(by_mesh)))
    if share >= _ALONE:
        return ErrorEstimate(value, best, error, "step", step=1 - 0.5 / share)
    if 1 - share >= _ALONE:
        return ErrorEstimate(value, best, error, "mesh", cells=1 - 0.5 / (1 - share))
    return ErrorEstimate(value, best, error, "step" if share > 0.5 else "mesh", 0.5, 0.5)
