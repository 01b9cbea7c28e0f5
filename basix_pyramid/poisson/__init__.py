"""−div(k grad u) + c u = f on a hybrid mesh, in one call."""

from basix_pyramid import _backend  # noqa: F401

# isort: split
from basix_pyramid.poisson._convergence import ConvergenceRow, convergence
from basix_pyramid.poisson._error_estimate import ErrorEstimate, Step
from basix_pyramid.poisson._extrema import Extremum
from basix_pyramid.poisson._interfaces import Interface
from basix_pyramid.poisson._solution import Solution
from basix_pyramid.poisson._solve import solve

__all__ = [
    "ConvergenceRow",
    "ErrorEstimate",
    "Extremum",
    "Interface",
    "Solution",
    "Step",
    "convergence",
    "solve",
]
