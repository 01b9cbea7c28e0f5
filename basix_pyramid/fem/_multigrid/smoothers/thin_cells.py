"""Finding the thin cells of a mesh, on which Jacobi's method stalls."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from basix import CellType

from basix_pyramid._arrays import joined_by_rows
from basix_pyramid._backend.index_maps import local_size, shared_any
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import affine_vertices, sub_entities
from basix_pyramid.fem._multigrid.library import multigrid_c
from basix_pyramid.fem._spaces.numbering import Numbering
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of, numbering_of
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Block, blocks_of, cell_entities

#: An edge is short if a cell has it and one that is this many times as long.
_SHORT = 7.0
#: Below this ratio in the whole mesh, the iterations that blocks save cost less than the blocks.
_WORTHWHILE = 12.0
#: A sliver is this many times flatter than the lengths of its edges explain.
_FLAT = 20.0
#: Slivers get blocks only where no more than so many of them hang together.
_CLUSTER = 24
#: Flat pyramids get them too, unless they are more than this share of the cells.
_LAYER = 0.1

#: In the pattern of a cell, this bit says that it is a sliver, and bit i that edge i is short.
SLIVER = 1 << 12


class ThinCells(NamedTuple):
    """The pattern of each cell, block by block, and the greatest ratio of a length to a height."""

    patterns: list[Ints]
    aspect: float


def thin_cells(V: FunctionSpace) -> ThinCells | None:
    """Find the thin cells of a space's mesh, unless they are not worth any care. Collective.

    Above degree 1, all cells at an edge agree on whether it is short.
    """
    mesh = mesh_of(V)
    shorts, aspects, flatness = zip(*map(_measure, blocks_of(mesh)), strict=True)
    slivers = _affordable(mesh, [ratios > _FLAT for ratios in flatness])
    worst = np.array(
        [
            max(ratios.max(initial=0) for ratios in aspects),
            max(
                ratios[chosen].max(initial=0)
                for ratios, chosen in zip(flatness, slivers, strict=True)
            ),
        ]
    )
    mesh.comm.Allreduce(MPI.IN_PLACE, worst, MPI.MAX)
    if worst[0] <= _WORTHWHILE and not worst[1]:
        return None
    if worst[0] <= _WORTHWHILE:
        shorts = tuple(0 * bits for bits in shorts)
    elif V.element.degree > 1:
        _agree(numbering_of(V), shorts)
    patterns = [bits + SLIVER * chosen for bits, chosen in zip(shorts, slivers, strict=True)]
    return ThinCells(patterns, float(worst.max()))


def _measure(block: Block) -> tuple[Ints, Floats, Floats]:
    """Return the short edges, the aspect and the flatness of each cell, as in `kernels.c`."""
    nodes = np.ascontiguousarray(block.cell_nodes)
    ends = np.array(sub_entities(block.cell, 1), np.int32)
    corners = np.array(affine_vertices(block.cell), np.int32)
    results = np.empty(block.size, np.int32), np.empty(block.size), np.empty(block.size)
    multigrid_c().measure_cells(
        *nodes.shape, nodes, block.geometry.x, len(ends), ends, corners, _SHORT, *results
    )
    if block.cell not in (CellType.tetrahedron, CellType.pyramid):
        results[2][:] = 0  # One corner says little of the others, and the block would be large.
    if block.cell == CellType.pyramid:
        # If only edges to the apex are short, the base holds more functions than can pass evenly.
        to_apex = sum(1 << k for k, edge in enumerate(ends) if 4 in edge)
        np.copyto(results[2], results[1], where=(results[0] > 0) & (results[0] & ~to_apex == 0))
    return results


def _affordable(mesh: Mesh, flagged: list[Bools]) -> list[Bools]:
    """Keep the flags of cells in small clusters, and of pyramids few enough for a layer."""
    tables = [v[chosen] for v, chosen in zip(cell_entities(mesh.topology, 0), flagged, strict=True)]
    if any(map(len, tables)):
        labels = joined_by_rows(local_size(mesh.topology.index_map(0)), tables)
        sizes = np.bincount(np.concatenate([labels[table[:, 0]] for table in tables]))
        for block, chosen, table in zip(blocks_of(mesh), flagged, tables, strict=True):
            if block.cell != CellType.pyramid or len(table) > _LAYER * sum(map(len, flagged)):
                chosen[chosen.copy()] = sizes[labels[table[:, 0]]] <= _CLUSTER
    return flagged


def _agree(numbering: Numbering, shorts: Sequence[Ints]) -> None:
    """Make an edge short in all its cells if it is in one. Its DOFs stand for it."""
    marked = np.zeros(numbering.size, bool)
    blocks = list(zip(numbering.elements, numbering.cell_dofs, shorts, strict=True))
    for element, dofs, bits in blocks:
        for edge, local in enumerate(element.entity_dofs[1]):
            marked[dofs[np.flatnonzero(bits & 1 << edge)[:, None], local]] = True
    marked = shared_any(numbering.index_map, marked)
    for element, dofs, bits in blocks:
        for edge, local in enumerate(element.entity_dofs[1]):
            bits |= marked[dofs[:, local[0]]].astype(np.int32) << edge
