"""The kinds of value that the keys of a case file take."""

import datetime
from collections.abc import Callable
from contextvars import ContextVar
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field as Key, PlainSerializer, PlainValidator

from ..errors import InputError, suggestion
from .formula import VARIABLES, Formula


class KeyedError(InputError):
    """A refusal that belongs to one key of the section that is being checked."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Section(pydantic.BaseModel):
    """A TOML table of a case file, with fixed keys and strict types."""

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


def optional(description: str, default: Any = None) -> Any:
    return Key(default=default, description=description)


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


def section_or_false(section: type[Section]) -> Any:
    def validate(value: Any) -> Any:
        return value if value is False else section.model_validate(value)

    def serialise(value: Any) -> Any:
        return value and value.model_dump(exclude_none=True)

    return Annotated[Any, PlainValidator(validate), PlainSerializer(serialise), "a table or false"]


#: The names of the inputs, unknowns and parameters of the case that is being checked.
CHOSEN: ContextVar[tuple[str, ...]] = ContextVar("chosen", default=())


def _formula_in(*variables: str) -> tuple[type, Any]:
    def check(text: str) -> str:
        return Formula(text, (*variables, *CHOSEN.get())).text

    return str, Annotated[str, AfterValidator(check)]


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Number = Annotated[float, Key(allow_inf_nan=False)]
Positive = Annotated[Number, Key(gt=0)]
NonNegative = Annotated[Number, Key(ge=0)]
Count = Annotated[int, BeforeValidator(_whole), Key(ge=1)]
_NUMBER = (int, float)
_FORMULA = _formula_in(*VARIABLES)


def _scalar(kind: Any) -> Any:
    return _either((_NUMBER, kind), _formula_in(), expected="a number or an input")


Scalar: Any = _scalar(Number)
PositiveScalar: Any = _scalar(Positive)
NonNegativeScalar: Any = _scalar(NonNegative)


#: A length or a coordinate. Its formula becomes a number before the mesh is made.
Size: Any = _either((_NUMBER, Positive), _formula_in(), expected="a number, a parameter or a size")
Coordinate: Any = _either(
    (_NUMBER, Number), _formula_in(), expected="a number, a parameter or a size"
)
_NameOrNumber: Any = _either((str, str), (int, Count), expected="a name or a number")
_Start: Any = _either(
    (_NUMBER, Number),
    (str, str),
    ((datetime.date, datetime.time), Annotated[Any, AfterValidator(lambda t: t.isoformat())]),
    expected="a number, a date or a time",
)
_NoReading: Any = _either((_NUMBER, Number), (str, str), expected="a number or a word")
_Missing: Any = _either(
    ((*_NUMBER, str), _NoReading), (list, list[_NoReading]), expected="a list of numbers or words"
)


class TableSection(Section):
    """A quantity in time, as two columns of a file."""

    file: str = Key(description="A text file or .xlsx workbook, or a run's control.csv to replay.")
    time: _NameOrNumber = optional("The column of times, dates or both.", "time")
    value: _NameOrNumber = optional("The column of values.", "flux")
    decimal: Literal[".", ","] | None = optional(
        "The decimal mark, where the numbers leave it open."
    )
    time_scale: Positive | None = optional(
        "The seconds in one unit of the times, in place of the header's."
    )
    unit: str | None = optional(
        'The unit of the values, in place of the header\'s; "none" converts nothing.'
    )
    start: _Start = optional(
        "The time or stamp that is t = 0. For stamps and epochs, by default the first."
    )
    date_format: str | None = optional('Such as "%d/%m/%Y" or "%M:%S"; or "serial" or "epoch".')
    missing: _Missing = optional("What means no reading, in place of the usual codes.")
    sheet: _NameOrNumber = optional("Of a workbook. By default the one that has the columns.")


class CurveSection(Section):
    """A property against temperature, as two columns of a file."""

    file: str = Key(description="A text file or .xlsx workbook.")
    temperature: _NameOrNumber = Key(description="The column of temperatures.")
    value: _NameOrNumber = Key(description="The column of values.")
    temperature_unit: str | None = optional(
        "The unit of the temperatures, in place of the header's."
    )
    unit: str | None = optional("Likewise, of the values.")
    decimal: Literal[".", ","] | None = optional("As for a table in time.")
    missing: _Missing = optional("As for a table in time.")
    sheet: _NameOrNumber = optional("As for a table in time.")


class RangeSection(Section):
    """A parameter that differs from product to product."""

    value: Number | None = optional("Its nominal value. By default the middle of its range.")
    min: Number = Key(description="Its least value.")
    max: Number = Key(description="Its greatest value.")

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.min > self.max:
            raise KeyedError("min", f"{self.min:g} is above max, {self.max:g}. Swap them.")
        if not self.min <= self.nominal <= self.max:
            raise KeyedError(
                "value", f"{self.nominal:g} is not from {self.min:g} to {self.max:g}. Mend it."
            )
        return self

    @property
    def nominal(self) -> float:
        return (self.min + self.max) / 2 if self.value is None else self.value


def _one_of(pick: Callable[[dict[str, Any]], type[Section]]) -> tuple[type, Any]:
    return dict, Annotated[Any, PlainValidator(lambda given: pick(given).model_validate(given))]


def _table(given: dict[str, Any]) -> type[Section]:
    return CurveSection if "temperature" in given else TableSection


_IN_T = (_NUMBER, Positive), _formula_in("T")
_OF_A_PHASE = "a number, or a formula or a curve in T"
_Curve: Any = _either(*_IN_T, (dict, CurveSection), expected=_OF_A_PHASE)
_Curves: Any = _either(*_IN_T, (dict, CurveSection), (list, list[_Curve]), expected=_OF_A_PHASE)


class PhasesSection(Section):
    """A property that differs between the solid and the liquid."""

    solid: _Curves
    liquid: _Curves


Field: Any = _either(
    (_NUMBER, Number), _FORMULA, (dict, TableSection), expected="a number, a formula or a table"
)
Coefficient: Any = _either(
    (_NUMBER, Number),
    _formula_in(*VARIABLES, "T"),
    _one_of(_table),
    expected="a number, a formula that may use T, a table or a curve",
)
Property: Any = _either(
    *_IN_T,
    _one_of(lambda given: CurveSection if "file" in given else PhasesSection),
    expected=f"{_OF_A_PHASE}, or {{ solid, liquid }}",
)
Log: Any = _either((dict, TableSection), expected="a table")
Start: Any = _either((_NUMBER, Number), (dict, TableSection), expected="a number or a table")
Parameter: Any = _either(
    (_NUMBER, Number),
    _one_of(lambda given: TableSection if "file" in given else RangeSection),
    expected="a number, { value, min, max }, { fit } or a table",
)
Enthalpy: Any = _either((dict, CurveSection), expected="a curve")
_ALONG_AN_AXIS = (
    (_NUMBER, Positive),
    _formula_in(*VARIABLES, "T"),
    _one_of(lambda given: _table(given) if "file" in given else PhasesSection),
)
_OF_AN_AXIS = "a number, a formula that may use T, a table, a curve or { solid, liquid }"
_Axis: Any = _either(*_ALONG_AN_AXIS, expected=_OF_AN_AXIS)
Conductivity: Any = _either(
    *_ALONG_AN_AXIS, (list, list[_Axis]), expected=f"{_OF_AN_AXIS}; or one for each axis"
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
DensityLaw: Any = _either(_formula_in("T"), expected="a formula in T")
Hold: Any = _either((_NUMBER, Positive), (str, Literal["always"]), expected='a time or "always"')
