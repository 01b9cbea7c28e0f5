"""Arrays that are spread over the ranks, as one of DOLFINx's index maps lays them out."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

from basix_pyramid._arrays import fingerprints
from basix_pyramid._types import Bools, Floats, Ints

type Layout = tuple[IndexMap, int]  # An index map and its block size.


def local_size(index_map: IndexMap) -> int:
    """Return the number of indices on this rank, ghosts included."""
    return index_map.size_local + index_map.num_ghosts


def global_indices(index_map: IndexMap) -> Ints:
    """Return the global number of each index on this rank."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def shared_sum(index_map: IndexMap, values: Floats) -> Floats:
    """Add up what the ranks hold for each shared index, and give each of them the sum."""
    if index_map.comm.size == 1:
        return values
    vector = la.vector(index_map, int(np.prod(values.shape[1:])))
    vector.array[:] = values.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape).copy()


def shared_any(index_map: IndexMap, marked: Bools) -> Bools:
    """Mark each index that any rank has marked."""
    return shared_sum(index_map, marked.astype(float)) > 0


class Stack(NamedTuple):
    """Several layouts as one. A rank has the owned indices of all of them, and then their ghosts.

    Attributes:
        owned: The number of indices that this rank owns.
        ghosts: The global numbers of its other indices.
        owners: The ranks that own those.
        starts: Where the owned indices of each layout start, then where the ghosts of each start,
            and then the end.
    """

    owned: int
    ghosts: Ints
    owners: Ints
    starts: Ints

    def indices(self) -> list[Ints]:
        """Return, for each layout, where its local indices are in the stack."""
        runs = np.split(np.arange(self.starts[-1], dtype=np.int32), self.starts[1:-1])
        count = len(runs) // 2
        return [np.concatenate(runs[k::count]) for k in range(count)]

    def index_map(self, comm: MPI.Comm) -> IndexMap:
        """Return the stack as an index map. Collective."""
        return IndexMap(comm, self.owned, self.ghosts, self.owners, _MESSAGE_TAG)


#: DOLFINx wants a tag for the messages by which ranks find their neighbours.
_MESSAGE_TAG = 1101


def stack(layouts: Sequence[Layout]) -> Stack:
    """Join layouts, with each block unrolled into single indices. Collective."""
    comm = layouts[0][0].comm
    owned = np.array([m.size_local * bs for m, bs in layouts])
    sizes = np.empty((comm.size, len(layouts)), owned.dtype)
    comm.Allgather(owned, sizes)
    # By how much the first global index of each rank and layout moves.
    shifts = sizes.cumsum().reshape(sizes.shape) - sizes.cumsum(axis=0)
    ghosts = [
        ((bs * m.ghosts + shifts[m.owners, k])[:, None] + np.arange(bs)).ravel()
        for k, (m, bs) in enumerate(layouts)
    ]
    owners = np.concatenate([m.owners.repeat(bs) for m, bs in layouts])
    starts = np.cumsum([0, *owned, *map(len, ghosts)])
    return Stack(int(owned.sum()), np.concatenate(ghosts), owners, starts)


def new_index_map(comm: MPI.Comm, owned: int, ghosts: Ints) -> IndexMap:
    """Return the layout with so many indices on this rank, and some global ones. Collective."""
    sizes = np.empty(comm.size, np.int64)
    comm.Allgather(np.array([owned], np.int64), sizes)
    owners = np.searchsorted(sizes.cumsum(), ghosts, side="right").astype(np.int32)
    return IndexMap(comm, owned, ghosts, owners, _MESSAGE_TAG)


def with_more_ghosts(index_map: IndexMap, wanted: Ints) -> IndexMap:
    """Return the layout with those global indices that it lacks as its last ghosts. Collective."""
    ghosts = np.concatenate([index_map.ghosts, np.setdiff1d(wanted, global_indices(index_map))])
    return new_index_map(index_map.comm, index_map.size_local, ghosts)


class Meeting:
    """Lets the ranks that have the same key agree on a value, at the rank that the key names.

    Args:
        comm: The ranks. Collective.
        keys: This rank's, which are distinct.
    """

    def __init__(self, comm: MPI.Comm, keys: Ints) -> None:
        self._comm = comm
        places = fingerprints(keys) % np.uint64(comm.size)
        self._shares = [np.flatnonzero(places == rank) for rank in range(comm.size)]
        received = comm.alltoall([keys[share] for share in self._shares])
        self._ends = np.cumsum([len(part) for part in received])[:-1]
        self._groups = np.unique(np.concatenate(received), return_inverse=True)[1]

    def greatest(self, values: Ints) -> Ints:
        """Return for each key the greatest value of any rank. None is negative. Collective."""
        received = np.concatenate(self._comm.alltoall([values[share] for share in self._shares]))
        best = np.zeros_like(received)
        np.maximum.at(best, self._groups, received)
        answers = self._comm.alltoall(np.split(best[self._groups], self._ends))
        result = np.empty_like(values)
        result[np.concatenate(self._shares)] = np.concatenate(answers)
        return result
