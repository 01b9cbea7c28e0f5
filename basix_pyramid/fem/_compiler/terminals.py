"""What the leaves of a UFL expression stand for, for both forms and pointwise evaluation."""

import contextlib
import itertools
import types
from collections.abc import Iterable, Iterator

import dolfinx
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid.fem._compiler.field import FieldCoefficient, field_of
from basix_pyramid.fem._compiler.quantities import PER_ENTITY, POINTWISE
from basix_pyramid.fem._spaces.space import FunctionSpace
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import as_mesh, blocks_of

_UNSUPPORTED = (
    classes.CellAvg,
    classes.FacetAvg,
    classes.CoordinateDerivative,
    classes.BaseFormOperator,
    classes.ComplexValue,
)


_TO_EXPAND = (
    classes.Derivative | classes.CompoundTensorOperator | classes.Conj | classes.Real | classes.Imag
)


@contextlib.contextmanager
def refusing_deep_expressions() -> Iterator[None]:
    """Give one line for an expression on which UFL or FFCx run out of stack."""
    try:
        yield
    except RecursionError:
        raise InputError(
            "an expression is nested too deeply for UFL: add up a long sum in parts"
        ) from None


def leaves(expression: Expr, kind: type | types.UnionType | tuple[type, ...]) -> list[Expr]:
    """Return the distinct nodes of a class in an expression."""
    return [node for node in unique_pre_traversal(expression) if isinstance(node, kind)]


def common_mesh(expressions: Iterable[Expr], *domains: ufl.Mesh) -> Mesh | None:
    """Check that all parts of some expressions are supported, and return their one mesh."""
    found, of_constants = set(domains), set[ufl.Mesh]()
    has_circumradius = False
    for node in itertools.chain.from_iterable(map(unique_pre_traversal, expressions)):
        name = type(node).__name__
        geometric = isinstance(node, classes.GeometricQuantity)
        has_circumradius |= isinstance(node, classes.Circumradius)
        if isinstance(node, _UNSUPPORTED) or (
            geometric and not isinstance(node, (*POINTWISE, *PER_ENTITY))
        ):
            raise UnsupportedError(f"{name} is not supported")
        if isinstance(node, ufl.Coefficient) and not isinstance(node, FieldCoefficient):
            raise InputError(f"the coefficient {node} must be a basix_pyramid.fem.Function")
        if isinstance(node, ufl.Constant) and not isinstance(node, dolfinx.fem.Constant):
            raise InputError(f"the constant {node} has no value: use basix_pyramid.fem.Constant")
        if isinstance(node, ufl.Argument):
            V = node.ufl_function_space()
            if not isinstance(V, FunctionSpace):
                raise InputError("test and trial functions need a basix_pyramid.fem.functionspace")
            if V.component():
                raise UnsupportedError("a test or trial function on V.sub(i): collapse the space")
        if geometric or isinstance(node, classes.FormArgument | ufl.Constant):
            (of_constants if isinstance(node, ufl.Constant) else found).update(node.ufl_domains())
    found = found or of_constants  # As in DOLFINx, a constant serves on any mesh.
    if len(found) > 1:
        raise UnsupportedError("functions or measures of several meshes in one form")
    mesh = as_mesh(found.pop()) if found else None
    if mesh and has_circumradius and not blocks_of(mesh)[-1].is_always_affine:
        raise UnsupportedError(
            "Circumradius is supported only on meshes of straight tetrahedra, as in DOLFINx: "
            "use CellDiameter"
        )
    return mesh


def check_unrestricted(expression: Expr) -> None:
    """Refuse what has a value only on interior facets."""
    if leaves(expression, classes.Restricted):
        raise InputError("a restriction, a jump or an average has a value only in a dS integral")


def expand(expression: Expr) -> Expr:
    """Carry out compound operators and derivatives, leaving only gradients of leaves."""
    if not leaves(expression, _TO_EXPAND):  # Each of UFL's passes takes milliseconds to start.
        return expression
    # Complex nodes go last, since the derivative of abs brings new ones.
    return remove_complex_nodes(apply_derivatives(apply_algebra_lowering(expression)))


def calls_user(expression: Expr) -> bool:
    """Return whether evaluating an expression calls a `SharedFunction`, which needs all ranks."""
    return any(field_of(u).calls_user for u in leaves(expression, FieldCoefficient))


def has_piola(expression: Expr) -> bool:
    """Return whether a function or an argument in an expression has a part in H(curl) or H(div)."""
    return any(u.ufl_element().has_piola for u in leaves(expression, classes.FormArgument))
