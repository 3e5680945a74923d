"""Measure each goal for speed and memory: `./with-firedrake python benchmarks/run.py [PART...]`.

Run nothing else on the machine meanwhile. Files go into benchmark-results/.
"""

import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from blocks import block_command, flux_at_every_node, two_footprints
from checked import carton, checked_thaw, six_ranges
from design import box, layout_scaling, straight_fins, sweep
from figures import FOLDER, HERE, OUT, Figure, ratio
from flows import cube, flow_gradient, gallium, lively_cube
from measure import REPEATS, Run, gradient_times, import_firedrake, process, replay_of, run
from plans import many_steps, many_variables, optimisers
from refinement import refined_example_2, refined_pool_2d, refined_pool_3d
from stores import lauric_acid, octadecane, slow_store

from melt_adjoint.cases.load import built_in_cases


def against_ipopt(number: int, times_faster: float, penalty_goal: float) -> Iterator[Figure]:
    name, case = f"Example {number}", f"paper-{number}d"
    ours, rol, penalty = (
        run(case, setting, folder=FOLDER, repeats=repeats)
        for setting, repeats in (
            ("solver.optimizer=tao", 1 + REPEATS),
            ("solver.optimizer=rol", REPEATS),
            ("solver.method=penalty", 1),
        )
    )

    def ipopt(path: str) -> float:
        found = json.loads(
            process([sys.executable, HERE / "ipopt_baseline.py", number, path]).printed
        )
        for one in (ours, penalty):
            flux = one.stored.control["flux"]
            assert np.linalg.norm(np.ravel(found["fluxes"]) - flux) < 0.01 * np.linalg.norm(flux)
        return found["seconds"]

    paper = ipopt("paper")
    yield ratio(
        f"{name}: the paper's method in IPOPT / default", paper, ours.seconds, least=times_faster
    )
    if number == 1:
        best = min(ipopt("last") for _ in range(REPEATS))
        yield ratio(
            f"{name}: IPOPT with the last penalty only / default", best, ours.seconds, least=1.5
        )
    yield ratio(f"{name}: IPOPT / penalty method", paper, penalty.seconds, least=penalty_goal)
    yield ratio(f"{name}: ROL / TAO", rol.seconds, ours.seconds, most=3)


def example_1() -> Iterator[Figure]:
    return against_ipopt(1, 50, 1)


def example_2() -> Iterator[Figure]:
    return against_ipopt(2, 200, 3)


def scaling() -> Iterator[Figure]:
    replay = replay_of(built_in_cases()["paper-2d"])
    controlled, simulated = {}, {}
    for cells in (25, 50, 100, 160):
        setting = f"mesh.cells=[{cells},{2 * cells}]"
        controlled[cells] = run("paper-2d", setting, folder=FOLDER, repeats=REPEATS)
        simulated[cells] = run(replay, setting, folder=OUT / "replay", repeats=REPEATS)
    plot({"control": controlled, "simulation with that flux": simulated})
    small, large, base = controlled[50], controlled[160], import_firedrake().bytes
    yield ratio("160 × 320: control / simulation", large.seconds, simulated[160].seconds, most=2.5)
    what = "160 × 320 / 50 × 100"
    yield ratio(f"{what}: time", large.seconds, small.seconds, most=20)
    yield ratio(f"{what}: evaluations", large.evaluations, small.evaluations, "", most=1.5)
    above = [(one.process.bytes - base) / 1e6 for one in (large, small)]
    yield ratio(f"{what}: memory above the import", above[0], above[1], "MB", most=10)


def plot(lines: dict[str, dict[int, Run]]) -> None:
    figure, axes = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
    for label, runs in lines.items():
        nodes = np.array([one.stored.summary["mesh"]["nodes"] for one in runs.values()])
        axes.loglog(nodes, seconds := [one.seconds for one in runs.values()], "o-", label=label)
    axes.loglog(nodes[1:], seconds[-1] / 2 * nodes[1:] / nodes[-1], "k:", label="in proportion")
    axes.set(xlabel="nodes", ylabel="seconds for the 15 steps of Example 2")
    axes.set_xticks(nodes, [f"{count:,}" for count in nodes])
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes.legend(frameon=False)
    figure.savefig(OUT / "scaling.png", dpi=110)


