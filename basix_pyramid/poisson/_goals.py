"""The quantities that a tolerance can be for, and their dual problems."""

import dataclasses
from typing import NamedTuple

import numpy as np

from basix_pyramid import fem
from basix_pyramid._backend.index_maps import shared_sum
from basix_pyramid._errors import InputError
from basix_pyramid._messages import format_point, free_name
from basix_pyramid._types import Floats
from basix_pyramid.fem._internal import numbering_of
from basix_pyramid.mesh._internal import facet_patches, facets_of
from basix_pyramid.poisson._error_estimate import ErrorEstimate, with_probes
from basix_pyramid.poisson._job import Solve
from basix_pyramid.poisson._solution import (
    Solution,
    compute_discrete_fluxes,
    faces_with_flux,
    solved_of,
    spread_of,
)
from basix_pyramid.poisson._sources import point_load

GOALS = ("energy", "fluxes", "probes", "integral", "matrix")
#: The dual solution only weighs the errors, and needs no more digits than this.
_ROUGH = 1e-3
#: An integral that is less than this share of the volume times u's deviation counts as that.
_VANISHING = 0.01


class Goal(NamedTuple):
    """One of `GOALS`, with the points that `"probes"` means. Its methods are collective.

    Arrays have an entry for each of its quantities. Those of `"fluxes"` are the boundary fluxes,
    and then u on each floating group.
    """

    name: str
    points: Floats

    def compute_values(self, solution: Solution) -> dict[str, float]:
        """Return the quantities of a goal that has a dual problem, by name."""
        if self.name == "fluxes":
            if not (values := compute_discrete_fluxes(solution)):
                raise InputError("the goal fluxes needs a mesh with groups of faces")
            others = [(f"u on {name}", value) for name, value in solution.floating.items()]
        elif self.name == "probes":
            at_points = fem.evaluate(solution.u, self.points).ravel().tolist()
            values, others = {}, [*zip(map(format_point, self.points), at_points, strict=True)]
        else:
            values, others = {"integral": solution.integral}, []
        for name, value in others:
            values[free_name(name, values)] = value
        return values

    def compute_scales(self, solve: Solve, values: Floats) -> Floats:
        """Return what the error of each quantity, which has one of the `values`, is relative to."""
        solution = solve.solution
        if self.name == "integral":
            volume, deviation = spread_of(solution)
            return np.maximum(np.abs(values), _VANISHING * volume * deviation)
        flux_count = len(values) - len(solution.floating) if self.name == "fluxes" else 0
        scales = np.full(len(values), np.abs(values[:flux_count]).max(initial=0))
        if flux_count < len(values):
            scales[flux_count:] = spread_of(solution)[1]
        return scales

    def compute_geometry_scales(self, solve: Solve, scales: Floats) -> Floats:
        """Return the `scales` for the errors that the geometry causes through the loads.

        Those shift all of u in proportion to its ambient offset, however little it varies.
        """
        value_count = {"fluxes": len(solve.solution.floating), "probes": len(scales)}
        is_value = np.arange(len(scales))[::-1] < value_count.get(self.name, 0)
        offset = _compute_ambient_offset(solve) if is_value.any() else 0.0
        return np.maximum(scales, offset * is_value)

    def sharpen(self, estimate: ErrorEstimate, errors: Floats) -> ErrorEstimate:
        """Return `estimate` with other `errors` for the quantities."""
        if self.name == "probes":
            return with_probes(estimate, self.points, errors)
        if self.name == "integral":
            return dataclasses.replace(estimate, integral=float(errors[0]))
        remaining = iter(errors.tolist())
        return dataclasses.replace(
            estimate,
            fluxes=dict(zip(estimate.fluxes, remaining, strict=False)),
            floating=dict(zip(estimate.floating, remaining, strict=True)),
        )

    def solve_dual(self, solve: Solve, weights: Floats) -> fem.Function:
        """Solve the dual problem of the sum of the quantities with some `weights`, roughly."""
        problem, operator = solve.problem, solve.method.operator
        z = fem.Function(problem.V)
        if self.name == "fluxes":
            flux_weights, floating_weights = np.split(
                weights, [len(weights) - len(problem.floating)]
            )
            z.x.array[:] = _on_faces(solve, flux_weights)
            load = operator.load(0.0, [(facets, alpha * z) for facets, alpha in problem.robin])
            for conductor, weight in zip(problem.floating, floating_weights, strict=True):
                load += weight * conductor.mean(problem.V)
        elif self.name == "probes":
            load = point_load(problem, self.points, weights)[0]
        else:
            load = operator.load(float(weights[0]))
        load += solve.pieces.even_source(load)
        residual = operator.residual(z.x.array, load)
        residual[operator.fixed_dofs] = 0
        if problem.floating or not _follows_u(solve, z, residual):
            solve.method.solve(z, load, _ROUGH)
        return z


