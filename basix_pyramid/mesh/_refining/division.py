"""Dividing all cells in eight, or some into tetrahedra, which are then bisected."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from basix import CellType

from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import num_vertices, sub_entities
from basix_pyramid.mesh._refining.children import (
    Children,
    Family,
    joined,
    relabel_by_index,
    symmetries,
)

TETRAHEDRON = CellType.tetrahedron

#: The children that are left between those at the corners, if all edges are halved.
_BETWEEN_CORNERS = {
    TETRAHEDRON: ["01 23 02 03", "01 23 03 13", "01 23 13 12", "01 23 12 02"],
    CellType.pyramid: [
        "04 14 24 34 0123",
        *(f"{a}{b} {a}4 {b}4 0123" for a, b in ("01", "02", "13", "23")),
    ],
    CellType.prism: ["01 02 12 0134 0235 1245", "34 35 45 0134 0235 1245"],
    CellType.hexahedron: [],
}


def halved(family: Family) -> Family:
    """Halve all edges. A cell gives eight of its type, but a pyramid six, and four tetrahedra."""
    parts: list[Children] = []
    for cell, own in family.items():
        if cell == TETRAHEDRON:  # With the shortest inner diagonal, the shapes do not decay.
            turns = symmetries(cell)
            diagonals = np.linalg.norm(np.array([1.0, 1, -1, -1])[turns.argsort()] @ own.x, axis=2)
            own = own.turned(turns[diagonals.argmin(axis=1)])
        corners = range(num_vertices(cell))
        at_corners = [" ".join(_joining(cell, a, b) for b in corners) for a in corners]
        parts += map(own.child, at_corners + _BETWEEN_CORNERS[cell])
    return joined(parts)


def _joining(cell: CellType, a: int, b: int) -> str:
    """Return the corners of the smallest entity that has two."""
    entities = (own for dim in range(4) for own in sub_entities(cell, dim))
    return _word(next(own for own in entities if a in own and b in own))


def _word(corners: list[int] | range) -> str:
    return "".join(map(str, corners))


def refined(family: Family, edges: Ints) -> Family:
    """Halve the edges with some keys, and the longest edge of each triangle that has one.

    That rule, of Plaza and Carey (2000), keeps the shapes from decaying.
    """
    while True:
        family = into_simplices_at(family, edges)
        if TETRAHEDRON not in family:
            return family
        keys, table = _ranked_edges(family[TETRAHEDRON])
        sides = table[:, np.nonzero(_edges_of_faces(TETRAHEDRON))[1]].reshape(-1, 3)
        longest = sides.max(axis=1)
        marked = np.isin(keys, edges)
        while len(more := longest[marked[sides].any(axis=1) & ~marked[longest]]):
            marked[more] = True
        edges = keys[marked]
        if are_only_in_tetrahedra(family, edges):
            return split_edges(family, edges)


def refine_cells(family: Family, indices: Ints) -> Family:
    """Halve all edges of the cells that have some `indices` in `family`, as `refined` does."""
    keys = [
        children.keys(1)[np.isin(children.labels, indices)].ravel()
        for children in relabel_by_index(family).values()
    ]
    return refined(family, np.concatenate(keys))


def into_simplices_at(family: Family, edges: Ints) -> Family:
    """Divide the cells that have one of the `edges`, which are keys, as `into_simplices` does."""

    def is_marked(own: Children) -> Bools:
        return np.isin(own.keys(1), edges)

    def quadrilaterals(own: Children) -> Bools:
        # A pyramid's centre would give ever flatter pyramids, so any of its edges splits its base.
        reach = _edges_of_faces(own.cell) | (own.cell == CellType.pyramid)
        return is_marked(own) @ reach.T

    return into_simplices(family, lambda own: is_marked(own).any(axis=1), quadrilaterals)


def are_only_in_tetrahedra(family: Family, edges: Ints) -> bool:
    """Return whether no other cell has one of the `edges`, which are keys."""
    others = (children for cell, children in family.items() if cell != TETRAHEDRON)
    return not any(np.isin(children.keys(1), edges).any() for children in others)


def split_edges(family: Family, edges: Ints, fractions: Floats | None = None) -> Family:
    """Split `edges` that only tetrahedra have, as `bisected` does."""
    others = (children for cell, children in family.items() if cell != TETRAHEDRON)
    return joined([*bisected(family[TETRAHEDRON], edges, fractions), *others])


def _ranked_edges(tetrahedra: Children) -> tuple[Ints, Ints]:
    """Return the keys of all edges from the shortest up, and where each cell's are among them."""
    keys, first, table = np.unique(tetrahedra.keys(1), True, True)
    order = np.argsort(edge_lengths(tetrahedra).ravel()[first], kind="stable")
    return keys[order], order.argsort()[table.reshape(-1, 6)]


def edge_lengths(own: Children) -> Floats:
    """Return those of each cell."""
    a, b = np.transpose(sub_entities(own.cell, 1))
    return np.linalg.norm(own.x[:, a] - own.x[:, b], axis=2)


