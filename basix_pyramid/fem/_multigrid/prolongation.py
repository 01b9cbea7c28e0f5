"""The embedding of one level of p-multigrid in the next, as a matrix."""

import numpy as np
from petsc4py import PETSc

from basix_pyramid._backend.index_maps import global_indices
from basix_pyramid._backend.lifetimes import lasting_comm
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._multigrid.transfer import coarse_fixed, embedding
from basix_pyramid.fem._spaces.dofmap import unroll
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of, numbering_of


class Prolongation:
    """The matrix P that embeds a coarse space in a fine one. Collective.

    Attributes:
        matrix: P. Its pattern never changes, so that PETSc can keep its products with it.
    """

    def __init__(self, coarse: FunctionSpace, fine: FunctionSpace) -> None:
        self._coarse = coarse
        self._fine = fine
        self._rows, self._columns, self._values = _entries(coarse, fine)
        self.matrix = _matrix(fine, coarse, self._rows, self._columns, self._values)

    def separate(self, fixed: Bools) -> Bools:
        """Let fixed DOFs meet only each other, so that P^T A P stays definite.

        Args:
            fixed: Which fine DOFs are fixed.

        Returns:
            Which coarse ones are.
        """
        below = coarse_fixed(self._coarse, self._fine, fixed)
        self.matrix.setValuesCOO(self._values * (fixed[self._rows] == below[self._columns]))
        return below


def _entries(coarse: FunctionSpace, fine: FunctionSpace) -> tuple[Ints, Ints, Floats]:
    """Return the rows, the columns and the values of the embedding."""
    rows: list[Ints] = [np.zeros(0, np.int32)]
    columns: list[Ints] = [np.zeros(0, np.int32)]
    values: list[Floats] = [np.zeros(0)]
    for patch, matrix, own in embedding(coarse, fine):
        i, j = np.nonzero(matrix)
        cells, entries = np.nonzero(own[:, i])
        i = i[entries]
        j = j[entries]
        value = matrix[i, j]
        for V, local, indices in ((fine, i, rows), (coarse, j, columns)):
            numbering = numbering_of(V)
            indices.append(unroll(numbering.dofs(patch)[cells, local], V.dofmap.bs))
            if (signs := numbering.signs[patch.block.index]) is not None:
                value *= signs[patch.cells[cells], local]
        values.append(np.repeat(value, fine.dofmap.index_map_bs))
    return np.concatenate(rows), np.concatenate(columns), np.concatenate(values)


def _matrix(
    V: FunctionSpace, W: FunctionSpace, rows: Ints, columns: Ints, values: Floats
) -> PETSc.Mat:
    """Sum entries, given by their local indices in two spaces, into a matrix. Collective."""
    A = PETSc.Mat().create(lasting_comm(mesh_of(V).comm))
    bs = V.dofmap.index_map_bs
    A.setSizes([(bs * X.dofmap.index_map.size_local, None) for X in (V, W)], bsize=bs)
    A.setType("aij")
    numbers = [unroll(global_indices(X.dofmap.index_map), bs).astype(PETSc.IntType) for X in (V, W)]
    A.setPreallocationCOO(numbers[0][rows], numbers[1][columns])
    A.setValuesCOO(values)
    return A
