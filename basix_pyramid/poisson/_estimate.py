"""The errors of two solutions at successive degrees, from their difference.

If a degree leaves the share q of an error, the finer solution has q / (1 − q) of the difference.
Each cell has its own q: from the exponent of a singular edge, or from how fast u's terms fall.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from operator import add
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl

from basix_pyramid import fem
from basix_pyramid._backend.index_maps import local_size, shared_sum
from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats
from basix_pyramid.fem._internal import mesh_of, numbering_of
from basix_pyramid.mesh._internal import (
    Whole,
    blocks_of,
    cell_entities,
    cell_patches,
    vertex_coordinates,
)
from basix_pyramid.poisson._accuracy import measure_balance
from basix_pyramid.poisson._data_errors import DataErrors, Effects
from basix_pyramid.poisson._error_estimate import ErrorEstimate
from basix_pyramid.poisson._goals import Goal
from basix_pyramid.poisson._interfaces import Interface
from basix_pyramid.poisson._job import Solve
from basix_pyramid.poisson._solution import Solution, compute_discrete_fluxes, solved_of, spread_of

#: A solution that varies by this share of its size is a constant with the solver's errors.
_ROUNDING = 1e-9
#: Away from singular edges, q is this many times the mean ratio of a cell's terms, in this range.
_CAUTION = 2.0
_SMOOTH = (0.02, 0.7)
#: The changes of the cells may cancel in a quantity, but are trusted to do so only to this share.
_CANCELLING = 0.2
#: The coarser solution's energy norm is never taken to be nearer to the difference than this.
_ENERGY_FACTOR = 1.1
#: No error is below this fraction of the largest quantity of its kind, for rounding.
_FLOOR = 1e-11
_EPSILON = float(np.finfo(float).eps)


class Errors(NamedTuple):
    """What steers the refinement.

    Attributes:
        cells: On the first rank, each cell's part of the goal's relative error, or for the energy,
            of its square. That of the geometry is left out.
        rates: There, the q of each cell.
        misfits: There, each cell's part of `geometry`.
        geometry: The goal's relative error that comes from the geometry.
        total: The goal's relative error.
        values: The goal's quantities with their errors.
    """

    cells: Floats
    rates: Floats
    misfits: Floats
    geometry: float
    total: float
    values: dict[str, tuple[float, float]]


def is_piecewise_constant(u: fem.Function) -> bool:
    """Return whether `u` is a constant in each cell, but for the solver's errors. Collective."""
    mesh, numbering = mesh_of(u.function_space), numbering_of(u.function_space)
    largest_change = 0.0
    for patch in cell_patches(mesh):
        dofs = numbering.dofs(patch)
        changes = u.x.array[dofs] - u.x.array[dofs[:, :1]] * numbering.one[dofs]
        largest_change = max(largest_change, float(np.abs(changes).max()))
    sizes = np.array([largest_change, np.abs(u.x.array).max(initial=0)])
    mesh.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    return bool(sizes[0] <= _ROUNDING * sizes[1])


def variation(solve: Solve, energy: float | None = None) -> float:
    """Return sqrt ∫ k grad u · grad u dx, or 0 if each piece's u is a constant. Collective.

    `energy` is that integral, if it is known.
    """
    operator, comm = solve.method.operator, solve.problem.mesh.comm
    if is_piecewise_constant(solve.solution.u):
        return 0.0
    if energy is None:
        energy = comm.allreduce(operator.cell_energies(solve.solution.u, gradient_only=True).sum())
    return float(energy**0.5)


class _Change(NamedTuple):
    """What the next degree adds to a function. The arrays of all cells are on the first rank.

    Attributes:
        difference: The function d that it adds.
        own: a(d, d) on each cell of this rank.
        squares: a(d, d) on all cells.
        energies: ∫ k grad u · grad u on each.
        rates: The q of each.
        is_constant: Whether the function is a constant on each piece.
    """

    difference: fem.Function
    own: Floats
    squares: Floats
    energies: Floats
    rates: Floats
    is_constant: bool

    @property
    def tails(self) -> Floats:
        return self.rates / (1 - self.rates)


