"""Running one of PETSc's solvers, and finding out how that went."""

from collections.abc import Callable

from petsc4py import PETSc

from basix_pyramid._backend.parallel import warn
from basix_pyramid._errors import SolverError


def run_solver(solver: PETSc.KSP | PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
    """Solve. An error in Python code that PETSc has called, or Ctrl-C, is raised as itself."""
    try:
        solver.solve(b, x)
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        raise cause from None


def failure(solver: PETSc.KSP | PETSc.SNES) -> str | None:
    """Say why a solver failed, or return None if it converged."""
    code = solver.getConvergedReason()
    if code >= 0:
        return None
    names = [name for name, value in vars(solver.ConvergedReason).items() if value == code]
    return f"{names[0] if names else code} after {solver.getIterationNumber()} iterations"


class ConvergenceCheck:
    """Raises if a `solver` has failed, unless the user's options ask for its last iterate.

    Args:
        solver: The KSP or the SNES, before any option is applied to it.
        has_option: Tells whether the user has set an option.
    """

    def __init__(self, solver: PETSc.KSP | PETSc.SNES, has_option: Callable[[str], bool]) -> None:
        self._solver, self._has_option = solver, has_option
        self._default_iteration_limit = solver.max_it

    def __call__(self) -> None:
        """Check the last solve. A failure that the options accept gives a warning."""
        solver = self._solver
        if not (reason := failure(solver)):
            return
        prefix, kind = ("ksp", "linear") if isinstance(solver, PETSc.KSP) else ("snes", "nonlinear")
        message = f"the {kind} solver failed: {reason}"
        has_iteration_limit = (
            self._has_option(f"{prefix}_max_it") or solver.max_it != self._default_iteration_limit
        )
        is_at_limit = solver.getConvergedReason() == solver.ConvergedReason.DIVERGED_MAX_IT
        option = f"{prefix}_error_if_not_converged"
        if not (self._has_option(option) or (has_iteration_limit and is_at_limit)):
            raise SolverError(
                f"{message}. Choose another solver in petsc_options, or set {option} to False to "
                "get the last iterate"
            )
        warn(message)
