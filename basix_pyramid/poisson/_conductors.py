"""Faces on which u is one constant: terminals, and floating groups, where it is unknown."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from basix_pyramid import fem
from basix_pyramid._backend.index_maps import shared_any
from basix_pyramid._errors import InputError
from basix_pyramid._group_keys import key_text
from basix_pyramid._messages import format_point
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._internal import Diffusion, dof_points, mesh_of, numbering_of
from basix_pyramid.mesh._internal import facet_patches
from basix_pyramid.poisson._boundary import Boundary, union
from basix_pyramid.poisson._data import Data


class Conductor(NamedTuple):
    """A group's name, the flags of its faces, and their DOFs."""

    name: str
    facets: Bools
    dofs: Ints

    def lifting(self, V: fem.FunctionSpace) -> Floats:
        """Return the DOFs of the function that is 1 on the faces, and soon 0 away from them."""
        values = np.zeros(numbering_of(V).size)
        values[self.dofs] = numbering_of(V).one[self.dofs]
        return values

    def mean(self, V: fem.FunctionSpace) -> Floats:
        """Return the owned weights that give a function's constant on the faces. Collective."""
        own = self.lifting(V)[: V.dofmap.index_map.size_local]
        return own / mesh_of(V).comm.allreduce(own @ own)


def conductors(
    V: fem.FunctionSpace, data: Data, boundary: Boundary
) -> tuple[list[Conductor], list[Conductor]]:
    """Return the terminals and the floating groups."""
    mesh = mesh_of(V)
    fixed = union(mesh, boundary.dirichlet)
    claims = np.sum(boundary.terminals, axis=0)
    result = []
    pairs = zip(
        [*data.terminals, *data.floating], boundary.terminals + boundary.floating, strict=True
    )
    for number, (key, facets) in enumerate(pairs):
        own, name = dofs_on(V, facets), key_text(key)
        if mesh.comm.allreduce(int((facets & (claims > 1)).sum())):
            raise InputError(f"the terminal {name} has faces of another")
        if mesh.comm.allreduce(int((shared := own & dofs_on(V, fixed & ~facets)).sum())):
            x = dof_points(mesh, numbering_of(V))[0][shared][:1].tolist()
            place = format_point(max(mesh.comm.allreduce(x)))
            touches = f"{name} touches other faces that are fixed or float, at {place}"
            if number >= len(data.terminals):
                raise InputError(
                    f"the floating group {touches}: faces that are one conductor go in one list"
                )
            raise InputError(
                f"the terminal {touches}, so its conductance is infinite: leave a gap between "
                "them with --group, or put faces that are one terminal in one list"
            )
        result.append(Conductor(name, facets, np.flatnonzero(own)))
    return result[: len(data.terminals)], result[len(data.terminals) :]


def dofs_on(V: fem.FunctionSpace, facets: Bools) -> Bools:
    """Flag the DOFs on some flagged facets, and on their edges and vertices. Collective."""
    numbering = numbering_of(V)
    marked = np.zeros(numbering.size, bool)
    for patch in facet_patches(mesh_of(V), facets):
        marked[numbering.facet_dofs(patch)] = True
    return shared_any(numbering.index_map, marked)


class FloatingValues:
    """Corrects the values of some floating groups, by their Schur complement. Collective.

    Args:
        operator: The operator, for which u is given on them.
        floating: The groups.
        inverse: Solves with that operator, for the owned entries of a residual.
    """

    def __init__(
        self, operator: Diffusion, floating: list[Conductor], inverse: Callable[[Floats], Floats]
    ) -> None:
        self._comm = mesh_of(operator.V).comm
        zero = np.zeros(operator.V.dofmap.index_map.size_local)
        liftings = [own.lifting(operator.V)[: len(zero)] for own in floating]
        self._shapes = np.array([own + inverse(operator.residual(own, zero)) for own in liftings])
        images = np.array([-operator.residual(shape, zero) for shape in self._shapes])
        self._complement = self._comm.allreduce(self._shapes @ images.T)

    def correction(self, residual: Floats) -> Floats:
        """Return what to add to u, so that each group has the inflow that it should."""
        sums = self._comm.allreduce(self._shapes @ residual)
        return np.linalg.solve(self._complement, sums) @ self._shapes
