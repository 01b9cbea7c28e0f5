"""The steps of a linear solve."""

from petsc4py import PETSc

from basix_pyramid.fem.petsc._options import SolverOptions
from basix_pyramid.fem.petsc._solving import ConvergenceCheck, run_solver
from basix_pyramid.fem.petsc._system import System


class LinearSolver:
    """A KSP for a system. Call `assemble`, and then `solve`.

    Attributes:
        system: The system.
        ksp: The KSP.
    """

    def __init__(self, system: System, options: SolverOptions) -> None:
        self.system = system
        self._options = options
        self.ksp = PETSc.KSP().create(system.A.comm)
        self.ksp.setOperators(system.A, system.P_mat)
        self._check_convergence = ConvergenceCheck(self.ksp, options.has)
        options.configure(self.ksp, system)

    def assemble(self) -> None:
        """Assemble the system as it is now."""
        system = self.system
        system.assemble_matrices()
        system.assemble_vector(system.b)
        self._options.suit_method(self.ksp, system)
        if self._options.has_multigrid:
            # Starting from the conditions keeps their rows, in other units, out of the norm.
            system.x.set(0)
            for bc in system.bcs:
                bc.set(system.x.array_w)

    def solve(self) -> None:
        """Solve into the system's functions, and check the convergence."""
        with self._options.in_force():
            run_solver(self.ksp, self.system.b, self.system.x)
        self.system.store(self.system.x)
        self._check_convergence()
