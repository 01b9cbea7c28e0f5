"""Solving with a matrix that falls apart into many pieces, such as lines and planes."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_pyramid._arrays import fingerprints
from basix_pyramid._backend.lifetimes import lasting_comm
from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._matrix_free.sparse import Rows, petsc_rows, petsc_sum
from basix_pyramid.fem._multigrid.library import multigrid_c
from basix_pyramid.fem._multigrid.petsc_solvers import KspSolver
from basix_pyramid.fem._multigrid.presets import CHOLESKY_OPTIONS

#: The factor may have so many entries for each unknown of the level, each of which may take so many
#: operations. That keeps its cost linear. A small level counts as one of so many unknowns.
_ENTRIES = 20
_OPERATIONS = 150
_LEAST_UNKNOWNS = 100_000
#: Until it fits, pieces are cut where they grow wider than each of these numbers of rows.
_WIDTHS = (2**31 - 1, 1000, 200, 40, 0)


class Pieces:
    """A sparse Cholesky factorisation of each piece, on one rank. Collective.

    The arguments are those of `petsc_sum`, and this rank's number of unknowns on the level.
    """

    def __init__(self, comm: MPI.Comm, rows: Rows, numbers: Ints, owned: int, level: int) -> None:
        self._scatter = None
        if comm.size > 1:
            whole = petsc_sum(comm, rows, numbers, owned)
            homes = _homes(comm, rows, numbers, owned)
            shares = [numbers[:owned][homes == rank] for rank in range(comm.size)]
            numbers = np.concatenate(comm.alltoall(shares))
            (gathered,) = whole.createSubMatrices(_index_set(numbers))
            starts, indices, data = gathered.getValuesCSR()
            rows = Rows(starts.astype(np.int64), indices.astype(np.int32, copy=False), data)
            gathered.destroy()
        unknowns = max(level, len(rows.starts), _LEAST_UNKNOWNS)
        A, self._order = _affordable(rows.trimmed(), _ENTRIES * unknowns)
        A.setOption(PETSc.Mat.Option.SPD, True)
        options = {**CHOLESKY_OPTIONS, "pc_factor_mat_ordering_type": "natural"}
        self._pc = KspSolver(A, "pmg_exact_", options).ksp.getPC() if A.size[0] else None
        self._x, self._b = A.createVecs()
        self._result = np.zeros(owned)
        if comm.size > 1:
            self._spread = PETSc.Vec().createWithArray(self._result, comm=whole.comm)
            chosen = _index_set(numbers[self._order])
            self._scatter = PETSc.Scatter().create(self._spread, chosen, self._b, None)

    def solve(self, b: Floats) -> Floats:
        """Return the solution on the owned rows, in an array that the next call overwrites."""
        if self._scatter:
            self._spread.array_w[:] = b
            self._scatter(self._spread, self._b)
        else:
            self._b.array_w[:] = b.take(self._order)
        if self._pc:
            self._pc.apply(self._b, self._x)
        if self._scatter:
            self._scatter(self._x, self._spread, mode=PETSc.ScatterMode.REVERSE)
        else:
            self._result[self._order] = self._x.array_r
        return self._result


def _index_set(indices: Ints) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType, copy=False), MPI.COMM_SELF)


def _affordable(rows: Rows, entries: int) -> tuple[PETSc.Mat, Ints]:
    """Return the matrix with its pieces cut as far as need be, in an order, and that order."""
    size = len(rows.starts) - 1
    for width in _WIDTHS:
        narrow = _narrowed(rows, width)
        A = petsc_rows(MPI.COMM_SELF, narrow, size)
        order, stack, marks = np.empty((3, size), np.int32)
        state = np.zeros(size, np.int8)
        peeled = multigrid_c().peel(size, *narrow[:2], order, stack, marks, state)
        if peeled < size:
            rest = np.setdiff1d(np.arange(size), order[:peeled], assume_unique=True)
            chosen = _index_set(rest)
            dissection, _ = A.createSubMatrix(chosen, chosen).getOrdering("nd")
            order[peeled:] = rest[dissection.indices]
        permutation = _index_set(order)
        permutation.setPermutation()
        A = A.permute(permutation, permutation)
        if peeled == size:
            break
        csr = [a.astype(np.int32, copy=False) for a in A.getValuesCSR()[:2]]
        room = np.empty((3, size), np.int32)
        if multigrid_c().factor_fits(size, *csr, entries, _OPERATIONS * entries, *room):
            break
    return A, order.astype(np.intp)


def _label(rows: Rows, width: int) -> Ints:
    """Return the first row of each row's piece."""
    pieces, queue = np.full((2, len(rows.starts) - 1), -1, np.int32)
    multigrid_c().find_pieces(len(pieces), rows.starts, rows.indices, width, pieces, queue)
    return pieces


def _narrowed(rows: Rows, width: int) -> Rows:
    """Drop the entries between the parts of a piece that is too wide."""
    if width >= len(rows.starts):
        return rows
    pieces = _label(rows, width)
    kept = pieces.repeat(np.diff(rows.starts)) == pieces[rows.indices]
    starts = np.concatenate([[0], kept.cumsum()])[rows.starts]
    return Rows(starts, rows.indices[kept], rows.data[kept])


def _homes(comm: MPI.Comm, rows: Rows, numbers: Ints, owned: int) -> Ints:
    """Choose for each owned row the rank that gets its piece: one of those that have part of it."""
    pieces = _label(rows, _WIDTHS[0])
    lots = fingerprints(numbers[pieces] * comm.size + comm.rank) >> np.uint64(44)
    bids = lots.astype(float) * comm.size + comm.rank
    ghosts = numbers[owned:].astype(PETSc.IntType)
    shared = PETSc.Vec().createGhost(ghosts, (owned, None), comm=lasting_comm(comm))
    while True:
        with shared.localForm() as local:
            local.array_w[:] = bids
        shared.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
        shared.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        best = np.zeros(len(pieces))
        with shared.localForm() as local:
            np.maximum.at(best, pieces, local.array_r)
        if not comm.allreduce(bool((best[pieces] != bids).any())):
            return bids[:owned].astype(np.int64) % comm.size
        bids = best[pieces]
