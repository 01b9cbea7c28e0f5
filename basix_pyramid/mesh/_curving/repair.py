"""Untangling a mesh by moving its inner nodes."""

import dataclasses
import itertools
import warnings

import numpy as np
from basix import CellType

from basix_pyramid._arrays import components, fingerprints, set_keys, two_colours
from basix_pyramid._errors import MeshError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import sub_entities
from basix_pyramid.mesh._building.checks import Faces, check_nodes, match_faces
from basix_pyramid.mesh._building.quality import jacobian_ranges
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._curving.smooth import Locks, around, smooth

#: How many times the region that may move grows by a layer of cells, before the repair gives up.
_LAYERS = 5


def without_twins(mesh: SerialMesh) -> tuple[SerialMesh, Bools]:
    """Remove pairs of tetrahedra that cancel, and return which cells are kept too.

    gmsh leaves such pairs where it swaps the edges of tangled cells: the same vertices twice, once
    inside out, between cells that already meet. A cell that is merely listed twice stays.
    """
    kept = np.ones(sum(map(len, mesh.cells.values())), bool)
    tetrahedra = mesh.vertices.get(CellType.tetrahedron, np.zeros((0, 4), int))
    _, kinds, copies = np.unique(set_keys(tetrahedra), return_inverse=True, return_counts=True)
    twins = np.flatnonzero(copies[kinds] == 2)
    if not len(twins):
        return mesh, kept
    triangles = [
        set_keys(vertices[:, face])
        for cell, vertices in mesh.vertices.items()
        for face in sub_entities(cell, 2)
        if len(face) == 3
    ]
    keys, counts = np.unique(np.concatenate(triangles), return_counts=True)
    sharing = counts[keys.searchsorted([own[twins] for own in triangles[:4]])]
    kept[twins[(sharing % 2 == 0).all(axis=0) & (sharing > 2).any(axis=0)]] = False
    if kept.all():
        return mesh, kept
    numbers = kept.cumsum() - 1
    groups = [
        g._replace(members=numbers[g.members[kept[g.members]]]) if g.dim == 3 else g
        for g in mesh.groups
    ]
    rest = mesh.cells[CellType.tetrahedron][kept[: len(tetrahedra)]]
    pairs = np.count_nonzero(~kept) // 2
    warnings.warn(f"removed {pairs} pairs of tetrahedra that cancel each other", stacklevel=2)
    cells = {**mesh.cells, CellType.tetrahedron: rest}
    return dataclasses.replace(mesh, cells=cells, groups=groups), kept


def repaired(mesh: SerialMesh) -> SerialMesh:
    """Return a mesh whose cells are all valid, and say what has moved.

    The boundary stays, and so do all groups of faces, edges and points, and the faces between
    groups of cells. Hexahedra and prisms stay too, if moving other nodes suffices.

    Raises:
        MeshError: If that cannot be done.
    """
    check_nodes(mesh)
    mesh = mesh.straightened()
    faces = [match_faces(mesh, corners) for corners in (3, 4)]
    signs = _wanted_signs(mesh, faces)
    bad = invalid_cells(mesh, signs)
    if not (count := _count(bad)):
        return mesh
    result = dataclasses.replace(mesh, x=mesh.x.copy())
    locks = find_locks(mesh, faces)
    rigid = locks._replace(cells=(CellType.hexahedron, CellType.prism))
    for layers, chosen_locks in itertools.product(range(_LAYERS), (rigid, locks)):
        region = bad
        for _ in range(layers):
            region = around(result, region)
        for all_nodes in (False, True)[: 1 + (mesh.degree > 1)]:
            before = result.x.copy()
            smooth(result, region, signs, chosen_locks, all_nodes)
            if _count(left := invalid_cells(result, signs)) > _count(bad):
                result.x[:] = before
            elif not _count(bad := left):
                _report(mesh, result, count)
                return result
    first = next(mesh.describe(c, int(flags.argmax())) for c, flags in bad.items() if flags.any())
    raise MeshError(
        f"the repair failed: {_count(bad)} of {count} bad cells stay flat or tangled while the "
        f"boundary and the groups keep their nodes, first {first}"
    )


def _count(flags: dict[CellType, Bools]) -> int:
    return sum(map(np.count_nonzero, flags.values()))


def invalid_cells(mesh: SerialMesh, signs: dict[CellType, Floats]) -> dict[CellType, Bools]:
    """Return the cells that are flat, or in which det J does not have its sign throughout."""
    result = {}
    for cell, own in signs.items():
        low, high, flat = jacobian_ranges(mesh, cell)
        result[cell] = flat | (np.where(own > 0, low, -high) <= 0)
    return result


def _wanted_signs(mesh: SerialMesh, faces: list[Faces]) -> dict[CellType, Floats]:
    """Return the signs of det J with which no neighbours overlap, and which most cells have."""
    count = sum(map(len, mesh.cells.values()))
    first, second = (np.concatenate([f.cells[f.pairs[side]] for f in faces]) for side in (0, 1))
    alike = np.concatenate([np.equal(*(f.senses()[rows] for rows in f.pairs)) for f in faces])
    signs = np.where(two_colours(count, first, second, alike), -1.0, 1.0)
    present = np.concatenate([np.sign(np.add(*jacobian_ranges(mesh, c)[:2])) for c in mesh.cells])
    pieces = components(count, first, second)
    signs[np.bincount(pieces, signs * present)[pieces] < 0] *= -1
    return dict(zip(mesh.cells, np.split(signs, [*mesh.offsets.values()][1:]), strict=True))


def find_locks(mesh: SerialMesh, faces: list[Faces]) -> Locks:
    """Lock the boundary, the faces between groups of cells, and all other groups."""
    memberships = np.zeros(sum(map(len, mesh.cells.values())), np.uint64)
    vertices = np.zeros(len(mesh.x), bool)
    rows: list[Ints] = []
    for key, group in zip(fingerprints(np.arange(len(mesh.groups))), mesh.groups, strict=True):
        if group.dim == 3:
            memberships[group.members] += key
        elif group.dim == 2:
            rows.append(group.members)
        else:
            vertices[group.members] = True
    for own in faces:
        first, second = own.pairs
        between = memberships[own.cells[first]] != memberships[own.cells[second]]
        corners = own.vertices.T[np.concatenate([own.boundary, first[between]])]
        rows.append(corners[:, np.minimum(range(4), corners.shape[1] - 1)])
    return Locks(np.vstack(rows), vertices)


def _report(old: SerialMesh, new: SerialMesh, count: int) -> None:
    distances = np.linalg.norm(new.x - old.x, axis=1)
    furthest = format_point(old.x[distances.argmax()])
    warnings.warn(
        f"repaired {count} flat or tangled cells: moved {np.count_nonzero(distances)} inner nodes, "
        f"by at most {distances.max():.2g}, at {furthest}",
        stacklevel=2,
    )
