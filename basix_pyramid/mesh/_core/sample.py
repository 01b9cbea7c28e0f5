"""The geometry of many cells, and any basis on them, at reference points."""

import functools
from collections.abc import Callable, Iterable, Iterator

import basix
import numpy as np
import ufl
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._arrays import chunks, cofactors
from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats
from basix_pyramid.elements._internal import (
    derivative_of,
    outward_normals,
    rounded_table,
    rule,
    sub_entities,
)
from basix_pyramid.mesh._core.coordinate_maps import (
    affine_jacobians,
    from_nearest_nodes,
    node_offsets,
)
from basix_pyramid.mesh._core.patches import Patch

#: Gives an array with a row for each cell of a patch.
type CellData = Callable[[Patch], np.ndarray]
#: Basis functions at the points of a sample, by the identity of the element and the order.
type Tables = dict[tuple[int, int], Floats]


class Sample:
    """Some cells or exterior facets, with reference points. All routes read the geometry here.

    Values are arrays that broadcast to `shape`, which is (cells, points). One that is the same at
    all points of a cell has the shape (cells, 1).

    Args:
        patch: The cells or facets.
        X: The points in the reference cell, with shape (points, 3).
        paired: Whether each cell has one of the points, instead of all.
        affine: The caller's promise that the cells are affine.
        tables: Where to keep tables, for other samples that have the same points.
    """

    def __init__(
        self,
        patch: Patch,
        X: Floats,
        paired: bool = False,
        affine: bool = False,
        tables: Tables | None = None,
    ) -> None:
        self.patch = patch
        self.X = X
        self.shape = (patch.size, 1 if paired else len(X))
        self.is_affine = affine or patch.block.is_always_affine
        self.on_facets = patch.facet is not None
        self._paired = paired
        self._tables = {} if tables is None else tables
        self._rows: dict[CellData, np.ndarray] = {}

    def rows(self, datum: CellData) -> np.ndarray:
        """Return some data of the cells, which are gathered only once."""
        if datum not in self._rows:
            self._rows[datum] = self.gather(datum)
        return self._rows[datum]

    def gather(self, datum: CellData) -> np.ndarray:
        """Do the work of `rows`."""
        return datum(self.patch)

    def per_cell(self, size: CellData) -> Floats:
        """Return a measure of each cell that depends on its nodes alone."""
        return size(self.patch)[:, None]

    def per_facet(self, size: CellData) -> Floats:
        """Return a measure of each facet."""
        self._check_on_facets()
        return size(self.patch)[:, None]

    def table(self, element: FiniteElement, axes: tuple[int, ...] = (), entry: int = 0) -> Floats:
        """Return a reference derivative of one component of a basis, as (functions, points)."""
        key = (id(element), len(axes))
        if key not in self._tables:
            table = rounded_table(element, len(axes), self.X)
            # The axes become (derivatives, entries, functions, points).
            self._tables[key] = np.ascontiguousarray(table.transpose(0, 3, 2, 1))
        return derivative_of(element, self._tables[key], axes, entry)

    def combine(
        self, element: FiniteElement, dofs: Floats, axes: tuple[int, ...], entry: int = 0
    ) -> Floats:
        """Return the same of functions whose DOFs have the shape (..., cells, basis functions)."""
        table = self.table(element, axes, entry)
        if self._paired:
            return np.einsum("...cn,nc->...c", dofs, table)[..., None]
        return dofs @ table

    @functools.cached_property
    def _offsets(self) -> Floats:
        return node_offsets(self.rows(Patch.nodes))

    def coordinate(self, i: int, axes: tuple[int, ...] = ()) -> Floats:
        """Return a coordinate, differentiated along some reference axes."""
        element = self.patch.block.element
        if len(axes) == 1:
            return self.jacobian[i, axes[0]]
        if axes:
            return self.combine(element, self._offsets[i], axes)
        nodes = self.rows(Patch.nodes)[:, :, i]
        if self.patch.facet is not None:
            return from_nearest_nodes(self.table(element), nodes)
        values = self.combine(element, self._offsets[i], ())
        values += nodes[:, :1]
        return values

    @functools.cached_property
    def x(self) -> Floats:
        """The points in space, with shape (3, cells, points)."""
        return np.array([self.coordinate(i) for i in range(3)])

    @functools.cached_property
    def jacobian(self) -> Floats:
        """dx_i / dX_j, with the axes i and j first."""
        block = self.patch.block
        if self.is_affine:
            return affine_jacobians(block.cell, self.rows(Patch.nodes))[..., None]
        columns = [self.combine(block.element, self._offsets, (j,)) for j in range(3)]
        return np.stack(np.broadcast_arrays(*columns), axis=1)

    @functools.cached_property
    def cofactors(self) -> tuple[Floats, Floats]:
        """The cofactors C of the Jacobian, and its determinant: its inverse is C^T / det."""
        return cofactors(self.jacobian)

    def reference_normals(self) -> Floats:
        """Return `facet_normals` of the facets, with the axis of the components first."""
        self._check_on_facets()
        return facet_normals(self.patch.block.cell)[self.patch.facet, :, None, None]

    @functools.cached_property
    def _area_vectors(self) -> tuple[list[Floats], Floats]:
        """By Nanson's formula, ± the normal times the area element, and that element."""
        C, _ = self.cofactors
        n = self.reference_normals()
        vectors = [row[0] * n[0] + row[1] * n[1] + row[2] * n[2] for row in C]
        return vectors, np.sqrt(vectors[0] ** 2 + vectors[1] ** 2 + vectors[2] ** 2)

    @functools.cached_property
    def normal(self) -> Floats:
        """The unit outward normal, with the axis of the components first."""
        vectors, areas = self._area_vectors
        signed = np.copysign(areas, self.cofactors[1])  # A cell may be mirrored.
        return np.stack([component / signed for component in vectors])

    @functools.cached_property
    def scale(self) -> Floats:
        """The volume, or the area, in space for each unit of it in the reference shape."""
        return self._area_vectors[1] if self.on_facets else np.abs(self.cofactors[1])

    def pull_back(self, piola: ufl.AbstractPullback, values: Floats) -> Floats:
        """Take vectors of shape (3, ..., cells, points) to the reference cell by a Piola map."""
        matrices = self.jacobian if piola == ufl.covariant_piola else self.cofactors[0]
        return np.einsum("ij...,i...->j...", matrices, values)

    def push_forward(self, piola: ufl.AbstractPullback, values: Floats) -> Floats:
        """Undo `pull_back`."""
        C, det = self.cofactors
        matrices = C if piola == ufl.covariant_piola else self.jacobian
        return np.einsum("ij...,j...->i...", matrices / det, values)

    def _check_on_facets(self) -> None:
        if not self.on_facets:
            raise InputError("FacetNormal and FacetArea have no value inside a cell")


@functools.cache
def facet_normals(cell: CellType) -> Floats:
    """Return each facet's outward normal, as long as the facet is larger than its reference."""
    corners = [basix.geometry(cell)[vertices] for vertices in sub_entities(cell, 2)]
    stretches = [np.linalg.norm(np.cross(x[1] - x[0], x[2] - x[0])) for x in corners]
    return outward_normals(cell) * np.array(stretches)[:, None]


def samples(patch: Patch, X: Floats, affine: bool = False) -> Iterator[tuple[slice, Sample]]:
    """Go through a patch in parts that fit in the cache. `affine` is the caller's promise."""
    tables: Tables = {}
    for part in chunks(patch.size, len(X)):
        yield part, Sample(patch.part(part), X, affine=affine, tables=tables)


def quadrature_samples(patches: Iterable[Patch], degree: int) -> Iterator[tuple[Sample, Floats]]:
    """Go through the quadrature points of some patches, with their weights in space."""
    for patch in patches:
        points, weights = rule(patch.shape, degree)
        for _, sample in samples(patch, patch.in_cell(points)):
            yield sample, sample.scale * weights
