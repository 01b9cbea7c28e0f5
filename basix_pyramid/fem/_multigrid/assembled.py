"""The levels for an assembled matrix."""

import itertools

from dolfinx import la
from petsc4py import PETSc

from basix_pyramid._types import Bools
from basix_pyramid.fem._matrix_free.products import MatrixProduct
from basix_pyramid.fem._multigrid.coarse.rigid_motions import add_rigid_motions
from basix_pyramid.fem._multigrid.cycle import Hierarchy, Level, Solver
from basix_pyramid.fem._multigrid.petsc_solvers import KspSmoother, KspSolver
from basix_pyramid.fem._multigrid.presets import SAFE_GAMG_OPTIONS
from basix_pyramid.fem._multigrid.prolongation import Prolongation
from basix_pyramid.fem._multigrid.smoothers.spectrum import noise
from basix_pyramid.fem._multigrid.transfer import coarser_spaces
from basix_pyramid.fem._spaces.space import FunctionSpace, layout_of


class AssembledLevels:
    """A space at falling degrees, with the matrices P^T A P, and GAMG at degree 1. Collective.

    Args:
        V: The space.
        prefix: The prefix of the solver's options.
    """

    def __init__(self, V: FunctionSpace, prefix: str) -> None:
        self._spaces = coarser_spaces(V)
        self._prefix = prefix
        # From the finest level down: the way up to it, and the matrix of the level below.
        self._prolongations = [
            Prolongation(coarse, fine) for fine, coarse in itertools.pairwise(self._spaces)
        ]
        self._products: list[PETSc.Mat | None] = [None] * len(self._prolongations)

    def build(self, A: PETSc.Mat) -> Hierarchy:
        """Return the levels for a matrix."""
        fixed = _isolated_rows(A, self._spaces[0])
        smoothers = []
        for depth, prolongation in enumerate(self._prolongations):
            fixed = prolongation.separate(fixed)
            number = len(self._prolongations) - depth  # PETSc counts from the coarsest.
            smoothers.append(KspSmoother(A, f"{self._prefix}mg_levels_{number}_", "sor"))
            A = self._products[depth] = A.ptap(prolongation.matrix, self._products[depth])
        add_rigid_motions(A, self._spaces[-1])
        level: Solver = KspSolver(A, f"{self._prefix}mg_coarse_", SAFE_GAMG_OPTIONS)
        for smoother, prolongation in zip(smoothers[::-1], self._prolongations[::-1], strict=True):
            P = prolongation.matrix
            level = Level(smoother, MatrixProduct(P), MatrixProduct(P, transpose=True), level)
        return Hierarchy(level)


def _isolated_rows(A: PETSc.Mat, V: FunctionSpace) -> Bools:
    """Flag the local indices whose rows have only a diagonal, as those of conditions do."""
    x, Ax = A.createVecs()
    x.array_w[:] = 2 + noise(x.local_size, A.comm.rank)
    A.mult(x, Ax)
    flags = la.vector(*layout_of(V))
    flags.array[: x.local_size] = Ax.array_r == A.getDiagonal().array_r * x.array_r
    flags.scatter_forward()
    return flags.array != 0
