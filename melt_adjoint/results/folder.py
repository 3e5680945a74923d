"""The output folder: which files in it are a run's, and how to replace them safely."""

import errno
import fcntl
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..errors import InputError, warn_about

#: The version of the layout of all that a run stores.
FORMAT = 1

HISTORY = "history.csv"
CONTROL = "control.csv"
SUMMARY = "summary.json"
FIELDS = "fields.pvd"
PENALTY = "penalty.csv"
SCHEDULE = "schedule.csv"
TABLES = (HISTORY, CONTROL, PENALTY, SCHEDULE)
MEASURED = "measured.csv"
FITTED = "fitted.toml"
VERIFIED = "verify.json"
STAGES = "stages.csv"
#: What is written only once a run has ended.
CONCLUSIONS = (MEASURED, FITTED, VERIFIED, STAGES)
SWEEP, SWEEP_RECORD = "sweep.csv", "sweep.json"
DESIGN_SEARCH = "design.npz"
#: What a design writes before its result is run.
DESIGN = (
    DESIGN_SEARCH,
    *(f"design.{ending}" for ending in ("msh", "toml", "svg", "stl")),
    *(f"rival.{ending}" for ending in ("msh", "toml")),
)
CHECKPOINT = "checkpoint.h5"
REPORT = "report.html"
FRAMES = "frames"
FIGURES = "figures"
FIGURE_NAMES = (
    *("temperature", "solid_fraction", "flux", "flux_map", "cost", "penalty", "history"),
    *("inputs", "limits", "front", "fit", "unknowns", "quantities", "design", "layouts"),
)

# For each folder, the names of all that a run may write there.
_OWN_FILES = {
    ".": "|".join(map(re.escape, (CHECKPOINT, *TABLES, *CONCLUSIONS, SUMMARY, FIELDS, REPORT))),
    "fields": r"fields_\d+(_\d+)?\.p?vtu",
    FRAMES: r"\d+\.npz",
    FIGURES: rf"({'|'.join(FIGURE_NAMES)})\.png",
}
UNFINISHED = ".part"


def check_format(found: object, path: Path) -> None:
    if found != FORMAT:
        raise InputError(
            f"{path} has format {found}, but this release reads format {FORMAT}. "
            "Use a newer melt_adjoint."
        )


def own_files(folder: Path) -> list[Path]:
    found = []
    for name, pattern in _OWN_FILES.items():
        if (folder / name).is_dir():
            own = re.compile(f"({pattern})({re.escape(UNFINISHED)})?")
            found += sorted(path for path in (folder / name).iterdir() if own.fullmatch(path.name))
    # Without the record of a search, files of these names are the user's own.
    if (folder / DESIGN_SEARCH).exists():
        found += [folder / name for name in DESIGN if (folder / name).exists()]
    return found


def check_usable(folder: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder that cannot be written, or in which a run would destroy something."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"--out: {nearest} is not a folder. Name another place.")
    if not os.access(nearest, os.R_OK | os.W_OK | os.X_OK):
        raise InputError(f"--out: you may not write in {nearest}. Name another folder.")
    for name in _OWN_FILES:
        if os.path.lexists(folder / name) and not (folder / name).is_dir():
            raise InputError(
                f"--out: a run needs a folder where the file {folder / name} is. Move it."
            )
    present = own_files(folder)
    if present and not overwrite:
        raise InputError(
            f"--out: {folder} already holds results ({present[0].name}). "
            "Name another folder with --out, go on with --resume, or replace them with --overwrite."
        )
    needed = {path.resolve() for path in inputs}
    for path in present:
        if path.resolve() in needed or path.is_dir():
            what = "a folder of yours" if path.is_dir() else "an input of this case"
            raise InputError(
                f"--overwrite: would remove {path}, {what}. Name another folder with --out."
            )


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it meanwhile.

    The lock dies with the process. A folder that was made here and stayed empty is removed again.
    """
    with ExitStack() as stack:
        is_new = not folder.exists()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            handle = os.open(folder, os.O_RDONLY)
        except OSError as error:
            raise InputError(
                f"--out: cannot use {folder}: {error.strerror}. Name another folder."
            ) from None
        stack.callback(os.close, handle)
        try:
            _lock(handle)
        except BlockingIOError:
            raise InputError(
                f"--out: another run is writing into {folder}. Wait for it, or name another folder."
            ) from None
        except OSError:
            warn_about("--out", f"{folder} cannot be locked, so start no second run in it.")
        if is_new:
            stack.callback(_remove_if_empty, folder)
        yield


def _lock(handle: int) -> None:
    for _ in range(40):  # A run that has just been killed takes a moment to let go.
        with suppress(BlockingIOError):
            return fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.05)
    raise BlockingIOError


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def check_room_for_a_design(folder: Path) -> None:
    for path in (folder / name for name in DESIGN if not (folder / DESIGN_SEARCH).exists()):
        if os.path.lexists(path):
            raise InputError(f"--out: a design would replace your {path}. Name another folder.")


def clear(folder: Path, *, keeps_design: bool = False) -> None:
    """Remove what an earlier run wrote, and nothing else."""
    # Without its checkpoint, a folder that is only half cleared cannot be resumed by mistake.
    (folder / CHECKPOINT).unlink(missing_ok=True)
    sync(folder)
    for path in reversed(own_files(folder)):
        if not (keeps_design and path.name in DESIGN):
            path.unlink()
    for name in _OWN_FILES:
        if name != ".":
            _remove_if_empty(folder / name)


def write_atomically(path: Path, content: bytes) -> None:
    """A reader, or a crash, sees either the old file or the whole new one."""
    path.parent.mkdir(exist_ok=True)
    unfinished = path.with_name(path.name + UNFINISHED)
    unfinished.write_bytes(content)
    replace_durably(unfinished, path)


def replace_durably(written: Path, path: Path) -> None:
    """Rename a file so that neither its content nor its new name is lost in a power cut."""
    sync(written)
    written.replace(path)
    sync(path.parent)


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems cannot sync.
            raise
    finally:
        os.close(handle)
