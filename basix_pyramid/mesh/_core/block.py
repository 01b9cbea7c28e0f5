"""The cells of one type on one rank, and what is remembered of their shapes."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Concatenate

import basix.ufl
import dolfinx
import numpy as np
import ufl
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._backend import cpp
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.mesh._core.coordinate_maps import non_affinity
from basix_pyramid.mesh._core.geometry import Geometry, Motion

#: Users choose some arguments freely, such as the padding of a tree.
_MOST_REMEMBERED = 24


#: Treating a cell that is this close to affine as affine changes a result by as little.
_EXACTLY_AFFINE = 1e-11


class Domain(ufl.Mesh):
    """A UFL domain that keeps its cell. Basix would build it anew each time, face by face."""

    def __init__(self, element: ufl.AbstractFiniteElement) -> None:
        super().__init__(element)
        self._cell = super().ufl_cell()

    def ufl_cell(self) -> ufl.Cell:
        return self._cell


@dataclasses.dataclass(eq=False)
class Block:
    """The cells of one type on this rank. There may be none.

    Attributes:
        index: The index of this block in its mesh.
        element: The scalar element of the geometry.
        geometry: The nodes of the whole mesh.
        motion: Their moves.
        numbers: The number of each cell in the mesh, in rising order.
        num_owned: The number of cells that are not ghosts, which come first.
    """

    index: int
    element: FiniteElement
    geometry: Geometry
    motion: Motion
    numbers: Ints
    num_owned: int
    _remembered: dict[Hashable, tuple[int, Any]] = dataclasses.field(default_factory=dict)

    @property
    def cell(self) -> CellType:
        return self.element.cell_type

    @property
    def size(self) -> int:
        return len(self.cell_nodes)

    @property
    def cell_nodes(self) -> Ints:
        """The numbers of the nodes of each cell."""
        return self.geometry.dofmaps[self.index]

    @property
    def is_always_affine(self) -> bool:
        """Whether the cells are straight tetrahedra, which are affine wherever their nodes are."""
        return self.element.dim == 4

    @property
    def has_other_types(self) -> bool:
        """Whether the mesh has other types of cell too, on any rank."""
        return len(self.geometry.dofmaps) > 1

    def affine_mask(self) -> Bools:
        """Return which cells can be computed with as affine ones, at no cost in accuracy."""
        return distances_from_affine(self) <= _EXACTLY_AFFINE

    def nodes(self, cells: Ints | slice = slice(None)) -> Floats:
        """Return the coordinates of the nodes of some cells, with shape (cells, nodes, 3)."""
        return self.geometry.x.take(self.cell_nodes[cells], axis=0)

    @functools.cached_property
    def domain(self) -> ufl.Mesh:
        """The UFL domain that FFCx compiles this block's kernels for."""
        return Domain(basix.ufl.blocked_element(basix.ufl.wrap_element(self.element), (3,)))

    def dolfinx_mesh(self) -> dolfinx.mesh.Mesh:
        """Return the block as a serial DOLFINx mesh, with its nodes where they are now."""
        self._serial.geometry.x[:] = self.geometry.x
        return self._serial

    @functools.cached_property
    def _serial(self) -> dolfinx.mesh.Mesh:
        return cpp.serial_mesh(self.element, self.cell_nodes, self.geometry.x)


def until_moved[**P, T](
    compute: Callable[Concatenate[Block, P], T],
) -> Callable[Concatenate[Block, P], T]:
    """Remember the result of a function of a block until its nodes move.

    This is the one way to keep anything that depends on the nodes.
    """

    @functools.wraps(compute)
    def remembering(block: Block, /, *args: P.args, **kwargs: P.kwargs) -> T:
        key = (compute, args, tuple(kwargs.items()))
        moves = block.motion.count()
        kept = block._remembered.pop(key, None)
        if kept is None or kept[0] != moves:
            kept = moves, compute(block, *args, **kwargs)
        block._remembered[key] = kept  # As the newest.
        if len(block._remembered) > _MOST_REMEMBERED:
            del block._remembered[next(iter(block._remembered))]
        return kept[1]

    return remembering


@until_moved
def distances_from_affine(block: Block) -> Floats:
    """Return how far each cell is from being affine."""
    if block.is_always_affine:
        return np.broadcast_to(0.0, block.size)
    return non_affinity(block.element, block.nodes())
