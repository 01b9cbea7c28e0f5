"""The reference cells. All facts about them come from Basix."""

import functools

import basix
import numpy as np
from basix import CellType

from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats, Ints

#: The cell types of a hybrid mesh, in the order in which its cells are numbered.
CELLS = (CellType.tetrahedron, CellType.pyramid, CellType.prism, CellType.hexahedron)


def as_cell(cell: object) -> CellType:
    """Return the cell type with this name, or with the name of this Basix or DOLFINx cell type."""
    for known in CELLS:
        if getattr(cell, "name", cell) == known.name:
            return known
    raise InputError(f"unknown cell {cell!r}: choose from {', '.join(c.name for c in CELLS)}")


@functools.cache
def sub_entities(cell: CellType, dim: int) -> list[list[int]]:
    """Return the vertices of each sub-entity of a dimension."""
    return basix.topology(cell)[dim]


@functools.cache
def padded_sub_entities(cell: CellType, dim: int) -> Ints:
    """Return `sub_entities` as an array, in which a triangle repeats its last vertex."""
    width = (1, 2, 4, len(sub_entities(cell, 0)))[dim]
    return np.array([v + v[-1:] * (width - len(v)) for v in sub_entities(cell, dim)])


@functools.cache
def sub_entity_types(cell: CellType, dim: int) -> list[CellType]:
    """Return the cell type of each sub-entity of a dimension."""
    return basix.cell.subentity_types(cell)[dim]


def num_vertices(cell: CellType) -> int:
    """Return the number of vertices of a cell."""
    return len(sub_entities(cell, 0))


def cyclic(face: list[int]) -> list[int]:
    """Return the vertices of a face in the order of a walk around it."""
    return face if len(face) == 3 else [face[0], face[1], face[3], face[2]]


def midpoint(cell: CellType) -> Floats:
    """Return the mean of the vertices, with shape (1, 3)."""
    return basix.geometry(cell).mean(axis=0, keepdims=True)


def embed(cell: CellType, dim: int, entity: int, points: Floats) -> Floats:
    """Map points from the reference shape of a sub-entity onto that sub-entity."""
    if dim == 3:
        return points
    origin = basix.geometry(cell)[sub_entities(cell, dim)[entity][0]]
    return origin + points @ axes_of(cell, dim, entity)


def axes_of(cell: CellType, dim: int, entity: int) -> Floats:
    """Return the images of the axes of a vertex, an edge or a face, with shape (dim, 3)."""
    vertices = basix.geometry(cell)[sub_entities(cell, dim)[entity]]
    return vertices[1 : dim + 1] - vertices[0]


@functools.cache
def outward_normals(cell: CellType) -> Floats:
    """Return the unit outward normal of each face."""
    return basix.cell.facet_outward_normals(cell)


@functools.cache
def affine_vertices(cell: CellType) -> list[int]:
    """Return the vertices at the origin and at the ends of the three axes."""
    vertices = basix.geometry(cell).tolist()
    return [vertices.index(point) for point in np.eye(4, 3, -1).tolist()]


def face_states(walk: Ints) -> Ints:
    """Return Basix's code, reflection + 2 · rotations, from the vertices around each face."""
    corners = walk.shape[1]
    rows = np.arange(len(walk))
    lowest = walk.argmin(axis=1)
    reflected = walk[rows, (lowest + 1) % corners] > walk[rows, lowest - 1]
    return reflected + 2 * (np.where(reflected, lowest, -lowest) % corners)


def embed_in_state(cell: CellType, face: int, state: int, points: Floats) -> Floats:
    """Map points onto a face in a state, so that its two cells agree on where each of them is.

    The origin goes to the lowest vertex, and the first axis towards its lower neighbour.
    """
    walk = basix.geometry(cell)[cyclic(sub_entities(cell, 2)[face])]
    rotations, reflected = divmod(state, 2)
    lowest, step = (rotations, -1) if reflected else (-rotations, 1)
    origin, *ends = walk[np.array([lowest, lowest + step, lowest - step]) % len(walk)]
    return origin + points @ (ends - origin)
