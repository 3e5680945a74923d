"""Split elements into simplices, so that neighbours agree on the faces that they share.

Each is split from its first corner in one order of all the nodes. The order is by position, so the
numbering of a file does not matter, and a brick gives six tetrahedra of which none is obtuse.
"""

import numpy as np

from .cell_list import Integers, Reals, has_distinct_corners
from .source import FACES, SHAPES

_SLANT = np.array([1, 0.7548776662466927, 0.5698402909980532])  # No grid has a row across it.


class Splitter:
    """Splits elements. ``points`` gains one inside each that is too warped to split otherwise."""

    def __init__(self, points: Reals) -> None:
        self.points = points
        self._ranks = np.argsort(np.argsort(points @ _SLANT[: points.shape[1]], kind="stable"))

    def __call__(self, shape: str, rows: Integers) -> tuple[Integers, Integers]:
        """The simplices, and for each the row that it came from."""
        dimension, corners = SHAPES[shape]
        if corners == dimension + 1:
            return rows, np.arange(len(rows))
        if dimension == 3:
            pieces = self._solids(shape, rows)
        else:
            pieces = self._flat(rows) if self.points.shape[1] == 2 else self._halves(rows)
        simplices = pieces.reshape(-1, dimension + 1)
        # A corner's own faces give nothing, and nor does an edge that a file has collapsed.
        kept = np.flatnonzero(has_distinct_corners(simplices))
        return simplices[kept], kept // pieces.shape[1]

    def _halves(self, quads: Integers, turn: int = 0) -> Integers:
        first = self._ranks[quads].argmin(axis=1) + turn
        turned = np.take_along_axis(quads, (first[:, None] + np.arange(4)) % 4, axis=1)
        return turned[:, [[0, 1, 2], [0, 2, 3]]]

    def _flat(self, quads: Integers) -> Integers:
        """In a plane either diagonal conforms, so take Delaunay's, if it lies inside."""
        choices, scores = (self._halves(quads), self._halves(quads, 1)), []
        for halves in choices:
            a, b, c, d = (self.points[halves.reshape(-1, 6)[:, i]] @ [1, 1j] for i in (0, 1, 2, 5))
            at_b, at_d = np.angle((a - b) * np.conj(c - b)), np.angle((c - d) * np.conj(a - d))
            is_inside = np.sin(at_b) * np.sin(at_d) > 1e-9
            scores.append(np.where(is_inside, np.abs(at_b) + np.abs(at_d), 7))
        return np.where((scores[1] < scores[0] - 1e-5)[:, None, None], choices[1], choices[0])

    def _solids(self, shape: str, rows: Integers) -> Integers:
        faces = [rows[:, face] for face in FACES[shape]]
        skin = np.concatenate(
            [self._halves(face) if face.shape[1] == 4 else face[:, None] for face in faces], axis=1
        )
        apexes = rows[np.arange(len(rows)), self._ranks[rows].argmin(axis=1)]
        pieces = np.dstack([np.broadcast_to(apexes[:, None], skin.shape[:2]), skin])
        is_real = has_distinct_corners(pieces.reshape(-1, 4)).reshape(skin.shape[:2])
        volumes = np.zeros(is_real.shape)
        corners = self.points[pieces[is_real]]
        volumes[is_real] = np.linalg.det(corners[:, 1:] - corners[:, :1])
        whole = volumes.sum(axis=1, keepdims=True)
        warped = np.flatnonzero((is_real & (volumes * whole <= 1e-3 * whole**2)).any(axis=1))
        pieces[warped, :, 0] = len(self.points) + np.arange(len(warped))[:, None]
        inner = _inner_points(self.points[rows[warped]], self.points[skin[warped]])
        self.points = np.concatenate([self.points, inner])
        return pieces


def _inner_points(corners: Reals, skins: Reals) -> Reals:
    """Of some points in each element, the one that lies farthest behind all of its faces."""
    centres = corners.mean(axis=1, keepdims=True)
    targets = (corners[:, :, None] + corners[:, None]).reshape(-1, corners.shape[1] ** 2, 3) / 2
    tries = np.concatenate([centres, *(centres + t * (targets - centres) for t in (0.4, 0.8))], 1)
    normals = np.cross(skins[:, :, 1] - skins[:, :, 0], skins[:, :, 2] - skins[:, :, 0])
    volumes = (normals * skins[:, :, 0]).sum(axis=2)[:, None] - tries @ normals.transpose(0, 2, 1)
    volumes *= np.sign(volumes.sum(axis=2, keepdims=True))
    least = np.where(np.abs(normals).sum(axis=2)[:, None] > 0, volumes, np.inf).min(axis=2)
    return tries[np.arange(len(tries)), least.argmax(axis=1)]
