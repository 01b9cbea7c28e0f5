"""Symmetric sparse matrices from the entries of cells: the Python side of `sparse.c`."""

from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_pyramid._backend.c_library import load_c
from basix_pyramid._backend.lifetimes import lasting_comm
from basix_pyramid._types import Floats, Ints

_SOURCE = Path(__file__).with_name("sparse.c")


class Rows(NamedTuple):
    """Compressed sparse rows."""

    starts: Ints
    indices: Ints
    data: Floats

    def trimmed(self) -> Rows:
        """Return the rows without the room that they have not used."""
        return Rows(self.starts, self.indices[: self.starts[-1]], self.data[: self.starts[-1]])


class SymmetricSum:
    """This rank's share of a symmetric matrix, in local indices.

    Args:
        diagonal: The diagonal of the whole matrix, on all local indices.
        room: The most entries that will be added.
    """

    def __init__(self, diagonal: Floats, room: int) -> None:
        self.diagonal = diagonal
        self._roots = np.sqrt(np.abs(diagonal))
        self._library = load_c(_SOURCE)
        self._lists = [np.empty(room, dtype) for dtype in (np.int32, np.int32, float)]
        self._count = 0

    def add(self, indices: Ints, i: Ints, j: Ints, values: Floats) -> None:
        """Add the entries (i, j) of some cells, which are off the diagonal, and their mirrors.

        Args:
            indices: The indices of each cell. Entries with a negative one are left out.
            i: The row of each entry in a cell's matrix.
            j: The column of each.
            values: The entries of each cell.
        """
        lists = [array[self._count :] for array in self._lists]
        assert len(lists[0]) >= values.size
        pairs = len(i), i.astype(np.int32), j.astype(np.int32)
        self._count += self._library.list_entries(
            *indices.shape, indices, *pairs, values, self._roots, *lists
        )

    def rows(self, owned: int) -> Rows:
        """Return the sum, with the diagonal in the first rows alone. It can be called once."""
        size = len(self.diagonal)
        work = np.empty(size, np.int64)
        upper = _room(size, self._count)
        self._library.sum_entries(size, self._count, *self._lists, *upper, work)
        del self._lists
        whole = _room(size, 2 * upper.starts[-1] + size)
        diagonal = np.where(np.arange(size) < owned, self.diagonal, 0)
        self._library.mirror(size, *upper, diagonal, *whole, work)
        return whole


def _room(rows: int, entries: int) -> Rows:
    return Rows(np.zeros(rows + 1, np.int64), np.empty(entries, np.int32), np.empty(entries))


def petsc_rows(comm: MPI.Comm, rows: Rows, columns: int, bs: int = 1) -> PETSc.Mat:
    """Return the matrix of each rank's own rows, with global columns, `columns` of them its own."""
    sizes = ((len(rows.starts) - 1, None), (columns, None))
    starts, indices, data = rows.trimmed()
    csr = (
        starts.astype(PETSc.IntType, copy=False),
        indices.astype(PETSc.IntType, copy=False),
        data,
    )
    return PETSc.Mat().createAIJ(sizes, bs, csr=csr, comm=lasting_comm(comm))


def petsc_sum(comm: MPI.Comm, rows: Rows, numbers: Ints, owned: int, bs: int = 1) -> PETSc.Mat:
    """Add up the shares of all ranks. Collective.

    Args:
        comm: The ranks.
        rows: This rank's share, in local indices.
        numbers: The global number of each local index.
        owned: How many of them, which come first, are this rank's.
        bs: The block size.
    """
    if comm.size == 1:
        return petsc_rows(comm, rows, owned, bs)
    numbers = numbers.astype(PETSc.IntType)
    lengths = np.diff(rows.starts)
    # Room for each row of each rank, as if no two of them shared an entry.
    room = PETSc.Vec().createGhost(numbers[owned:], (owned, None), comm=lasting_comm(comm))
    with room.localForm() as local:
        local.array_w[:] = lengths
    room.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    total = room.array_r.astype(PETSc.IntType)
    ghostly = np.flatnonzero(rows.indices[: rows.starts[owned]] >= owned)
    outside = np.bincount(rows.starts.searchsorted(ghostly, "right") - 1, minlength=owned)
    outside = (outside + total - lengths[:owned]).clip(max=room.size - owned)
    A = PETSc.Mat().create(lasting_comm(comm))
    A.setSizes(((owned, None), (owned, None)))
    A.setType("aij")
    A.setPreallocationNNZ((total.clip(max=owned), outside.astype(PETSc.IntType)))
    # Without this, a rank with no rows takes another branch of the assembly, and all hang.
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    A.setBlockSize(bs)
    A.setValuesIJV(
        rows.starts.astype(PETSc.IntType), numbers[rows.indices], rows.data, True, numbers
    )
    A.assemble()
    return A
