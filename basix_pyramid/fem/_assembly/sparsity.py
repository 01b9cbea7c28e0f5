"""Which entries the matrix of a form has."""

import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from basix import CellType
from petsc4py import PETSc

from basix_pyramid._backend import cpp
from basix_pyramid._backend.csr import laid_out_matrix
from basix_pyramid._backend.index_maps import Layout
from basix_pyramid._backend.memory import check_memory
from basix_pyramid._backend.options import options_with
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError
from basix_pyramid._types import Ints
from basix_pyramid.fem._assembly.form import (
    Form,
    borrows_cells,
    has_tensors,
    integration_pairs,
    integration_patches,
)
from basix_pyramid.fem._interior_facets.halo_dofs import halo_dofs, pair_dofs
from basix_pyramid.fem._spaces.dofmap import patch_dofs, unroll
from basix_pyramid.fem._spaces.element import count_indices
from basix_pyramid.fem._spaces.memory_estimates import (
    BYTES_PER_MATRIX_ENTRY,
    COARSER,
    estimate_entries,
)
from basix_pyramid.fem._spaces.space import FunctionSpace, layout_of, vector_size

#: Turns a table of DOFs into the rows, or the columns, of a matrix.
type Renumbering = Callable[[Ints], Ints]


def matrix_layout(V: FunctionSpace, borrowing: bool) -> Layout:
    """Return a matrix's rows or columns: a space's, and perhaps then those of borrowed cells."""
    return (halo_dofs(V).index_map, V.dofmap.index_map_bs) if borrowing else layout_of(V)


def check_halo_dofs(comm: MPI.Comm, sizes: Sequence[int], needed: Sequence[int]) -> None:
    """Refuse a matrix that lacks local rows or columns for borrowed cells. Collective."""
    with together(comm):
        if any(size < least for size, least in zip(sizes, needed, strict=True)):
            raise InputError("the matrix has no room for dS: create it from a form that has dS")


def form_pattern(a: Form) -> cpp.Handle:
    """Return the sparsity pattern of a bilinear form, not yet finalised. Collective."""
    rows, columns = a.function_spaces
    check_room_for_matrix([a])
    layouts = (matrix_layout(V, borrows_cells(a)) for V in (rows, columns))
    pattern = cpp.sparsity_pattern(a.mesh.comm, *layouts)
    reserve_entries(pattern, a, np.asarray, np.asarray)
    if rows == columns:
        pattern.insert_diagonal(np.arange(rows.dofmap.index_map.size_local, dtype=np.int32))
    return pattern


def reserve_entries(pattern: cpp.Handle, a: Form, rows: Renumbering, columns: Renumbering) -> None:
    """Add the entries of a bilinear form to a pattern."""
    for tests, trials in _coupled_dofs(a):
        cpp.add_to_pattern(pattern, rows(tests), columns(trials))


def _coupled_dofs(a: Form) -> Iterator[tuple[Ints, Ints]]:
    """Yield tables of the test and the trial DOFs, with a line for each cell or interior facet."""
    test, trial = a.function_spaces
    for patch in integration_patches(a):
        yield patch_dofs(test.dofmap, patch), patch_dofs(trial.dofmap, patch)
    for pairs in integration_pairs(a):
        yield pair_dofs(test, pairs), pair_dofs(trial, pairs)


def petsc_matrix(comm: MPI.Comm, a: Form, kind: str | None) -> PETSc.Mat:
    """Return a matrix with room for a bilinear form. Collective."""
    test, trial = a.function_spaces
    is_plain = kind is None and not options_with("mat_") and PETSc.IntType == np.int32
    if comm.size == 1 and is_plain and has_tensors(a):
        check_room_for_matrix([a])
        bs = [V.dofmap.index_map_bs for V in (test, trial)]
        tables = [(unroll(i, bs[0]), unroll(j, bs[1])) for i, j in _coupled_dofs(a)]
        diagonal = np.arange(vector_size(test) if test == trial else 0).reshape(-1, bs[0])
        shape = [vector_size(test), vector_size(trial)]
        A = laid_out_matrix(comm, [*tables, (diagonal, diagonal)], shape, bs)
    else:
        A = cpp.petsc_matrix(comm, form_pattern(a), kind)
    if test == trial:
        # Under MPI a matrix is freed late, and must not keep the mesh alive.
        A.setAttr("space", weakref.ref(test))
    return A


def space_of_matrix(A: PETSc.Mat) -> FunctionSpace | None:
    """Return the space of such a matrix's rows and columns, or None if they have no one."""
    reference = A.getAttr("space")
    return reference and reference()


def check_room_for_matrix(forms: Sequence[Form]) -> None:
    """Refuse a matrix, of one form or of several blocks, that cannot fit. Collective."""
    entries = 0.0
    for a in forms:
        test, trial = (V.element for V in a.function_spaces)
        covered: dict[CellType, int] = {}
        for block, cells, _ in integration_patches(a):
            covered[block.cell] = max(covered.get(block.cell, 0), len(cells))
        for rows, columns in itertools.product(test.parts, trial.parts):
            entries += estimate_entries(covered, rows, columns)
        for pairs in integration_pairs(a):
            # Each cell's rows meet the other's columns. Neighbours may share most of those.
            plus, minus = (side.patch.block.cell for side in pairs.sides)
            across = 2 * count_indices(test.parts, plus) * count_indices(trial.parts, minus)
            entries += pairs.size * across * (1 if test.sobolev_space == ufl.L2 else 0.1)
    comm = forms[0].mesh.comm
    entries = comm.allreduce(entries)
    job = f"a matrix with about {entries:.2g} entries"
    check_memory(comm, job, COARSER, spread=BYTES_PER_MATRIX_ENTRY * entries)
