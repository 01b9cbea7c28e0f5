"""The hierarchy of p-multigrid: spaces of falling degree, and the embedding of each in the next."""

from collections.abc import Iterator

import numpy as np
import numpy.typing as npt

from basix_pyramid._backend.index_maps import shared_any
from basix_pyramid._types import Bools, Floats
from basix_pyramid.fem._matrix_free import panels
from basix_pyramid.fem._matrix_free.products import Sweeps
from basix_pyramid.fem._matrix_free.sweep import Dofs, Sweep, batched
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of, numbering_of, space_at_degree
from basix_pyramid.mesh._internal import Patch, blocks_of


def coarser_spaces(V: FunctionSpace) -> list[FunctionSpace]:
    """Return V, and the same family at half the degree, again and again, down to degree 1."""
    spaces = [V]
    while (degree := spaces[-1].element.degree) > 1:
        spaces.append(space_at_degree(V, degree // 2))
    return spaces


def embedding(coarse: FunctionSpace, fine: FunctionSpace) -> Iterator[tuple[Patch, Floats, Bools]]:
    """Yield the embedding of one space in another, cell by cell.

    Yields:
        The cells of a block; the matrix (fine, coarse) between the local bases; and which fine
        DOFs of each cell are that cell's to set. Each owned DOF is set by exactly one cell.
    """
    for block, own in zip(blocks_of(mesh_of(fine)), numbering_of(fine).setters(), strict=True):
        if block.size:
            target = fine.element.on(block.cell)
            source = coarse.element.on(block.cell)
            matrix = target.interpolation_matrix @ source.tabulate(0, target.points)[0, :, :, 0]
            matrix[np.abs(matrix) < 1e-11] = 0
            yield Patch.whole(block), matrix, own


def coarse_fixed(coarse: FunctionSpace, fine: FunctionSpace, fixed: Bools) -> Bools:
    """Mark the coarse DOFs that lie on an entity whose fine DOFs are fixed. Collective."""
    bs = fine.dofmap.index_map_bs
    result = np.zeros((numbering_of(coarse).size, bs), bool)
    for block in blocks_of(mesh_of(fine)):
        pairs = [
            (low, high[0])
            for dim in range(4)
            for lows, high in zip(
                coarse.element.on(block.cell).entity_dofs[dim],
                fine.element.on(block.cell).entity_dofs[dim],
                strict=True,
            )
            for low in lows
        ]
        low, high = np.transpose(pairs)
        source = numbering_of(fine).cell_dofs[block.index][:, high]
        result[numbering_of(coarse).cell_dofs[block.index][:, low]] = fixed.reshape(-1, bs)[source]
    return shared_any(numbering_of(coarse).index_map, result).ravel()


def transfers(
    coarse: FunctionSpace, fine: FunctionSpace, dtype: npt.DTypeLike
) -> tuple[Sweeps, Sweeps]:
    """Return the embedding of the coarse space in the fine one, and its transpose."""
    bs = fine.dofmap.index_map_bs
    prolong = []
    restrict = []
    for patch, matrix, own in embedding(coarse, fine):
        index = patch.block.index
        cells = batched(patch.cells[own.any(axis=1)])
        (m, n) = matrix.shape
        low = Dofs(numbering_of(coarse).cell_dofs[index], numbering_of(coarse).signs[index])
        # A sign of zero keeps a cell away from the DOFs that another cell sets.
        high = Dofs(numbering_of(fine).cell_dofs[index], numbering_of(fine).signs_on(patch) * own)
        up = panels.stages(matrix, n + np.arange(m), np.arange(n))
        down = panels.transposed(panels.stages(matrix, np.arange(m), m + np.arange(n)))
        prolong.append(Sweep(dtype, cells, (low, high), panels.encode(n, up), bs))
        restrict.append(Sweep(dtype, cells, (high, low), panels.encode(m, down), bs))
    return Sweeps(prolong, mesh_of(fine).comm), Sweeps(restrict, mesh_of(fine).comm)
