"""Assembly into PETSc's matrices: of one field, or of several, stacked or nested."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_pyramid._backend import cpp
from basix_pyramid._backend.index_maps import global_indices, local_size, stack
from basix_pyramid._backend.lifetimes import collect_garbage
from basix_pyramid._errors import InputError
from basix_pyramid._types import Ints
from basix_pyramid.fem._assembly.assemble import add_entries, local_shape
from basix_pyramid.fem._assembly.form import Form, as_form, borrows_cells
from basix_pyramid.fem._assembly.sparsity import (
    check_halo_dofs,
    check_room_for_matrix,
    matrix_layout,
    petsc_matrix,
    reserve_entries,
)
from basix_pyramid.fem._functions.bcs import Conditions
from basix_pyramid.fem._spaces.dofmap import unroll
from basix_pyramid.fem._spaces.space import FunctionSpace, check_moved_cells, mesh_of, vector_size

type Table = Sequence[Sequence[Form | None]]
type Kind = str | Sequence[Sequence[str | None]] | None


def create_matrix(a: Form | Table, kind: Kind = None) -> PETSc.Mat:
    """Create a matrix with room for a form, or for a table of forms. Collective.

    Args:
        a: The form or the table, in which zero blocks may be None.
        kind: A PETSc matrix type. For a table, `"nest"` or a table of types gives a nested matrix.

    Returns:
        The matrix.
    """
    if not isinstance(a, Sequence):
        comm = collect_garbage(as_form(a, 2).mesh.comm)
        return petsc_matrix(comm, a, cast(str | None, kind))
    rows, columns = spaces_of(a)
    comm = collect_garbage(mesh_of(rows[0]).comm)
    if kind is None or (isinstance(kind, str) and kind != "nest"):
        return _stacked_matrix(comm, a, kind)
    kinds = [[None] * len(columns)] * len(rows) if isinstance(kind, str) else kind
    blocks = [
        [form and create_matrix(form, kinds[i][j]) for j, form in enumerate(row)]
        for i, row in enumerate(a)
    ]
    return PETSc.Mat().createNest(blocks, comm=comm)


def _stacked_matrix(comm: MPI.Comm, a: Table, kind: str | None) -> PETSc.Mat:
    test_spaces, trial_spaces = spaces_of(a)
    check_room_for_matrix([form for row in a for form in row if form])
    rows = _Fields(comm, test_spaces, _borrows_cells(a))
    columns = _Fields(comm, trial_spaces, _borrows_cells(a))
    pattern = cpp.sparsity_pattern(comm, (rows.index_map, 1), (columns.index_map, 1))
    for i, j in np.ndindex(len(test_spaces), len(trial_spaces)):
        if (form := a[i][j]) is not None:
            reserve_entries(pattern, form, partial(rows.indices, i), partial(columns.indices, j))
    if test_spaces == trial_spaces:
        pattern.insert_diagonal(np.arange(rows.index_map.size_local, dtype=np.int32))
    A = cpp.petsc_matrix(comm, pattern, kind)
    A.setLGMap(rows.by_field, columns.by_field)
    return A


class _Fields:
    """The rows, or the columns, of a stacked matrix.

    Attributes:
        index_map: Their layout: the owned ones of all fields, and then the ghosts.
        by_field: The same in the order of a matrix's local indices, which is `_local_indices`.
    """

    def __init__(self, comm: MPI.Comm, spaces: list[FunctionSpace], borrowing: bool) -> None:
        joined = stack([matrix_layout(V, borrowing) for V in spaces])
        self._spaces = spaces
        self._indices = joined.indices()
        self.index_map = joined.index_map(comm)
        order = np.argsort(np.concatenate(_local_indices(spaces, borrowing)))
        numbers = global_indices(self.index_map)[np.concatenate(self._indices)[order]]
        self.by_field = PETSc.LGMap().create(numbers.astype(PETSc.IntType), comm=comm)

    def indices(self, field: int, dofs: Ints) -> Ints:
        """Return the indices of all components of a table of DOFs."""
        return self._indices[field][unroll(dofs, self._spaces[field].dofmap.bs)]


def _local_indices(spaces: list[FunctionSpace], borrowing: bool) -> list[Ints]:
    """Return each field's local indices in a stacked matrix.

    Each field comes with its ghosts. The DOFs of borrowed cells come last, so that the others are
    the same with and without them.
    """
    own = [vector_size(V) for V in spaces]
    layouts = [matrix_layout(V, borrowing) for V in spaces]
    extra = [local_size(m) * bs - size for (m, bs), size in zip(layouts, own, strict=True)]
    ends = np.cumsum([*own, *extra])
    runs = np.split(np.arange(ends[-1], dtype=PETSc.IntType), ends[:-1])
    return [np.concatenate(runs[k :: len(spaces)]) for k in range(len(spaces))]


def _borrows_cells(a: Table) -> bool:
    return any(borrows_cells(form) for row in a for form in row if form)


def spaces_of(a: Table) -> tuple[list[FunctionSpace], list[FunctionSpace]]:
    """Return the spaces of the rows and of the columns of a table of forms."""
    result = []
    for side, lines in enumerate((a, zip(*a, strict=True))):
        found = [{as_form(f, 2).function_spaces[side] for f in line if f} for line in lines]
        if any(len(spaces) != 1 for spaces in found):
            raise InputError("each row and each column of a table of forms needs exactly one space")
        result.append([spaces.pop() for spaces in found])
    return result[0], result[1]


def assemble_matrix(A: PETSc.Mat | Form | Table, *args: Any, **kwargs: Any) -> PETSc.Mat:
    """Assemble a bilinear form, or a table of them. Call the matrix's `assemble` afterwards.

    Call `assemble_matrix(a, bcs=None, diag=1, kind=None)` for a new matrix, or
    `assemble_matrix(A, a, bcs=None, diag=1)` to add to one. The rows and columns of the conditions
    are zero, but for `diag` on the diagonal.

    Collective.

    Args:
        A: The compiled form or table, or the matrix to add to.
        *args: The other arguments of either call.
        **kwargs: The same, by name.

    Returns:
        The matrix.
    """
    if isinstance(A, PETSc.Mat):
        return _add_matrix(A, *args, **kwargs)
    return _add_matrix(create_matrix(A, kwargs.pop("kind", None)), A, *args, **kwargs)


def _add_matrix(
    A: PETSc.Mat, a: Form | Table, bcs: Conditions | None = None, diag: float = 1
) -> PETSc.Mat:
    if not isinstance(a, Sequence):
        check_moved_cells(as_form(a, 2).function_spaces[1])
        _set_diagonal(A, add_entries(A, a, bcs), diag)
        return A
    rows, columns = spaces_of(a)
    nested = A.getType() == "nest"
    if bcs and len(set(rows)) < len(rows):
        raise InputError("two fields share a space, and so its conditions: use V.clone() for one")
    local = [_local_indices(side, _borrows_cells(a)) for side in (rows, columns)]
    if _borrows_cells(a) and not nested:
        needed = [sum(map(len, side)) for side in local]
        check_halo_dofs(mesh_of(rows[0]).comm, local_shape(A), needed)
    sets = [[PETSc.IS().createGeneral(own, MPI.COMM_SELF) for own in side] for side in local]
    diagonal = []
    for i, j in np.ndindex(len(rows), len(columns)):
        form = a[i][j]
        if form is None and i == j and any(rows[i].contains(bc.function_space) for bc in bcs or ()):
            if nested or rows[i] != columns[j]:
                raise InputError(
                    f"block ({i}, {i}) has a condition, so it must be a form, not None"
                )
            form = Form(mesh_of(rows[i]), [rows[i]] * 2, [])
        if form is not None and nested:
            _add_matrix(A.getNestSubMatrix(i, j), form, bcs, diag)
        elif form is not None:
            part = A.getLocalSubMatrix(sets[0][i], sets[1][j])
            own = add_entries(part, form, bcs, unrolled=True)
            A.restoreLocalSubMatrix(sets[0][i], sets[1][j], part)
            diagonal.append(local[0][i][own])
    if not nested:
        for V in columns:
            check_moved_cells(V)
        _set_diagonal(A, np.concatenate(diagonal), diag)
    return A


def _set_diagonal(A: PETSc.Mat, rows: Ints, value: float) -> None:
    # PETSc must be flushed between adding and inserting, in either direction.
    A.assemble(PETSc.Mat.AssemblyType.FLUSH)
    if len(rows):
        column = rows.astype(PETSc.IntType)[:, None]
        A.setValuesLocalRCV(column, column, np.full(column.shape, float(value)))
    A.assemble(PETSc.Mat.AssemblyType.FLUSH)
