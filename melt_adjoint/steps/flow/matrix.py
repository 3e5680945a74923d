"""The residuals of flow and heat together, and their Jacobian, ready to be solved with."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ...arrays import Array, Mask, read
from ...errors import SolveError
from ...linear.coupled import Blocks, CoupledFactors
from ...linear.ksp import subset
from ...linear.low_rank import LowRank
from ...linear.saddle import SplitSolver
from ...physics.flow import FlowEquation
from ...taping.forms.assembly import assembled
from ...taping.forms.functional import differentiate
from ...taping.nodal.functions import NodalFunction
from ...taping.symbols import terminals
from ...taping.values import Memo, Point
from ..heat.step import HeatStep
from .liquid_region import LiquidRegion

#: By dimension, the most free values of a flow that are factorised.
MOST_FACTORISED = {2: np.inf, 3: 5_000}
_ROUGHLY = 0.5


class FlowMatrix:
    """Assembles and factorises the coupled system of flow and heat.

    It holds the flow's free values alone. A Dirichlet value of the enthalpy has a row of its own.
    """

    def __init__(
        self,
        heat: HeatStep,
        equation: FlowEquation,
        lagrangian: ufl.Form,
        multiplier: fd.Function,
        temperature: fd.Function,
    ) -> None:
        self._heat, self._temperature = heat, temperature
        self._ranks, self._dimension = heat.symbols.ranks, heat.linear.dimension
        self._velocities = equation.flow.dat[0].data_ro.size
        self._superheat = NodalFunction(heat.symbols.adopt(equation.superheat), heat.symbols)
        self.liquid = LiquidRegion(equation, heat.symbols)
        self._flow_residual = self.liquid.assembler(differentiate(lagrangian, multiplier))
        self._heat_residual = assembled(differentiate(lagrangian, heat.multiplier), heat.symbols)
        pairs = (
            (multiplier, equation.flow),
            (multiplier, temperature),
            (heat.multiplier, equation.flow),
        )
        forms = [differentiate(differentiate(lagrangian, row), column) for row, column in pairs]
        self._blocks = [None if form.empty() else self.liquid.assembler(form) for form in forms]
        self._free = ~equation.no_slip
        self._solver: CoupledFactors | SplitSolver | None = None
        self._feedback: LowRank | None = None
        reads = [symbol for symbol in heat.form.inputs if symbol is not heat.multiplier]
        reads += terminals(*(form for form in forms if not form.empty()))
        self.factorise = Memo(self._ranks, dict.fromkeys(reads), self._factorise)

    def residuals(self, at: Point) -> tuple[Array, Array]:
        """Of the flow and the heat, at a closed point whose fixed enthalpies are right."""
        heat = self._heat_residual(at).copy()
        heat[self._heat.fixed] = 0
        return read(self._flow_residual(at)), heat

    def _factorise(self, at: Point) -> None:
        blocks = self._assemble(at, free := self.liquid.free(at))
        if self._solver is None or self._ranks.any(free != self._free):
            self._discard_solver()
            self._free, self._solver = free, CoupledFactors()
            if self._ranks.sum(free) > MOST_FACTORISED[self._dimension]:
                self._solver = SplitSolver(free, self._velocities, self._dimension)
        self._feedback = self._feedback and self._feedback.after(int(free.sum()))
        superheat = np.array(self._superheat(at))
        superheat[self._heat.fixed] = 0
        self._solver.update(blocks, superheat)

    def _assemble(self, at: Point, free: Mask) -> Blocks:
        blocks: list[PETSc.Mat] = [block and block(at).petscmat for block in self._blocks]
        by_flow, by_temperature, heat_by_flow = blocks
        heat = self._heat_by_enthalpy(at)
        flow, nodes = subset(by_flow, free), subset(heat, np.ones(heat.local_size[0], dtype=bool))
        by_enthalpy = by_temperature and by_temperature.createSubMatrix(flow, nodes)
        if by_enthalpy:
            slope = self._heat.form.closures.slope(at, self._temperature, self._heat.outputs[0])
            _scale(by_enthalpy, slope)
        heat_by_flow = heat_by_flow.createSubMatrix(nodes, flow)
        for matrix, diagonal in ((heat_by_flow, 0), (heat, 1)):
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            matrix.zeroRows(nodes.indices[self._heat.fixed], diagonal)
        return Blocks(by_flow.createSubMatrix(flow, flow), by_enthalpy, heat_by_flow, heat)

    def _heat_by_enthalpy(self, at: Point) -> PETSc.Mat:
        jacobian = self._heat.jacobian(at)
        self._feedback = jacobian.feedback
        heat, *others = (_scale(matrix.mat.copy(), slope) for matrix, slope in jacobian.couplings)
        for part in others:
            heat.axpy(1.0, part, PETSc.Mat.Structure.UNKNOWN)
            part.destroy()
        diagonal = heat.createVecLeft()
        diagonal.setArray(jacobian.diagonal)
        heat.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return heat

    def solve(
        self, flow: Array, heat: Array, *, transposed: bool = False, rough: bool = False
    ) -> tuple[Array, Array]:
        """The loads may be batches of rows. ``rough`` is for a caller that iterates itself."""
        load, flow = np.concatenate([flow[..., self._free], heat], axis=-1), np.zeros_like(flow)
        solver, slack = self._solve_sparse, _ROUGHLY * rough
        try:
            if self._feedback is None:
                found = solver(load, transposed=transposed, slack=slack)
            else:
                found = self._feedback.solve(solver, load, transposed=transposed, slack=slack)
        except SolveError:
            self._discard_solver()
            self.factorise.forget()
            raise
        flow[..., self._free], heat = np.split(found, [self._free.sum()], axis=-1)
        return flow, heat

    def _solve_sparse(self, load: Array, *, transposed: bool, slack: float) -> Array:
        assert self._solver is not None
        flow, heat = np.split(load, [self._free.sum()], axis=-1)
        found = self._solver.solve(flow, heat, transposed=transposed, rough=bool(slack))
        return np.concatenate(found, axis=-1)

    def _discard_solver(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None


def _scale(matrix: PETSc.Mat, columns: Array | None) -> PETSc.Mat:
    factors = matrix.createVecRight()
    factors.setArray(columns)
    matrix.diagonalScale(R=factors)
    return matrix
