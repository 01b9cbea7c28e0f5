"""Linear and nonlinear variational problems."""

from collections.abc import Sequence
from typing import Any

import ufl
from petsc4py import PETSc

from basix_pyramid._types import Options
from basix_pyramid.fem._assembly.form import Forms, create_forms
from basix_pyramid.fem._functions.bcs import Conditions
from basix_pyramid.fem.petsc._linear import LinearSolver
from basix_pyramid.fem.petsc._matrices import Kind
from basix_pyramid.fem.petsc._nonlinear import Callbacks, jacobian_form
from basix_pyramid.fem.petsc._options import SolverOptions
from basix_pyramid.fem.petsc._solving import ConvergenceCheck, run_solver
from basix_pyramid.fem.petsc._system import Shells, System, Unknowns

#: A function, or a list of them, according to the forms that were given.
type SolvedFunctions = Any


class _Problem:
    """What both kinds of problem show of their system."""

    _system: System

    @property
    def A(self) -> PETSc.Mat:
        """The matrix."""
        return self._system.A

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix that the preconditioner is made from, if it is not `A`."""
        return self._system.P_mat

    @property
    def preconditioner(self) -> Forms:
        """The compiled form of `P_mat`."""
        return self._system.P

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side, or the residual."""
        return self._system.b

    @property
    def x(self) -> PETSc.Vec:
        """The solution, as a PETSc vector."""
        return self._system.x

    @property
    def u(self) -> SolvedFunctions:
        """The solution: a function, or a list of them."""
        return self._system.u

    @property
    def bcs(self) -> Conditions:
        """The Dirichlet conditions. The list may be changed, or replaced, between solves."""
        return self._system.bcs

    @bcs.setter
    def bcs(self, bcs: Conditions) -> None:
        self._system.set_conditions(bcs)


class LinearProblem(_Problem):
    """Find u with a(u, v) = L(v) for all v.

    Args:
        a: A bilinear form, or a table of them as from `ufl.extract_blocks`.
        L: A linear form, or a list of them.
        petsc_options_prefix: The prefix of this problem's PETSc options.
        bcs: Dirichlet conditions.
        u: The function or functions to solve into. By default, new ones.
        P: A form to make the preconditioner from, in place of `a`.
        kind: The kind of matrix, as in `create_matrix`.
        petsc_options: Options for the KSP, over those of the database. Beside PETSc's own,
            `"pc_type": "pmg"` gives p-multigrid, for one field and a positive definite form. With
            `"mat_type": "matfree"` the form is applied without being assembled.
        form_compiler_options: As in `fem.form`.
        jit_options: As in `fem.form`.
        entity_maps: Must be empty.

    Attributes:
        solver: The KSP.

    Example:
        >>> import ufl
        >>> from mpi4py import MPI
        >>> from basix_pyramid import fem, mesh
        >>> cube = mesh.create_hybrid_cube(MPI.COMM_WORLD, 2)
        >>> V = fem.functionspace(cube.mesh, ("tensor", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a, L = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, 2 * v * ufl.dx
        >>> fast = {"mat_type": "matfree"}
        >>> problem = fem.petsc.LinearProblem(a, L, petsc_options_prefix="p_", petsc_options=fast)
        >>> print(fem.evaluate(problem.solve(), [[0.5, 0.5, 0.5]]).round(6))
        [2.]
    """

    def __init__(
        self,
        a: Forms,
        L: Forms,
        *,
        petsc_options_prefix: str,
        bcs: Conditions | None = None,
        u: Unknowns | None = None,
        P: Forms = None,
        kind: Kind = None,
        petsc_options: Options | None = None,
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
        entity_maps: Sequence[object] | None = None,
    ) -> None:
        if isinstance(L, ufl.Form) and isinstance(a, ufl.Form) and _is_zero(L):
            L = ufl.ZeroBaseForm(a.arguments()[:1])
        options = SolverOptions(petsc_options_prefix, petsc_options, linear=True)
        shells = options.shells(P is not None)
        a, L, P = _forms(a, L, P, shells, form_compiler_options, jit_options, entity_maps)
        self._system = System(a, L, P, u, bcs, kind, shells)
        self._linear = LinearSolver(self._system, options)
        self.solver = self._linear.ksp

    @property
    def a(self) -> Forms:
        """The compiled bilinear form."""
        return self._system.a

    @property
    def L(self) -> Forms:
        """The compiled linear form."""
        return self._system.L

    def solve(self) -> SolvedFunctions:
        """Assemble and solve, and return `u`. Collective.

        Returns:
            The solution: a function, or a list of them.

        Raises:
            SolverError: If the solver diverges. That is only a warning if the option
                `ksp_error_if_not_converged` is set to false, or if the solver has reached an
                iteration limit that the caller set.
        """
        self._linear.assemble()
        self._linear.solve()
        return self.u


