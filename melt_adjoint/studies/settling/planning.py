"""Plan on coarse cells first, for the worst products, until the plan holds and is near the best."""

import math
from dataclasses import replace

import numpy as np

from ...cases.discretisation import Discretisation
from ...cases.products import Product
from ...control.goals.limits import TOLERANCE, Margins
from ...control.schedule import Schedule
from ..observer import Observer
from .convergence import FIRST_STEPS, checked, is_good, shares, stated
from .levels import MOST_MESHINGS, Levels
from .margins import JUMP, Replayed
from .outcome import Outcome, gap
from .pacing import paced
from .searches import Found, Searches
from .settled import Settled
from .team import Team
from .trials import Trials
from .worst_cases import WorstCases

#: A mesh with so many nodes is only replayed on, if margins can carry what it sees to a search.
LARGE = 10_000
_SEARCHED_NODES = 1500
_SURVEYED_NODES = 1000  # From so many on, a box with half the cells shows the worst products too.
_HOLDS = 0.7 * TOLERANCE
_MOST_CORRECTIONS, _MOST_ROUNDS, _MOST_RIVALS = 6, 6, 2
_RUNS_OF_A_SEARCH = 12  # Roughly, of all the searches of one level.
_DEAR = 3.0  # Seconds for a run of the second level, above which the first is checked too.
_FAR = 0.1  # Of its range. Finer levels will not mend such an excess, if it grows with them.
_PROGRESS = 0.8  # A level that leaves this share of the error or more is the last.
_NEAR = 0.02  # Of its range. A product that comes so near to a limit joins the search.


