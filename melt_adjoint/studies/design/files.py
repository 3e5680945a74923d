"""The files of a design: its mesh, its outline, its plain case, and how far its search has come."""

import io
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Mask
from ...cases.design import REGION, plain_case
from ...cases.load import LoadedCase
from ...control.layout.region import DesignRegion
from ...control.layout.search import Progress
from ...control.schedule import Schedule
from ...readers.meshes.cell_list import CellList
from ...readers.meshes.writing import as_msh, as_stl, as_svg
from ...results import folder as names

_REST = "body"  # The name of the cells that are in no region of the case's mesh.
_MILLIMETRES = 1e3
_MAYBE = ("best", "rival", "parents")  # The arrays that a search has only later.


def with_design(region: DesignRegion, design: Mask) -> CellList:
    """The region's mesh, in which the design's cells have left their regions for their own."""
    mesh, taken = region.mesh, region.cells[design]
    regions, titles = dict(mesh.regions), dict(mesh.region_names)
    number = max([0, *regions, *titles.values()]) + 1
    if len(
        rest := np.setdiff1d(np.arange(len(mesh.cells)), np.concatenate([[], *regions.values()]))
    ):
        regions[number + 1] = rest
        titles.setdefault(_REST, number + 1)
    regions = {n: np.setdiff1d(cells, taken) for n, cells in regions.items()} | {number: taken}
    regions = {n: cells for n, cells in regions.items() if len(cells)}
    return replace(mesh, regions=regions, region_names=titles | {REGION: number})


def write_design(
    loaded: LoadedCase,
    region: DesignRegion,
    hosts: list[set[str]],
    design: Mask,
    folder: Path,
    stem: str,
) -> None:
    """STEM.msh and STEM.toml, with STEM.svg in 2D and STEM.stl in 3D."""
    import tomli_w

    mesh = with_design(region, design)
    cells = region.cells[design]
    has_units = loaded.case.units != "none"
    host = (hosts or [set()])[0] if design.any() else None
    content = plain_case(loaded, folder, f"{stem}.msh", host, _contacts(loaded, mesh, hosts))
    which = "its" if stem == REGION else "the best simple"
    title = f"# {loaded.name}, with {which} design in the mesh.\n"
    files = {"msh": as_msh(mesh), "toml": (title + tomli_w.dumps(content)).encode()}
    scale = _MILLIMETRES if has_units else 1.0
    if len(cells) and stem == REGION and mesh.dimension == 2:
        files["svg"] = as_svg(mesh, cells, scale, "mm" * has_units)
    if len(cells) and stem == REGION and mesh.dimension == 3:
        files["stl"] = as_stl(mesh, cells, scale)
    for ending, data in files.items():
        names.write_atomically(folder / f"{stem}.{ending}", data)


def _contacts(
    loaded: LoadedCase, mesh: CellList, hosts: list[set[str]]
) -> dict[tuple[str, str], list[list[Any]]]:
    """For each pair with a contact, those that now touch there: the design may stand for a host."""
    owners = mesh.sides.pairs // (mesh.dimension + 1)

    def touch(*pair: Any) -> bool:
        numbers = (mesh.region_names.get(part) or int(part) for part in pair)
        first, second = (np.isin(owners, mesh.regions.get(number, [])) for number in numbers)
        return bool((first & second[:, ::-1]).any())

    found = {}
    for name in (None, *loaded.case.scenarios):
        for one, other in (each.between for each in loaded.in_scenario(name).case.contact):
            is_host = [any(str(part) in host for host in hosts) for part in (one, other)]
            pairs = [[one, other]] + [[REGION, other]] * (is_host == [True, False])
            pairs += [[one, REGION]] * (is_host == [False, True])
            found[str(one), str(other)] = [pair for pair in pairs if touch(*pair)]
    return found


def save(folder: Path, region: DesignRegion, progress: Progress, record: dict[str, Any]) -> None:
    """With what the report needs to draw the designs."""
    own = ("roots", "horizon", "rival_name", "margins", "simulations")
    record = record | {
        "format": names.FORMAT,
        "progress": {key: getattr(progress, key) for key in own},
    }
    arrays: dict[str, Any] = {
        "record": json.dumps(record),
        "x": progress.x,
        "greys": progress.greys,
    }
    arrays |= {"points": region.mesh.points, "cells": region.mesh.cells, "region": region.cells}
    arrays |= {key: mask for key in _MAYBE if (mask := getattr(progress, key)) is not None}
    if (schedule := progress.schedule) is not None:
        arrays |= {"times": schedule.times, "settings": schedule.settings}
    np.savez_compressed(file := io.BytesIO(), allow_pickle=False, **arrays)
    names.write_atomically(folder / names.DESIGN_SEARCH, file.getvalue())


def load(folder: Path) -> tuple[dict[str, Any], Progress] | None:
    if not (path := folder / names.DESIGN_SEARCH).exists():
        return None
    with np.load(path) as file:
        found = dict(file)
    record = json.loads(str(found["record"]))
    names.check_format(record["format"], path)
    schedule = Schedule(found["times"], found["settings"]) if "times" in found else None
    masks: dict[str, Any] = {key: found.get(key) for key in _MAYBE}
    arrays: dict[str, Any] = {"x": found["x"], "greys": list(found["greys"]), "schedule": schedule}
    return record, Progress(**record["progress"], **masks, **arrays)
