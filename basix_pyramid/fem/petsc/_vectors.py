"""Assembly into PETSc's vectors: of one field, or of several, stacked or nested."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
from petsc4py import PETSc

from basix_pyramid._backend.borrowed import field_starts, set_field_starts
from basix_pyramid._backend.index_maps import stack
from basix_pyramid._backend.lifetimes import collect_garbage
from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid._types import Floats
from basix_pyramid.fem._assembly import assemble
from basix_pyramid.fem._assembly.form import Form, as_form
from basix_pyramid.fem._functions.bcs import Conditions
from basix_pyramid.fem._spaces.space import FunctionSpace, layout_of, mesh_of
from basix_pyramid.fem.petsc._matrices import Table

_NO_SPACE = "each block of a vector needs a space: use ufl.ZeroBaseForm, not None"

#: A linear form, or one for each field.
type LinearForms = Form | Sequence[Form | None] | None


def create_vector(
    V: FunctionSpace | Sequence[FunctionSpace], /, kind: str | None = None
) -> PETSc.Vec:
    """Create a ghosted vector for a space, or for several: stacked, or with `kind="nest"`.

    Collective.

    Args:
        V: A space, or a list of them.
        kind: For several, `"mpi"` to stack them, or `"nest"`.

    Returns:
        A vector of zeros.

    Raises:
        InputError: If a block has no space.
        UnsupportedError: If the kind is another.
    """
    spaces = V if isinstance(V, Sequence) else [V]
    if not all(isinstance(space, FunctionSpace) for space in spaces):
        raise InputError(_NO_SPACE)
    if len(spaces) > 1 and kind not in (None, "mpi", "nest"):
        raise UnsupportedError(f"a vector of several fields is of kind mpi or nest, not {kind!r}")
    comm = collect_garbage(mesh_of(spaces[0]).comm)
    if len(spaces) > 1 and kind == "nest":
        return PETSc.Vec().createNest([create_vector(space) for space in spaces], comm=comm)
    joined = stack([layout_of(space) for space in spaces])
    bs = spaces[0].dofmap.index_map_bs if len(spaces) == 1 else 1
    ghosts = (joined.ghosts[::bs] // bs).astype(PETSc.IntType)
    vector = PETSc.Vec().createGhost(ghosts, (joined.owned, None), bs, comm)
    if len(spaces) > 1 or kind == "mpi":
        set_field_starts(vector, joined.starts.tolist())
    return vector


@contextlib.contextmanager
def field_arrays(b: PETSc.Vec, writable: bool = True) -> Iterator[list[Floats]]:
    """Give the local array of each field of a vector of any kind."""
    with contextlib.ExitStack() as forms:
        parts = b.getNestSubVecs() if b.getType() == "nest" else [b]
        arrays = [forms.enter_context(part.localForm()).getArray(not writable) for part in parts]
        if (starts := field_starts(b)) is None:
            yield arrays
            return
        owned, ghosts = (itertools.starmap(slice, itertools.pairwise(s)) for s in starts)
        fields = [np.r_[runs] for runs in zip(owned, ghosts, strict=True)]
        copies = [arrays[0][indices] for indices in fields]
        yield copies
        if writable:
            for indices, values in zip(fields, copies, strict=True):
                arrays[0][indices] = values


def update_ghosts(b: PETSc.Vec, reverse: bool = False) -> None:
    """Copy owned values to ghosts, or add ghosts to their owners, in a vector of any kind."""
    for part in b.getNestSubVecs() if b.getType() == "nest" else [b]:
        if reverse:
            part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        else:
            part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)


def assemble_vector(
    b: PETSc.Vec | LinearForms, L: LinearForms = None, kind: str | None = None
) -> PETSc.Vec:
    """Assemble a linear form, or a list of them. Ghosts are not updated.

    Call `assemble_vector(L, kind=None)` for a new vector, or `assemble_vector(b, L)` to add to one.

    Collective for a new vector, or as `fem.assemble_vector` is.

    Args:
        b: The compiled form or list, or the vector to add to.
        L: With a vector, the compiled form or list.
        kind: The kind of a new vector, as in `create_vector`.

    Returns:
        The vector.

    Raises:
        InputError: If a new vector has no space for some block.
    """
    if not isinstance(b, PETSc.Vec):
        L = b
        if None in _listed(L):
            raise InputError(_NO_SPACE)
        b = create_vector([as_form(form, 1).function_spaces[0] for form in _listed(L)], kind)
    with field_arrays(b) as arrays:
        for array, form in zip(arrays, _listed(L), strict=True):
            if form is not None:
                assemble.assemble_vector(array, form)
    return b


def apply_lifting(
    b: PETSc.Vec,
    a: Sequence[Form | None] | Table,
    bcs: Sequence[Conditions],
    x0: PETSc.Vec | Sequence[PETSc.Vec] | None = None,
    alpha: float = 1,
) -> PETSc.Vec:
    """Move Dirichlet values to the right-hand side: b ← b − alpha Σ_j A_j (g_j − x0_j).

    Collective if the form has `dS` and the mesh no ghost cells.

    Args:
        b: A vector of any kind. Its ghosts are not updated.
        a: For one field, a list of forms. For several, a table with a row for each.
        bcs: The conditions on the trial space of each column, as from `fem.bcs_by_block`.
        x0: A list with a vector for each column, or one vector of the same kind as `b`.
        alpha: The factor.

    Returns:
        The vector b.
    """
    table = cast(Table, a if a and isinstance(a[0], Sequence) else [a])
    with contextlib.ExitStack() as arrays:
        starts = None
        if x0 is not None:
            starts = [x for v in _listed(x0) for x in arrays.enter_context(field_arrays(v, False))]
        for array, row in zip(arrays.enter_context(field_arrays(b)), table, strict=True):
            assemble.apply_lifting(array, row, bcs, starts, alpha)
    return b


def _listed[T](item: T | Sequence[T]) -> Sequence[T]:
    return item if isinstance(item, Sequence) else [item]