class PlanStudy:
    """Settles the plan of a `Scheduler` that looks to the end of the run."""

    def __init__(self, trials: Trials, team: Team, levels: Levels, observer: Observer) -> None:
        self._trials, self._team, self._levels, self._observer = trials, team, levels, observer
        self._case, self._search = trials.loaded.case, Searches(trials, team)
        #: Those for which the plan is made, the nominal one first.
        self._products = [Product()]
        self._survey: WorstCases | None = None
        self._margins: Margins = {}

    def settle(self) -> Settled:
        case, levels = self._case, self._levels
        level = levels.first(_RUNS_OF_A_SEARCH) if case.accuracy else levels.given
        level, found = self._first_plan(level)
        level, found = self._meshed_for(level, found)
        level, found = self._meshed_for(level, self._for_the_batch(level, found))
        if not case.accuracy:
            return self._finished(level, *self._secured(level, found, None))
        earlier: Outcome | None = None
        best: Settled | None = None
        before = self._search.evaluations
        while True:
            end, finer = float(found.schedule.times[-1]), levels.finer(level)
            if not levels.is_affordable(finer, end):
                settled = self._finished(level, *self._secured(level, found, None))
                settled.checked |= {"accuracy": case.accuracy, "reached": None, "by": "time"}
                return settled
            spent = self._search.evaluations - before if earlier else 0
            is_last = not self._may_climb_to(finer, end, spent)
            own = self._trials.run(level, Product(), found.schedule)
            is_dear = levels.seconds(finer, end) * len(self._products) > _DEAR and found.feasible
            if is_last or (is_dear and earlier is None) or self._is_promising(found, own, earlier):
                settled = self._checked(level, found, own, earlier)
                if is_good(settled):
                    return settled
                has_stalled = best is not None and _error(settled) > _PROGRESS * _error(best)
                best = min(settled, best or settled, key=_error)
                if is_last or has_stalled or not found.feasible:
                    return best
            level, earlier, self._margins, before = finer, own, {}, self._search.evaluations
            self._observer.refining(levels.nodes(level), levels.steps(level, end))
            found = self._improved(level, found.schedule, is_near=True)

    def _may_climb_to(self, level: Discretisation, end: float, spent: int) -> bool:
        """Its search is taken to need the runs that were ``spent`` on the one before."""
        levels, count = self._levels, len(self._products)
        runs = max(_RUNS_OF_A_SEARCH * count, spent)
        can_search = levels.is_affordable(self._searched(level), end, runs)
        return can_search and levels.is_affordable(levels.finer(level), end, 2 * count)

    def _is_promising(self, found: Found, own: Outcome, earlier: Outcome | None) -> bool:
        """Whether this level may well be the last: it has changed little from the one before."""
        if earlier is None:
            return False
        if not found.feasible:
            is_receding = own.violation > max(earlier.violation, _FAR)
            return is_receding or own.violation > 3 * abs(own.violation - earlier.violation)
        changes = {name: gap(value, earlier.figures[name]) for name, value in own.figures.items()}
        assert self._case.accuracy is not None
        return max(shares(changes, own).values()) * self._levels.fall <= self._case.accuracy

    def _searched(self, level: Discretisation) -> Discretisation:
        """Where the plan for a level is searched."""
        nodes, level = self._levels.nodes(level), replace(level, refine=0)
        if nodes < LARGE or not self._case.is_bound_by_limits:
            return level
        if level.cells is None:
            fewer = math.ceil(math.log2(nodes / _SEARCHED_NODES) / self._levels.dimension)
            return replace(level, halvings=max(level.halvings - fewer, 0))
        share = min((_SEARCHED_NODES / nodes) ** (1 / len(level.cells)), 0.5)
        cells = tuple(max(round(count * 2**level.halvings * share), 2) for count in level.cells)
        return replace(level, cells=cells, halvings=0)

    def _surveyed(self, level: Discretisation) -> Discretisation:
        """Where a batch gets its first plan and its suspects, which the level then checks."""
        case, searched = self._case, self._searched(level)
        is_fine = searched == level and self._levels.nodes(level) >= _SURVEYED_NODES
        if not (case.is_batch and case.is_bound_by_limits and is_fine and level.cells):
            return searched
        cells = tuple(math.ceil(count * 2**level.halvings / 2) for count in level.cells)
        return replace(level, cells=cells, halvings=0)

    def _first_plan(self, level: Discretisation) -> tuple[Discretisation, Found]:
        """With an accuracy, the steps are then spread over the time that the plan takes."""
        is_rough = bool(self._case.accuracy) or self._case.is_batch
        found = self._search(self._surveyed(level), None, is_rough=is_rough)
        for _ in range(3 if self._case.accuracy else 0):
            run = self._trials.run(self._searched(level), Product(), found.schedule)
            count = max(len(run.times) - 1, FIRST_STEPS)
            level = paced(level, self._levels.fixed, run.times, run.roughness, count)
            is_rough = len(run.times) < FIRST_STEPS / 3
            found = self._improved(level, None if is_rough else found.schedule)
            if found.schedule.times[-1] > 0.6 * run.times[-1]:
                break
        return level, found

    def _meshed_for(self, level: Discretisation, found: Found) -> tuple[Discretisation, Found]:
        """Mesh a script again and go on, for as long as the sizes found strain its cells."""
        for _ in range(MOST_MESHINGS):
            sizes = self._trials.sizes_in(found.schedule)
            if not (
                sizes and self._trials.job(self._searched(level))[0].sizes.needs_new_mesh(sizes)
            ):
                break
            level = level.at(sizes, is_drawn=True)
            arguments = self._searched(level), found.schedule, self._products, self._margins
            found = self._search(*arguments)
        return level, found

    def _improved(self, level: Discretisation, start: Schedule | None, **options: bool) -> Found:
        """No plan is said to be impossible after a search from one start alone."""
        level, products = self._searched(level), self._products
        found = self._search(level, start, products, self._margins, **options)
        if not found.feasible and options.pop("is_near", False):
            found = self._search(level, start, products, self._margins, **options)
        if not found.feasible and start is not None:
            return self._search(level, None, products, self._margins, **options)
        return found

    def _for_the_batch(self, level: Discretisation, found: Found) -> Found:
        """On the first level, with all that is learnt by planning again in other ways."""
        loaded, has_stages = self._trials.loaded, any(i.stages for i in self._case.inputs.values())
        if self._case.is_batch:
            surveyed = self._surveyed(level)
            self._survey = WorstCases(loaded, self._team, surveyed, found.schedule)
            self._survey.survey()
            self._products = list(dict.fromkeys([Product(), *self._survey.binding(_NEAR)]))
            if surveyed != self._searched(level):
                found = self._search(surveyed, found.schedule, self._products, is_rough=True)
        if self._case.is_batch or has_stages:
            found = self._improved(level, found.schedule, compares=has_stages)
        if self._survey is not None and found.feasible:
            self._note_the_costliest(self._searched(level), found, self._survey)
        return found

    def _note_the_costliest(self, level: Discretisation, found: Found, survey: WorstCases) -> None:
        """Of those with the greatest effects, the one whose nominal value would save the most."""
        names = sorted(survey.effects, key=survey.effects.__getitem__, reverse=True)[:_MOST_RIVALS]
        names = [n for n in names if survey.effects[n] > survey.effects[names[0]] / 2]
        if not (names and self._case.target and found.value):
            return
        found.schedule.findings["costliest"], savings = {"parameter": names[0]}, {}
        if len(names) == 1:
            return
        for name in names:
            products = [each.without(name) for each in self._products]
            other = self._search(
                level, found.schedule, list(dict.fromkeys(products)), is_rough=True
            )
            savings[name] = max(found.value - other.value, 0) / abs(found.value)
        name = max(savings, key=savings.__getitem__)
        found.schedule.findings["costliest"] = {"parameter": name, "saving": savings[name]}

    def _replayed(
        self,
        level: Discretisation,
        schedule: Schedule,
        finer: Discretisation | None,
        own: Outcome | None = None,
    ) -> Replayed:
        """The nominal product's ``own`` run on the level may be known."""
        levels = [self._searched(level), level, *([finer] if finer else ())]
        pairs = [(each, product) for each in dict.fromkeys(levels) for product in self._products]
        outcomes = {(level, Product()): own} if own else {}
        pairs = [pair for pair in reversed(pairs) if pair not in outcomes]  # The dearest first.
        graded = schedule.cut_after_jumps(JUMP)  # What follows a jump may be over within a step.
        tasks = [("run", (*p, graded if p[0] == finer else schedule)) for p in pairs]
        outcomes |= dict(zip(pairs, self._team.map(tasks), strict=True))
        rows = [[outcomes[each, product] for product in self._products] for each in levels]
        inputs = self._case.inputs.values()
        is_free = not (inputs and all(each.hold or each.stages for each in inputs))
        has_switches = any((each.stages or 0) > 1 for each in inputs)
        checks = rows[2] if finer else []
        return Replayed(rows[0], rows[1], checks, self._levels.fall, is_free, has_switches)

    def _secured(
        self,
        level: Discretisation,
        found: Found,
        finer: Discretisation | None,
        replayed: Replayed | None = None,
    ) -> tuple[Found, Replayed | None, WorstCases | None]:
        """Plan again, with margins and for any worse product, until all the replays hold."""
        cases, inputs = None, self._case.inputs.values()
        for left in reversed(range(_MOST_ROUNDS)):
            if finer is not None or self._searched(level) != level:
                found, replayed = self._corrected(level, found, finer, replayed)
            elif cases is not None or any(i.stages or i.resolution for i in inputs):
                found = self._rounded(level, found)
            if self._survey is None:
                break
            cases = WorstCases(self._trials.loaded, self._team, level, found.schedule)
            for pair in zip(self._products, replayed.recorded if replayed else (), strict=False):
                cases.add(*pair)
            cases.climb(self._survey, gives_up=found.feasible and bool(left))
            worse = [each for each in cases.binding(-_HOLDS) if each not in self._products]
            if not (worse and found.feasible):
                break
            self._products, replayed = self._products + worse, None
        return found, replayed, cases

    def _corrected(
        self,
        level: Discretisation,
        found: Found,
        finer: Discretisation | None,
        replayed: Replayed | None,
    ) -> tuple[Found, Replayed]:
        """Plan with the margins that the replays call for, until they hold with little to spare."""
        replayed = replayed or self._replayed(level, found.schedule, finer)
        for _ in range(_MOST_CORRECTIONS):
            self._margins = replayed.margins(self._margins, is_safe=True)
            before, found = found, self._rounded(level, found)
            replayed = self._replayed(level, found.schedule, finer)
            is_tight = self._searched(level) == level or self._is_tight(replayed, before, found)
            if not found.feasible or (replayed.violation <= _HOLDS and is_tight):
                break
        return found, replayed

    def _rounded(self, level: Discretisation, start: Found) -> Found:
        """Margins that leave no plan are no reason to start afresh."""
        arguments = self._searched(level), start.schedule, self._products, self._margins
        return self._search(*arguments, rounds=True, is_near=True)

    def _is_tight(self, replayed: Replayed, before: Found, found: Found) -> bool:
        """Whether margins from a search on coarser cells leave nothing more to gain."""
        now, times = replayed.margins({}, is_safe=True), replayed.searched[0].times
        gains = [0.0]
        for name, margin in self._margins.items():
            slack = -replayed.excess(name, is_safe=True)
            room = np.interp(times, *margin) - np.interp(times, *now[name])
            gains.append(room[np.isfinite(slack) & (slack < room + TOLERANCE)].max(initial=0))
        has_stalled = abs(found.value - before.value) < 1e-3 * abs(found.value)
        return max(gains) < 3 * TOLERANCE or has_stalled

    def _checked(
        self, level: Discretisation, found: Found, own: Outcome, earlier: Outcome | None
    ) -> Settled:
        """The best plan is taken to be one that a finer replay corrects, with nothing to spare."""
        assert self._case.accuracy is not None
        finer, fall = self._checking(level, found), self._levels.fall
        replayed = self._replayed(level, found.schedule, finer, own)
        best, corrected = own, found
        if found.feasible and replayed.names:
            margins = replayed.margins({}, is_safe=False)
            corrected = self._search(
                self._searched(level), found.schedule, self._products, margins, is_near=True
            )
            best = self._trials.run(level, Product(), corrected.schedule)
        safe, last, cases = self._secured(level, corrected, finer, replayed)
        assert last is not None
        errors, outcome = {}, last.recorded[0]
        # A search on rough slopes may end further off than a start that held already.
        did_hold = all(replayed.excess(n, is_safe=False).max() <= TOLERANCE for n in replayed.names)
        for name, value in outcome.figures.items():
            shift = gap(last.finer[0].figures[name], value, signed=True) / (1 - fall)
            exact, drift = best.figures[name] + shift, 0.0
            if earlier is not None:
                drift = gap(own.figures[name], earlier.figures[name]) * fall**2
            doubt = max(0.4 * gap(exact, own.figures[name]), 0.4 * abs(shift), drift)
            lost = gap(value, own.figures[name] + shift) if did_hold else 0.0
            errors[name] = max(gap(value, exact), abs(shift), lost) + doubt
            is_fixed = value == (earlier.figures[name] if earlier else self._case.time.end)
            if not is_fixed:  # It follows from the limits, which have their tolerance.
                errors[name] += TOLERANCE * np.nan_to_num(outcome.sizes[name])
        settled = self._finished(level, safe, last, cases)
        settled.errors = stated(errors, outcome)
        settled.checked |= checked(self._case.accuracy, errors, outcome)
        return settled

    def _checking(self, level: Discretisation, found: Found) -> Discretisation:
        """The shorter the step, the higher a rate peaks after a jump, so it gets shorter ones."""
        levels, end = self._levels, float(found.schedule.times[-1])
        finer, goal = levels.finer(level), self._trials.scheduler(self._searched(level), {}).goal
        has_rates = any(each.quantity.is_rate for each in goal.constraints)
        shorter = levels.shorter(finer, 2)
        return shorter if has_rates and levels.is_affordable(shorter, end, 4) else finer

    def _finished(
        self,
        level: Discretisation,
        found: Found,
        replayed: Replayed | None,
        cases: WorstCases | None,
    ) -> Settled:
        sizes, search = self._trials.sizes_in(found.schedule), found.search
        if sizes and self._trials.job(self._searched(level))[0].sizes.is_cramped(sizes):
            search = search | {"converged": False}
        settled = Settled(self._trials.standing(level, found.schedule), found.schedule, search)
        if cases is not None:
            cases.enter(settled)
        if replayed is not None and replayed.finer:
            settled.checked["holds"] = bool(replayed.violation <= TOLERANCE)
            for product, outcome in zip(self._products, replayed.finer, strict=True):
                settled.note_breaches(outcome, **({"worst": cases.named(product)} if cases else {}))
        return settled


def _error(settled: Settled) -> float:
    """By which two checked plans compare. One that breaks a limit is worse than any other."""
    reached = settled.checked["reached"]
    return reached if reached is not None and settled.checked["holds"] else math.inf