@functools.cache
def _edges_of_faces(cell: CellType) -> Bools:
    edges, faces = sub_entities(cell, 1), sub_entities(cell, 2)
    return np.array([[set(edge) <= set(face) for edge in edges] for face in faces])


def bisected(
    tetrahedra: Children, edges: Ints, fractions: Floats | None = None
) -> Iterator[Children]:
    """Split the edges with some keys, from the last to the first, so that all faces agree.

    Each is halved, or split at its entry of `fractions`, from the end that has the lower id.
    """
    order = np.argsort(edges)
    turns = symmetries(TETRAHEDRON)
    leading = [np.isin(turns[:, :2], e).all(axis=1).argmax() for e in sub_entities(TETRAHEDRON, 1)]
    while tetrahedra.size and len(edges):
        keys = tetrahedra.keys(1)
        places = order[edges.searchsorted(keys, sorter=order).clip(max=len(edges) - 1)]
        places[edges[places] != keys] = -1
        yield tetrahedra.part(is_done := places.max(axis=1) < 0)
        own = tetrahedra.part(~is_done).turned(turns[leading][places[~is_done].argmax(axis=1)])
        halves = own.child("0 01 2 3"), own.child("01 1 2 3")
        if fractions is not None:
            t = fractions[places[~is_done].max(axis=1)]
            t = np.where(own.ids[:, 0] < own.ids[:, 1], t, 1 - t)[:, None]
            for name in ("X", "x", "values"):
                start, end = getattr(own, name)[:, :2].swapaxes(0, 1)
                getattr(halves[0], name)[:, 1] = start + t * (end - start)
                getattr(halves[1], name)[:, 0] = start + t * (end - start)
        tetrahedra = joined(halves).get(TETRAHEDRON, own)
    yield tetrahedra


def into_simplices(
    family: Family, chosen: Callable[[Children], Bools], faces: Callable[[Children], Bools]
) -> Family:
    """Join the faces of some cells to their centres, after splitting some of those faces in two.

    Args:
        family: The cells.
        chosen: Tells which to divide. The others at a face that is split are divided too.
        faces: Tells which faces of such cells to split, if they are quadrilaterals.
    """
    others = {cell: own for cell, own in family.items() if cell != TETRAHEDRON}
    flags = {cell: chosen(own) for cell, own in others.items()}
    keys = {cell: own.keys(2) for cell, own in others.items()}
    splits = {
        cell: faces(own) & [len(face) == 4 for face in sub_entities(cell, 2)]
        for cell, own in others.items()
    }
    split = np.zeros(0, np.uint64)
    while True:
        found = [keys[cell][splits[cell] & flags[cell][:, None]] for cell in others]
        before, split = len(split), np.unique(np.concatenate([split, *found]))
        if len(split) == before:
            break
        flags = {cell: flags[cell] | np.isin(keys[cell], split).any(axis=1) for cell in others}
    parts = [own for cell, own in family.items() if cell == TETRAHEDRON]
    for cell, own in others.items():
        parts.append(own.part(~flags[cell]))
        parts += star(own.part(flags[cell]), np.isin(keys[cell][flags[cell]], split))
    return joined(parts)


def separate_facets(family: Family, indices: Ints) -> Family:
    """Divide the cells with some `indices` in `family`, so that fewer of their facets share one.

    A tetrahedron's children have one facet each. Other cells become tetrahedra.
    """
    parts = []
    edges: list[Ints] = [np.zeros(0, np.uint64)]
    for children, indexed in zip(family.values(), relabel_by_index(family).values(), strict=True):
        is_chosen = np.isin(indexed.labels, indices)
        if children.cell == TETRAHEDRON:
            parts.append(children.part(~is_chosen))
            parts += star(children.part(is_chosen), np.zeros((is_chosen.sum(), 4), bool))
        else:
            parts.append(children)
            edges.append(children.keys(1)[is_chosen].ravel())
    return into_simplices_at(joined(parts), np.concatenate(edges))


def star(own: Children, is_split: Bools) -> Iterator[Children]:
    """Join each face of some cells to their centre, or that of a pyramid to its apex."""
    apex = "4" if own.cell == CellType.pyramid else _word(range(num_vertices(own.cell)))
    for face, flags in zip(sub_entities(own.cell, 2), is_split.T, strict=True):
        if own.cell == CellType.pyramid and 4 in face:
            continue
        yield own.part(~flags).child(" ".join([*map(str, face), apex]))
        if flags.any():  # The diagonal goes through the corner with the least key.
            is_first = np.isin(own.ids[:, face].argmin(axis=1), (0, 3))
            for rows, (a, b, c, d) in ((is_first, (0, 3, 1, 2)), (~is_first, (1, 2, 0, 3))):
                for third in (c, d):
                    yield own.part(flags & rows).child(f"{face[a]} {face[b]} {face[third]} {apex}")
