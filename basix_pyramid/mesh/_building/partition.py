"""Which rank gets which cells."""

from mpi4py import MPI

import numpy as np
from basix import CellType
from dolfinx.mesh import GhostMode

from basix_pyramid._backend import cpp
from basix_pyramid._backend.cpp import Graph, Partitioner
from basix_pyramid._types import Bools, Ints

#: Roughly what a solve spends on each cell type, in tetrahedra.
_COSTS = {CellType.tetrahedron: 1, CellType.pyramid: 3, CellType.prism: 2, CellType.hexahedron: 4}
#: A cell type is shared out on its own if it has this share of the cost, and so many cells a rank.
_SHARE = 0.1
_CELLS = 200


def partitioner_for(comm: MPI.Comm, ghost_mode: GhostMode = GhostMode.none) -> Partitioner | None:
    """Return the default partitioner. One rank needs none."""
    return cpp.cell_partitioner(ghost_mode, _choose_ranks) if comm.size > 1 else None


def _choose_ranks(comm: MPI.Comm, graph: Graph, cells: list[CellType], counts: list[int]) -> Ints:
    """Give each rank an equal share of each cell type that matters. Collective.

    Weights would not do. What a hexahedron costs in tetrahedra ranges from 2 to 8, with the degree
    and from one step of a solve to the next, and ranks wait for each other after each step.
    """
    totals = comm.allreduce(np.array(counts))
    costs = totals * [_COSTS[cell] for cell in cells]
    major = np.flatnonzero((costs >= _SHARE * costs.sum()) & (totals >= _CELLS * comm.size))
    if len(major) < 2:
        return cpp.partition_graph(comm, graph)
    # The other types go with the one whose cells cost most.
    kinds = np.repeat([k if k in major else major[-1] for k in range(len(cells))], counts)
    ranks = np.full(len(kinds), -1)
    for kind in major:
        chosen = kinds == kind
        ranks[chosen] = _matched(
            comm.size, graph, chosen, cpp.partition_graph(comm, _among(graph, chosen)), ranks
        )
    return ranks


def _among(graph: Graph, chosen: Bools) -> Graph:
    """Return the graph of some nodes."""
    kept = chosen[graph.sources()] & chosen[graph.targets]
    starts = np.append(0, kept.cumsum())[graph.starts]
    return Graph(starts[np.append(chosen, True)], (chosen.cumsum() - 1)[graph.targets[kept]])


def _matched(size: int, graph: Graph, chosen: Bools, parts: Ints, ranks: Ints) -> Ints:
    """Give each part of the chosen cells a rank, if it can the one whose cells it touches most."""
    sources = graph.sources()
    touching = chosen[sources] & (ranks[graph.targets] >= 0)
    own = parts[(chosen.cumsum() - 1)[sources[touching]]].astype(np.int64)
    pairs, faces = np.unique(own * size + ranks[graph.targets[touching]], return_counts=True)
    homes = np.full(size, -1)
    free = np.ones(size, bool)
    for part, rank in zip(*np.divmod(pairs[np.argsort(-faces)], size), strict=True):
        if homes[part] < 0 and free[rank]:
            homes[part] = rank
            free[rank] = False
    homes[homes < 0] = np.flatnonzero(free)
    return homes[parts]
