"""Find a crisp layout by continuation: from a smooth grey design, through ever sharper ones."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...errors import SolveError
from ...optimisers.program import Deadline, Evaluation
from ...physics.layout import conducts_better
from ...readers.meshes.cell_list import Integers
from ..goals.limits import TOLERANCE
from ..schedule import Schedule
from .branches import Tree
from .crisp import Balls
from .density import Density
from .designer import Designer
from .phases import BARS, GREY, PHASES, SHARP, Phase
from .program import SHARE, LayoutProgram
from .region import Border, DesignRegion
from .rivals import Rivals
from .skeleton import Skeleton, stride_of

_GRAFTINGS = 2  # The first phase of bars is taken for the grey design's, and after each of these.
_MENDING_RUNS = 24
_BREACH = 10.0  # What a limit that is broken by its whole range counts, against the cost.
_MOST_MARGIN = 0.03  # That one crisp design may add.
_EXACT = 2e-3  # The rounding with which crisp designs are compared.
#: Until the arrival or the end: the steps of a search, and those of a crisp design's run.
_STEPS, _FINER_STEPS = 24, 60
_ROOM = 1.6  # A run may go on for so many times as long as the last took to arrive.
_SURVEYS = 4
_FIRST_LEVEL, _ROUGHNESS = 0.4, 0.1  # Of the first variables. The second breaks any symmetry.


@dataclass
class Progress:
    """All that a search has found, from which it can go on."""

    roots: list[Border]
    #: When a run arrives or ends.
    horizon: float
    x: Array = field(default_factory=lambda: np.zeros(0))
    #: Of the joints, once the variables are a skeleton's.
    parents: Integers | None = None
    schedule: Schedule | None = None
    #: The grey design after each phase.
    greys: list[Array] = field(default_factory=list)
    best: Mask | None = None
    rival: Mask | None = None
    rival_name: str = ""
    #: By a bound's name, the share of its range by which the grey design keeps clear of it.
    margins: dict[str, float] = field(default_factory=dict)
    simulations: int = 0


class _Branching(NamedTuple):
    """Where a phase has got to from one tree, and what a share of the material is worth there."""

    progress: Progress
    grey: Array
    run: Evaluation
    price: float


class RunCount(Deadline):
    """Ends a search after so many runs, and not by the clock, so a case always gives the same."""

    def __init__(self, program: LayoutProgram, runs: int) -> None:
        self._program, self._last = program, program.simulations + runs * len(program.problems)

    def is_near(self) -> bool:
        return self._program.simulations >= self._last


class LayoutSearch:
    """``steps`` gives the times of a run until some time, in steps of about some length."""

    def __init__(
        self,
        designers: Sequence[Designer],
        region: DesignRegion,
        end: float,
        steps: Callable[[float, float], list[float]],
        progress: Progress | None = None,
    ) -> None:
        self._designers, self._region, self._end, self._steps = designers, region, end, steps
        self._program = program = LayoutProgram(designers, region)
        self._optimiser, problem = designers[0].by_adjoint, designers[0].stepper.problem
        *hosts, own = (each.material for each in problem.regions)
        self._conducts = any(conducts_better(own, host) for host in hosts)
        region.open(
            [side.number for side in problem.sides if side.fields or side in problem.controlled]
        )
        self.progress = found = progress or self._surveyed()
        program.simulations = max(program.simulations, found.simulations)
        region.roots = np.isin(region.borders, found.roots) & self._conducts
        self._balls = Balls(region)
        if found.parents is None:
            program.shape = Density(region, conducts_better=self._conducts)
        else:
            program.shape = Skeleton(region, found.parents)

    @property
    def is_done(self) -> bool:
        return len(self.progress.greys) >= PHASES

    def advance(self) -> None:
        """Take the next phase, and after the last hold the result against its rivals."""
        region, greys = self._region, self.progress.greys
        if not (place := len(greys)):
            noise = np.random.default_rng(0).uniform(-1, 1, self._program.shape.size)
            self.progress.x = _FIRST_LEVEL + _ROUGHNESS * noise
        has_bars = place == len(GREY) and region.roots.any() and region.dimension > 1
        tree = self._balls.skeleton(greys[-1].astype(float)) if has_bars else None
        grey = self._improved(self._phase(place)) if tree is None else self._best_branching(tree)
        if place >= len(GREY):
            self._compare(grey, has_rivals=place == PHASES - 1)
        greys.append(grey.astype(np.float32))
        self.progress.simulations = self._program.simulations

    def mend(self, excesses: Mapping[str, float]) -> None:
        """Search on with margins for these excesses, which a run of the best design has shown."""
        margins = self.progress.margins
        for name, excess in excesses.items():
            margins[name] = margins.get(name, 0) + 1.5 * excess + TOLERANCE
        self._compare(self._improved(replace(self._phase(-1), runs=_MENDING_RUNS)), excesses)
        self.progress.simulations = self._program.simulations

    def _phase(self, place: int) -> Phase:
        return (*GREY, *(SHARP if self.progress.parents is None else BARS))[place]

    def _surveyed(self) -> Progress:
        """From an even mixture: how long the job takes, and where the material does most."""
        region, program = self._region, self._program
        even = np.full(len(region.cells), region.allowed / region.volumes.sum())
        self.progress = found = Progress([], self._end)
        for _ in range(_SURVEYS):
            before, plan = found.horizon, self._begin(even, {})
            run = program.of_cells(even, even**2, plan)
            found.horizon = self._horizon()
            if found.horizon > before / 2:
                break
        broken = {name: each.values.clip(0) * each.weight for name, each in run.constraints.items()}
        found.roots = region.choose_roots(-program.by_cells(broken)[0].sum(axis=0))
        return found

    def _horizon(self) -> float:
        aim = self._program.aim
        return self._program.ended if aim is not None and aim.is_arrival else self._end

    def _begin(
        self, cells: Array, margins: Mapping[str, float], *, is_crisp: bool = False
    ) -> Array:
        """Give the program steps that suit the horizon, and return the variables of any plan."""
        horizon = self.progress.horizon
        room, steps = (2 * _ROOM, _FINER_STEPS) if is_crisp else (_ROOM, _STEPS)
        times = self._steps(min(room * horizon, self._end), horizon / steps)
        for goal in (each.goal for each in self._designers):
            goal.keep_margins({name: (np.zeros(1), np.array([m])) for name, m in margins.items()})
        return self._program.begin(times, self.progress.schedule, cells)

    def _improved(self, phase: Phase) -> Array:
        """The fill of each cell after a phase."""
        found, program, aim = self.progress, self._program, self._program.aim
        program.sharpness, program.rounding = phase.sharpness, phase.rounding
        plan = self._begin(program.shape(found.x, phase.sharpness)[0], found.margins)
        limits = (
            aim is None or c.key not in aim.signs for c in self._designers[0].goal.constraints
        )
        for _ in range(rounds := max(phase.rounds, 1 + any(limits))):
            if isinstance(program.shape, Skeleton):
                self._take(program.shape.tree(found.x))
            program.bound()
            runs = RunCount(program, phase.runs // rounds)
            found.x, plan = program.split(
                self._optimiser.improved(program, np.r_[found.x, plan], runs)
            )
        found.horizon = self._horizon()
        found.schedule = program.problems[0].schedule(plan) if len(plan) else None
        return program.shape(found.x, phase.sharpness)[0]

    def _take(self, tree: Tree) -> None:
        tree = tree.tidied(stride_of(self._region))
        self._program.shape = shape = Skeleton(self._region, tree.parents)
        bounds = shape.feasible_set.lower, shape.feasible_set.upper
        self.progress.parents, self.progress.x = tree.parents, np.clip(tree.variables, *bounds)

    def _best_branching(self, tree: Tree | None) -> Array:
        """A grey design's parts are too thin, so it has more trunks than bars may afford."""
        first, trials = self.progress, list[_Branching]()
        while tree is not None and len(trials) <= _GRAFTINGS:
            self.progress = copy.copy(first)
            self._optimiser.move(None)
            self._take(tree)
            grey, price = self._improved(BARS[0]), self._optimiser.price(SHARE)
            trials.append(_Branching(self.progress, grey, self._program.latest, price))
            tree = tree.grafted(stride_of(self._region))
        price = float(np.median([each.price for each in trials]))

        def merit(trial: _Branching) -> float:
            run, excesses = trial.run, self._excesses(trial.run).values()
            breach = _BREACH * run.size * sum(max(excess, 0) for excess in excesses)
            return run.value + price * run.constraints[SHARE].values.item() + breach

        self.progress, grey, *_ = min(trials, key=merit)
        assert self.progress.parents is not None
        self._program.shape = Skeleton(self._region, self.progress.parents)
        return grey

    def _compare(
        self, grey: Array, unseen: Mapping[str, float] | None = None, *, has_rivals: bool = False
    ) -> None:
        """Keep the best crisp design. ``unseen`` are excesses that only a fresh run has shown."""
        found, program, shape = self.progress, self._program, self._program.shape
        plan, program.rounding = self._begin(grey, {}, is_crisp=True), _EXACT
        runs: dict[bytes, tuple[float, dict[str, float]]] = {}

        def run_of(design: Mask) -> tuple[float, dict[str, float]]:
            if (key := design.tobytes()) not in runs:
                try:
                    run = program.of_cells(fill := design.astype(float), fill, plan)
                    runs[key] = run.value, self._excesses(run)
                except SolveError:
                    runs[key] = math.inf, {"": math.inf}
            return runs[key]

        designs = [
            shape.crisp(found.x) if isinstance(shape, Skeleton) else self._balls.design(grey)
        ]
        designs += [] if found.best is None else [found.best]
        hidden = {
            n: excess - run_of(designs[-1])[1].get(n, 0) for n, excess in (unseen or {}).items()
        }

        def score(design: Mask) -> tuple[float, float]:
            value, excesses = run_of(design)
            excess = max((each + hidden.get(name, 0) for name, each in excesses.items()), default=0)
            return excess * (excess > TOLERANCE / 2), value

        rivals = Rivals(self._region, found.roots)
        if has_rivals and (fins := rivals.best(score, has_fins=self._conducts)) is not None:
            found.rival, found.rival_name = rivals.design(fins), str(fins)
            designs.append(found.rival)
        found.best = min(designs, key=score)
        for name, excess in run_of(designs[0])[1].items() if unseen is None else ():
            found.margins[name] = max(found.margins.get(name, 0) + min(excess, _MOST_MARGIN), 0)

    def _excesses(self, run: Evaluation) -> dict[str, float]:
        """By a bound's name, over all the products."""
        found: dict[str, float] = {}
        for key in sorted(run.constraints.keys() - {SHARE}):
            name = key.partition(":")[2]
            excess = self._program.ranks.max(run.constraints[key].values)
            found[name] = max(found.get(name, -math.inf), excess)
        return found
