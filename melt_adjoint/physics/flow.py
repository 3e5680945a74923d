"""The terms of incompressible flow with Boussinesq buoyancy, in weak form.

    rho (dv/dt + v.grad v) - div(mu grad v) + grad p + drag v = (rho(T) - rho) g,    div v = 0

``w`` and ``q`` are the test functions of velocity and pressure. Round an axis, ``radius`` is the
distance from it, and the flow does not swirl.
"""

from collections.abc import Sequence
from itertools import combinations

import firedrake as fd
import ufl
from ufl import div, dot, grad, inner
from ufl.core.expr import Expr

from .buoyancy import Buoyancy
from .domain import Domain, WeightedMeasure
from .fields import Value
from .sides import Side
from .walls import held_values, oblique


def divergence(v: Expr, radius: Expr | None) -> Expr:
    return div(v) if radius is None else div(v) + v[0] / radius


def inertia(
    v: Expr,
    old: Expr,
    density: Value,
    step: Expr,
    w: Expr,
    dx: WeightedMeasure,
    radius: Expr | None = None,
) -> ufl.Form:
    """rho ((v - v_old)/step + v.grad v), in the energy-conserving skew form of Temam (1968)."""
    advected = dot(grad(v), v) + divergence(v, radius) * v / 2
    return density * dot((v - old) / step + advected, w) * dx


def stress(
    v: Expr,
    p: Expr,
    viscosity: Value,
    w: Expr,
    q: Expr,
    dx: WeightedMeasure,
    radius: Expr | None = None,
) -> ufl.Form:
    """-div(mu grad v) + grad p, and div v = 0. A trace of compressibility sets the level of p."""
    shear = inner(grad(v), grad(w)) + (0 if radius is None else v[0] * w[0] / radius**2)
    growth = divergence(v, radius) + 1e-11 * p / viscosity
    return (viscosity * shear - p * divergence(w, radius) - q * growth) * dx


def drag(v: Expr, solid: Expr, resistance: Expr, w: Expr, dx: WeightedMeasure) -> ufl.Form:
    """The Carman-Kozeny drag that stops the flow in the solid (Voller and Prakash, 1987)."""
    return resistance * solid**2 / ((1 - solid) ** 3 + 1e-6) * dot(v, w) * dx


def sliding(v: Expr, normal: Expr, stiffness: Expr, w: Expr, ds: WeightedMeasure) -> ufl.Form:
    """v . n = 0 on a flat wall, by a penalty (Babuška, 1973)."""
    return stiffness * dot(v, normal) * dot(w, normal) * ds


def weight(excess_density: Expr, gravity: Expr, w: Expr, dx: WeightedMeasure) -> ufl.Form:
    """-(rho(T) - rho) g"""
    return -excess_density * dot(gravity, w) * dx


def advection(heat: Expr, v: Expr, test: Expr, dx: WeightedMeasure) -> ufl.Form:
    """div(v heat). It sums to zero over the nodes, so the flow neither makes nor loses heat."""
    return -heat * dot(v, grad(test)) * dx


def streamline_diffusion(
    advected: Expr,
    v: Expr,
    capacity: Value,
    diffusion: Expr,
    metric: Expr,
    test: Expr,
    dx: WeightedMeasure,
) -> ufl.Form:
    """Damps wiggles along the flow, after Brooks and Hughes (1982).

    It is of second order where diffusion resolves a cell.
    """
    rate = ufl.sqrt(
        4 * dot(v, dot(metric, v)) + 144 * (diffusion / capacity) ** 2 * inner(metric, metric)
    )
    return capacity / rate * inner(dot(grad(advected), v), dot(grad(test), v)) * dx


def cell_metric(domain: Domain) -> Expr:
    """1/h^2 in each direction, whatever the order of a cell's vertices."""
    inverse = ufl.JacobianInverse(domain.mesh)
    gradients = [inverse[row, :] for row in range(domain.dimension)]
    gradients.append(sum(gradients[1:], gradients[0]))
    return sum((ufl.outer(g, g) for g in gradients[1:]), ufl.outer(gradients[0], gradients[0])) / 2


