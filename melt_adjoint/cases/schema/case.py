"""The top level of a case file, with the rules between its sections."""

import keyword
import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, Self

import pydantic

from ...errors import InputError, suggestion
from ..dimensions import SUBJECTS, equipment_names, in_case_units
from ..formula import FUNCTIONS, VARIABLES, Formula
from ..values import (
    CHOSEN,
    KeyedError,
    Number,
    Parameter,
    RangeSection,
    Section,
    optional,
)
from .body import (
    BoundarySection,
    ContactSection,
    FlowSection,
    HeatingSection,
    InitialSection,
    MaterialSection,
    MeshSection,
)
from .equipment import ChannelSection, LumpSection
from .goal import (
    ControlSection,
    DesignSection,
    EventSection,
    InputSection,
    LimitSection,
    MeasuredSection,
    QuantitySection,
    TargetSection,
    TrackSection,
    UnknownSection,
)
from .run import OutputSection, SolverSection, TimeSection

_USUAL_ACCURACY = 0.01
_NAMING = ("inputs", "unknowns", "parameters", "quantities", "events")
_OF_A_FLUX = ("min", "max", "cost", "shape", "change_cost", "max_power")
_REDUCED_ONLY = ("horizon", "shape", "change_cost", "max_power", "max_temperature")


