"""UFL's passes, which leave an expression in the leaves that a sample has."""

from ufl import classes
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr

from basix_pyramid.fem._compiler.curl_and_div import with_exterior_derivatives
from basix_pyramid.fem._compiler.quantities import PER_ENTITY
from basix_pyramid.fem._compiler.terminals import leaves

#: The geometry that a sample has, with all its derivatives, and that which it has without them.
_DIFFERENTIABLE = (classes.SpatialCoordinate, classes.Jacobian, *PER_ENTITY)
_PLAIN = (classes.JacobianInverse, classes.JacobianDeterminant, classes.FacetNormal)


def in_reference_terms(expanded: Expr) -> Expr:
    """Pull functions and gradients back to the reference cell."""
    if leaves(expanded, classes.FormArgument):
        expanded = apply_function_pullbacks(with_exterior_derivatives(expanded))
    if not _differentiates_plain_geometry(expanded):
        if not leaves(expanded, classes.Grad):
            return expanded
        lowered = _lowered(expanded, _DIFFERENTIABLE + _PLAIN)
        if not _differentiates_plain_geometry(lowered):
            return lowered
    return _lowered(expanded, _DIFFERENTIABLE)


def _lowered(expression: Expr, kept: tuple[type, ...]) -> Expr:
    for _ in range(2):  # Derivatives bring new geometry.
        expression = apply_derivatives(apply_geometry_lowering(expression, kept))
    return expression


def _differentiates_plain_geometry(expression: Expr) -> bool:
    gradients = leaves(expression, classes.Grad | classes.ReferenceGrad)
    return any(leaves(gradient, _PLAIN) for gradient in gradients)
