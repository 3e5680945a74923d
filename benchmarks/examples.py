"""The paper's two examples, described once for melt_adjoint and for its peers."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
from ufl.core.expr import Expr

from melt_adjoint import Boundary, Problem, Target


@dataclass(frozen=True)
class Example:
    mesh: fd.MeshGeometry
    step: float
    steps: int
    temperature: Callable[[Expr], Expr]
    solid_fraction: Callable[[Expr], Expr]
    velocity: tuple[float, ...] | None = None
    cold: tuple[int, ...] = ()

    def problem(self) -> Problem:
        walls = {side: Boundary(temperature=0) for side in self.cold}
        return Problem(self.mesh, controlled=1, velocity=self.velocity, boundaries=walls)

    def target(self) -> Target:
        return Target(temperature=self.temperature, solid_fraction=self.solid_fraction)


def example_1(cells: int = 400, steps: int = 300) -> Example:
    mesh = fd.IntervalMesh(cells, 4.0)
    (x,) = fd.SpatialCoordinate(mesh)
    return Example(
        mesh,
        4 / cells,
        steps,
        temperature=lambda t: fd.max_value(fd.exp(t - x) - 1, 0),
        solid_fraction=lambda t: fd.conditional(x >= t, 1, 0),
    )


def example_2(cells: int = 50, steps: int = 15) -> Example:
    mesh = fd.RectangleMesh(cells, 2 * cells, 2.0, 4.0)
    x, y = fd.SpatialCoordinate(mesh)
    front = (4 - y) * y / 4
    return Example(
        mesh,
        0.1,
        steps,
        temperature=lambda t: fd.max_value(fd.exp(front - x) - 1, 0),
        solid_fraction=lambda t: fd.conditional(x >= front, 1, 0),
        velocity=(-0.5, 0.0),
        cold=(3, 4),
    )
