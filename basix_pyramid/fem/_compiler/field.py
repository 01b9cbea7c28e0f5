"""The values behind a coefficient of a form or an expression."""

import dataclasses

import numpy as np
import ufl
from dolfinx import la

from basix_pyramid._types import Floats
from basix_pyramid.fem._spaces.space import FunctionSpace, parts_of
from basix_pyramid.mesh._internal import Patch, Sample


class Field:
    """A field in a space, which gives its values cell by cell.

    Attributes:
        V: The space.
        calls_user: Whether its values come from a `SharedFunction`.
    """

    calls_user = False

    def __init__(self, V: FunctionSpace) -> None:
        self.V = V

    def gather(self, patch: Patch, part: int) -> Floats:
        """Return a part's DOFs on some cells, with shape (components, cells, basis functions)."""
        raise NotImplementedError

    def at(self, sample: Sample, component: int, axes: tuple[int, ...]) -> Floats:
        """Return a component on the reference cell, differentiated along some of its axes."""
        part, row, entry = self.V.element.storage[component]
        dofs = sample.rows(FieldDofs(self, part))[:, row]
        element = self.V.element.parts[part]
        if element.degree == 0:
            return 0 * dofs if axes else dofs
        return sample.combine(element.on(sample.patch.block.cell), dofs, axes, entry)

    def packed(self, patch: Patch) -> Floats:
        """Return the DOFs of some cells as FFCx wants them, with a row for each cell."""
        parts = (self.gather(patch, part) for part in range(len(self.V.element.parts)))
        # Each becomes (cells, basis functions, components).
        return np.hstack([p.transpose(1, 2, 0).reshape(len(patch.cells), -1) for p in parts])


@dataclasses.dataclass(frozen=True)
class FieldDofs:
    """The `CellData` of one part of a field: its DOFs, as (cells, components, basis functions)."""

    field: Field
    part: int

    def __call__(self, patch: Patch) -> Floats:
        return self.field.gather(patch, self.part).transpose(1, 0, 2)


class StoredField(Field):
    """A field whose DOFs are in a vector."""

    def __init__(self, V: FunctionSpace, x: la.Vector) -> None:
        super().__init__(V)
        self._x = x

    def gather(self, patch: Patch, part: int) -> Floats:
        own = parts_of(self.V)[part]
        indices = own.indices(own.numbering.dofs(patch))
        return own.numbering.to_local(patch, self._x.array.take(indices))


class FieldCoefficient(ufl.Coefficient):
    """A coefficient that has values. `Function` adds what users do with one."""

    def __init__(self, field: Field) -> None:
        super().__init__(field.V)
        self._field = field


def field_of(coefficient: FieldCoefficient) -> Field:
    """Return the values behind a coefficient."""
    return coefficient._field


class NearestValues(Field):
    """A field of a quadrature element, with the value of the nearest point everywhere."""

    def __init__(self, field: Field) -> None:
        super().__init__(field.V)
        self._whole = field

    def at(self, sample: Sample, component: int, axes: tuple[int, ...]) -> Floats:
        part, row, _ = self.V.element.storage[component]
        element = self.V.element.parts[part]
        if axes or not element.is_quadrature:
            return self._whole.at(sample, component, axes)
        values = sample.rows(FieldDofs(self._whole, part))[:, row]
        return values[:, element.on(sample.patch.block.cell).nearest(sample.X)]
