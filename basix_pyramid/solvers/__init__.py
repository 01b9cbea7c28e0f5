"""A matrix-free operator for −div(k grad u) + c u, and p-multigrid for it, under PETSc."""

from basix_pyramid import _backend  # noqa: F401

# isort: split
from basix_pyramid.solvers._poisson import PMultigrid, PoissonOperator

__all__ = ["PMultigrid", "PoissonOperator"]