def _compute_ambient_offset(solve: Solve) -> float:
    """Return how far u is from the ambient value of the Robin conditions, if only they hold it.

    That is the mean of |u − g / α| with the weight α. A well conducting body that loses heat slowly
    has a far larger offset than variation.
    """
    problem, comm = solve.problem, solve.problem.mesh.comm
    if not problem.robin or comm.allreduce(int(problem.dirichlet_facets.any())):
        return 0.0
    solved, operator = solved_of(solve.solution), solve.method.operator
    ones = numbering_of(problem.V).one[: len(solve.residual)]
    facets = np.unique(np.concatenate([facets for facets, _ in problem.robin]))
    sums = [np.abs(solved.fluxes[facets]).sum(), operator.load(0.0, problem.robin) @ ones]
    flux, conductance = comm.allreduce(np.array(sums))
    return float(flux / conductance) if conductance > 0 else 0.0


def _follows_u(solve: Solve, z: fem.Function, residual: Floats) -> bool:
    """Complete z as a u + b, if that solves its problem, as for the flux between two faces."""
    operator, comm = solve.method.operator, solve.problem.mesh.comm
    shapes = np.array([solved_of(solve.solution).u.x.array, numbering_of(z.function_space).one])[
        :, : len(residual)
    ]
    shapes[:, operator.fixed_dofs] = 0
    images = np.array([-operator.residual(shape, 0 * residual) for shape in shapes])
    images[:, operator.fixed_dofs] = 0
    factors = np.linalg.lstsq(comm.allreduce(shapes @ images.T), comm.allreduce(shapes @ residual))[
        0
    ]
    scales = 1 / operator.present().operator.diagonal[: len(residual)]
    left, before = comm.allreduce(
        np.array([residual - factors @ images, residual]) ** 2 @ np.abs(scales)
    )
    if follows := bool(left < (_ROUGH / 10) ** 2 * before):
        z.x.array[: len(residual)] += factors @ shapes
        z.x.scatter_forward()
    return follows


def _on_faces(solve: Solve, weights: Floats) -> Floats:
    """Return the DOFs of the function that has the weight of each group on its faces."""
    problem = solve.problem
    numbering = numbering_of(problem.V)
    of_faces = np.zeros(len(problem.dirichlet_facets))
    for faces, weight in zip(faces_with_flux(solve.solution).values(), weights, strict=True):
        of_faces[faces] += weight
    depends_on_u = problem.dirichlet_facets.copy()
    for facets, _ in problem.robin:
        depends_on_u[facets] = True
    sums = np.zeros((numbering.size, 2))
    for patch in facet_patches(problem.mesh, depends_on_u):
        own = of_faces[facets_of(problem.mesh, patch)]
        np.add.at(sums, numbering.facet_dofs(patch), (own[:, None] ** [1, 0])[:, None])
    total, count = shared_sum(numbering.index_map, sums).T
    return numbering.one * total / count.clip(1)
