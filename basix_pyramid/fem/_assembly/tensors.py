"""Assembly of the integrals whose tensors are computed here, and not by a kernel of FFCx."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import ufl
from dolfinx import la
from petsc4py import PETSc

from basix_pyramid._arrays import chunks
from basix_pyramid._backend import cpp
from basix_pyramid._backend.csr import add_in_place
from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._assembly.integrand import Integrand
from basix_pyramid.fem._compiler.field import FieldCoefficient, field_of
from basix_pyramid.fem._compiler.terminals import leaves
from basix_pyramid.fem._functions.function import Function
from basix_pyramid.fem._interior_facets.pairs import FacetPairs
from basix_pyramid.fem._spaces.dofmap import block_transformations, patch_indices
from basix_pyramid.fem._spaces.element import count_indices
from basix_pyramid.fem._spaces.space import FunctionSpace, vector_size
from basix_pyramid.fem._spaces.transformations import Way
from basix_pyramid.mesh._internal import Block, CellData, Patch, blocks_of

#: Some cells or facets, each of which has a tensor.

#: The most entries of tensors, and the most points, that are worked on at once.
_ENTRIES = 1 << 19
_POINTS = 20_000


def runs_of[Run: (Patch, FacetPairs)](whole: Run, entries: int, points: int) -> Iterator[Run]:
    """Split cells or facets, given the size of a tensor and of the rule."""
    return map(whole.part, chunks(whole.size, max(entries, points * _ENTRIES // _POINTS), _ENTRIES))


class TensorIntegral[Run: (Patch, FacetPairs)]:
    """An integral with the methods of `cpp.Bound`. They read all their data anew.

    Attributes:
        mesh: The mesh.
        spaces: The spaces of the arguments.
        integrand: The integrand.
    """

    def __init__(self, spaces: list[FunctionSpace], integrand: Integrand) -> None:
        self.mesh = integrand.mesh
        expression = integrand.expression
        self.spaces = spaces
        # A user's function needs all ranks, so `bound` stores its values for the other methods.
        shared = [u for u in leaves(expression, FieldCoefficient) if field_of(u).calls_user]
        self._stored = {
            u: Function(field_of(u).V) for u in sorted(shared, key=ufl.Coefficient.count)
        }
        if shared:
            integrand = replace(integrand, expression=ufl.replace(expression, self._stored))
        self.integrand = integrand
        integrand.terms(True)  # To refuse what is not supported now, and on all ranks.

    def tensors(
        self, data: Sequence[CellData] = (), only_nonzero: bool = False
    ) -> Iterator[tuple[Run, Floats, list[np.ndarray]]]:
        """Yield runs, their tensors in the global basis, and their rows of some data.

        Tensors have the shape (cells or facets, rows, columns), and a vector is one row.
        `only_nonzero` skips the places where the first of the data is zero.
        """
        raise NotImplementedError

    def indices(self, V: FunctionSpace, run: Run) -> Ints:
        """Return the rows, or the columns, of a matrix that a run's tensors are added to."""
        raise NotImplementedError

    def add_vectors(self, b: Floats, vectors: Iterator[tuple[Run, Floats]]) -> None:
        """Add the vectors of some runs to an array."""
        raise NotImplementedError

    def transform(self, tensors: Floats, sides: Sequence[tuple[Block, Ints]]) -> None:
        """Take tensors to the global basis, given the block and the codes of each side's cells."""
        for axis, V in zip((2, 1), self.spaces[::-1], strict=False):
            start = 0
            for block, codes in sides:
                block_transformations(V.dofmap, block, Way.TESTED).apply(
                    codes, tensors, axis, start
                )
                start += count_indices(V.element.parts, block.cell)

    def bound(self) -> Self:
        """Return the integral, ready to assemble. With a user's function, do so `together`."""
        for u, twin in self._stored.items():
            for block in blocks_of(self.mesh):
                if block.size:
                    cells = Patch.whole(block)
                    indices = patch_indices(twin.function_space.dofmap, cells)
                    twin.x.array[indices] = field_of(u).packed(cells)
        return self

    def scalar(self) -> float:
        """Return the value of a functional."""
        return sum(float(tensors.sum()) for _, tensors, _ in self.tensors())

    def add_to_vector(self, b: Floats) -> None:
        """Assemble a linear form, or the diagonal of a bilinear one."""
        if len(self.spaces) == 1:
            vectors = ((run, A[:, 0]) for run, A, _ in self.tensors())
        else:
            vectors = ((run, A.diagonal(axis1=1, axis2=2)) for run, A, _ in self.tensors())
        self.add_vectors(b, vectors)

    def add_to_matrix(
        self, A: la.MatrixCSR | PETSc.Mat, fixed: Sequence[Ints], unrolled: bool
    ) -> None:
        """Assemble a bilinear form, without the fixed rows and columns."""
        masks = [_mask(V, dofs) for V, dofs in zip(self.spaces, fixed, strict=True)]
        for run, tensors, is_fixed in self.tensors(masks):
            tensors[is_fixed[0]] = 0
            tensors.transpose(0, 2, 1)[is_fixed[1]] = 0
            rows, columns = (self.indices(V, run) for V in self.spaces)
            if not (isinstance(A, PETSc.Mat) and add_in_place(A, rows, columns, tensors)):
                cpp.add_tensors(A, rows, columns, tensors)

    def lift(self, b: Floats, fixed: Ints, g: Floats, x0: Floats | None, alpha: float) -> None:
        """Subtract alpha A (g - x0) from b, over the fixed columns of a bilinear form."""
        change = np.zeros(len(g))
        change[fixed] = -alpha * (g if x0 is None else g - x0)[fixed]
        products = self.tensors([_gathering(self.spaces[1], change)], only_nonzero=True)
        self.add_vectors(b, ((run, np.einsum("fij,fj->fi", A, x)) for run, A, (x,) in products))


def _gathering(V: FunctionSpace, array: np.ndarray) -> CellData:
    return lambda patch: array.take(patch_indices(V.dofmap, patch))


def _mask(V: FunctionSpace, indices: Ints) -> CellData:
    mask = np.zeros(vector_size(V), bool)
    mask[indices] = True
    return _gathering(V, mask)
