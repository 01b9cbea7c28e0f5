"""What the operators and the functions of a formula do, to numbers and to UFL."""

import math
import operator
from collections.abc import Callable

import ufl
from ufl.core.expr import Expr

#: A value: a number as long as it has no x, y, z or data. A condition is then a boolean.
type Operand = float | Expr

CONSTANTS = {"pi": math.pi, "e": math.e}
COMPARISONS = {
    "<": (operator.lt, ufl.lt),
    "<=": (operator.le, ufl.le),
    ">": (operator.gt, ufl.gt),
    ">=": (operator.ge, ufl.ge),
    "==": (operator.eq, ufl.eq),
    "!=": (operator.ne, ufl.ne),
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_SAME_NAME = "sin cos tan asin acos atan sinh cosh tanh exp sqrt erf"


class OperationError(Exception):
    """An operation does not take its operands."""


def shape_of(value: Operand) -> tuple[int, ...]:
    """Return the shape of a value."""
    return getattr(value, "ufl_shape", ())


def is_condition(value: Operand) -> bool:
    """Return whether a value is true or false, and no number."""
    return isinstance(value, bool | ufl.classes.Condition)


def plain(value: Operand) -> Operand:
    """Return a constant as a number, which must be finite."""
    if isinstance(value, ufl.classes.Zero | ufl.classes.ScalarValue) and not shape_of(value):
        value = float(value)
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError
    return value


def check_numbers(*values: Operand, scalar: bool = False) -> None:
    """Refuse conditions, and if need be tensors."""
    if any(map(is_condition, values)):
        raise OperationError("a comparison is no number: write where(condition, a, b)")
    if scalar and any(map(shape_of, values)):
        raise OperationError("this needs a scalar: take a component, as in name[0]")


def arithmetic(sign: str, a: Operand, b: Operand) -> Operand:
    """Add, subtract, multiply or divide."""
    check_numbers(a, b)
    if sign in "+-" and shape_of(a) != shape_of(b):
        raise OperationError("the two sides have different numbers of components")
    if sign in "*/" and shape_of(b) and (sign == "/" or shape_of(a)):
        raise OperationError("a tensor can only be multiplied or divided by a scalar")
    return plain(_OPERATORS[sign](a, b))


def compare(sign: str, a: Operand, b: Operand) -> Operand:
    """Return a condition."""
    check_numbers(a, b, scalar=True)
    return COMPARISONS[sign][not (isinstance(a, float) and isinstance(b, float))](a, b)


def connect(word: str, a: Operand, b: Operand) -> Operand:
    """Return `a and b`, or `a or b`."""
    if not (is_condition(a) and is_condition(b)):
        raise OperationError(f"{word} joins comparisons, such as x > 0 {word} y < 1")
    for known, other in ((a, b), (b, a)):
        if isinstance(known, bool):
            return other if known == (word == "and") else known
    return (ufl.And if word == "and" else ufl.Or)(a, b)


def negate(a: Operand) -> Operand:
    """Return `not a`."""
    if not is_condition(a):
        raise OperationError("not goes before a comparison")
    return not a if isinstance(a, bool) else ufl.Not(a)


def as_diffusivity(k: Operand) -> Operand:
    """Return a scalar as it is, and 3, 6 or 9 components as a matrix. Six are xx yy zz xy yz xz."""
    if shape_of(k) in ((), (3, 3)):
        return k
    if shape_of(k) not in _PLACES:
        raise OperationError(f"a tensor has 3, 6 or 9 components, not the shape {shape_of(k)}")
    tensor: Expr = k
    return ufl.as_matrix(
        [[0 if i is None else tensor[i] for i in row] for row in _PLACES[shape_of(k)]]
    )


_PLACES: dict[tuple[int, ...], list[list[int | None]]] = {
    (3,): [[0, None, None], [None, 1, None], [None, None, 2]],
    (6,): [[0, 3, 5], [3, 1, 4], [5, 4, 2]],
    (9,): [[0, 1, 2], [3, 4, 5], [6, 7, 8]],
}


def alike(options: list[Operand]) -> list[Operand]:
    """Return values of one shape. If they have several, all become matrices."""
    if len(set(map(shape_of, options))) == 1:
        return options
    return [as_diffusivity(k) if shape_of(k) else k * ufl.Identity(3) for k in options]


def _where(condition: Operand, a: Operand, b: Operand) -> Operand:
    if not is_condition(condition):
        raise OperationError("where takes a comparison first, as in where(x > 0.5, a, b)")
    check_numbers(a, b)
    if isinstance(condition, bool):
        return a if condition else b
    return ufl.conditional(condition, *alike([a, b]))


def _power(base: Operand, exponent: Operand) -> Operand:
    # A whole exponent tells UFL that a power of a polynomial is one.
    whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100
    return base ** (int(exponent) if whole else exponent)


#: For each function: its number of arguments, its form for numbers, and its form for UFL.
FUNCTIONS: dict[str, tuple[int, Callable[..., Operand], Callable[..., Operand]]] = {
    **{name: (1, getattr(math, name), getattr(ufl, name)) for name in _SAME_NAME.split()},
    "log": (1, math.log, ufl.ln),
    "ln": (1, math.log, ufl.ln),
    "log10": (1, math.log10, lambda a: ufl.ln(a) / math.log(10)),
    "abs": (1, abs, abs),
    "sign": (1, lambda a: float((a > 0) - (a < 0)), ufl.sign),
    "atan2": (2, math.atan2, ufl.atan2),
    "min": (2, min, ufl.min_value),
    "max": (2, max, ufl.max_value),
    "pow": (2, math.pow, _power),
    "where": (3, _where, _where),
}


def call(name: str, arguments: list[Operand]) -> Operand:
    """Apply one of `FUNCTIONS`."""
    count, for_numbers, for_ufl = FUNCTIONS[name]
    if len(arguments) != count:
        raise OperationError(f"{name} takes {count} argument{'s' * (count > 1)}")
    if name != "where":
        check_numbers(*arguments, scalar=True)
    numeric = all(isinstance(argument, float) for argument in arguments)
    return plain((for_numbers if numeric else for_ufl)(*arguments))
