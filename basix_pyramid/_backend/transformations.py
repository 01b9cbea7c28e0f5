"""Small matrices that mix some DOFs of a cell, each chosen by a few bits of the cell's code."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from basix_pyramid._backend.c_library import CLibrary, load_c
from basix_pyramid._types import Floats, Ints


def own_kernels() -> CLibrary:
    """Return the functions of `kernels.c`."""
    return load_c(Path(__file__).with_name("kernels.c"))


class Transformation(NamedTuple):
    """A matrix for each state of an edge or a face. A sign is a matrix of size 1.

    Attributes:
        first: It acts on the DOFs `first + stride * i` of a cell.
        stride: See `first`.
        shift: The lowest bit of the state in the cell's code.
        matrices: One for each state. Their number is a power of 2.
    """

    first: int
    stride: int
    shift: int
    matrices: Floats


class Transformations:
    """Transformations that act on different DOFs: together, a block-diagonal matrix for each code.

    Attributes:
        packed: The transformations, as `kernels.c` reads them.
    """

    def __init__(self, transformations: Iterable[Transformation]) -> None:
        rows = [
            np.append([first, stride, B.shape[1], shift, len(B)], B)
            for first, stride, shift, B in transformations
        ]
        self.packed: Floats = np.concatenate([[1.0 + sum(map(len, rows))], *rows])

    def __bool__(self) -> bool:
        return len(self.packed) > 1

    def apply(self, codes: Ints, values: Floats, axis: int = 1, start: int = 0) -> None:
        """Multiply in place, along an axis, an array whose first axis goes with the codes.

        The cell's DOFs are those from `start` on.
        """
        if self:
            shape = values.shape
            sizes = math.prod(shape[1:axis]), shape[axis], math.prod(shape[axis + 1 :])
            codes = np.ascontiguousarray(codes)
            own_kernels().transform_cells(self.packed, len(values), codes, *sizes, start, values)


class KernelTransformations(NamedTuple):
    """What to do to the tensors of a kernel.

    Attributes:
        codes: The code of each cell that it runs over.
        axes: The length and the transformations of each axis of a tensor.
    """

    codes: Ints
    axes: list[tuple[int, Transformations]]

    def wrap(self, kernel: int) -> tuple[int, Floats]:
        """Return the address of a kernel that does it, and what must go before its constants."""
        sizes, transformations = zip(*[*self.axes, (1, Transformations([]))][:2], strict=True)
        address = np.uint64(kernel).view(np.float64)
        header = np.concatenate([[address], sizes, *(own.packed for own in transformations)])
        return own_kernels().transformed_kernel_address(), header