class Comparison:
    """A solution, and that of the next degree. Collective.

    Args:
        coarse: The first.
        fine: The second.
        whole: Their mesh.
        exponents: On the first rank, the least of each cell's singular edges, or infinity.
        before: The `squares` of one degree less, on the same mesh, if they are known.

    Attributes:
        squares: On the first rank, each cell's squared energy norm of the difference: for u, and
            then for each load case.
    """

    def __init__(
        self,
        coarse: Solution,
        fine: Solve,
        whole: Whole,
        exponents: Floats,
        before: Sequence[Floats] = (),
    ) -> None:
        self._coarse, self._fine, self._whole = coarse, fine, whole
        self._comm = whole.mesh.comm
        if not self._comm.allreduce(len(fine.residual) - len(fine.method.operator.fixed_dofs)):
            raise InputError(
                f"the error cannot be estimated, since the Dirichlet conditions fix all DOFs of "
                f"degree {fine.solution.degree}: give a higher degree, or a finer mesh"
            )
        self._algebraic = (coarse.degree / fine.solution.degree) ** (4 * exponents)
        low, high = solved_of(coarse), solved_of(fine.solution)
        self._cases = high.cases
        changes = [self._change(fine.solution.u, high.u, low.u)]
        for number, pair in enumerate(zip(high.cases.functions, low.cases.functions, strict=True)):
            is_u = not (number or fine.problem.data.is_driven)
            changes.append(changes[0] if is_u else self._change(high.cases.whole(number), *pair))
        self.squares = [change.squares for change in changes]
        for number, earlier in enumerate(before):  # Then each cell's rate has been seen.
            seen = _CAUTION * self.squares[number] / earlier.clip(np.finfo(float).tiny)
            rates = np.minimum(changes[number].rates, seen.clip(_SMOOTH[0]))
            changes[number] = changes[number]._replace(rates=np.maximum(self._algebraic, rates))
        self._u, *self._of_cases = changes
        self._imbalance, self._total_flux = measure_balance(
            fine.method, high.u, high.residual + fine.method.inflow
        )
        self._data_errors = data_errors = DataErrors(fine)
        has_flux = np.array([*compute_discrete_fluxes(fine.solution).values()]) != 0
        self._of_solver = data_errors.of_solver._replace(
            fluxes=np.maximum(data_errors.of_solver.fluxes, self._imbalance) * has_flux
        )
        self._displacements, self._roughness, self._geometry_amounts, self._quadrature_amounts = (
            map(
                whole.in_cells,
                (
                    data_errors.displacements,
                    data_errors.roughness,
                    data_errors.geometry_amounts,
                    data_errors.quadrature_amounts,
                ),
            )
        )

    def _change(self, whole: fem.Function, u: fem.Function, lower: fem.Function) -> _Change:
        """Compare two functions of the problem's spaces. `whole` has u's energy."""
        operator = self._fine.method.operator
        d = fem.Function(u.function_space)
        d.interpolate(lower)
        d.x.array[:] = u.x.array - d.x.array
        d.x.scatter_forward()
        own = operator.cell_energies(d)
        squares = self._whole.in_cells(own)
        energies = self._whole.in_cells(operator.cell_energies(whole, gradient_only=True))
        ratios = squares / (squares + energies).clip(np.finfo(float).tiny)
        observed = (_CAUTION * ratios ** (1 / self._coarse.degree)).clip(*_SMOOTH)
        rates = np.maximum(observed, self._algebraic)
        return _Change(d, own, squares, energies, rates, is_piecewise_constant(whole))

    def _sum(self, values: Floats) -> float:
        return self._comm.bcast(float(values.sum()))

    def _mean(self, values: Floats, weights: Floats) -> float:
        return self._sum(values * weights / (weights.sum() or 1))

    def _factor(self, change: _Change, of_fine: bool) -> float:
        """Return the error of a quantity, over its change."""
        tail = self._mean(change.tails, change.squares)
        # The coarser one's is at least as where a condition changes on a flat face.
        least = 1 / (1 - (self._coarse.degree / self._fine.solution.degree) ** 2)
        return tail if of_fine else max(1 + tail, least)

    def estimate(self, of_fine: bool) -> ErrorEstimate:
        """Return the errors of one of the two."""
        coarse, fine, u, data_errors = self._coarse, self._fine.solution, self._u, self._data_errors
        effects = Effects(*map(add, data_errors.of_loads, self._of_solver, strict=True))
        tail, factor = self._factor(u, True), self._factor(u, of_fine)
        energy_factor = tail**0.5 if of_fine else max((1 + tail) ** 0.5, _ENERGY_FACTOR)
        # A value at a point falls as the energy norm does, and the others as its square.
        root = (tail / (1 + tail)) ** 0.5
        # The relative error of the operator, from the geometry and from rough coefficients.
        perturbation = self._mean(self._displacements + self._roughness, u.energies)
        if not u.is_constant:  # The solver's error, as far as the balance of the fluxes shows it.
            perturbation += self._imbalance / (self._total_flux or math.inf)
        if self._cases.volume and (entries := self._cases.matrix.diagonal())[0] > 0:
            perturbation += min(_EPSILON * entries.max() / entries[0], 1e-3)  # Its loads' rounding.
        norm = variation(self._fine, self._sum(u.energies))
        energy = energy_factor * self._sum(u.squares) ** 0.5 + data_errors.energy
        energy += self._sum(np.add(*self._compute_perturbation_energies())) ** 0.5
        relative = energy / norm if norm else 0.0
        volume, spread = spread_of(fine) if perturbation or fine.floating else (1.0, 0.0)
        mean = fine.integral / volume if perturbation else 0.0

        def compute_errors(
            get_values: Callable[[Solution], Iterable[float]],
            relative_error: float,
            absolute_errors: Iterable[float] | float = 0.0,
            min_factor: float = 0.0,
        ) -> list[float]:
            values = np.array([*get_values(fine)])
            changes = _guarded(values - [*get_values(coarse)], values)
            errors = max(factor, min_factor) * changes + relative_error * np.abs(values)
            errors += _FLOOR * np.abs(values).max(initial=0) * (values != 0)
            return (errors + np.array(absolute_errors)).tolist()

        fluxes = compute_errors(
            lambda result: compute_discrete_fluxes(result).values(), perturbation, effects.fluxes
        )
        # A balance often fixes these, and then their whole change is the solver's error.
        crossing = compute_errors(
            lambda result: (i.flux for i in result.interfaces.values()),
            perturbation,
            data_errors.load,
            1.0,
        )
        jumps = compute_errors(
            lambda result: (i.jump for i in result.interfaces.values()),
            perturbation + relative**2,
            [
                data_errors.load * abs(i.jump / i.flux) if i.flux else 0.0
                for i in fine.interfaces.values()
            ],
        )
        floating = compute_errors(
            lambda result: result.floating.values(),
            0.0,
            [
                error + relative**2 * spread + perturbation * (spread + abs(value - mean))
                for error, value in zip(effects.floating, fine.floating.values(), strict=True)
            ],
        )
        masses = data_errors.masses
        pair = np.array([u.difference.x.array, solved_of(fine).u.x.array])[:, : len(masses)]
        change, integral = np.abs(self._comm.allreduce(pair @ masses)).tolist()
        cells = fem.Function(fem.functionspace(fine.data.mesh, ("DG", 0)), name="error_estimate")
        cells.x.array[: len(u.own)] = energy_factor * np.sqrt(u.own)
        cells.x.scatter_forward()
        conductance, effective_diffusivity = self._cases.shaped(self._of_matrix(of_fine))
        solution = fine if of_fine else coarse
        floor = perturbation * ufl.as_vector(
            [spread + abs(solution.u - mean), *map(abs, solution.flux)]
        )
        floor += ufl.as_vector([effects.pointwise + _FLOOR * abs(solution.u), 0, 0, 0])
        return ErrorEstimate(
            energy,
            relative,
            dict(zip(compute_discrete_fluxes(fine), fluxes, strict=True)),
            cells,
            _place(cells),
            u.difference,
            self._fine.problem.k,
            integral=factor * change
            + 2 * perturbation * spread * volume
            + effects.integral
            + _FLOOR * integral,
            interfaces=dict(
                zip(fine.interfaces, map(Interface, crossing, jumps, strict=True), strict=True)
            ),
            floating=dict(zip(fine.floating, floating, strict=True)),
            conductance=conductance,
            effective_diffusivity=effective_diffusivity,
            includes_geometry=self._fine.problem.data.part_deviations is not None,
            _factor=root / (1 - root) if of_fine else factor,
            _floor=floor,
        )

    def _compute_perturbation_energies(self) -> tuple[Floats, Floats]:
        """Return each cell's squared energy error from the geometry, and from a rough k."""
        energies = self._u.energies
        return np.minimum(
            self._displacements, self._displacements**2
        ) * energies, self._roughness * energies

    def _of_matrix(self, of_fine: bool) -> Floats:
        """Return the errors of the cases' matrix: those of its diagonal bound all others."""
        perturbations = self._displacements + self._roughness + _FLOOR
        volume = self._cases.volume or 1
        # The change is that of the energy, and of what the rule makes of the integral of k.
        changes = (
            np.abs((self._cases.matrix - solved_of(self._coarse).cases.matrix).diagonal()) * volume
        )
        diagonal = [
            self._factor(case, of_fine) * max(self._sum(case.squares), change)
            + self._sum(perturbations * case.energies)
            for case, change in zip(self._of_cases, changes, strict=True)
        ]
        errors = np.sqrt(np.outer(diagonal, diagonal)) / volume
        # The loads are rounded relative to the largest entry. The diagonal is an energy, so it has
        # the square of that relative error.
        entries = self._cases.matrix.diagonal()
        rounding = _EPSILON * np.abs(entries).max(initial=0)
        roundings = np.full(errors.shape, rounding)
        np.fill_diagonal(roundings, rounding**2 / np.maximum(np.abs(entries), rounding or 1))
        return errors + roundings

    def for_goal(self, goal: Goal) -> tuple[ErrorEstimate, Errors]:
        """Return the finer solution's errors, and what steers the refinement towards a goal."""
        estimate = self.estimate(of_fine=True)
        if goal.name == "energy":
            return estimate, self._for_energy(estimate)
        if goal.name == "matrix":
            return estimate, self._for_matrix()
        errors = self._by_dual(goal, estimate)
        return goal.sharpen(estimate, np.array([e for _, e in errors.values.values()])), errors

    def _distribute(self, total: float, weights: Floats) -> Floats:
        """Share a `total` among the cells in proportion to their `weights`."""
        return total * weights / (weights.sum() or 1)

    def _combine(
        self,
        cells: Floats,
        rates: Floats,
        by_quadrature: Floats,
        misfits: Floats,
        total: float,
        values: dict[str, tuple[float, float]],
    ) -> Errors:
        """Return the `Errors`. `by_quadrature` has each cell's error that no degree reduces."""
        rates = np.where(by_quadrature > cells, 1.0, rates)
        return Errors(cells + by_quadrature, rates, misfits, self._sum(misfits), total, values)

    def _for_energy(self, estimate: ErrorEstimate) -> Errors:
        u, data_errors = self._u, self._data_errors
        scale = estimate.relative / estimate.energy if estimate.energy else 0.0
        by_geometry, by_roughness = (scale**2 * e for e in self._compute_perturbation_energies())
        of_loads = (
            scale
            * data_errors.energy
            * np.array([data_errors.geometry_fraction, 1 - data_errors.geometry_fraction])
        )
        misfits = self._distribute(self._sum(by_geometry) ** 0.5, by_geometry)
        misfits += self._distribute(of_loads[0], self._geometry_amounts)
        by_quadrature = by_roughness + self._distribute(
            of_loads[1] ** 2, self._quadrature_amounts**2
        )
        cells = scale**2 * u.squares * u.tails
        return self._combine(cells, u.rates, by_quadrature, misfits, estimate.relative, {})

    def _for_matrix(self) -> Errors:
        """Each case counts by its own entry of the diagonal, and the worst gives the total."""
        cases, changes = self._cases, self._of_cases
        volume = cases.volume or 1
        entries, errors = cases.matrix.diagonal(), self._of_matrix(True).diagonal()
        # A case with no flux, as across an insulating layer, has only the solver's errors.
        largest_errors = np.array([self._sum(change.squares) for change in changes]) / volume
        is_zero = np.array([change.is_constant for change in changes]) & (
            entries <= 1e3 * largest_errors + _ROUNDING**2 * entries.max()
        )
        scales = np.where(is_zero | (entries <= 0), np.inf, entries * volume)[:, None]

        def take_worst(parts: Floats) -> Floats:
            worst = self._comm.bcast(float(parts.sum(axis=1).max()))
            return self._distribute(worst, parts.sum(axis=0))

        parts = [change.squares * change.tails for change in changes] / scales
        energies = [change.energies for change in changes] / scales
        rates = np.take_along_axis(
            np.array([change.rates for change in changes]), parts.argmax(axis=0)[None], 0
        )[0]
        pairs = zip(entries.tolist(), errors.tolist(), strict=True)
        return self._combine(
            take_worst(parts),
            rates,
            take_worst(self._roughness * energies),
            take_worst(self._displacements * energies),
            float((errors * volume / scales[:, 0]).max()),
            dict(zip(cases.names, pairs, strict=True)),
        )

    def _by_dual(self, goal: Goal, estimate: ErrorEstimate) -> Errors:
        """Weigh each cell's error by that of the dual problem of what changes most.

        The quantities are relative to their scales here.
        """
        u, fine = self._u, self._fine
        named_values = goal.compute_values(fine.solution)
        values = np.array([*named_values.values()])
        scales = goal.compute_scales(fine, values)
        # A constant u has no scale, and meets any tolerance.
        is_exact = (
            u.is_constant
            and not (goal.name == "integral" and scales.any())
            and not fine.problem.contact
        )
        scales[scales == 0] = 1
        changes = (values - [*goal.compute_values(self._coarse).values()]) / scales
        largest = float(np.abs(changes).max())
        weights = changes / largest if largest else np.ones(len(values))
        dual = goal.solve_dual(fine, weights / scales)
        lower = fem.Function(solved_of(self._coarse).u.function_space)
        lower.interpolate(dual)
        z = self._change(dual, dual, lower)
        # Where the dual solution is about as rough as u, it is taken to have u's rates.
        ours, theirs = u.squares * z.energies, z.squares * u.energies
        # Elsewhere it may jump at a singular edge, between the groups of two fluxes.
        rates = np.sqrt(np.maximum(z.rates * u.rates, self._algebraic)).clip(max=0.99)
        rates = np.where(np.abs(theirs - ours) <= 0.9 * (theirs + ours), u.rates, rates)
        products = np.sqrt(z.squares * u.squares)
        tails = rates / (1 - rates)
        worst = self._mean(tails, products) * max(largest, _CANCELLING * self._sum(products))
        energies = np.sqrt(z.energies * u.energies)
        if goal.name == "fluxes":  # If only the solver changes them, the dual is a constant.
            energies = np.maximum(energies, u.energies / (self._sum(u.energies) or 1))
        misfits, by_roughness = self._displacements * energies, self._roughness * energies
        sizes = estimate.at(goal.points)[0] if goal.name == "probes" else values
        sizes = np.minimum(np.abs(sizes) / scales, 1)
        of_loads = _select_effects(goal, self._data_errors.of_loads) / scales
        errors = worst * _guarded(weights * (changes != 0), sizes) + of_loads
        errors += (self._sum(misfits + by_roughness) + _FLOOR) * (values != 0)
        errors += _select_effects(goal, self._of_solver) / scales
        errors += _FLOOR / 100 * np.abs(values) / scales
        fraction = self._data_errors.geometry_fraction
        by_geometry = fraction * of_loads * scales / goal.compute_geometry_scales(fine, scales)
        total = 0.0 if is_exact else float((errors - fraction * of_loads + by_geometry).max())
        cells = self._distribute(worst, tails * products)
        if goal.name == "fluxes" and not is_exact and estimate.interfaces:
            of_interfaces = max(i.flux for i in estimate.interfaces.values())
            of_interfaces /= max(
                scales[0], *(abs(i.flux) for i in fine.solution.interfaces.values())
            )
            if of_interfaces > total:
                cells = self._distribute(worst + of_interfaces - total, tails * products)
                total = of_interfaces
        misfits += self._distribute(by_geometry.max(), self._geometry_amounts)
        by_quadrature = by_roughness + self._distribute(
            (1 - fraction) * of_loads.max(), self._quadrature_amounts
        )
        pairs = zip(values.tolist(), (errors * scales).tolist(), strict=True)
        return self._combine(
            cells, rates, by_quadrature, misfits, total, dict(zip(named_values, pairs, strict=True))
        )


