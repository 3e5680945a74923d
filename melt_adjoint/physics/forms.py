"""Add up forms, and check a user's."""

from collections.abc import Iterable

import ufl

from ..errors import InputError


def total(forms: Iterable[ufl.Form]) -> ufl.Form:
    """The sum of some forms, which is an empty form if there are none."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def user_form(form: object, key: str, arguments: int) -> ufl.Form:
    """The result of a user's term, checked."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != arguments:
        example = "v.temperature * v.test * dx" if arguments else "v.temperature**2 * dx"
        raise InputError(f"{key}: a term must return a UFL form such as `{example}`.")
    return form
