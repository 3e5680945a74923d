"""The mesh of a Gmsh script, which moves with the script's constants while its cells stay sound."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from pathlib import Path

import numpy as np

from ...errors import InputError, SolveError
from ...physics.nearest import PointTree
from .box import memory_at_hand
from .cell_list import CellList, Reals
from .child import in_child
from .drawing import anchor_places
from .extension import HarmonicExtension, hat_gradients
from .read import read_cell_list
from .source import RawMesh

_NUDGE = 1e-5  # Of a constant, for the drawing's slope by it.
_STIFFENINGS = 5
_WORST_DISTORTION = 10.0
_CELLS_WATCHED = 3000


def morphing(
    path: Path, scale: float, cell_size: float | None, constants: Mapping[str, float]
) -> "Morphing":
    """The levels and the products of a study share one, for as long as its files stay the same."""
    arguments = path.absolute(), scale, cell_size, tuple(constants.items())
    if _shared(*arguments).is_stale():
        _shared.cache_clear()
    return _shared(*arguments)


@lru_cache(maxsize=4)
def _shared(
    path: Path, scale: float, cell_size: float | None, constants: tuple[tuple[str, float], ...]
) -> "Morphing":
    return Morphing(path, scale, cell_size, dict(constants))


class Morphing:
    """A script that is meshed at some constants, on one rank.

    Gmsh says where the nodes on its outlines go at other values, and the rest follow.
    """

    def __init__(
        self, path: Path, scale: float, cell_size: float | None, constants: dict[str, float]
    ) -> None:
        self._path, self._scale, self.constants = path, scale, constants
        self.mesh, self._source = read_cell_list(path, scale, cell_size, None, constants)
        self._digest = self._read_digest()
        self._found: dict[tuple[tuple[str, float], ...], tuple[Reals, Reals]] = {}
        self._inside: HarmonicExtension | None = None

    def is_stale(self) -> bool:
        return self._read_digest() != self._digest

    def _read_digest(self) -> list[str]:
        files = (each for each in (self._path, *self._source.files) if each.is_file())
        return [hashlib.sha256(each.read_bytes()).hexdigest() for each in files]

    def at(self, values: Mapping[str, float]) -> tuple[CellList, RawMesh]:
        """The same cells, with some constants at other values."""
        source = replace(self._source, notes=list(self._source.notes))
        if all(self.constants[name] == value for name, value in values.items()):
            return self.mesh, source
        return replace(self.mesh, points=self.mesh.points + self.moves(values)[0]), source

    def moves(self, values: Mapping[str, float]) -> tuple[Reals, Reals]:
        """Of each node, as some constants go to these values; and its slope by each of them."""
        if (key := tuple(values.items())) not in self._found:
            if self._inside is None:
                self._stiffen(list(values))
            if key not in self._found:
                self._found[key] = self._inward(*self._outlines(values))
        return self._found[key]

    def distortion(self, names: Sequence[str], changes: Reals) -> Reals:
        """For each row of changes of some constants, the most that it stretches or squeezes a cell.

        It goes by their slopes where it was meshed.
        """
        strains = self._strains(self.moves({name: self.constants[name] for name in names})[1])
        worst = np.argsort(-np.abs(strains).max(axis=(2, 3)), axis=1)[:, :_CELLS_WATCHED]
        strains = strains[:, np.unique(worst)]
        return np.array([_distortion(np.tensordot(change, strains, 1)) for change in changes])

    def _inward(self, move: Reals, slopes: Reals) -> tuple[Reals, Reals]:
        assert self._inside is not None
        move, slopes = self._inside(move), np.array([self._inside(each) for each in slopes])
        if _distortion(self._strains(move[None])[0]) > _WORST_DISTORTION:
            raise SolveError("these sizes would spoil the mesh's cells")
        return move, slopes

    def _stiffen(self, names: Sequence[str]) -> None:
        """Stiffen the cells that the constants strain most, as at a fin's tip (Lawson, 1961)."""
        drawn = {name: self.constants[name] for name in names}
        try:
            move, slopes = self._outlines(drawn)
        except SolveError:
            raise InputError(
                f"mesh.constants: the least change of {' or '.join(names)} gives the drawing other "
                "parts, so that is no size. Make it a parameter, and use `melt-adjoint sweep`."
            ) from None
        mesh, stiffness = self.mesh, np.ones(len(self.mesh.cells))
        for _ in range(_STIFFENINGS):
            self._inside = HarmonicExtension(mesh.points, mesh.cells, self._is_outline, stiffness)
            strains = np.linalg.norm(self._strains(self._inward(move, slopes)[1]), axis=(2, 3))
            shares = strains / np.maximum(strains.max(axis=1, keepdims=True), 1e-300)
            stiffness = stiffness * (shares.max(axis=0) + 0.1)
        self._found[tuple(drawn.items())] = self._inward(move, slopes)

    def _strains(self, moves: Reals) -> Reals:
        """By move and cell, its gradient."""
        return moves[:, self.mesh.cells].swapaxes(2, 3) @ self._gradients

    @cached_property
    def _gradients(self) -> Reals:
        return hat_gradients(self.mesh.points[self.mesh.cells])

    def _outlines(self, values: Mapping[str, float]) -> tuple[Reals, Reals]:
        """As `moves`, but with 0 within the body."""
        here = self.constants | dict(values)
        nudges = {name: _NUDGE * (abs(here[name]) or self._extent / self._scale) for name in values}
        beside = [here | {n: here[n] + sign * d} for n, d in nudges.items() for sign in (1, -1)]
        asked = [self.constants, here, *beside]
        task = partial(anchor_places, self._path, self._source.anchors, asked)
        found = in_child(task, memory_at_hand())
        if any(each is None for each in found):
            raise SolveError("at these sizes the script draws other parts")
        (nodes, is_node, axes), places = self._anchored, self._scale * np.array(found)
        slopes = (places[2::2] - places[3::2]) / (2 * np.array([*nudges.values()]))[:, None, None]
        moves = np.zeros((1 + len(slopes), *self.mesh.points.shape))
        moves[:, nodes] = np.r_[places[1:2] - places[0], slopes][:, is_node][..., axes]
        moves = moves if self._faces is None else np.array([self._faces(each) for each in moves])
        return moves[0], moves[1:]

    @property
    def _extent(self) -> float:
        return float(np.ptp(self.mesh.points, axis=0).max())

    @cached_property
    def _anchored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes that have anchors, which anchors those are, and the axes that the mesh has."""
        places = self._scale * np.concatenate([each.places for each in self._source.anchors])
        axes = np.sort(np.argsort(-np.ptp(places, axis=0))[: self.mesh.dimension])
        gaps, nodes = PointTree(self.mesh.points).closest(places[:, axes])
        is_node = gaps < 1e-7 * self._extent
        return nodes[is_node], is_node, axes

    @cached_property
    def _faces(self) -> HarmonicExtension | None:
        """In 3D, from the curves over the planes between them."""
        mesh, labels = self.mesh, np.zeros(len(self.mesh.cells))
        if mesh.dimension < 3:
            return None
        for number, cells in mesh.regions.items():
            labels[cells] = number
        pairs = mesh.sides.pairs
        between = pairs[np.ptp(labels[pairs // 4], axis=1) > 0, 0]
        facets = [mesh.sides.vertices[np.r_[mesh.sides.outer, between]], *mesh.facets.values()]
        facets_once = np.unique(np.sort(np.concatenate(facets), axis=1), axis=0)
        is_given = np.isin(np.arange(len(mesh.points)), self._anchored[0])
        return HarmonicExtension(mesh.points, facets_once, is_given)

    @property
    def _is_outline(self) -> np.ndarray:
        given = np.r_[self._anchored[0], () if self._faces is None else self._faces.free]
        return np.isin(np.arange(len(self.mesh.points)), given)


def _distortion(strains: Reals) -> float:
    maps = np.eye(strains.shape[1]) + strains
    if (np.linalg.det(maps) <= 0).any():
        return np.inf
    stretches = np.linalg.svd(maps, compute_uv=False)
    return float(max(stretches.max(), 1 / stretches.min()))
