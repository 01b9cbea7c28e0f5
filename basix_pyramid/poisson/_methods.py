"""The ways to solve a problem. Each is set up on creation, and then asked to `solve`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from ufl.core.expr import Expr

from basix_pyramid import fem
from basix_pyramid._backend.options import options_in_force
from basix_pyramid._errors import SolverError
from basix_pyramid._types import Bools, Floats, Options
from basix_pyramid.fem._internal import (
    Diffusion,
    Preconditioner,
    direct_options,
    failure,
    numbering_of,
    run_solver,
)
from basix_pyramid.fem.petsc import assemble_matrix
from basix_pyramid.poisson._conductors import FloatingValues
from basix_pyramid.poisson._forms import bilinear_form
from basix_pyramid.poisson._pieces import NeumannPieces
from basix_pyramid.poisson._problem import Problem
from basix_pyramid.poisson._sources import concentrated_load

PREFIX = "poisson_"
#: A lifting is far steeper than the solution that it starts, which needs at least these digits.
_FOR_LIFTINGS = 1e-8


class Settings(NamedTuple):
    """When to stop iterating, and where to report to.

    Attributes:
        rtol: The factor by which to reduce the error.
        max_iterations: The most iterations.
        progress: Is told each.
        atol: An error in the energy norm that is small enough too.
    """

    rtol: float
    max_iterations: int
    progress: Callable[[str], None] | None
    atol: float = 0.0

    def options(self) -> Options:
        """Return the options of CG. Its norm, sqrt(r · M r), is near the error's energy norm."""
        return {
            "ksp_type": "cg",
            "ksp_norm_type": "natural",
            "ksp_rtol": self.rtol,
            "ksp_atol": 0.0,
            "ksp_max_it": self.max_iterations,
        }

    def watch(self, ksp: PETSc.KSP) -> None:
        """Have a solver report its residuals."""
        progress = self.progress
        first = 1.0

        def monitor(_: PETSc.KSP, iteration: int, norm: float) -> None:
            nonlocal first
            if not iteration:
                first = norm or 1.0
            elif progress:
                progress(f"solving: iteration {iteration}, residual {norm / first:.1e}")

        ksp.setMonitor(monitor)


