"""Checks that the cells of a mesh fit together, before DOLFINx sees them."""

import functools
import itertools
import warnings
from typing import NamedTuple

import basix
import numpy as np
from basix import CellType

from basix_pyramid._arrays import close_pairs, components, fingerprints, set_keys, sort_keys
from basix_pyramid._errors import MeshDefectWarning, MeshError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import cyclic, outward_normals, sub_entities
from basix_pyramid.mesh._building.quality import TRY_REPAIR, check_shapes
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._core.coordinate_maps import ROUNDING

#: Beyond these lengths, squared volumes leave the range of floating-point numbers.
_SHORTEST = 1e-30
_LONGEST = 1e30
_TRY_JOIN = ". If they should be one, --join DISTANCE (in Python, join=) merges close nodes"


class Faces(NamedTuple):
    """The faces of one shape, once for each of their cells.

    Attributes:
        vertices: Their vertices, as (corners, faces): anticlockwise from outside, unless the cell
            is mirrored.
        cells: The cell of each.
        pairs: Two arrays of rows, for the two sides of each interior face.
        boundary: The rows of the other faces.
    """

    vertices: Ints
    cells: Ints
    pairs: tuple[Ints, Ints]
    boundary: Ints

    def senses(self) -> Bools:
        """Return whether each walk leaves its lowest vertex for the lower of its neighbours."""
        walks = self.vertices
        lowest = walks == walks.min(axis=0)
        return (lowest & (np.roll(walks, -1, axis=0) < np.roll(walks, 1, axis=0))).any(axis=0)


def checked(mesh: SerialMesh) -> SerialMesh:
    """Run all checks, and return the mesh, with degree 1 if its cells are straight."""
    check_nodes(mesh)
    _check_cells(mesh := mesh.straightened())
    return mesh


def checked_as_it_is(mesh: SerialMesh) -> SerialMesh:
    """Run all checks, and return the mesh."""
    check_nodes(mesh)
    _check_cells(mesh)
    return mesh


def check_nodes(mesh: SerialMesh) -> None:
    """Refuse a mesh whose nodes cannot be computed with."""
    if not mesh.cells:
        raise MeshError(
            "the mesh has no volume cells: mesh the body in 3D (in gmsh, if there are physical "
            "groups, give the volumes one too)"
        )
    finite = (np.abs(mesh.x) < _LONGEST).all(axis=1)
    for cell, nodes in mesh.cells.items():
        if nodes.min() < 0 or nodes.max() >= len(mesh.x):
            row = int(((nodes < 0) | (nodes >= len(mesh.x))).any(axis=1).argmax())
            raise MeshError(f"{cell.name} {row} refers to a node that does not exist")
        if not finite.all() and not finite[nodes].all():
            row, column = np.argwhere(~finite[nodes])[0]
            raise MeshError(
                f"{cell.name} {row} has a node whose coordinates are NaN, infinite or too large: "
                + format_point(mesh.x[nodes[row, column]])
            )
        if 0 < np.ptp(mesh.x[nodes[0]], axis=0).max() < _SHORTEST:
            raise MeshError(f"{mesh.describe(cell, 0)} is too small to compute with")


def _check_cells(mesh: SerialMesh) -> None:
    """Refuse a mesh on which a solution would be wrong, and warn of one that looks unintended."""
    triangles, quadrilaterals = (match_faces(mesh, corners) for corners in (3, 4))
    mirrored = np.concatenate([check_shapes(mesh, cell) for cell in mesh.cells])
    for faces in (triangles, quadrilaterals):
        _check_sides(mesh, faces, mirrored)
    outer = [faces.vertices.T[faces.boundary] for faces in (triangles, quadrilaterals)]
    _check_split_quadrilaterals(mesh, *outer)
    _warn_of_cracks(mesh, outer)
    _warn_of_missing_pyramids(mesh, *outer)
    if mesh.leaders is None:  # Pieces of a periodic cell may meet across its walls.
        _warn_of_pieces(mesh, triangles, quadrilaterals)


