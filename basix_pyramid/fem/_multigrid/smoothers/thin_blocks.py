"""Relaxation on thin cells: Jacobi's method, but exact on the blocks of `collapse.py`."""

from collections.abc import Iterator

import numpy as np
import numpy.typing as npt
from dolfinx import la

from basix_pyramid._arrays import chunks
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._matrix_free.discretisation import Discretisation, in_parts
from basix_pyramid.fem._matrix_free.sparse import SymmetricSum
from basix_pyramid.fem._multigrid.library import multigrid_c
from basix_pyramid.fem._multigrid.smoothers.block_cholesky import Pieces
from basix_pyramid.fem._multigrid.smoothers.chebyshev import Relaxation
from basix_pyramid.fem._multigrid.smoothers.collapse import Collapsed, collapse
from basix_pyramid.fem._spaces.dofmap import unroll
from basix_pyramid.fem._spaces.space import FunctionSpace, element_of, mesh_of, numbering_of
from basix_pyramid.mesh._internal import Block, Patch, blocks_of

#: The flagged cells of a block, and their element.
type _Kind = tuple[Block, Bools, Collapsed]


class ThinBlocks:
    """Applies T D^-1 T^T, where T changes the basis, and D has the blocks of T^T A T. Collective.

    Args:
        operator: A, which is taken times the factor.
        patterns: The pattern of each cell, block by block.
        dtype: The type of the vectors.
        factor: The factor.
        rest: What to take for the functions that are in no block, in place of Jacobi's method.
    """

    def __init__(
        self,
        operator: Discretisation,
        patterns: list[Ints],
        dtype: npt.DTypeLike,
        factor: float,
        rest: Relaxation | None,
    ) -> None:
        self._parallel = operator.comm.size > 1
        self._library = multigrid_c(dtype)
        self._rest = rest
        owned = operator.owned
        self._inverse = (~operator.fixed / (factor * operator.diagonal))[:owned].astype(dtype)
        kinds = list(_kinds(operator.V, patterns))
        self._extension = _extension(operator, kinds, dtype)

        marked = np.zeros(len(operator.fixed))
        for block, chosen, collapsed in kinds:
            indices = operator.indices(Patch(block, np.flatnonzero(chosen)))
            marked[indices[:, collapsed.members]] = 1
        members = np.flatnonzero((operator.shared_sum(marked) > 0) & ~operator.fixed)
        self._members = members[members < owned]
        # The members get global numbers of their own, from their owners.
        marked[:] = 0
        marked[self._members] = (operator.comm.exscan(len(self._members)) or 0) + np.arange(
            len(self._members)
        )
        numbers = operator.shared_sum(marked)[members].astype(np.int64)
        rows = _blocks(operator, kinds, members).rows(len(self._members))
        rows.data[:] *= factor
        self._pieces = Pieces(operator.comm, rows, numbers, len(self._members), owned)

    def __call__(self, vector: la.Vector) -> None:
        x = vector.array
        owned = len(self._inverse)
        x[owned:] = 0
        self._library.extend_transposed(*self._extension, x)
        if self._parallel:
            vector.scatter_reverse(la.InsertMode.add)
        solution = self._pieces.solve(x.take(self._members))
        if self._rest:
            x[self._members] = 0
            self._rest(vector)
        else:
            x[:owned] *= self._inverse
        x[self._members] = solution
        if self._parallel:
            vector.scatter_forward()
        self._library.extend(*self._extension, x)


def _kinds(V: FunctionSpace, patterns: list[Ints]) -> Iterator[_Kind]:
    """Yield the cells of each pattern. Each component of a field has blocks of its own."""
    bs = V.dofmap.index_map_bs
    for block, own in zip(blocks_of(mesh_of(V)), patterns, strict=True):
        for pattern in np.flatnonzero(np.bincount(own)[1:]) + 1:
            extension, *lists = collapse(element_of(V).on(block.cell), int(pattern))
            unrolled = Collapsed(np.kron(extension, np.eye(bs)), *(unroll(a, bs) for a in lists))
            yield block, own == pattern, unrolled


def _extension(
    operator: Discretisation, kinds: list[_Kind], dtype: npt.DTypeLike
) -> tuple[int, Ints, Ints, Ints, Floats]:
    """Return the owned rows of T − I, as `extend` in `kernels.c` takes them."""
    wanted = (~operator.fixed).astype(np.int8)
    wanted[operator.owned :] = 0
    types = (np.int32, np.int32, np.int32, dtype)
    parts = [[np.zeros(0, kind) for kind in types]]
    counts = np.zeros(2, np.int64)
    for block, chosen, collapsed in kinds:
        i, j = np.nonzero(collapsed.extension)
        starts = i.searchsorted(np.arange(len(collapsed.extension) + 1))
        local = starts, np.ascontiguousarray(j), collapsed.extension[i, j]
        cells = np.flatnonzero(chosen)
        for run in chunks(len(cells) if len(i) else 0, len(i), 1 << 20):
            patch = Patch(block, cells[run])
            indices = operator.indices(patch)
            signs = (
                numbering_of(operator.V).signs_on(patch).repeat(operator.V.dofmap.index_map_bs, 1)
            )
            room = [np.empty(patch.size * len(i), kind) for kind in types]
            multigrid_c(dtype).list_extension(
                *indices.shape, indices, signs, *local, wanted, *room, counts
            )
            parts.append([a[:n].copy() for a, n in zip(room, counts.repeat(2), strict=True)])
    rows, lengths, columns, weights = map(np.concatenate, zip(*parts, strict=True))
    return len(rows), rows, lengths, columns, weights


def _blocks(operator: Discretisation, kinds: list[_Kind], members: Ints) -> SymmetricSum:
    """Return the blocks of T^T A T, with a row for each member."""
    bs = operator.V.dofmap.index_map_bs
    work = [
        (t, chosen, c)
        for t in operator.terms
        for block, chosen, c in kinds
        if block is t.block and not t.dofs
    ]
    room = sum(int(chosen[term.cells].sum()) * len(c.i) for term, chosen, c in work)
    total = SymmetricSum(operator.diagonal[members], room)
    places = np.full(len(operator.fixed), -1, np.int32)
    places[members] = np.arange(len(members))
    change = np.zeros(len(places))
    for term, chosen, (extension, _, first, second) in work:
        old = np.eye(term.factors.dim)
        basis = np.hstack([old + extension[::bs, ::bs], old])
        # The diagonal entries of the new functions, less the old ones', come with the first pairs.
        changed = np.flatnonzero(extension.any(axis=0))
        for i, j in in_parts(first, second):
            both = np.concatenate([changed, changed + term.size])
            for patch, values in term.entries(
                np.append(both, i), np.append(both, j), chosen, basis
            ):
                indices = operator.indices(patch)
                new, before, pairs = np.hsplit(values, [len(changed), len(both)])
                np.add.at(change, indices[:, changed].ravel(), (new - before).ravel())
                pairs = np.ascontiguousarray(operator.signed(patch, i, j, pairs))
                total.add(places.take(indices), i, j, pairs)
            changed = changed[:0]
    total.diagonal += operator.shared_sum(change)[members]
    return total
