"""checkpoint.h5: a Firedrake CheckpointFile with the last state, and what resuming needs."""

import errno
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..errors import InputError
from ..solvers.arrays import Array, Ranks
from . import folder as names
from .stored import check_format

_GROUP = "melt_adjoint"


@dataclass(frozen=True)
class Checkpoint:
    functions: dict[str, fd.Function]
    #: Whatever JSON can hold.
    record: dict[str, Any]
    arrays: dict[str, Array]

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.functions["enthalpy"].function_space().mesh()


@no_annotations
def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Write beside the last one, and replace it only once the new one is safe on the disk."""
    mesh, path = checkpoint.mesh, folder / names.CHECKPOINT
    ranks, unfinished = Ranks(mesh.comm), path.with_name(path.name + names.UNFINISHED)

    def insist_on_space() -> None:
        # HDF5 does not recover from a full disk.
        needed = (
            1.2 * path.stat().st_size
            if path.exists()
            else 3e5 + 400 * nodes * 3**mesh.geometric_dimension / 9
        )
        if shutil.disk_usage(folder).free < needed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))

    def finish() -> None:
        with h5py.File(unfinished, "a") as file:
            file.attrs["format"] = names.FORMAT
            group = file.create_group(_GROUP)
            group["record"] = json.dumps(checkpoint.record)
            group["mesh"], group["functions"] = mesh.name, json.dumps(list(checkpoint.functions))
            for name, values in checkpoint.arrays.items():
                group[f"arrays/{name}"] = values
        for written in (unfinished, *folder.glob("*.csv")):
            with written.open("rb") as handle:
                os.fsync(handle.fileno())
        unfinished.replace(path)

    nodes = checkpoint.functions["enthalpy"].function_space().dim()
    ranks.on_root(insist_on_space)
    try:
        with fd.CheckpointFile(str(unfinished), "w", comm=mesh.comm) as file:
            for name, function in checkpoint.functions.items():
                file.save_function(function, name=name)
    except PETSc.Error:
        raise OSError(errno.EIO, "HDF5 could not write", str(unfinished)) from None
    ranks.on_root(finish)


def read_record(folder: Path) -> tuple[dict[str, Any], dict[str, Array], str, list[str]]:
    """The record and the arrays, and the names of the mesh and of the functions."""
    path = folder / names.CHECKPOINT
    try:
        with h5py.File(path, "r") as file:
            check_format(file.attrs["format"], path)
            group = file[_GROUP]
            record, functions = (json.loads(group[name][()]) for name in ("record", "functions"))
            arrays = {name: np.array(values) for name, values in group.get("arrays", {}).items()}
            return record, arrays, group["mesh"][()].decode(), functions
    except (OSError, KeyError):
        raise InputError(
            f"{path} is missing or damaged. Start the run again with --overwrite."
        ) from None


@no_annotations
def load_checkpoint(folder: Path) -> Checkpoint:
    record, arrays, mesh_name, function_names = Ranks(fd.COMM_WORLD).on_root(
        lambda: read_record(folder)
    )
    with fd.CheckpointFile(str(folder / names.CHECKPOINT), "r") as file:
        mesh = file.load_mesh(mesh_name)
        return Checkpoint(
            {name: file.load_function(mesh, name) for name in function_names}, record, arrays
        )
