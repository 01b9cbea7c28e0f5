"""The cells of other ranks that lie across this rank's facets, where it has no ghost cells."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from basix_pyramid._types import Floats, Ints
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import CellData, Patch, blocks_of

#: The arrays of some data for the halo's cells of each type.
type Fetched = dict[CellData, list[np.ndarray]]


class Halo:
    """Cells that are lent to other ranks, and borrowed from them. Collective.

    Nothing of a borrowed cell is kept: what is needed of it is fetched each time. A cell is lent
    once for each facet. Those of one type that a rank borrows are in the order of their owners.

    Args:
        mesh: The mesh.
        lent: For each rank and each block, the cells that it gets from this one.

    Attributes:
        exists: Whether any rank borrows a cell. If none does, no method communicates.
        sizes: How many cells of each type this rank borrows.
    """

    def __init__(self, mesh: Mesh, lent: list[list[Ints]]) -> None:
        self._lent = lent
        self._counts = np.array(mesh.comm.alltoall([[*map(len, cells)] for cells in lent]))
        self.sizes: Ints = self._counts.sum(axis=0)
        self.exists = bool(mesh.comm.allreduce(int(self.sizes.sum())))

    def fetch(self, mesh: Mesh, data: Iterable[CellData]) -> Fetched:
        """Return data of the borrowed cells. All ranks must ask for the same, in the same order."""
        if not self.exists:
            return {}
        wanted = list(data)
        sent = [
            [
                [datum(p) if len(p.cells) else None for p in self._patches(mesh, rank)]
                for datum in wanted
            ]
            for rank in range(mesh.comm.size)
        ]
        received = mesh.comm.alltoall(sent)
        return {
            datum: [_joined(parts) for parts in zip(*by_rank, strict=True)]
            for datum, *by_rank in zip(wanted, *received, strict=True)
        }

    def give_back(self, mesh: Mesh, rows: Sequence[Floats]) -> Iterator[tuple[Patch, Floats]]:
        """Send a row for each borrowed cell to its owner, and yield those for the lent ones."""
        if self.exists:
            ends = self._counts.cumsum(axis=0)[:-1].T
            shares = [np.split(array, own) for array, own in zip(rows, ends, strict=True)]
            for rank, arrays in enumerate(mesh.comm.alltoall(list(zip(*shares, strict=True)))):
                for patch, array in zip(self._patches(mesh, rank), arrays, strict=True):
                    if len(patch.cells):
                        yield patch, array

    def _patches(self, mesh: Mesh, rank: int) -> list[Patch]:
        return list(map(Patch, blocks_of(mesh), self._lent[rank], strict=True))


def _joined(arrays: Iterable[np.ndarray | None]) -> np.ndarray:
    return np.concatenate([array for array in arrays if array is not None] or [np.zeros(0)])
