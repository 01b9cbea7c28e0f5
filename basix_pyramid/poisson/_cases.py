"""Load cases, and the matrix of their energies: conductances, or an effective diffusivity.

A case has one terminal at 1, or a mean gradient of 1 along one axis. The matrix is a(u_j, u_k), so
it is symmetric, and its error is the product of those of two solutions.
"""

from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from basix_pyramid import fem
from basix_pyramid._backend.parallel import on_root, together
from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats
from basix_pyramid.fem._internal import Evaluator, discontinuous, operator_degree
from basix_pyramid.mesh._internal import Whole, cell_patches, periodic_cell, quadrature_samples
from basix_pyramid.poisson._interfaces import iterate_contact_jumps
from basix_pyramid.poisson._methods import Method
from basix_pyramid.poisson._problem import Problem

_MAX_RESTARTS = 4

#: The conductances, by the names of two terminals.
type Conductances = dict[str, dict[str, float]]


class Cases(NamedTuple):
    """Some solved cases.

    Attributes:
        names: The name of each terminal, or axis.
        functions: The solution of each: for an axis, its periodic part.
        matrix: Their matrix.
        volume: For axes, that of the cell, by which the matrix is divided. For terminals, None.
    """

    names: list[str]
    functions: list[fem.Function]
    matrix: Floats
    volume: float | None = None

    def whole(self, number: int) -> fem.Function:
        """Return the whole solution of a case. Collective."""
        return (
            self.functions[number]
            if self.volume is None
            else with_rise(self.functions[number], self.names[number])
        )

    def shaped(self, matrix: Floats) -> tuple[Conductances | None, Floats | None]:
        """Return a matrix like theirs as `conductance`, or as `effective_diffusivity`."""
        if self.volume is None:
            rows = (dict(zip(self.names, row, strict=True)) for row in matrix.tolist())
            return dict(zip(self.names, rows, strict=True)) or None, None
        axes = [*map("xyz".index, self.names)]
        tensor = np.full((3, 3), np.nan)
        tensor[np.ix_(axes, axes)] = matrix
        return None, tensor


def with_rise(u: fem.Function, axis: str | None) -> fem.Function:
    """Return a function, plus a coordinate if one is named, as a discontinuous one. Collective."""
    V = u.function_space
    whole = fem.Function(fem.functionspace(V.mesh, discontinuous(V.element)), name=u.name)
    whole.interpolate(u + ufl.SpatialCoordinate(V.mesh)["xyz".index(axis)] if axis else u)
    return whole


class CaseSolver:
    """Solves the cases of a problem, of which it may have none. Collective.

    If nothing else drives the problem, it is the first case. So make this ahead of its `Method`.

    Attributes:
        axis: The axis of the problem's mean gradient, or None.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._names = [own.name for own in problem.terminals]
        self._volume = self.axis = None
        if problem.data.homogenise:
            serial, comm = Whole(problem.mesh).serial(), problem.mesh.comm
            axes, self._volume = comm.bcast(on_root(comm, lambda: periodic_cell(serial)))
            self._names = [name for name, repeats in zip("xyz", axes, strict=True) if repeats]
            if not self._names:
                raise InputError("to homogenise, the mesh must be periodic along x, y or z")
            if not problem.data.is_driven:
                self.axis = self._names[0]
                problem.F = self._flux(self.axis)

    def _flux(self, axis: str) -> Expr:
        return -self._problem.k * ufl.unit_vector("xyz".index(axis), 3)

    def solve(self, method: Method, u: fem.Function, guesses: list[fem.Function]) -> Cases:
        """Return the cases, given the problem's solution, and perhaps a guess for each."""
        problem, operator = self._problem, method.operator
        functions, loads = [], []
        for number, name in enumerate(self._names):
            is_solved = not (number or problem.data.is_driven)
            if self._volume is None:
                load, given = 0 * method.load, problem.terminals[number].lifting(problem.V)
            else:
                load = method.load if is_solved else operator.load(0.0, (), self._flux(name))
                given = 0 * u.x.array
            own = (
                u.copy()
                if is_solved
                else method.first_guess(guesses[number] if guesses else None, given)
            )
            if not is_solved:
                method.solve(own, load)
            functions.append(own)
            loads.append(load)
        if not functions:
            return Cases([], [], np.zeros((0, 0)))
        if self._volume is None:
            dofs = np.array([own.x.array[: len(method.load)] for own in functions])
            residuals = np.array([*map(operator.residual, dofs, loads, strict=True)])
            return Cases(self._names, functions, -problem.mesh.comm.allreduce(dofs @ residuals.T))
        # A solve leaves rtol² of the initial energy, far above the final at a high contrast.
        matrix = self._integrate_energies(functions)
        errors = (
            method.rtol**2
            * self._integrate_energies([fem.Function(problem.V)] * len(functions)).diagonal()
        )
        for _ in range(_MAX_RESTARTS):
            if not (is_inaccurate := errors > method.rtol * matrix.diagonal()).any():
                break
            for index in np.flatnonzero(is_inaccurate).tolist():
                method.solve(functions[index], loads[index])
            errors = errors * method.rtol**2
            matrix = self._integrate_energies(functions)
        if not problem.data.is_driven:
            u.x.array[:] = functions[0].x.array
        return Cases(self._names, functions, matrix / self._volume, self._volume)

    def _integrate_energies(self, functions: list[fem.Function]) -> Floats:
        """Return a(x_j + w_j, x_k + w_k) for the periodic parts w in `functions`.

        The gradients are added up first, or ∫ k dx would cancel all digits at a high contrast.
        """
        problem, comm = self._problem, self._problem.mesh.comm
        gradients = [
            ufl.unit_vector("xyz".index(axis), 3) + ufl.grad(w)
            for axis, w in zip(self._names, functions, strict=True)
        ]
        evaluator = Evaluator(ufl.as_tensor([gradients, [problem.k * g for g in gradients]]))
        matrix = np.zeros((len(functions), len(functions)))
        parts = [part for patch in cell_patches(problem.mesh) for part in patch.by_affinity()]
        with together(comm):
            for patch, is_affine in parts:
                degree = operator_degree(problem.V.element.degree, patch.block, is_affine)
                for sample, weights in quadrature_samples([patch], degree):
                    left, right = evaluator(sample).reshape(2, len(functions), 3, *sample.shape)
                    matrix += np.einsum("jicp,kicp->jk", left * weights, right, optimize=True)
            for _, weights, H, jumps in iterate_contact_jumps(problem, functions):
                matrix += np.einsum("jcp,kcp->jk", jumps * H * weights, jumps)
        matrix = comm.allreduce(matrix)
        return (matrix + matrix.T) / 2
