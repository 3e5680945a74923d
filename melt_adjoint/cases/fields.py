"""From the values in a case file to what the Python interface takes."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import ufl

from ..arrays import Array
from ..errors import InputError, about
from ..physics.by_phase import Phases
from ..physics.curves import Curve
from ..physics.domain import Domain
from ..physics.heat import Variables
from ..physics.records import RecordedFlux, Table
from ..readers.logs.curve import read_curve
from ..readers.logs.log import Log
from ..readers.tables import read_table
from . import values
from .dimensions import kind_of
from .formula import VARIABLES, Formula
from .load import LoadedCase


class Readings:
    """What a case's files hold, by key. Each is read once."""

    def __init__(self, loaded: LoadedCase) -> None:
        self._loaded = loaded
        self.files: list[Path] = []
        self.found: dict[str, Any] = {}

    def read(self, reader: Any, table: Any, key: str, kind: str | None) -> Any:
        if key not in self.found:
            self.files.append(path := self._loaded.path(table.file))
            options, units = table.model_dump(exclude={"file"}), self._loaded.case.units
            with about(key):
                self.found[key] = reader(path, **options, kind=kind, system=units)
        return self.found[key]

    def numbers(self, time: float) -> dict[str, list[Array]]:
        """Those that decide a run up to a time."""

        def of(found: Any) -> list[Array]:
            if isinstance(found, Table | RecordedFlux):
                return found.until(time)
            return [found.times if isinstance(found, Log) else found.temperatures, found.values]

        return {key: of(found) for key, found in self.found.items()}


class Fields:
    """Makes fields on a domain. Call it with a value of the case and its key."""

    def __init__(self, readings: Readings, domain: Domain) -> None:
        self.read = readings.read
        #: What the names in formulas stand for, but for the time and the temperature.
        self.names = dict(zip("xyz", ufl.SpatialCoordinate(domain.mesh), strict=False))
        #: Likewise for the names of lumps, channels and outlets.
        self.equipment: dict[str, Any] = {}

    def __call__(self, given: Any, key: str, kind: str | None = None) -> Any:
        kind = kind or kind_of(key)
        if isinstance(given, list):
            return [self(part, f"{key}[{index}]", kind) for index, part in enumerate(given)]
        if isinstance(given, values.PhasesSection):
            return Phases(*(self(part, f"{key}.{phase}", kind) for phase, part in given))
        if isinstance(given, values.TableSection):
            return self.read(read_table, given, key, kind)
        if isinstance(given, values.CurveSection):
            found = self.read(read_curve, given, key, kind)
            with about(key):
                return Curve(found.temperatures, found.values)
        return self._formula(given, key) if isinstance(given, str) else given

    def of(self, section: Any, key: str, prefix: str = "") -> dict[str, Any]:
        """All the values of a section."""
        return {
            prefix + name: self(given, f"{key}.{name}")
            for name, given in dict(section or {}).items()
        }

    def by_region(self, section: Any, key: str, prefix: str = "") -> dict[str, Any]:
        """Likewise, each as a mapping from the regions with their own, and None, to a field."""
        parts = {None: (key, section)} | {
            region: (f"{key}.regions.{region}", own) for region, own in section.regions.items()
        }
        return {
            prefix + name: {
                region: self(given, f"{where}.{name}")
                for region, (where, own) in parts.items()
                if (given := getattr(own, name)) is not None
            }
            for name in type(section).model_fields
            if name not in ("regions", "steady")
        }

    def of_quantities(self, text: str | float, named: Collection[str]) -> Any:
        """A formula that may read named quantities, as a function of the variables."""
        formula = Formula(str(text), ("t", *self.names, *named, *self.equipment))

        def value(v: Variables) -> Any:
            read = {name: v[name] for name in sorted(formula.variables & {*named, *self.equipment})}
            return ufl.as_ufl(formula.to_ufl(self.names | read | {"t": v.time}))

        return value

    def _formula(self, text: str, key: str) -> Any:
        formula = Formula(text, (*VARIABLES, "T", *self.names, *self.equipment))
        for name in sorted(formula.variables & self.equipment.keys()) * key.startswith("material"):
            raise InputError(
                f"{key}: a material cannot follow '{name}'. Use T, its own temperature."
            )

        def value(time: Any, temperature: Any) -> Any:
            with about(key):
                return formula.to_ufl(self.names | self.equipment | {"t": time} | temperature)

        def in_time(time: Any) -> Any:
            if "T" in formula.variables:
                return Curve(lambda T: value(time, {"T": T}))
            return value(time, {})

        return in_time if formula.variables & set(VARIABLES) else in_time(None)
