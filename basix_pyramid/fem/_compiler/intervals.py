"""UFL's operators in interval arithmetic, which bounds an expression on a box.

A condition's bounds are 0 or 1: whether it certainly holds, and whether it possibly does. Rounding
errors are ignored.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid.fem._compiler.operations import Operation, numpy_operation


class Interval(NamedTuple):
    """Lower and upper bounds, as arrays or numbers."""

    low: Any
    high: Any


def as_interval(value: Any) -> Interval:
    """Return `value`, or for a number the interval that holds only that."""
    return value if isinstance(value, Interval) else Interval(value, value)


def get_interval_operation(node: Expr) -> Operation | None:
    """Return the function that bounds an operator `node` from its operands' bounds, if any."""
    if (function := numpy_operation(node)) is None:
        return None
    return _create_operation(cast(type, type(node)), function)


@functools.cache
def _create_operation(node_type: type, function: Operation) -> Operation:
    def bound(*operands: Any) -> Any:
        if not any(isinstance(operand, Interval) for operand in operands):
            return function(*operands)
        intervals = map(as_interval, operands)
        if node_type in _INCREASING:
            return Interval(*map(function, *intervals, strict=True))
        if node_type in _MONOTONIC_ON:
            return _bound_monotonic(function, _MONOTONIC_ON[node_type], *intervals)
        return _BOUNDS.get(node_type, _bound_unknown)(*intervals)

    return bound


def _enclose_values(*values: Any) -> Interval:
    return Interval(functools.reduce(np.minimum, values), functools.reduce(np.maximum, values))


def _select_interval(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(condition, a.low, b.low), np.where(condition, a.high, b.high))


def _bound_unknown(*_: Interval) -> Interval:
    return Interval(-np.inf, np.inf)


def _bound_monotonic(function: Operation, domain: tuple[float, float], a: Interval) -> Interval:
    return _enclose_values(*(function(np.clip(end, *domain)) for end in a))


def _bound_product(a: Interval, b: Interval) -> Interval:
    # An infinite bound stands for a finite value, so its product with 0 is 0.
    return _enclose_values(*(np.where((p == 0) | (q == 0), 0.0, p * q) for p in a for q in b))


def _bound_reciprocal(a: Interval) -> Interval:
    has_pole = (a.low < 0) & (a.high > 0)
    low = np.where(has_pole | (a.high == 0), -np.inf, np.divide(1.0, a.high))
    return Interval(low, np.where(has_pole | (a.low == 0), np.inf, np.divide(1.0, a.low)))


def _bound_abs(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _bound_power(base: Interval, exponent: Interval) -> Interval:
    if np.ndim(exponent.low) or exponent.low != exponent.high or exponent.low % 1:
        return _enclose_values(*(np.maximum(b, 0.0) ** e for b in base for e in exponent))
    if exponent.low < 0:
        return _bound_reciprocal(_bound_power(base, as_interval(-exponent.low)))
    ends = base if exponent.low % 2 else _bound_abs(base)
    return Interval(ends.low**exponent.low, ends.high**exponent.low)


def _contains_multiple(a: Interval, phase: float, period: float) -> Any:
    """Return whether `a` contains `phase` plus an integer multiple of `period`."""
    return np.ceil((a.low - phase) / period) <= np.floor((a.high - phase) / period)


def _bound_cosine(a: Interval, phase: float = 0.0) -> Interval:
    low, high = _enclose_values(np.cos(a.low - phase), np.cos(a.high - phase))
    return Interval(
        np.where(_contains_multiple(a, phase + np.pi, 2 * np.pi), -1.0, low),
        np.where(_contains_multiple(a, phase, 2 * np.pi), 1.0, high),
    )


def _bound_tangent(a: Interval) -> Interval:
    has_pole = _contains_multiple(a, np.pi / 2, np.pi)
    return _select_interval(has_pole, _bound_unknown(), Interval(np.tan(a.low), np.tan(a.high)))


def _bound_atan2(y: Interval, x: Interval) -> Interval:
    meets_branch_cut = (x.low < 0) & (y.low < 0) & (y.high >= 0)
    at_corners = _enclose_values(*(np.arctan2(p, q) for p in y for q in x))
    return _select_interval(meets_branch_cut, Interval(-np.pi, np.pi), at_corners)


def _bound_conditional(condition: Interval, a: Interval, b: Interval) -> Interval:
    return _select_interval(
        condition.low, a, _select_interval(condition.high, _enclose_values(*a, *b), b)
    )


def _bound_equality(a: Interval, b: Interval) -> Interval:
    is_certain = (a.low == b.high) & (a.high == b.low)
    return Interval(is_certain, (a.low <= b.high) & (b.low <= a.high))


def _bound_negation(a: Interval) -> Interval:
    return Interval(np.logical_not(a.high), np.logical_not(a.low))


#: The operators that increase with each operand, and those that are monotonic on a domain.
_INCREASING = {
    *(classes.Sum, classes.MinValue, classes.MaxValue, classes.AndCondition, classes.OrCondition),
    *(classes.IndexSum, classes.Exp, classes.Atan, classes.Sinh, classes.Tanh, classes.Erf),
}
_MONOTONIC_ON: dict[type, tuple[float, float]] = {
    **dict.fromkeys([classes.Sqrt, classes.Ln], (0, np.inf)),
    **dict.fromkeys([classes.Asin, classes.Acos], (-1, 1)),
}
_BOUNDS: dict[type, Callable[..., Interval]] = {
    classes.Product: _bound_product,
    classes.Division: lambda a, b: _bound_product(a, _bound_reciprocal(b)),
    classes.Power: _bound_power,
    classes.Abs: _bound_abs,
    classes.Cosh: lambda a: Interval(*np.cosh(_bound_abs(a))),
    classes.Cos: _bound_cosine,
    classes.Sin: lambda a: _bound_cosine(a, np.pi / 2),
    classes.Tan: _bound_tangent,
    classes.Atan2: _bound_atan2,
    classes.Conditional: _bound_conditional,
    classes.LT: lambda a, b: Interval(a.high < b.low, a.low < b.high),
    classes.LE: lambda a, b: Interval(a.high <= b.low, a.low <= b.high),
    classes.GT: lambda a, b: Interval(a.low > b.high, a.high > b.low),
    classes.GE: lambda a, b: Interval(a.low >= b.high, a.high >= b.low),
    classes.EQ: _bound_equality,
    classes.NE: lambda a, b: _bound_negation(_bound_equality(a, b)),
    classes.NotCondition: _bound_negation,
}
