"""An operator in the space of one level."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from basix_pyramid._arrays import chunks
from basix_pyramid._backend.index_maps import global_indices, shared_sum
from basix_pyramid._backend.parallel import together
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._matrix_free.congruent import Classes, split
from basix_pyramid.fem._matrix_free.products import Sweeps, term_sweep
from basix_pyramid.fem._matrix_free.sparse import SymmetricSum, petsc_sum
from basix_pyramid.fem._matrix_free.sweep import Dofs
from basix_pyramid.fem._matrix_free.terms import Coupling, Term
from basix_pyramid.fem._spaces.dofmap import patch_indices, unroll
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of, numbering_of
from basix_pyramid.mesh._internal import Patch


class Discretisation:
    """The terms of an operator in one space, and which indices of its vectors are fixed.

    Attributes:
        V: The space.
        terms: The terms.
        fixed: A flag for each local index.
        comm: The mesh's communicator.
        owned: The number of indices that this rank owns.
    """

    def __init__(self, V: FunctionSpace, terms: list[Term], fixed: Bools) -> None:
        self.V = V
        self.terms = terms
        self.fixed = fixed
        self.comm = mesh_of(V).comm
        self.owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs

    @functools.cached_property
    def is_symmetric(self) -> bool:
        """Whether G is symmetric everywhere. Collective."""
        own = all(coupling.is_symmetric for term in self.terms for coupling in term.couplings)
        return not self.comm.allreduce(not own)

    def with_each(self, change: Callable[[Coupling], Coupling]) -> Discretisation:
        """Return the operator with each coupling changed."""
        return Discretisation(self.V, [term.with_each(change) for term in self.terms], self.fixed)

    def symmetric_part(self) -> Discretisation:
        """Return (A + A^T) / 2. Collective."""
        return self if self.is_symmetric else self.with_each(Coupling.symmetric_part)

    def indices(self, patch: Patch, own: Dofs | None = None) -> Ints:
        """Return the index in a vector of each row of some cells' matrices, given a term's DOFs."""
        return own.numbers[patch.cells] if own else patch_indices(self.V.dofmap, patch)

    def signed(
        self, patch: Patch, i: Ints, j: Ints, values: Floats, own: Dofs | None = None
    ) -> Floats:
        """Take the entries (i, j) of some cells from the local basis to the global one."""
        if (signs := own.signs if own else numbering_of(self.V).signs[patch.block.index]) is None:
            return values
        signs = signs[patch.cells].repeat(self.V.dofmap.index_map_bs, axis=1)
        return values * (signs[:, i] * signs[:, j])

    def shared_sum(self, values: Floats) -> Floats:
        """Add up what the ranks hold for each index. Collective."""
        blocks = values.reshape(-1, self.V.dofmap.index_map_bs)
        return shared_sum(self.V.dofmap.index_map, blocks).ravel()

    @functools.cached_property
    def diagonal(self) -> Floats:
        """The diagonal, on all local indices, without regard to the conditions. Collective."""
        diagonal = np.zeros(len(self.fixed))
        for term in self.terms:
            i = np.arange(term.size)
            for patch, values in term.entries(i, i):
                if term.dofs:
                    values = self.signed(patch, i, i, values, term.dofs)
                np.add.at(diagonal, self.indices(patch, term.dofs).ravel(), values.ravel())
        return self.shared_sum(diagonal)

    def assemble(self, factor: float = 1.0) -> PETSc.Mat:
        """Return a symmetric operator times a factor. Collective.

        The fixed rows and columns have only their diagonal.
        """
        diagonal = self.diagonal
        free = np.where(self.fixed, np.int32(-1), np.arange(len(diagonal), dtype=np.int32))
        with together(self.comm):
            total = SymmetricSum(
                diagonal, sum(t.cells.size * math.comb(t.size, 2) for t in self.terms)
            )
            for term in self.terms:
                for i, j in in_parts(*np.triu_indices(term.size, 1)):
                    for patch, values in term.entries(i, j):
                        indices = free.take(self.indices(patch, term.dofs))
                        total.add(indices, i, j, self.signed(patch, i, j, values, term.dofs))
            rows = total.rows(self.owned)
        rows.data[:] *= factor
        bs = self.V.dofmap.index_map_bs
        numbers = unroll(global_indices(self.V.dofmap.index_map), bs)
        return petsc_sum(self.comm, rows, numbers, self.owned, bs)

    def product(self, dtype: npt.DTypeLike, factor: float = 1.0) -> Sweeps:
        """Return the product with the operator times a factor, in some precision. Collective."""
        with together(self.comm):
            sweeps = [term_sweep(term, part, dtype, factor) for term, part in self._parts]
        return Sweeps(sweeps, self.comm)

    @functools.cached_property
    def _parts(self) -> list[tuple[Term, Term | Classes]]:
        if self.V.element.degree == 1:  # Multigrid assembles it, so there are few products.
            return [(term, term) for term in self.terms]
        return [(term, part) for term in self.terms for part in split(term)]


def in_parts(i: Ints, j: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Split a list of entries, since each takes a table over all points."""
    for part in chunks(len(i), 1, 2048):
        yield i[part], j[part]
