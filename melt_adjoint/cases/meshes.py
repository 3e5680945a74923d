"""The mesh of a case."""

import math
import os

import firedrake as fd

from ..errors import InputError
from ..physics.domain import Domain
from . import schema

_SIDES = ("left", "right", "bottom", "top", "back", "front")
_BYTES_PER_NODE = {1: 1_500, 2: 2_500, 3: 8_000}


def check_memory(nodes: float, dimension: int, key: str) -> None:
    """Refuse a mesh that cannot fit, before the attempt takes the machine down."""
    at_hand = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    needed = nodes * _BYTES_PER_NODE[dimension] / fd.COMM_WORLD.size
    if needed > at_hand:
        raise InputError(
            f"{key}: {nodes:.3g} nodes need about {needed / 1e9:.3g} GB on each rank, but there is "
            f"{at_hand / 1e9:.3g} GB. Use fewer cells."
        )


def box(mesh: schema.Mesh) -> Domain:
    dimension = len(mesh.size)
    check_memory(math.prod(min(count, 1e30) + 1.0 for count in mesh.cells), dimension, "mesh.cells")
    make = (fd.IntervalMesh, fd.RectangleMesh, fd.BoxMesh)[dimension - 1]
    sides = {name: number for number, name in enumerate(_SIDES[: 2 * dimension], 1)}
    return Domain(make(*mesh.cells, *mesh.size), boundaries=sides, axisymmetric=mesh.axisymmetric)
