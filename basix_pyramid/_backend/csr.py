"""PETSc matrices of one rank whose rows are laid out beforehand, and then added to in place.

DOLFINx sorts each row's columns with all their repeats, and keeps only their number. PETSc then
moves a row for each new entry. At a high degree that takes most of the time of an assembly.
"""

import ctypes
import mmap
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from basix_pyramid._backend.c_library import load_c
from basix_pyramid._backend.petsc_library import PETSC
from basix_pyramid._types import Floats, Ints

_SOURCE = Path(__file__).with_suffix(".c")


def laid_out_matrix(
    comm: PETSc.Comm, tables: list[tuple[Ints, Ints]], shape: list[int], bs: list[int]
) -> PETSc.Mat:
    """Return a matrix with zeros where each line of a table of rows meets that of its columns."""
    rows, columns = (
        np.concatenate(side, None, dtype=np.int32) for side in zip(*tables, strict=True)
    )
    heights, widths = (
        np.concatenate([np.full(len(table), table.shape[1]) for table in side])
        for side in zip(*tables, strict=True)
    )
    owners = np.arange(len(heights), dtype=np.int32).repeat(heights)
    lines = (len(rows), rows, owners, np.append(0, widths.cumsum()), columns)
    links = np.full(shape[0], -1, np.int32), np.empty_like(rows)
    bits = np.zeros(shape[1] // 64 + 1, np.int64)
    starts = np.empty(shape[0] + 1, np.int64)
    indices = np.empty(heights @ widths, np.int32)
    load_c(_SOURCE).fill_rows(
        shape[0], *lines, *links, bits, bits.astype(np.int32), starts, indices
    )
    indices.resize(starts[-1], refcheck=False)
    if starts[-1] >= 2**31:
        raise MemoryError("the matrix has too many entries for one rank")
    # PETSc must own the arrays: it would free ours, if a user let it add an entry.
    A = PETSc.Mat().createAIJ(shape, bs, nnz=np.diff(starts).astype(np.int32), comm=comm)
    PETSC.MatSeqAIJSetColumnIndices(ctypes.c_void_p(A.handle), ctypes.c_void_p(indices.ctypes.data))
    _ask_for_huge_pages(A, len(indices))
    A.assemble()
    A.zeroEntries()
    maps = [
        PETSc.LGMap().create(np.arange(n // size, dtype=np.int32), size, comm)
        for n, size in zip(shape, bs, strict=True)
    ]
    A.setLGMap(*maps)
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)  # Both as in DOLFINx.
    A.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    A.setAttr("laid out", True)
    return A


def _ask_for_huge_pages(A: PETSc.Mat, entries: int) -> None:
    """Do for the values what NumPy does for its arrays, which makes their first use quicker."""
    if hasattr(mmap, "MADV_HUGEPAGE"):
        handle, data = ctypes.c_void_p(A.handle), ctypes.c_void_p()
        PETSC.MatSeqAIJGetArray(handle, ctypes.byref(data))
        page = ctypes.c_void_p((data.value or 0) // mmap.PAGESIZE * mmap.PAGESIZE)
        ctypes.CDLL(None).madvise(page, ctypes.c_size_t(8 * entries), mmap.MADV_HUGEPAGE)
        PETSC.MatSeqAIJRestoreArray(handle, ctypes.byref(data))


def add_in_place(A: PETSc.Mat, rows: Ints, columns: Ints, tensors: Floats) -> bool:
    """Add tensors to such a matrix. Return False if PETSc must add what is then left of them."""
    if not A.getAttr("laid out") or A.getType() != "seqaij" or rows.max() >= A.size[0]:
        return False
    handle = ctypes.c_void_p(A.handle)
    starts, indices, data = (ctypes.c_void_p() for _ in range(3))
    size, found = ctypes.c_int(), ctypes.c_int()
    structure = (handle, 0, 0, 0, *map(ctypes.byref, (size, starts, indices, found)))
    PETSC.MatGetRowIJ(*structure)
    PETSC.MatSeqAIJGetArray(handle, ctypes.byref(data))
    done = 0
    # Rows that have got new entries have gaps, until the matrix is assembled.
    if ctypes.cast(starts, ctypes.POINTER(ctypes.c_int))[size.value] == A.getInfo()["nz_used"]:
        tables = (np.ascontiguousarray(table, np.int32) for table in (rows, columns))
        done = load_c(_SOURCE).add_lines(*tensors.shape, *tables, tensors, starts, indices, data)
    PETSC.MatSeqAIJRestoreArray(handle, ctypes.byref(data))  # So PETSc knows of the change.
    PETSC.MatRestoreRowIJ(*structure)
    if done < tensors.size:
        tensors.flat[:done] = 0
    return bool(done == tensors.size)
