"""What PETSc's SNES needs of a system."""

import weakref
from collections.abc import Sequence

import ufl
from petsc4py import PETSc

from basix_pyramid._errors import InputError
from basix_pyramid.fem._assembly.form import Forms
from basix_pyramid.fem.petsc._options import SolverOptions
from basix_pyramid.fem.petsc._system import System, Unknowns
from basix_pyramid.fem.petsc._vectors import update_ghosts


def jacobian_form(F: Forms, u: Unknowns) -> Forms:
    """Return the derivative of a residual, or the table of derivatives of several."""
    if isinstance(F, Sequence) != isinstance(u, Sequence):
        raise InputError("a list of residuals goes with a list of functions")
    if not isinstance(u, Sequence):
        return ufl.derivative(F, u, ufl.TrialFunction(u.function_space))
    trials = ufl.TrialFunctions(ufl.MixedFunctionSpace(*(part.function_space for part in u)))
    return [[ufl.derivative(row, *pair) for pair in zip(u, trials, strict=True)] for row in F]


class Callbacks:
    """The residual and the Jacobian of a system.

    SNES passes vectors of its own, which do not know where their fields are. So the work is done in
    two that SNES never sees.
    """

    def __init__(self, system: System, options: SolverOptions) -> None:
        self._system = system
        self._options = options
        self._x = system.create_vector(system.columns)
        self._b = system.create_vector(system.rows)

    def attach(self, snes: PETSc.SNES) -> None:
        """Give a solver the callbacks. The caller must keep them alive."""
        # PETSc would never free the matrices, if they were dropped while it frees the solver.
        weak = weakref.proxy(self)
        system = self._system
        snes.setFunction(lambda _, x, b: weak.residual(x, b), system.b)
        snes.setJacobian(lambda own, x, *_: weak.jacobian(own, x), system.A, system.P_mat)
        snes.setMonitor(lambda *_: weak.after_step())

    def residual(self, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """Set b to the residual at x."""
        self._move_to(x)
        self._system.assemble_vector(self._b, self._x, -1.0)
        self._b.copy(b)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        """Assemble the matrices at x."""
        self._move_to(x)
        self._system.assemble_matrices()
        self._options.suit_method(snes.getKSP(), self._system)

    def after_step(self) -> None:
        """Update the ghosts of `x`, for the user who runs the solver and then calls `assign`."""
        update_ghosts(self._system.x)

    def _move_to(self, x: PETSc.Vec) -> None:
        x.copy(self._x)
        self._system.store(self._x)
