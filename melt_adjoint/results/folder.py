"""The output folder: which files in it are a run's, and how to replace them safely."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError

HISTORY = "history.csv"
CONTROL = "control.csv"
SUMMARY = "summary.json"
FIELDS = "fields.pvd"
FRAMES = "frames"
FIGURES = "figures"
FIGURE_NAMES = ("temperature", "solid_fraction", "flux", "cost", "history")

# For each folder, the names of all that a run may write there.
_OWN_FILES = {
    ".": "|".join(map(re.escape, (HISTORY, CONTROL, SUMMARY, FIELDS))),
    "fields": r"fields_\d+(_\d+)?\.p?vtu",
    FRAMES: r"\d+\.npz",
    FIGURES: rf"({'|'.join(FIGURE_NAMES)})\.png",
}
_UNFINISHED = ".part"


def own_files(folder: Path) -> list[Path]:
    found = []
    for name, pattern in _OWN_FILES.items():
        if (folder / name).is_dir():
            own = re.compile(f"({pattern})({re.escape(_UNFINISHED)})?")
            found += [
                path for path in sorted((folder / name).iterdir()) if own.fullmatch(path.name)
            ]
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
            "Name another folder with --out, or replace them with --overwrite."
        )
    needed = {path.resolve() for path in inputs}
    for path in present:
        if path.resolve() in needed or path.is_dir():
            what = "a folder of yours" if path.is_dir() else "an input of this case"
            raise InputError(
                f"--overwrite: would remove {path}, {what}. Name another folder with --out."
            )


def clear(folder: Path) -> None:
    """Remove what an earlier run wrote, and nothing else."""
    folder.mkdir(parents=True, exist_ok=True)
    for path in own_files(folder):
        path.unlink()
    for name in _OWN_FILES:
        inner = folder / name
        if name != "." and inner.is_dir() and not inner.is_symlink() and not any(inner.iterdir()):
            inner.rmdir()


def write_atomically(path: Path, content: bytes) -> None:
    """A reader, or a crash, sees either the old file or the whole new one."""
    path.parent.mkdir(exist_ok=True)
    unfinished = path.with_name(path.name + _UNFINISHED)
    unfinished.write_bytes(content)
    unfinished.replace(path)
