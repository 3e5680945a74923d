"""Read a MED mesh, as Salome and Code_Aster write it.

meshio's reader fails on a family without groups, on names beyond ASCII and on several quadratic
cells.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .allowance import Allowance
from .source import NO_GROUP, RawMesh, padded_name

_KINDS = {
    "point": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quadrilateral": "QU4 QU8 QU9",
    "tetrahedron": "TE4 T10",
    "pyramid": "PY5 P13",
    "prism": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_SHAPES = {kind: shape for shape, kinds in _KINDS.items() for kind in kinds.split()}


def read_med(path: Path) -> RawMesh:
    import h5py

    allowance = Allowance(path)
    unpack = allowance.unpack
    with h5py.File(path, "r") as file:
        names = list(file.get("ENS_MAA", ()))
        if len(names) != 1:
            raise InputError(f"holds {len(names)} meshes. Export exactly one.")
        mesh = file["ENS_MAA"][names[0]]
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        if "NOE" not in mesh:
            mesh = mesh[min(mesh)]  # Its first instant.

        def table(dataset: Any) -> Any:
            return unpack(dataset).reshape(-1, int(dataset.attrs["NBR"])).T

        source = RawMesh(table(mesh["NOE/COO"]).astype(float), allowance=allowance)
        groups = _groups(families.get("ELEME", {}), unpack)
        for kind, block in mesh.get("MAI", {}).items():
            if kind not in _SHAPES:
                raise InputError(f"has cells of type {kind}, which are not supported.")
            rows = table(block["NOD"]) - 1
            source.add(_SHAPES[kind], rows)
            if "FAM" in block:
                tags = unpack(block["FAM"])
                for name, numbers in groups.items():
                    if (chosen := np.isin(tags, numbers)).any():
                        source.add(_SHAPES[kind], rows[chosen], name)
        if "FAM" in mesh["NOE"]:
            tags = unpack(mesh["NOE/FAM"]).reshape(len(source.points))
            for name, numbers in _groups(families.get("NOEUD", {}), unpack).items():
                source.node_sets.append((name, NO_GROUP, np.flatnonzero(np.isin(tags, numbers))))
    return source


def _groups(families: Any, unpack: Callable[[Any], Any]) -> dict[str, list[int]]:
    """The numbers of the families that make up each group."""
    groups: dict[str, list[int]] = {}
    for family in families.values():
        names = unpack(family["GRO/NOM"]).tobytes() if "GRO" in family else b""
        for start in range(0, len(names), 80):
            name = padded_name(names[start : start + 80])
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return dict(sorted(groups.items()))
