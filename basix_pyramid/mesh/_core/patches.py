"""Patches: the sets of cells, or of facets, that one kernel or one array operation works on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from basix import CellType

from basix_pyramid._arrays import set_keys
from basix_pyramid._backend.index_maps import shared_sum
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import embed, sub_entities, sub_entity_types
from basix_pyramid.mesh._core.block import Block
from basix_pyramid.mesh._core.mesh import Mesh, blocks_of
from basix_pyramid.mesh._core.topology import cell_entities, exterior_mask


class Patch(NamedTuple):
    """Some cells of one block, or the same local facet of each of them."""

    block: Block
    cells: Ints
    facet: int | None = None

    @property
    def size(self) -> int:
        return len(self.cells)

    def part(self, which: slice | Ints | Bools) -> Patch:
        """Return some of the cells."""
        return Patch(self.block, self.cells[which], self.facet)

    @classmethod
    def whole(cls, block: Block) -> Patch:
        """Return the cells of a block, with its ghosts."""
        return cls(block, np.arange(block.size))

    @property
    def shape(self) -> CellType:
        """That of the cells, or of their facets."""
        cell = self.block.cell
        return cell if self.facet is None else sub_entity_types(cell, 2)[self.facet]

    def in_cell(self, points: Floats) -> Floats:
        """Take points of the reference `shape` to the reference cell."""
        return points if self.facet is None else embed(self.block.cell, 2, self.facet, points)

    def nodes(self) -> Floats:
        """Return the coordinates of the cells' nodes, with shape (cells, nodes, 3)."""
        return self.block.nodes(self.cells)

    def by_affinity(self) -> list[tuple[Patch, bool]]:
        """Split off the affine cells, and say of each part whether it has those."""
        affine = self.block.affine_mask()[self.cells]
        if affine.all() or not affine.any():
            return [(self, bool(affine.all()))]
        return [(self.part(affine), True), (self.part(~affine), False)]


def split_cells(mesh: Mesh, cells: Ints) -> Iterator[tuple[Patch, Ints]]:
    """Sort cells into blocks. Each patch comes with the indices of its cells in the input."""
    for block in blocks_of(mesh):
        rows = np.full(len(cells), -1)
        # The owned cells of a block have consecutive numbers, and so do its ghosts.
        for start, end in ((0, block.num_owned), (block.num_owned, block.size)):
            if end > start:
                shifted = cells - (block.numbers[start] - start)
                rows = np.where((shifted >= start) & (shifted < end), shifted, rows)
        if len(indices := np.flatnonzero(rows >= 0)):
            yield Patch(block, rows[indices]), indices


def cell_patches(mesh: Mesh, marked: Bools | None = None) -> list[Patch]:
    """Return the owned cells, or those of them that are marked."""
    patches = [Patch(block, np.arange(block.num_owned)) for block in blocks_of(mesh)]
    if marked is not None:
        patches = [p.part(marked[p.block.numbers[p.cells]]) for p in patches]
    return [patch for patch in patches if len(patch.cells)]


def boundary_patches(mesh: Mesh, marked: Bools | None = None) -> list[Patch]:
    """Return the exterior facets of owned cells, or those of them that are marked."""
    exterior = exterior_mask(mesh.topology)
    return facet_patches(mesh, exterior if marked is None else exterior & marked)


def facet_patches(mesh: Mesh, chosen: Bools) -> list[Patch]:
    """Return the chosen facets, once for each owned cell that has them."""
    return [
        Patch(block, np.flatnonzero(column), facet)
        for block, facets in zip(blocks_of(mesh), cell_entities(mesh.topology, 2), strict=True)
        for facet, column in enumerate(chosen[facets[: block.num_owned]].T)
        if column.any()
    ]


def facets_of(mesh: Mesh, patch: Patch) -> Ints:
    """Return the numbers of a patch's facets."""
    return cell_entities(mesh.topology, 2)[patch.block.index][patch.cells, patch.facet]


def outer_patches(mesh: Mesh) -> list[Patch]:
    """Return the facets that can be seen: the exterior, and a periodic cell's walls. Collective."""
    is_outer = exterior_mask(mesh.topology)
    if mesh.topology.is_periodic:  # The two sides of a wall's facet have different nodes.
        keys, sums = np.zeros((2, len(is_outer)))
        for patch in facet_patches(mesh, ~is_outer):
            nodes = patch.block.cell_nodes[patch.cells][
                :, sub_entities(patch.block.cell, 2)[patch.facet or 0]
            ]
            keys[facets_of(mesh, patch)] = own = (
                set_keys(mesh.geometry.input_global_indices[nodes]) >> 16
            )
            np.add.at(sums, facets_of(mesh, patch), own)
        is_outer = is_outer | (shared_sum(mesh.topology.index_map(2), sums) != 2 * keys)
    return facet_patches(mesh, is_outer)
