"""p-multigrid as one of PETSc's preconditioners: `-pc_type pmg`."""

import contextlib
from typing import NamedTuple

import ufl
from petsc4py import PETSc

from basix_pyramid._backend.lifetimes import collect_garbage, outlive_collection
from basix_pyramid._backend.options import default_options, options_with
from basix_pyramid._backend.petsc_library import register_preconditioner
from basix_pyramid._errors import UnsupportedError
from basix_pyramid._types import Options
from basix_pyramid.fem._assembly.sparsity import space_of_matrix
from basix_pyramid.fem._matrix_free.shell import ShellOperator, operator_of
from basix_pyramid.fem._multigrid.assembled import AssembledLevels
from basix_pyramid.fem._multigrid.cycle import Hierarchy
from basix_pyramid.fem._multigrid.matrix_free import MatrixFreeLevels
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of

#: The methods whose accuracy a preconditioner in single precision does not limit.
_TOLERANT = ("cg", "fcg", "fgmres", "gcr", "richardson", "preonly")
#: After so many iterations, a factorisation of degree 1 is worth its cost.
_ITERATIONS_BEFORE_FACTORISING = 80

_Reason = PETSc.KSP.ConvergedReason


class _Solve(NamedTuple):
    """What the user has asked of a solve that may have to be rescued."""

    max_it: int
    raises: bool
    guess: PETSc.Vec | None


