"""Newton's method, in the words of `dolfinx.nls.petsc`."""

from basix_pyramid import fem

# isort: split
from mpi4py import MPI

from petsc4py import PETSc

from basix_pyramid._backend import cpp

__all__ = ["NewtonSolver"]


class NewtonSolver(cpp.NewtonSolver):
    """DOLFINx's own solver, with all its settings, on this package's matrices. Collective.

    Args:
        comm: The communicator of the mesh.
        problem: The problem, or any object with the same attributes.
    """

    def __init__(self, comm: MPI.Comm, problem: fem.petsc.NewtonSolverNonlinearProblem) -> None:
        super().__init__(comm)
        self._A = fem.petsc.create_matrix(problem.a)
        self._b = fem.petsc.create_vector(fem.extract_function_spaces(problem.L))
        self.set_form(problem.form)
        self.setF(problem.F, self._b)
        self.setJ(problem.J, self._A)

    @property
    def A(self) -> PETSc.Mat:
        """The Jacobian."""
        return self._A

    @property
    def b(self) -> PETSc.Vec:
        """The residual."""
        return self._b

    def solve(self, u: fem.Function) -> tuple[int, bool]:
        """Solve for `u`, from its present values. Collective.

        Args:
            u: The function that the problem depends on.

        Returns:
            The number of iterations, and whether they converged.

        Raises:
            RuntimeError: If they did not, unless `error_on_nonconvergence` is false.
        """
        result: tuple[int, bool] = super().solve(u.x.petsc_vec)
        u.x.scatter_forward()
        return result
