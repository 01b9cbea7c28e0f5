"""The element of a hybrid mesh: one family and degree on several cell types, or a mix of such."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from basix import CellType
from basix.finite_element import FiniteElement

import basix_pyramid.ufl
from basix_pyramid._errors import InputError, UnsupportedNameError
from basix_pyramid._types import Floats
from basix_pyramid.elements import VECTOR_FAMILIES, create_element
from basix_pyramid.elements._internal import check_vector_shape
from basix_pyramid.fem._spaces.quadrature_element import Rows, point_values

#: How the families of vectors are mapped to a cell, and what they conform to.
_PULLBACKS = {"N1curl": ufl.covariant_piola, "RT": ufl.contravariant_piola}
_SOBOLEV_SPACES = {"N1curl": ufl.HCurl, "RT": ufl.HDiv}

_create_element = functools.cache(create_element)  # Without the checks of its arguments.
_ufl_cell = functools.cache(ufl.Cell)  # UFL builds all its entities anew for each.


class Storage(NamedTuple):
    """Where a component of the values on the reference cell comes from.

    Attributes:
        part: The part of the element.
        row: Which of the numbers that the part stores for each DOF.
        entry: Which component of its basis functions. Those of a scalar have only one.
    """

    part: int
    row: int
    entry: int


class _StandIn(ufl.AbstractFiniteElement):
    """What stands in a form for the elements on all cell types.

    UFL sees all components of the values, though a symmetric matrix stores fewer.
    """

    cell_types: tuple[CellType, ...]
    value_shape: tuple[int, ...]
    degree: int
    is_mixed: bool

    @property
    def parts(self) -> tuple[Element, ...]:
        """The elements in it that are not mixed."""
        raise NotImplementedError

    @functools.cached_property
    def storage(self) -> list[Storage]:
        """Where each component of the values comes from."""
        return [
            Storage(k, row, entry)
            for k, part in enumerate(self.parts)
            for row in _stored_rows(part)
            for entry in range(3 if part.is_piola else 1)
        ]

    @property
    def has_piola(self) -> bool:
        """Whether one of the parts is in H(curl) or H(div)."""
        return any(part.is_piola for part in self.parts)

    @property
    def space_dimension(self) -> int:
        """The number of DOFs of a cell, on a mesh of one cell type."""
        return sum(part.basix_element.dim * part.block_size for part in self.parts)

    @property
    def dtype(self) -> np.dtype[np.float64]:
        """The type of the values."""
        return np.dtype(np.float64)

    # What UFL asks of an element.

    @property
    def sobolev_space(self) -> ufl.sobolevspace.SobolevSpace:
        spaces = {
            ufl.L2 if part.discontinuous else _SOBOLEV_SPACES.get(part.family, ufl.H1)
            for part in self.parts
        }
        return spaces.pop() if len(spaces) == 1 else ufl.L2

    @property
    def pullback(self) -> ufl.AbstractPullback:
        if not self.has_piola:
            return ufl.identity_pullback
        return ufl.MixedPullback(self) if self.is_mixed else _PULLBACKS[self.parts[0].family]

    @property
    def embedded_superdegree(self) -> int:
        return self.degree

    @property
    def embedded_subdegree(self) -> int:
        return min(p.degree if p.family == "tensor" else int(not p.is_piola) for p in self.parts)

    @property
    def cell(self) -> ufl.Cell:
        return _ufl_cell(self.cell_type.name)

    @property
    def reference_value_shape(self) -> tuple[int, ...]:
        return self.value_shape

    # What `basix.ufl.mixed_element` and `blocked_element` ask of a part.

    @property
    def is_real(self) -> bool:
        return all(part.family == "real" for part in self.parts)

    @property
    def is_quadrature(self) -> bool:
        return all(part.family == "quadrature" for part in self.parts)

    _pullback = pullback
    _degree = embedded_superdegree

    @property
    def cell_type(self) -> CellType:
        return self.cell_types[-1]

    @property
    def _repr(self) -> str:
        return repr(self)


@dataclasses.dataclass(frozen=True)
class Element(_StandIn):
    """Conforming elements on the cell types of a mesh.

    The family `"real"` has one constant for the whole mesh. For `"quadrature"`, the degree and the
    variant are those of a rule, unless `custom_rule` has its points.
    """

    family: str
    degree: int
    variant: str
    discontinuous: bool
    value_shape: tuple[int, ...]
    cell_types: tuple[CellType, ...]
    is_symmetric: bool = False
    custom_rule: Rows = ()

    is_mixed = False

    @property
    def is_piola(self) -> bool:
        """Whether its basis functions are vectors, which a Piola map takes to each cell."""
        return self.family in VECTOR_FAMILIES

    def on(self, cell: CellType, discontinuous: bool = False) -> FiniteElement:
        """Return the Basix element on a cell type, without blocks, or its discontinuous twin."""
        if self.degree == 0:
            return _constant_element(cell)
        if self.is_quadrature:
            return point_values(cell, self.degree, self.variant, self.custom_rule)
        broken = discontinuous or self.discontinuous
        return _create_element(self.family, cell, self.degree, self.variant, broken)

    @property
    def parts(self) -> tuple[Element, ...]:
        return (self,)

    @property
    def interpolation_points(self) -> Floats | dict[str, Floats]:
        """The reference points of interpolation. On a hybrid mesh, by the name of the cell."""
        points = {cell.name: self.on(cell).points for cell in self.cell_types}
        return points if len(points) > 1 else points.popitem()[1]

    @property
    def basix_element(self) -> FiniteElement:
        """The Basix element without blocks, on a mesh of one cell type."""
        if len(self.cell_types) > 1:
            raise UnsupportedNameError(
                "a hybrid mesh has one basix_element for each cell: use `on(cell)`"
            )
        return self.on(self.cell_types[0])

    @property
    def block_size(self) -> int:
        """The number of components that are stored."""
        return max(_stored_rows(self)) + 1

    @property
    def family_name(self) -> str:
        """Basix's name for the family."""
        return {"tensor": "P", "N1curl": "N1E"}.get(self.family, self.family)

    @property
    def sub_elements(self) -> list[Element]:
        is_blocked = self.value_shape and not self.is_piola
        return [self.reshaped(())] * self.block_size if is_blocked else []

    def reshaped(self, shape: tuple[int, ...], symmetric: bool = False) -> Element:
        """Return the element with values of another shape. The empty one gives a single block."""
        if self.is_piola:
            check_vector_shape(self.family, shape, symmetric)
            return dataclasses.replace(self, value_shape=(3,))
        if min(shape, default=1) < 1:
            raise InputError(f"the shape of the values must be positive, not {shape}")
        if symmetric and (len(shape) != 2 or shape[0] != shape[1]):
            raise InputError(f"symmetry is for square matrices, not for values of shape {shape}")
        return dataclasses.replace(self, value_shape=shape, is_symmetric=symmetric)

    def __str__(self) -> str:
        is_broken = self.discontinuous and not self.is_quadrature
        return f"{'discontinuous ' * is_broken}{self.family} of degree {self.degree}"


