"""Bounds on a formula hold all its values, whatever the formula."""

import firedrake as fd
import numpy as np
import ufl
from hypothesis import assume, given, settings, strategies as st
from support import formula

from melt_adjoint import InputError
from melt_adjoint.cases.formula import FUNCTIONS
from melt_adjoint.taping.quadrature.boxes import Boxes, Cells
from melt_adjoint.taping.quadrature.integrand import Integrand
from melt_adjoint.taping.symbols import Symbols

MESH = fd.RectangleMesh(3, 2, 2, 1, originX=-2, originY=-1)
SPACE = fd.FunctionSpace(MESH, "CG", 1)
SYMBOLS = Symbols(SPACE, fd.Function(fd.FunctionSpace(MESH, "R", 0)), 1.0)
(BOXES,) = Boxes.over(Cells(SPACE, SPACE.cell_node_map().values), np.array([0, 0.1, 3]))
SHAPES = [
    *("({} " + sign + " {})" for sign in ("+", "-", "*", "/", "<", ">=", "==")),
    *("({})^" + power for power in ("2", "3", "-1", "-2", "0.5", "7", "t")),
    *(name + "({})" for name in FUNCTIONS[:9]),
    *("min({}, {})", "max({}, {})", "where({}, {}, {})"),
]


def drawn(random, depth=3):
    shape = random.choice(SHAPES if depth else ["x", "y", "t", "0.7", "-3"])
    parts = (drawn(random, random.randrange(depth)) for _ in range(shape.count("{}")))
    return shape.format(*parts)


@settings(max_examples=400)
@given(st.randoms(use_true_random=False).map(drawn))
def test_every_value_lies_within_its_bounds(text):
    try:
        expression = ufl.as_ufl(formula(text, MESH)(SYMBOLS.time))
    except InputError:
        assume(False)
    integrand = Integrand(expression, SYMBOLS)
    low, high, _ = integrand.ranges({}, BOXES)[-1]
    (samples,) = integrand.samples({}, [BOXES], 7)
    values = samples.values.reshape(-1, len(BOXES))
    for part in integrand.graph.parts:
        assume(
            np.isfinite(Integrand(part, SYMBOLS).values({}, samples.places, samples.times)).all()
        )
    slack = 1e-7 * (1 + np.abs(values))
    assert not (values < low - slack).any()
    assert not (values > high + slack).any()
