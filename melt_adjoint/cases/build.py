"""Make the objects that a case describes."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import firedrake as fd
from mpi4py import MPI

from ..control.controller import Controller
from ..control.decision import Strategy
from ..control.fitting.fitter import Fitter
from ..control.fitting.measurements import Measured
from ..control.goals.goal import Goal
from ..control.goals.limits import Limit
from ..control.goals.questions import Event, Quantity
from ..control.goals.target import Target, Track
from ..control.penalty.controller import PenaltyController
from ..control.scheduler import BatchScheduler, Scheduler
from ..control.variables.inputs import Input, Unknown
from ..physics.domain import Domain
from ..readers.logs.log import read_log
from ..steps.flow.step import SIMULATION_TOLERANCE
from ..steps.stepper import Stepper
from . import values
from .dimensions import kind_in, kind_of_unknown, subject_of
from .discretisation import Discretisation
from .fields import Fields, Readings
from .geometry import Geometry
from .load import LoadedCase
from .problem import problem_of
from .products import Product, numbers_of, ranges_of, with_values
from .schema.goal import ControlSection, TargetSection, UnknownSection

Purpose = Literal["run", "fit"]

_SEARCHED_CLOSER = 20  # Than the accuracy that is asked for.


@dataclass(frozen=True)
class Job:
    """The objects that a case describes, on one mesh."""

    stepper: Stepper
    controller: Strategy | None
    goal: Goal | None
    fields: Fields


class Builder:
    """Reads a case's files once, and makes its job on any mesh of its part."""

    def __init__(
        self,
        loaded: LoadedCase,
        purpose: Purpose = "run",
        discretisation: Discretisation | None = None,
        product: Product | None = None,
        comm: MPI.Comm = fd.COMM_WORLD,
    ) -> None:
        self.discretisation = discretisation or Discretisation.of(loaded.case)
        self.is_batch = loaded.case.is_batch
        if product is not None:
            loaded = loaded.in_scenario(product.scenario)
        case = with_values(loaded.case, product.parameters if product else {})
        #: With numbers for its sizes, its cells and its steps.
        self.loaded = loaded = replace(loaded, case=self.discretisation.applied(case))
        self.purpose = purpose
        self.geometry, self._readings = Geometry(loaded, comm), Readings(loaded)

    def job(self, domain: Domain, *, chooses: bool = True) -> Job:
        """Unless it ``chooses``, it has the goal with its inputs, but no controller."""
        self.loaded.check_units(domain.dimension + domain.axisymmetric)
        fields = Fields(self._readings, domain)
        return _Assembly(self, domain, fields).job(chooses=chooses)

    @property
    def files(self) -> list[Path]:
        return self.geometry.files + self._readings.files

    @property
    def tables(self) -> dict[str, Any]:
        """By key, those that its jobs have read."""
        return self._readings.found

    def understood(self) -> list[str]:
        """A line for each table, on what was read from it."""
        return [f"{key}: {found.understood}" for key, found in self._readings.found.items()]

    def fingerprints(self, time: float) -> dict[str, str]:
        """By key, a digest of what each input file has told the run up to a time."""
        return {"mesh.file": self.geometry.digest} | {
            key: hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()
            for key, parts in self._readings.numbers(time).items()
        }


