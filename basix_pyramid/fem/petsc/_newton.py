"""The callbacks of a Newton solver that the user sets up: PETSc's, or DOLFINx's deprecated one."""

from collections.abc import Sequence

from petsc4py import PETSc

from basix_pyramid._backend.borrowed import assign, set_field_bounds
from basix_pyramid._types import Options
from basix_pyramid.fem._assembly.form import Form, Forms, form
from basix_pyramid.fem._functions.bcs import Conditions, bcs_by_block
from basix_pyramid.fem._functions.function import Function
from basix_pyramid.fem.petsc._matrices import assemble_matrix, spaces_of
from basix_pyramid.fem.petsc._nonlinear import jacobian_form
from basix_pyramid.fem.petsc._system import Unknowns
from basix_pyramid.fem.petsc._vectors import (
    apply_lifting,
    assemble_vector,
    field_arrays,
    update_ghosts,
)


def assemble_residual(
    _snes: PETSc.SNES | None,
    x: PETSc.Vec,
    b: PETSc.Vec,
    u: Unknowns,
    residual: Forms,
    jacobian: Forms,
    bcs: Conditions,
    _blocks: tuple[Sequence[int], Sequence[int]] | None = None,
) -> None:
    """Assemble a residual at x, with the conditions lifted, for `SNES.setFunction`. Collective.

    Args:
        _snes: The solver, which is not used.
        x: The point to assemble at.
        b: The vector to assemble into.
        u: The function or functions of the forms, which are set to x.
        residual: The compiled form, or a list of them.
        jacobian: The compiled derivative, or a table of them.
        bcs: The Dirichlet conditions.
        _blocks: For a stacked vector, the attribute `"_blocks"` of one from `create_vector`.
    """
    for vector in (x, b) if _blocks else ():
        set_field_bounds(vector, _blocks)
    update_ghosts(x)
    assign(x, u)
    _assemble_at(x, b, residual, jacobian, bcs)


def _assemble_at(x: PETSc.Vec, b: PETSc.Vec, F: Forms, J: Forms, bcs: Conditions) -> None:
    table = J if isinstance(J, Sequence) else [[J]]
    rows, columns = spaces_of(table)
    with field_arrays(b) as arrays:
        for array in arrays:
            array[:] = 0
    assemble_vector(b, F)
    apply_lifting(b, table, bcs_by_block(columns, bcs), x, -1.0)
    update_ghosts(b, reverse=True)
    with field_arrays(b) as arrays, field_arrays(x, writable=False) as starts:
        for array, start, conditions in zip(arrays, starts, bcs_by_block(rows, bcs), strict=True):
            for bc in conditions:
                bc.set(array, start, -1.0)
    update_ghosts(b)


def assemble_jacobian(
    _snes: PETSc.SNES | None,
    x: PETSc.Vec,
    J: PETSc.Mat,
    P_mat: PETSc.Mat,
    u: Unknowns,
    jacobian: Forms,
    preconditioner: Forms,
    bcs: Conditions,
) -> None:
    """Assemble a Jacobian at x, for `SNES.setJacobian`. Collective.

    Args:
        _snes: The solver, which is not used.
        x: The point to assemble at.
        J: The matrix to assemble into.
        P_mat: The matrix for the preconditioner's form.
        u: The function or functions of the forms, which are set to x.
        jacobian: The compiled form, or a table of them.
        preconditioner: The compiled form to make the preconditioner from, or None.
        bcs: The Dirichlet conditions.
    """
    update_ghosts(x)
    assign(x, u)
    for A, a in ((J, jacobian), (P_mat, preconditioner)):
        if a is not None:
            A.zeroEntries()
            assemble_matrix(A, a, bcs).assemble()


class NewtonSolverNonlinearProblem:
    """F(u; v) = 0 for all v, as `nls.petsc.NewtonSolver` takes it. Collective.

    DOLFINx has deprecated both in favour of `NonlinearProblem`.

    Args:
        F: The residual form.
        u: The function that it depends on.
        bcs: The Dirichlet conditions.
        J: The Jacobian form. By default, the derivative of F.
        form_compiler_options: As in `fem.form`.
        jit_options: As in `fem.form`.
    """

    def __init__(
        self,
        F: Forms,
        u: Function,
        bcs: Conditions | None = None,
        J: Forms = None,
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
    ) -> None:
        forms = [F, jacobian_form(F, u) if J is None else J]
        self._L, self._a = form(
            forms, form_compiler_options=form_compiler_options, jit_options=jit_options
        )
        self.bcs = bcs

    @property
    def L(self) -> Form:
        """The compiled residual."""
        return self._L

    @property
    def a(self) -> Form:
        """The compiled Jacobian."""
        return self._a

    def form(self, x: PETSc.Vec) -> None:
        """Update the ghosts of the solution's vector `x`, ahead of `F` and `J`. Collective.

        Args:
            x: The vector of the solution.
        """
        update_ghosts(x)

    def F(self, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """Assemble the residual at the solution's vector `x` into `b`. Collective.

        Args:
            x: The vector of the solution.
            b: The vector to assemble into.
        """
        _assemble_at(x, b, self._L, self._a, self.bcs or [])

    def J(self, x: PETSc.Vec, A: PETSc.Mat) -> None:
        """Assemble the Jacobian at the solution's vector `x` into `A`. Collective.

        Args:
            x: The vector of the solution.
            A: The matrix to assemble into.
        """
        A.zeroEntries()
        assemble_matrix(A, self._a, self.bcs).assemble()
