"""A space and its functionals, joined into a Basix element."""

import functools
import numbers
from collections.abc import Sequence

import basix
import numpy as np
import numpy.typing as npt
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._errors import InputError
from basix_pyramid.elements._cells import as_cell, embed, sub_entity_types
from basix_pyramid.elements._functionals import Functionals, functionals, joined
from basix_pyramid.elements._spaces import coefficients
from basix_pyramid.elements._vector_functionals import vector_functionals
from basix_pyramid.elements._vector_spaces import partner, vector_coefficients

#: The families of H1, and those of H(curl) and H(div).
FAMILIES = ("serendipity", "tensor")
VECTOR_FAMILIES = ("N1curl", "RT")
#: All of Basix's names for the last two.
VECTOR_NAMES = {
    **dict.fromkeys(["N1curl", "N1E", "Nedelec 1st kind H(curl)", "NCE", "RTCE"], "N1curl"),
    **dict.fromkeys(
        ["RT", "Raviart-Thomas", "N1F", "N1div", "Nedelec 1st kind H(div)", "NCF", "RTCF"], "RT"
    ),
}
VARIANTS = ("gll", "moments")
#: The variant of `VECTOR_FAMILIES` that converges on pyramids that are not affine.
ENRICHED = "enriched"
MAX_DEGREE = 10
MAX_VECTOR_DEGREE = 6

#: How each family is mapped to a cell, and what it conforms to.
_KINDS = {
    **dict.fromkeys(FAMILIES, (basix.MapType.identity, basix.SobolevSpace.H1)),
    "N1curl": (basix.MapType.covariantPiola, basix.SobolevSpace.HCurl),
    "RT": (basix.MapType.contravariantPiola, basix.SobolevSpace.HDiv),
}

# By the identity of the element, which `_create` keeps alive.
_definitions: dict[int, tuple[str, str]] = {}


def create_element(
    family: str,
    cell: CellType | str,
    degree: int,
    variant: str = "gll",
    discontinuous: bool = False,
    dtype: npt.DTypeLike = np.float64,
) -> FiniteElement:
    """Create a pyramid element, or its conforming partner on another cell.

    Args:
        family: `"serendipity"` for Y_r, or `"tensor"` for Y_r^-. Or `"N1curl"` and `"RT"` for the
            spaces of H(curl) and H(div) that follow Y_r^- in its exact sequence, under any of
            Basix's names.
        cell: `"pyramid"`, `"tetrahedron"`, `"hexahedron"` or `"prism"`, or its `basix.CellType`.
        degree: The degree r, from 1 to 10. For `"N1curl"` and `"RT"`, from 1 to 6.
        variant: `"moments"` for the paper's degrees of freedom, or `"gll"` for point values
            wherever the space allows them, which give a much better conditioned basis.
            `"N1curl"` and `"RT"` have one basis, whichever is given. With `"enriched"`, their
            pyramid has the further interior functions that it needs if it is not affine.
        discontinuous: Whether to assign all degrees of freedom to the interior. The basis
            functions stay the same.
        dtype: `numpy.float64` or `numpy.float32`.

    Returns:
        A Basix custom element. `"N1curl"` and `"RT"` on tetrahedra and hexahedra are Basix's own.

    Raises:
        InputError: If there is no such family, cell, degree, variant or dtype.

    Example:
        >>> import basix_pyramid
        >>> [basix_pyramid.create_element(f, "pyramid", 4).dim for f in ("serendipity", "tensor")]
        [42, 55]
    """
    family = VECTOR_NAMES.get(family, family)
    check_definition(family, degree, variant)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    name = np.dtype(dtype).name
    has_more = variant == ENRICHED and as_cell(cell) == CellType.pyramid and degree > 1
    variant = variant if family in FAMILIES or has_more else VARIANTS[0]
    element = _create(family, as_cell(cell), int(degree), variant, bool(discontinuous), name)
    _definitions[id(element)] = family, variant
    return element


def definition(element: FiniteElement) -> tuple[str, str] | None:
    """Return the family and the variant of an element, if `create_element` made it."""
    return _definitions.get(id(element))


def check_definition(family: str, degree: int, variant: str) -> None:
    """Raise an error unless an element has this family, degree and variant."""
    if family not in (*FAMILIES, *VECTOR_FAMILIES):
        raise InputError(f"unknown family {family!r}: choose from {', '.join(_KINDS)}")
    if variant not in (variants := VARIANTS if family in FAMILIES else (*VARIANTS, ENRICHED)):
        raise InputError(f"unknown variant {variant!r}: choose from {', '.join(variants)}")
    most = MAX_DEGREE if family in FAMILIES else MAX_VECTOR_DEGREE
    if not isinstance(degree, numbers.Integral) or not 1 <= int(degree) <= most:
        raise InputError(f"the degree must be an integer from 1 to {most}, not {degree!r}")


def check_vector_shape(family: str, shape: Sequence[int] | None, symmetry: bool | None) -> None:
    """Refuse to give `"N1curl"` or `"RT"` any values but their own."""
    if symmetry or (shape and tuple(shape) != (3,)):
        raise InputError(f"the values of {family} have the shape (3,), not {shape}")


@functools.cache
def _create(
    family: str, cell: CellType, r: int, variant: str, discontinuous: bool, dtype: str
) -> FiniteElement:
    if family in FAMILIES:
        wcoeffs = coefficients(cell, family == "serendipity", r)
        dofs = [_scalar_functionals(family, cell, r, variant, dim) for dim in range(4)]
    elif cell in (CellType.pyramid, CellType.prism):
        wcoeffs = vector_coefficients(family, cell, r, variant == ENRICHED)
        dofs = vector_functionals(family, cell, r, variant == ENRICHED)
    else:
        return partner(family, cell, r, discontinuous, dtype)
    if discontinuous:
        inside = joined(dofs)
        nothing = Functionals(inside.points[:0], inside.matrix[:0, :, :0])
        dofs = [*([nothing] * len(row) for row in dofs[:3]), [inside]]

    map_type, sobolev_space = _KINDS[family]
    return basix.create_custom_element(
        cell,
        () if family in FAMILIES else (3,),
        wcoeffs.astype(dtype),
        [[np.ascontiguousarray(own.points, dtype) for own in row] for row in dofs],
        [[np.ascontiguousarray(own.matrix[..., None], dtype) for own in row] for row in dofs],
        0,
        map_type,
        basix.SobolevSpace.L2 if discontinuous else sobolev_space,
        discontinuous,
        _subdegree(family, cell, r),
        r,
        basix.PolysetType.standard,
        dtype=np.dtype(dtype),
    )


def _scalar_functionals(
    family: str, cell: CellType, r: int, variant: str, dim: int
) -> list[Functionals]:
    """Return those of each entity of a dimension, in the form of `vector_functionals`."""
    own = [functionals(shape, family, r, variant) for shape in sub_entity_types(cell, dim)]
    return [Functionals(embed(cell, dim, k, x), M[:, None]) for k, (x, M) in enumerate(own)]


def _subdegree(family: str, cell: CellType, r: int) -> int:
    """Return the degree of the largest tensor space inside the element's space."""
    if family in VECTOR_FAMILIES:
        # The pyramid's hold all polynomials of degree r - 1, but lack some rational fields of Y_1.
        return r - 1 if cell == CellType.prism else 0
    # The top function of the tensor space of degree k > 1 has superlinear degree k times this.
    factors = {CellType.tetrahedron: 1, CellType.hexahedron: 3}.get(cell, 2)
    return r if family == "tensor" else max(1, r // factors)
