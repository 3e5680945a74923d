"""checkpoint.h5: a Firedrake CheckpointFile with the last state, and what resuming needs."""

import errno
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..arrays import Array
from ..errors import BrokenWrite, InputError
from ..ranks import Ranks
from ..upstream import CheckpointFile
from . import folder as names

_GROUP = "melt_adjoint"
_BYTES_PER_NODE = {1: 300, 2: 1_000, 3: 3_000}
_ZEROS = bytes(2**16)
_SHARED_POINTERS = "OMPI_MCA_sharedfp"


@dataclass(frozen=True)
class Checkpoint:
    """All that a run needs to go on from one instant."""

    functions: dict[str, fd.Function]
    #: Whatever JSON can hold.
    record: dict[str, Any]
    arrays: dict[str, Array]

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.functions["enthalpy"].function_space().mesh()


class CheckpointWriter:
    """Writes beside the last checkpoint, and replaces it only once the new one is on the disk."""

    def __init__(self, folder: Path, ranks: Ranks) -> None:
        self._ranks = ranks
        self._mesh: Any = None
        self._path = folder / names.CHECKPOINT
        self._unfinished = folder / (names.CHECKPOINT + names.UNFINISHED)
        #: A file with the mesh alone, which takes far longer to save than to copy.
        self._blank: IO[bytes] | None = None
        self._has_blank = False

    @no_annotations
    def save(self, checkpoint: Checkpoint) -> None:
        if checkpoint.mesh is not self._mesh:
            self.close()
            self._mesh, self._has_blank = checkpoint.mesh, False
            nodes = checkpoint.functions["enthalpy"].function_space().dim()
            self._bytes = 1e6 + _BYTES_PER_NODE[self._mesh.geometric_dimension] * nodes
        self._ranks.on_root(self._insist_on_space)
        try:
            if self._has_blank:
                self._ranks.on_root(self._copy_blank)
            else:
                with _opened(self._unfinished, "w", self._mesh.comm) as file:
                    file.save_mesh(self._mesh)
                self._ranks.on_root(self._keep_blank)
                self._has_blank = True
            with _opened(self._unfinished, "a", self._mesh.comm) as file:
                for name, function in checkpoint.functions.items():
                    file.save_function(function, name=name)
            self._ranks.on_root(lambda: self._finish(checkpoint))
        except (PETSc.Error, RuntimeError, OSError, ValueError) as error:
            raise BrokenWrite(errno.EIO, "HDF5 could not write", str(self._unfinished)) from error

    def close(self) -> None:
        if self._blank is not None:
            self._blank.close()

    def _insist_on_space(self) -> None:
        """HDF5 does not recover from a failed write, so a plain one goes first."""
        size = 1.2 * self._path.stat().st_size if self._path.exists() else self._bytes
        try:
            with self._unfinished.open("wb") as file:
                for _ in range(0, int(size), len(_ZEROS)):
                    file.write(_ZEROS)
        finally:
            # After a kill, Open MPI's scratch files lie beside it.
            for path in self._path.parent.glob(f"{self._unfinished.name}*"):
                path.unlink(missing_ok=True)

    def _keep_blank(self) -> None:
        # It has no name, so it vanishes with the process.
        self._blank = tempfile.TemporaryFile(dir=self._path.parent)  # noqa: SIM115
        with self._unfinished.open("rb") as file:
            shutil.copyfileobj(file, self._blank)

    def _copy_blank(self) -> None:
        assert self._blank is not None
        self._blank.seek(0)
        with self._unfinished.open("wb") as file:
            shutil.copyfileobj(self._blank, file)

    def _finish(self, checkpoint: Checkpoint) -> None:
        with h5py.File(self._unfinished, "a") as file:
            file.attrs["format"] = names.FORMAT
            group = file.create_group(_GROUP)
            group["record"] = json.dumps(checkpoint.record)
            group["mesh"] = self._mesh.name
            group["functions"] = json.dumps(list(checkpoint.functions))
            for name, values in checkpoint.arrays.items():
                group[f"arrays/{name}"] = values
        # The checkpoint counts on the rows so far, so they reach the disk before it does.
        for name in names.TABLES:
            if (table := self._path.with_name(name)).exists():
                names.sync(table)
        names.replace_durably(self._unfinished, self._path)


@contextmanager
def _without_a_machine_wide_lock() -> Iterator[None]:
    """Keep Open MPI from a lock that a kill would leave shut, for every later run on the machine.

    The lock goes by a file's name without its folder. It guards shared file pointers, which HDF5
    does not use. Open MPI reads this setting when it opens its first file.
    """
    is_ours = _SHARED_POINTERS not in os.environ
    os.environ.setdefault(_SHARED_POINTERS, "individual")
    try:
        yield
    finally:
        if is_ours:
            del os.environ[_SHARED_POINTERS]


@contextmanager
def _opened(path: Path, mode: str, comm: Any) -> Iterator[CheckpointFile]:
    with _without_a_machine_wide_lock():
        file = CheckpointFile(str(path), mode, comm=comm)
    try:
        yield file
    except BaseException:
        if comm.size == 1:  # Closing is collective, and the other ranks may not have failed.
            file.close()
        raise
    file.close()


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is missing or damaged. Start the run again with --overwrite.")


def read_record(folder: Path) -> tuple[dict[str, Any], dict[str, Array], str, list[str]]:
    """The record and the arrays, and the names of the mesh and of the functions."""
    path = folder / names.CHECKPOINT
    try:
        with h5py.File(path, "r") as file:
            names.check_format(file.attrs["format"], path)
            group = file[_GROUP]
            record, functions = (json.loads(group[name][()]) for name in ("record", "functions"))
            arrays = {name: np.array(values) for name, values in group.get("arrays", {}).items()}
            return record, arrays, group["mesh"][()].decode(), functions
    except (OSError, KeyError, json.JSONDecodeError):
        raise _damaged(path) from None


@no_annotations
def load_checkpoint(folder: Path) -> Checkpoint:
    record, arrays, mesh_name, function_names = Ranks(fd.COMM_WORLD).on_root(
        lambda: read_record(folder)
    )
    path = folder / names.CHECKPOINT
    try:
        with _opened(path, "r", fd.COMM_WORLD) as file:
            mesh = file.load_mesh(mesh_name)
            functions = {name: file.load_function(mesh, name) for name in function_names}
    except (PETSc.Error, KeyError) as error:
        raise _damaged(path) from error
    return Checkpoint(functions, record, arrays)