def _outward(cell: CellType, face: int) -> list[int]:
    """Return the vertices of a face of the reference cell, anticlockwise from outside."""
    walk = cyclic(sub_entities(cell, 2)[face])
    a, b, c = basix.geometry(cell)[walk[:3]]
    return walk if np.cross(b - a, c - b) @ outward_normals(cell)[face] > 0 else walk[::-1]


def match_faces(mesh: SerialMesh, corners: int) -> Faces:
    """Return the faces that have so many corners, and refuse one with more than two cells."""
    columns: list[Ints] = [np.zeros((corners, 0), np.int32)]
    cells = [np.zeros(0, np.int32)]
    sums = [np.zeros(0, np.uint64)]
    prints = fingerprints(np.arange(len(mesh.x)))
    for cell, vertices in mesh.vertices.items():
        walks = [_outward(cell, face) for face in range(len(sub_entities(cell, 2)))]
        if walks := [walk for walk in walks if len(walk) == corners]:
            numbers = np.ascontiguousarray(vertices.T, np.int32)
            own = prints.take(numbers)
            columns += [numbers[walk] for walk in walks]
            sums += [functools.reduce(np.add, (own[i] for i in walk)) for walk in walks]
            cells += [mesh.offsets[cell] + np.arange(len(vertices), dtype=np.int32)] * len(walks)
    faces = np.hstack(columns)
    keys = np.concatenate(sums)
    ordered, order = sort_keys(keys)
    same = ordered[1:] == ordered[:-1]
    if (crowded := same[1:] & same[:-1]).any():
        count = np.count_nonzero(np.diff(crowded, prepend=False) & crowded)
        where = _centre(mesh, faces[:, order[crowded.argmax()]])
        raise MeshError(
            f"the face at {where} has more than two cells"
            + (f" ({count} faces of its shape have)" if count > 1 else "")
            + ": --repair may mend that"
            + _hint(mesh)
        )
    pairs = order[:-1][same], order[1:][same]
    alone = np.ones(len(keys), bool)
    alone[pairs[0]] = alone[pairs[1]] = False
    return Faces(faces, np.concatenate(cells), pairs, np.flatnonzero(alone))


def _check_sides(mesh: SerialMesh, faces: Faces, mirrored: Bools) -> None:
    """Refuse neighbours on the same side of their face.

    A cell that has been turned inside out looks like a mirrored one, which is valid on its own.
    It gives itself away by walking round a face in the same sense as its neighbour.
    """
    walks = faces.vertices
    (first, second) = faces.pairs
    sense = faces.senses() ^ mirrored[faces.cells]
    twisted = np.zeros(0, bool)
    if len(walks) == 4:
        opposite = ((walks == walks.min(axis=0)) * np.roll(walks, 2, axis=0)).max(axis=0)
        twisted = opposite[first] != opposite[second]
    overlapping = sense.take(first) == sense.take(second)
    for bad, fault in (
        (twisted, "give it different edges"),
        (
            overlapping,
            f"overlap: the mesh is tangled, or has a cell twice{TRY_REPAIR}{_hint(mesh)}",
        ),
    ):
        if bad.any():
            where = _centre(mesh, walks[:, first[bad.argmax()]])
            raise MeshError(f"the two cells of the face at {where} {fault}")


def _check_split_quadrilaterals(mesh: SerialMesh, triangles: Ints, quadrilaterals: Ints) -> None:
    halves = quadrilaterals[:, list(itertools.combinations(range(4), 3))]
    split = np.isin(set_keys(halves.reshape(-1, 3)), set_keys(triangles))
    if split.any():
        raise MeshError(
            f"the quadrilateral face at {_centre(mesh, quadrilaterals[split.argmax() // 4])} meets "
            "triangles: the mesh does not conform there, and needs a pyramid"
        )


