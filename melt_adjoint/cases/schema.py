"""The keys of a case file. Checking them needs no Firedrake, so mistakes are reported at once."""

import math
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import AfterValidator, BeforeValidator, PlainSerializer, PlainValidator
from pydantic import Field as Key

from ..errors import InputError, suggestion
from .formula import Formula

MOST_STEPS = 10_000_000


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

Field: Any = _either((_NUMBER, Number), _FORMULA, expected="a number or a formula")
Part: Any = _either((str, str), (int, int), expected="a name or a number")
Parts: Any = _either(
    ((str, int), Part),
    (list, Annotated[list[Part], Key(min_length=1)]),
    expected="a name or a list of names",
)


class Mesh(Section):
    size: Annotated[list[Positive], Key(min_length=1, max_length=3)] = Key(
        description="One, two or three lengths from the origin."
    )
    cells: list[Count] = Key(description="The number of cells along each length.")
    axisymmetric: bool = False

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.size) != len(self.cells):
            raise KeyedError(
                "cells", f"give {len(self.size)} counts, one for each length in mesh.size."
            )
        return self


class Material(Section):
    conductivity: Field = Key(default=1.0, description="Thermal conductivity.")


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
        return self


class Condition(Section):
    temperature: Field = Key(default=None, description="By default the melting point.")
    solid_fraction: Field = Key(
        default=1.0,
        description="From 0 to 1. It matters where the temperature is the melting point.",
    )


class Boundary(Section):
    temperature: Field = Key(default=None, description="A fixed temperature.")
    flux: Field = Key(default=None, description="Heat flow per area into the domain.")


class Flow(Section):
    velocity: list[Field] = Key(description="A field for each axis.")
    inflow: Condition | None = Key(
        default=None, description="What flows in. By default, the state at the boundary."
    )


class Control(Section):
    boundary: Parts = Key(description="The boundary, or boundaries, whose flux is chosen.")
    min: Number = Key(default=0.0, description="The least flux. A negative value allows cooling.")
    max: Number | None = Key(default=None, description="The greatest flux.")
    cost: NonNegative = Key(default=1e-4, description="The price of the flux, the paper's ν.")
    horizon: Literal[1] = 1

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
    temperature: Field = Key(default=None, description="The desired temperature.")
    solid_fraction: Field = Key(
        default=None, description="The desired solid fraction, averaged round each node."
    )
    weights: Weights = Weights()


class Solver(Section):
    method: Literal["reduced"] = "reduced"
    optimizer: Literal["tao"] = "tao"
    smoothing: NonNegative = Key(
        default=1e-6, description="The width of the Heaviside, in scaled temperature; 0 is exact."
    )
    tolerance: Positive = Key(
        default=1e-4, description="The estimated relative error of the flux at which to stop."
    )
    petsc: dict[str, Any] = Key(
        default={},
        description="PETSc options: `tao_...` for the optimiser, others for the linear solver.",
    )


class Output(Section):
    probes: list[list[Number]] = Key(
        default=[], description="Points at which history.csv reports the fields."
    )
    fields: bool = Key(default=True, description="Whether to write ParaView files.")
    report: bool = Key(default=True, description="Whether to draw the figures.")
    every: Count = Key(default=1, description="Steps between saved fields.")


class Case(Section):
    units: Literal["none"] = "none"
    mesh: Mesh
    material: Material = Material()
    time: Time
    initial: Condition = Condition()
    boundary: dict[str, Boundary] = {}
    flow: Flow | None = None
    control: Control | None = None
    target: Target | None = None
    solver: Solver = Solver()
    output: Output = Output()

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.control and (
            self.target is None or self.target.temperature is self.target.solid_fraction is None
        ):
            raise KeyedError(
                "target", "missing. A control needs a target temperature, solid_fraction or both."
            )
        return self
