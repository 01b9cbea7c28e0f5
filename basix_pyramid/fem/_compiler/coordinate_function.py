"""A UFL expression of the coordinates alone, evaluated or bounded anywhere, without a mesh."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid._types import Floats
from basix_pyramid.fem._compiler.intervals import Interval, as_interval, get_interval_operation
from basix_pyramid.fem._compiler.leaf import Leaf
from basix_pyramid.fem._compiler.operations import Operation
from basix_pyramid.fem._compiler.program import Compiler
from basix_pyramid.fem._compiler.terminals import expand, leaves, refusing_deep_expressions


def is_coordinate_function(expression: Expr) -> bool:
    """Return whether `expression` has no variables but the coordinates and constants."""
    variables = leaves(expression, classes.FormArgument | classes.GeometricQuantity)
    return all(isinstance(variable, ufl.SpatialCoordinate) for variable in variables)


class CoordinateFunction:
    """Evaluates an `expression` for which `is_coordinate_function` holds."""

    @refusing_deep_expressions()
    def __init__(self, expression: Expr) -> None:
        # With no intervals among their operands, these operations are NumPy's.
        compiler = Compiler(get_operation=get_interval_operation, get_reader=_get_reader)
        self._program: Any = compiler.program(compiler.components(expand(expression)))

    def evaluate(self, x: Floats) -> Floats:
        """Return the values at points `x` of shape (..., 3), with shape (components, ...)."""
        return _stack_components(self._program(np.moveaxis(x, -1, 0)), x.shape[:-1])

    def bound(self, low: Floats, high: Floats) -> Interval:
        """Return bounds of shape (components, boxes) on boxes whose corners are (boxes, 3)."""
        components = self._program([*map(Interval, low.T, high.T, strict=True)])
        ends = zip(*map(as_interval, components), strict=True)
        return Interval(*(_stack_components(end, low.shape[:1]) for end in ends))


def _stack_components(components: Sequence[Any], shape: tuple[int, ...]) -> Floats:
    return np.array([np.broadcast_to(component, shape) for component in components], float)


def _get_reader(leaf: Leaf) -> Operation:
    return functools.partial(_read_leaf, leaf)


def _read_leaf(leaf: Leaf, coordinates: Sequence[Any]) -> Any:
    if isinstance(leaf.terminal, ufl.SpatialCoordinate):
        return coordinates[leaf.component]
    return np.ravel(leaf.terminal.value)[leaf.component]