def sharpened(solid: Expr, domain: Domain) -> Expr:
    """A front that is sharp lies where half is solid, though its P1 function reaches further.

    A mushy zone that spans many cells is left nearly as it is.
    """
    rises = [0, *dot(grad(solid), ufl.Jacobian(domain.mesh))]
    steepness = sum((one - other) ** 2 for one, other in combinations(rises, 2)) + 1e-20
    front = ufl.sqrt(steepness / (1 + 4 * steepness))

    def beyond(share: Value) -> Expr:
        """Twice the excess over the front, if any. Its corner is round, for Hessians."""
        return share - front + ufl.sqrt((share - front) ** 2 + (front / 5) ** 2)

    return beyond(solid) / beyond(1.0)


class FlowEquation:
    """The residual of a flow step, and its terms in the heat equation.

    The unknown ``flow`` holds velocity and pressure, on the elements of Taylor and Hood (1973). The
    drag uses the solid fraction from before the step, which spares Newton's method its steepest
    term. ``superheat`` is the liquid's enthalpy above that at the liquidus.
    """

    def __init__(
        self,
        domain: Domain,
        buoyancy: Buoyancy,
        melting_cells: Value,
        conductivity: Expr,
        temperature: Expr,
        superheat: Expr,
        heat_test: Expr,
        step: Expr,
        sides: Sequence[Side] = (),
    ) -> None:
        self.space = fd.VectorFunctionSpace(domain.mesh, "CG", 2) * domain.space
        self.flow = fd.Function(self.space, name="flow")
        self.old = fd.Function(self.space, name="flow")
        self.old_solid = fd.Function(domain.space, name="solid_fraction")
        self.test = fd.TestFunction(self.space)
        (v, p), (w, q), (v_old, _) = ufl.split(self.flow), ufl.split(self.test), ufl.split(self.old)
        material, metric = buoyancy.material, cell_metric(domain)
        # These rules are symmetric, so the flow does not depend on how ranks share the mesh.
        dx = domain.dx(degree={2: 4, 3: 5}[domain.dimension])
        density, viscosity = material.usual(material.density).liquid, material.viscosity
        assert viscosity is not None
        liquidus = ufl.as_ufl(material.melting_range[1])
        # Tied to the mesh, the drag tends to no slip on a sharp front, and needs no tuning.
        resistance = 100 * viscosity * ufl.tr(metric)
        # The liquid must reach the front, or a still layer would shield it.
        solid = 1 - melting_cells * (1 - sharpened(self.old_solid, domain))
        excess = buoyancy.density(temperature) - buoyancy.density(liquidus)
        radius = ufl.SpatialCoordinate(domain.mesh)[0] if domain.axisymmetric else None
        #: Which of this rank's cells can melt.
        self.melts = domain.in_cells(melting_cells)
        slipping = [side for side in sides if side.slips]
        self.no_slip = held_values(self.space, domain, slipping)
        self.residual = (
            inertia(v, v_old, density, step, w, dx, radius)
            + stress(v, p, viscosity, w, q, dx, radius)
            + drag(v, solid, resistance, w, dx)
            + weight(melting_cells * excess, buoyancy.gravity, w, dx)
            + streamline_diffusion(v, v, density, viscosity, 4 * metric, w, dx)
        )
        for side in oblique(domain, slipping):
            stiffness, ds = 1e6 * resistance / ufl.sqrt(ufl.tr(metric)), domain.ds([side.number], 5)
            self.residual += sliding(v, ufl.FacetNormal(domain.mesh), stiffness, w, ds)
        # Only liquid moves, and all of it holds the same latent heat, so that needs no carrying.
        capacity = material.volumetric_heat_capacity.liquid
        self.superheat = superheat
        self.heat_terms = advection(superheat, v, heat_test, dx) + streamline_diffusion(
            temperature, v, capacity, conductivity, metric, heat_test, dx
        )