def whole_command() -> Iterator[Figure]:
    runs = [run("paper-2d", folder=FOLDER) for _ in range(1 + REPEATS)]
    best, imported = min(runs, key=lambda one: one.process.seconds), import_firedrake().seconds
    parts = best.process.seconds, imported, best.seconds
    what = "`paper-2d`: seconds beyond the import and the solve"
    yield Figure(
        what, parts[0] - sum(parts[1:]), " − ".join(f"{p:.2f}" for p in parts) + " s", most=2
    )


def gradient() -> Iterator[Figure]:
    yield ratio("30 steps: cost and gradient / simulation", *gradient_times("pocket", 30), most=2)
    long = process([sys.executable, HERE / "gradients.py", "pocket", 2000, 1])
    yield Figure("2,000 steps: GB for a gradient", long.bytes / 1e9, "the whole process", most=1)


def tuning() -> Iterator[Figure]:
    pairs = json.loads(process([sys.executable, HERE / "tuning.py"]).printed.splitlines()[-1])
    for what, (above, below) in pairs.items():
        yield ratio(what, 1e3 * above, 1e3 * below, "ms")


def front_alone() -> Iterator[Figure]:
    common = ("mesh.size=[2.0]", "mesh.cells=[100]", "time.step=0.025", "time.end=1.5")
    melted, fraction = (
        run("paper-1d", *common, "control.horizon=full", *aim, folder=FOLDER, repeats=2)
        for aim in (
            ("target={melted='x < t'}", "control.cost=0"),  # A front needs no price on the flux.
            ("target={solid_fraction='x >= t'}",),
        )
    )
    what = "a front alone: `melted` / `solid_fraction`, over the full horizon"
    yield ratio(what, melted.seconds, fraction.seconds, most=1 / 3)


def fit() -> Iterator[Figure]:
    case = HERE / "three_constants.toml"
    fitted = run(case, folder=OUT / "fit", repeats=2, command="fit")
    simulated = run(OUT / "fit" / "fitted.toml", folder=FOLDER, repeats=2)
    yield ratio("a fit of 3 constants / simulation", fitted.seconds, simulated.seconds, most=40)


def long_run() -> Iterator[Figure]:
    resident: dict[int, float] = {}

    def watch(pid: int) -> None:
        history = OUT / "long" / "history.csv"
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        step = history.read_bytes().count(b"\n") - 2 if history.exists() else 0
        resident.setdefault(step, pages * os.sysconf("SC_PAGE_SIZE") / 1e6)

    (OUT / "long" / "history.csv").unlink(missing_ok=True)
    run("paper-2d", "time.end=300", folder=OUT / "long", watch=watch)
    early = min(step for step in resident if step >= 100)
    yield ratio(
        "memory at instant 3,000 / at instant 100",
        resident[max(resident)],
        resident[early],
        "MB",
        most=1.05,
    )


PARTS = (
    example_1,
    example_2,
    scaling,
    whole_command,
    gradient,
    tuning,
    front_alone,
    fit,
    many_steps,
    many_variables,
    optimisers,
    checked_thaw,
    carton,
    six_ranges,
    refined_pool_2d,
    refined_pool_3d,
    refined_example_2,
    long_run,
    two_footprints,
    block_command,
    flux_at_every_node,
    gallium,
    flow_gradient,
    cube,
    lively_cube,
    octadecane,
    lauric_acid,
    slow_store,
    box,
    sweep,
    layout_scaling,
    straight_fins,
)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(f"{__doc__}\nThe parts are: {', '.join(parts)}.")
    OUT.mkdir(exist_ok=True)
    print("| what | measured | goal | from |\n| --- | --- | --- | --- |")
    for name in sys.argv[1:] or parts:
        for found in parts[name]():
            print(found.row(), flush=True)
