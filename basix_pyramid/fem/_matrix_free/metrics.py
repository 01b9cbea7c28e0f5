"""The Python side of `metrics.c`."""

from pathlib import Path

import numpy as np

from basix_pyramid._backend.c_library import load_c
from basix_pyramid._types import Floats
from basix_pyramid.elements import tabulate
from basix_pyramid.elements._internal import affine_vertices
from basix_pyramid.fem._matrix_free.sweep import BATCH, aligned, batched
from basix_pyramid.mesh._internal import Patch


def batch_room(patch: Patch, points: int, entries: int) -> Floats:
    """Return an array for some entries of G."""
    return aligned((-(-patch.size // BATCH), points, entries, BATCH), float)


def measure(
    patch: Patch, X: Floats, affine: bool, metrics: Floats | None = None, has_k: bool = False
) -> Floats:
    """Return |det J| in batches, at some points or once for affine cells. See `metrics.c`."""
    block = patch.block
    if affine:
        origin, *ends = affine_vertices(block.cell)
        gradients = np.zeros((1, block.element.dim, 3))
        gradients[0, ends] = np.eye(3)
        gradients[0, origin] = -1
    else:
        # As (points, nodes, axes).
        gradients = np.ascontiguousarray(
            tabulate(block.element, 1, X)[1:, :, :, 0].transpose(1, 2, 0)
        )
    cells = batched(patch.cells)
    nodes = (block.element.dim, np.ascontiguousarray(block.cell_nodes), block.geometry.x)
    volumes = batch_room(patch, len(gradients), 1)
    library = load_c(Path(__file__).with_name("metrics.c"))
    library.measure(len(cells), cells, *nodes, len(gradients), gradients, has_k, metrics, volumes)
    return volumes
