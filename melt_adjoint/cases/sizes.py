"""Let the mesh and the points of a case follow the sizes that a search chooses."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate, islice, product
from typing import Any

import numpy as np
import ufl

from ..arrays import Array, node_coordinates
from ..errors import SolveError
from ..physics.domain import Domain
from ..physics.motion import Motion, MovingCoordinate
from ..physics.nearest import PointTree
from ..ranks import Ranks
from ..steps.sampling import Sampler
from .formula import Formula
from .geometry import Geometry
from .products import first_sizes, numbers_of
from .schema import Case

#: A search stays where a script's cells are stretched or squeezed by less than the first factor.
#: Beyond the second, the script is meshed again for its result.
_SOUND, _AS_NEW = 3.0, 1.3
_SHRINKING, _MOST_CORNERS = 0.7, 32
_WITHOUT_A_BOUND = 30.0  # How far a size may go, as a factor.


class Sizes:
    """Those of a case whose places are still formulas.

    Its ``geometry`` stands at their ``values``, and any script was meshed at those in ``drawn``.
    """

    def __init__(
        self,
        case: Case,
        geometry: Geometry,
        values: Mapping[str, float],
        drawn: Mapping[str, float],
    ) -> None:
        self._case, self._geometry = case, geometry
        self.values, self._drawn = (first_sizes(case) | dict(each) for each in (values, drawn))
        self._ranks = Ranks(geometry.base.mesh.comm)
        constants = case.mesh.constants or {}
        self._constants = {name: given for name, given in constants.items() if self._moves(given)}

    def _moves(self, given: Any) -> bool:
        return isinstance(given, str) and bool(self._formula(given).variables & self.values.keys())

    def _formula(self, text: str) -> Formula:
        return Formula(text, (*numbers_of(self._case), *self.values))

    def _value(self, given: float | str, sizes: Mapping[str, Any]) -> Any:
        if not isinstance(given, str):
            return given
        return self._formula(given).to_ufl(
            numbers_of(self._case) | {n: sizes[n] for n in self.values}
        )

    def point(self, given: Sequence[Any] | None, names: Mapping[str, Any]) -> list[float] | None:
        """``names`` has the function that stands for each size."""
        if given is None:
            return None
        values = [float(self._value(each, self.values)) for each in given]
        return [
            MovingCoordinate.of(value, self._value(each, names)) if self._moves(each) else value
            for value, each in zip(values, given, strict=True)
        ]

    def motion(self, domain: Domain, names: Mapping[str, Any]) -> Motion | None:
        """Of the geometry's domain, or of any refinement of it."""
        if self._constants:
            return self._of_a_script(domain, names)
        mesh = self._case.mesh
        lengths = [[each] for each in mesh.size or ()] or [[e.thickness for e in mesh.layers or ()]]
        rows = [
            [first, *rest] for first, rest in zip(mesh.origin or (0, 0, 0), lengths, strict=False)
        ]
        if not any(self._moves(each) for row in rows for each in row):
            return None

        def faces(sizes: Mapping[str, Any]) -> list[list[Any]]:
            scaled = (
                [(mesh.scale or 1) * self._value(each, sizes) for each in row] for row in rows
            )
            return [list(accumulate(row)) for row in scaled]

        points, now, slopes = node_coordinates(domain.mesh), np.array(faces(self.values)), []
        for axis, row in enumerate(now):
            for unit in np.eye(len(row)):
                slopes.append(np.zeros_like(points))
                slopes[-1][:, axis] = np.interp(points[:, axis], row, unit)
        by_face = np.array(slopes)

        def displacement(values: Array) -> tuple[Array, Array]:
            if (np.diff(values.reshape(now.shape)) <= 0).any():
                raise SolveError("these sizes leave a length that is not above 0")
            return np.tensordot(values - now.ravel(), by_face, 1), by_face

        return Motion([ufl.as_ufl(each) for row in faces(names) for each in row], displacement)

    def _of_a_script(self, domain: Domain, names: Mapping[str, Any]) -> Motion:
        now, transfer = self._constants_at(self.values), _FromTheScript(self._geometry, domain)

        def moves(values: Array) -> Array:
            script = self._geometry.script
            assert script is not None
            there, here = (
                dict(zip(self._constants, each.tolist(), strict=True)) for each in (values, now)
            )
            move, slopes = script.moves(there)
            return np.r_[[move - script.moves(here)[0]], slopes]

        def displacement(values: Array) -> tuple[Array, Array]:
            values = now if np.allclose(values, now, rtol=1e-14, atol=0) else values
            found = transfer(self._ranks.on_root(lambda: moves(values)))
            return found[0], found[1:]

        formulas = [ufl.as_ufl(self._value(each, names)) for each in self._constants.values()]
        return Motion(formulas, displacement)

    def _constants_at(self, sizes: Mapping[str, float]) -> Array:
        return np.array([float(self._value(each, sizes)) for each in self._constants.values()])

    def _distortion(self, trials: Sequence[Mapping[str, float]]) -> float:
        drawn, script = self._constants_at(self._drawn), self._geometry.script
        changes = np.array([self._constants_at({**self._drawn, **each}) - drawn for each in trials])

        def worst() -> float:
            assert script is not None
            return float(script.distortion(list(self._constants), changes).max())

        return self._ranks.on_root(worst)

    def bounds(self, name: str) -> tuple[float, float]:
        """Its own. One that is positive and has none stays positive."""
        given = (self._case.inputs | self._case.unknowns)[name]
        start = first_sizes(self._case)[name]
        least, most = (start / _WITHOUT_A_BOUND, start * _WITHOUT_A_BOUND)
        if start <= 0:
            least, most = -math.inf, math.inf
        return least if given.min is None else given.min, most if given.max is None else given.max

    @cached_property
    def reach(self) -> dict[str, tuple[float, float]]:
        """By size, the bounds within which this mesh's cells stay sound."""
        bounds = {name: self.bounds(name) for name in self.values}
        if not self._constants:
            return bounds
        drawn, far = self._drawn, float(np.ptp(self._geometry.base.box, axis=0).max())
        steps = {
            name: [
                end - drawn[name] if math.isfinite(end) else math.copysign(far, end) for end in ends
            ]
            for name, ends in bounds.items()
        }
        for name, side in product(steps, (0, 1)):
            while self._distortion([{name: drawn[name] + steps[name][side]}]) > _SOUND:
                steps[name][side] *= _SHRINKING
        while True:
            ends = {name: [drawn[name] + step for step in pair] for name, pair in steps.items()}
            corners = islice(product(*ends.values()), _MOST_CORNERS)
            if self._distortion([dict(zip(ends, each, strict=True)) for each in corners]) <= _SOUND:
                return {name: _within(ends[name], bounds[name]) for name in ends}
            steps = {name: [_SHRINKING * step for step in pair] for name, pair in steps.items()}

    def is_cramped(self, found: Mapping[str, float]) -> bool:
        """Whether a search has ended on a bound that only this mesh sets."""
        return any(
            abs(found[name] - end) < 1e-3 * (reach[1] - reach[0]) and end != own
            for name, reach in self.reach.items()
            for end, own in zip(reach, self.bounds(name), strict=True)
        )

    def needs_new_mesh(self, found: Mapping[str, float]) -> bool:
        return bool(self._constants) and (
            self.is_cramped(found) or self._distortion([found]) > _AS_NEW
        )


def _within(ends: Sequence[float], bounds: tuple[float, float]) -> tuple[float, float]:
    low, high = (
        own if math.isclose(end, own, rel_tol=1e-9) else end
        for end, own in zip(ends, bounds, strict=True)
    )
    return low, high


class _FromTheScript:
    """Takes fields on the nodes of a script's mesh to those that this rank owns of a domain."""

    def __init__(self, geometry: Geometry, domain: Domain) -> None:
        self._geometry, self._domain = geometry, domain

    @cached_property
    def _maps(self) -> tuple[Any, Any]:
        read = self._geometry.as_read
        assert read is not None
        points = Ranks(read.mesh.comm).from_root(self._geometry.points_as_read)
        assert points is not None
        order = PointTree(points).closest(node_coordinates(read.mesh))[1]
        if self._domain.mesh is read.mesh:
            return order, None
        return order, Sampler(read.space, node_coordinates(self._domain.mesh), margin=0.05).matrix

    def __call__(self, fields: Array) -> Array:
        order, matrix = self._maps
        if matrix is None:
            return fields[:, order]
        return np.stack(
            [matrix.times(each) for each in fields[:, order].transpose(2, 0, 1)], axis=2
        )
