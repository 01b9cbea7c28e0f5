"""Functions of DOLFINx that work on this package's objects, though they were written for its own.

They do so only while they keep to the public attributes of spaces, forms and conditions.
"""

from collections.abc import Sequence

from dolfinx.fem import IntegralType, extract_function_spaces
from dolfinx.fem.petsc import assign, set_bc
from dolfinx.io import XDMFFile
from petsc4py import PETSc

__all__ = [
    "IntegralType",
    "assign",
    "extract_function_spaces",
    "field_starts",
    "set_bc",
    "set_field_starts",
]

Encoding = XDMFFile.Encoding

#: Where `set_bc` looks for the fields of a stacked vector.
_FIELDS = "_blocks"


def set_field_starts(vector: PETSc.Vec, starts: Sequence[int]) -> None:
    """Note on a stacked vector the `starts` of its `Stack`."""
    count = len(starts) // 2
    set_field_bounds(vector, (tuple(starts[: count + 1]), tuple(starts[count:])))


def set_field_bounds(vector: PETSc.Vec, bounds: object) -> None:
    """Give a vector the `field_starts` of another."""
    vector.setAttr(_FIELDS, bounds)


def field_starts(vector: PETSc.Vec) -> tuple[Sequence[int], Sequence[int]] | None:
    """Return the bounds of each field's owned part and of its ghosts, if a vector is stacked."""
    return vector.getAttr(_FIELDS)
