"""One summand B^T G B of an operator, and the entries of its cells' matrices."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from basix_pyramid._arrays import chunks
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._matrix_free.sum_factorisation import Factors
from basix_pyramid.fem._matrix_free.sweep import BATCH, Dofs, aligned, batched
from basix_pyramid.fem._spaces.space import FunctionSpace
from basix_pyramid.mesh._internal import Block, Patch, Sample, Tables


@dataclasses.dataclass(frozen=True)
class Coupling:
    """A diagonal block of G: at each point, a dense matrix between some rows of B.

    Attributes:
        rows: The component and the derivative of each row.
        slots: Which of the stored entries each entry of the matrix is.
        G: The stored entries, with shape (batches, points, entries, BATCH). There is one point if
            they are the same at all.
        scale: A further factor, with shape (batches, points, 1, BATCH), or None.
    """

    rows: tuple[tuple[int, int], ...]
    slots: Ints
    G: Floats
    scale: Floats | None = None

    @property
    def is_symmetric(self) -> bool:
        return np.array_equal(self.slots, self.slots.T)

    @property
    def is_constant(self) -> bool:
        """Whether G is the same at all points of a cell."""
        return self.G.shape[1] == 1 and self.scale is None

    def transposed(self) -> Coupling:
        return dataclasses.replace(self, slots=np.ascontiguousarray(self.slots.T))

    def symmetric_part(self) -> Coupling:
        if self.is_symmetric:
            return self
        i, j = np.triu_indices(len(self.rows))
        slots = np.empty_like(self.slots)
        slots[i, j] = slots[j, i] = np.arange(len(i))
        G = (self.G[:, :, self.slots[i, j]] + self.G[:, :, self.slots[j, i]]) / 2
        return dataclasses.replace(self, slots=slots, G=np.ascontiguousarray(G))

    def by_cell(self, positions: Ints | slice) -> Floats:
        """Return G as (..., points × entries), for whole batches or for cells counted through."""
        where = (positions, ...) if isinstance(positions, slice) else _lanes(positions)
        G = self.G[where] if self.scale is None else self.G[where] * self.scale[where]
        if isinstance(positions, slice):
            return G.reshape(len(G), -1, BATCH).transpose(0, 2, 1)
        return G.reshape(len(G), -1)


def _lanes(positions: Ints) -> tuple[Ints, slice, slice, Ints]:
    return positions // BATCH, slice(None), slice(None), positions % BATCH


@dataclasses.dataclass(frozen=True)
class Term:
    """B^T G B on some cells of a block, which are in batches.

    A cell's matrix has the index `components * i + c` for component c of its basis function i.
    A term of jumps has `dofs` of its own, in place of those of the space.
    """

    V: FunctionSpace
    block: Block
    cells: Ints
    factors: Factors
    couplings: list[Coupling]
    dofs: Dofs | None = None

    @property
    def components(self) -> int:
        return self.V.dofmap.index_map_bs

    @property
    def size(self) -> int:
        """The number of rows of a cell's matrix."""
        return self.components * self.factors.dim

    def with_each(self, change: Callable[[Coupling], Coupling]) -> Term:
        """Return the term with each coupling changed."""
        return dataclasses.replace(self, couplings=[*map(change, self.couplings)])

    def subset(self, positions: Ints) -> Term:
        """Return the term on some of its cells, which are counted through all batches."""

        def part(G: Floats) -> Floats:
            return packed(G[_lanes(positions)].transpose(2, 0, 1))  # From (cells, points, entries).

        couplings = [
            Coupling(c.rows, c.slots, part(c.G), None if c.scale is None else part(c.scale))
            for c in self.couplings
        ]
        cells = batched(self.cells.ravel()[positions])
        return dataclasses.replace(self, cells=cells, couplings=couplings)

    def entries(
        self, i: Ints, j: Ints, which: Bools | None = None, basis: Floats | None = None
    ) -> Iterator[tuple[Patch, Floats]]:
        """Yield cells with the entries (i, j) of their matrices.

        Args:
            i: The row of each entry.
            j: The column of each.
            which: A flag for each cell of the block. By default, all cells are taken.
            basis: Functions to take in place of the element's, as columns of their DOFs.
        """
        cells = self.cells.ravel()
        count = np.count_nonzero(cells >= 0)
        chosen = None if which is None else np.flatnonzero(which[cells[:count]])
        if chosen is not None and not len(chosen):
            return
        tables = [self._products(coupling, i, j, basis) for coupling in self.couplings]
        cost = max(len(i), *map(len, tables))
        parts: Iterable[tuple[Ints | slice, Ints]]
        if chosen is None:
            runs = chunks(len(self.cells), BATCH * cost, _BUDGET)
            parts = ((run, cells[BATCH * run.start : min(BATCH * run.stop, count)]) for run in runs)
        else:
            parts = (
                (chosen[run], cells[chosen[run]]) for run in chunks(len(chosen), cost, _BUDGET)
            )
        for positions, own in parts:
            pairs = zip(self.couplings, tables, strict=True)
            values = functools.reduce(np.add, (c.by_cell(positions) @ table for c, table in pairs))
            yield Patch(self.block, own), values.reshape(-1, len(i))[: len(own)]

    def _products(self, coupling: Coupling, i: Ints, j: Ints, basis: Floats | None) -> Floats:
        """Return what each stored number of a coupling adds to the entries (i, j)."""
        tables = {d: self.factors.table(d) for _, d in coupling.rows}
        if basis is not None:
            tables = {d: table @ basis for d, table in tables.items()}
        i, test = np.divmod(i, self.components)
        j, trial = np.divmod(j, self.components)
        points = 1 if coupling.is_constant else len(tables[coupling.rows[0][1]])
        result = np.zeros((points, coupling.G.shape[2], len(i)))
        pairs = itertools.product(coupling.rows, repeat=2)
        for ((c, d), (e, f)), slot in zip(pairs, coupling.slots.flat, strict=True):
            k = slice(None) if self.components == 1 else np.flatnonzero((test == c) & (trial == e))
            if points > 1:
                result[:, slot, k] += tables[d][:, i[k]] * tables[f][:, j[k]]
            else:
                result[0, slot, k] += (tables[d].T @ tables[f])[i[k], j[k]]
        return result.reshape(-1, len(i))


#: The numbers in one product of `Term.entries`.
_BUDGET = 1 << 17


def packed(values: Floats) -> Floats:
    """Turn (entries, cells, points) into (batches, points, entries, BATCH)."""
    result = aligned((-(-values.shape[1] // BATCH), values.shape[2], len(values), BATCH), float)
    pack(values, result)
    return result


def pack(values: Iterable[Floats], target: Floats) -> None:
    """Write entries, each of shape (cells, points), into batches. The padding gets zeros."""
    lanes = target.transpose(2, 0, 3, 1)  # (entries, batches, BATCH, points)
    for entry, into in zip(values, lanes, strict=True):
        whole, rest = divmod(len(entry), BATCH)
        into[:whole] = entry[: whole * BATCH].reshape(whole, BATCH, entry.shape[1])
        if rest:
            into[whole, :rest] = entry[whole * BATCH :]
            into[whole, rest:] = 0


def batch_samples(patch: Patch, X: Floats, affine: bool) -> Iterator[tuple[slice, Sample]]:
    """Go through a patch in runs of whole batches that fit in the cache."""
    tables: Tables = {}
    for run in chunks(-(-patch.size // BATCH), BATCH * len(X)):
        cells = slice(run.start * BATCH, run.stop * BATCH)
        yield run, Sample(patch.part(cells), X, False, affine, tables)
