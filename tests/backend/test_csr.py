"""Matrices whose rows are laid out beforehand, against dense sums."""

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

from basix_pyramid._backend.csr import add_in_place, laid_out_matrix


def dense(A):
    A.assemble()
    return A.convert("dense", PETSc.Mat()).getDenseArray().copy()


@pytest.mark.parametrize("seed", range(3))
def test_random_lines_with_repeats_and_empty_rows(seed):
    rng = np.random.default_rng(seed)
    shape = [90, 400]
    sizes = [(20, 3, 7), (0, 2, 2), (5, 9, 40)]
    tables = [(rng.integers(1, 90, (k, m)), rng.integers(400, size=(k, n))) for k, m, n in sizes]
    A = laid_out_matrix(MPI.COMM_SELF, tables, shape, [1, 1])
    expected = np.zeros(shape)
    for rows, columns in tables[::2]:
        tensors = rng.uniform(1, 2, (*rows.shape, columns.shape[1]))
        np.add.at(expected, (rows[:, :, None], columns[:, None]), tensors)
        norm = A.norm()  # PETSc must notice that this changes.
        assert add_in_place(A, rows, columns, tensors)
        assert A.norm() > norm
    assert dense(A) == pytest.approx(expected)
    assert A.getInfo()["nz_used"] == np.count_nonzero(expected)


def test_what_has_no_place_is_left_to_petsc():
    line = np.array([[0, 1]])
    A = laid_out_matrix(MPI.COMM_SELF, [(line, line)], [3, 3], [1, 1])
    tensors = np.ones((1, 2, 2))
    assert not add_in_place(A, line, 2 * line, tensors)
    assert (dense(A).sum(), tensors.sum()) == (1, 3)
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    A[2, 2] = 5
    assert not add_in_place(A, line, line, np.ones((1, 2, 2)))
    A.assemble()
    assert add_in_place(A, line, line, np.ones((1, 2, 2)))
    assert dense(A).sum() == 10
