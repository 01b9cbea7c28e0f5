"""What `mat_type` matfree and `pc_type` pmg imply for a problem's other options."""

import contextlib
from collections.abc import Sequence

from petsc4py import PETSc

from basix_pyramid._backend.options import options_in_force, options_with
from basix_pyramid._errors import UnsupportedError
from basix_pyramid._types import Options
from basix_pyramid.fem._multigrid.preconditioner import check_space
from basix_pyramid.fem._multigrid.presets import MUMPS_WORKSPACE
from basix_pyramid.fem.petsc._system import Shells, System

#: The preconditioners that need no entry of a matrix but its diagonal.
_WITHOUT_ENTRIES = ("pmg", "jacobi", "none", "python")
#: The default method, by whether the matrix is symmetric.
_METHODS: dict[bool, Options] = {
    True: {"ksp_type": "cg", "ksp_pc_side": "left", "ksp_norm_type": "natural"},
    False: {"ksp_type": "fgmres", "ksp_pc_side": "right", "ksp_norm_type": "unpreconditioned"},
}
_FIRST_GUESS = {"ksp_initial_guess_nonzero": True, "ksp_converged_use_initial_residual_norm": True}


class SolverOptions:
    """The options of a problem: the user's, over those of the database, over the defaults.

    Args:
        prefix: Their prefix.
        given: The user's.
        linear: Whether the problem is. An assembled matrix is then taken to be symmetric.

    Attributes:
        has_multigrid: Whether the preconditioner is p-multigrid.
    """

    def __init__(self, prefix: str, given: Options | None, linear: bool) -> None:
        self._prefix = prefix
        self._given = dict(given or {})
        database = options_with(prefix)
        asks = self._given.get("pc_type") == "pmg" or self._given.get("mat_type") == "matfree"
        if asks and database.get("pc_type", "pmg") not in _WITHOUT_ENTRIES:
            database = {}  # It is for another solver: DOLFINx's problems leave their options there.
        self._chosen = {**database, **self._given}
        PETSc.Options(prefix or None).hasName("mat_type")  # Or PETSc would report it as unused.
        self._is_matfree = self._chosen.get("mat_type") == "matfree"
        self._pc = self._chosen.get("pc_type", "pmg" if self._is_matfree else None)
        self._is_linear = self._is_symmetric = linear
        self.has_multigrid = self._pc == "pmg"

    def has(self, name: str) -> bool:
        """Return whether the user or the options database sets the option `name`."""
        return name in self._chosen

    def shells(self, has_preconditioner: bool) -> Shells:
        """Return which matrices they leave unassembled."""
        if self._is_matfree and self._pc not in _WITHOUT_ENTRIES and not has_preconditioner:
            raise UnsupportedError(
                f"pc_type {self._pc} needs the entries of a matrix, which mat_type matfree does "
                "not keep: use pmg or jacobi, or give a form P to assemble"
            )
        return Shells(self._is_matfree, self._is_matfree and self.has_multigrid)

    def in_force(self) -> contextlib.AbstractContextManager[None]:
        """Put them into the database for a while."""
        defaults = {k: v for k, v in self._defaults().items() if k not in self._chosen}
        return options_in_force(self._prefix, defaults | self._given)

    def _defaults(self) -> Options:
        if not self.has_multigrid:
            return MUMPS_WORKSPACE if self._pc in ("lu", "cholesky") else {}
        method: Options = {}
        if "ksp_type" not in self._chosen:
            method = _METHODS[self._is_symmetric]
        elif self._chosen["ksp_type"] == "cg":
            method = {"ksp_norm_type": "natural"}
        guess = _FIRST_GUESS if self._is_linear else {}
        return {"pc_type": "pmg", "ksp_rtol": 1e-10, **method, **guess}

    def configure(self, solver: PETSc.KSP | PETSc.SNES, system: System) -> None:
        """Set up a system's solver from them."""
        if self.has_multigrid:
            check_space(None if isinstance(system.a, Sequence) else system.rows[0])
        system.name(self._prefix, solver)
        with self.in_force():
            solver.setFromOptions()
        system.split_fields((solver.getKSP() if isinstance(solver, PETSc.SNES) else solver).getPC())

    def suit_method(self, ksp: PETSc.KSP, system: System) -> None:
        """Choose the default method anew if a shell has proved symmetric, or not."""
        if self.has_multigrid and system.shell and "ksp_type" not in self._chosen:
            symmetric = system.shell.present().operator.is_symmetric
            if symmetric != self._is_symmetric:
                self._is_symmetric = symmetric
                with self.in_force():
                    ksp.setFromOptions()
