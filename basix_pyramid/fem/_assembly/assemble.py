"""Assembly into DOLFINx's own vectors and matrices. None of it updates ghosts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import la
from petsc4py import PETSc

from basix_pyramid._backend.index_maps import local_size
from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._assembly.form import Form, as_form, borrows_cells, bound_integrals
from basix_pyramid.fem._assembly.sparsity import check_halo_dofs, form_pattern
from basix_pyramid.fem._functions.bcs import Conditions, check_conditions, fixed_dofs
from basix_pyramid.fem._functions.expression import check_dtype
from basix_pyramid.fem._interior_facets.halo_dofs import halo_dofs
from basix_pyramid.fem._spaces.space import FunctionSpace, layout_of, vector_size


def create_vector(V: FunctionSpace, dtype: npt.DTypeLike = np.float64) -> la.Vector:
    """Create a vector of zeros for a space. Collective.

    Args:
        V: The space.
        dtype: Must be `numpy.float64`.

    Returns:
        The vector.
    """
    check_dtype(dtype)
    return la.vector(*layout_of(V))


def create_matrix(a: Form, block_mode: la.BlockMode | None = None) -> la.MatrixCSR:
    """Create a matrix of zeros with room for a bilinear form. Collective.

    Args:
        a: The compiled form.
        block_mode: As in `dolfinx.la.matrix_csr`.

    Returns:
        The matrix.
    """
    pattern = form_pattern(as_form(a, 2))
    pattern.finalize()
    return la.matrix_csr(pattern, la.BlockMode.compact if block_mode is None else block_mode)


def assemble_scalar(M: Form) -> float:
    """Return this rank's share of a functional. Add the shares with `comm.allreduce`.

    Collective if the form has `dS` and the mesh no ghost cells.

    Args:
        M: The compiled functional.
    """
    return float(sum(integral.scalar() for integral in bound_integrals(as_form(M, 0))))


def assemble_vector(b: Floats | Form, L: Form | None = None) -> la.Vector | Floats:
    """Assemble a linear form: `assemble_vector(L)`, or `assemble_vector(array, L)` to add to one.

    Collective if the form has `dS` and the mesh no ghost cells.

    Args:
        b: The compiled form, or the array to add to.
        L: With an array, the compiled form.

    Returns:
        A new `dolfinx.la.Vector`, or the array.
    """
    if L is None:
        vector = create_vector(as_form(b, 1).function_spaces[0])
        assemble_vector(vector.array, as_form(b, 1))
        return vector
    array = _checked(b, as_form(L, 1).function_spaces[0])
    for integral in bound_integrals(L):
        integral.add_to_vector(array)
    return array


def assemble_matrix(A: la.MatrixCSR | Form, *args: Any, **kwargs: Any) -> la.MatrixCSR:
    """Assemble a bilinear form into a `dolfinx.la.MatrixCSR`.

    Call `assemble_matrix(a, bcs=None, diag=1.0, block_mode=None)` for a new matrix, or
    `assemble_matrix(A, a, bcs=None, diag=1.0)` to add to one. The rows and columns of the
    conditions are zero, but for `diag` on the diagonal.

    Collective for a new matrix, or as `assemble_vector` is.

    Args:
        A: The compiled form, or the matrix to add to.
        *args: The other arguments of either call.
        **kwargs: The same, by name.

    Returns:
        The matrix. Call its `scatter_reverse` to complete it.
    """
    if isinstance(A, la.MatrixCSR):
        return _add_matrix(A, *args, **kwargs)
    return _add_matrix(create_matrix(A, kwargs.pop("block_mode", None)), A, *args, **kwargs)


def _add_matrix(
    A: la.MatrixCSR, a: Form, bcs: Conditions | None = None, diag: float = 1.0
) -> la.MatrixCSR:
    diagonal = add_entries(A, a, bcs)
    if len(diagonal):
        bs = A.block_size[0]
        rows = np.repeat(np.arange(len(A.indptr) - 1), np.diff(A.indptr))
        entries = np.flatnonzero(A.indices == rows)[diagonal // bs]
        A.data.reshape(-1, bs, bs)[entries, diagonal % bs, diagonal % bs] = diag
    return A


def add_entries(
    A: la.MatrixCSR | PETSc.Mat, a: Form, bcs: Conditions | None, unrolled: bool = False
) -> Ints:
    """Add a form to a matrix of either kind, and return the rows that now lack their diagonal."""
    rows, columns = as_form(a, 2).function_spaces
    fixed = [fixed_dofs(V, bcs) for V in (rows, columns)]
    if borrows_cells(a):
        needed = [
            local_size(halo_dofs(V).index_map) * V.dofmap.index_map_bs for V in (rows, columns)
        ]
        check_halo_dofs(a.mesh.comm, local_shape(A), needed)
    for integral in bound_integrals(a):
        integral.add_to_matrix(A, fixed, unrolled)
    owned = rows.dofmap.index_map.size_local * rows.dofmap.index_map_bs if rows == columns else 0
    return fixed[0][fixed[0] < owned]


def local_shape(A: la.MatrixCSR | PETSc.Mat) -> list[int]:
    """Return how many local indices the rows and the columns of a matrix have."""
    if isinstance(A, la.MatrixCSR):
        return [local_size(A.index_map(side)) * A.block_size[side] for side in (0, 1)]
    return [indices.getSize() for indices in A.getLGMap()]


def apply_lifting(
    b: Floats,
    a: Sequence[Form | None],
    bcs: Sequence[Conditions],
    x0: Sequence[Floats] | None = None,
    alpha: float = 1,
) -> None:
    """Move Dirichlet values to the right-hand side: b ← b − alpha Σ_j A_j (g_j − x0_j).

    Collective if the form has `dS` and the mesh no ghost cells.

    Args:
        b: The local array of a vector, ghosts included.
        a: The bilinear forms A_j.
        bcs: The conditions g_j on the trial space of each form.
        x0: An array for each form. By default, zero.
        alpha: The factor.

    Raises:
        InputError: If the lists differ in length.
    """
    starts = x0 if x0 is not None and len(x0) else [None] * len(a)
    if not len(a) == len(bcs) == len(starts):
        raise InputError("apply_lifting needs one list of conditions, and one x0, for each form")
    for form, conditions, start in zip(a, bcs, starts, strict=True):
        if form is None or not conditions:
            continue
        rows, columns = as_form(form, 2).function_spaces
        check_conditions([columns], conditions)
        g = np.zeros(vector_size(columns))
        for bc in conditions:
            bc.set(g)
        fixed = fixed_dofs(columns, conditions)
        offset = None if start is None else _checked(start, columns)
        for integral in bound_integrals(form):
            integral.lift(_checked(b, rows), fixed, g, offset, float(alpha))


def set_bc(b: Floats, bcs: Conditions, x0: Floats | None = None, alpha: float = 1) -> None:
    """Call `set` of each condition. Not collective.

    Args:
        b: The array of a vector.
        bcs: The Dirichlet conditions.
        x0: The array to subtract from their values, or None for zero.
        alpha: The factor on that difference.
    """
    for bc in bcs:
        bc.set(b, x0, alpha)


def _checked(array: object, V: FunctionSpace) -> Floats:
    """Refuse an array that DOLFINx would overrun, or would silently work on a copy of."""
    size = vector_size(V)
    if not isinstance(array, np.ndarray) or array.shape != (size,) or array.dtype != np.float64:
        raise InputError(f"expected a float64 array of the {size} local DOFs, ghosts included")
    if not array.flags.c_contiguous:
        raise InputError("expected a contiguous array")
    return array
