"""Parse a formula from a case file. Nothing in it is ever run as Python."""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any

from ..errors import InputError, suggestion

MOST_CHARACTERS = 2_000
MOST_NESTING = 100
VARIABLES = ("x", "y", "z", "t")

_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMPARISONS = {
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
_OF_ONE = ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "erf", "abs")
FUNCTIONS = (*_OF_ONE, "min", "max", "where")
_AS_TYPED = str.maketrans(
    {"^": "**", "−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": "pi"}
)


class Formula:
    """A checked formula. Its constant parts are worked out in floating point as it is parsed."""

    def __init__(self, text: str, allowed: tuple[str, ...] = VARIABLES) -> None:
        self.text = text
        self._allowed = allowed
        self.variables: set[str] = set()
        if len(text) > MOST_CHARACTERS:
            raise InputError(
                f"the formula has {len(text):,} characters, above the limit of {MOST_CHARACTERS:,}."
            )
        try:
            with warnings.catch_warnings(action="ignore"):
                if "#" in text:
                    raise SyntaxError("a formula cannot hold '#'")
                tree = ast.parse(" ".join(text.translate(_AS_TYPED).split()), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            cause = getattr(error, "msg", "").split(". Perhaps")[0] or "it is nested too deeply"
            raise self._error(
                f"does not parse: {cause}. Check the brackets, and write products with '*'"
            ) from None
        #: A float, a variable's name, or a tuple of an operation and its operands.
        self.tree = self._check(tree, 0)

    def to_ufl(self, variables: Mapping[str, Any]) -> Any:
        """A UFL expression, or a float if the formula is constant."""
        for name in sorted(self.variables - set(variables)):
            raise self._error(
                f"uses '{name}', which this mesh lacks. Use only {', '.join(variables)}"
            )
        return self._evaluate(self.tree, variables)

    def _check(self, node: ast.expr, depth: int) -> Any:
        """The node as a `tree`."""
        if depth > MOST_NESTING:
            raise self._error(
                f"has more than {MOST_NESTING} nested or chained operations. Simplify it"
            )

        def apply(operation: Any, *operands: ast.expr) -> Any:
            return self._fold(operation, [self._check(operand, depth + 1) for operand in operands])

        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return self._fold(float, [value])
            case ast.Name(id="pi"):
                return math.pi
            case ast.Name(id=name) if name in self._allowed:
                self.variables.add(name)
                return name
            case ast.Name(id=name):
                raise self._error(
                    f"uses the unknown name '{name}'. "
                    f"{suggestion(name, (*self._allowed, 'pi'))[:-1]}"
                )
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return apply(operator.neg if isinstance(sign, ast.USub) else operator.pos, operand)
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
                return apply(_OPERATORS[type(sign)], left, right)
            case ast.Compare(left=left, ops=signs, comparators=rest) if all(
                type(s) in _COMPARISONS for s in signs
            ):
                if len(signs) > 2:
                    raise self._error("chains more than two comparisons. Multiply them instead")
                pairs = zip(signs, [left, *rest], rest, strict=False)
                tests = [apply(_COMPARISONS[type(sign)], a, b) for sign, a, b in pairs]
                return tests[0] if len(tests) == 1 else self._fold(operator.mul, tests)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                self._check_call(name, len(arguments))
                return apply(name, *arguments)
            case ast.Tuple():
                raise self._error(
                    "has a comma outside a function's brackets. Write decimals with a point"
                )
        raise self._error(
            f"cannot use '{ast.unparse(node)[:40]}'. A formula may hold numbers, "
            f"{', '.join(self._allowed)}, pi, + - * / ** ^, comparisons and {', '.join(FUNCTIONS)}"
        )

    def _check_call(self, name: str, count: int) -> None:
        if name not in FUNCTIONS:
            raise self._error(
                f"uses the unknown function '{name}'. {suggestion(name, FUNCTIONS)[:-1]}"
            )
        fewest, most = (1, 1) if name in _OF_ONE else (3, 3) if name == "where" else (2, 20)
        if not fewest <= count <= most:
            wanted = str(fewest) if fewest == most else f"{fewest} to {most}"
            raise self._error(f"gives {name} {count} arguments, but it takes {wanted}")

    def _fold(self, operation: Any, operands: list[Any]) -> Any:
        if not all(isinstance(operand, int | float) for operand in operands):
            return (operation, *operands)
        return self._guarded(operation if callable(operation) else _ON_FLOATS[operation], operands)

    def _evaluate(self, tree: Any, variables: Mapping[str, Any]) -> Any:
        if not isinstance(tree, tuple):
            return variables[tree] if isinstance(tree, str) else tree
        operation, *operands = tree
        values = [self._evaluate(operand, variables) for operand in operands]
        return self._guarded(operation if callable(operation) else _on_ufl(operation), values)

    def _guarded(self, function: Callable[..., Any], operands: list[Any]) -> Any:
        try:
            result = function(*operands)
        except OverflowError:
            result = math.inf
        except (ValueError, ZeroDivisionError):
            result = math.nan
        if isinstance(result, complex) or type(result).__name__ == "ComplexValue":
            result = math.nan
        if isinstance(result, float) and not math.isfinite(result):
            raise self._error(
                "gives NaN or infinity. Look for a root or logarithm of a negative number, "
                "a division by zero or an overflow"
            )
        return float(result) if isinstance(result, bool) else result

    def _error(self, complaint: str) -> InputError:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return InputError(f"the formula {shown!r} {complaint}.")


_ON_FLOATS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in _OF_ONE if name != "abs"},
    **{name: getattr(operator, name) for name in _COMPARISONS.values()},
    "abs": abs,
    "min": min,
    "max": max,
    "where": lambda test, yes, no: yes if test else no,
}


def comparisons_in(tree: Any) -> Iterator[Any]:
    if isinstance(tree, tuple):
        yield from [tree] * (tree[0] in _COMPARISONS.values())
        for part in tree[1:]:
            yield from comparisons_in(part)


def variables_in(tree: Any) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(variables_in, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def number_of(tree: Any, numbers: Mapping[str, float]) -> float:
    """The value of a part of a formula, in floating point."""
    if not isinstance(tree, tuple):
        return numbers[tree] if isinstance(tree, str) else tree
    function = tree[0] if callable(tree[0]) else _ON_FLOATS[tree[0]]
    return float(function(*(number_of(part, numbers) for part in tree[1:])))


def _on_ufl(name: str) -> Callable[..., Any]:
    import ufl  # Not needed to check a formula.

    if name in _COMPARISONS.values():
        return lambda a, b: ufl.conditional(getattr(ufl, name)(a, b), 1.0, 0.0)
    special = {
        # UFL turns abs(abs(x)) into a node that is its own operand.
        "abs": lambda value: value if isinstance(value, ufl.classes.Abs) else abs(value),
        "log": ufl.ln,
        "min": lambda *values: reduce(ufl.min_value, values),
        "max": lambda *values: reduce(ufl.max_value, values),
        "where": lambda test, yes, no: ufl.conditional(ufl.ne(test, 0), yes, no),
    }
    return special.get(name) or getattr(ufl, name)
