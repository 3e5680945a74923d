"""What it costs to have a plan checked, on a large mesh, and for a whole batch."""

import sys
import tomllib
from collections.abc import Iterator

from figures import FOLDER, HERE, OUT, Figure, ratio
from measure import REPEATS, process, run

COMMAND = [sys.executable, "-m", "melt_adjoint"]


def checked_thaw() -> Iterator[Figure]:
    def seconds(*commands: list[object]) -> float:
        return min(sum(process(each).seconds for each in commands) for _ in range(REPEATS))

    thaw = [*COMMAND, "run", HERE / "thaw.toml", "--out", FOLDER, "--overwrite"]
    # The limit is broken on the finer replays, which `verify` says by its status.
    verify = ["sh", "-c", '"$@"; test $? -le 1', "sh", *COMMAND, "verify", FOLDER, "--halvings=2"]
    unchecked = seconds([*thaw, "--set=mesh.cells=[40]", "--set=time.step=120"], verify)
    what = "a thaw: 40 cells and `verify` with two halvings / checked to 1%, whole commands"
    yield ratio(what, unchecked, seconds(thaw), least=2)


def carton() -> Iterator[Figure]:
    case = HERE / "carton.toml"
    planned = run(case, folder=FOLDER)
    end, table = planned.stored.history["time"][-1], FOLDER.resolve() / "schedule.csv"
    air = f"parameters.air={{file='{table}', value='air'}}"
    simulated = run(case, "inputs={}", "target={}", air, f"time.end={end}", folder=OUT / "replay")
    what = "a carton of 32,967 nodes: least time / one simulation"
    yield ratio(what, planned.seconds, simulated.seconds, most=12)


def six_ranges() -> Iterator[Figure]:
    case = HERE / "six_ranges.toml"
    ranges = tomllib.loads(case.read_text())["parameters"]
    middles = [f"parameters.{name}={sum(given.values()) / 2}" for name, given in ranges.items()]
    nominal = run(case, *middles, folder=FOLDER, repeats=2)
    one, two = (run(case, folder=FOLDER, ranks=ranks, repeats=2) for ranks in (1, 2))
    yield ratio("six ranges / the nominal plan", one.seconds, nominal.seconds, most=8)
    yield ratio("six ranges: one rank / two", one.seconds, two.seconds, least=1.6)
