"""Finding the curl of a field of H(curl), and the divergence of one of H(div), in an expression.

UFL writes them as sums of entries of the gradient, each of which brings all nine reference
derivatives and those of the Jacobian, only for most of it to cancel. But both commute with the
Piola maps: curl u = J (curl û) / det J, and div u = (div û) / det J.
"""

import functools

import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from basix_pyramid.fem._compiler.terminals import has_piola
from basix_pyramid.fem._spaces.element import Element

#: A sum of entries of gradients: the weight of each (function, component, axis).
type _Entries = dict[tuple[Expr, int, int], float]
#: What only selects, rearranges or adds its operands.
_LINEAR = (
    classes.Sum | classes.IndexSum | classes.Indexed | classes.ComponentTensor | classes.ListTensor
)


class ExteriorDerivative(ufl.Coefficient):
    """Stands for the curl of û, or, in its first component, for the divergence.

    Attributes:
        function: A coefficient or an argument.
        first: The first of û's three components in it.
    """

    def __init__(self, function: Expr, first: int) -> None:
        vectors = Element("tensor", 1, "gll", True, (3,), function.ufl_element().cell_types)
        super().__init__(ufl.FunctionSpace(function.ufl_function_space().ufl_domain(), vectors))
        self.function = function
        self.first = first


def with_exterior_derivatives(expanded: Expr) -> Expr:
    """Put in an `ExteriorDerivative` wherever a sum is exactly a curl or a divergence."""
    return map_expr_dag(_Finder(), expanded) if has_piola(expanded) else expanded


class _Finder(MultiFunction):
    def __init__(self) -> None:
        super().__init__()
        self._derivative = functools.cache(ExteriorDerivative)

    expr = MultiFunction.reuse_if_untouched

    def sum(self, e: Expr, *operands: Expr) -> Expr:
        is_candidate = not (e.ufl_shape or e.ufl_free_indices) and _is_linear(e)
        found = self._found(_entries(expand_indices(e))) if is_candidate else None
        return self.reuse_if_untouched(e, *operands) if found is None else found

    index_sum = sum

    def _found(self, entries: _Entries) -> Expr | None:
        for function, component, _ in entries:
            element = function.ufl_element()
            part, _, entry = element.storage[component]
            family = element.parts[part].family
            first = component - entry
            domain = function.ufl_function_space().ufl_domain()
            J, det = ufl.Jacobian(domain), ufl.JacobianDeterminant(domain)
            if family == "RT" and entries == {(function, first + i, i): 1 for i in range(3)}:
                return self._derivative(function, first)[0] / det
            for k, i, j in ((0, 1, 2), (1, 2, 0), (2, 0, 1)) if family == "N1curl" else ():
                if entries == {(function, first + j, i): 1, (function, first + i, j): -1}:
                    curl = self._derivative(function, first)
                    return sum(J[k, m] * curl[m] for m in range(3)) / det
        return None


def _is_linear(e: Expr) -> bool:
    """Return whether an expression is a sum of entries of gradients of vectors, with numbers."""
    operands = e.ufl_operands
    if isinstance(e, classes.Grad):
        return isinstance(operands[0], classes.FormArgument) and len(e.ufl_shape) == 2
    if isinstance(e, classes.Product):
        return isinstance(operands[0], classes.RealValue) and _is_linear(operands[1])
    return isinstance(e, classes.MultiIndex) or (
        isinstance(e, _LINEAR) and all(map(_is_linear, operands))
    )


def _entries(e: Expr) -> _Entries:
    """Read such a sum, in which all indices are numbers."""
    first, second = e.ufl_operands
    if isinstance(e, classes.Indexed):
        return {(first.ufl_operands[0], int(second[0]), int(second[1])): 1}
    if isinstance(e, classes.Product):
        return {key: float(first) * weight for key, weight in _entries(second).items()}
    a, b = _entries(first), _entries(second)
    return {key: a.get(key, 0) + b.get(key, 0) for key in a | b}
