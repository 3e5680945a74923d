"""Cut a channel into the stretches that its nodes stand for."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, nodes_on
from ...errors import InputError
from ...physics.domain import Domain
from ...physics.equipment import Channel
from ...upstream import Indices, boundary_facets

_SAME_PLACE = 1e-4  # Of a facet's length. Opening a contact's gap moves a node by far less.


def segments_of(
    channel: Channel, boundaries: Sequence[int], domain: Domain
) -> tuple[Indices, Indices, int]:
    """The owned nodes of its boundaries, the segment of each from the inlet on, and their number.

    No segment is shorter than a facet beside it, so each reaches round the whole channel.
    """
    nodes = np.flatnonzero(nodes_on(domain.space, *boundaries))
    points = domain.mesh.coordinates.dat.data_ro_with_halos.reshape(-1, domain.dimension)
    if (along := _distances(channel, points)) is None:
        return nodes, np.zeros(len(nodes), np.intp), 1
    corners = along[boundary_facets(domain.space, boundaries)[0]]
    own = np.c_[corners.min(axis=1), corners.max(axis=1)]
    starts, ends = np.concatenate(domain.mesh.comm.allgather(own)).T
    if ends.max() - starts.min() < 1e-6 * domain.shortest_side:
        key = "direction" if channel.path is None else "path"
        raise InputError(
            f"{channel.key}.{key}: its boundaries do not run that way. Give the way along them."
        )
    slack, stations = _SAME_PLACE * np.median((ends - starts)[ends > starts]), [starts.min()]
    while (is_ahead := ends > stations[-1] + slack).any():
        is_beside = is_ahead & (starts <= stations[-1] + slack)
        stations.append(ends[is_beside].max() if is_beside.any() else starts[is_ahead].min())
    borders = np.convolve(stations, [0.5, 0.5], "valid") + slack
    return nodes, np.searchsorted(borders, along[nodes]), len(stations)


def _distances(channel: Channel, points: Array) -> Array | None:
    """How far along it each point lies. None if it runs across the mesh."""
    dimension = points.shape[1]
    if dimension == 1:
        return None
    if channel.path is not None:
        return _along_a_path(channel, points)
    direction = np.array(() if channel.direction is None else channel.direction, dtype=float)
    if dimension == 2 and len(direction) == 3 and direction[2] and not direction[:2].any():
        return None
    if direction.shape != (dimension,) or not np.linalg.norm(direction) > 0:
        across = " For a flow across the plane, give [0, 0, 1]." * (dimension == 2)
        raise InputError(
            f"{channel.key}.direction: give the way that the fluid flows, as {dimension} numbers "
            f"that are not all 0.{across}"
        )
    return points @ direction / np.linalg.norm(direction)


def _along_a_path(channel: Channel, points: Array) -> Array:
    """To the nearest place on it. Its first and last legs go on beyond its ends."""
    given = [] if channel.path is None else list(channel.path)
    is_sound = len(given) > 1 and all(len(point) == points.shape[1] for point in given)
    corners = np.array(given if is_sound else [[0], [0]], dtype=float)
    lengths = np.linalg.norm(legs := np.diff(corners, axis=0), axis=1)
    if not lengths.all():
        raise InputError(
            f"{channel.key}.path: give two or more different points, each with "
            f"{points.shape[1]} coordinates."
        )
    nearest, along = np.full(len(points), np.inf), np.zeros(len(points))
    for index, (start, leg, length) in enumerate(zip(corners, legs, lengths, strict=False)):
        shares = (points - start) @ leg / length**2
        gaps = np.linalg.norm(points - start - np.outer(shares.clip(0, 1), leg), axis=1)
        shares = shares.clip(0 if index else -np.inf, 1 if index < len(legs) - 1 else np.inf)
        is_nearer = gaps < nearest
        along[is_nearer] = lengths[:index].sum() + length * shares[is_nearer]
        nearest = np.minimum(nearest, gaps)
    return along
