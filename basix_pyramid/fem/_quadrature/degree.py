"""The degree of an integrand's rule, where its measure gives none."""

from collections.abc import Iterator

from basix import CellType
from ufl import classes
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from basix_pyramid.mesh._internal import Block

#: The operators that put a kink or a jump into a function, unless their operands are constant.
_KINKS = classes.Abs | classes.MinValue | classes.MaxValue | classes.Condition
#: The operators that make polynomials of polynomials. Any other is taken not to. A conditional is
#: one of them, since it jumps only if its condition varies.
_POLYNOMIAL = (
    classes.Sum
    | classes.Product
    | classes.Inner
    | classes.Conj
    | classes.IndexSum
    | classes.Indexed
    | classes.ComponentTensor
    | classes.ListTensor
    | classes.Variable
    | classes.Grad
    | classes.Conditional
    | classes.Restricted
)
#: By how much the degree is raised at a kink in a tetrahedron, as it is for the other cells' det J.
_EXTRA_AT_KINKS = 3


class _Estimator(SumDegreeEstimator):
    """UFL's estimate of the degree, for a given cell type."""

    def __init__(self, block: Block) -> None:
        super().__init__(1, {})
        self._block = block

    def grad(self, _: Expr, degree: int) -> int:
        # UFL would lower it on prisms and pyramids too, where the rules are tensor products.
        return max(degree - 1, 0) if self._block.cell == CellType.tetrahedron else degree

    def geometric_quantity(self, v: Expr) -> int:
        return 0 if self._block.is_always_affine else super().geometric_quantity(v)


def _non_polynomial_nodes(degrees: dict[Expr, int | None]) -> Iterator[Expr]:
    """Yield the nodes of an integrand that keep it from being a polynomial on each cell."""
    for node in degrees:
        operands = node.ufl_operands
        if isinstance(node, classes.Division):
            operands = operands[1:]
        elif isinstance(node, classes.Power) and isinstance(operands[1], classes.IntValue):
            operands = operands[:1] if int(operands[1]) < 0 else ()
        if not isinstance(node, _POLYNOMIAL) and any(degrees[operand] for operand in operands):
            yield node


def default_degree(integrand: Expr, block: Block, facet: bool, affine: bool) -> int:
    """Choose a quadrature degree: exact for polynomials, and bounded for all else.

    This is UFL's estimate, and so DOLFINx's degree, with two exceptions. Polynomials on affine
    cells get nothing for the Jacobian. And since UFL's estimate of a function like
    log(det(I + grad u)) runs away, and each degree costs its cube, that is capped on all cells but
    straight tetrahedra.
    """
    degrees: dict[Expr, int | None] = {}
    degree = map_expr_dag(_Estimator(block), integrand, vcache=degrees)
    culprits = list(_non_polynomial_nodes(degrees))
    kinks = [node for node in culprits if isinstance(node, _KINKS)]
    if block.is_always_affine:
        return degree + (_EXTRA_AT_KINKS if kinks and block.has_other_types else 0)
    if affine and not culprits:
        return degree
    if len(kinks) < len(culprits):
        functions = [node for node in degrees if isinstance(node, classes.FormArgument)]
        degree = min(degree, 2 * max([1, *(f.ufl_element().degree for f in functions)]) + 8)
    # The degree of an entry of J. det J has three factors, and on a facet UFL counts four, for the
    # square of a cross product, and two more degrees for its root.
    jacobian = block.element.degree - (block.cell == CellType.tetrahedron)
    return degree + (4 * jacobian + 2 if facet else 3 * jacobian)


def operator_degree(r: int, block: Block, affine: bool = False) -> int:
    """Return the degree for an operator of second order on elements of degree r, without a form.

    It is exact for mass and stiffness on affine cells, and for the patch test on all others.
    """
    return 2 * r if affine else max(2 * r, r + 2 * block.element.degree - 1)