class Case(Section):
    """A whole case file: its sections, and the defaults and rules that join them."""

    units: Literal["none", "SI", "SI-celsius"] = optional("SI has temperatures in kelvin.", "none")
    accuracy: Annotated[Number, pydantic.Field(gt=0, lt=1)] | None = optional(
        "The run refines until each answer is within this share; a temperature, of the run's "
        "span. Without mesh.cells or time.step, it is 0.01 unless given."
    )
    parameters: dict[str, Parameter] = optional(
        "A name that works wherever an input's does, and in the mesh's sizes and in points.", {}
    )
    scenarios: dict[str, dict[str, Any]] = optional(
        "Other values for any keys but the inputs and the time. The limits must hold there too.", {}
    )
    mesh: MeshSection
    material: MaterialSection = MaterialSection()
    time: TimeSection
    contact: list[ContactSection] = optional(
        "Without one, the contact between two regions is perfect.", []
    )
    initial: InitialSection = InitialSection()
    heating: HeatingSection = HeatingSection()
    boundary: dict[str, BoundarySection] = optional("A side that is not named is insulated.", {})
    lumps: dict[str, LumpSection] = optional(
        "Its name is a quantity and a column of history.csv, and works in formulas.", {}
    )
    channels: dict[str, ChannelSection] = optional("Likewise for outlet_NAME.", {})
    flow: FlowSection | None = None
    inputs: dict[str, InputSection] = optional(
        "A number to be chosen. Its name works in every formula, and as a property.", {}
    )
    unknowns: dict[str, UnknownSection] = optional(
        "A number for `fit` to find. It works wherever an input does.", {}
    )
    measured: list[MeasuredSection] = optional("What `fit` matches. `run` ignores it.", [])
    quantities: dict[str, QuantitySection] = optional(
        "Each is a column of history.csv, and its last value is an answer.", {}
    )
    events: dict[str, EventSection] = optional("Its name stands for its time, an answer.", {})
    track: list[TrackSection] = optional("Any number of them, for inputs to follow.", [])
    control: ControlSection | None = optional(
        "Without it or inputs, the run is a plain simulation."
    )
    design: DesignSection | None = optional("The layout of a second material, for the goal.")
    target: TargetSection | None = optional(
        "A field that is left out drops its terms from the cost."
    )
    limit: list[LimitSection] = optional(
        "Any number of them. A plain simulation is checked against them.", []
    )
    solver: SolverSection = SolverSection()
    output: OutputSection = OutputSection()

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _know_the_inputs(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        names: tuple[str, ...] = ()
        for section in (*_NAMING, "lumps", "channels") if isinstance(given, dict) else ():
            for name in given[section] if isinstance(given.get(section), dict) else ():
                for each in (name, f"outlet_{name}")[: 1 + (section == "channels")]:
                    _check_name(f"{section}.{name}", each, names)
                    names += (each,)
        token = CHOSEN.set(names)
        try:
            case = validate(in_case_units(given))
        finally:
            CHOSEN.reset(token)
        control = case.control
        if control and case.needs_whole_plan and "horizon" not in control.model_fields_set:
            control = control.model_copy(update={"horizon": "full"})
        target = case.target
        is_free = case.is_scheduled and (target is None or target.temperature is None)
        if (
            control
            and control.boundary is not None
            and is_free
            and "cost" not in control.model_fields_set
        ):
            control = control.model_copy(update={"cost": 0.0})
        # That term resists all quick heating, which is for the limits to do.
        if target and case.inputs and "gradient" not in target.weights.model_fields_set:
            weights = target.weights.model_copy(update={"gradient": 0.0})
            target = target.model_copy(update={"weights": weights})
        is_open = case.time.step is None or not case.mesh.has_cells
        accuracy = case.accuracy or (_USUAL_ACCURACY if is_open else None)
        update: dict[str, Any] = {"control": control, "target": target, "accuracy": accuracy}
        if case.time.steady:
            held = {"hold": "always", "stages": None}
            update["inputs"] = {
                name: each.model_copy(update=held) for name, each in case.inputs.items()
            }
        return case.model_copy(update=update)

    @property
    def starts_steady(self) -> bool:
        return bool(self.time.steady or self.initial.steady)

    @property
    def equipment_temperatures(self) -> list[str]:
        return list(equipment_names({"lumps": self.lumps, "channels": self.channels}))

    @property
    def needs_whole_plan(self) -> bool:
        is_final = (each.when == "end" or each.of not in SUBJECTS for each in self.limit)
        return self._is_beyond_the_paper or any(is_final)

    @property
    def plans_whole_run(self) -> bool:
        """Whether a `Scheduler` settles every step before the first."""
        return self.is_scheduled and (self.control is None or self.control.horizon == "full")

    @property
    def is_bound_by_limits(self) -> bool:
        """Whether its plan follows from its limits: it has inputs alone, and nothing to follow."""
        target = self.target or TargetSection()
        fields = target.temperature, target.solid_fraction, target.melted
        has_flux = self.control is not None and self.control.boundary is not None
        return bool(self.limit) and not (
            has_flux or self.track or any(f is not None for f in fields)
        )

    @property
    def is_batch(self) -> bool:
        """Whether it stands for several products: it has ranges or scenarios."""
        ranges = (each for each in self.parameters.values() if isinstance(each, RangeSection))
        return bool(self.scenarios) or any(each.min < each.max for each in ranges)

    @property
    def is_scheduled(self) -> bool:
        """Whether a `Scheduler` plans it, and not a `Controller` by the paper's cost."""
        target = self.target or TargetSection()
        has_no_field = target.temperature is None and target.solid_fraction is None
        if self.design is not None:
            return True
        return bool(self.inputs or self.control) and (self._is_beyond_the_paper or has_no_field)

    @property
    def _is_beyond_the_paper(self) -> bool:
        target = self.target or TargetSection()
        aims = target.melted, target.optimises
        is_for_all = (self.is_batch and bool(self.limit)) or bool(self.time.periodic or self.design)
        return bool(self.inputs or self.track) or is_for_all or any(a is not None for a in aims)

    @pydantic.model_validator(mode="after")
    def _check_subjects(self) -> Self:
        """Refuse an unknown `of` here, before Firedrake is imported."""
        named = [*self.quantities, *self.events, *self.equipment_temperatures]
        known = [*SUBJECTS, *named, *self.inputs, *self.unknowns]
        asked = {f"{s}.{n}.of": e.of for s in _NAMING[3:] for n, e in getattr(self, s).items()}
        for section in ("limit", "track", "measured"):
            asked |= {f"{section}[{n}].of": e.of for n, e in enumerate(getattr(self, section))}
        for key in ("minimise", "maximise") if self.target else ():
            asked[f"target.{key}"] = getattr(self.target, key)
        for key, of in asked.items():
            if of not in (None, *known, *["time"] * key.startswith("target")):
                raise KeyedError(key, f"'{of}' is unknown. {suggestion(str(of), known)}")
        for name, each in self.quantities.items():
            key = "formula" if each.integral is None else "integral"
            if isinstance(text := getattr(each, key), str):
                try:
                    Formula(text, ("t", *named, *self.inputs, *self.unknowns, *self.parameters))
                except InputError as error:
                    raise KeyedError(f"quantities.{name}.{key}", str(error)) from None
        return self

    @pydantic.model_validator(mode="after")
    def _check_the_end(self) -> Self:
        """A cycle and a steady state have none to choose."""
        kind = "steady" if self.time.steady else "periodic" if self.time.periodic else None
        ends = [f"events.{name}.stop" for name, each in self.events.items() if each.stop]
        if self.target and self.target.optimises == "time":
            ends.append("target.minimise" if self.target.minimise else "target.maximise")
        if kind and ends:
            raise KeyedError(
                ends[0], f"chooses when the run ends, which time.{kind} cannot. Remove one."
            )
        if (
            self.time.periodic
            and self.control
            and "horizon" in self.control.model_fields_set
            and self.control.horizon != "full"
        ):
            raise KeyedError(
                "control.horizon", "a cycle is planned whole, so it must be 'full'. Remove it."
            )
        return self

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        control, target = self.control, self.target or TargetSection()
        if self.design is not None and self.solver.optimizer == "gauss-newton":
            raise KeyedError(
                "solver.optimizer", "a design has too many variables for it. Use 'tao' or 'rol'."
            )
        if control is None and not (self.inputs or self.design):
            for key in ("minimise", "maximise"):
                if getattr(target, key) is not None:
                    raise KeyedError(
                        f"target.{key}",
                        "there is nothing to choose. Give inputs, a control or a design.",
                    )
            return self
        if control is not None and control.boundary is None:
            if not self.inputs:
                raise KeyedError(
                    "control.boundary", "missing. Name the heated one, or give inputs."
                )
            _refuse_changed(
                control,
                "control",
                _OF_A_FLUX,
                "is for a flux. Name control.boundary, or remove it.",
            )
        aims = target.temperature, target.solid_fraction, target.melted, target.optimises
        if not (self.limit or self.track) and all(aim is None for aim in aims):
            raise KeyedError(
                "target",
                f"missing. A {'design' if self.design else 'control'} needs a target "
                "temperature, solid_fraction, melted or "
                "minimise, a track, or some limits.",
            )
        if (
            self.is_batch
            and self.limit
            and control
            and control.horizon != "full"
            and "horizon" in control.model_fields_set
        ):
            raise KeyedError(
                "control.horizon",
                "one plan serves all the ranges and scenarios, so it must be 'full'. Remove it.",
            )
        if self.solver.method == "penalty":
            why = "the penalty method solves the paper's instantaneous problem, which has no"
            if self.is_scheduled or self.limit:
                raise KeyedError(
                    "solver.method", f"{why} inputs, melted, minimise or limits. Remove it."
                )
            why += " such thing. Use solver.method = 'reduced', or remove it."
            _refuse_changed(control, "control", _REDUCED_ONLY, why)
        return self


def _refuse_changed(section: Any, name: str, keys: Iterable[str], why: str) -> None:
    for key in keys:
        if getattr(section, key) != type(section).model_fields[key].default:
            raise KeyedError(f"{name}.{key}", why)


def _check_name(key: str, name: str, taken: tuple[str, ...]) -> None:
    if name in taken:
        raise KeyedError(key, "something else has the same name. Give each its own.")
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise KeyedError(key, "a formula could not hold this name. Use letters, digits and '_'.")
    if name in (*VARIABLES, *FUNCTIONS, "T", "pi", "time") or keyword.iskeyword(name):
        raise KeyedError(key, f"'{name}' has another meaning in formulas. Choose another name.")
