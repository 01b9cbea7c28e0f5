"""Pieces of the mesh with Neumann data alone, on which a constant can be added to u.

One DOF of each is pinned, which suits all solvers, and the mean is taken out afterwards.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from ufl.core.expr import Expr

from basix_pyramid import fem
from basix_pyramid._arrays import joined_by_rows
from basix_pyramid._backend.index_maps import (
    Meeting,
    global_indices,
    shared_sum,
)
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError
from basix_pyramid._messages import format_point, listing
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import midpoint
from basix_pyramid.fem._internal import (
    Datum,
    Diffusion,
    Evaluator,
    dof_points,
    jumps_on,
    numbering_of,
    operator_degree,
    space_at_degree,
)
from basix_pyramid.mesh._internal import (
    Patch,
    Sample,
    blocks_of,
    boundary_patches,
    cell_patches,
    entity_mask,
    exterior_mask,
    facet_patches,
    quadrature_samples,
)
from basix_pyramid.poisson._conductors import dofs_on
from basix_pyramid.poisson._problem import Problem
from basix_pyramid.poisson._sources import FINER, weighted_values

#: Data balance if their sum is less than this share of that of their absolute values. A curved
#: mesh misses the true volume and area by less.
_BALANCED = 1e-4
#: A smaller share is rounding, and not worth a note.
_ROUNDING = 1e-10
#: At a pin, k is within this factor of its maximum on the piece.
_PIN_CONTRAST = 100.0


class NeumannPieces:
    """The pieces that no Dirichlet condition, Robin condition or reaction holds. Collective.

    Attributes:
        count: Their number.
        notes: What the user should know.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._mesh = mesh = problem.mesh
        self.notes: list[str] = []
        self.count = 0
        is_plain = not (mesh.topology.is_periodic or problem.contact or problem.floating)
        if is_plain and not mesh.comm.allreduce(
            int((exterior_mask(mesh.topology) & ~problem.dirichlet_facets).sum())
        ):
            return
        linear = space_at_degree(problem.V, 1)
        if (labels := _loose_labels(problem, linear)) is None:
            return
        leaders = np.unique(np.concatenate(mesh.comm.allgather(np.unique(labels[labels >= 0]))))
        self.count = len(leaders)
        # All that is held gets the piece after the last.
        pieces = np.where(labels < 0, self.count, leaders.searchsorted(labels))
        vertices = numbering_of(linear).cell_dofs
        numbering = numbering_of(problem.V)
        self._of_cells = [pieces[table[:, 0]] for table in vertices]
        self._of_dofs = np.full(numbering.size, self.count)
        is_leader = _select_pins(problem, linear, pieces, self.count)
        pins = []
        for own, corners, dofs in zip(self._of_cells, vertices, numbering.cell_dofs, strict=True):
            self._of_dofs[dofs] = own[:, None]
            pins.append(dofs[:, : corners.shape[1]][is_leader[corners]])
        problem.pin(np.concatenate(pins))
        places = np.full((self.count, 3), -np.inf)
        is_leader[linear.dofmap.index_map.size_local :] = False
        places[pieces[is_leader]] = dof_points(mesh, numbering_of(linear))[0][is_leader]
        mesh.comm.Allreduce(MPI.IN_PLACE, places, MPI.MAX)
        is_all = self.count == 1 and not mesh.comm.allreduce(int((labels < 0).any()))
        self._names = [
            "the mesh" if is_all else f"the piece of the mesh at {format_point(x)}" for x in places
        ]
        if not problem.data.homogenise or problem.data.is_driven:
            self.notes.append(
                f"{listing(self._names)} {'has' if self.count == 1 else 'have'} no Dirichlet "
                "condition, Robin condition or reaction: solving for the solution of mean zero "
                "there"
            )

    def pinned(self, u: fem.Function) -> fem.Function:
        """Return a function, shifted on each piece so that it is zero at the pin."""
        if not self.count:
            return u
        shifted = fem.Function(self._problem.V)
        shifted.interpolate(u)
        values = shifted.x.array
        owned = shifted.x.index_map.size_local
        at_pins = self._sums(values[:owned] * np.isin(np.arange(owned), self._problem.pins))
        values -= np.append(at_pins, 0)[self._of_dofs] * numbering_of(self._problem.V).one
        return shifted

    def _sums(self, values: Floats) -> Floats:
        """Add up, piece by piece, an array on the owned DOFs."""
        own = np.bincount(self._of_dofs[: len(values)], values, self.count + 1)
        return self._mesh.comm.allreduce(own[:-1])

    def balance(self, operator: Diffusion, load: Floats) -> Floats:
        """Return the even source that makes up for what a load lacks of balancing.

        Raises:
            InputError: If that is more than the errors of the mesh and the rule explain.
        """
        if not self.count:
            return np.zeros_like(load)
        ones = numbering_of(self._problem.V).one[: len(load)]
        self._masses = operator.load(1.0)
        self._volumes = self._sums(self._masses * ones)
        excess = self._sums(load * ones)
        sizes = self._sums(np.abs(load * ones))
        is_given = self._problem.exact is None and self._problem.F is None
        if is_given and (np.abs(excess) > _BALANCED * sizes).any():
            # Then the data may still balance, and the rule be too coarse for them.
            change = self._totals(FINER) - self._totals(0)
            if (bad := np.abs(excess + change) > _BALANCED * sizes + np.abs(change)).any():
                worst = int(bad.argmax())
                raise InputError(
                    f"the problem is singular: {self._names[worst]} has no Dirichlet condition, "
                    "Robin condition or reaction, so its sources and its inflow must balance, but "
                    f"they have an imbalance of {excess[worst]:.6g}"
                )
        if is_given and (np.abs(excess) > _ROUNDING * sizes).any():
            self.notes.append(
                f"the data there have an imbalance of {np.abs(excess).max():.1e}, as the mesh and "
                "its rule can cause: an even source makes up for it"
            )
        return self.even_source(load)

    def even_source(self, load: Floats) -> Floats:
        """After `balance`, return the same for any load, however far it is from balancing."""
        if not self.count:
            return np.zeros_like(load)
        excess = self._sums(load * numbering_of(self._problem.V).one[: len(load)])
        return -self._masses * np.append(excess / self._volumes, 0)[self._of_dofs[: len(load)]]

    def _totals(self, more: int) -> Floats:
        """Integrate the sources and the inflow on each piece, with a rule of more degrees."""
        problem = self._problem
        inflows = [(2, entity_mask(self._mesh.topology, 2, f), g) for f, g in problem.neumann]
        terms = [(3, None, problem.f), *problem.concentrated, *inflows]
        return sum((self._integrals(*term, more) for term in terms), np.zeros(self.count))

    def _integrals(self, dim: int, members: Bools | None, density: Expr, more: int) -> Floats:
        totals = np.zeros(self.count + 1)
        points = weighted_values(self._problem, dim, members, density, more)
        with together(self._mesh.comm):
            for sample, values in points:
                block, cells, _ = sample.patch
                np.add.at(totals, self._of_cells[block.index][cells], values.sum(axis=1))
        return self._mesh.comm.allreduce(totals[:-1])

    def subtract_means(self, u: fem.Function) -> None:
        """After `balance`, take the mean on each piece out of `u`."""
        if self.count:
            means = self._sums(self._masses * u.x.array[: len(self._masses)]) / self._volumes
            u.x.array[:] -= np.append(means, 0)[self._of_dofs] * numbering_of(self._problem.V).one
            u.x.scatter_forward()

    def centre(self, u: fem.Function) -> None:
        """After `balance`, take the means out of a solution, and out of the exact one."""
        problem = self._problem
        self.subtract_means(u)
        if self.count and problem.exact is not None:
            means = np.append(self._integrals(3, None, problem.exact, FINER) / self._volumes, 0)
            offset = fem.Function(fem.functionspace(problem.V.mesh, ("DG", 0)))
            for block, pieces in zip(blocks_of(self._mesh), self._of_cells, strict=True):
                offset.x.array[block.numbers] = means[pieces]
            problem.exact -= offset