def _select_effects(goal: Goal, effects: Effects) -> Floats:
    """Return the `effects` on each quantity of a `goal` that has a dual problem."""
    if goal.name == "fluxes":
        return np.concatenate([effects.fluxes, effects.floating])
    if goal.name == "integral":
        return np.array([effects.integral])
    if isinstance(effects.pointwise, ufl.classes.Zero):
        return np.zeros(len(goal.points))
    return fem.evaluate(effects.pointwise, goal.points).ravel()


def _guarded(changes: Floats, sizes: Floats) -> Floats:
    """Return the sizes of some changes. One that is small for its quantity may be so by chance."""
    shares = np.abs(sizes) / (np.abs(sizes).max(initial=0) or 1)
    return np.maximum(np.abs(changes), np.abs(changes).max(initial=0) * shares) * (changes != 0)


def _place(cells: fem.Function) -> list[float]:
    """Return the vertex whose cells have the greatest error."""
    mesh = mesh_of(cells.function_space)
    index_map = mesh.topology.index_map(0)
    sums: Floats = np.zeros(local_size(index_map))
    for block, vertices in zip(blocks_of(mesh), cell_entities(mesh.topology, 0), strict=True):
        squares = cells.x.array[block.numbers[: block.num_owned]] ** 2
        np.add.at(sums, vertices[: block.num_owned], squares[:, None])
    sums = shared_sum(index_map, sums)
    best = [(sums.max(), vertex_coordinates(mesh)[sums.argmax()].tolist())] if len(sums) else []
    return max(mesh.comm.allreduce(best))[1]