def _stored_rows(element: Element) -> list[int]:
    """Return where each component is stored. Basix stores a lower triangle row by row."""
    if element.is_piola:
        return [0]
    if not element.is_symmetric:
        return list(range(math.prod(element.value_shape)))
    return [max(at) * (max(at) + 1) // 2 + min(at) for at in np.ndindex(element.value_shape)]


class MixedElement(_StandIn):
    """Several elements, whose components follow one another in a vector."""

    is_mixed = True
    is_symmetric = False
    block_size = 1

    def __init__(self, elements: Sequence[AnyElement]) -> None:
        self._elements = tuple(elements)
        self.cell_types = elements[0].cell_types
        self.value_shape = (len(self.storage),)
        self.degree = max(element.degree for element in elements)

    @property
    def parts(self) -> tuple[Element, ...]:
        return tuple(part for element in self._elements for part in element.parts)

    @property
    def sub_elements(self) -> list[AnyElement]:
        return list(self._elements)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MixedElement) and self._elements == other._elements

    def __hash__(self) -> int:
        return hash(self._elements)

    def __repr__(self) -> str:
        return f"MixedElement({self._elements!r})"

    def __str__(self) -> str:
        return f"mixed ({', '.join(map(str, self._elements))})"


type AnyElement = Element | MixedElement


def discontinuous(element: AnyElement) -> AnyElement:
    """Return the element with the same functions on each cell, and no DOF that cells share."""
    if isinstance(element, MixedElement):
        return MixedElement([*map(discontinuous, element.sub_elements)])
    return dataclasses.replace(element, discontinuous=not element.is_real)


def stored_components(element: AnyElement, part: int) -> list[int]:
    """Return the components of the values that one part of an element has, in its order."""
    own = sorted({place for place in element.storage if place.part == part})
    return [element.storage.index(place) for place in own]


def count_indices(parts: Sequence[Element], cell: CellType) -> int:
    """Return how many entries of a vector some parts have on a cell."""
    return sum(part.on(cell).dim * part.block_size for part in parts)


def ffcx_element(element: AnyElement, cell: CellType) -> ufl.AbstractFiniteElement:
    """Return the element that FFCx compiles for a cell type: the discontinuous twin."""
    if isinstance(element, MixedElement):
        return basix.ufl.mixed_element([ffcx_element(part, cell) for part in element.parts])
    shape = element.value_shape or None
    symmetry = element.is_symmetric or None
    if element.is_quadrature:
        scalar = element.on(cell).for_ffcx
        return basix.ufl.blocked_element(scalar, shape, symmetry) if shape else scalar
    if element.degree == 0:
        return basix.ufl.element("DG", cell, 0, shape=shape, symmetry=symmetry)
    return basix_pyramid.ufl.element(
        element.family, cell, element.degree, element.variant, True, shape, symmetry
    )


@functools.cache
def _constant_element(cell: CellType) -> FiniteElement:
    return basix.create_element(basix.ElementFamily.P, cell, 0, discontinuous=True)
