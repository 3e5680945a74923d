"""Optimal boundary control of melting, on Firedrake, pyadjoint and PETSc.

Only the names in ``__all__`` are promised to keep working. Each is imported on first use, so that
the command line can answer without the seconds that importing Firedrake takes.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, InputWarning, SolveError

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .control.controller import Controller
    from .control.cost import Target
    from .control.march import march
    from .physics.boundary import Boundary
    from .physics.material import Material
    from .physics.problem import Problem
    from .results.history import History
    from .solvers.stepper import Stepper

_HOMES = {
    "Boundary": "physics.boundary",
    "Controller": "control.controller",
    "History": "results.history",
    "Material": "physics.material",
    "Problem": "physics.problem",
    "Stepper": "solvers.stepper",
    "Target": "control.cost",
    "march": "control.march",
}

__all__ = [
    "Boundary",
    "Controller",
    "History",
    "InputError",
    "InputWarning",
    "Material",
    "Problem",
    "SolveError",
    "Stepper",
    "Target",
    "march",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
