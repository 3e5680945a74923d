"""Convert a column from the unit that its file states."""

import re
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, about
from .. import units
from . import names
from .cells import Array
from .columns import Column, Remarks

_SURELY_A_UNIT = re.compile(r"[°℃℉²³^]|^[kKMm]?[WwJ]\b|/[^\W\d]{1,3}\d|^deg", re.IGNORECASE)
_NAME_OF_TEMPERATURE = re.compile(r"te?mp|^t\d*[\W_]|[,/]| in ", re.IGNORECASE)
#: In degrees. Above the first every material has boiled, and no furnace or arc nears the second.
_HOTTEST_MELT, _HOTTEST_ARC = 7e3, 1e5
_NONE_STATED = " (no unit stated)"


@dataclass(frozen=True)
class Conversion:
    """Takes a column to a system of units, and refuses a unit that is not of its ``kind``."""

    column: Column
    remarks: Remarks
    kind: str | None
    system: str | None
    #: That by which the user can state the unit.
    key: str = "unit"

    def apply(
        self, values: Array, unit: str | None, *, is_only_name: bool = False
    ) -> tuple[Array, str]:
        """The values in the case's units, and the words that say so after a number."""
        if unit == "none":
            words = ""
        elif unit is not None:
            with about(self.key):
                values, words = self._convert(values, unit)
        elif is_only_name:
            words = _NONE_STATED
        else:
            values, words = self._from_stated_unit(values)
        if self.kind == "temperature" and self._has_units and not is_only_name:
            self._check_temperatures(values)
        return values, words

    @property
    def _has_units(self) -> bool:
        return self.system not in (None, "none")

    def _check_temperatures(self, values: Array) -> None:
        if (abs(values) > _HOTTEST_MELT).any():
            line, text = self.column.cells[place := int(np.nanargmax(abs(values)))]
            complaint = (
                f"line {line}: column '{self.column.name}' has '{text[:40]}', which is read as "
                f"{values[place]:g} degrees. Mend it if it has lost its decimal mark, or add it to "
                "missing if it is no reading."
            )
            if abs(values[place]) > _HOTTEST_ARC:
                raise InputError(complaint)
            self.remarks.doubts.append(complaint)

    def _from_stated_unit(self, values: Array) -> tuple[Array, str]:
        name, key = self.column.name, self.key
        as_they_are = f'{key} = "none" to take its numbers as they are'
        if (stated := self._stated()) is None:
            if self.kind is not None and self._has_units:
                self._doubt_mentions(self.kind)
            return values, _NONE_STATED
        if not self._has_units:
            if not units.is_unit(stated) or units.changes(stated, None, "SI"):
                self.remarks.doubts.append(
                    f"column '{name}' is in '{stated}', and is not converted, because no system of "
                    f'units is set. Set one, or add {key} = "{stated}" to convert it to SI, or '
                    f"{as_they_are}."
                )
            return values, f" {stated} (not converted)"
        try:
            return self._convert(values, stated)
        except InputError as error:
            raise InputError(
                f"column '{name}': {error} If the column is the right one, add its true {key} "
                f"beside the table's file, or {as_they_are}."
            ) from None

    def _convert(self, values: Array, unit: str) -> tuple[Array, str]:
        result = units.convert(values, unit, self.kind, self.system)
        if np.isinf(result).any():
            raise InputError(f"in '{unit}', the numbers are too large.")
        origin = f" (from {unit})" if units.changes(unit, self.kind, self.system) else ""
        return result, f" {units.case_unit(unit, self.kind, self.system)}".rstrip() + origin

    def _stated(self) -> str | None:
        name, kind = self.column.name, self.kind
        labels = [re.sub(r"^\[(.*)\]$|^\(([^()]*)\)$", r"\1\2", t) for t in self.column.labels]
        # A header's second row may have a name with a unit, as well as a unit alone.
        labels += [unit for label in labels for unit in names.bracketed(label) if " " in label]
        explicit = [text for text in [*labels, *names.bracketed(name)] if _may_be_unit(text)]
        if kind is not None and (fitting := self._agreed(explicit, kind)):
            return fitting
        for text in filter(_may_be_unit, names.trailing(name)):
            # With no kind to go by, the end of power_kW or of flux_m is only part of a name.
            is_set_apart = not name.isidentifier() and _SURELY_A_UNIT.search(text)
            is_letter = text in ("C", "F", "K") and not _NAME_OF_TEMPERATURE.search(name)
            if not is_letter and (is_set_apart or (kind is not None and units.fits(text, kind))):
                return text
        known = (text for text in explicit if units.is_unit(text) or _SURELY_A_UNIT.search(text))
        # Away from its column, any unit but one of temperature could be another's.
        return next(known, None) or self._shared(kind or "temperature")

    def _differ(self, texts: list[str], kind: str) -> bool:
        return len({units.convert(1, text, kind, self.system).item() for text in texts}) > 1

    def _agreed(self, texts: list[str], kind: str) -> str | None:
        """The one unit of this kind among some texts."""
        fitting = [text for text in texts if units.fits(text, kind)]
        if self._differ(fitting, kind):
            raise InputError(
                f"column '{self.column.name}' states both '{fitting[0]}' and '{fitting[-1]}'. Add "
                f"the true {self.key} beside the table's file."
            )
        return fitting[0] if fitting else None

    def _shared(self, kind: str) -> str | None:
        """A unit from a column of units, or from a name above the column's own."""
        for entries in self.column.beside:
            lines = sorted((line, text) for text, line in list(entries.items())[:20])
            fitting = [text for _, text in lines if units.fits(text, kind)]
            if self._differ(fitting, kind) or 0 < len(fitting) < len(lines):
                raise InputError(
                    f"line {lines[1][0]}: the unit of column '{self.column.name}' changes from "
                    f"'{lines[0][1][:40]}' to '{lines[1][1][:40]}'. Keep the rows of one unit."
                )
        beside = [next(iter(entries)) for entries in self.column.beside]
        above = [
            text
            for group in self.column.groups
            for text in [group, *names.bracketed(group), *names.trailing(group)]
            if _may_be_unit(text) and (len(text) > 1 or text in names.bracketed(group))
        ]
        return self._agreed(beside, kind) or self._agreed(above, kind)

    def _doubt_mentions(self, kind: str) -> None:
        """For a column that states no unit: one that the file has elsewhere may be meant for it."""
        column, key = self.column, self.key
        for text in [*names.mentioned(column.name, column.titles)[:50], *column.near]:
            if _may_be_unit(text) and units.fits(text, kind):
                if units.changes(text, kind, self.system):
                    self.remarks.doubts.append(
                        f"column '{column.name}' is not converted, but its name or the text near "
                        f"""it has '{text}'. If that is its unit, add {key} = "{text}"; if not, """
                        f'{key} = "none".'
                    )
                return


def _may_be_unit(text: str) -> bool:
    """Not a channel's number, a serial number, or what a logger did to the readings."""
    is_label = re.fullmatch(r"[\d\W_]*|(?i:min|max|avg|ave|mean|smp|std|tot|raw|in|out)\.?", text)
    return text in ("%", "℃", "℉") or not (is_label or ":" in text or len(text) > 30)
