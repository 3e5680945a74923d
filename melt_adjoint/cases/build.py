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
from ..control.layout.designer import Designer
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
from .products import Product, numbers_of, ranges_of, with_parameters, with_places
from .schema.goal import ControlSection, InputSection, TargetSection, UnknownSection
from .sizes import Sizes

Purpose = Literal["run", "fit"]

_SEARCHED_CLOSER = 20  # Than the accuracy that is asked for.
_TOLERANCE_OF_SIZES = 1e-6  # The best size often lies where the cost is very flat.


@dataclass(frozen=True)
class Job:
    """The objects that a case describes, on one mesh."""

    stepper: Stepper
    controller: Strategy | None
    goal: Goal | None
    fields: Fields


class Builder:
    """Reads a case's files once, and makes its job on any mesh of its part.

    For a search, it ``narrows`` the bounds of the sizes to where this mesh's cells stay sound.
    """

    def __init__(
        self,
        loaded: LoadedCase,
        purpose: Purpose = "run",
        discretisation: Discretisation | None = None,
        product: Product | None = None,
        comm: MPI.Comm = fd.COMM_WORLD,
        *,
        narrows: bool = False,
    ) -> None:
        self.discretisation = discretisation or Discretisation.of(loaded.case)
        self.is_batch = loaded.case.is_batch
        if product is not None:
            loaded = loaded.in_scenario(product.scenario)
        level, self.purpose, self.narrows = self.discretisation, purpose, narrows
        #: With formulas for its lengths and points.
        self.open_case = with_parameters(loaded.case, product.parameters if product else {})
        case = with_places(self.open_case, sizes := dict(level.sizes))
        #: With numbers for those, and for its cells and its steps.
        self.loaded = loaded = replace(loaded, case=level.applied(case))
        drawn = (
            case.mesh.constants and with_places(self.open_case, dict(level.drawn)).mesh.constants
        )
        self.geometry, self._readings = Geometry(loaded, comm, drawn), Readings(loaded)
        self.sizes = Sizes(self.open_case, self.geometry, sizes, dict(level.drawn))

    def job(self, domain: Domain, *, chooses: bool = True) -> Job:
        """Unless it ``chooses``, it has the goal with its inputs, but no controller."""
        self.loaded.check_units(domain.extent)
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
        """A line for each table and each constant of a script, on how it was read."""
        tables = [f"{key}: {found.understood}" for key, found in self._readings.found.items()]
        return [*self.loaded.remarks, *tables]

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
        self._sizes, self._narrows, self._open = builder.sizes, builder.narrows, builder.open_case
        self._name_parameters()
        self._inputs = [self._input(*entry) for entry in self._case.inputs.items()]
        self._fields.names |= {each.name: each.value for each in self._inputs}
        self._unknowns = [self._unknown(*entry) for entry in self._case.unknowns.items()]

    def job(self, *, chooses: bool) -> Job:
        solver = self._case.solver
        for_tao = {name: value for name, value in solver.petsc.items() if name.startswith("tao_")}
        assert self._case.time.step is not None
        lumps = {n: self._at(each) for n, each in self._open.lumps.items()}
        problem = problem_of(self._case, self._domain, self._fields, lumps)
        problem.motion = self._sizes.motion(self._domain, self._fields.names)
        stepper = Stepper(
            problem,
            self._case.time.step,
            instants=self._case.time.instants or (),
            order=self._case.time.order or 1,
            smoothing=solver.smoothing,
            heaviside=solver.heaviside,
            advection=solver.advection,
            petsc={name: value for name, value in solver.petsc.items() if name not in for_tao},
        )
        for name in self._sizes.values:  # One that moves only a point is in use too.
            stepper.symbols.adopt(self._fields.names[name])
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
        return kind_in(subject, self._domain.extent)

    def _at(self, section: Any) -> list[float] | None:
        return self._sizes.point(section.at, self._fields.names)

    def _input(self, name: str, given: InputSection) -> Input:
        low, high, options = given.min, given.max, given.model_dump(exclude={"min", "max"})
        if name in self._sizes.values and self._narrows:
            (own_low, own_high), reach = self._sizes.bounds(name), self._sizes.reach[name]
            here, least = self._sizes.values[name], given.resolution or 0
            low = max(min(reach[0], here - least), own_low)
            high = min(max(reach[1], here + least), own_high)
        made = Input(self._domain, name, minimum=low, maximum=high, **options)
        if name in self._sizes.values:
            made.start_search_at(self._sizes.values[name])
        return made

    def _unknown(self, name: str, given: UnknownSection) -> Unknown:
        """A run follows a start that is a table. A fit begins at its mean."""
        start, key = given.start, f"unknowns.{name}"
        if isinstance(start, values.TableSection):
            table = self._fields(
                start, f"{key}.start", kind_of_unknown(self._loaded.resolved(), name)
            )
            start = float(table.values.mean())
        low, high = given.min, given.max
        if name in self._sizes.values:
            low, high = self._sizes.reach[name] if self._narrows else self._sizes.bounds(name)
            start = self._sizes.values[name]
        unknown = Unknown(self._domain, name, start, minimum=low, maximum=high, hold=given.hold)
        is_followed = isinstance(given.start, values.TableSection) and self._purpose == "run"
        self._fields.names[name] = table.on(self._domain, None) if is_followed else unknown.value
        return unknown

    def _fitter(self, stepper: Stepper, petsc: dict[str, Any]) -> Fitter:
        measured = []
        for index, given in enumerate(self._case.measured):
            key = f"measured[{index}].data"
            log = self._fields.read(read_log, given.data, key, self._kind(given.of))
            options = given.model_dump(exclude={"data"})
            options["at"] = self._at(self._open.measured[index])
            measured.append(Measured(times=log.times, values=log.values, **options))
        end, optimizer = self._case.time.end, self._case.solver.optimizer
        return Fitter(stepper, self._unknowns, measured, end, optimizer, petsc, self._quantities())

    def _quantities(self) -> list[Quantity | Event]:
        case, found = self._case, list[Quantity | Event]()
        for name, given in case.quantities.items():
            text = given.formula if given.integral is None else given.integral
            of = given.of or self._fields.of_quantities(text, [*case.quantities, *case.events])
            is_integral = given.integral is not None
            at = self._at(self._open.quantities[name])
            found.append(Quantity(name, of, on=given.on, at=at, integral=is_integral))
        for name, event in case.events.items():
            sides = {
                side: self._fields(
                    getattr(event, side), f"events.{name}.{side}", self._kind(event.of)
                )
                for side in ("below", "above")
            }
            stop = event.stop and self._purpose == "run"  # A fit goes through all its readings.
            at = self._at(self._open.events[name])
            found.append(Event(name, event.of, on=event.on, at=at, stop=stop, **sides))
        return found

    def _target(self) -> Target | None:
        aim, names = (
            self._case.target or TargetSection(),
            ("temperature", "solid_fraction", "melted"),
        )
        tracks = [
            Track(
                value=self._fields(track.value, f"track[{index}].value", self._kind(track.of)),
                at=self._at(self._open.track[index]),
                **track.model_dump(exclude={"value", "at"}),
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
                **limit.model_dump(exclude={"min", "max", "at"}),
                at=self._at(self._open.limit[index]),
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
        if not (case.control or case.inputs or case.design):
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
        if self._sizes.values.keys() & case.inputs and "tolerance" not in solver.model_fields_set:
            is_alone = self._sizes.values.keys() >= case.inputs.keys() and control.boundary is None
            options["tolerance"] = _TOLERANCE_OF_SIZES * (1 if is_alone else 10)
        options |= {"petsc": petsc, "limits": self._limits(), "quantities": self._quantities()}
        if not case.is_scheduled:
            assert target is not None
            return Controller(stepper, target, **options)
        can_be_priced = control.boundary is not None and target is not None and target.is_tracked
        if control.cost == ControlSection().cost and not can_be_priced:
            del options["cost"]  # A stored case spells out every default.
        kind: type[Scheduler] = BatchScheduler if self._is_batch else Scheduler
        kind = Designer if case.design else kind
        return kind(stepper, target, inputs=self._inputs, **options)
