"""Where the DOFs of a space are in its vectors."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from basix_pyramid._backend.counterparts import Counterpart
from basix_pyramid._backend.index_maps import Layout, stack
from basix_pyramid._backend.transformations import Transformations
from basix_pyramid._errors import UnsupportedError, UnsupportedNameError
from basix_pyramid._types import Ints
from basix_pyramid.fem._spaces.element import Element
from basix_pyramid.fem._spaces.numbering import Numbering
from basix_pyramid.fem._spaces.transformations import Way, transformations_of
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Block, Patch, blocks_of, split_cells


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """Components that share a numbering. A space has one part, unless it is mixed.

    Attributes:
        element: Their element.
        numbering: Their DOFs.
        stride: Component c of DOF d has the index `stride * d + c`,
        components: for these values of c.
        into: In a mixed space, where each such index is in the vector.
    """

    element: Element
    numbering: Numbering
    stride: int
    components: tuple[int, ...]
    into: Ints | None = None

    def indices(self, dofs: Ints) -> Ints:
        """Return the indices in a vector of some DOFs, with a first axis for the components."""
        indices = (
            dofs[None] if self.stride == 1 else np.add.outer(self.components, self.stride * dofs)
        )
        return indices if self.into is None else self.into.take(indices)

    def unrolled(self, dofs: Ints) -> Ints:
        """Return the same indices along the last axis, with each DOF's components together."""
        shape = (*dofs.shape[:-1], dofs.shape[-1] * len(self.components))
        return np.moveaxis(self.indices(dofs), 0, -1).reshape(shape).astype(np.int32)


def whole_part(element: Element, numbering: Numbering) -> Part:
    """Return the part that has all components of an element, and a vector to itself."""
    return Part(element, numbering, element.block_size, tuple(range(element.block_size)))


class DofMap(Counterpart):
    """The numbers of the DOFs.

    As in DOLFINx, the components of a value share one number. But those of a mixed space, and of
    a subspace, are indices in the vector.

    Attributes:
        index_map: The parallel layout of the DOFs.
        index_map_bs: The number of entries of a vector for each index of `index_map`.
        bs: The number of entries of a vector that each of `cell_dofs` stands for.
    """

    def __init__(self, mesh: Mesh, layout: Layout, parts: Sequence[Part], blocked: bool) -> None:
        self.index_map, self.index_map_bs = layout
        self.bs = self.index_map_bs if blocked else 1
        self._mesh = mesh
        self._parts = tuple(parts)
        self._blocked = blocked

    def cell_dofs(self, cell_index: int) -> Ints:
        """Return the DOFs of a cell."""
        for patch, _ in split_cells(self._mesh, np.array([cell_index])):
            return patch_dofs(self, patch)[0]
        raise IndexError("there is no such cell")

    @property
    def list(self) -> Ints | RaggedDofs:
        """The DOFs of all cells: an array if all have as many, and else `RaggedDofs`."""
        blocks = blocks_of(self._mesh)
        tables = [patch_dofs(self, Patch.whole(block)) for block in blocks]
        if len(tables) == 1:
            return tables[0]
        widths = [table.shape[1] for table in tables]
        padded = np.full((sum(map(len, tables)), max(widths)), -1, np.int32)
        for block, table in zip(blocks, tables, strict=True):
            padded[block.numbers, : table.shape[1]] = table
        return padded if min(widths) == max(widths) else RaggedDofs(padded)


