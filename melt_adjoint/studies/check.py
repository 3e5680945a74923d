"""Validate a case, and test its gradient."""

from pathlib import Path

from ..cases.build import Builder
from ..cases.load import LoadedCase
from ..control.controller import Controller
from ..control.fitting.fitter import Fitter
from ..control.march import march
from ..control.scheduler import Scheduler
from ..errors import SolveError
from ..optimisers.taylor import GradientTest
from ..results.history import History
from .observer import Observer
from .parts import show_parts
from .study import study

_MOST_STEPS = 10  # Of a Controller's horizon. Its test raises the flux until they melt.


def check(loaded: LoadedCase, observer: Observer) -> None:
    case = loaded.case
    with study(observer):
        picture, has_units = Path(f"{loaded.name}-mesh.png"), case.units != "none"
        is_fit = bool(case.unknowns and case.measured and not (case.inputs or case.control))
        builder = Builder(loaded, "fit" if is_fit else "run", narrows=True)
        # Before any name is looked up in it, so that a wrong one can be mended.
        show_parts(builder.geometry.domain, picture, observer, has_units=has_units)
        job = builder.job(builder.geometry.domain)
        for line in builder.understood():
            observer.say(line)
        stepper, controller = job.stepper, job.controller
        History(stepper, builder.loaded.case.output.probes)
        march(stepper, case.time.end, controller)
        start = stepper.initial_state()
        if job.goal is not None and controller is None:
            job.goal.check(stepper.grid.times(0.0, case.time.end))
        observer.say(
            f"The case is valid: {stepper.space.dim():,} nodes, "
            f"{stepper.grid.count(0.0, case.time.end):,} steps."
        )
        if controller is None:
            observer.say("It has no control, so there is no gradient to test.")
        elif isinstance(controller, Controller | Scheduler | Fitter):
            if isinstance(controller, Fitter):
                test = controller.gradient_test()
            elif isinstance(controller, Scheduler):
                test = controller.gradient_test(end=case.time.end)
            else:
                test = controller.gradient_test(
                    end=stepper.grid.times(0.0, case.time.end, _MOST_STEPS)[-1]
                )
            _report(test, observer, can_melt=stepper.problem.leading_region.material.melts)
        elif controller.decide(start).converged:
            observer.say(
                "The penalty method uses no gradient from the tape. Its first instant meets the "
                "optimality system."
            )
        else:
            raise SolveError(
                "the first instant of the penalty method does not meet the optimality system."
            )


def _report(test: GradientTest, observer: Observer, *, can_melt: bool) -> None:
    if failed := [str(slope) for slope in test.slopes if not slope.has_passed]:
        raise SolveError(f"the gradient failed its Taylor test. {' '.join(failed)}")
    lines = ["The gradient passed its Taylor test.", *map(str, test.slopes)]
    if can_melt and not test.changes_phase:
        lines.append("Nothing melts or freezes at the settings tried, so that part is not tested.")
    observer.say("\n  ".join(lines))
