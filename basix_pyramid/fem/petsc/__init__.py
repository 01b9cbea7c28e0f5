"""Assembly into PETSc, and linear and nonlinear problems, in the words of `dolfinx.fem.petsc`."""

from typing import TYPE_CHECKING

from basix_pyramid._backend import counterparts
from basix_pyramid._backend.borrowed import assign, set_bc
from basix_pyramid.fem.petsc._matrices import assemble_matrix, create_matrix
from basix_pyramid.fem.petsc._newton import (
    NewtonSolverNonlinearProblem,
    assemble_jacobian,
    assemble_residual,
)
from basix_pyramid.fem.petsc._operators import (
    discrete_curl,
    discrete_gradient,
    interpolation_matrix,
)
from basix_pyramid.fem.petsc._problems import LinearProblem, NonlinearProblem
from basix_pyramid.fem.petsc._vectors import apply_lifting, assemble_vector, create_vector

__all__ = [
    "LinearProblem",
    "NewtonSolverNonlinearProblem",
    "NonlinearProblem",
    "apply_lifting",
    "assemble_jacobian",
    "assemble_matrix",
    "assemble_residual",
    "assemble_vector",
    "assign",
    "create_matrix",
    "create_vector",
    "discrete_curl",
    "discrete_gradient",
    "interpolation_matrix",
    "set_bc",
]

if not TYPE_CHECKING:
    __getattr__ = counterparts.refusing(__name__)
