"""From the ways in which a script can name an element to the element of a hybrid mesh."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl
from basix import CellType

from basix_pyramid._backend.parallel import warn
from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid.elements import VECTOR_FAMILIES
from basix_pyramid.elements._internal import ENRICHED, VECTOR_NAMES, check_definition, definition
from basix_pyramid.fem._spaces.element import AnyElement, Element, MixedElement
from basix_pyramid.fem._spaces.quadrature_element import recognise_rule

#: The ways to name an element: `(family, degree[, shape[, symmetry]])`, or a UFL element.
type ElementLike = Sequence[Any] | ufl.AbstractFiniteElement

#: The family that each name stands for, and whether it is discontinuous.
_NAMES = {
    **dict.fromkeys(["tensor", "Lagrange", "P", "Q", "CG"], ("tensor", False)),
    **dict.fromkeys(["serendipity", "Serendipity", "S"], ("serendipity", False)),
    **dict.fromkeys(["DG", "DP", "DQ", "Discontinuous Lagrange"], ("tensor", True)),
    **{name: (family, False) for name, family in VECTOR_NAMES.items()},
    **{f"Discontinuous {name}": (family, True) for name, family in VECTOR_NAMES.items()},
}


def as_element(
    given: ElementLike, cell_types: list[CellType], variant: str | None, is_warped: bool = False
) -> AnyElement:
    """Interpret the second argument of `functionspace`, given whether a pyramid is not affine."""
    cells = tuple(cell_types)
    if isinstance(given, ufl.AbstractFiniteElement):
        if given.is_mixed:
            return MixedElement(
                [as_element(e, cell_types, variant, is_warped) for e in given.sub_elements]
            )
        scalar = _recognise(given.sub_elements[0] if given.sub_elements else given, cells)
        shape, symmetry = given.reference_value_shape, given.is_symmetric
    elif isinstance(given, tuple | list) and 2 <= len(given) <= 4:
        name, degree, shape, symmetry = (*given, None, None)[:4]
        if name not in _NAMES:
            raise UnsupportedError(
                f"the element family {name!r} is not supported: "
                "choose from tensor (or Lagrange), serendipity, DG, N1curl, RT"
            )
        scalar = Element(_NAMES[name][0], degree, "gll", _NAMES[name][1], (), cells)
    else:
        raise InputError(f"expected (family, degree[, shape]) or a UFL element, not {given!r}")
    if not (scalar.is_quadrature or scalar.is_real):
        if scalar.is_piola and is_warped and not isinstance(given, Element):
            variant = variant or ENRICHED
        variant = variant or scalar.variant
        is_constant = scalar.discontinuous and scalar.degree == 0 and not scalar.is_piola
        check_definition(scalar.family, 1 if is_constant else scalar.degree, variant)
        if scalar.is_piola and (variant != ENRICHED or scalar.degree == 1):
            variant = "gll"
        scalar = dataclasses.replace(scalar, degree=int(scalar.degree), variant=variant)
    return scalar.reshaped(tuple(map(int, np.atleast_1d(shape))) if shape else (), bool(symmetry))


def _warn_of_another_basis(element: ufl.AbstractFiniteElement, family: str) -> None:
    variants = basix.LagrangeVariant
    given = element.lagrange_variant
    own, same = "gll", [variants.unset, variants.gll_warped]
    if family in VECTOR_FAMILIES:
        own, same = "legendre", [variants.unset, variants.legendre]
    elif element.degree < 3:
        same += [variants.equispaced, variants.gll_isaac, variants.gll_centroid]
    if given not in same:
        warn(
            f"the variant {given.name} is replaced by {own}: "
            "the space is the same, the DOFs are not"
        )


def _recognise(element: ufl.AbstractFiniteElement, cells: tuple[CellType, ...]) -> Element:
    if isinstance(element, Element):
        return dataclasses.replace(element, cell_types=cells)
    if element.is_real:
        return Element("real", 0, "gll", False, (), cells)
    if element.is_quadrature:
        degree, scheme, rows = recognise_rule(element, [*cells])
        return Element("quadrature", degree, scheme, True, (), cells, custom_rule=rows)
    if not (known := definition(element.basix_element)):
        if element.element_family is None or element.element_family.name not in _NAMES:
            raise UnsupportedError(f"the element {element} is not supported")
        known = _NAMES[element.element_family.name][0], "gll"
        _warn_of_another_basis(element, known[0])
    return Element(known[0], element.degree, known[1], element.discontinuous, (), cells)
