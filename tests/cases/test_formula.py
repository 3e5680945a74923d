import math

import firedrake as fd
import pytest
from hypothesis import example, given, settings, strategies as st
from ufl import as_ufl

from melt_adjoint import InputError
from melt_adjoint.cases.formula import FUNCTIONS, Formula


def value(text, x=0.5):
    result = Formula(text).to_ufl({"x": as_ufl(x), "t": as_ufl(2.0)})
    return as_ufl(result)(())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*x^2", 1.5),
        ("-x^2", -0.25),
        ("2**3^2", 512),
        ("1/2 + 2^-1", 1),
        ("(x >= 0.5) + (x > 0.5) + (x == 0.5) + (x != 0.5) + (1 < 2)", 3),
        ("0 < x < 0.4", 0),
        ("where(x < t, 3, 4) + where(0, 1, x)", 3.5),
        ("max(x, t, 1) + min(x, -1) + abs(-x)", 1.5),
        (
            "sin(pi*x) + cos(0) + tan(x) + tanh(x) + erf(x)",
            2 + math.tan(0.5) + math.tanh(0.5) + math.erf(0.5),
        ),
        (" exp(log(t))\n * sqrt(x/2)", 1),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("exp(x", "does not parse"),
        ("2x", "does not parse"),
        ("", "does not parse"),
        ("1 # 2", "does not parse"),
        ("0,5*x", "decimals with a point"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("X + 1", "Did you mean 'x'"),
        ("z", "uses 'z', which this mesh lacks"),
        ("max(x)", "takes 2 to 20"),
        ("sqrt(-1)", "NaN"),
        ("(-8)^0.5", "NaN"),
        ("x/0", "NaN"),
        ("9**9**9**9", "overflow"),
        ("__import__('os').getcwd()", "cannot use"),
        ("x.real", "cannot use"),
        ("x % 2", "cannot use"),
        ("-" * 500 + "x", "nested"),
        ("x+" * 2000 + "x", "above the limit"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        value(text)


VARIABLES = dict(zip("xt", fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1)), strict=True))
WORDS = [
    "x",
    "t",
    "pi",
    "0",
    "1",
    "2.5",
    "1e308",
    *"+-*/^(),<",
    "**",
    "<=",
    *(f"{f}(" for f in FUNCTIONS),
]


def well_formed(random, depth=4):
    shapes = ["({} " + sign + " {})" for sign in [*"+-*/^<", "=="]] + ["where({}, {}, {})"]
    shape = random.choice(WORDS[:7] + (shapes + [f + "({})" for f in FUNCTIONS[:9]]) * bool(depth))
    return shape.format(*(well_formed(random, depth - 1) for _ in range(shape.count("{}"))))


@settings(max_examples=600)
@given(
    st.text(max_size=30)
    | st.lists(st.sampled_from(WORDS), max_size=12).map("".join)
    | st.randoms(use_true_random=False).map(well_formed)
)
@example("0^x + 0^-1")
@example("x + abs(1*abs(x))")
def test_any_text_gives_a_value_or_a_clear_error(text):
    try:
        result = Formula(text).to_ufl(VARIABLES)
    except InputError as error:
        refusal = str(error)
    else:
        refusal = "the formula" if as_ufl(result).ufl_shape == () else ""
    assert refusal.startswith("the formula")
