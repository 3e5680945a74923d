"""What a size, a layout and a sweep cost, against what one would do without them."""

import sys
import time
import tomllib
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import tomli_w
from figures import FOLDER, HERE, OUT, Figure, ratio
from measure import OUTPUT_OFF, REPEATS, process, run

import melt_adjoint
from melt_adjoint.cases.load import built_in_cases, load_case
from melt_adjoint.control.layout.density import Density
from melt_adjoint.control.layout.phases import GREY
from melt_adjoint.control.layout.program import LayoutProgram
from melt_adjoint.control.layout.rivals import Fins, Rivals
from melt_adjoint.studies.design.files import write_design
from melt_adjoint.studies.design.setting import Setting

COMMAND = [sys.executable, "-m", "melt_adjoint"]
QUIET = {"output.fields": False, "output.report": False}
FLAGS = ["--overwrite", *(f"--set={each}" for each in OUTPUT_OFF)]


def bisection(holds: Callable[[float], bool], low: float, high: float) -> tuple[float, float]:
    """The middle of a bracket that leaves at most 2% to either side, and the seconds taken."""
    start = time.perf_counter()
    while high - low > 0.04 * low:
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return (low + high) / 2, time.perf_counter() - start


def box() -> Iterator[Figure]:
    case = tomllib.loads(built_in_cases()["shipping-box"].read_text())
    plain = {key: value for key, value in case.items() if key not in ("inputs", "target")}
    (file := OUT / "box.toml").write_text(tomli_w.dumps(plain))

    def by_command(wax: float) -> bool:
        words = [*COMMAND, "run", file, "--out", FOLDER, *FLAGS, f"--set=parameters.wax={wax}"]
        process(["sh", "-c", '"$@"; test $? -le 1', "sh", *words])
        return melt_adjoint.open_run(FOLDER).summary["goal"]["met"]

    def by_call(wax: float) -> bool:
        try:
            melt_adjoint.run(file, FOLDER, QUIET | {"parameters.wax": wax}, overwrite=True)
        except melt_adjoint.SolveError:
            return False
        return True

    def search() -> float:
        start = time.perf_counter()
        melt_adjoint.run("shipping-box", FOLDER, QUIET, overwrite=True)
        return time.perf_counter() - start

    tries = [run("shipping-box", folder=FOLDER) for _ in range(REPEATS)]
    wax = tries[0].stored.summary["answers"]["wax"]["value"]
    found, seconds = min(bisection(by_command, 0.002, 0.06) for _ in range(2))
    off = 100 * abs(wax / found - 1)
    yield Figure("`shipping-box`: % off bisection", off, f"{wax:.5f} for {found:.5f} m", most=2)
    ours = min(each.process.seconds for each in tries)
    yield ratio("`shipping-box` / bisection, whole commands", ours, seconds, most=1 / 3)
    seconds = min(bisection(by_call, 0.002, 0.06)[1] for _ in range(2))
    ours = min(search() for _ in range(2))
    yield ratio("the same, both within one Python process", ours, seconds, most=1 / 3)


def sweep() -> Iterator[Figure]:
    case, radii = HERE / "ball.toml", [0.01, 0.0125, 0.015, 0.0175, 0.02]
    values = {"parameters.radius": radii, "parameters.brine": list(range(-14, -4))}
    varied = [f"--vary={key}={each}" for key, each in values.items()]
    command = [*COMMAND, "sweep", case, "--out", OUT / "sweep", "--overwrite", *varied]
    ours = min(process(command).seconds for _ in range(2))
    loop = sum(
        run(case, *map("{}={}".format, values, each), folder=FOLDER).process.seconds
        for each in product(*values.values())
    )
    yield ratio("50 small cases: `sweep` / a shell loop", ours, loop, most=1 / 5)


def layout_scaling() -> Iterator[Figure]:
    def seconds(cell_size: float) -> tuple[float, int]:
        setting = Setting(load_case("tube-fins", {"mesh.cell_size": cell_size}))
        program = LayoutProgram(setting.designers, setting.region)
        program.shape = shape = Density(setting.region, conducts_better=True)
        program.sharpness, tries = GREY[1].sharpness, []
        program.begin(setting.steps(360, 30), None, np.zeros(0))
        for seed in range(REPEATS):
            x, start = (
                np.random.default_rng(seed).uniform(0.3, 0.5, shape.size),
                time.process_time(),
            )
            program.evaluate(x)
            program.gradient({})
            tries.append(time.process_time() - start)
        return min(tries), len(setting.region.cells)

    (large, many), (small, few) = seconds(0.27e-3 / 10**0.5), seconds(0.27e-3)
    yield ratio(
        f"12 steps of a layout, cost and gradient: {many:,} / {few:,} cells", large, small, most=15
    )


def straight_fins() -> Iterator[Figure]:
    """The sweep of straight fins is wider than the design's own search for its rival."""
    summary = run("tube-fins", folder=OUT / "fins").stored.summary
    design, loaded = summary["design"], load_case("tube-fins")
    setting, times = Setting(loaded), {}
    tube = setting.builder.geometry.base.boundaries["tube"]
    setting.region.open([tube])
    setting.region.roots = setting.region.borders == tube
    rivals = Rivals(setting.region, [tube])
    changes = QUIET | {"time.end": 1.02 * design["rival"]["value"]}  # Any later one has lost.
    for count, thickness in product(range(1, 7), (1, 1.25, 1.5)):
        cells = rivals.design(fins := Fins(tube, count, thickness))
        write_design(loaded, setting.region, setting.hosts, cells, OUT, "straight")
        stored = melt_adjoint.run(OUT / "straight.toml", FOLDER, changes, overwrite=True)
        times[fins] = stored.summary["answers"]["melted"]["value"] or np.inf
    best = min(times, key=times.__getitem__)
    parts = f"{design['value']:.1f} s, for {times[best]:.1f} s with {best}"
    sooner = 100 * (1 - design["value"] / times[best])
    yield Figure(f"`tube-fins`: % sooner than the best of {len(times)} straight", sooner, parts, 15)
    parts = f"{design['cells']:,} cells, {design['seconds']:.0f} s"
    yield Figure("`tube-fins`: simulations", design["simulations"], parts, most=300)
