"""The instants of a case and their rows, on its own mesh or on meshes refined for it."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain

from ..cases.build import Job
from ..cases.geometry import Geometry
from ..cases.schema import Case
from ..control.decision import FluxStrategy, WarmStart
from ..control.march import Instant, march, unchecked_march
from ..errors import CoarseMeshWarning, KeyedWarning, LongStepWarning, ObtuseMeshWarning
from ..physics.domain import Domain
from ..readers.meshes.box import check_memory
from ..results.checkpoint import Checkpoint
from ..results.history import History
from ..steps.adaptation.adaptor import MeshAdaptor
from ..steps.adaptation.transfer import Transfer
from ..steps.state import State
from .snapshot import restore
from .stops import Stop


class AdaptiveRun:
    """The time loop of a case, with its mesh adaptation. Making one checks all the input.

    ``job`` and ``history`` are those of the latest instant.
    """

    def __init__(
        self,
        case: Case,
        geometry: Geometry,
        make: Callable[[Domain], Job],
        saved: Checkpoint | None = None,
    ) -> None:
        self._case, self._geometry, self._make = case, geometry, make
        self._is_resumed = saved is not None
        self.adaptor = MeshAdaptor(geometry.base, case.mesh.refine) if case.mesh.refine else None
        #: A chance to stop a long computation, by raising.
        self.before_solve: Callable[[], None] = lambda: None
        self.seconds = 0.0
        self._warned: set[str] = set()
        self._unchecked = False
        with warnings.catch_warnings():
            if self.adaptor is not None:
                warnings.simplefilter("ignore", CoarseMeshWarning)
                if saved:
                    _ignore_warnings_of_the_start()
            self._begin(saved)

    def _begin(self, saved: Checkpoint | None) -> None:
        domain, end = self._geometry.domain, self._case.time.end
        self._take_up(domain.on(saved.mesh) if saved else domain)
        job = self.job
        self.history = History(job.stepper, self._case.output.probes)
        start = restore(job, self.history, saved) if saved else None
        begin = float(start.time) if start else 0.0
        self.first_step = saved.record["totals"]["steps"] if saved else 0
        # A stored run may have gone past its end, to finish a whole step.
        self.steps = max(job.stepper.grid.count(begin, end), 0)
        if self._stop is not None and start is None:
            self._stop.check(job.stepper.initial_state())
        elif self._stop is not None and self._stop.has_come(self.history):
            self.steps = 0
        self._march = (
            march(job.stepper, end, job.controller, start=start) if self.steps else iter(())
        )
        if job.goal is not None and job.controller is None:
            job.goal.check(job.stepper.grid.times(begin, end))
        if self.adaptor is not None and saved:
            self.adaptor.recall(saved.arrays)

    def __iter__(self) -> Iterator[tuple[Instant, dict[str, float]]]:
        """A resumed run's first instant is left out: its folder has it."""
        began, first = time.perf_counter(), self.first_step
        # After a short last step, a step's number no longer follows from its time.
        for step, instant in enumerate(self._instants(), first):
            if step > first or self.adaptor or not isinstance(self.job.controller, FluxStrategy):
                self.seconds += time.perf_counter() - began
            if step > first or not self._is_resumed:
                instant = replace(instant, step=step, goal=self.job.goal)
                last = self._stop.cut_short(instant, self.history) if step and self._stop else None
                row = self.history.record(instant := last or instant)
                if self.adaptor:
                    row = row | {"nodes": self.job.stepper.space.dim()}
                yield instant, row
                if last is not None:
                    return
            began = time.perf_counter()

    def _instants(self) -> Iterator[Instant]:
        controller = self.job.controller
        if self.adaptor is None or not self.steps:
            return self._march
        if self._case.time.periodic or (controller is not None and controller.plans_whole_run):
            return self._march if self._is_resumed else self._improved(self.adaptor)
        return self._followed(self.adaptor)

    def _improved(self, adaptor: MeshAdaptor) -> Iterator[Instant]:
        """Plan on the case's own mesh, and again on one that is fine where that plan went."""
        with self._held_back():
            first = [next(self._march), next(self._march)]
            warm_start = self.job.controller.warm_start() if self.job.controller else None
            adaptor.take_in(instant.state for instant in chain(first, self._march))
        with self._held_back() as heard:
            self._move(adaptor, warm_start, None)
            stepper = self.job.stepper
            stepper.check(stepper.initial_state(), stepper.grid.times(0.0, self._case.time.end))
        self._pass_on(heard)
        yield from self._march

    def _followed(self, adaptor: MeshAdaptor) -> Iterator[Instant]:
        """A step whose result outgrows its mesh is taken again, on a mesh that is made for it."""
        last, step = next(self._march), self.first_step
        while last.remaining:
            is_initial = not (step or self._is_resumed)
            with self._held_back() as heard:
                instant = next(self._march)
                for _ in range(self._case.mesh.refine + 2):
                    if adaptor.serves(instant.state) and (self._unchecked or not is_initial):
                        break
                    heard.clear()
                    adaptor.follow(last.state, instant.state, step)
                    warm_start = self.job.controller.warm_start() if self.job.controller else None
                    self._move(adaptor, warm_start, None if is_initial else last.state)
                    last, instant = next(self._march), next(self._march)
                if self._unchecked:
                    self.job.stepper.check(last.state, [last.time, instant.time])
            self._pass_on(heard)
            if step == self.first_step:
                yield last
            yield instant
            last, step, self._unchecked = instant, step + 1, False

    def _move(
        self, adaptor: MeshAdaptor, warm_start: WarmStart | None, state: State | None
    ) -> None:
        """Go on from a state, or without one start again, on the mesh that the zones ask for."""
        old, geometry = self.job.stepper, self._geometry
        controlled = [side.number for side in old.problem.controlled]
        domain = adaptor.zones.refine(geometry.base, self._case.mesh.refine, controlled)
        check_memory(
            domain.space.dim(), domain.dimension, "mesh.refine", has_flow=geometry.has_flow
        )
        values = {each.name: each.value for each in self.job.goal.inputs} if self.job.goal else {}
        self._take_up(geometry.parted(domain))
        stepper, controller, is_initial = self.job.stepper, self.job.controller, state is None
        for each in self.job.goal.inputs if self.job.goal else ():
            each.value.assign(float(values[each.name]))
        if state is None:
            state = stepper.initial_state()
            self.history = History(stepper, self._case.output.probes)
        else:
            transfer = Transfer(old, stepper, geometry.base)
            state = transfer.state(state)
            self.history = self.history.moved(stepper, transfer, state)
        if controller is not None and warm_start is not None:
            controller.start_from(warm_start)
        end, self._unchecked = self._case.time.end, True
        self._march = unchecked_march(stepper, end, controller, state, is_initial=is_initial)

    def _take_up(self, domain: Domain) -> None:
        self.job = self._make(domain)
        goal = self.job.goal
        self._stop = Stop(goal) if goal and goal.catalogue.stops and not goal.is_timed else None
        self.job.stepper.heat_step.before_solve = lambda: self.before_solve()
        if self.adaptor is not None:
            self.adaptor.watch(self.job.stepper)

    @contextmanager
    def _held_back(self) -> Iterator[list[warnings.WarningMessage]]:
        """A mesh that is given up has nothing to tell the user."""
        with warnings.catch_warnings(record=True) as heard:
            _ignore_warnings_of_the_start()
            yield heard

    def _pass_on(self, heard: list[warnings.WarningMessage]) -> None:
        """Each key is warned of once, not once for each mesh."""
        for each in heard:
            message = each.message
            key = message.key if isinstance(message, KeyedWarning) else str(message)
            if key not in self._warned:
                self._warned.add(key)
                warnings.warn_explicit(message, each.category, each.filename, each.lineno)


def _ignore_warnings_of_the_start() -> None:
    """The check of the case's own mesh and steps has given these, if they are worth giving."""
    warnings.simplefilter("ignore", ObtuseMeshWarning)
    warnings.simplefilter("ignore", LongStepWarning)
