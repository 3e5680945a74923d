"""Read the command line, and turn failures into a message and an exit status.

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

from .. import __version__
from ..errors import BrokenWrite, InputError, SolveError, suggestion
from .console import complain, is_speaker
from .stopping import Stopped, all_ranks_failed, world

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="melt-adjoint",
        description="Find how to heat a boundary so that a material melts the way you want.",
        epilog=(
            "Try `melt-adjoint run paper-2d`. Exit status: 0 done, 1 a solve failed, 2 bad input."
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

    run = add("run", "run a case and write its results", takes_case=True)
    run.add_argument(
        "--out", type=Path, metavar="DIR", help="the output folder (default: CASE-results)"
    )
    either = run.add_mutually_exclusive_group()
    either.add_argument(
        "--resume", action="store_true", help="go on from that folder's last checkpoint"
    )
    either.add_argument(
        "--overwrite", action="store_true", help="replace the results in that folder"
    )
    add("example", "list the built-in cases, or print one").add_argument(
        "name", nargs="?", metavar="NAME"
    )
    add("check", "validate a case and Taylor-test its gradient", takes_case=True)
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
    where = f"{arguments.case}: " if "case" in arguments else ""
    try:
        return arguments.command(arguments)
    except InputError as error:
        return _fail(error, f"error: {where}{error}", BAD_INPUT)
    except SolveError as error:
        return _fail(error, f"error: {where}{error}", FAILED)
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        advice = "Check the free space on the disk, and the permissions."
        return _fail(error, f"error: {where}{error.strerror or error}{place}. {advice}", FAILED)
    except MemoryError as error:
        return _fail(
            error, f"error: {where}out of memory. Use fewer cells or a shorter horizon.", FAILED
        )
    except ModuleNotFoundError as error:
        return _fail(
            error, f"error: {error}. Run `melt-adjoint doctor` to see how to install it.", FAILED
        )
    except Stopped as error:
        return _fail(error, f"{where}{error}", error.status)
    except KeyboardInterrupt as error:
        return _fail(error, "interrupted", INTERRUPTED)


def _fail(error: BaseException, message: str, status: int) -> int:
    message = " ".join([message, *getattr(error, "__notes__", ())])
    if all_ranks_failed():
        complain(message)
    else:
        print(f"rank {world().rank}: {message}", file=sys.stderr, flush=True)
        world().Abort(status)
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


def _run(arguments: argparse.Namespace) -> int:
    from ..cases.load import load_case
    from ..results.folder import check_usable

    loaded = load_case(arguments.case, arguments.set)
    folder = arguments.out or Path(f"{loaded.name}-results")
    check_usable(
        folder, overwrite=arguments.overwrite or arguments.resume, inputs=[Path(arguments.case)]
    )

    with _first_import():
        from .run import run

    run(loaded, folder, overwrite=arguments.overwrite, resume=arguments.resume)
    return DONE


def _check(arguments: argparse.Namespace) -> int:
    from ..cases.load import load_case

    loaded = load_case(arguments.case, arguments.set)

    with _first_import():
        from .check import check

    check(loaded)
    return DONE


def _report(arguments: argparse.Namespace) -> int:
    from ..results.folder import REPORT
    from ..results.report import write_report
    from ..results.stored import open_run

    if is_speaker():
        write_report(open_run(arguments.folder))
        print(f"Wrote {arguments.folder / REPORT}")
    return DONE


def _example(arguments: argparse.Namespace) -> int:
    from ..cases.load import built_in_cases

    texts = {name: path.read_text(encoding="utf-8") for name, path in built_in_cases().items()}
    if arguments.name is None:
        for name, text in texts.items():
            print(f"{name:<16}{text.splitlines()[0].lstrip('# ')}")
    elif arguments.name in texts:
        print(texts[arguments.name], end="")
    else:
        raise InputError(
            f"there is no built-in case '{arguments.name}'. {suggestion(arguments.name, texts)}"
        )
    return DONE


def _doctor(arguments: argparse.Namespace) -> int:
    from .doctor import doctor

    return DONE if doctor() else FAILED
