"""Choose the optimiser for a program: the one that the user names, or else by its size."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from ..arrays import Array
from ..errors import InputError, suggestion
from ..ranks import Ranks
from .augmented_lagrangian import AugmentedLagrangian, BoundedOptimiser
from .gauss_newton import GaussNewton
from .program import Deadline, NonlinearProgram, Solution
from .tao import TaoOptimiser

NAMES = ("gauss-newton", "tao", "rol")
#: Beyond so many variables, a few steps by tangents take longer than the adjoint's hundreds.
_MOST_VARIABLES = 2_500
_MOST_TANGENTS = 40_000_000  # Variables times nodes: one field's tangents then take 320 MB.
_NEAR, _ROUGH = 0.05, 3e-3  # A first radius, and a tolerance.
_COPIES = 10  # Of those tangents and of the Hessian, at one time.


class Optimiser:
    """Runs Gauss-Newton, TAO or ROL. ``nodes`` is the length of one tangent.

    Gauss-Newton stops at a relative ``gain`` in the cost, and the others at an estimated relative
    ``error`` of the variables. ``petsc`` holds options for TAO, and implies it. For a program that
    suits the adjoint, ``most_variables`` lowers the size up to which Gauss-Newton is chosen.
    """

    def __init__(
        self,
        name: str | None,
        ranks: Ranks,
        nodes: int,
        *,
        gain: float,
        error: float,
        petsc: Mapping[str, Any] | None = None,
        most_variables: int | None = None,
    ) -> None:
        if name not in (None, *NAMES):
            raise InputError(f"solver.optimizer: '{name}' is unknown. {suggestion(name, NAMES)}")
        if petsc and name not in (None, "tao"):
            raise InputError(
                f"solver.petsc.{next(iter(petsc))}: is for TAO, but the optimizer is "
                f"{'ROL' if name == 'rol' else 'Gauss-Newton'}. Remove it."
            )
        self._name, self._nodes = "tao" if petsc else name, nodes
        most = _MOST_VARIABLES if most_variables is None else most_variables
        #: The most variables for which the size chooses Gauss-Newton.
        self.most_tangents = min(most, _MOST_TANGENTS // nodes)
        inner = _rol() if name == "rol" else TaoOptimiser(ranks, petsc or {})
        self.by_tangents, self.by_adjoint = GaussNewton(gain), AugmentedLagrangian(inner, error)
        #: The one that ran last.
        self.latest: str | None = None

    def minimise(self, program: NonlinearProgram, x: Array, deadline: Deadline) -> Solution:
        """From a point within the bounds."""
        self.latest = self._name or ("gauss-newton" if len(x) <= self.most_tangents else "tao")
        if self._name == "gauss-newton":
            self._refuse_too_many(len(x), program.ranks)
        optimiser = self.by_tangents if self.latest == "gauss-newton" else self.by_adjoint
        return optimiser.minimise(program, x, deadline)

    @contextmanager
    def set_to(self, *, is_near: bool = False, is_rough: bool = False) -> Iterator[None]:
        """For searches that start near their end, or whose result need only be roughly right."""
        search = self.by_tangents
        before = search.first_radius, search.tolerance
        search.first_radius = _NEAR if is_near else search.first_radius
        search.tolerance = max(search.tolerance, _ROUGH * is_rough)
        try:
            yield
        finally:
            search.first_radius, search.tolerance = before

    def _refuse_too_many(self, variables: int, ranks: Ranks) -> None:
        needed = 8 * _COPIES * variables * (variables + self._nodes / ranks.comm.size)
        if ranks.any(needed > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")):
            raise InputError(
                f"solver.optimizer: Gauss-Newton would need about {needed / 1e9:,.0f} GB for these "
                f"{variables:,} variables, which is more than this machine has. Use 'tao'."
            )


def _rol() -> BoundedOptimiser:
    if find_spec("ROL") is None:
        raise InputError(
            "solver.optimizer: ROL is not installed. Run `pip install pyroltrilinos`, or use 'tao'."
        )
    from .rol import RolOptimiser

    return RolOptimiser()
