"""The lumps and channels that a case describes."""

from collections.abc import Callable, Mapping
from typing import Any

from ..errors import InputError
from ..physics.domain import Domain
from ..physics.equipment import Channel, Lump
from ..physics.library import heat_capacity_of_fluid
from ..physics.units import ROOM_TEMPERATURE, absolute_zero
from . import schema
from .dimensions import kind_in
from .fields import Fields


def equipment_of(
    case: schema.Case, domain: Domain, fields: Fields, places: Mapping[str, Any]
) -> list[Lump | Channel]:
    """It also gives their names to the formulas, which may read each other's."""

    def field(given: Any, key: str) -> Any:
        if isinstance(given, str):
            return _later(lambda: fields(given, key))
        return fields(given, key, kind_in(key, domain.extent))

    parts: list[Lump | Channel] = []
    for name, lump in case.lumps.items():
        given = dict(lump) | {"temperature": _start(case, name)}
        del given["at"]
        data = {key: field(value, f"lumps.{name}.{key}") for key, value in given.items()}
        parts.append(Lump(domain, name, at=places[name], **data))
    for name, channel in case.channels.items():
        keys, key = ("mass_flow", "heat_capacity", "inlet"), f"channels.{name}"
        data = {each: field(getattr(channel, each), f"{key}.{each}") for each in keys}
        if channel.heat_capacity is None:
            data["heat_capacity"] = heat_capacity_of_fluid(
                str(channel.fluid), case.units, f"{key}.fluid"
            )
        parts.append(Channel(domain, name, direction=channel.direction, path=channel.path, **data))
    outlets = {part.outlet.name(): part.outlet for part in parts if isinstance(part, Channel)}
    fields.equipment = {part.name: part.value for part in parts} | outlets
    return parts


def _later(make: Callable[[], Any]) -> Callable[[Any], Any]:
    """A field in time that is made only when it is read."""

    def in_time(time: Any) -> Any:
        field = make()
        return field(time) if callable(field) and not hasattr(field, "ufl_shape") else field

    return in_time


def _start(case: schema.Case, name: str) -> Any:
    if (own := case.lumps[name].temperature) is not None:
        return own
    if isinstance(case.initial.temperature, float | int):
        return case.initial.temperature
    if not (case.starts_steady or case.time.periodic):
        raise InputError(f"lumps.{name}.temperature: missing. Say where it starts.")
    return 0.0 if case.units == "none" else ROOM_TEMPERATURE + absolute_zero(case.units)
