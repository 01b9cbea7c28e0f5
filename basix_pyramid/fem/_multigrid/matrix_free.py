"""The levels for a matrix-free operator."""

import functools
import itertools

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import la

from basix_pyramid._backend.options import options_with
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError
from basix_pyramid.fem._matrix_free.discretisation import Discretisation
from basix_pyramid.fem._matrix_free.shell import Action, ShellOperator, shell_matrix
from basix_pyramid.fem._multigrid.coarse.coarsest import Coarsest
from basix_pyramid.fem._multigrid.cycle import Hierarchy, Level, Smoother, Solver
from basix_pyramid.fem._multigrid.petsc_solvers import KspSmoother
from basix_pyramid.fem._multigrid.smoothers.chebyshev import Chebyshev, Polynomial, Relaxation
from basix_pyramid.fem._multigrid.smoothers.stiff_contact import with_stiff_contacts
from basix_pyramid.fem._multigrid.smoothers.thin_blocks import ThinBlocks
from basix_pyramid.fem._multigrid.smoothers.thin_cells import thin_cells
from basix_pyramid.fem._multigrid.smoothers.vertex_schwarz import VertexSchwarz, star_cells
from basix_pyramid.fem._multigrid.transfer import coarse_fixed, coarser_spaces, transfers
from basix_pyramid.fem._spaces.space import FunctionSpace, layout_of, mesh_of
from basix_pyramid.mesh._internal import count_distorted

#: By degree, the polynomial that measured fastest.
_POLYNOMIALS = {2: Polynomial(2, 0.14), 3: Polynomial(3, 0.06), 4: Polynomial(4, 0.04)}
_HIGH_DEGREE = Polynomial(5, 0.04)
#: Single precision serves while the diagonal varies less than this, and no cell is thinner.
_SINGLE_RANGE = 1e4
_SINGLE_ASPECT = 100.0


class MatrixFreeLevels:
    """A space at falling degrees, on each of which an operator is discretised anew. Collective.

    Args:
        V: The space.
        coarse_prefix: The prefix of the options for degree 1.
        smoother_prefix: If any option has this prefix, PETSc's solvers smooth.
    """

    def __init__(self, V: FunctionSpace, coarse_prefix: str, smoother_prefix: str = "") -> None:
        self._spaces = coarser_spaces(V)
        self._coarse_prefix = coarse_prefix
        self._smoother_prefix = smoother_prefix
        self._transfers = functools.cache(transfers)

    def build(self, operator: ShellOperator, double: bool) -> Hierarchy:
        """Return the levels for the symmetric part of an operator.

        Args:
            operator: The operator.
            double: Whether to keep to double precision, even where single would serve.
        """
        fine = operator.for_smoothing()
        comm = fine.comm
        operators = [fine.symmetric_part()]
        for V in self._spaces[1:]:
            with together(comm):
                terms = operator.terms_in(V)
            fixed = coarse_fixed(V, fine.V, fine.fixed)
            operators.append(Discretisation(V, terms, fixed).symmetric_part())
        diagonal = operators[0].diagonal
        low = comm.allreduce(np.nan_to_num(diagonal).min(initial=np.inf), MPI.MIN)
        high = comm.allreduce(diagonal.max(initial=0), MPI.MAX)
        if not 0 < low <= high < np.inf:
            raise InputError("the operator is not positive definite: use a direct solver")
        thin = thin_cells(fine.V)
        stars = star_cells(fine.V)
        is_graded = thin is not None and count_distorted(mesh_of(fine.V)) > 0
        by_petsc = bool(self._smoother_prefix and options_with(self._smoother_prefix))
        is_level = high < _SINGLE_RANGE * low
        # What varies with the sizes of the cells alone, single precision bears better.
        single = is_level or (operator.is_homogeneous and high < _SINGLE_RANGE**2 * low)
        single &= thin is None or thin.aspect < _SINGLE_ASPECT
        double = double or by_petsc or not single or len(operators) == 1
        dtype = np.float64 if double else np.float32
        factor = 1.0 if by_petsc else 1 / high

        coarsest = Coarsest(operators[-1], dtype, factor, self._coarse_prefix, thin is not None)
        level: Solver = coarsest
        for number, (below, above) in enumerate(itertools.pairwise(operators[::-1]), start=1):
            smoother: Smoother
            if by_petsc:
                smoother = _petsc_smoother(above, f"{self._smoother_prefix}{number}_")
            else:
                relax: Relaxation | None = (
                    None if stars is None else VertexSchwarz(above, stars, dtype, factor)
                )
                if thin is not None:
                    relax = ThinBlocks(above, thin.patterns, dtype, factor, relax)
                relax = with_stiff_contacts(above, relax, dtype, factor)
                polynomial = _polynomial(above.V.element.degree, is_graded)
                smoother = _own_smoother(above, relax, polynomial, dtype, factor)
            with together(comm):
                level = Level(smoother, *self._transfers(below.V, above.V, dtype), level)
        return Hierarchy(level, factor, is_level and thin is None, coarsest.can_factorise)


def _polynomial(degree: int, is_graded: bool) -> Polynomial:
    """Tapering layers leave errors far down in the spectrum, which take a longer one."""
    if is_graded:
        return Polynomial(2 * degree, 1 / (8 * degree**2))
    return _POLYNOMIALS.get(degree, _HIGH_DEGREE)


def _own_smoother(
    operator: Discretisation,
    relax: Relaxation | None,
    polynomial: Polynomial,
    dtype: npt.DTypeLike,
    factor: float,
) -> Smoother:
    return Chebyshev(
        operator.comm,
        operator.product(dtype, factor),
        lambda: la.vector(*layout_of(operator.V), dtype=dtype),
        factor * operator.diagonal[: operator.owned],
        operator.fixed[: operator.owned],
        polynomial,
        relax,
    )


def _petsc_smoother(operator: Discretisation, prefix: str) -> Smoother:
    vectors = [la.vector(*layout_of(operator.V)) for _ in range(3)]
    fixed = np.flatnonzero(operator.fixed[: operator.owned])
    return KspSmoother(shell_matrix(Action(operator)), prefix, "jacobi", vectors, fixed)
