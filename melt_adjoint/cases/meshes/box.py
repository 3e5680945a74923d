"""Rectangular meshes, and the limit on the size of any mesh."""

import contextlib
import math
import os
import resource
from pathlib import Path

import firedrake as fd

from ...errors import InputError
from ...physics.domain import Domain

_SIDES = ("left", "right", "bottom", "top", "back", "front")
_BYTES_PER_NODE = {1: 1_500, 2: 2_500, 3: 8_000}


def memory_at_hand() -> float:
    """The least of the machine's memory, and any cap on this process or its container."""
    caps = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    caps += [resource.getrlimit(limit)[0] for limit in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    with contextlib.suppress(OSError, ValueError):
        caps.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(cap for cap in caps if cap > 0)


def most_nodes(dimension: int, *, has_flow: bool = False) -> float:
    each = _BYTES_PER_NODE[dimension] * (20 if has_flow else 1)
    return memory_at_hand() * fd.COMM_WORLD.size / each


def check_memory(nodes: float, dimension: int, key: str, *, has_flow: bool = False) -> None:
    """Refuse a mesh that cannot fit, before the attempt takes the machine down."""
    at_hand = memory_at_hand()
    needed = at_hand * nodes / most_nodes(dimension, has_flow=has_flow)
    if needed > at_hand:
        raise InputError(
            f"{key}: {nodes:.3g} nodes need about {needed / 1e9:.3g} GB on each rank, but there is "
            f"{at_hand / 1e9:.3g} GB of memory. Use fewer cells."
        )


def box(size: list[float], cells: list[int], *, axisymmetric: bool, has_flow: bool) -> Domain:
    dimension = len(size)
    nodes = math.prod(min(count, 1e30) + 1.0 for count in cells)
    check_memory(nodes, dimension, "mesh.cells", has_flow=has_flow)
    make = (fd.IntervalMesh, fd.RectangleMesh, fd.BoxMesh)[dimension - 1]
    sides = {name: number for number, name in enumerate(_SIDES[: 2 * dimension], 1)}
    return Domain(make(*cells, *size), boundaries=sides, axisymmetric=axisymmetric)