class _Assembly:
    """Makes one job, section by section."""

    def __init__(self, builder: Builder, domain: Domain, fields: Fields) -> None:
        loaded, purpose, self._is_batch = builder.loaded, builder.purpose, builder.is_batch
        self._loaded, self._case, self._purpose = loaded, loaded.case, purpose
        self._domain, self._fields = domain, fields
        self._name_parameters()
        self._inputs = [
            Input(
                domain, name, minimum=s.min, maximum=s.max, **s.model_dump(exclude={"min", "max"})
            )
            for name, s in self._case.inputs.items()
        ]
        self._fields.names |= {each.name: each.value for each in self._inputs}
        self._unknowns = [self._unknown(*entry) for entry in self._case.unknowns.items()]

    def job(self, *, chooses: bool) -> Job:
        solver = self._case.solver
        for_tao = {name: value for name, value in solver.petsc.items() if name.startswith("tao_")}
        assert self._case.time.step is not None
        stepper = Stepper(
            problem_of(self._case, self._domain, self._fields),
            self._case.time.step,
            instants=self._case.time.instants or (),
            order=self._case.time.order or 1,
            smoothing=solver.smoothing,
            heaviside=solver.heaviside,
            advection=solver.advection,
            petsc={name: value for name, value in solver.petsc.items() if name not in for_tao},
        )
        controller: Strategy | None = None
        if chooses and self._purpose == "fit":
            controller = self._fitter(stepper, for_tao)
        elif chooses:
            controller = self._controller(stepper, for_tao)
        if controller is None and stepper.flow_step is not None:
            stepper.flow_step.tolerance = SIMULATION_TOLERANCE
        goal = controller.goal if controller else self._goal_to_check(stepper)
        return Job(stepper, controller, goal, self._fields)

    def _name_parameters(self) -> None:
        """One with a range is a function, so that one job serves for any of its values."""
        case, names = self._case, self._fields.names
        names |= numbers_of(case)
        for name in ranges_of(case):
            space = fd.FunctionSpace(self._domain.mesh, "R", 0)
            names[name] = fd.Function(space, name=name, val=names[name])
        for name, given in case.parameters.items():
            if isinstance(given, values.TableSection):
                kind = kind_of_unknown(self._loaded.resolved(), name)
                names[name] = self._fields(given, f"parameters.{name}", kind).on(self._domain, None)

    def _kind(self, subject: str) -> str | None:
        subject = subject_of(self._loaded.resolved(), subject) or ""
        return kind_in(subject, self._domain.dimension + self._domain.axisymmetric)

    def _unknown(self, name: str, given: UnknownSection) -> Unknown:
        """A run follows a start that is a table. A fit begins at its mean."""
        start, key = given.start, f"unknowns.{name}"
        if isinstance(start, values.TableSection):
            table = self._fields(
                start, f"{key}.start", kind_of_unknown(self._loaded.resolved(), name)
            )
            start = float(table.values.mean())
        unknown = Unknown(
            self._domain, name, start, minimum=given.min, maximum=given.max, hold=given.hold
        )
        is_followed = isinstance(given.start, values.TableSection) and self._purpose == "run"
        self._fields.names[name] = table.on(self._domain, None) if is_followed else unknown.value
        return unknown

    def _fitter(self, stepper: Stepper, petsc: dict[str, Any]) -> Fitter:
        measured = []
        for index, given in enumerate(self._case.measured):
            key = f"measured[{index}].data"
            log = self._fields.read(read_log, given.data, key, self._kind(given.of))
            options = given.model_dump(exclude={"data"})
            measured.append(Measured(times=log.times, values=log.values, **options))
        end, optimizer = self._case.time.end, self._case.solver.optimizer
        return Fitter(stepper, self._unknowns, measured, end, optimizer, petsc, self._quantities())

    def _quantities(self) -> list[Quantity | Event]:
        case, found = self._case, list[Quantity | Event]()
        for name, given in case.quantities.items():
            text = given.formula if given.integral is None else given.integral
            of = given.of or self._fields.of_quantities(text, [*case.quantities, *case.events])
            is_integral = given.integral is not None
            found.append(Quantity(name, of, on=given.on, at=given.at, integral=is_integral))
        for name, event in case.events.items():
            sides = {
                side: self._fields(
                    getattr(event, side), f"events.{name}.{side}", self._kind(event.of)
                )
                for side in ("below", "above")
            }
            stop = event.stop and self._purpose == "run"  # A fit goes through all its readings.
            found.append(Event(name, event.of, on=event.on, at=event.at, stop=stop, **sides))
        return found

    def _target(self) -> Target | None:
        aim, names = (
            self._case.target or TargetSection(),
            ("temperature", "solid_fraction", "melted"),
        )
        tracks = [
            Track(
                value=self._fields(track.value, f"track[{index}].value", self._kind(track.of)),
                **track.model_dump(exclude={"value"}),
            )
            for index, track in enumerate(self._case.track)
        ]
        if not tracks and all(getattr(aim, name) is None for name in (*names, "optimises")):
            return None
        return Target(
            **self._fields.of({name: getattr(aim, name) for name in names}, "target"),
            **aim.model_dump(include={"minimise", "maximise", "when", "length_scale"}),
            **{f"{name}_weight": weight for name, weight in aim.weights},
            tracks=tracks,
        )

    def _limits(self) -> list[Limit]:
        return [
            Limit(
                **limit.model_dump(exclude={"min", "max"}),
                minimum=self._fields(limit.min, f"limit[{index}].min", self._kind(limit.of)),
                maximum=self._fields(limit.max, f"limit[{index}].max", self._kind(limit.of)),
            )
            for index, limit in enumerate(self._case.limit)
        ]

    def _goal_to_check(self, stepper: Stepper) -> Goal | None:
        """A simulation, or a replay, is held against the limits and the wanted front."""
        case, control = self._case, self._case.control
        options: dict[str, Any] = {"quantities": self._quantities()}
        if self._purpose == "fit":
            return Goal(stepper, inputs=self._unknowns, **options)
        has_front = case.target is not None and case.target.melted is not None
        if not (case.limit or case.track or has_front or case.inputs or control):
            return Goal(stepper, **options) if options["quantities"] else None
        options |= control.model_dump(include={"max_power", "max_temperature"}) if control else {}
        options |= {"is_scheduled": case.is_scheduled, "is_batch": self._is_batch}
        return Goal(stepper, self._target(), self._limits(), self._inputs, **options)

    def _controller(self, stepper: Stepper, petsc: dict[str, Any]) -> Strategy | None:
        case, solver = self._case, self._case.solver
        if case.control is None and not case.inputs:
            return None
        control, target = case.control or ControlSection(horizon="full"), self._target()
        options: dict[str, Any] = {
            "minimum": control.min,
            "maximum": control.max,
            "cost": control.cost,
        }
        if solver.method == "penalty":
            assert target is not None
            path = solver.model_dump(include={"penalties", "regularisations", "complementarity"})
            return PenaltyController(stepper, target, **options, **path)
        options |= control.model_dump(exclude={"boundary", "min", "max"})
        if not isinstance(control.shape, str):
            options["shape"] = self._fields(control.shape, "control.shape")
        options |= solver.model_dump(include={"tolerance", "optimizer"})
        if case.accuracy and case.is_scheduled and "tolerance" not in solver.model_fields_set:
            options["tolerance"] = min(case.accuracy / _SEARCHED_CLOSER, 1e-3)
        options |= {"petsc": petsc, "limits": self._limits(), "quantities": self._quantities()}
        if not case.is_scheduled:
            assert target is not None
            return Controller(stepper, target, **options)
        can_be_priced = control.boundary is not None and target is not None and target.is_tracked
        if control.cost == ControlSection().cost and not can_be_priced:
            del options["cost"]  # A stored case spells out every default.
        kind = BatchScheduler if self._is_batch else Scheduler
        return kind(stepper, target, inputs=self._inputs, **options)
