"""The values of a UFL expression on samples, by NumPy.

FFCx compiles the points of an expression into its kernel, with Basix's wrong derivatives at the
apex. This needs no compiler, and takes any points.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid._types import Floats
from basix_pyramid.fem._compiler.field import FieldCoefficient, NearestValues, field_of
from basix_pyramid.fem._compiler.lowering import in_reference_terms
from basix_pyramid.fem._compiler.operations import Values
from basix_pyramid.fem._compiler.program import Compiler
from basix_pyramid.fem._compiler.quantities import PER_ENTITY
from basix_pyramid.fem._compiler.terminals import (
    calls_user,
    check_unrestricted,
    common_mesh,
    expand,
    leaves,
    refusing_deep_expressions,
)
from basix_pyramid.mesh._internal import Sample

#: What users may give as an expression: UFL, a number, or nested lists of them.
type ExpressionLike = Expr | float | Sequence[Any] | np.ndarray


class Evaluator:
    """Evaluates a UFL expression on samples. It reads functions and constants anew each time.

    Attributes:
        shape: The shape of the expression.
        mesh: The expression's mesh, if it refers to one.
        degree: The highest degree of its functions, or 0.
        cellwise_constant: Whether it has one value on each cell.
        calls_user: Whether it calls a `SharedFunction`.
        pole_order: How it behaves at the apex of a pyramid, for `choose_rule`.
    """

    @refusing_deep_expressions()
    def __init__(self, expression: ExpressionLike) -> None:
        try:
            if isinstance(expression, tuple | list | np.ndarray):
                expression = ufl.as_tensor(np.asarray(expression, object).tolist())
            expression = ufl.as_ufl(expression)
        except ValueError:
            raise InputError(
                f"expected a number, a Function or UFL, not {type(expression).__name__}"
            ) from None
        self.shape: tuple[int, ...] = expression.ufl_shape
        self.mesh = common_mesh([expression])
        if leaves(expression, ufl.Argument):
            raise UnsupportedError("an Expression with a test or trial function is not supported")
        check_unrestricted(expression)
        if expression.ufl_free_indices:
            raise InputError("an expression with free indices has no value")
        functions = leaves(expression, ufl.Coefficient)
        self.degree: int = max((f.ufl_element().degree for f in functions), default=0)
        self.calls_user = calls_user(expression)
        lowered = expand(expression)
        self.cellwise_constant = all(
            isinstance(leaf, tuple(PER_ENTITY)) or ufl.checks.is_cellwise_constant(leaf)
            for leaf in leaves(lowered, classes.GeometricQuantity | ufl.Coefficient)
        )
        compiler = Compiler()
        slots = compiler.components(in_reference_terms(lowered))
        self.pole_order = compiler.pole_order(slots)
        self._program = compiler.program(slots)

    @classmethod
    def to_show(cls, expression: ExpressionLike) -> Evaluator:
        """Return one for a file or a picture, in which a quadrature element has values anywhere."""
        functions = leaves(expression, FieldCoefficient) if isinstance(expression, Expr) else []
        nearest = {
            u: FieldCoefficient(NearestValues(field_of(u)))
            for u in functions
            if any(part.is_quadrature for part in u.ufl_element().parts)
        }
        return cls(ufl.replace(expression, nearest) if nearest else expression)

    def in_step(self) -> contextlib.AbstractContextManager[None]:
        """Return the block in which to evaluate this in a function that is otherwise local."""
        if self.calls_user and self.mesh is not None:
            return together(self.mesh.comm)
        return contextlib.nullcontext()

    def components(self, sample: Sample) -> list[Values]:
        """Return each component, as something that broadcasts to the shape of the sample."""
        return self._program([sample])

    def __call__(self, sample: Sample) -> Floats:
        """Return the values, with shape (components, cells, points)."""
        values = np.empty((math.prod(self.shape), *sample.shape))
        for row, component in zip(values, self.components(sample), strict=True):
            row[...] = component
        return values
