"""The sample of the cells on one side of some interior facets."""

import functools
from collections.abc import Callable

import numpy as np
from basix.finite_element import FiniteElement

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._backend.c_library import load_c
from basix_pyramid._types import Floats
from basix_pyramid.fem._interior_facets.halo import Fetched
from basix_pyramid.fem._interior_facets.pairs import STATES, Side
from basix_pyramid.fem._interior_facets.tables import FACETS_C, table_in_fours
from basix_pyramid.fem._quadrature.rules import QuadratureRule
from basix_pyramid.mesh._internal import Block, CellData, Patch, Sample, facet_normals, until_moved


@until_moved
def of_all_cells(block: Block, datum: CellData) -> Floats:
    """Return a datum that depends on the nodes alone. Each cell needs it for several facets."""
    return datum(Patch.whole(block))


class InteriorFacetSample(Sample):
    """A sample in which each cell has the rule's points on a facet of its own, in its own view.

    Arrays have the shapes that any sample gives, but in memory the facets are their last axis,
    since NumPy is slow along a short one.

    Args:
        side: The cells, and their views.
        rule: The rule.
        affine: Whether all cells are affine.
        fetched: The data of borrowed cells.
        kept: Does what `of_all_cells` does.
    """

    def __init__(
        self,
        side: Side,
        rule: QuadratureRule,
        affine: bool,
        fetched: Fetched,
        kept: Callable[[Block, CellData], Floats],
    ) -> None:
        super().__init__(side.patch, rule.arrays()[0], affine=affine)
        self.on_facets = True
        self._side = side
        self._rule = rule
        self._fetched = fetched
        self._kept = kept

    def gather(self, datum: CellData) -> np.ndarray:
        return self._side.rows(datum, self._fetched)

    def per_cell(self, size: CellData) -> Floats:
        if self._side.is_borrowed:
            return self.rows(size)[:, None]
        return self._kept(self.patch.block, size).take(self.patch.cells, axis=0)[:, None]

    def per_facet(self, size: CellData) -> Floats:
        """Do so for a side that is not borrowed."""
        values = np.empty(self.patch.size)
        for facet, rows in rows_by_value(self._side.views // STATES):
            values[rows] = size(self.patch.part(rows)._replace(facet=facet))
        return values[:, None]

    def combine(
        self, element: FiniteElement, dofs: Floats, axes: tuple[int, ...], entry: int = 0
    ) -> Floats:
        points, table = table_in_fours(element, self._rule, entry, axes)
        facets, size = dofs.shape[-2:]
        values = np.empty((*dofs.shape[:-2], points, facets))
        for index in np.ndindex(dofs.shape[:-2]):
            own = np.ascontiguousarray(dofs[index])
            load_c(FACETS_C).combine(
                facets, size, points, table, self._side.views, own, values[index]
            )
        return values.swapaxes(-1, -2)

    @functools.cached_property
    def cofactors(self) -> tuple[Floats, Floats]:
        if self.is_affine and not self._side.is_borrowed:
            entries = np.ascontiguousarray(self.per_cell(_affine_cofactors).T)
        else:
            element = self.patch.block.element
            points, table = table_in_fours(element, self._rule, 0, (0,), (1,), (2,))
            nodes = self.rows(Patch.nodes)
            entries = np.empty((10, points, len(nodes)))
            views = self._side.views
            load_c(FACETS_C).cofactors(
                len(nodes), element.dim, points, table, views, nodes, entries
            )
        # From (10, points, facets).
        return entries[:9].reshape(3, 3, *entries.shape[1:]).swapaxes(2, 3), entries[9].T

    def reference_normals(self) -> Floats:
        normals = facet_normals(self.patch.block.cell).T  # (3, facets of the cell)
        return normals.take(self._side.views // STATES, axis=1)[:, :, None]


def _affine_cofactors(patch: Patch) -> Floats:
    """Return a row for each cell: the nine cofactors, and the determinant."""
    C, det = Sample(patch, np.zeros((1, 3)), affine=True).cofactors
    return np.column_stack([*C.reshape(9, -1), det])
