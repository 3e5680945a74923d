"""Read the command line, and hand it to a study.

Firedrake is imported only once a case has passed its schema.
"""

import argparse
import gc
import io
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from .. import __version__
from ..errors import BrokenWrite, InputError, suggestion
from ..studies.stopping import Stopped, ending_all_ranks
from .console import is_speaker, say
from .failures import BAD_INPUT, DONE, FAILED
from .terminal import Terminal


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="melt-adjoint",
        description="Find how to heat a part so that it melts, or freezes, the way you want.",
        epilog=(
            "Try `melt-adjoint run paper-2d`. Exit status: 0 done, 1 a solve failed or a goal "
            "was missed, 2 bad input."
        ),
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"melt-adjoint {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, summary: str, *, takes_case: bool = False) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(command=globals()[f"_{name}"])
        if takes_case:
            command.add_argument("case", metavar="CASE", help="a TOML file, or a built-in case")
            command.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="change a key of the case, as in mesh.cells=[100,200]; may be repeated",
            )
        return command

    for name, summary in (
        ("run", "run a case and write its results"),
        ("fit", "find a case's unknowns from its measurements"),
        ("sweep", "run a case for each combination of some values, into one table"),
    ):
        run = add(name, summary, takes_case=True)
        default = f"CASE-{'sweep' if name == 'sweep' else 'results'}"
        run.add_argument(
            "--out", type=Path, metavar="DIR", help=f"the output folder (default: {default})"
        )
        either = run.add_mutually_exclusive_group()
        either.add_argument(
            "--resume", action="store_true", help="go on from that folder's last checkpoint"
        )
        either.add_argument(
            "--overwrite", action="store_true", help="replace the results in that folder"
        )
    run.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=LIST",
        help='a key and its values, as in "parameters.h=[20,25,30]"; may be repeated',
    )
    run.add_argument(
        "--jobs", type=int, metavar="N", help="how many cases run at once (default: one a core)"
    )
    add("example", "list the built-in cases, or print one").add_argument(
        "name", nargs="?", metavar="NAME"
    )
    materials = add("materials", "list or search the library's materials, or show one")
    materials.add_argument(
        "name", nargs="*", metavar="WORD", help="a material's name, or words to search for"
    )
    materials.add_argument(
        "--melts", metavar="T", help="only those that melt near so many °C, or within LOW:HIGH"
    )
    materials.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the curves of what is found, as in wax.png"
    )
    add("check", "validate a case, draw its parts and test its gradient", takes_case=True)
    verify = add("verify", "replay a finished run on finer meshes, and say how far to trust it")
    verify.add_argument("folder", type=Path, metavar="DIR")
    verify.add_argument(
        "--halvings",
        type=int,
        metavar="N",
        help="how often to halve the cells and the step (default: 1 to 3, by the cost)",
    )
    add("report", "draw the figures and the report of a run again").add_argument(
        "folder", type=Path, metavar="DIR"
    )
    add("doctor", "report versions, MPI and solvers, and what to do about anything missing")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A cluster's locale may be ASCII.
    arguments = _parser().parse_args(argv)
    del sys.argv[1:]  # Firedrake hands them to PETSc when it is imported.
    terminal = Terminal(f"{arguments.case}: " if "case" in arguments else "")
    try:
        with ending_all_ranks(terminal):
            return arguments.command(arguments, terminal) or DONE
    except (Exception, Stopped, KeyboardInterrupt) as error:
        status = terminal.failed(error)
        if isinstance(error, BrokenWrite):
            sys.stderr.flush()
            os._exit(status)
        return status


@contextmanager
def _first_import() -> Iterator[None]:
    """Keep the garbage collector off Firedrake's modules, which saves a second in each run."""
    if "firedrake" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        # PETSc would report a crash when the reader of a pipe, such as head, has seen enough.
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)


def _fit(arguments: argparse.Namespace, terminal: Terminal) -> None:
    _run(arguments, terminal, "fit")


def _run(
    arguments: argparse.Namespace, terminal: Terminal, purpose: Literal["run", "fit"] = "run"
) -> None:
    from ..cases.fitted import check_fittable
    from ..cases.load import load_case
    from ..studies.destination import Destination

    loaded = load_case(arguments.case, arguments.set)
    if purpose == "fit":
        check_fittable(loaded)
    destination = Destination(loaded, arguments.out, arguments.resume, arguments.overwrite)
    destination.check()

    with _first_import():
        from ..studies.loop import run_case

    run_case(loaded, destination, terminal, purpose)


def _sweep(arguments: argparse.Namespace, terminal: Terminal) -> int:
    from ..results.folder import REPORT, SWEEP
    from ..results.sweep_table import setbacks, tally
    from ..studies.sweeping.sweep import run_sweep

    flags = {name: getattr(arguments, name) for name in ("resume", "overwrite", "jobs")}
    found = run_sweep(
        arguments.case, arguments.vary, arguments.out, arguments.set, terminal, **flags
    )
    say("\n  ".join([tally(found), *(problems := setbacks(found))]))
    say(f"The table is in {found.folder / SWEEP}; open {found.folder / REPORT}")
    is_invalid = all(row["status"] == "invalid" for row in found.rows)
    return BAD_INPUT if is_invalid else FAILED if problems else DONE


def _check(arguments: argparse.Namespace, terminal: Terminal) -> None:
    from ..cases.load import load_case

    loaded = load_case(arguments.case, arguments.set)

    with _first_import():
        from ..studies.check import check

    check(loaded, terminal)


def _verify(arguments: argparse.Namespace, terminal: Terminal) -> None:
    from ..studies.run import verifiable

    run = verifiable(arguments.folder, arguments.halvings)

    with _first_import():
        from ..studies.verification import verify_run

    verify_run(run, terminal, arguments.halvings)


def _report(arguments: argparse.Namespace, terminal: Terminal) -> None:
    from ..results.folder import REPORT, SWEEP_RECORD
    from ..results.report import write_report
    from ..results.stored import open_run
    from ..results.sweep_report import write_sweep_report
    from ..results.sweep_table import StoredSweep

    if is_speaker():
        if (arguments.folder / SWEEP_RECORD).exists():
            write_sweep_report(StoredSweep(arguments.folder))
        else:
            write_report(open_run(arguments.folder))
        say(f"Wrote {arguments.folder / REPORT}")


def _example(arguments: argparse.Namespace, terminal: Terminal) -> None:
    from ..cases.load import built_in_cases

    texts = {name: path.read_text(encoding="utf-8") for name, path in built_in_cases().items()}
    if arguments.name is None:
        for name, text in texts.items():
            say(f"{name:<16}{text.splitlines()[0].lstrip('# ')}")
    elif arguments.name in texts:
        say(texts[arguments.name].removesuffix("\n"))
    else:
        raise InputError(
            f"there is no built-in case '{arguments.name}'. {suggestion(arguments.name, texts)}"
        )


def _materials(arguments: argparse.Namespace, terminal: Terminal) -> None:
    from .materials import show

    say("\n".join(show(arguments.name, arguments.melts, arguments.plot)))


def _doctor(arguments: argparse.Namespace, terminal: Terminal) -> int:
    from .doctor import doctor

    return DONE if doctor() else FAILED
