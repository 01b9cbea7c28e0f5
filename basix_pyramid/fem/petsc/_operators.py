"""The matrices of `fem._operators`, as PETSc's. They are assembled."""

from petsc4py import PETSc

from basix_pyramid._backend import cpp
from basix_pyramid._backend.lifetimes import collect_garbage
from basix_pyramid.fem._functions.discrete_operators import (
    LinearMap,
    curl_map,
    gradient_map,
    interpolation_map,
)
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of


def discrete_gradient(space0: FunctionSpace, space1: FunctionSpace) -> PETSc.Mat:
    """Return the matrix that interpolates the gradient of a scalar into `"N1curl"`. Collective.

    Args:
        space0: A continuous space of scalars.
        space1: A space of `"N1curl"` on the same mesh.
    """
    return _matrix(gradient_map(space0, space1))


def discrete_curl(space0: FunctionSpace, space1: FunctionSpace) -> PETSc.Mat:
    """Return the matrix that interpolates the curl of `"N1curl"` into `"RT"`. Collective.

    Args:
        space0: A space of `"N1curl"`.
        space1: A space of `"RT"` on the same mesh.
    """
    return _matrix(curl_map(space0, space1))


def interpolation_matrix(V0: FunctionSpace, V1: FunctionSpace) -> PETSc.Mat:
    """Return the matrix that interpolates from one space into another on its mesh. Collective.

    Args:
        V0: The space to interpolate from.
        V1: The space to interpolate into.
    """
    return _matrix(interpolation_map(V0, V1))


def _matrix(linear_map: LinearMap) -> PETSc.Mat:
    comm = collect_garbage(mesh_of(linear_map.target).comm)
    A = linear_map.fill(lambda pattern: cpp.petsc_matrix(comm, pattern, None), ghosts=False)
    A.assemble()
    return A
