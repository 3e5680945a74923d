"""Tie the nodes of a Gmsh script's mesh to its drawing, so as to find them when that changes."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .cell_list import Reals
from .script import SafeCopy
from .source import Anchor


def anchors_of(gmsh: Any, dimension: int) -> list[Anchor]:
    """Of the points, the curves and the curved surfaces. A plane follows the curves round it."""
    model, found = gmsh.model, []
    for of, tag in model.getEntities():
        if of >= dimension or model.getType(of, tag) == "Plane":
            continue
        if not len(places := model.mesh.getNodes(of, tag)[1]):
            continue
        along = np.zeros((1, 0))
        if of:
            low, high = map(np.array, model.getParametrizationBounds(of, tag))
            along = (model.getParametrization(of, tag, places).reshape(-1, of) - low) / (high - low)
        factor = gmsh.option.getNumber("Mesh.ScalingFactor")
        found.append(Anchor(of, tag, factor * places.reshape(-1, 3), along))
    return found


def places_of(
    gmsh: Any, path: Path, anchors: Sequence[Anchor], constants: Sequence[Mapping[str, float]]
) -> list[Reals | None]:
    """For each set of constants, where the anchors lie; None if its parts are not the first's."""
    found, first = list[Reals | None](), None
    for values in constants:
        with tempfile.TemporaryDirectory() as folder:
            gmsh.clear()
            gmsh.parser.clear()
            try:
                gmsh.open(str(SafeCopy(path, Path(folder), values).path))
                entities = gmsh.model.getEntities()
                parts = {each: sorted(gmsh.model.getAdjacencies(*each)[1]) for each in entities}
                first = first or parts
                found.append(_placed(gmsh, anchors) if parts == first else None)
            except Exception as error:
                if type(error) is not Exception:  # Gmsh raises no other kind.
                    raise
                found.append(None)
    return found


def _placed(gmsh: Any, anchors: Sequence[Anchor]) -> Reals:
    places = []
    for of, tag, _, along in anchors:
        if of:
            low, high = map(np.array, gmsh.model.getParametrizationBounds(of, tag))
            along = low + along * (high - low)
        places.append(gmsh.model.getValue(of, tag, along.ravel()).reshape(-1, 3))
    return gmsh.option.getNumber("Mesh.ScalingFactor") * np.concatenate(places)