def _forms(a: Forms, L: Forms, P: Forms, shells: Shells, *options: Any) -> list[Forms]:
    """Create the forms of a problem. Those of shells are not compiled."""
    given = ((a, shells.A), (L, False), (P, shells.P))
    return [create_forms(item, *options, compiled=not is_shell) for item, is_shell in given]


def _is_zero(L: ufl.Form) -> bool:
    """Return whether a form has lost its test function, as `0 * v * dx` and `ufl.rhs` can."""
    return all(isinstance(integral.integrand(), ufl.classes.Zero) for integral in L.integrals())


class NonlinearProblem(_Problem):
    """Find u with F(u; v) = 0 for all v, with PETSc's SNES.

    Args:
        F: The residual form, or a list of them.
        u: The function or functions that F depends on. They hold the first guess.
        petsc_options_prefix: The prefix of this problem's PETSc options.
        bcs: Dirichlet conditions.
        J: The Jacobian form or forms. By default, the derivative of F.
        P: A form to make the preconditioner from, in place of `J`.
        kind: The kind of matrix, as in `create_matrix`.
        petsc_options: Options for the SNES and its KSP, with the two more of `LinearProblem`.
        form_compiler_options: As in `fem.form`.
        jit_options: As in `fem.form`.
        entity_maps: Must be empty.

    Attributes:
        solver: The SNES.
    """

    def __init__(
        self,
        F: Forms,
        u: Unknowns,
        *,
        petsc_options_prefix: str,
        bcs: Conditions | None = None,
        J: Forms = None,
        P: Forms = None,
        kind: Kind = None,
        petsc_options: Options | None = None,
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
        entity_maps: Sequence[object] | None = None,
    ) -> None:
        J = jacobian_form(F, u) if J is None else J
        self._options = SolverOptions(petsc_options_prefix, petsc_options, linear=False)
        shells = self._options.shells(P is not None)
        J, F, P = _forms(J, F, P, shells, form_compiler_options, jit_options, entity_maps)
        self._system = system = System(J, F, P, u, bcs, kind, shells)
        self.solver = PETSc.SNES().create(self.A.comm)
        self._check_convergence = ConvergenceCheck(self.solver, self._options.has)
        self._callbacks = Callbacks(system, self._options)
        self._callbacks.attach(self.solver)
        self._options.configure(self.solver, system)

    @property
    def F(self) -> Forms:
        """The compiled residual form."""
        return self._system.L

    @property
    def J(self) -> Forms:
        """The compiled Jacobian form."""
        return self._system.a

    def solve(self) -> SolvedFunctions:
        """Solve, and return `u`. Collective.

        Returns:
            The solution: a function, or a list of them.

        Raises:
            SolverError: If the solver diverges. That is only a warning if the option
                `snes_error_if_not_converged` is set to false, or if the solver has reached an
                iteration limit that the caller set.
        """
        self._system.set_conditions(self.bcs)
        self._system.load()
        with self._options.in_force():
            run_solver(self.solver, None, self.x)
        self._system.store(self.x)
        self._check_convergence()
        return self.u
