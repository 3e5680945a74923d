"""Write a run into its folder as it goes."""

import csv
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..control.controller import Controller
from ..control.march import Instant
from ..solvers.arrays import node_coordinates, read, write
from ..solvers.stepper import State, Stepper
from . import folder as names
from .frames import Camera

FORMAT = 1
_MOST_FRAMES = 60


class Writer:
    """Every method is collective. ``fields_every`` is None for no ParaView files."""

    def __init__(
        self,
        folder: Path,
        stepper: Stepper,
        controller: Controller | None,
        *,
        last_step: int,
        fields_every: int | None,
        frames: bool,
    ) -> None:
        self._folder = folder
        self._stepper = stepper
        self._ranks = stepper.symbols.ranks
        self._last_step = last_step
        self._fields_every = fields_every
        self._camera = Camera(stepper, controller.cost if controller else None) if frames else None
        self._nodes = controller.actuator.nodes if controller else None
        if self._nodes is not None:
            points = self._gather(node_coordinates(stepper.space.mesh())[self._nodes])
            self._order = np.lexsort(points.T[::-1])  # The same on any number of ranks.
            self._points = points[self._order].tolist()
        self._ranks.on_root(lambda: names.clear(folder))
        self._paraview = (
            fd.VTKFile(str(folder / names.FIELDS), comm=self._ranks.comm) if fields_every else None
        )

    @no_annotations
    def write(self, instant: Instant, row: dict[str, float]) -> None:
        if self._nodes is not None and instant.step > 0:
            flux = self._gather(read(instant.flux)[self._nodes])[self._order].tolist()
            header = ["time", *"xyz"[: len(self._points[0])], "flux"]
            rows = ([instant.time, *point, u] for point, u in zip(self._points, flux, strict=True))
            self._append(names.CONTROL, header, rows)
        if self._fields_every and self._is_due(instant, self._fields_every):
            self._write_fields(instant.state)
        if self._camera and self._is_due(instant, math.ceil(self._last_step / _MOST_FRAMES)):
            frame, path = (
                self._camera.frame(instant.state),
                self._folder / names.FRAMES / f"{instant.step}.npz",
            )
            self._ranks.on_root(lambda: names.write_atomically(path, frame))
        self._append(names.HISTORY, list(row), [list(row.values())])

    def write_summary(self, summary: dict[str, Any]) -> None:
        text = json.dumps({"format": FORMAT, **summary}, indent=2, ensure_ascii=False) + "\n"
        self._ranks.on_root(
            lambda: names.write_atomically(self._folder / names.SUMMARY, text.encode())
        )

    def _is_due(self, instant: Instant, every: int) -> bool:
        return instant.step % every == 0 or instant.step == self._last_step

    def _write_fields(self, state: State) -> None:
        assert self._paraview is not None
        fields = [state.temperature, state.solid_fraction]
        if (values := self._stepper.velocity(state)) is not None:
            velocity = fd.Function(
                self._stepper.space.mesh().coordinates.function_space(), name="velocity"
            )
            fields.append(write(velocity, values.reshape(read(velocity).shape)))
        self._paraview.write(*fields, time=float(state.time))

    def _append(self, name: str, header: list[str], rows: Iterable[Sequence[float]]) -> None:
        def append() -> None:
            with (self._folder / name).open("a", newline="", encoding="utf-8") as file:
                writer = csv.writer(file, lineterminator="\n")
                if file.tell() == 0:
                    writer.writerow(header)
                writer.writerows(rows)

        self._ranks.on_root(append)

    def _gather(self, values: Any) -> Any:
        return np.concatenate(self._ranks.comm.allgather(values))
