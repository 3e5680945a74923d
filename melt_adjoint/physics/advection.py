"""The terms by which a given velocity moves heat within an implicit step, in weak form.

Each material carries its own enthalpy, so no term depends on the zero of temperature.
"""

import ufl
from ufl import dot, grad
from ufl.core.expr import Expr

from .domain import Domain, WeightedMeasure
from .fields import Value

GRAZING = 0.02  # The sine of the angle below which a flow runs along a facet, not through it.


def transport(heat: Expr, v: Expr, test: Expr, dx: WeightedMeasure) -> ufl.Form:
    """v . grad heat"""
    return dot(v, grad(heat)) * test * dx


def entry(heat: Expr, entering: Expr, speed: Expr, test: Expr, ds: WeightedMeasure) -> ufl.Form:
    """The inlet of Danckwerts (1953): what is carried and conducted in is ``speed * entering``."""
    return speed * (heat - entering) * test * ds


def inlet_speed(v: Expr, domain: Domain) -> Expr:
    """The mean speed into the body through each outer facet that is an inlet, and 0 elsewhere."""
    inwards = -dot(v, ufl.FacetNormal(domain.mesh))
    is_inlet = ufl.gt(ufl.facet_avg(inwards - GRAZING * ufl.sqrt(dot(v, v))), 0)
    return ufl.conditional(is_inlet, ufl.facet_avg(inwards), 0)


class Upwinding:
    """The diffusion that makes `transport` the N scheme (Roe and Sidilkover, 1992).

    A cell's downstream corners then read its upstream ones alone, so nothing overshoots. No heat
    leaks across a flow that follows the cells' edges. Both terms take the rule of the midpoint.
    """

    def __init__(self, v: Expr, domain: Domain) -> None:
        axes, edges = range(domain.dimension), ufl.Jacobian(domain.mesh)
        corners = [ufl.zero(domain.dimension), *(edges[:, axis] for axis in axes)]
        rates = [dot(ufl.JacobianInverse(domain.mesh)[axis, :], v) for axis in axes]
        rates.insert(0, -sum(rates))
        # How fast the flow fills each corner, and empties it.
        fills = [ufl.max_value(rate, 0) for rate in rates]
        empties = [fill - rate for fill, rate in zip(fills, rates, strict=True)]
        crossings = ufl.conditional(ufl.gt(sum(fills), 0), sum(fills), 1)
        upstream = sum(rate * x for rate, x in zip(empties, corners, strict=True)) / crossings
        middle = sum(corners) / len(corners)
        self._arms = [(f, x - middle, x - upstream) for f, x in zip(fills, corners, strict=True)]
        self._diffusivity = dot(v, v) / crossings / 2

    def __call__(self, heat: Expr, share: Value, test: Expr, dx: WeightedMeasure) -> ufl.Form:
        terms = (fill * dot(a, grad(test)) * dot(b, grad(heat)) for fill, a, b in self._arms)
        return share * sum(terms) * dx

    def needless_share(self, diffusivity: Expr) -> Expr:
        """What conduction can stand in for. Without it, a resolved flow is of second order."""
        peclet = self._diffusivity / diffusivity
        return 1 - peclet / ufl.sqrt(9 + peclet**2)