class Method:
    """CG on the matrix-free operator, with p-multigrid. Collective.

    Attributes:
        operator: The operator, which gives all residuals.
        load: The owned entries of the load.
        inflow: The part of that which flows in at floating groups.
        ksp: The solver, for which u is given on those.
        rtol: The relative tolerance of `ksp`.
        last_error: About the energy norm of the error that the last `solve` has left.
        well_conditioned: Whether the problem is known to be.
    """

    last_error = 0.0
    well_conditioned = False

    def __init__(self, problem: Problem, pieces: NeumannPieces, settings: Settings) -> None:
        self._problem = problem
        self.operator, self.load = discretise(problem)
        pairs = zip(problem.floating, problem.data.floating.values(), strict=True)
        self.inflow = sum((Q * own.mean(problem.V) for own, Q in pairs), 0 * self.load)
        self.load += self.inflow
        self.load += pieces.balance(self.operator, self.load)
        A = self._create_matrix()
        self._correction, self._residual = A.createVecs()
        self.ksp = PETSc.KSP().create(A.comm)
        self.ksp.setOperators(A)
        self.ksp.setOptionsPrefix(PREFIX)
        with options_in_force(PREFIX, self._precondition(settings)):
            self.ksp.setFromOptions()
            self.ksp.setUp()
        settings.watch(self.ksp)
        self.rtol, self._atol = self.ksp.rtol, settings.atol
        comm = problem.mesh.comm
        self._floating = [
            own
            for own in problem.floating
            if not comm.allreduce(int(np.isin(problem.pins, own.dofs).sum()))
        ]

    def _create_matrix(self) -> PETSc.Mat:
        return self.operator.create_matrix()

    def _precondition(self, settings: Settings) -> Options:
        """Give the solver its preconditioner, and return its options."""
        problem = self._problem
        multigrid = Preconditioner(self.operator, f"{PREFIX}coarse_")
        multigrid.attach(self.ksp.getPC())
        # With neither c, α nor H, u is given on every piece, and only contrasts can do harm.
        plain = not (problem.robin or problem.contact or isinstance(problem.c, Expr))
        self.well_conditioned = plain and multigrid.hierarchy.is_uniform
        return settings.options()

    def first_guess(self, guess: fem.Function | None, given: Floats | None = None) -> fem.Function:
        """Start from a guess, or from the level of u, so that an offset costs no digits.

        `given` has other values for the fixed DOFs than the problem's.
        """
        V = self._problem.V
        (bc,) = self._problem.bcs
        u = fem.Function(V, name="u")
        is_fixed = np.zeros(len(u.x.array), bool)
        is_fixed[self.operator.fixed_dofs] = True
        for own in self._floating:
            is_fixed[own.dofs] = False
        if guess is not None:
            u.interpolate(guess)
        elif given is None:
            u.x.array[:] = numbering_of(V).one * self._level(is_fixed)
        u.x.array[is_fixed] = (bc.g.x.array if given is None else given)[is_fixed]
        return u

    def _level(self, fixed: Bools) -> float:
        """Return the mean Dirichlet value, or if there is none, the constant that solves best."""
        comm, load = self._problem.mesh.comm, self.load
        ones = numbering_of(self._problem.V).one
        values = self._problem.bcs[0].g.x.array
        total, weight = comm.allreduce(np.array([values[fixed], ones[fixed]]) @ ones[fixed])
        if not weight:
            product = -self.operator.residual(ones, 0 * load)
            total, weight = comm.allreduce(np.array([load, product]) @ ones[: len(load)])
        return float(total / weight) if weight > 0 else 0.0

    def solve(self, u: fem.Function, load: Floats, rtol: float | None = None) -> int:
        """Reduce the error of a function for any load, and return the number of iterations."""
        owned = u.x.array[: len(load)]
        residual = self.operator.residual(owned, load)
        owned += self._inverse(residual, rtol or self.rtol, 0.0 if rtol else self._atol)
        iterations: int = self.ksp.getIterationNumber()
        self.last_error = self._scale * self.ksp.getResidualNorm()
        if self._floating:
            owned += self._floating_values.correction(self.operator.residual(owned, load))
        u.x.scatter_forward()
        return iterations

    @functools.cached_property
    def _floating_values(self) -> FloatingValues:
        rtol = min(self.rtol, _FOR_LIFTINGS)
        return FloatingValues(self.operator, self._floating, lambda r: self._inverse(r, rtol, 0.0))

    def _inverse(self, residual: Floats, rtol: float, atol: float) -> Floats:
        self._residual.array_w[:] = residual
        self._residual.array_w[self.operator.fixed_dofs] = 0
        # PETSc's norms would underflow for tiny data.
        self._scale = scale = self._residual.norm(PETSc.NormType.INFINITY) or 1.0
        self._residual.array_w[:] = self._residual.array_r / scale
        self.ksp.setTolerances(rtol=rtol, atol=atol / scale)
        run_solver(self.ksp, self._residual, self._correction)
        if reason := failure(self.ksp):
            hint = (
                ""
                if "ITS" in reason or "MAX_IT" in reason
                else " (is the problem positive definite?)"
            )
            raise SolverError(f"the solver did not converge: {reason}{hint}; try the direct solver")
        return scale * self._correction.array_r


class Assembled(Method):
    """The same on the matrix of a UFL form, as `LinearProblem` would assemble it."""

    def _create_matrix(self) -> PETSc.Mat:
        A = assemble_matrix(fem.form(bilinear_form(self._problem)), self._problem.bcs)
        A.assemble()
        return A

    def _precondition(self, settings: Settings) -> Options:
        return {**settings.options(), "pc_type": "pmg"}

    def _level(self, fixed: Bools) -> float:
        """Solve for all of u, so that the residual of the other operator checks all its digits."""
        return 0.0


class Direct(Assembled):
    """MUMPS on that matrix, or for data that FFCx cannot compile, on the operator's entries."""

    def _create_matrix(self) -> PETSc.Mat:
        if self._problem.has_numpy_functions:
            return self.operator.present().operator.assemble()
        return super()._create_matrix()

    def _precondition(self, settings: Settings) -> Options:
        return {"ksp_type": "preonly", **direct_options(self._problem.mesh.comm.size)}


METHODS: dict[str, type[Method]] = {"matrix-free": Method, "assembled": Assembled, "direct": Direct}


def discretise(problem: Problem) -> tuple[Diffusion, Floats]:
    """Return the operator and the load. This checks all data at all quadrature points."""
    operator = Diffusion(
        problem.V, problem.k, problem.c, problem.robin, problem.bcs, problem.contact
    )
    load = operator.load(problem.f, problem.boundary_loads, problem.F)
    return operator, load + concentrated_load(problem)
