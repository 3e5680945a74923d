"""The keys of a case file. Checking them needs no Firedrake, so mistakes are reported at once."""

import math
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import AfterValidator, BeforeValidator, PlainSerializer, PlainValidator
from pydantic import Field as Key

from ..errors import InputError, suggestion
from .formula import Formula

MOST_STEPS = 1_000_000


class KeyedError(InputError):
    """A refusal that belongs to one key of the section that is being checked."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, frozen=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise KeyedError(key, f"unknown key. {suggestion(key, cls.model_fields)}")
        return given


def _either(*kinds: tuple[type | tuple[type, ...], Any], expected: str) -> Any:
    """A value whose TOML type picks its schema, so that a mistake gets one message, not several."""
    adapters = [(kind, pydantic.TypeAdapter(schema)) for kind, schema in kinds]

    def validate(value: Any) -> Any:
        for kind, adapter in adapters:
            if isinstance(value, kind) and not isinstance(value, bool):
                return adapter.validate_python(value, strict=True)
        raise InputError(f"give {expected}, not {value!r}.")

    def serialise(value: Any) -> Any:
        if isinstance(value, list):
            return [serialise(part) for part in value]
        return value.model_dump(exclude_none=True) if isinstance(value, Section) else value

    return Annotated[Any, PlainValidator(validate), PlainSerializer(serialise), expected]


def _check_formula(text: str) -> str:
    return Formula(text).text


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Number = Annotated[float, Key(allow_inf_nan=False)]
Positive = Annotated[Number, Key(gt=0)]
NonNegative = Annotated[Number, Key(ge=0)]
Count = Annotated[int, BeforeValidator(_whole), Key(ge=1)]
_NUMBER = (int, float)
_FORMULA = (str, Annotated[str, AfterValidator(_check_formula)])


class Table(Section):
    file: str = Key(description="A CSV file, or the control.csv of a run to replay.")
    time: str = Key(default="time", description="The column of seconds or clock times.")
    value: str = Key(default="flux", description="The column of values.")
    decimal: Literal[".", ","] | None = Key(
        default=None, description="The decimal mark, where the numbers leave it open."
    )
    time_scale: Positive | None = Key(
        default=None, description="Multiplies the times: 60 for minutes."
    )


class Phases(Section):
    solid: Positive
    liquid: Positive


def _table_or_phases(given: dict[str, Any]) -> Table | Phases:
    return (Table if "file" in given else Phases).model_validate(given)


Field: Any = _either(
    (_NUMBER, Number), _FORMULA, (dict, Table), expected="a number, a formula or a table"
)
Property: Any = _either(
    (_NUMBER, Positive), (dict, Phases), expected="a number or { solid, liquid }"
)
Conductivity: Any = _either(
    (_NUMBER, Positive),
    _FORMULA,
    (dict, Annotated[Any, PlainValidator(_table_or_phases)]),
    expected="a number, a formula, a table or { solid, liquid }",
)
Part: Any = _either((str, str), (int, int), expected="a name or a number")
Parts: Any = _either(
    ((str, int), Part),
    (list, Annotated[list[Part], Key(min_length=1)]),
    expected="a name or a list of names",
)
Horizon: Any = _either(
    (_NUMBER, Count), (str, Literal["full"]), expected='a number of steps or "full"'
)
Shape: Any = _either(
    (str, Literal["field", "uniform"]),
    (list, Annotated[list[Field], Key(min_length=1)]),
    expected='"field", "uniform" or a list of fields',
)
DensityLaw: Any = _either(
    (str, Annotated[str, AfterValidator(lambda text: Formula(text, ("T",)).text)]),
    expected="a formula in T",
)


def _optional(description: str) -> Any:
    return Key(default=None, description=description)


class Mesh(Section):
    size: Annotated[list[Positive], Key(min_length=1, max_length=3)] | None = _optional(
        "One, two or three lengths from the origin. The sides are left, right (x); bottom, top "
        "(y); back, front (z)."
    )
    cells: list[Count] | None = _optional("The number of cells along each length.")
    file: str | None = _optional(
        "Instead of size and cells: a Gmsh file, whose physical groups name the parts."
    )
    scale: Positive | None = _optional("Multiplies the coordinates: 1e-3 for millimetres.")
    axisymmetric: bool = Key(
        default=False, description="Whether x is the radius of a body of revolution."
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("size", "cells"):
            if (getattr(self, key) is None) == (self.file is None):
                state = "missing" if self.file is None else "conflicts with mesh.file"
                raise KeyedError(key, f"{state}. Give either size and cells, or a file.")
        if self.size and len(self.size) != len(self.cells or ()):
            raise KeyedError(
                "cells", f"give {len(self.size)} counts, one for each length in mesh.size."
            )
        return self


class Properties(Section):
    name: str | None = _optional("An entry of the library, which the other keys override.")
    conductivity: Conductivity = _optional("By default 1.")
    density: Property = _optional("By default 1.")
    heat_capacity: Property = _optional("Per mass. By default 1.")
    latent_heat: NonNegative | None = _optional(
        "Per mass. By default 1; 0 for a wall or fin that never melts."
    )
    melting_point: Number | None = _optional("By default 0.")
    solidus: Number | None = _optional(
        "With liquidus, instead of melting_point: where melting starts."
    )
    liquidus: Number | None = _optional("Where melting ends.")
    viscosity: Positive | None = _optional("The liquid's dynamic viscosity, for buoyant flow.")
    expansion: Number | None = _optional("The liquid's thermal expansion, for buoyant flow.")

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
    end: Positive = Key(description="The run goes from 0 to the first step that reaches this time.")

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


class Heating(Section):
    source: Field = _optional("Heat per volume and time.")


class Boundary(Section):
    temperature: Field = _optional("A fixed temperature. It excludes the other keys.")
    flux: Field = _optional("Heat flow per area into the domain.")
    heat_transfer: Field = _optional("The coefficient of convection to the ambient.")
    emissivity: Field = _optional("From 0 to 1, for radiation to the ambient. It needs SI units.")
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
    boundary: Parts = Key(description="The boundary, or boundaries, whose flux is chosen.")
    min: Number = Key(default=0.0, description="The least flux. A negative value allows cooling.")
    max: Number | None = _optional("The greatest flux.")
    cost: NonNegative = Key(default=1e-4, description="The price of the flux, the paper's ν.")
    horizon: Horizon = Key(default=1, description="How many steps to look ahead.")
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


class Weights(Section):
    temperature: NonNegative = Key(default=1.0, description="Of the temperature's misfit.")
    gradient: NonNegative = Key(default=1.0, description="Of the gradient of that misfit.")
    solid_fraction: NonNegative = Key(default=1.0, description="Of the solid fraction's misfit.")


class Target(Section):
    temperature: Field = _optional("The desired temperature.")
    solid_fraction: Field = _optional("The desired solid fraction. It is averaged round each node.")
    weights: Weights = Weights()
    when: Literal["always", "end"] = Key(
        default="always", description="At every step, or at the last step of the horizon."
    )
    length_scale: Positive | None = _optional(
        "The unit of length in the cost: 1, or in SI units the shortest side of the mesh."
    )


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


_REDUCED_ONLY = ("horizon", "shape", "change_cost", "max_power", "max_temperature")


class Case(Section):
    units: Literal["none", "SI", "SI-celsius"] = Key(
        default="none", description="SI has temperatures in kelvin."
    )
    mesh: Mesh
    material: Material = Material()
    time: Time
    initial: Condition = Condition()
    heating: Heating = Heating()
    boundary: dict[str, Boundary] = Key(
        default={}, description="A side that is not named is insulated."
    )
    flow: Flow | None = None
    control: Control | None = _optional("Without it, the run is a plain simulation.")
    target: Target | None = _optional("A field that is left out drops its terms from the cost.")
    solver: Solver = Solver()
    output: Output = Output()

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.control is None:
            return self
        if self.target is None or self.target.temperature is self.target.solid_fraction is None:
            raise KeyedError(
                "target", "missing. A control needs a target temperature, solid_fraction or both."
            )
        for key in _REDUCED_ONLY if self.solver.method == "penalty" else ():
            if getattr(self.control, key) != Control.model_fields[key].default:
                raise KeyedError(
                    f"control.{key}",
                    "the penalty method solves the paper's instantaneous problem, which has no "
                    "such thing. Remove it, or use solver.method = 'reduced'.",
                )
        return self
