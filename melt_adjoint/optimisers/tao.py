"""Minimise with PETSc's TAO."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..arrays import Array
from ..errors import InputError, SolveError, suggestion
from ..options import configure
from ..ranks import Ranks
from .search import MOST_ITERATIONS, Search

#: The types that keep to bounds. Others, such as lmvm and nls, ignore them without a word.
BOUNDED_TYPES = (
    "bqnls",
    "bqnktr",
    "bqnktl",
    "bqnkls",
    "blmvm",
    "bncg",
    "bnls",
    "bntr",
    "bntl",
    "tron",
)
_NEWTON_TYPES = ("bnls", "bntr", "bntl", "tron")

_DEFAULTS = {
    "tao_type": "bqnls",
    "tao_max_it": MOST_ITERATIONS,
    # Search.accept decides when to stop.
    "tao_gatol": 0.0,
    "tao_grtol": 0.0,
    "tao_gttol": 0.0,
}
_FIRST_CHANGE = 0.1  # Of the variables, at most; from rest, their scale.
_SCALES = 1e-7, 100.0  # PETSc keeps the first step, over the gradient, within these.
_Reason = PETSc.TAO.ConvergedReason


class TaoOptimiser:
    """Runs a search with one of TAO's bounded types: by default L-BFGS (Nocedal, 1980)."""

    def __init__(self, ranks: Ranks, options: Mapping[str, Any]) -> None:
        kind = options.get("tao_type", _DEFAULTS["tao_type"])
        if kind not in BOUNDED_TYPES:
            raise InputError(
                f"solver.petsc.tao_type: '{kind}' is not a TAO type that keeps within "
                f"bounds. {suggestion(kind, BOUNDED_TYPES)}"
            )
        self._ranks = ranks
        self._settings = _defaults(kind) | dict(options)
        self._newton = kind in _NEWTON_TYPES
        self._paces = kind == "bqnls" and "tao_ls_stepinit" not in options
        self._create(0)  # Refuses a bad option before any solve.

    def _create(self, size: int) -> None:
        comm = self._ranks.comm
        self._size: int | None = size
        self._x, self._lower, self._upper = (
            PETSc.Vec().createMPI((size, None), comm=comm) for _ in range(3)
        )
        self._tao = PETSc.TAO().create(comm)
        self._options = configure(self._tao, self._settings)
        self._tao.setSolution(self._x)
        self._hessian = _Hessian()
        if self._newton:
            self._matrix = PETSc.Mat().createPython([self._x.sizes] * 2, self._hessian, comm=comm)
            self._matrix.setUp()

    def minimise(self, search: Search) -> None:
        def cost_and_gradient(tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
            trial = search.evaluate(x.array_r)
            gradient.array_w[:] = trial.gradient
            return trial.cost

        def update_hessian(tao: PETSc.TAO, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            self._hessian.times, self._hessian.added = search.hessian(x.array_r), 0.0

        def test(tao: PETSc.TAO) -> None:
            if search.accept(self._x.array_r):
                tao.setConvergedReason(_Reason.CONVERGED_USER)
            elif self._paces:
                tao.getLineSearch().setInitialStepLength(self._stride(search))

        if self._ranks.any(self._size != len(search.start)):
            self._create(len(search.start))
        tao = self._tao
        self._x.array_w[:] = search.start
        self._lower.array_w[:] = np.maximum(search.lower, PETSc.NINFINITY)
        self._upper.array_w[:] = np.minimum(search.upper, PETSc.INFINITY)
        tao.setVariableBounds((self._lower, self._upper))
        tao.setObjectiveGradient(cost_and_gradient)
        if self._newton:
            tao.setHessian(update_hessian, self._matrix)
        tao.setConvergenceTest(test)
        try:
            with self._options.inserted_options():
                tao.solve()
        except PETSc.Error as error:
            # PETSc wraps what a callback raises, and leaves its vectors locked.
            self._size = None
            raise error.__cause__ or SolveError(f"TAO failed: {error}") from None
        reason = tao.getConvergedReason()
        if reason in (
            _Reason.DIVERGED_LS_FAILURE,
            _Reason.DIVERGED_TR_REDUCTION,
            _Reason.CONVERGED_STEPTOL,
        ):
            search.line_search_failed()
        elif reason > 0 and reason != _Reason.CONVERGED_USER:
            search.optimiser_converged()

    def _stride(self, search: Search) -> float:
        """The share of its step that the line search tries first.

        TAO's first step aims at a cost of 0, which from a good plan is far off and slow to solve.
        """
        iteration, cost, *_ = self._tao.getSolutionStatus()
        size, slope = self._ranks.dot(search.start, search.start) ** 0.5, search.slope
        if iteration or not (cost and slope):
            return 1.0
        aimed = 2 * abs(cost) / slope
        return min(aimed, _FIRST_CHANGE * size or 1.0) / (slope * np.clip(aimed / slope, *_SCALES))


class _Hessian:
    """The context of a PETSc matrix that is known by its products alone."""

    times: Callable[[Array], Array]
    added = 0.0  # To the diagonal, where TAO finds negative curvature.

    def shift(self, matrix: PETSc.Mat, amount: float) -> None:
        self.added += amount

    def mult(self, matrix: PETSc.Mat, direction: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self.times(direction.array_r) + self.added * direction.array_r


def _defaults(kind: str) -> dict[str, Any]:
    if kind == "tron":
        return _DEFAULTS | {"tao_subset_type": "matrixfree", "pc_type": "none"}
    if kind in _NEWTON_TYPES:
        return _DEFAULTS | {"tao_bnk_pc_type": "none", "tao_bnk_ksp_rtol": 1e-2}
    if kind == "bqnkls":
        # Its usual update can be indefinite, and PETSc cannot invert it once it has been shifted.
        return _DEFAULTS | {"tao_bqnk_mat_type": "lmvmbfgs"}
    if kind == "bqnls":
        return _DEFAULTS | {
            "tao_bqnls_mat_lmvm_hist_size": 30,
            "tao_bqnls_mat_lmvm_scale_type": "scalar",
        }
    return _DEFAULTS
