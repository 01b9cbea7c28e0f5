"""The elements for UFL."""

import basix.ufl
import numpy as np
import numpy.typing as npt
from basix import CellType
from ufl import AbstractFiniteElement

from basix_pyramid.elements import create_element
from basix_pyramid.elements._internal import check_vector_shape

__all__ = ["element"]

_wrapped: dict[int, AbstractFiniteElement] = {}


def element(
    family: str,
    cell: CellType | str,
    degree: int,
    variant: str = "gll",
    discontinuous: bool = False,
    shape: tuple[int, ...] | None = None,
    symmetry: bool | None = None,
    dtype: npt.DTypeLike = np.float64,
) -> AbstractFiniteElement:
    """Create the UFL form of `basix_pyramid.create_element`.

    `basix_pyramid.fem.functionspace` takes the result on any mesh, and puts the conforming partner
    on each other cell type. DOLFINx's own `functionspace` takes a pyramid element if it is
    discontinuous, or a scalar of degree 1 or 2.

    Args:
        family: `"serendipity"`, `"tensor"`, `"N1curl"` or `"RT"`.
        cell: The cell's name, or its `basix.CellType`.
        degree: From 1 to 10, or to 6 for the last two.
        variant: `"gll"` or `"moments"`, or for the last two `"enriched"`.
        discontinuous: Whether to assign all degrees of freedom to the interior.
        shape: The shape of the values, such as `(3,)` for a vector field. That is the only one
            of `"N1curl"` and `"RT"`.
        symmetry: Whether the values are symmetric matrices.
        dtype: `numpy.float64` or `numpy.float32`.

    Returns:
        A UFL element.

    Example:
        >>> import basix_pyramid
        >>> basix_pyramid.ufl.element("tensor", "pyramid", 2, shape=(3,)).dim
        42
    """
    plain = create_element(family, cell, degree, variant, discontinuous, dtype)
    # Wrapping hashes all coefficients as text, which is slow. Basix elements here live for ever.
    if id(plain) not in _wrapped:
        _wrapped[id(plain)] = basix.ufl.wrap_element(plain)
    wrapped = _wrapped[id(plain)]
    if plain.value_size > 1:
        check_vector_shape(family, shape, symmetry)
    elif shape:
        wrapped = basix.ufl.blocked_element(wrapped, tuple(shape), symmetry)
    return wrapped