class RaggedDofs(np.lib.mixins.NDArrayOperatorsMixin):
    """The DOFs of cells that have different numbers of them.

    A cell's number gives its DOFs, and several numbers give those cells. As an array, or as an
    index into one, it is the DOFs of one cell after another. Arithmetic and comparisons, whose
    results would need rows, are refused.
    """

    def __init__(self, padded: Ints) -> None:
        self._padded = padded

    def __len__(self) -> int:
        return len(self._padded)

    def __iter__(self) -> Iterator[Ints]:
        return (row[row >= 0] for row in self._padded)

    def __getitem__(self, key: Any) -> Any:
        chosen = self._padded[key]
        by_column = isinstance(key, tuple) and not all(
            isinstance(k, slice) and k == slice(None) for k in key[1:]
        )
        if by_column and (chosen < 0).any():
            raise IndexError("some of these cells have fewer DOFs than that")
        if by_column or chosen.ndim == 1:
            return chosen if by_column else chosen[chosen >= 0]
        return RaggedDofs(chosen)

    def __array__(self, dtype: npt.DTypeLike | None = None, copy: bool | None = None) -> Ints:
        return np.asarray(self.flatten(), dtype)

    def flatten(self) -> Ints:
        """Return the DOFs of one cell after another."""
        return self._padded[self._padded >= 0]

    ravel = flatten

    def reshape(self, *shape: Any) -> Ints:
        """Return `flatten()`. No other shape is possible."""
        if shape not in ((-1,), ((-1,),)):
            raise UnsupportedError(_RAGGED)
        return self.flatten()

    def __contains__(self, dof: int) -> bool:
        return dof in self.flatten()

    def __repr__(self) -> str:
        return f"<the DOFs of {len(self)} cells, in rows of different lengths>"

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "reduce" and options.get("axis") is None:
            return ufunc.reduce(self.flatten(), **options)
        raise UnsupportedError(_RAGGED)

    def __getattr__(self, name: str) -> Any:
        if name in ("min", "max", "size", "dtype"):
            return getattr(self.flatten(), name)
        raise (AttributeError(name) if name.startswith("_") else UnsupportedNameError(_RAGGED))


_RAGGED = (
    "on a hybrid mesh the rows of dofmap.list differ in length: use flatten(), or one row at a time"
)


def new_dofmap(mesh: Mesh, parts: Sequence[Part], mixed: bool) -> DofMap:
    """Give some parts a vector of their own, one after another. Collective if it is mixed."""
    parts = [whole_part(part.element, part.numbering) for part in parts]
    layouts = [(part.numbering.index_map, part.stride) for part in parts]
    if not mixed:
        return DofMap(mesh, layouts[0], parts, blocked=True)
    joined = stack(layouts)
    placed = zip(parts, joined.indices(), strict=True)
    parts = [dataclasses.replace(part, into=into) for part, into in placed]
    return DofMap(mesh, (joined.index_map(mesh.comm), 1), parts, blocked=False)


def parts_in(dofmap: DofMap) -> tuple[Part, ...]:
    """Return the parts, in the order of the element's."""
    return dofmap._parts


def patch_dofs(dofmap: DofMap, patch: Patch) -> Ints:
    """Return `cell_dofs` of each cell of a patch, in the order of FFCx's element."""
    if dofmap._blocked:
        return dofmap._parts[0].numbering.dofs(patch)
    return np.hstack([part.unrolled(part.numbering.dofs(patch)) for part in dofmap._parts])


def patch_indices(dofmap: DofMap, patch: Patch) -> Ints:
    """Return the indices in a vector of `patch_dofs`."""
    return unroll(patch_dofs(dofmap, patch), dofmap.bs)


def needs_transformations(dofmap: DofMap) -> bool:
    """Return whether the global basis differs from the local one on any cell type."""
    return any(codes is not None for part in dofmap._parts for codes in part.numbering.codes)


def block_transformations(dofmap: DofMap, block: Block, way: Way) -> Transformations:
    """Return the transformations of a cell's `patch_indices`."""
    layout = ((p.numbering.elements[block.index], len(p.components)) for p in dofmap._parts)
    return transformations_of(tuple(layout), way)


def patch_codes(dofmaps: Sequence[DofMap], patch: Patch) -> Ints:
    """Return codes of some cells that are right for the transformations of several spaces."""
    joined = np.zeros(patch.size, np.int32)
    for part in (part for dofmap in dofmaps for part in dofmap._parts):
        if (codes := part.numbering.codes[patch.block.index]) is not None:
            joined |= codes[patch.cells]
    return joined


def all_indices(dofmap: DofMap) -> Ints:
    """Return the indices in a vector of all DOFs, in an order that only the element decides."""
    return np.concatenate([p.unrolled(np.arange(p.numbering.size)) for p in dofmap._parts])


def unroll(dofs: Ints, bs: int) -> Ints:
    """Replace each DOF, along the last axis, by the indices of its block."""
    if bs == 1:
        return dofs
    indices = np.add.outer(bs * dofs, np.arange(bs, dtype=dofs.dtype))
    return indices.reshape(*dofs.shape[:-1], bs * dofs.shape[-1])
