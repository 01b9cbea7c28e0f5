"""How the DOFs of a cell relate to those that it shares with its neighbours.

The global DOFs of an edge or a face are those that it would have if its vertices were in the order
of their global numbers. How far a cell's own order is from that is the entity's *state*, and a
cell's *code* has the states of all its entities, in the bits in which Basix has them.

Where each state only permutes DOFs and changes signs, the cell's list of DOFs takes the
permutation. What is left is a block-diagonal matrix B of DOF transformations, as Basix calls
them, with local DOFs = B global DOFs. For scalars its blocks are signs. On the
triangles of H(curl) and H(div) they are dense.
"""

import enum
import functools
import itertools
from typing import NamedTuple

import numpy as np
from basix.finite_element import FiniteElement

from basix_pyramid._backend.c_library import load_c
from basix_pyramid._backend.transformations import Transformation, Transformations
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import cyclic, sub_entities
from basix_pyramid.fem._spaces.entity_numbering import NUMBERING_C

#: What Basix computes for an entry that is 0 or ±1 is closer to it than this.
_ROUNDING = 1e-9


class Way(enum.Enum):
    """What is transformed: DOFs by B or by its inverse, or integrals of test functions by B^T."""

    TO_LOCAL = enum.auto()
    TO_GLOBAL = enum.auto()
    TESTED = enum.auto()


class _Entity(NamedTuple):
    """An edge or a face whose DOFs depend on its state.

    Attributes:
        walk: The vertices, in the order of a walk around it.
        shift: Where its state is in a code.
        first: The first of its DOFs.
        sources: For each state, the global DOF that takes each place in the cell's list.
        blocks: The blocks of B that are not always 1: where each starts, and its matrix by state.
    """

    walk: Ints
    shift: int
    first: int
    sources: Ints
    blocks: list[tuple[int, Floats]]


def orient(element: FiniteElement, dofs: Ints, vertices: Ints, numbers: Ints) -> Ints | None:
    """Permute each cell's DOFs in place, by its vertices' global numbers.

    Returns:
        The code of each cell, or None if nothing is left to transform.
    """
    codes = np.zeros(len(dofs), np.int32)
    for walk, shift, first, sources, _ in _entities(element):
        entity = (len(walk), walk, shift, element.dim, first, sources.shape[1], sources)
        load_c(NUMBERING_C).orient(*vertices.shape, vertices, numbers, *entity, dofs, codes)
    return codes if any(entity.blocks for entity in _entities(element)) else None


@functools.lru_cache(maxsize=256)
def transformations_of(layout: tuple[tuple[FiniteElement, int], ...], way: Way) -> Transformations:
    """Return the transformations of a cell that has the DOFs of some elements, one after another.

    Each element comes with its number of components, which are next to each other for each DOF.
    """
    result = []
    start = 0
    for element, stride in layout:
        for entity, component in itertools.product(_entities(element), range(stride)):
            for offset, B in entity.blocks:
                if way != Way.TO_LOCAL:
                    B = B.transpose(0, 2, 1) if way == Way.TESTED else np.linalg.inv(B)
                first = start + stride * (entity.first + offset) + component
                result.append(Transformation(first, stride, entity.shift, B))
        start += stride * element.dim
    return Transformations(result)


@functools.cache
def _entities(element: FiniteElement) -> list[_Entity]:
    cell = element.cell_type
    first_edge_bit = 3 * len(sub_entities(cell, 2))
    by_shape = {}
    result = []
    for dim in (1, 2):
        for entity, local in enumerate(element.entity_dofs[dim]):
            if not local or (len(local) == 1 and element.value_size == 1):
                continue
            corners = sub_entities(cell, dim)[entity]
            walk = np.array(corners if dim == 1 else cyclic(corners), np.int32)
            shift = first_edge_bit + entity if dim == 1 else 3 * entity
            if len(walk) not in by_shape:
                by_shape[len(walk)] = _factorised(_matrices(element, local, len(walk), shift))
            result.append(_Entity(walk, shift, local[0], *by_shape[len(walk)]))
    return result


def _matrices(element: FiniteElement, local: list[int], corners: int, shift: int) -> Floats:
    """Return the matrix from an entity's global DOFs to its local ones, in each state."""
    images = np.zeros((2 if corners == 2 else 8, element.dim, len(local)))
    images[:, local] = np.eye(len(local))
    for state, image in enumerate(images[: 2 * corners]):
        element.T_apply(image.ravel(), len(local), state << shift)
    # Basix's T takes the local basis functions to the global ones.
    matrices = images[:, local].transpose(0, 2, 1)
    return np.where(np.abs(matrices - matrices.round()) < _ROUNDING, matrices.round(), matrices)


def _factorised(matrices: Floats) -> tuple[Ints, list[tuple[int, Floats]]]:
    """Split matrices into permutations and the smallest diagonal blocks, as `_Entity` has them."""
    states, size, _ = matrices.shape
    sources = np.tile(np.arange(size), (states, 1))
    if np.count_nonzero(matrices) == states * size:
        sources = np.abs(matrices).argmax(axis=2)
    B = np.take_along_axis(matrices, sources[:, None], axis=2)
    linked = B.any(axis=0) | B.any(axis=0).T
    farthest = np.maximum.accumulate((linked * np.arange(size)).max(axis=1))
    ends = 1 + np.flatnonzero(farthest <= np.arange(size))
    blocks = [(int(i), B[:, i:j, i:j]) for i, j in itertools.pairwise([0, *ends])]
    moving = [(i, block) for i, block in blocks if (block != np.eye(block.shape[1])).any()]
    return sources.astype(np.int32), moving
