"""The level of degree 1 below a matrix-free operator."""

import numpy as np
import numpy.typing as npt
from dolfinx import la
from petsc4py import PETSc

from basix_pyramid._backend.options import options_with
from basix_pyramid._types import Ints
from basix_pyramid.fem._matrix_free.discretisation import Discretisation
from basix_pyramid.fem._multigrid.coarse.aggregation import aggregation_levels, factorisation
from basix_pyramid.fem._multigrid.coarse.rigid_motions import add_rigid_motions
from basix_pyramid.fem._multigrid.cycle import Solver
from basix_pyramid.fem._multigrid.petsc_solvers import KspSolver
from basix_pyramid.fem._multigrid.presets import GAMG_OPTIONS, SAFE_GAMG_OPTIONS
from basix_pyramid.fem._spaces.space import layout_of

#: Up to this number of unknowns a factorisation fits in memory.
_FEASIBLE = 1_000_000


class Coarsest:
    """Algebraic multigrid on the assembled matrix, which is an operator's times a factor.

    That is our own aggregation, or GAMG if the field has several components or the user has given
    options with the prefix. If there are thin cells, `recalibrate` changes to a factorisation.

    Attributes:
        can_factorise: Whether it would.
    """

    def __init__(
        self, operator: Discretisation, dtype: npt.DTypeLike, factor: float, prefix: str, thin: bool
    ) -> None:
        self.x, self.b = (la.vector(*layout_of(operator.V), dtype=dtype) for _ in range(2))
        self.fixed: Ints = np.flatnonzero(operator.fixed[: operator.owned])
        self._prefix = prefix
        self._A = A = operator.assemble(factor)
        A.setOption(PETSc.Mat.Option.SPD, True)
        add_rigid_motions(A, operator.V)
        self.can_factorise: bool = thin and A.size[0] <= _FEASIBLE
        if operator.V.value_shape or options_with(prefix):
            self._solver: Solver = KspSolver(A, prefix, GAMG_OPTIONS)
        else:
            self._solver = aggregation_levels(A)

    def recalibrate(self) -> None:
        if self.can_factorise:
            self._solver = factorisation(self._A)
        elif isinstance(self._solver, KspSolver) and self._solver.ksp.getPC().getType() == "gamg":
            self._solver = KspSolver(self._A, self._prefix, SAFE_GAMG_OPTIONS)
        else:
            self._solver.recalibrate()
        self.can_factorise = False

    def view(self, viewer: PETSc.Viewer) -> None:
        self._solver.view(viewer)

    def solve(self) -> None:
        solver = self._solver
        owned = len(solver.b.array)
        solver.b.array[:] = self.b.array[:owned]
        solver.solve()
        self.x.array[:owned] = solver.x.array
        self.x.array[self.fixed] = 0