def _select_pins(problem: Problem, linear: fem.FunctionSpace, pieces: Ints, count: int) -> Bools:
    """Return a mask with one DOF of `linear` in each of the first `count` of the `pieces`.

    It lies where k is about largest. The loads' rounding errors are largest there too, and would
    otherwise flow to the pin through poor conductors.
    """
    comm, vertices = problem.mesh.comm, numbering_of(linear)
    evaluator, conductances = Evaluator(ufl.as_ufl(problem.k)), np.zeros(vertices.size)
    with together(comm):
        for patch in cell_patches(problem.mesh):
            values = np.nan_to_num(evaluator(Sample(patch, midpoint(patch.shape))), posinf=0)
            np.maximum.at(conductances, vertices.dofs(patch), np.abs(values).max(axis=0))

    def compute_maxima(values: Floats) -> Floats:
        maxima = np.zeros(count + 1)
        np.maximum.at(maxima, pieces, values)
        comm.Allreduce(MPI.IN_PLACE, maxima, MPI.MAX)
        return maxima[pieces]

    indices = global_indices(vertices.index_map).astype(float)
    is_candidate = _PIN_CONTRAST * conductances >= compute_maxima(conductances)
    return (indices == compute_maxima(indices * is_candidate)) & (pieces < count)


def _loose_labels(problem: Problem, linear: fem.FunctionSpace) -> Ints | None:
    """Label each DOF of degree 1 with the highest one of its piece, or with -1 if that is held.

    Returns:
        None if all pieces are held.
    """
    mesh, vertices = problem.mesh, numbering_of(linear)
    comm, held = mesh.comm, vertices.index_map.size_global
    links = [*vertices.cell_dofs]
    with together(comm):
        for facets, H in problem.contact:
            for patch, dofs, _ in jumps_on(mesh, vertices, entity_mask(mesh.topology, 2, facets)):
                links += [
                    dofs[own.cells]
                    for own in _acting(problem, "conductance of a contact", H, [patch])
                ]
    pieces = joined_by_rows(vertices.size, links)
    floating = [dofs_on(linear, own.facets) for own in problem.floating]
    labels = global_indices(vertices.index_map)
    shared = np.flatnonzero(shared_sum(vertices.index_map, np.ones(len(labels))) > 1)
    meeting = Meeting(comm, labels[shared])

    def hold(patches: list[Patch]) -> bool:
        """Hold some cells, spread the highest labels, and return whether all are held."""
        for patch in patches:
            labels[vertices.dofs(patch)] = held
        while True:
            np.maximum.at(labels, pieces, labels.copy())
            labels[:] = before = labels[pieces]
            labels[shared] = meeting.greatest(labels[shared])
            for own in floating:
                labels[own] = comm.allreduce(labels[own].max(initial=0), MPI.MAX)
            if not comm.allreduce(int((labels != before).any())):
                return not comm.allreduce(int((labels != held).any()))

    given = problem.dirichlet_facets & ~np.any([own.facets for own in problem.floating], axis=0)
    if hold(facet_patches(mesh, given)):
        return None
    terms = [("reaction", problem.c, cell_patches(mesh))]
    for facets, alpha in problem.robin:
        terms.append(
            (
                "Robin coefficient",
                alpha,
                boundary_patches(mesh, entity_mask(mesh.topology, 2, facets)),
            )
        )
    with together(comm):
        acting = [patch for term in terms for patch in _acting(problem, *term)]
    return None if hold(acting) else np.where(labels == held, -1, labels)


def _acting(problem: Problem, name: str, value: Expr, patches: list[Patch]) -> Iterator[Patch]:
    """Yield the cells or facets on which a coefficient is not zero."""
    datum = Datum(problem.mesh, name, value)
    for patch in patches:
        if datum.number is None:
            degree = operator_degree(problem.V.element.degree, patch.block)
            for sample, _ in quadrature_samples([patch], degree):
                yield sample.patch.part(datum(sample).any(axis=1))
        elif datum.number:
            yield patch
