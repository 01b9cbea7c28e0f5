"""Smoothed aggregation below degree 1, for a scalar field.

GAMG takes the large positive entries of thin cells for strong connections, and then stalls. It also
takes several times as long to set up. Here only negative entries connect, as in classical AMG.

The method is that of Vaněk, Mandel and Brezina, Computing 56 (1996).
"""

import numpy as np
from petsc4py import PETSc

from basix_pyramid.fem._matrix_free.products import MatrixProduct, Unghosted
from basix_pyramid.fem._matrix_free.sparse import Rows, petsc_rows
from basix_pyramid.fem._multigrid.cycle import Level, Solver
from basix_pyramid.fem._multigrid.library import multigrid_c
from basix_pyramid.fem._multigrid.petsc_solvers import KspSolver
from basix_pyramid.fem._multigrid.presets import direct_options
from basix_pyramid.fem._multigrid.smoothers.chebyshev import Chebyshev, Polynomial

#: An entry is strong if it has this share of the most negative one of its row.
_THRESHOLD = 0.3
_DAMPING = 2 / 3
_POLYNOMIAL = Polynomial(2, 0.2)
#: A matrix is factorised if it has no more rows, or if aggregation would leave this share of them.
_SMALL = 400
_STALLED = 0.7


def aggregation_levels(A: PETSc.Mat) -> Solver:
    """Return the first level for a symmetric matrix. Collective."""
    if A.size[0] <= _SMALL or (P := _prolongation(A)) is None:
        return factorisation(A)
    diagonal = A.getDiagonal().array.copy()
    smoother = Chebyshev(
        A.comm.tompi4py(),
        MatrixProduct(A),
        lambda: Unghosted(np.zeros(len(diagonal))),
        diagonal,
        np.zeros(len(diagonal), bool),
        _POLYNOMIAL,
    )
    if not P.size[1]:
        return smoother
    R = P.transpose(PETSc.Mat())
    below = aggregation_levels(R.matMult(A.matMult(P)))  # Twice as fast as `ptap`.
    return Level(smoother, MatrixProduct(P), MatrixProduct(R), below)


def factorisation(A: PETSc.Mat) -> Solver:
    """Return an exact solver."""
    return KspSolver(A, "pmg_exact_", direct_options(A.comm.size, small=A.size[0] <= 10 * _SMALL))


def _prolongation(A: PETSc.Mat) -> PETSc.Mat | None:
    """Return the smoothed indicator functions of the aggregates, unless there are too many."""
    comm = A.comm.tompi4py()
    library = multigrid_c()
    starts, indices, data = A.getValuesCSR()
    size = len(starts) - 1
    csr = (
        size,
        A.getOwnershipRange()[0],
        *(a.astype(np.int32, copy=False) for a in (starts, indices)),
        data,
    )
    groups = np.empty(size, np.int32)
    pulls = np.empty(size)
    count = library.aggregate(*csr, _THRESHOLD, groups, pulls)
    if comm.allreduce(count) > _STALLED * A.size[0]:
        return None
    kept = groups >= 0
    columns = groups[kept] + (comm.exscan(count) or 0)
    indicators = Rows(np.concatenate([[0], kept.cumsum()]), columns, np.ones(len(columns)))
    smoother = Rows(
        np.empty(size + 1, np.int32), np.empty(len(data), np.int32), np.empty_like(data)
    )
    library.filtered_smoother(*csr, _THRESHOLD, pulls, _DAMPING, *smoother)
    return petsc_rows(comm, smoother, size).matMult(petsc_rows(comm, indicators, count))
