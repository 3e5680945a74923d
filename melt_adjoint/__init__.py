"""Optimal boundary control of melting, on Firedrake, pyadjoint and PETSc.

Only the names in ``__all__`` are promised to keep working. Each is imported on first use, so that
the command line can answer without the seconds that importing Firedrake takes.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError as InputError, InputWarning as InputWarning, SolveError as SolveError

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .control.controller import Controller as Controller
    from .control.fitting.estimator import Estimator as Estimator
    from .control.goals.limits import Limit as Limit
    from .control.goals.questions import Event as Event, Quantity as Quantity
    from .control.goals.target import Target as Target, Track as Track
    from .control.march import march as march
    from .control.penalty.controller import PenaltyController as PenaltyController
    from .control.scheduler import Scheduler as Scheduler
    from .control.variables.inputs import Input as Input, Unknown as Unknown
    from .physics.boundary import Boundary as Boundary
    from .physics.by_phase import Phases as Phases
    from .physics.curves import Curve as Curve
    from .physics.domain import Domain as Domain
    from .physics.equipment import Channel as Channel, Lump as Lump
    from .physics.freezing import Freezing as Freezing
    from .physics.layout import Layout as Layout
    from .physics.material import Material as Material
    from .physics.problem import Problem as Problem
    from .physics.records import Table as Table
    from .physics.states import StateVariable as StateVariable
    from .readers.meshes.contacts import with_contacts as with_contacts
    from .readers.meshes.read import read_gmsh as read_gmsh, read_mesh as read_mesh
    from .readers.tables import read_table as read_table
    from .results.history import History as History
    from .results.stored import open_run as open_run
    from .steps.stepper import Stepper as Stepper
    from .studies.run import fit as fit, run as run, sweep as sweep, verify as verify

_HOMES = {
    "Boundary": "physics.boundary",
    "Channel": "physics.equipment",
    "Controller": "control.controller",
    "Curve": "physics.curves",
    "Domain": "physics.domain",
    "Estimator": "control.fitting.estimator",
    "Event": "control.goals.questions",
    "Freezing": "physics.freezing",
    "History": "results.history",
    "Input": "control.variables.inputs",
    "Layout": "physics.layout",
    "Limit": "control.goals.limits",
    "Lump": "physics.equipment",
    "Material": "physics.material",
    "PenaltyController": "control.penalty.controller",
    "Phases": "physics.by_phase",
    "Problem": "physics.problem",
    "Quantity": "control.goals.questions",
    "Scheduler": "control.scheduler",
    "StateVariable": "physics.states",
    "Stepper": "steps.stepper",
    "Table": "physics.records",
    "Target": "control.goals.target",
    "Track": "control.goals.target",
    "Unknown": "control.variables.inputs",
    "fit": "studies.run",
    "march": "control.march",
    "open_run": "results.stored",
    "read_gmsh": "readers.meshes.read",
    "read_mesh": "readers.meshes.read",
    "read_table": "readers.tables",
    "run": "studies.run",
    "sweep": "studies.run",
    "verify": "studies.run",
    "with_contacts": "readers.meshes.contacts",
}

__all__ = sorted([*_HOMES, "InputError", "InputWarning", "SolveError"])


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
