"""A condition on the coordinates, as a Boolean combination of smooth level set functions."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats
from basix_pyramid.fem._internal import CoordinateFunction, expand, leaves

MAX_LEVEL_COUNT = 256

#: Maps the truth of each level to that of a condition: 1 for true, 0 for false, 0.5 for unknown.
type Combination = Callable[[Sequence[Floats]], Floats]


@dataclasses.dataclass(frozen=True)
class LevelFunction:
    """The comparison φ < 0, or φ ≤ 0 if it `is_inclusive`. `function` gives φ and its gradient."""

    function: CoordinateFunction
    is_inclusive: bool


class Condition:
    """A UFL `condition` of the coordinates, with no kink left in any of its comparisons.

    Attributes:
        levels: The comparisons.
        combine: The `Combination` of those.
    """

    def __init__(self, condition: Expr) -> None:
        self._indices: dict[tuple[Expr, bool], int] = {}
        self.levels: list[LevelFunction] = []
        self.combine = self._translate_node(expand(condition), is_negated=False)

    def _translate_node(self, node: Expr, is_negated: bool) -> Combination:
        if isinstance(node, classes.NotCondition):
            return self._translate_node(node.ufl_operands[0], not is_negated)
        a, b = node.ufl_operands
        if isinstance(node, classes.AndCondition | classes.OrCondition):
            connect = (
                _create_conjunction
                if isinstance(node, classes.AndCondition) != is_negated
                else _create_disjunction
            )
            return connect(self._translate_node(a, is_negated), self._translate_node(b, is_negated))
        if isinstance(node, classes.EQ | classes.NE):
            is_equal = isinstance(node, classes.EQ) != is_negated
            connect = _create_conjunction if is_equal else _create_disjunction
            return connect(
                self._add_comparison(a, b, is_equal), self._add_comparison(b, a, is_equal)
            )
        if isinstance(node, classes.GT | classes.GE) != is_negated:
            a, b = b, a
        return self._add_comparison(a, b, isinstance(node, classes.LE | classes.GE) != is_negated)

    def _add_comparison(self, a: Expr, b: Expr, is_inclusive: bool) -> Combination:
        """Return the combination for a < b, or for a ≤ b if `is_inclusive`."""
        compare = functools.partial(self._add_comparison, is_inclusive=is_inclusive)
        a, b = _take_square_roots(a, b)
        if alternatives := _get_alternatives(a):
            is_maximum, operands = alternatives
            return (_create_conjunction if is_maximum else _create_disjunction)(
                *(compare(p, b) for p in operands)
            )
        if alternatives := _get_alternatives(b):
            is_maximum, operands = alternatives
            return (_create_disjunction if is_maximum else _create_conjunction)(
                *(compare(a, q) for q in operands)
            )
        if factors := _get_factors(a, b):
            p, q = factors
            zero = ufl.zero()
            return _create_disjunction(
                _create_conjunction(compare(p, zero), compare(zero, q)),
                _create_conjunction(compare(zero, p), compare(q, zero)),
            )
        difference = ufl.as_ufl(a - b)
        if not leaves(difference, ufl.SpatialCoordinate):
            value = CoordinateFunction(difference).evaluate(np.zeros(3))[0]
            truth = np.array(float(value <= 0 if is_inclusive else value < 0))
            return lambda _: truth
        for node in leaves(difference, _PIECEWISE):
            if not (node.ufl_shape or node.ufl_free_indices):
                test, *pieces = _get_pieces(node)
                when_true, when_false = (
                    compare(ufl.replace(difference, {node: piece}), ufl.zero()) for piece in pieces
                )
                return _create_disjunction(
                    _create_conjunction(self._translate_node(test, False), when_true),
                    _create_conjunction(self._translate_node(test, True), when_false),
                    # This is implied, but it decides the cells in which only `test` is unknown.
                    _create_conjunction(when_true, when_false),
                )
        return self._add_level(difference, is_inclusive)

    def _add_level(self, function: Expr, is_inclusive: bool) -> Combination:
        index = self._indices.setdefault((function, is_inclusive), len(self.levels))
        if index == MAX_LEVEL_COUNT:
            raise InputError(
                f"a condition may have {MAX_LEVEL_COUNT} comparisons, with each branch of abs, min "
                "and max counted as one, but this has more: give its regions as groups of the mesh"
            )
        if index == len(self.levels):
            with_gradient = ufl.as_vector([function, *ufl.grad(function)])
            self.levels.append(LevelFunction(CoordinateFunction(with_gradient), is_inclusive))
        return lambda truths: truths[index]


_PIECEWISE = classes.Abs | classes.MinValue | classes.MaxValue | classes.Conditional


def _create_conjunction(*operands: Combination) -> Combination:
    return lambda truths: functools.reduce(np.minimum, [operand(truths) for operand in operands])


def _create_disjunction(*operands: Combination) -> Combination:
    return lambda truths: functools.reduce(np.maximum, [operand(truths) for operand in operands])


def _take_square_roots(a: Expr, b: Expr) -> tuple[Expr, Expr]:
    """Return |p| and the root of c for p² and a number c ≥ 0, in either order, or else a and b."""
    for square, number in ((a, b), (b, a)):
        is_number = isinstance(number, classes.ScalarValue | classes.Zero) and float(number) >= 0
        if is_number and isinstance(square, classes.Power) and square.ufl_operands[1] == 2:
            roots = abs(square.ufl_operands[0]), ufl.as_ufl(float(number) ** 0.5)
            return roots if square is a else roots[::-1]
    return a, b


def _get_alternatives(node: Expr) -> tuple[bool, Sequence[Expr]] | None:
    """Return whether `node` is the maximum or the minimum of some values, and those, if it is."""
    if isinstance(node, classes.Abs):
        return True, (node.ufl_operands[0], -node.ufl_operands[0])
    if isinstance(node, classes.MaxValue | classes.MinValue):
        return isinstance(node, classes.MaxValue), node.ufl_operands
    return None


def _get_factors(a: Expr, b: Expr) -> tuple[Expr, Expr] | None:
    """Return p and q for which a < b means p q < 0, if one side is a product and the other 0."""
    for product, other, sign in ((a, b, 1), (b, a, -1)):
        if isinstance(product, classes.Product) and isinstance(other, classes.Zero):
            p, q = product.ufl_operands
            if not p.ufl_free_indices and all(leaves(f, ufl.SpatialCoordinate) for f in (p, q)):
                return sign * p, q
    return None


def _get_pieces(node: Expr) -> tuple[Expr, Expr, Expr]:
    """Return a piecewise `node` as a condition, with its values where that is true and false."""
    if isinstance(node, classes.Conditional):
        return node.ufl_operands
    is_maximum, (p, q) = _get_alternatives(node) or (True, ())
    return (ufl.gt if is_maximum else ufl.lt)(p, q), p, q
