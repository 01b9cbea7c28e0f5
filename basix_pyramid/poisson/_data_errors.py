"""The errors that no higher degree removes: of the geometry, the quadrature and the solver.

To first order, each misplaces some load in each cell. The solution for that load is the error of u.
One solve takes the amounts whose signs are known, and another takes bounds of the rest.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from basix_pyramid import fem
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import SolverError
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._internal import Evaluator, numbering_of
from basix_pyramid.mesh._internal import (
    DeviationColumn,
    cell_patches,
    entity_mask,
    sizes,
    sum_at_cells,
    sum_at_facets,
)
from basix_pyramid.poisson._fluxes import facet_fluxes
from basix_pyramid.poisson._job import Solve
from basix_pyramid.poisson._problem import Problem
from basix_pyramid.poisson._resolution import IntegratedCoefficient, iterate_integrated_data
from basix_pyramid.poisson._roughness import bound_rough_integrals
from basix_pyramid.poisson._solution import faces_with_flux, solved_of
from basix_pyramid.poisson._sources import FINER, weighted_values

#: The factor on the effect of the signed amounts. This fraction of their absolute values is added
#: to the bounds, since they may cancel less than they seem to.
_SIGNED_FACTOR = 1.25
_CANCELLATION_GUARD = 0.1
#: The energy density on a curved face may be this many times the mean of its cell.
_ENERGY_FACTOR = 1.5
#: The solves need no more digits than this, and none below this fraction of the load.
_RTOL = 1e-2
_NEGLIGIBLE = 1e-13
#: The solver's error is found to this relative tolerance, and has this factor.
_SOLVER_RTOL = 0.2
_SOLVER_FACTOR = 2.0


class _Amounts(NamedTuple):
    """Loads that each owned cell lacks: in row 0 inside it, and in row 1 on the boundary."""

    geometry: Floats
    quadrature: Floats
    bounds: Floats


class _Response(NamedTuple):
    """The solution `u` for one kind of amounts, its weight in an error, and what it changes."""

    weight: float
    u: fem.Function
    energy: float
    fluxes: Floats


class Effects(NamedTuple):
    """The errors that some responses stand for.

    Attributes:
        integral: That of the integral of u.
        fluxes: That of each boundary flux.
        floating: That of u on each floating group.
        pointwise: That of u, as an expression.
    """

    integral: float
    fluxes: Floats
    floating: Floats
    pointwise: Expr


class DataErrors:
    """Those errors of a `solve`. Collective. Arrays have an entry for each owned cell.

    Attributes:
        displacements: The relative error of each cell's energy that the geometry causes.
        roughness: The same for a diffusivity that jumps inside the cell.
        geometry_amounts: The absolute load, or else the volume, that the geometry misplaces.
        quadrature_amounts: The absolute load that quadrature misplaces.
        geometry_fraction: The fraction of `load`, `energy` and `of_loads` that the geometry causes.
        masses: The integral of the basis function of each owned DOF.
        load: The error of the total load.
        energy: The error of u in the energy norm.
        of_loads: The effects of the geometry and the quadrature.
        of_solver: The effects of the residual that the solver has left.
    """

    def __init__(self, solve: Solve) -> None:
        self._solve, self._problem = solve, solve.problem
        problem, comm = solve.problem, solve.problem.mesh.comm
        u = solved_of(solve.solution).u
        self._cell_count = problem.mesh.topology.index_map(3).size_local
        self.masses = solve.method.operator.load(1.0)
        self._volumes = np.zeros(self._cell_count)
        for patch in cell_patches(problem.mesh):
            self._volumes[patch.block.numbers[patch.cells]] = sizes(patch)
        part, fit = map(self._get_rows, (problem.data.part_deviations, problem.data.fit_deviations))
        deviations = part + fit
        self.displacements = _ENERGY_FACTOR * deviations[:, DeviationColumn.DISPLACEMENT]
        self.roughness = np.zeros(self._cell_count)
        amounts = _Amounts(*np.zeros((3, 2, self._cell_count)))
        for coefficient in iterate_integrated_data(problem):
            self._add_quadrature_errors(coefficient, u, amounts)
            if problem.exact is None:  # An exact solution holds on the mesh's own shape too.
                self._add_geometry_errors(coefficient, u, deviations, amounts)

        signed = amounts.geometry + amounts.quadrature
        bounds = amounts.bounds + _CANCELLATION_GUARD * np.abs(signed)
        candidates = [
            self._solve_response(_SIGNED_FACTOR, signed, -1),
            self._solve_response(1.0, bounds, 1),
        ]
        responses = [response for response in candidates if response is not None]
        volume_errors = part[:, DeviationColumn.VOLUME]
        outside = volume_errors * self._integrate_by_cell(3, volume_errors != 0, solve.solution.u)

        self.geometry_amounts = np.abs(amounts.geometry).sum(axis=0)
        self.quadrature_amounts = (np.abs(amounts.quadrature) + amounts.bounds).sum(axis=0)
        by_geometry, by_quadrature = comm.allreduce(
            np.array([self.geometry_amounts.sum(), self.quadrature_amounts.sum()])
        )
        if not by_geometry:
            self.geometry_amounts = np.abs(outside)
        total = by_geometry + by_quadrature
        self.geometry_fraction = float(by_geometry / total) if total else 1.0
        self.load = _SIGNED_FACTOR * abs(comm.allreduce(signed.sum())) + comm.allreduce(
            bounds.sum()
        )
        self.energy = sum(response.weight * response.energy for response in responses)
        signed_outside, absolute_outside = comm.allreduce(
            np.array([outside.sum(), np.abs(outside).sum()])
        ).tolist()
        effects = self._sum_effects(responses)
        of_volume = _SIGNED_FACTOR * abs(signed_outside) + _CANCELLATION_GUARD * absolute_outside
        self.of_loads = effects._replace(integral=effects.integral + of_volume)
        residual = solve.residual.copy()
        residual[solve.method.operator.fixed_dofs] = 0
        responses = []
        with contextlib.suppress(SolverError):  # The residual may be only rounding errors.
            responses.append(self._solve_load(_SOLVER_FACTOR, residual, _SOLVER_RTOL))
        self.of_solver = self._sum_effects(responses)

    def _sum_effects(self, responses: list[_Response]) -> Effects:
        problem, faces = self._problem, faces_with_flux(self._solve.solution)
        fluxes = np.zeros(len(faces))
        for response in responses:
            totals = np.array([response.fluxes[facets].sum() for facets in faces.values()])
            fluxes += response.weight * np.abs(problem.mesh.comm.allreduce(totals))
        return Effects(
            self._apply_functional(responses, self.masses),
            fluxes,
            np.array(
                [self._apply_functional(responses, c.mean(problem.V)) for c in problem.floating]
            ),
            sum((r.weight * abs(r.u) for r in responses), ufl.zero()),
        )

    def _get_rows(self, deviations: fem.Function | None) -> Floats:
        if deviations is None:
            return np.zeros((self._cell_count, len(DeviationColumn)))
        return deviations.x.array.reshape(-1, len(DeviationColumn))[: self._cell_count]

    def _apply_functional(self, responses: list[_Response], functional: Floats) -> float:
        """Return the error of a linear `functional` of the owned DOFs of u."""
        comm = self._problem.mesh.comm
        return sum(
            r.weight * abs(comm.allreduce(float(functional @ r.u.x.array[: len(functional)])))
            for r in responses
        )

    def _integrate_by_cell(
        self, dim: int, members: Bools | None, density: Expr, more: int = 0, name: str = "source"
    ) -> Floats:
        """Return each cell's sum of `weighted_values`, which has the same parameters."""
        totals = np.zeros(self._cell_count)
        points = weighted_values(self._problem, dim, members, density, more, name)
        with together(self._problem.mesh.comm):
            for sample, values in points:
                cells = sample.patch.block.numbers[sample.patch.cells]
                is_owned = cells < self._cell_count
                np.add.at(totals, cells[is_owned], values.sum(axis=1)[is_owned])
        return totals

    def _add_quadrature_errors(
        self, coefficient: IntegratedCoefficient, u: fem.Function, amounts: _Amounts
    ) -> None:
        if not coefficient.dim or Evaluator(coefficient.value).cellwise_constant:
            return
        row = int(coefficient.is_boundary)
        if coefficient.role == "load":
            for sign, more in ((-1, 0), (1, FINER)):
                integrals = self._integrate_by_cell(
                    coefficient.dim, coefficient.members, coefficient.value, more, coefficient.name
                )
                amounts.quadrature[row] += sign * integrals
        if coefficient.dim < 2:
            return
        if coefficient.role == "conductance":
            for value in (coefficient.value, 1 / coefficient.value):
                bounds, totals = bound_rough_integrals(
                    self._problem, coefficient.dim, coefficient.members, value
                )
                self.roughness = np.fmax(self.roughness, bounds / totals.clip(np.finfo(float).tiny))
        else:
            factor = u if coefficient.role == "absorption" else 1.0
            amounts.bounds[row] += bound_rough_integrals(
                self._problem, coefficient.dim, coefficient.members, coefficient.value, factor
            )[0]

    def _add_geometry_errors(
        self,
        coefficient: IntegratedCoefficient,
        u: fem.Function,
        deviations: Floats,
        amounts: _Amounts,
    ) -> None:
        if coefficient.role == "conductance" or coefficient.dim < 2 or _is_zero(coefficient.value):
            return
        errors = deviations[
            :, DeviationColumn.VOLUME if coefficient.dim == 3 else DeviationColumn.AREA
        ]
        if self._problem.mesh.comm.allreduce(int(errors.any())):
            members = errors != 0 if coefficient.dim == 3 else coefficient.members
            density = coefficient.value if coefficient.role == "load" else -coefficient.value * u
            amounts.geometry[int(coefficient.is_boundary)] += errors * self._integrate_by_cell(
                coefficient.dim, members, density
            )

    def _solve_response(
        self, weight: float, amounts: Floats, boundary_sign: int
    ) -> _Response | None:
        """Solve for some `amounts`, unless they are negligible.

        Those on the boundary also change the outward flux directly, with a `boundary_sign`.
        """
        problem, method, comm = self._problem, self._solve.method, self._problem.mesh.comm
        ones = numbering_of(problem.V).one[: len(method.load)]
        size, load_size = comm.allreduce(
            np.array([np.abs(amounts).sum(), np.abs(method.load * ones).sum()])
        )
        if size <= _NEGLIGIBLE * load_size:
            return None
        density = fem.Function(fem.functionspace(problem.V.mesh, ("DG", 0)))
        density.x.array[: self._cell_count] = amounts.sum(axis=0) / self._volumes
        load = method.operator.load(density)
        load += self._solve.pieces.even_source(load)
        response = self._solve_load(weight, load, _RTOL)
        response.fluxes[:] += boundary_sign * _spread_on_facets(problem, amounts[1])
        return response

    def _solve_load(self, weight: float, load: Floats, rtol: float) -> _Response:
        problem, method, comm = self._problem, self._solve.method, self._problem.mesh.comm
        u, zero = fem.Function(problem.V), fem.Function(problem.V)
        method.solve(u, load, rtol)
        energy = abs(comm.allreduce(float(load @ u.x.array[: len(load)]))) ** 0.5
        fluxes = facet_fluxes(problem, u, method.operator.residual(u.x.array, load))
        fluxes -= facet_fluxes(problem, zero, 0 * load)
        self._solve.pieces.subtract_means(u)
        return _Response(weight, u, energy, fluxes)


def _is_zero(value: Expr) -> bool:
    return isinstance(value, ufl.classes.Zero) or (
        isinstance(value, fem.Constant) and not value.value.any()
    )


def _spread_on_facets(problem: Problem, amounts: Floats) -> Floats:
    """Share the `amounts` of the owned cells among their facets that have a natural condition."""
    topology = problem.mesh.topology
    indices: list[Ints] = [
        np.zeros(0, int),
        *(facets for facets, _ in problem.neumann + problem.robin),
    ]
    is_natural = entity_mask(topology, 2, np.unique(np.concatenate(indices)))
    shares = np.zeros(len(counts := sum_at_cells(topology, is_natural)))
    shares[: len(amounts)] = amounts / counts[: len(amounts)].clip(1)
    return sum_at_facets(topology, shares) * is_natural
