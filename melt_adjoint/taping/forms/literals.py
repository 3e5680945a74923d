"""Take the numbers out of a form, so that one compiled kernel serves every case of its shape."""

import firedrake as fd
import ufl
import ufl.classes as node
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ...upstream import with_operands

#: These come from the algebra and not from a case, and the compiler does better to see them.
_PLAIN = {0.5, 1.0, 2.0}


@no_annotations
def with_constants(form: ufl.Form) -> ufl.Form:
    """With a Constant for each literal, but for exponents, which decide the quadrature."""
    done: dict[Expr, Expr] = {}

    def hoisted(part: Expr) -> Expr:
        if part not in done:
            done[part] = rebuilt(part)
        return done[part]

    def rebuilt(part: Expr) -> Expr:
        if isinstance(part, node.RealValue) and abs(float(part)) not in _PLAIN:
            return fd.Constant(float(part))
        if not (old := part.ufl_operands) or isinstance(part, node.BesselFunction):
            return part
        new = [hoisted(old[0]), old[1]] if isinstance(part, node.Power) else list(map(hoisted, old))
        is_same = all(a is b for a, b in zip(old, new, strict=True))
        return part if is_same else with_operands(part, new)

    return ufl.Form([each.reconstruct(hoisted(each.integrand())) for each in form.integrals()])
