"""The leaves of a lowered expression, and how their values are read from samples."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import ufl
from basix import CellType
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid._errors import UnsupportedError
from basix_pyramid.elements._internal import EXTERIOR
from basix_pyramid.fem._compiler.field import FieldCoefficient, field_of
from basix_pyramid.fem._compiler.operations import Values
from basix_pyramid.fem._compiler.quantities import PER_ENTITY
from basix_pyramid.fem._quadrature.rules import CONTINUOUS
from basix_pyramid.fem._spaces.element import Element, Storage, count_indices
from basix_pyramid.mesh._internal import Sample

type Component = tuple[int, ...]


class Leaf(NamedTuple):
    """One component of a terminal, differentiated along some reference axes.

    Attributes:
        terminal: The terminal.
        component: Which of its components, counted row by row.
        axes: The axes, in rising order, or `EXTERIOR`.
        side: 0 for the restriction "+", or for none, and 1 for "-".
    """

    terminal: Expr
    component: int
    axes: Component
    side: int

    @property
    def storage(self) -> Storage:
        """Where the component of a function, or of an argument, comes from."""
        return self.terminal.ufl_element().storage[self.component]

    @property
    def part(self) -> Element:
        """The part of its element that has the component."""
        return self.terminal.ufl_element().parts[self.storage.part]

    @property
    def pole_order(self) -> int:
        """How it behaves at the apex of a pyramid: see `CONTINUOUS`."""
        if not isinstance(self.terminal, classes.FormArgument) or self.part.degree == 0:
            return CONTINUOUS
        if self.axes == EXTERIOR:
            return 0
        return len(self.axes) + (0 if self.part.is_piola else CONTINUOUS)

    def indices(self, cell: CellType) -> range:
        """Return where the DOFs behind an argument's component are among those of a cell."""
        parts = self.terminal.ufl_element().parts
        part, row, _ = self.storage
        start, end = (count_indices(parts[:k], cell) for k in (part, part + 1))
        return range(start + row, end, parts[part].block_size)


def reader(leaf: Leaf) -> Callable[[Sequence[Sample]], Values]:
    """Return the function that gives a leaf's values, from a sample or from those of two sides."""
    terminal, component, axes, side = leaf
    if isinstance(terminal, FieldCoefficient):
        return lambda sides: field_of(terminal).at(sides[side], component, axes)
    if isinstance(terminal, classes.SpatialCoordinate):
        return lambda sides: sides[side].coordinate(component, axes)
    if axes:
        raise UnsupportedError(f"a derivative of {type(terminal).__name__} is not supported")
    if isinstance(terminal, ufl.Constant):
        return lambda _: terminal.value.flat[component]
    if isinstance(terminal, classes.JacobianDeterminant):
        return lambda sides: sides[side].cofactors[1]
    if isinstance(terminal, classes.JacobianInverse):
        i, j = divmod(component, 3)
        return lambda sides: sides[side].cofactors[0][j, i] / sides[side].cofactors[1]
    if isinstance(terminal, classes.FacetNormal):
        return lambda sides: sides[side].normal[component]
    if isinstance(terminal, classes.ReferenceNormal):  # Only its direction matters.
        return lambda sides: sides[side].reference_normals()[component]
    size = PER_ENTITY[type(terminal)]
    if isinstance(terminal, classes.GeometricFacetQuantity):
        return lambda sides: sides[0].per_facet(size)
    return lambda sides: sides[side].per_cell(size)