def _warn_of_cracks(mesh: SerialMesh, outer: list[Ints]) -> None:
    """Warn where the boundary touches itself, since nothing flows across such a place."""
    ends = np.vstack([np.stack([f, np.roll(f, 1, axis=1)], -1).reshape(-1, 2) for f in outer])
    ends = ends[np.unique(set_keys(ends), return_index=True)[1]]
    vertices = mesh.x[np.unique(ends)]
    shortest = np.linalg.norm(mesh.x[ends[:, 0]] - mesh.x[ends[:, 1]], axis=1).min()
    tolerance = max(1e-6 * shortest, ROUNDING * np.abs(vertices).max())
    if len(found := _coincident(vertices, tolerance)):
        warnings.warn(
            f"{len(found)} nodes coincide with others but were not merged, first at "
            f"{format_point(found[0])}: the cells on either side are not connected{_TRY_JOIN}",
            stacklevel=2,
        )
        return
    middles = [mesh.x[ends].mean(axis=1), mesh.x[outer[1]].mean(axis=1)]
    if len(found := _coincident(np.vstack([vertices, *middles]), tolerance)):
        warnings.warn(
            f"the mesh has hanging nodes or crossing edges, first at {format_point(found[0])}: "
            "the cells on either side are not connected",
            MeshDefectWarning,
            stacklevel=2,
        )


def _coincident(points: Floats, tolerance: float) -> Floats:
    return points[np.unique(close_pairs(points, tolerance)[0])]


def _warn_of_missing_pyramids(mesh: SerialMesh, triangles: Ints, quadrilaterals: Ints) -> None:
    """Warn of holes in the shape of a pyramid, which a program that lacks that cell leaves."""
    turned = np.vstack([np.roll(triangles, k, axis=1) for k in range(3)])
    _, rows, sides = np.intersect1d(
        set_keys(quadrilaterals[:, :2]), set_keys(turned[:, :2]), return_indices=True
    )
    shapes = np.column_stack([quadrilaterals[rows], turned[sides, 2]])
    walls = shapes[:, [[1, 2, 4], [2, 3, 4], [3, 0, 4]]].reshape(-1, 3)
    closed = shapes[np.isin(set_keys(walls), set_keys(triangles)).reshape(-1, 3).all(axis=1)]
    cells = mesh.vertices.get(CellType.pyramid, closed[:0])
    if len(holes := closed[~np.isin(set_keys(closed[:, :4]), set_keys(cells[:, :4]))]):
        warnings.warn(
            f"the mesh has holes in the shape of a pyramid, first at {_centre(mesh, holes[0])}: "
            "the program that wrote the file may have left out its pyramids",
            MeshDefectWarning,
            stacklevel=2,
        )


def _warn_of_pieces(mesh: SerialMesh, *shapes: Faces) -> None:
    """Warn of pieces that share no face. Nothing should flow through a vertex or an edge."""
    sides = (np.concatenate([f.cells.take(f.pairs[side]) for f in shapes]) for side in (0, 1))
    labels = components(sum(map(len, mesh.cells.values())), *sides)
    if len(firsts := np.flatnonzero(labels == np.arange(len(labels)))) > 1:
        examples = (
            mesh.describe(cell, number - start)
            for number in firsts[:2].tolist()
            for cell, start in mesh.offsets.items()
            if 0 <= number - start < len(mesh.cells[cell])
        )
        warnings.warn(
            f"the mesh has {len(firsts)} separate pieces, which share no face: "
            f"for instance those with {' and '.join(examples)}{_TRY_JOIN}",
            stacklevel=2,
        )


def _hint(mesh: SerialMesh) -> str:
    """Name the likeliest cause: gmsh's default smoother for pyramids often tangles tetrahedra."""
    return "; if gmsh made it, try Mesh.OptimizePyramids = 1" * (CellType.pyramid in mesh.cells)


def _centre(mesh: SerialMesh, vertices: Ints) -> str:
    return format_point(mesh.x[vertices].mean(axis=0))
