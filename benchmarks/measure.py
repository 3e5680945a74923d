"""Run a command in a process of its own, and measure it from the outside."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from figures import FOLDER, HERE, OUT

from melt_adjoint import open_run
from melt_adjoint.results.stored import StoredRun

OUTPUT_OFF = ("output.fields=false", "output.report=false")
REPEATS = 3


@dataclass(frozen=True)
class Process:
    seconds: float
    bytes: int  # The peak resident memory of the largest rank.
    printed: str


def process(command: Sequence[object], watch: Callable[[int], None] | None = None) -> Process:
    """``watch`` is called with the process's number every few milliseconds."""
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        # Named, the environment is without what MPI has added to this process behind Python's back.
        child = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=output, env=os.environ
        )
        while not (ended := os.wait4(child.pid, os.WNOHANG if watch else 0))[0]:
            watch(child.pid)
            time.sleep(0.005)
        seconds, child.returncode = time.perf_counter() - start, ended[1]
        output.seek(0)
        if child.returncode:
            raise RuntimeError(f"{command} failed:\n{output.read()}")
        return Process(seconds, 1024 * ended[2].ru_maxrss, output.read())


def import_firedrake() -> Process:
    tries = [process([sys.executable, "-c", "import firedrake"]) for _ in range(REPEATS)]
    return min(tries, key=lambda one: one.seconds)


@dataclass(frozen=True)
class Run:
    process: Process
    stored: StoredRun

    @property
    def seconds(self) -> float:
        """From the first step to the last."""
        return self.stored.summary["solve_seconds"]

    @property
    def evaluations(self) -> int:
        return self.stored.summary["totals"]["evaluations"]


def run(
    case: object,
    *settings: str,
    folder: Path,
    ranks: int = 1,
    repeats: int = 1,
    command: str = "run",
    watch: Callable[[int], None] | None = None,
) -> Run:
    """The fastest of some runs of `melt-adjoint`, with its output off."""
    words = [*["mpiexec", "-n", ranks] * (ranks > 1), sys.executable, "-m", "melt_adjoint"]
    words += [command, case, "--out", folder, "--overwrite"]
    words += [f"--set={setting}" for setting in (*OUTPUT_OFF, *settings)]
    tries = [Run(process(words, watch), open_run(folder)) for _ in range(repeats)]
    return min(tries, key=lambda one: one.seconds)


def replay_of(case: Path) -> Path:
    """A case that simulates this one, under the flux of the latest run into `FOLDER`."""
    flux = f'[boundary.left]\nflux = {{ file = "{FOLDER.name}/control.csv" }}\n'
    (replay := OUT / "replay.toml").write_text(case.read_text().split("[control]")[0] + flux)
    return replay


def gradient_times(problem: str, steps: int) -> list[float]:
    """The seconds for a cost with its gradient, and for a simulation."""
    command = [sys.executable, HERE / "gradients.py", problem]
    process([*command, 2, 1])  # Compiles the kernels.
    tries = [
        json.loads(process([*command, steps, 4]).printed.splitlines()[-1]) for _ in range(REPEATS)
    ]
    return [min(one[job] for one in tries) for job in ("differentiate", "simulate")]
