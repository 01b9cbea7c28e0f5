"""Products with an operator, as sweeps of the kernel or with one of PETSc's matrices."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import la
from petsc4py import PETSc

from basix_pyramid._types import Floats
from basix_pyramid.fem._matrix_free import panels
from basix_pyramid.fem._matrix_free.congruent import Classes
from basix_pyramid.fem._matrix_free.sum_factorisation import Factors
from basix_pyramid.fem._matrix_free.sweep import BATCH, Dofs, Sweep, aligned, joined
from basix_pyramid.fem._matrix_free.terms import Coupling, Term
from basix_pyramid.fem._spaces.space import numbering_of


class Unghosted(NamedTuple):
    """A vector for products that exchange ghosts on their own, as PETSc's do."""

    array: Floats


type AnyVector = la.Vector | Unghosted
#: Adds the product with its first argument to the owned part of its second.
type Product = Callable[[AnyVector, AnyVector], None]


class Sweeps:
    """Some sweeps, with the communication around them. The ghosts of x are updated."""

    def __init__(self, sweeps: list[Sweep], comm: MPI.Comm) -> None:
        self._run = joined(sweeps)
        self._parallel = comm.size > 1

    def __call__(self, x: la.Vector, y: la.Vector) -> None:
        source = x.array
        target = y.array
        if self._parallel:
            x.scatter_forward()
            target[y.block_size * y.index_map.size_local :] = 0
        self._run(source, target)
        if self._parallel:
            y.scatter_reverse(la.InsertMode.add)


class MatrixProduct:
    """The product with one of PETSc's matrices, or with its transpose."""

    def __init__(self, A: PETSc.Mat, transpose: bool = False) -> None:
        self._multiply = A.multTransposeAdd if transpose else A.multAdd
        self._x, self._y = A.createVecs()[:: -1 if transpose else 1]

    def __call__(self, x: AnyVector, y: AnyVector) -> None:
        with lent(self._x, x.array), lent(self._y, y.array):
            self._multiply(self._x, self._y, self._y)


@contextlib.contextmanager
def lent(vector: PETSc.Vec, array: Floats) -> Iterator[None]:
    """Let a PETSc vector work on the first entries of an array for a while."""
    vector.placeArray(array[: vector.getLocalSize()])
    try:
        yield
    finally:
        vector.resetArray()


def term_sweep(term: Term, part: Term | Classes, dtype: npt.DTypeLike, factor: float) -> Sweep:
    """Return the sweep that applies a part of a term, times a factor."""
    numbering = numbering_of(term.V)
    dofs = term.dofs or Dofs(
        numbering.cell_dofs[term.block.index], numbering.signs[term.block.index]
    )
    if isinstance(part, Classes):
        return class_sweep(part._replace(matrices=part.matrices * factor), dofs, 1, dtype)
    program = _factored_program(part.factors)

    def fields(coupling: Coupling) -> dict[str, Any]:
        rows = [c * program.rows + part.factors.rows(d) for c, d in coupling.rows]
        return {
            "size": len(rows),
            "count": len(rows[0]),
            "rows": np.array([row[0] for row in rows], np.int32),
            "slots": coupling.slots.astype(np.int32),
            "points": coupling.G.shape[1],
            "entries": coupling.G.shape[2],
            "G": _converted(coupling.G, dtype, factor),
            "scale": None if coupling.scale is None else _converted(coupling.scale, dtype, 1),
        }

    couplings = [*map(fields, part.couplings + _zeros(part))]
    return Sweep(dtype, part.cells, (dofs, dofs), program, part.components, couplings)


def class_sweep(classes: Classes, dofs: Dofs, components: int, dtype: npt.DTypeLike) -> Sweep:
    """Return the sweep that applies the matrix of each class to each component."""
    entries = panels.dense_entries(classes.matrices)
    program = _dense_program(classes.matrices.shape[1])._replace(entries=entries)
    order = np.argsort(classes.cells[:, 0])  # Neighbours in the mesh stay neighbours in time.
    shifts = classes.classes[order].astype(np.int64) * entries.shape[1]
    return Sweep(dtype, classes.cells[order], (dofs, dofs), program, components, shifts=shifts)


def _zeros(term: Term) -> list[Coupling]:
    """Return the couplings that clear the rows which B gives and G does not use."""
    used = {row for coupling in term.couplings for row in coupling.rows}
    given = [(c, d) for c in range(term.components) for d in range(4) if len(term.factors.rows(d))]
    zero = np.zeros((len(term.cells), 1, 1, BATCH))
    return [Coupling((row,), np.zeros((1, 1), int), zero) for row in given if row not in used]


def _converted(G: Floats, dtype: npt.DTypeLike, factor: float) -> Floats:
    if factor == 1 and G.dtype == dtype:
        return G
    return np.multiply(G, factor, out=aligned(G.shape, dtype))


@functools.lru_cache(maxsize=256)
def _factored_program(factors: Factors) -> panels.Program:
    results = np.concatenate([factors.gradient_rows.ravel(), factors.value_rows])
    return panels.encode(factors.dim, factors.program, results)


@functools.cache
def _dense_program(n: int) -> panels.Program:
    distinct = np.arange(float(n * n)).reshape(n, n)
    return panels.encode(n, [panels.Stage(distinct, n + np.arange(n), np.arange(n))])
