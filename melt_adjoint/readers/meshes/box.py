"""Rectangular meshes, and the limit on the size of any mesh."""

import contextlib
import math
import os
import resource
from collections.abc import Sequence
from itertools import permutations
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ... import upstream
from ...errors import InputError
from ...physics.domain import Domain
from ...ranks import Ranks
from .cell_list import CellList, Integers, Reals
from .domains import to_domain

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


def box(
    size: list[float],
    cells: list[int],
    origin: Sequence[float] = (),
    *,
    axisymmetric: bool,
    has_flow: bool,
    spherical: bool = False,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> Domain:
    dimension = len(size)
    nodes = math.prod(min(count, 1e30) + 1.0 for count in cells)
    check_memory(nodes, dimension, "mesh.cells", has_flow=has_flow)
    make = (fd.IntervalMesh, fd.RectangleMesh, _block)[dimension - 1]
    sides = {name: number for number, name in enumerate(_SIDES[: 2 * dimension], 1)}
    if (axisymmetric or spherical) and origin and origin[0] < 0:
        raise InputError(f"mesh.origin: the radius starts at {origin[0]:g}. Give 0 or more.")
    mesh = make(*cells, *size, comm=comm)
    if any(origin):
        upstream.translate(mesh, origin)
    return Domain(mesh, boundaries=sides, axisymmetric=axisymmetric, spherical=spherical)


def layered(
    layers: Sequence[tuple[str, float, int]],
    origin: float,
    *,
    axisymmetric: bool,
    spherical: bool,
    comm: MPI.Comm,
) -> Domain:
    """An interval of layers, each with its name, thickness and cells. A name is one region."""
    names, thicknesses, counts = zip(*layers, strict=True)
    check_memory(sum(counts), 1, "mesh.layers")
    if (axisymmetric or spherical) and origin < 0:
        raise InputError(f"mesh.origin: the radius starts at {origin:g}. Give 0 or more.")
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names), 1)}
    labels, nodes = np.repeat([numbers[name] for name in names], counts), np.arange(sum(counts) + 1)
    points = np.interp(nodes, np.cumsum([0, *counts]), np.cumsum([origin, *thicknesses]))
    whole = CellList(
        points[:, None],
        np.c_[nodes[:-1], nodes[1:]],
        {number: np.flatnonzero(labels == number) for number in numbers.values()},
        {1: nodes[:1, None], 2: nodes[-1:, None]},
        numbers,
        {"left": 1, "right": 2},
    )
    return to_domain(lambda: whole, Ranks(comm), axisymmetric=axisymmetric, spherical=spherical)


def _block(
    nx: int, ny: int, nz: int, *size: float, comm: MPI.Comm = fd.COMM_WORLD
) -> fd.MeshGeometry:
    """The cells and sides of Firedrake's `BoxMesh`, in three quarters of its time."""
    points, cells = np.zeros((0, 3)), np.zeros((0, 4), dtype=int)
    if comm.rank == 0:
        points, cells = _tetrahedra((nx, ny, nz), size)
    plex = upstream.plex_from_cell_list(3, cells, points, comm, "firedrake_default_topology")
    plex.createLabel("Face Sets")
    plex.markBoundaryFaces("outside")
    section, coordinates = plex.getCoordinateSection(), plex.getCoordinates()  # Collective.
    if plex.getStratumSize("outside", 1):
        faces = plex.getStratumIS("outside", 1).indices
        corners = np.reshape(
            [plex.vecGetClosure(section, coordinates, f) for f in faces], (-1, 3, 3)
        )
        axes = np.ptp(corners, axis=1).argmin(axis=1)
        sides = 1 + 2 * axes + (corners[np.arange(len(faces)), 0, axes] > 0)
        for face, side in zip(faces.tolist(), sides.tolist(), strict=True):
            plex.setLabelValue("Face Sets", face, side)
    plex.removeLabel("outside")
    return upstream.mesh_in_order(plex)


def _tetrahedra(counts: tuple[int, ...], size: tuple[float, ...]) -> tuple[Reals, Integers]:
    """Six to a brick. The bricks come in diagonal layers, which speeds up Gauss-Seidel sweeps."""
    axes = [np.linspace(0, length, count + 1) for length, count in zip(size, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    strides = np.array([len(axes[1]) * len(axes[2]), len(axes[2]), 1])
    bricks = np.indices(counts).reshape(3, -1)
    firsts = strides @ bricks[:, np.argsort(bricks.sum(axis=0), kind="stable")]
    paths = np.array([np.cumsum([0, *strides[list(order)]]) for order in permutations(range(3))])
    is_mirrored = np.linalg.det(points[paths[:, 1:]]) < 0
    paths[is_mirrored] = paths[is_mirrored][:, [0, 1, 3, 2]]
    return points, (firsts[:, None, None] + paths).reshape(-1, 4)
