"""The Python side of `kernels.c`."""

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from basix_pyramid._backend.c_library import load_c
from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._matrix_free.panels import Program

#: As in the kernel: the cells of a batch, and the most rows of a coupling.
BATCH = 32
MOST_COUPLED = 128

_SOURCE = Path(__file__).with_name("kernels.c")
#: The bytes of a row with the widest vectors, and their alignment.
_ROW_BYTES = 128


class Dofs(NamedTuple):
    """The DOFs of each cell of a block, and their signs unless all are 1."""

    numbers: Ints
    signs: Ints | None


class Sweep:
    """One loop of the kernel over batches of cells.

    `couplings` has the fields of each `Coupling` of the kernel, and `shifts` is as there.
    """

    def __init__(
        self,
        dtype: npt.DTypeLike,
        cells: Ints,
        ends: tuple[Dofs, Dofs],
        program: Program,
        components: int,
        couplings: Sequence[dict[str, Any]] = (),
        shifts: Ints | None = None,
    ) -> None:
        self._library = library = load_c(_SOURCE, dtype)
        fields = {
            **program._asdict(),
            "entries": program.entries.astype(dtype, copy=False),
            "cells": cells.astype(np.int32, copy=False),
            "batches": len(cells),
            "components": components,
            "shifts": shifts,
            "coupling_count": len(couplings),
            "couplings": library.structs("Coupling", list(couplings)),
            "work": aligned((components * program.rows * _ROW_BYTES,), np.int8),
        }
        for end, (numbers, signs) in zip(("input", "output"), ends, strict=True):
            fields[f"{end}s"] = numbers.shape[1]
            fields[f"{end}_dofs"] = np.ascontiguousarray(numbers)
            fields[f"{end}_signs"] = None if signs is None else np.ascontiguousarray(signs)
        fields["work"][:] = 0
        self._fields = fields


def joined(sweeps: Sequence[Sweep]) -> Callable[[Floats, Floats], None]:
    """Return the function that adds the products of some sweeps with x to y."""
    if not sweeps:
        return lambda *_: None
    library = sweeps[0]._library
    structs = library.structs("Sweep", [sweep._fields for sweep in sweeps])
    return functools.partial(library.sweep, len(sweeps), structs)


def aligned(shape: tuple[int, ...], dtype: npt.DTypeLike) -> np.ndarray:
    """Return a new array, none of whose vectors straddles two lines of the cache."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _ROW_BYTES, np.int8)
    return room[-room.ctypes.data % _ROW_BYTES :][:size].view(dtype).reshape(shape)


def batched(cells: Ints) -> Ints:
    """Arrange cells in batches, with shape (batches, BATCH), padding the last with -1."""
    padding = np.full(-len(cells) % BATCH, -1)
    return np.concatenate([cells, padding], dtype=np.int32).reshape(-1, BATCH)
