"""The nonlinear program of a layout: its variables, then any plan's, over the one rollout."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import firedrake as fd
import numpy as np
import scipy.sparse

from ...arrays import Array, read, write
from ...linear.recycling import FEWEST_FOR_RECYCLING
from ...optimisers.program import (
    Constraint,
    Evaluation,
    FeasibleSet,
    NonlinearProgram,
    QuadraticModel,
    Regularisation,
)
from ...steps.stepper import Stepper
from ..schedule import Schedule
from ..shooting.rollout import CONDUCTING, FILL
from .density import Density, Sharpness
from .designer import Designer
from .region import DesignRegion
from .skeleton import Skeleton

_NOISE, _SEARCHED_TO = 1e-7, 5e-3
SHARE = "share"


class CellMap:
    """Between values in a region's cells and the fields of a stepper's layout."""

    def __init__(self, region: DesignRegion, stepper: Stepper) -> None:
        layout, self._ranks = stepper.problem.layout, stepper.symbols.ranks
        assert layout is not None
        self._fields = {FILL: layout.fill, CONDUCTING: layout.conducting}
        cells, self._count = layout.fill.function_space(), len(region.cells)
        within = stepper.problem.regions[-1].cells
        self._own = read(fd.Function(cells).interpolate(fd.as_ufl(within))) > 0.5
        axes = fd.SpatialCoordinate(cells.mesh())
        centres = np.transpose([read(fd.Function(cells).interpolate(axis)) for axis in axes])
        self._places = region.tree.closest(centres[self._own])[1]

    def put(self, fill: Array, conducting: Array) -> None:
        for field, values in zip(self._fields.values(), (fill, conducting), strict=True):
            spread = np.zeros(len(self._own))
            spread[self._own] = values[self._places]
            write(field, spread)

    def gathered(self, gradients: Mapping[str, Array]) -> Array:
        """A row for each of the two fields. Collective."""
        found = np.zeros((2, self._count))
        for row, name in enumerate(self._fields):
            found[row, self._places] = gradients[name][self._own] if name in gradients else 0
        return self._ranks.total(found)


class LayoutProgram(NonlinearProgram):
    """For one or more products, the nominal one first, each of which must keep the limits.

    Call `begin` before a search, and again for other steps.
    """

    shape: Density | Skeleton
    sharpness: Sharpness
    latest: Evaluation
    #: How much a smooth aim is rounded, as a share of the way or of the span.
    rounding = 0.1

    def __init__(self, designers: Sequence[Designer], region: DesignRegion) -> None:
        self._designers, self.aim = designers, designers[0].aim
        self.ranks = designers[0].stepper.symbols.ranks
        self._maps = [CellMap(region, each.stepper) for each in designers]
        #: The runs so far, of all products.
        self.simulations = 0
        self._span, self._shares = 0.0, region.volumes / region.allowed

    def begin(self, times: Sequence[float], schedule: Schedule | None, cells: Array) -> Array:
        """Take these steps from now on. Returns the plan's variables nearest a schedule."""
        self.problems = [each.problem(times) for each in self._designers]
        problem, self._span = self.problems[0], 0.0
        if not problem.size:
            return np.zeros(0)
        if schedule is None:
            plan = problem.variables(problem.space.first_guess[None], np.inf)
        else:
            plan = problem.variables_of(schedule, float(schedule.times[-1]))
        self._maps[0].put(cells, cells**3)
        problem.calibrate(plan)
        self.simulations += 1
        return np.clip(plan, problem.feasible_set.lower, problem.feasible_set.upper)

    def bound(self) -> None:
        """Work out the feasible set, once there is a `shape`."""
        count, problem, own = self.shape.size, self.problems[0], self.shape.feasible_set
        self.feasible_set, self.regularisation = own, None
        if not problem.size:
            return

        def widened(matrix: scipy.sparse.sparray) -> scipy.sparse.sparray:
            return scipy.sparse.hstack(
                [scipy.sparse.csr_array((matrix.shape[0], count)), matrix]
            ).tocsr()

        plan = problem.feasible_set
        lower, upper, scales, shares = (
            np.r_[getattr(own, key), getattr(plan, key)]
            for key in ("lower", "upper", "scales", "shares")
        )
        rates = None if plan.rates is None else widened(plan.rates)
        self.feasible_set = FeasibleSet(lower, upper, scales, shares, rates, plan.greatest_rates)
        if (term := problem.regularisation) is not None:
            self.regularisation = Regularisation(widened(term.matrix), term.offsets)

    def split(self, x: Array) -> tuple[Array, Array]:
        """The layout's variables, and the plan's."""
        return x[: self.shape.size], x[self.shape.size :]

    def evaluate(self, x: Array) -> Evaluation:
        layout, plan = self.split(x)
        fill, conducting = self.shape(layout, self.sharpness)
        with self._inexactly():
            found = self.of_cells(fill, conducting, plan)
        if not self.shape.keeps_share:
            self._by_fill = self._shares / (used := self._shares @ fill)
            excess = Constraint(np.log([[used]]), 1.0)
            found = replace(found, constraints={**found.constraints, SHARE: excess})
        self.latest = found
        return found

    def gradient(self, multipliers: Mapping[str, Array]) -> Array:
        with self._inexactly():
            (by_fill, by_conducting), by_plan = self.by_cells(multipliers)
        if SHARE in multipliers:
            by_fill = by_fill + multipliers[SHARE].item() * self._by_fill
        return np.r_[self.shape.pulled_back(by_fill, by_conducting), by_plan]

    def _inexactly(self) -> ExitStack:
        """Where the linear solver iterates, it need give no more digits than a search can use."""
        stack = ExitStack()
        for stepper in (each.stepper for each in self._designers):
            if stepper.gains_by_inexact_solves or stepper.space.dim() >= FEWEST_FOR_RECYCLING:
                stack.enter_context(stepper.heat_step.inexactly(_SEARCHED_TO))
        return stack

    def model(self, x: Array) -> QuadraticModel:
        raise NotImplementedError("a layout has too many variables for tangents")

    def of_cells(self, fill: Array, conducting: Array, plan: Array) -> Evaluation:
        """Of any layout, such as a crisp one."""
        found, aims, constraints = [], [], {}
        for place, (problem, cells) in enumerate(zip(self.problems, self._maps, strict=True)):
            cells.put(fill, conducting)
            self.simulations += 1
            found.append(own := problem.evaluate(plan))
            for name, each in own.constraints.items():
                if self.aim is None or self.aim.are_limits or not self.aim.sign_of(name):
                    constraints[f"{place}:{name}"] = each
            if self.aim is not None:
                times = np.array([stage.time for stage in problem.latest.stages])
                aims.append(self.aim(own.constraints, times, self._rounding(own), self.ranks))
        if self.aim is None:
            self._pulls: dict[str, Array] = {}
            return replace(found[0], constraints=constraints, noise=_NOISE * found[0].size)
        worst = max(range(len(aims)), key=lambda place: aims[place][0])
        value, slopes = aims[worst]
        self._pulls = {f"{worst}:{name}": slope / self._span for name, slope in slopes.items()}
        return Evaluation(value / self._span, constraints, 1.0, _NOISE)

    def _rounding(self, found: Evaluation) -> float:
        """A peak counts against the span of its values in the first run with these steps."""
        assert self.aim is not None
        if not self._span:
            own = [c.values for name, c in found.constraints.items() if self.aim.sign_of(name)]
            is_peak = not (self.aim.is_arrival or self.aim.are_limits)
            self._span = (float(np.ptp(self.ranks.span(own[0]))) if is_peak else 0.0) or 1.0
        return self.rounding * self._span

    def by_cells(self, multipliers: Mapping[str, Array]) -> tuple[Array, Array]:
        """The gradient at the latest run: by the fill and the conducting, and by the plan."""
        weights, by_cells, by_plan = dict(self._pulls), [], []
        for name, values in multipliers.items():
            weights[name] = weights.get(name, 0) + values
        for place, (problem, cells) in enumerate(zip(self.problems, self._maps, strict=True)):
            own = {n.partition(":")[2]: w for n, w in weights.items() if n.startswith(f"{place}:")}
            if not place or self.ranks.any(any(each.any() for each in own.values())):
                by_plan.append(problem.own_gradient(own, with_cost=not place))
                by_cells.append(cells.gathered(problem.by_layout))
        return np.sum(by_cells, axis=0), np.sum(by_plan, axis=0)

    @property
    def ended(self) -> float:
        """When the longest of the latest runs did."""
        return max(each.latest.stages[-1].time for each in self.problems)
