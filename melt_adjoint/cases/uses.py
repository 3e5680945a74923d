"""Find the unit of an input or an unknown from the formulas that use it, and hold its keys to it.

A number in a formula may stand for any unit, so a product with one says nothing.
"""

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..errors import InputError
from ..readers.spelling import spelt
from ..readers.units import DIMENSIONS, dimension, is_open, quantity, unit_of

_UNITS_OF_VARIABLES = {"x": "m", "y": "m", "z": "m", "t": "s", "T": "K"}
_CHOICES = ("min", "max", "where")
_SUMS = (operator.add, operator.sub, operator.neg, "abs")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_OF_PURE_NUMBERS = ("exp", "sin", "cos", "tan", "tanh", "erf")
_ANGLES = ("deg", "degree", "degrees")
_EITHER = "temperature_or_difference"
_SYMBOLS = {"[mass]": "kg", "[length]": "m", "[time]": "s", "[temperature]": "K"}


class Use(NamedTuple):
    """A place where a name is used, with the dimension that it must have there."""

    key: str
    dimension: Any
    #: That of the key, if the name stands for its whole value.
    kind: str | None


def uses_in(tree: Any, name: str, key: str, kind: str | None) -> Iterator[Use]:
    """Each place in the formula of a key where the dimension of a name can be told."""

    def search(node: Any, needed: Any, whole: str | None) -> Iterator[Use]:
        if node == name and needed is not None:
            yield Use(key, needed, whole)
        if isinstance(node, tuple):
            for place, (operand, own) in enumerate(
                zip(node[1:], _needs(node, needed), strict=True)
            ):
                is_choice = node[0] in _CHOICES and (node[0], place) != ("where", 0)
                yield from search(operand, own, whole if is_choice else None)

    return search(tree, dimension(DIMENSIONS[kind]) if kind else None, kind)


def _needs(node: tuple[Any, ...], needed: Any) -> list[Any]:
    """The dimension of each operand, or None, given that of the result."""
    operation, *operands = node
    if operation in (*_CHOICES, *_SUMS):
        needed = _dimension_of(node) if needed is None else needed
        return [None, needed, needed] if operation == "where" else [needed] * len(operands)
    if operation in _OF_PURE_NUMBERS:
        return [dimension("1")]
    known = [_dimension_of(operand) for operand in operands]
    if operation in _COMPARISONS:
        return known[::-1]
    if needed is None or operation not in (operator.mul, operator.truediv):
        return [None] * len(operands)
    first, second = known
    if operation is operator.mul:
        return [None if other is None else needed / other for other in (second, first)]
    return [None if second is None else needed * second, None if first is None else first / needed]


def _dimension_of(node: Any) -> Any:
    """As far as the variables in it tell."""
    if not isinstance(node, tuple):
        return dimension(_UNITS_OF_VARIABLES[node]) if node in _UNITS_OF_VARIABLES else None
    operation, *operands = node
    if operation in (*_COMPARISONS, *_OF_PURE_NUMBERS):
        return dimension("1")
    known = [_dimension_of(operand) for operand in operands[operation == "where" :]]
    if operation in (*_CHOICES, *_SUMS):
        return next((each for each in known if each is not None), None)
    if operation is operator.pow and known[0] is not None and isinstance(operands[1], float):
        return known[0] ** operands[1]
    if operation in (operator.mul, operator.truediv) and all(each is not None for each in known):
        return operation(*known)
    return None


class Uses:
    """All that is known of one name's unit. Each key that is converted adds to it."""

    def __init__(self, name: str, found: list[Use], system: str) -> None:
        self._name, self._found, self._system = name, found, system

    @property
    def kind(self) -> str | None:
        if whole := next((use.kind for use in self._found if use.kind), None):
            return whole
        kind = _kind_with(self._found[0].dimension) if self._found else None
        return _EITHER if kind == "temperature" else kind

    def converted(self, text: str, key: str, *, is_rate: bool) -> float:
        """A bound, a start or a greatest rate, as a number in the case's units."""
        unit = unit_of(text)
        kind = None if is_rate else self.kind
        if kind is None and self._system != "none" and is_open(unit, self._system):
            kind = _EITHER
        if not self._found and any(word.lower() in _ANGLES for word, _ in spelt(unit) or ()):
            raise InputError(f"'{unit}' could be an angle or a temperature. Write rad, degC or K.")
        value = quantity(text, kind, self._system)
        per = dimension("s" if is_rate else "1")
        found = dimension(unit) * per
        for use in self._found:
            if use.dimension != found:
                needed = _written(use.dimension)
                raise InputError(
                    f"'{unit}' does not fit {use.key}, by which {self._name} is "
                    f"{'a pure number' if needed == '1' else f'in {needed}'}. Give a unit such as "
                    f"'{needed + '/s' if is_rate else '%' if needed == '1' else needed}'."
                )
        self._found.append(Use(key, found, None))
        return value


def _kind_with(powers: Any) -> str | None:
    return next((kind for kind, unit in DIMENSIONS.items() if dimension(unit) == powers), None)


def _written(powers: Any) -> str:
    if kind := _kind_with(powers):
        return DIMENSIONS[kind]
    return " ".join(f"{_SYMBOLS.get(base, base)}^{power:g}" for base, power in powers.items())