class Preconditioner:
    """One V-cycle. The methods in camel case are those that PETSc calls. Collective.

    Args:
        operator: An operator to build the levels for, now. By default they follow the matrix.
        coarse_prefix: With an operator, the prefix of the options for degree 1.

    Attributes:
        hierarchy: The levels, once they are built.
    """

    hierarchy: Hierarchy

    def __init__(self, operator: ShellOperator | None = None, coarse_prefix: str = "") -> None:
        self._follows_matrix = operator is None
        self._source: ShellOperator | PETSc.Mat | None = operator
        self._space: FunctionSpace | None = None
        self._prefix = ""
        self._options: Options = {}
        self._double = False
        self._solve: _Solve | None = None
        self._is_rescuing = False
        self._is_transposed = False
        self._levels: MatrixFreeLevels | AssembledLevels
        if operator is not None:
            self._levels = MatrixFreeLevels(operator.V, coarse_prefix)
            collect_garbage(mesh_of(operator.V).comm)
            self._build()

    def attach(self, pc: PETSc.PC) -> None:
        """Make a PETSc preconditioner apply this cycle.

        Args:
            pc: The preconditioner of a KSP.
        """
        pc.setType("python")
        pc.setPythonContext(self)

    def recalibrate(self) -> None:
        """Make the cycle more robust. A solve that fails or stalls does this, and goes on.

        A few bad cells in a large mesh can escape the first, quick estimate of a level's spectrum,
        and CG then stops with `DIVERGED_INDEFINITE_PC`. This estimates them with more care. If
        there are thin cells, it also factorises the level of degree 1.
        """
        with self._with_options():
            self.hierarchy.top.recalibrate()
        self.hierarchy = self.hierarchy._replace(can_factorise=False)

    def apply(self, _: PETSc.PC | None, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """Set z to the cycle applied to r.

        Args:
            r: A residual.
            z: The vector for the result.
        """
        self.hierarchy.apply(r, z)

    def applyTranspose(self, _: PETSc.PC | None, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """Do the same, for the transposed system.

        Args:
            r: A residual.
            z: The vector for the result.
        """
        self._is_transposed = True
        self.hierarchy.apply(r, z)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Keep the options of the levels, which may have left the database when they are built.

        Args:
            pc: PETSc's preconditioner.
        """
        self._prefix = pc.getOptionsPrefix() or ""
        self._options = options_with(f"{self._prefix}mg_")

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the levels for the present matrix.

        Args:
            pc: PETSc's preconditioner.
        """
        if not self._follows_matrix:
            return
        A = pc.getOperators()[1]
        operator = operator_of(A)
        V = space_of_matrix(A) if operator is None else operator.V
        check_space(V)
        assert V is not None
        kind = AssembledLevels if operator is None else MatrixFreeLevels
        if V is not self._space or not isinstance(self._levels, kind):
            prefix = pc.getOptionsPrefix() or ""
            self._space = V
            self._levels = (
                AssembledLevels(V, prefix)
                if operator is None
                else MatrixFreeLevels(V, f"{prefix}mg_coarse_", f"{prefix}mg_levels_")
            )
        self._source = A if operator is None else operator
        vars(self).pop("hierarchy", None)  # Frees the old levels first.
        collect_garbage(pc.comm.tompi4py())
        self._build()

    def _build(self) -> None:
        with self._with_options():
            if isinstance(self._levels, AssembledLevels):
                self.hierarchy = self._levels.build(self._source)
            else:
                assert self._source is not None
                self.hierarchy = self._levels.build(self._source, self._double)

    def _with_options(self) -> contextlib.AbstractContextManager[None]:
        return default_options(f"{self._prefix}mg_", self._options)

    def preSolve(self, _: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Suit the precision to the method, and have it stop in time for a rescue.

        Args:
            ksp: The solver.
            b: The right-hand side.
            x: The first guess.
        """
        if self._is_rescuing:
            return
        if ksp.getType() not in _TOLERANT and not self._double:
            self._double = True
            if self.hierarchy.top.x.array.dtype != PETSc.ScalarType:
                self._build()
        guess = x.copy() if ksp.getInitialGuessNonzero() else None
        self._solve = _Solve(ksp.max_it, ksp.getErrorIfNotConverged(), guess)
        self._is_transposed = False
        ksp.setErrorIfNotConverged(False)
        if self.hierarchy.can_factorise:
            ksp.max_it = min(ksp.max_it, _ITERATIONS_BEFORE_FACTORISING)

    def postSolve(self, _: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """If the method has stalled, or found the cycle indefinite, recalibrate and solve again.

        Args:
            ksp: The solver.
            b: The right-hand side.
            x: The solution.
        """
        if self._is_rescuing or (asked := self._solve) is None:
            return
        self._solve = None
        done = ksp.its
        stalled = ksp.reason == _Reason.DIVERGED_MAX_IT
        self._is_rescuing = True
        try:
            if (stalled or ksp.reason == _Reason.DIVERGED_INDEFINITE_PC) and done < asked.max_it:
                self.recalibrate()
                # The tolerance may be relative to the user's first guess.
                if asked.guess is not None:
                    asked.guess.copy(x)
                ksp.setInitialGuessNonzero(stalled or asked.guess is not None)
                ksp.max_it = asked.max_it - done
                (ksp.solveTranspose if self._is_transposed else ksp.solve)(b, x)
                ksp.its += done
        finally:
            self._is_rescuing = False
            ksp.max_it = asked.max_it
            ksp.setErrorIfNotConverged(asked.raises)
            ksp.setInitialGuessNonzero(asked.guess is not None)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the levels.

        Args:
            viewer: PETSc's viewer.
        """
        if viewer.getType() == "ascii" and hasattr(self, "hierarchy"):
            self.hierarchy.top.view(viewer)

    def destroy(self, _: PETSc.PC | None = None) -> None:
        """Let go of a preconditioner. The cycle stays usable."""
        outlive_collection(self)


def check_space(V: FunctionSpace | None) -> None:
    """Refuse a matrix that has no levels. Its space is None if it has several, or is not ours."""
    if V is None or V.element.is_mixed or V.element.sobolev_space != ufl.H1:
        found = V.element if V else "a table of forms, or a matrix from elsewhere"
        raise UnsupportedError(
            f"pc_type pmg needs a single, continuous field of H1, not {found}. "
            "In a field split, it takes a block of a nested matrix"
        )


register_preconditioner("pmg", Preconditioner)
