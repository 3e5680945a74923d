"""Material properties and boundary values as pyadjoint controls."""

import firedrake as fd
import pytest
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from support import long, on_two_ranks, taping, taylor_rates

from melt_adjoint import (
    Boundary,
    Domain,
    Material,
    Phases,
    Problem,
    Stepper,
    march,
)


def rates_by_property():
    mesh = fd.RectangleMesh(8, 6, 0.02, 0.01)
    x, _ = fd.SpatialCoordinate(mesh)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    marks = [fd.Function(cells).interpolate(fd.conditional(x < 0.0051, 1, 0))]
    domain = Domain(fd.RelabeledMesh(mesh, marks, [7]), axisymmetric=True)
    real = fd.FunctionSpace(domain.mesh, "R", 0)
    values = {
        **{
            "k_solid": 2.0,
            "k_liquid": 0.7,
            "k_wall": 5.0,
            "c_solid": 2000.0,
            "c_liquid": 4000.0,
            "density": 900.0,
        },
        **{
            "latent": 5e4,
            "solidus": 299.0,
            "liquidus": 303.0,
            "source": 1e5,
            "wall": 290.0,
            "start": 296.0,
        },
        **{"flux": 9000.0, "h": 40.0, "emissivity": 0.7, "ambient": 350.0},
    }
    p = {name: fd.Function(real, val=value) for name, value in values.items()}
    filling = Material(
        conductivity=Phases(p["k_solid"], p["k_liquid"]),
        heat_capacity=Phases(p["c_solid"], p["c_liquid"]),
        density=p["density"],
        latent_heat=p["latent"],
        solidus=p["solidus"],
        liquidus=p["liquidus"],
    )
    problem = Problem(
        domain,
        units="SI",
        material=filling,
        regions={
            7: Material(conductivity=p["k_wall"], density=2000, heat_capacity=900, latent_heat=0)
        },
        source=p["source"],
        initial_temperature=p["start"],
        boundaries={
            3: Boundary(temperature=lambda t: p["wall"] + t / 50),
            4: Boundary(
                flux=p["flux"],
                heat_transfer=p["h"],
                emissivity=p["emissivity"],
                ambient=p["ambient"],
            ),
        },
    )
    stepper = Stepper(problem, 30.0, heaviside="smooth", smoothing=0.1)
    with taping():
        *_, last = march(stepper, 60)
        cost = fd.assemble(
            ((last.state.temperature - 300) ** 2 + 50 * last.state.solid_fraction) * 1e4 * fd.dx
        )
        functionals = {name: ReducedFunctional(cost, Control(p[name])) for name in p}
        everything = ReducedFunctional(cost, [Control(function) for function in p.values()])

    def scaled(name, share):
        return fd.Function(real, val=share * (20 if 280 < values[name] < 400 else values[name]))

    # These act so weakly that a short direction leaves remainders of the solver's tolerance.
    shares = dict.fromkeys(p, 0.05) | dict.fromkeys(["c_solid", "source", "h", "emissivity"], 0.5)
    rates = {
        name: taylor_test(f, p[name]._ad_add(scaled(name, 0.01)), scaled(name, shares[name]))
        for name, f in functionals.items()
    }
    together = taylor_rates(
        everything,
        [p[name]._ad_add(scaled(name, 0.05)) for name in p],
        [scaled(name, 0.03) for name in p],
    )
    return rates, together


@pytest.mark.parametrize("ranks", [long(1), long(2)])
def test_every_property_and_boundary_value_can_be_a_control(ranks):
    rates, (first, second) = rates_by_property() if ranks == 1 else on_two_ranks(rates_by_property)
    assert min(rates.values()) >= 1.9, rates
    assert first >= 1.9
    assert second >= 2.9
