"""The element that has a value at each point of a rule, and none between them."""

import functools

import basix
import basix.ufl
import numpy as np
import ufl
from basix import CellType

from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import named_rule

#: The schemes that every cell type has a rule for.
SCHEMES = ("default", "GLL", "vertex")
#: Each point of a rule with its weight.
type Rows = tuple[tuple[float, ...], ...]


def is_like_dolfinx(cells: list[CellType]) -> bool:
    """Return whether DOLFINx can integrate on a mesh of some cell types."""
    return cells in ([CellType.tetrahedron], [CellType.hexahedron])


class PointValues:
    """What this package asks of a Basix element, which cannot be such a one.

    Attributes:
        points: The points of the rule.
        weights: The weights of the rule.
    """

    value_size = 1
    interpolation_is_identity = True
    dtype = np.dtype(np.float64)

    def __init__(self, cell: CellType, degree: int, scheme: str, rows: Rows) -> None:
        self.cell_type, self.degree = cell, degree
        table = np.array(rows) if rows else np.column_stack(named_rule(cell, degree, scheme))
        self.points, self.weights = table[:, :3].copy(), table[:, 3].copy()
        self.dim = len(table)
        self.interpolation_matrix = np.eye(self.dim)
        self.entity_dofs: list[list[list[int]]] = [
            [[] for _ in own] for own in basix.topology(cell)
        ]
        self.entity_dofs[3] = [[*range(self.dim)]]
        self.entity_closure_dofs = self.entity_dofs

    def nearest(self, X: Floats) -> Ints:
        """Return the point of the rule that is nearest to each of some others."""
        return ((self.points**2).sum(axis=1) - 2 * X @ self.points.T).argmin(axis=1)

    def tabulate(self, n: int, X: Floats) -> Floats:
        """Do as Basix does, at points of the rule."""
        if n or not np.allclose(self.points[chosen := self.nearest(X)], X, 0, 1e-10):
            raise InputError(
                "a function of a quadrature element has values at the points of its rule alone, "
                "and no derivatives: project it into another space first"
            )
        return self.interpolation_matrix[None, chosen, :, None]

    @functools.cached_property
    def for_ffcx(self) -> ufl.AbstractFiniteElement:
        """The same as an element of UFL."""
        return basix.ufl.quadrature_element(
            self.cell_type, (), None, self.degree, self.points, self.weights
        )


point_values = functools.cache(PointValues)


def recognise_rule(
    element: ufl.AbstractFiniteElement, cells: list[CellType]
) -> tuple[int, str, Rows]:
    """Return the degree and the scheme of one of Basix's quadrature elements, or else its rows."""
    points, weights = element.custom_quadrature()
    given = np.column_stack([points, weights])
    degrees = range(21) if element.degree in (None, -1) else [element.degree]
    plain = is_like_dolfinx(cells)
    for degree in degrees:
        for scheme in (*SCHEMES, "own"):
            known = np.column_stack(named_rule(element.cell_type, degree, scheme))
            if known.shape == given.shape and np.allclose(known, given, 0, 1e-14):
                # The rules of degree 0 are those of degree 1, and 0 would mean a constant.
                return max(degree, 1), "own" if scheme == "default" and not plain else scheme, ()
    if not plain or cells != [element.cell_type]:
        raise UnsupportedError(
            "a quadrature element with points of its own needs a mesh of tetrahedra alone or of "
            "hexahedra alone: give it a degree"
        )
    return max(degrees[0], 1), "custom", tuple(map(tuple, given.tolist()))
