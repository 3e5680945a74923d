"""The quadratic program of one Gauss-Newton step, solved by PIQP (Schwan et al., 2023)."""

from contextlib import suppress

import numpy as np
import piqp

from ..arrays import Array
from ..errors import SolveError
from .program import LinearConstraints

#: Rounding may keep a badly scaled program from the first.
_TOLERANCES = (1e-9, 1e-7)
_LEAST_COST = 1e-10


def best_step(
    gradient: Array,
    hessian: Array,
    soft: LinearConstraints,
    prices: Array,
    hard: tuple[Array, Array, Array],
    box: tuple[Array, Array],
) -> Array | None:
    """Minimise the quadratic, plus each group's price times its excess. None if it is not solved.

    The step stays within the box, and ``hard`` holds a matrix and the bounds on its product.
    """
    if not all(np.isfinite(part).all() for part in (gradient, hessian, soft.values, soft.jacobian)):
        raise SolveError(
            "the cost or a limit overflows. Give each input a min and a max that it could really "
            "take."
        )
    low, high = box
    is_free = high > low
    size, step = np.where(is_free, np.maximum(-low, high), 0)[is_free], np.where(is_free, 0, low)
    if not is_free.any():
        return step
    slopes, values = soft.jacobian[:, is_free] * size, soft.values + soft.jacobian @ step
    # A row matters only if, somewhere in the box, it is above all that its group is sure to reach.
    reach, least = np.abs(slopes).sum(axis=1), np.zeros(len(prices))
    np.maximum.at(least, soft.groups, values - reach)
    matters = values + reach >= least[soft.groups]
    used, groups = np.unique(soft.groups[matters], return_inverse=True)
    count, extra = len(size), len(used)

    slope = (gradient + hessian @ step)[is_free] * size
    curvature = np.zeros((count + extra, count + extra), order="F")
    curvature[:count, :count] = _convex(hessian[np.ix_(is_free, is_free)] * np.outer(size, size))
    # Each group's unknown is its excess over what is sure, in units of what the step can change.
    units = np.full(extra, 1e-12)
    np.maximum.at(units, groups, reach[matters])
    rows = np.hstack([slopes[matters] / units[groups, None], -np.eye(extra)[groups]])
    room = (least[used][groups] - values[matters]) / units[groups]
    matrix, lowest, highest = hard[0][:, is_free] * size, *(b - hard[0] @ step for b in hard[1:])
    norms = np.abs(matrix).max(axis=1, initial=0)
    moves = norms > 0
    linear = np.r_[slope, prices[used] * units]
    # Between the size of the cost and that of the prices, if there is a cost.
    own, most = np.abs(slope).max() + np.abs(curvature).max(), np.abs(linear).max()
    scale = np.sqrt(max(own, _LEAST_COST * most) * max(most, _LEAST_COST * own)) or 1.0

    solver = piqp.DenseSolver()
    bounded = np.hstack([matrix[moves] / norms[moves, None], np.zeros((moves.sum(), extra))])
    solver.setup(
        curvature / scale,
        linear / scale,
        G=np.asfortranarray(np.vstack([rows, bounded])),
        h_l=np.r_[np.full(len(rows), -np.inf), lowest[moves] / norms[moves]],
        h_u=np.r_[room, highest[moves] / norms[moves]],
        x_l=np.r_[low[is_free] / size, np.zeros(extra)],
        x_u=np.r_[high[is_free] / size, np.full(extra, np.inf)],
    )
    for tolerance in _TOLERANCES:
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
        if solver.solve() == piqp.PIQP_SOLVED:
            step[is_free] = solver.result.x[:count] * size
            return np.clip(step, low, high)
    return None


def _convex(matrix: Array) -> Array:
    """A user's own term may bend the wrong way."""
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(matrix + (1e-13 * np.abs(matrix).max() + 1e-300) * np.eye(len(matrix)))
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T
