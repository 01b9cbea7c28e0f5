"""The algebraic system of a variational problem."""

from collections.abc import Sequence
from typing import NamedTuple

from petsc4py import PETSc

from basix_pyramid._errors import InputError
from basix_pyramid.fem._assembly.form import Forms, as_form
from basix_pyramid.fem._functions.bcs import Conditions, bcs_by_block, check_conditions
from basix_pyramid.fem._functions.function import Function
from basix_pyramid.fem._matrix_free.form_operator import FormOperator
from basix_pyramid.fem._matrix_free.shell import shell_matrix
from basix_pyramid.fem._spaces.space import FunctionSpace
from basix_pyramid.fem.petsc._matrices import Kind, assemble_matrix, create_matrix, spaces_of
from basix_pyramid.fem.petsc._vectors import (
    apply_lifting,
    assemble_vector,
    create_vector,
    field_arrays,
    update_ghosts,
)

#: The solution of a problem: a function, or one for each field.
type Unknowns = Function | Sequence[Function]


class Shells(NamedTuple):
    """Whether the matrix, and that of the preconditioner, are applied without being assembled."""

    A: bool = False
    P: bool = False


ASSEMBLED = Shells()


class System:
    """The forms, the unknowns and the PETSc objects that both kinds of problem have."""

    def __init__(
        self,
        a: Forms,
        L: Forms,
        P: Forms,
        u: Unknowns | None,
        bcs: Conditions | None,
        kind: Kind,
        shells: Shells = ASSEMBLED,
    ) -> None:
        several = isinstance(a, Sequence)
        if several != isinstance(L, Sequence):
            raise InputError("a table of bilinear forms goes with a list of linear forms")
        if several:  # `ufl.extract_blocks` leaves out zero blocks at the end.
            L = [*L, *[None] * (len(a) - len(L))]
        self.a = a
        self.L = L
        self.P = P
        self.table = a if several else [[a]]
        self.rows, self.columns = spaces_of(self.table)
        for V, part in zip(self.rows, L if several else [L], strict=True):
            if part is not None and as_form(part, 1).function_spaces[0] != V:
                raise InputError("the two sides of the problem have different test spaces")
        if u is None:
            u = [Function(V) for V in self.columns] if several else Function(self.columns[0])
        self.u = u
        self.functions = list(u) if isinstance(u, Sequence) else [u]
        for V, function in zip(self.columns, self.functions, strict=True):
            if not isinstance(function, Function) or function.ufl_element() != V.element:
                raise InputError("the solution must be a Function in the trial space")
        self.set_conditions([] if bcs is None else bcs)

        self.shell = FormOperator(a, self.bcs) if shells.A else None
        self.P_shell = FormOperator(P, self.bcs) if shells.P and P is not None else None
        if self.P_shell and self.columns[0] != self.P_shell.V:
            raise InputError("the form P must have the space of the problem")
        self.A = shell_matrix(self.shell) if self.shell else create_matrix(a, kind)
        self.P_mat = None
        if P is not None:
            self.P_mat = shell_matrix(self.P_shell) if self.P_shell else create_matrix(P, kind)
        self.b = self.create_vector(self.rows)
        self.x = self.create_vector(self.columns)

    def create_vector(self, spaces: list[FunctionSpace]) -> PETSc.Vec:
        """Create a vector of the kind that the matrix takes."""
        if self.A.getType() == "nest":
            return create_vector(spaces, "nest")
        return create_vector(spaces, "mpi" if isinstance(self.a, Sequence) else None)

    def set_conditions(self, bcs: Conditions) -> None:
        """Check conditions and keep them. As in DOLFINx, a list stays the caller's to change."""
        kept = bcs if isinstance(bcs, Sequence) else list(bcs)
        check_conditions(self.columns, kept)
        self.bcs: Conditions = kept

    def name(self, prefix: str, solver: PETSc.KSP | PETSc.SNES) -> None:
        """Give PETSc's objects their prefixes."""
        if not prefix:
            raise InputError("petsc_options_prefix cannot be empty")
        solver.setOptionsPrefix(prefix)
        for label in ("A", "P_mat", "b", "x"):
            if getattr(self, label) is not None:
                getattr(self, label).setOptionsPrefix(f"{prefix}{label}_")

    def split_fields(self, pc: PETSc.PC) -> None:
        """Tell a preconditioner the fields of a nested matrix."""
        if self.A.getType() == "nest":
            names = [
                f"{u.name}_{i}" if u.name != "f" else str(i) for i, u in enumerate(self.functions)
            ]
            pc.setFieldSplitIS(*zip(names, self.A.getNestISs()[0], strict=True))

    def assemble_matrices(self) -> None:
        """Assemble `A` and `P_mat`, with the present conditions."""
        check_conditions(self.columns, self.bcs)
        for matrix, a, shell in ((self.A, self.a, self.shell), (self.P_mat, self.P, self.P_shell)):
            if shell and matrix:
                shell.update(self.bcs)
                matrix.assemble()  # So PETSc knows that it has changed.
            elif matrix is not None:
                matrix.zeroEntries()
                assemble_matrix(matrix, a, self.bcs).assemble()

    def assemble_vector(self, b: PETSc.Vec, x0: PETSc.Vec | None = None, alpha: float = 1) -> None:
        """Assemble a vector, with the conditions lifted and set to alpha (g - x0)."""
        with field_arrays(b) as arrays:
            for array in arrays:
                array[:] = 0
        assemble_vector(b, self.L)
        if self.shell:
            start = None if x0 is None else self.functions[0].x.array
            with field_arrays(b) as (array,):
                self.shell.lift(array, self.bcs, start, alpha)
        else:
            apply_lifting(b, self.table, bcs_by_block(self.columns, self.bcs), x0, alpha)
        update_ghosts(b, reverse=True)
        with field_arrays(b) as arrays:
            by_row = zip(arrays, bcs_by_block(self.rows, self.bcs), self.functions, strict=True)
            for array, conditions, u in by_row:
                for bc in conditions:
                    bc.set(array, None if x0 is None else u.x.array, alpha)

    def store(self, x: PETSc.Vec) -> None:
        """Copy one of the system's vectors into the functions."""
        update_ghosts(x)
        with field_arrays(x, writable=False) as arrays:
            for u, array in zip(self.functions, arrays, strict=True):
                u.x.array[:] = array

    def load(self) -> None:
        """Copy the functions into `x`."""
        with field_arrays(self.x) as arrays:
            for u, array in zip(self.functions, arrays, strict=True):
                array[:] = u.x.array
