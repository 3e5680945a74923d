"""The keys of a case file. Checking them needs no Firedrake, so mistakes are reported at once."""

import keyword
import math
import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field as Key

from .dimensions import in_case_units
from .formula import FUNCTIONS, VARIABLES
from .values import (
    CHOSEN,
    Coefficient,
    Conductivity,
    Count,
    DensityLaw,
    Enthalpy,
    Field,
    Hold,
    Horizon,
    KeyedError,
    Log,
    NonNegative,
    NonNegativeScalar,
    Number,
    Part,
    Parts,
    Positive,
    PositiveScalar,
    Property,
    Scalar,
    Section,
    Shape,
    Start,
)

MOST_STEPS = 1_000_000
MOST_HALVINGS = 8


def _optional(description: str) -> Any:
    return Key(default=None, description=description)


class Mesh(Section):
    size: Annotated[list[Positive], Key(min_length=1, max_length=3)] | None = _optional(
        "One, two or three lengths from the origin. The sides are left, right (x); bottom, top "
        "(y); back, front (z)."
    )
    cells: list[Count] | None = _optional("The number of cells along each length.")
    file: str | None = _optional(
        "Instead of size and cells: a Gmsh, Abaqus, MED, Exodus, VTK or XDMF mesh, or a .geo or "
        "STEP file to mesh."
    )
    cell_size: Positive | None = _optional(
        "The size of the cells for a .geo or STEP file, after scale is applied."
    )
    groups: str | None = _optional(
        "The array of a VTK or XDMF file that numbers its parts, if several could."
    )
    scale: Positive | None = _optional("Multiplies the coordinates: 1e-3 for millimetres.")
    refine: Annotated[int, Key(ge=0, le=MOST_HALVINGS)] = Key(
        default=0,
        description="Halve the cells up to so many times, where the front passes and the "
        "temperature bends.",
    )
    axisymmetric: bool = Key(
        default=False, description="Whether x is the radius of a body of revolution."
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("size", "cells"):
            if (getattr(self, key) is None) == (self.file is None):
                state = "missing" if self.file is None else "conflicts with mesh.file"
                raise KeyedError(key, f"{state}. Give either size and cells, or a file.")
        for key in ("cell_size", "groups"):
            if getattr(self, key) is not None and self.file is None:
                raise KeyedError(key, "is only for mesh.file. Remove it.")
        if self.size and len(self.size) != len(self.cells or ()):
            raise KeyedError(
                "cells", f"give {len(self.size)} counts, one for each length in mesh.size."
            )
        return self


class Properties(Section):
    name: str | None = _optional("An entry of the library, which the other keys override.")
    conductivity: Conductivity = _optional("By default 1.")
    density: Property = _optional("By default 1.")
    heat_capacity: Property = _optional(
        "Per mass. By default 1. With solidus and liquidus, a curve may hold the latent heat."
    )
    latent_heat: NonNegativeScalar = _optional(
        "Per mass. By default 1; 0 for a wall or fin that never melts."
    )
    enthalpy: Enthalpy = _optional(
        "Per mass, with solidus and liquidus. It replaces heat_capacity and latent_heat."
    )
    melting_point: Scalar = _optional("By default 0.")
    solidus: Scalar = _optional("With liquidus, instead of melting_point: where melting starts.")
    liquidus: Scalar = _optional("Where melting ends.")
    viscosity: PositiveScalar = _optional("The liquid's dynamic viscosity, for buoyant flow.")
    expansion: Scalar = _optional("The liquid's thermal expansion, for buoyant flow.")

    def given(self) -> dict[str, Any]:
        return {
            key: value
            for key in Properties.model_fields
            if (value := getattr(self, key)) is not None
        }


class Material(Properties):
    regions: dict[str, Properties] = Key(
        default={}, description="Other materials, each whole, for regions of the mesh."
    )


class Time(Section):
    step: Positive = Key(description="The length of a step.")
    end: Positive = Key(description="When the run ends. If need be, the last step is shorter.")

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.end / self.step > MOST_STEPS:
            raise KeyedError(
                "step",
                f"gives {self.end / self.step:.3g} steps, above the limit of {MOST_STEPS:,}. "
                "Lengthen it.",
            )
        if self.end < 1e-3 * self.step:
            raise KeyedError(
                "step", "is far longer than the whole run. Shorten it, or raise time.end."
            )
        return self


class Condition(Section):
    temperature: Field = _optional("By default the melting point.")
    solid_fraction: Field = Key(
        default=1.0,
        description="From 0 to 1. It matters where the temperature is the melting point.",
    )


class RegionStart(Section):
    temperature: Field = _optional("By default that of [initial].")
    solid_fraction: Field = _optional("By default that of [initial].")


class Initial(Condition):
    regions: dict[str, RegionStart] = Key(default={}, description="Another start for a region.")


class RegionHeating(Section):
    source: Field = _optional("In place of that of [heating].")


class Heating(Section):
    source: Field = _optional("Heat per volume and time.")
    regions: dict[str, RegionHeating] = Key(default={}, description="Another source for a region.")


class Contact(Section):
    between: Annotated[list[Part], Key(min_length=2, max_length=2)] = Key(
        description="Two regions that touch."
    )
    conductance: Coefficient = Key(
        description="Heat flow per area and per degree of difference across the contact."
    )


class Boundary(Section):
    temperature: Field = _optional("A fixed temperature. It excludes the other keys.")
    flux: Field = _optional("Heat flow per area into the domain.")
    heat_transfer: Coefficient = _optional("The coefficient of convection to the ambient.")
    emissivity: Coefficient = _optional(
        "From 0 to 1, for radiation to the ambient. It needs SI units."
    )
    ambient: Field = _optional("The temperature of the surroundings.")


class Flow(Section):
    velocity: list[Field] | None = _optional("A given velocity: a field for each axis.")
    inflow: Condition | None = _optional(
        "What that velocity carries in. By default, the state at the boundary."
    )
    gravity: list[Field] | None = _optional(
        "Instead of velocity: solve for buoyant flow, with no-slip walls."
    )
    density: DensityLaw = _optional(
        "The liquid's density in the buoyancy. By default it is linear, by material.expansion."
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if (self.velocity is None) == (self.gravity is None):
            raise KeyedError("velocity", "give either this, or flow.gravity to solve for it.")
        return self


class Control(Section):
    boundary: Parts = _optional(
        "The boundary, or boundaries, whose flux is chosen. With inputs it may be left out."
    )
    min: Number = Key(default=0.0, description="The least flux. A negative value allows cooling.")
    max: Number | None = _optional("The greatest flux.")
    cost: NonNegative = Key(
        default=1e-4,
        description="The price of the flux, the paper's ν. With inputs, melted, minimise or "
        "limits, and no target temperature, it is 0 unless given.",
    )
    horizon: Horizon = Key(
        default=1,
        description=(
            "How many steps to look ahead. With inputs, melted, minimise or a limit at the end, "
            'the default is "full".'
        ),
    )
    shape: Shape = Key(
        default="field",
        description=(
            "A value for each node, for each boundary, or for each footprint. min and max bound "
            "each value."
        ),
    )
    change_cost: NonNegative = Key(
        default=0.0,
        description="The price of a change of flux from step to step. The flux starts at 0.",
    )
    max_power: Number | None = _optional("A limit on the heat flow that the control supplies.")
    max_temperature: Number | None = _optional("A limit on the temperature anywhere.")

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.min > (math.inf if self.max is None else self.max):
            raise KeyedError(
                "min",
                f"{self.min:g} is above control.max, {self.max:g}. Lower the one or raise the "
                "other.",
            )
        return self


class Input(Section):
    min: Number | None = _optional("Its least value.")
    max: Number | None = _optional("Its greatest value.")
    start: Number | None = _optional(
        "Its value before the first step, from which max_rate counts. By default it is free."
    )
    max_rate: NonNegative | None = _optional("Its greatest change per unit of time.")
    hold: Hold = _optional("It changes this often. By default, at every step.")

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise KeyedError("min", f"{self.min:g} is above max, {self.max:g}. Swap them.")
        return self


class Unknown(Section):
    start: Start = Key(description="Where the search begins, and the value that `run` uses.")
    min: Number | None = _optional("Its least value.")
    max: Number | None = _optional("Its greatest value.")
    hold: Hold = _optional("Makes it a history that changes this often. By default, one value.")


class Measured(Section):
    of: Literal["temperature", "melted_share", "liquid_volume", "solid_volume", "heat_flow"] = Key(
        description="What was measured."
    )
    at: list[Number] | None = _optional("The point, for a temperature.")
    on: Part = _optional("The boundary, for a heat flow into the body; or a region, for a volume.")
    data: Log = Key(description="The readings, with their own times and gaps.")
    error: Positive | None = _optional(
        "One standard deviation of a reading. By default it is estimated from the residuals."
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.of == "temperature" and self.at is None:
            raise KeyedError("at", "missing. Give the point at which the temperature was measured.")
        if self.of == "heat_flow" and self.on is None:
            raise KeyedError("on", "missing. Name the boundary through which the heat flows.")
        if self.at is not None and (self.on is not None or self.of.endswith("volume")):
            raise KeyedError("at", "a volume or a part is not at a point. Remove it.")
        return self


class Limit(Section):
    of: Literal[
        "temperature", "temperature_rate", "melted_share", "power", "energy", "heat_removed"
    ] = Key(description="Power and energy count the heat that enters; heat_removed, what leaves.")
    on: Part = _optional("A boundary or a region. By default, the whole body.")
    at: list[Number] | None = _optional("Instead of on: a point.")
    min: Field = _optional("The least value: it may vary in time.")
    max: Field = _optional("The greatest value: it may vary in time.")
    when: Literal["always", "end"] = Key(
        default="always", description="After every step, or at the end of the run."
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is None and self.max is None:
            raise KeyedError("max", "missing. Give min, max or both.")
        if self.on is not None and self.at is not None:
            raise KeyedError("at", "give either this point, or a part with `on`.")
        return self


class Weights(Section):
    temperature: NonNegative = Key(default=1.0, description="Of the temperature's misfit.")
    gradient: NonNegative = Key(
        default=1.0,
        description="Of the gradient of that misfit. With inputs, it is 0 unless given.",
    )
    solid_fraction: NonNegative = Key(default=1.0, description="Of the solid fraction's misfit.")


class Target(Section):
    temperature: Field = _optional("The desired temperature.")
    solid_fraction: Field = _optional("The desired solid fraction. It is averaged round each node.")
    melted: Field = _optional("The region that should be liquid, such as `x < 2e-5*t`.")
    minimise: Literal["time", "energy", "heat_removed", "temperature_max"] | None = _optional(
        "What to make least. `minimize` is read too."
    )
    weights: Weights = Weights()
    when: Literal["always", "end"] = Key(
        default="always", description="At every step, or at the last step of the horizon."
    )
    length_scale: Positive | None = _optional(
        "The unit of length in the cost: 1, or in SI units the shortest side of the mesh."
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _read_either_spelling(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "minimize" not in given:
            return given
        if "minimise" in given:
            raise KeyedError("minimize", "is the same key as minimise. Give only one.")
        return {"minimise" if key == "minimize" else key: value for key, value in given.items()}


class Solver(Section):
    method: Literal["reduced", "penalty"] = Key(
        default="reduced", description="The penalty method is the paper's own."
    )
    optimizer: Literal["tao", "rol"] = Key(default="tao", description="For the reduced method.")
    smoothing: NonNegative = Key(
        default=1e-6, description="The width of the Heaviside, in units of L/c; 0 is exact."
    )
    heaviside: Literal["linear", "smooth"] = Key(
        default="linear", description="The paper's ramp, or a twice-differentiable one."
    )
    advection: Literal["upwind", "characteristics"] | None = _optional(
        "How flow.velocity moves heat. By default it is the paper's characteristics for one "
        "material without units, and otherwise upwind."
    )
    tolerance: Positive = Key(
        default=1e-4, description="The estimated relative error of the flux at which to stop."
    )
    penalties: list[Positive] | None = _optional(
        "The path of the penalty method. By default the paper's 40."
    )
    regularisations: list[Positive] | None = _optional(
        "An ε for each penalty γ. By default 1/(1e3 + γ⁴)."
    )
    complementarity: NonNegative | None = _optional(
        "End the path once the complementarity is at most this."
    )
    petsc: dict[str, Any] = Key(
        default={},
        description="PETSc options: tao_... for TAO, others for the heat equation's linear solver.",
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("penalties", "regularisations", "complementarity"):
            if self.method != "penalty" and getattr(self, key) is not None:
                raise KeyedError(
                    key, "is for the penalty method. Set solver.method = 'penalty', or remove it."
                )
        for key, value in self.petsc.items():
            if not isinstance(value, str | int | float):
                raise KeyedError(f"petsc.{key}", "give a number, a word or true.")
        return self


class Output(Section):
    probes: list[list[Number]] = Key(
        default=[], description="Points at which history.csv reports the fields."
    )
    fields: bool = Key(default=True, description="Whether to write ParaView files.")
    report: bool = Key(default=True, description="Whether to draw the figures and the report.")
    every: Count = Key(default=1, description="Steps between saved fields.")
    checkpoint_seconds: NonNegative | None = _optional(
        "The time between checkpoints. By default 20 times what one takes to write, and at least 2."
    )


_OF_A_FLUX = ("min", "max", "cost", "shape", "change_cost", "max_power")
_REDUCED_ONLY = ("horizon", "shape", "change_cost", "max_power", "max_temperature")


class Case(Section):
    units: Literal["none", "SI", "SI-celsius"] = Key(
        default="none", description="SI has temperatures in kelvin."
    )
    mesh: Mesh
    material: Material = Material()
    time: Time
    contact: list[Contact] = Key(
        default=[], description="Without one, the contact between two regions is perfect."
    )
    initial: Initial = Initial()
    heating: Heating = Heating()
    boundary: dict[str, Boundary] = Key(
        default={}, description="A side that is not named is insulated."
    )
    flow: Flow | None = None
    inputs: dict[str, Input] = Key(
        default={},
        description="A number to be chosen. Its name works in every formula, and as a property.",
    )
    unknowns: dict[str, Unknown] = Key(
        default={}, description="A number for `fit` to find. It works wherever an input does."
    )
    measured: list[Measured] = Key(default=[], description="What `fit` matches. `run` ignores it.")
    control: Control | None = _optional("Without it or inputs, the run is a plain simulation.")
    target: Target | None = _optional("A field that is left out drops its terms from the cost.")
    limit: list[Limit] = Key(
        default=[], description="Any number of them. A plain simulation is checked against them."
    )
    solver: Solver = Solver()
    output: Output = Output()

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _know_the_inputs(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        names: tuple[str, ...] = ()
        for section in ("inputs", "unknowns") if isinstance(given, dict) else ():
            for name in given[section] if isinstance(given.get(section), dict) else ():
                _check_name(f"{section}.{name}", name, names)
                names += (name,)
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
        return case.model_copy(update={"control": control, "target": target})

    @property
    def needs_whole_plan(self) -> bool:
        target = self.target or Target()
        has_new_target = target.melted is not None or target.minimise is not None
        return bool(self.inputs) or has_new_target or any(each.when == "end" for each in self.limit)

    @property
    def is_scheduled(self) -> bool:
        """Whether its plan is found by least squares within limits, and not by the paper's cost."""
        return bool(self.inputs or self.control) and (self.needs_whole_plan or bool(self.limit))

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        control, target = self.control, self.target or Target()
        if control is None and not self.inputs:
            if target.minimise is not None:
                raise KeyedError(
                    "target.minimise", "there is nothing to choose. Give inputs, or a control."
                )
            return self
        if control is not None and control.boundary is None:
            if not self.inputs:
                raise KeyedError(
                    "control.boundary", "missing. Name the heated one, or give inputs."
                )
            _refuse_changed(control, "control", _OF_A_FLUX, "is for a flux. Name control.boundary")
        aims = target.temperature, target.solid_fraction, target.melted, target.minimise
        if not self.limit and all(aim is None for aim in aims):
            raise KeyedError(
                "target",
                "missing. A control needs a target temperature, solid_fraction, melted or "
                "minimise, or some limits.",
            )
        if self.is_scheduled:
            why = "inputs, melted, minimise and limits are always planned by Gauss-Newton steps"
            _refuse_changed(self.solver, "solver", ("method", "optimizer"), why)
            for key in (key for key in self.solver.petsc if key.startswith("tao_")):
                raise KeyedError(f"solver.petsc.{key}", f"is for TAO, but {why}. Remove it.")
        elif control is not None and self.solver.method == "penalty":
            why = (
                "the penalty method solves the paper's instantaneous problem, which has no such "
                "thing. Use solver.method = 'reduced'"
            )
            _refuse_changed(control, "control", _REDUCED_ONLY, why)
        return self


def _refuse_changed(section: Section, name: str, keys: Iterable[str], why: str) -> None:
    for key in keys:
        if getattr(section, key) != type(section).model_fields[key].default:
            raise KeyedError(
                f"{name}.{key}", f"{why}{', or remove' if '.' in why else '. Remove'} it."
            )


def _check_name(key: str, name: str, taken: tuple[str, ...]) -> None:
    if name in taken:
        raise KeyedError(key, "an input has the same name. Give each its own.")
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise KeyedError(key, "a formula could not hold this name. Use letters, digits and '_'.")
    if name in (*VARIABLES, *FUNCTIONS, "T", "pi", "time") or keyword.iskeyword(name):
        raise KeyedError(key, f"'{name}' has another meaning in formulas. Choose another name.")
