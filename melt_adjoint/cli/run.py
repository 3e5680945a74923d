"""The commands that solve: run and check."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..cases.build import build
from ..cases.load import LoadedCase
from ..control.march import Instant, count_steps, march
from ..control.taylor import GOOD_RATE
from ..errors import SolveError
from ..results.history import History
from ..results.stored import StoredRun
from ..results.writer import Writer
from .console import collected_warnings, is_speaker, say
from .doctor import versions


class _Totals:
    """What summary.json says of the steps so far."""

    def __init__(self) -> None:
        self.solve_seconds = 0.0
        self.values: dict[str, Any] = {}

    def timed(self, instants: Iterator[Instant]) -> Iterator[Instant]:
        yield next(instants)
        while True:
            start = time.perf_counter()
            instant = next(instants, None)
            self.solve_seconds += time.perf_counter() - start
            if instant is None:
                return
            yield instant

    def add(self, row: dict[str, float]) -> None:
        values = self.values
        values |= {"steps": row["step"]} | {
            name: row[name] for name in ("time", "liquid_volume", "stored_heat")
        }
        values["largest_energy_error"] = max(
            values.get("largest_energy_error", 0), row["energy_error"]
        )
        if "cost" in row and row["step"] > 0:
            more = {
                "cost": row["cost"],
                "evaluations": row["evaluations"],
                "unconverged": 1 - row["converged"],
            }
            values |= {name: values.get(name, 0) + value for name, value in more.items()}


def run(loaded: LoadedCase, folder: Path) -> None:
    case, totals = loaded.case, _Totals()
    with collected_warnings() as warnings:
        job = build(loaded)
        stepper, ranks = job.stepper, job.stepper.symbols.ranks
        history = History(stepper, case.output.probes)
        instants = march(stepper, case.time.end, job.controller)
        steps = count_steps(case.time.end, case.time.step)
        # Only now that all input has passed is anything in the folder touched.
        writer = Writer(
            folder,
            stepper,
            job.controller,
            last_step=steps,
            fields_every=case.output.every if case.output.fields else None,
            frames=case.output.report,
        )

        def write_summary(status: str) -> None:
            writer.write_summary(
                {
                    "status": status,
                    "name": loaded.name,
                    "warnings": warnings,
                    "solve_seconds": totals.solve_seconds,
                    "totals": totals.values,
                    "mesh": {
                        "dimension": stepper.problem.domain.dimension,
                        "nodes": stepper.space.dim(),
                    },
                    "ranks": ranks.comm.size,
                    "versions": versions(),
                    "case": case.model_dump(mode="json", exclude_none=True),
                }
            )

        write_summary("running")
        status = "failed"
        try:
            with tqdm(
                total=steps,
                desc=loaded.name,
                unit="step",
                disable=not is_speaker(),
                mininterval=0.5,
            ) as bar:
                for instant in totals.timed(instants):
                    row = history.record(instant)
                    writer.write(instant, row)
                    totals.add(row)
                    bar.update(instant.step - bar.n)
            status = "unconverged" if totals.values.get("unconverged") else "done"
        except KeyboardInterrupt:
            status = "interrupted"
            raise
        finally:
            write_summary(status)

    if case.output.report:
        from ..results.figures import save_figures  # Matplotlib takes a while to import.

        ranks.on_root(lambda: save_figures(StoredRun(folder)))
    if status == "unconverged":
        raise SolveError(
            f"the optimiser did not converge at {totals.values['unconverged']} of {steps} "
            "instants, which "
            f"{folder}/history.csv marks. Try a higher control.cost or solver.tolerance."
        )
    cost = f", cost {row['cost']:.4g}" if "cost" in row else ""
    say(f"Solved {steps} steps in {totals.solve_seconds:.1f} s.")
    say(f"At t = {row['time']:g}: liquid volume {row['liquid_volume']:.4g}{cost}.")
    say(
        "Results are in "
        f"{folder}{', figures in ' + str(folder / 'figures') if case.output.report else ''}."
    )


def check(loaded: LoadedCase) -> None:
    case = loaded.case
    with collected_warnings():
        job = build(loaded)
        History(job.stepper, case.output.probes)
        start = next(march(job.stepper, case.time.end, job.controller)).state
        steps = count_steps(case.time.end, case.time.step)
        say(f"The case is valid: {job.stepper.space.dim():,} nodes, {steps:,} steps.")
        if job.controller is None:
            say("It has no control, so there is no gradient to test.")
            return
        rate = job.controller.check_gradient(start)
    if not rate >= GOOD_RATE:
        raise SolveError(f"the gradient failed its Taylor test: the rate is {rate:.2f}, not 2.")
    say(f"The gradient passed its Taylor test: rate {rate:.2f} (at least {GOOD_RATE} is right).")
