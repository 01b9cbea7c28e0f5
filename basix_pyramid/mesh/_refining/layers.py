"""Geometric layers towards vertices, edges and faces.

One cut takes each edge from a marked vertex to another at a share of its length. What becomes of a
face depends on its own marks alone, so the mesh stays conforming and nothing spreads.
"""

import functools
from collections.abc import Iterator

import numpy as np
from basix import CellType

from basix_pyramid._arrays import set_keys
from basix_pyramid._types import Bools, Ints
from basix_pyramid.elements._internal import num_vertices, padded_sub_entities
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._refining.children import Children, Family, Marks, joined, symmetries
from basix_pyramid.mesh._refining.division import TETRAHEDRON, bisected, into_simplices, star

#: The default thickness of a layer, over that of the last.
RATIO = 0.2
#: A layer keeps some digits of its thickness if that is this share of a cell.
_THINNEST = 1e-9
#: An edge ends in a corner where the next turns by more than this angle.
_TURN = np.radians(40)

#: The children of each cell type, by its marked corners. Other cells become tetrahedra first.
_CUTS = {
    TETRAHEDRON: {
        "0": ("0 0>1 0>2 0>3", "0>1 0>2 0>3 1 2 3"),
        "01": ("0 0>2 0>3 1 1>2 1>3", "2 0>2 1>2 3 0>3 1>3"),
        "012": ("0 1 2 0>3 1>3 2>3", "0>3 1>3 2>3 3"),
    },
    CellType.pyramid: {
        "4": ("4>0 4>1 4>2 4>3 4", "0 1 2 3 4>0 4>1 4>2 4>3"),
        "0123": ("0 1 2 3 0>4 1>4 2>4 3>4", "0>4 1>4 2>4 3>4 4"),
    },
    CellType.prism: {
        "03": ("0 0>1 0>2 3 3>4 3>5", "0>1 0>2 1 2 3>4 3>5 4 5"),
        "012": ("0 1 2 0>3 1>4 2>5", "0>3 1>4 2>5 3 4 5"),
        "0134": ("0 1 0>2 1>2 3 4 3>5 4>5", "0>2 1>2 2 3>5 4>5 5"),
    },
    CellType.hexahedron: {"0123": ("0 1 2 3 0>4 1>5 2>6 3>7", "0>4 1>5 2>6 3>7 4 5 6 7")},
}


def most_layers(ratio: float = RATIO) -> int:
    """Return the number of layers that double precision allows."""
    return int(np.log(_THINNEST) / np.log(ratio))


def graded(family: Family, layers: Marks, ratio: float = RATIO) -> Family:
    """Cut as many layers around each entity as it is marked with.

    Those that have most are cut first, on their own. So a corner with more layers than its edges is
    graded in all directions, before the cells along the edges become needles.
    """
    depths = {cell: layers.on(own, 0).max(axis=1) for cell, own in family.items()}
    done = [own.part(depths[cell] == 0) for cell, own in family.items()]
    family = joined(own.part(depths[cell] > 0) for cell, own in family.items())
    for level in range(int(max(own.max() for own in depths.values())), 0, -1):
        parts = [
            p
            for own in _fit(family, layers, level).values()
            for p in _cut(own, layers, level, ratio)
        ]
        family = joined(parts)
    return joined([*done, *family.values()])


def _fit(family: Family, layers: Marks, level: int) -> Family:
    """Divide the cells that have no cut, and the edges that have fewer layers than both ends."""

    def bridges(own: Children) -> Bools:
        return layers.on(own, 1) < layers.on(own, 0)[:, padded_sub_entities(own.cell, 1)].min(
            axis=2
        )

    def is_unfit(own: Children) -> Bools:
        return bridges(own).any(axis=1) | (_lookup(own.cell)[0][_pattern(own, layers, level)] == -2)

    def is_touched(own: Children) -> Bools:
        return layers.on(own, 0)[:, padded_sub_entities(own.cell, 2)].any(axis=2)

    while True:
        family = into_simplices(family, is_unfit, is_touched)
        if (own := family.get(TETRAHEDRON)) is None:
            return family
        if (flags := bridges(own)).any():
            deepest_first = np.argsort(-layers.on(own, 1)[flags], kind="stable")
            keys = own.keys(1)[flags][deepest_first]
            parts = [*bisected(own, keys[np.sort(np.unique(keys, return_index=True)[1])])]
        elif (rows := layers.on(own, 0).all(axis=1)).any():
            parts = [own.part(~rows), *star(own.part(rows), np.zeros((rows.sum(), 4), bool))]
        else:
            return family
        family = joined([*parts, *(own for cell, own in family.items() if cell != TETRAHEDRON)])


def _pattern(own: Children, layers: Marks, level: int) -> Ints:
    """Return a bit for each marked corner."""
    return (layers.on(own, 0) >= level) @ (1 << np.arange(num_vertices(own.cell)))


@functools.cache
def _lookup(cell: CellType) -> tuple[Ints, Ints]:
    """Return each pattern's cut, or -1 if it needs none or -2 if it has none, and its turn."""
    cuts = np.full(1 << num_vertices(cell), -2)
    turns = np.zeros((len(cuts), num_vertices(cell)), int)
    cuts[0] = -1
    for number, marked in enumerate(_CUTS[cell]):
        patterns = (1 << symmetries(cell)[:, [*map(int, marked)]]).sum(axis=1)
        cuts[patterns] = number
        turns[patterns] = symmetries(cell)
    return cuts, turns


def _cut(own: Children, layers: Marks, level: int, ratio: float) -> Iterator[Children]:
    cuts, turns = (table[_pattern(own, layers, level)] for table in _lookup(own.cell))
    yield own.part(cuts == -1)
    for number, children in enumerate(_CUTS[own.cell].values()):
        if (rows := cuts == number).any():
            turned = own.part(rows).turned(turns[rows])
            yield from (turned.child(corners, ratio) for corners in children)


def corners_of(mesh: SerialMesh, edges: Ints) -> Ints:
    """Return the vertices where some edges end, meet or turn. An edge may be given twice."""
    x = mesh.x
    edges = edges[np.unique(set_keys(mesh.identified(edges)), return_index=True)[1]]
    tangents = x[edges[:, ::-1]] - x[edges]
    edges = mesh.identified(edges)
    sums = np.zeros_like(x)
    np.add.at(sums, edges, tangents / np.linalg.norm(tangents, axis=2, keepdims=True))
    counts = np.bincount(edges.ravel(), minlength=len(x))
    return np.flatnonzero((counts > 2) | (np.linalg.norm(sums, axis=1) > 2 * np.sin(_TURN / 2)))


def at_corners(layers: Ints) -> Ints:
    """Return the layers at the corners of edges that have so many."""
    return layers + (layers + 1) // 2
