"""Flow and heat by GMRES, where one factorisation would be too large. The heat is eliminated."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..arrays import Array, Mask, Sparse
from ..errors import SolveError
from ..options import configure
from .commutator import Commutator
from .coupled import PIVOTING, Blocks
from .ksp import MatrixSolver, subset

_TOLERANCE, _ROUGH = 1e-10, 1e-2
_GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 200, "ksp_max_it": 1000}


class SplitSolver:
    """Solves for flow and heat by GMRES (Saad and Schultz, 1986) on the flow's Schur complement.

    Call `update` first. A flow is the components of some ``velocities``, and then pressures.
    """

    def __init__(self, free: Mask, velocities: int, dimension: int) -> None:
        places = np.flatnonzero(free)
        self._is_velocity, self._has_pressure = places < velocities, free[velocities:]
        self._components = [
            self._is_velocity & (places % dimension == axis) for axis in range(dimension)
        ]
        self._is_set_up = False

    def update(self, blocks: Blocks, superheat: Array) -> None:
        """``superheat`` is the heat that a volume of liquid takes with it from each node."""
        self.destroy()
        self._flow = Sparse(blocks.flow)
        # An iterate's divergence would make heat, and GMRES take ten times the iterations. Adding
        # a multiple of each node's continuity to its heat equation cancels that.
        self._mixing = self._from_pressures(blocks, superheat)
        heat_by_flow = self._mixing.mat.matMult(blocks.flow)
        heat_by_flow.axpy(1.0, blocks.heat_by_flow, PETSc.Mat.Structure.UNKNOWN)
        self._heat_by_flow = Sparse(heat_by_flow)
        self._flow_by_heat = blocks.flow_by_heat and Sparse(blocks.flow_by_heat)
        self._commutator = Commutator(self._flow, self._components)
        self._heat = MatrixSolver(blocks.heat, 1, PIVOTING, symmetric=False)
        self._is_set_up = True

    def _from_pressures(self, blocks: Blocks, factors: Array) -> Sparse:
        starts = np.r_[0, np.cumsum(self._has_pressure)].astype(PETSc.IntType)
        columns = subset(blocks.flow, ~self._is_velocity).indices
        entries, like = (starts, columns, factors[self._has_pressure]), blocks.heat_by_flow
        return Sparse(PETSc.Mat().createAIJ(like.sizes, csr=entries, comm=like.comm))

    def solve(
        self, flow: Array, heat: Array, *, transposed: bool, rough: bool
    ) -> tuple[Array, Array]:
        if flow.ndim == 2:
            rows = zip(flow, heat, strict=True)
            found = [self.solve(*row, transposed=transposed, rough=rough) for row in rows]
            return np.array([row[0] for row in found]), np.array([row[1] for row in found])
        if not transposed:
            return self._solve_mixed(flow, heat + self._mixing.times(flow), transposed, rough)
        flow, heat = self._solve_mixed(flow, heat, transposed, rough)
        return flow + self._mixing.times(heat, transposed=True), heat

    def _solve_mixed(
        self, flow: Array, heat: Array, transposed: bool, rough: bool
    ) -> tuple[Array, Array]:
        sides = [self._heat_by_flow, self._flow_by_heat]
        to_heat, to_flow = sides[::-1] if transposed else sides

        def warmth(change: Array, load: Array) -> Array:
            if to_heat is not None:
                load = load - to_heat.times(change, transposed=transposed)
            return self._heat.solve(load, transposed=transposed)

        def force(warming: Array) -> Array | float:
            return 0 if to_flow is None else to_flow.times(warming, transposed=transposed)

        def product(change: Array) -> Array:
            own = self._flow.times(change, transposed=transposed)
            return self._commutator.weights * (own + force(warmth(change, np.zeros_like(heat))))

        load = self._commutator.weights * (flow - force(warmth(np.zeros_like(flow), heat)))
        flow = self._iterate(product, load, _ROUGH if rough else _TOLERANCE, transposed=transposed)
        return flow, warmth(flow, heat)

    def _iterate(
        self, product: Callable[[Array], Array], load: Array, tolerance: float, *, transposed: bool
    ) -> Array:
        comm, (given, found) = self._flow.mat.comm, self._flow.mat.createVecs()
        shell = PETSc.Mat().createPython(self._flow.mat.getSizes(), _Action(product), comm=comm)
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(shell.setUp())
        configure(ksp, _GMRES | {"ksp_rtol": tolerance, "pc_type": "python"})
        ksp.pc.setPythonContext(_Action(lambda rest: self._estimate(rest, transposed=transposed)))
        given.setArray(load)
        ksp.solve(given, found)
        has_converged = ksp.is_converged
        ksp.destroy()
        if not has_converged:
            raise SolveError("the linear solver of the flow did not converge")
        return found.array_r.copy()

    def _estimate(self, residual: Array, *, transposed: bool) -> Array:
        commutator = self._commutator
        return commutator.estimate(residual / commutator.weights, transposed=transposed)

    def destroy(self) -> None:
        if self._is_set_up:
            self._commutator.destroy()
            self._heat.destroy()
        self._is_set_up = False


class _Action:
    """A function of arrays as a PETSc matrix, or as a preconditioner."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def mult(self, _: Any, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.setArray(self._function(given.array_r))

    apply = mult
