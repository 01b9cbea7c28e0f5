"""The terms of an integrand on interior facets, laid out for `facets.c`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from basix import CellType

from basix_pyramid._backend.c_library import load_c
from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._compiler.leaf import Leaf
from basix_pyramid.fem._compiler.operations import Values
from basix_pyramid.fem._compiler.program import Product
from basix_pyramid.fem._interior_facets.pairs import STATES, FacetPairs
from basix_pyramid.fem._interior_facets.tables import FACETS_C, basis_table
from basix_pyramid.fem._quadrature.rules import QuadratureRule
from basix_pyramid.fem._spaces.element import count_indices
from basix_pyramid.fem._spaces.space import FunctionSpace

#: The `Basis` of C for the function 1, whose table comes first.
_ONE = [0, 1, 0, 1, 0]


class FacetTerms(NamedTuple):
    """The arguments of `integrate` that depend on the cell types and the rule alone.

    Attributes:
        order: The terms in the order that `integrate` wants.
        table: A `Term` of C for each of those.
        bases: All tables of basis functions, end to end.
        weights: The weights of the rule.
        shape: The shape of a facet's tensor.
    """

    order: list[int]
    table: Ints
    bases: Floats
    weights: Floats
    shape: tuple[int, int]


def _place(product: Product) -> tuple[object, ...]:
    """Return the key that sorts products as `integrate` wants them: by tile, and test function."""
    return (
        [(leaf.side, leaf.storage.part, leaf.storage.row) for leaf in product],
        [(leaf.axes, leaf.storage.entry) for leaf in product],
        [leaf.component for leaf in product],
    )


def tabulate_terms(
    spaces: Sequence[FunctionSpace],
    products: Sequence[Product],
    cells: Sequence[CellType],
    rule: QuadratureRule,
) -> FacetTerms:
    """Lay out some products. The function 1 stands in for an argument that a form lacks."""
    weights = rule.arrays()[1]
    bases: list[Floats] = [np.ones(6 * STATES * len(weights))]
    starts: dict[object, int] = {}

    def describe(leaf: Leaf) -> list[int]:
        element = leaf.terminal.ufl_element()
        cell = cells[leaf.side]
        basis, entry = leaf.part.on(cell), leaf.storage.entry
        if (key := (basis, entry, leaf.axes)) not in starts:
            starts[key] = sum(map(len, bases))
            bases.append(basis_table(basis, rule, entry, leaf.axes).ravel())
        indices = leaf.indices(cell)
        first = leaf.side * count_indices(element.parts, cells[0]) + indices.start
        return [starts[key], basis.dim, first, indices.step, leaf.side]

    missing = 2 - len(spaces)
    order = sorted(range(len(products)), key=lambda k: _place(products[k]))
    table = [[_ONE] * missing + [*map(describe, products[k])] for k in order]
    sizes = [sum(count_indices(V.element.parts, cell) for cell in cells) for V in spaces]
    rows, columns = [1] * missing + sizes
    return FacetTerms(
        order, np.array(table, np.int64), np.concatenate(bases), weights, (rows, columns)
    )


def integrate_terms(
    terms: FacetTerms, pairs: FacetPairs, area: Values, factors: Sequence[Values]
) -> Floats:
    """Return the tensor of each facet, given the area element and the factor of each term."""
    points = len(terms.weights)
    varies = any(np.shape(values)[1:] > (1,) for values in (area, *factors))
    table = np.empty((len(factors), points if varies else 1, pairs.size))
    for row, k in zip(table, terms.order, strict=True):
        np.multiply(factors[k], area, out=row.T)
    views = np.array([side.views for side in pairs.sides], np.int32)
    tensors = np.zeros((pairs.size, *terms.shape))
    sizes = (pairs.size, points, varies, *terms.shape, len(factors))
    load_c(FACETS_C).integrate(
        *sizes, terms.table, terms.bases, terms.weights, views, table, tensors
    )
    return tensors
