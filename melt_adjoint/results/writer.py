"""Write a run's tables, fields and frames into its folder as it goes."""

import csv
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..arrays import Array, read, write
from ..control.march import Instant
from ..control.penalty.controller import PenaltyDecision
from ..control.variables.actuator import Actuator
from ..control.variables.inputs import Input, Unknown
from ..errors import InputError
from ..physics.records import along_boundary
from ..ranks import Ranks
from ..steps.state import State
from ..steps.stepper import Stepper
from . import folder as names
from .frames import FrameSampler
from .stored import read_columns

_MOST_FRAMES = 60
_MOMENT = 1e-7  # In steps: how long a jump in a schedule takes.
_PVD_START = '<?xml version="1.0" ?>\n<VTKFile type="Collection" version="0.1">\n<Collection>'


class Writer:
    """Appends each instant to a run's files. Every method is collective.

    ``fields_every`` is None for no ParaView files.
    """

    def __init__(
        self, folder: Path, ranks: Ranks, *, fields_every: int | None, frames: bool
    ) -> None:
        self._folder, self._ranks = folder, ranks
        self._fields_every, self._has_frames = fields_every, frames
        self._sampler: FrameSampler | None = None
        self._points: Array | None = None  # Those of control.csv, on every mesh.
        self._paraview: Any = None
        self._sizes = dict.fromkeys(names.TABLES, 0)
        self._index: list[str] = []  # The entries of fields.pvd.
        #: The history's columns, and the time and the inputs of its last row.
        self._columns: list[str] = []
        self._time = 0.0
        self._settings: list[float] = []

    def start(
        self, position: dict[str, Any] | None = None, step: int = 0, *, keeps_design: bool = False
    ) -> None:
        """Start afresh, or drop all that was written after a `position`, at this step."""
        if position is None:
            self._ranks.on_root(lambda: names.clear(self._folder, keeps_design=keeps_design))
        else:
            self._sizes, self._index = self._sizes | position["sizes"], list(position["fields"])
            self._ranks.on_root(lambda: self._rewind(step))
            # A run that an earlier release began keeps its columns.
            last = self._ranks.on_root(self._last_row)
            self._columns, self._time = list(last), last["time"]
            prefixes = Input.COLUMN, Unknown.COLUMN
            self._settings = [value for name, value in last.items() if name.startswith(prefixes)]
        if self._fields_every:
            mode = "a" if self._index else "w"
            # Someone may have deleted the earlier fields, to save space.
            (self._folder / names.FIELDS).with_suffix("").mkdir(exist_ok=True)
            self._paraview = fd.VTKFile(
                str(self._folder / names.FIELDS), comm=self._ranks.comm, mode=mode, adaptive=True
            )

    def position(self) -> dict[str, Any]:
        """How far the files have got. Only the first rank knows."""
        return {"sizes": dict(self._sizes), "fields": list(self._index)}

    def _last_row(self) -> dict[str, float]:
        history = read_columns(self._folder / names.HISTORY)
        return {name: float(values[-1]) for name, values in history.items()}

    def _stored_points(self) -> Array:
        control = read_columns(self._folder / names.CONTROL)
        points = np.stack([control[axis] for axis in "xyz" if axis in control], axis=1)
        return points[control["time"] == control["time"][0]]

    def _rewind(self, step: int) -> None:
        for name, size in self._sizes.items():
            path = self._folder / name
            if size and (not path.is_file() or path.stat().st_size < size):
                raise InputError(
                    f"--resume: {path} is shorter than at the checkpoint. Restore it, or start "
                    "again with --overwrite."
                )
        for name, size in self._sizes.items():
            if (self._folder / name).exists():
                os.truncate(self._folder / name, size)
        kept = len(self._index)
        for path in names.own_files(self._folder):
            is_later_frame = path.match(f"{names.FRAMES}/*.npz") and int(path.stem) > step
            is_later_field = path.suffix.endswith("vtu") and int(path.stem.split("_")[1]) >= kept
            if (
                is_later_frame
                or is_later_field
                or path.suffix in (names.UNFINISHED, ".png", ".html")
                or (path.name in names.CONCLUSIONS and path.name != names.FITTED)
            ):
                path.unlink()
        if self._index:
            lines = [_PVD_START, *self._index, "</Collection>", "</VTKFile>"]
            names.write_atomically(self._folder / names.FIELDS, "\n".join(lines).encode())

    @no_annotations
    def write(
        self, instant: Instant, row: dict[str, float], stepper: Stepper, actuator: Actuator | None
    ) -> None:
        if actuator is not None and instant.step > 0:
            if self._points is None:
                self._points = actuator.points
                if instant.step > 1:
                    self._points = self._ranks.on_root(self._stored_points)
            points, nodal = self._points, actuator.at_points(read(instant.flux)[actuator.nodes])
            flux = along_boundary(nodal, actuator.points, points).tolist()
            rows = (
                [instant.time, *point, u] for point, u in zip(points.tolist(), flux, strict=True)
            )
            self._append(names.CONTROL, ["time", *"xyz"[: points.shape[1]], "flux"], rows)
        if isinstance(decision := instant.decision, PenaltyDecision):
            rows = ([instant.time, *stage.values()] for stage in decision.path)
            self._append(names.PENALTY, ["time", *decision.path[0]], rows)
        if self._fields_every and self._is_due(instant, self._fields_every):
            self._write_fields(stepper, instant.state)
        last_step = instant.step + instant.remaining
        if self._has_frames and self._is_due(instant, math.ceil(last_step / _MOST_FRAMES)):
            if self._sampler is None or self._sampler.stepper is not stepper:
                self._sampler = FrameSampler(stepper, instant.goal.desired if instant.goal else {})
            frame = self._sampler.frame(instant.state)
            path = self._folder / names.FRAMES / f"{instant.step}.npz"
            self._ranks.on_root(lambda: names.write_atomically(path, frame))
        if instant.inputs and instant.step > 0:
            self._append(names.SCHEDULE, ["time", *instant.inputs], self._stair(instant))
        self._time = instant.time
        self._columns = self._columns or list(row)
        self._append(names.HISTORY, self._columns, [[row[name] for name in self._columns]])

    def _stair(self, instant: Instant) -> list[list[float]]:
        """A table is linear between its rows, so a value that holds for a step needs two."""
        values, before = list(instant.inputs.values()), self._settings
        self._settings, moment = values, _MOMENT * (instant.time - self._time) * (instant.step > 1)
        starts = [[self._time + moment, *values]] if values != before else []
        return [*starts, [instant.time, *values]]

    def _is_due(self, instant: Instant, every: int) -> bool:
        return instant.step % every == 0 or not instant.remaining

    def _write_fields(self, stepper: Stepper, state: State) -> None:
        fields = [state.temperature, state.solid_fraction]
        if (values := stepper.velocity(state)) is not None:
            velocity = fd.Function(
                stepper.space.mesh().coordinates.function_space(), name="velocity"
            )
            fields.append(write(velocity, values.reshape(read(velocity).shape)))
        self._paraview.write(*fields, time=float(state.time))
        file = f"fields/fields_{len(self._index)}.{'p' * (self._ranks.comm.size > 1)}vtu"
        self._index.append(f'<DataSet timestep="{float(state.time)}" file="{file}" />')

    def _append(self, name: str, header: list[str], rows: Iterable[Sequence[float]]) -> None:
        def append() -> None:
            with (self._folder / name).open("a", newline="", encoding="utf-8") as file:
                writer = csv.writer(file, lineterminator="\n")
                if file.tell() == 0:
                    writer.writerow(header)
                writer.writerows(rows)
                self._sizes[name] = file.tell()

        self._ranks.on_root(append)
