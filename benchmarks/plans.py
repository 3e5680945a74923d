"""How the work of a plan grows with its steps and variables, and what each optimiser finds."""

from collections.abc import Iterator

from figures import FOLDER, Figure, ratio
from measure import gradient_times, run

#: For each built-in case with a control, the total that it makes least.
LEAST = {
    "paper-1d": "cost",
    "paper-2d": "cost",
    "finned-store": "cost",
    "steady-casting": "cost",
    "thawing-cells": "cost",
    "fastest-thaw": "time",
    "fastest-charge": "time",
    "laser-pool": "energy_input",
}


def many_steps() -> Iterator[Figure]:
    for case, step in (("fastest-thaw", 230), ("steady-casting", 3), ("laser-pool", 4e-4)):
        few, many = (
            run(case, f"time.step={each}", folder=FOLDER, repeats=2) for each in (step, step / 10)
        )
        yield ratio(f"`{case}`: 1,000 / 100 steps", many.seconds, few.seconds, most=15)


def many_variables() -> Iterator[Figure]:
    what = "10,100 variables: cost and gradient / simulation"
    yield ratio(what, *gradient_times("pocket", 100), most=3)


def optimisers() -> Iterator[Figure]:
    for case, least in LEAST.items():
        runs = [
            run(case, f"solver.optimizer={name}", folder=FOLDER)
            for name in ("gauss-newton", "tao", "rol")
        ]
        found = [each.stored.summary["totals"][least] for each in runs]
        work = ", ".join(f"{each.evaluations:,} in {each.seconds:.3g} s" for each in runs)
        spread = 100 * (max(found) / min(found) - 1)
        yield Figure(f"`{case}`: % between the optimisers' {least}", spread, work, most=1)
