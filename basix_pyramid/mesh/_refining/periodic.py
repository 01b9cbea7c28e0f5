"""Finding the images of the vertices in the opposite walls of a whole mesh."""

import dataclasses
import itertools
import warnings

import numpy as np

from basix_pyramid._arrays import close_pairs, components, set_keys
from basix_pyramid._errors import MeshError
from basix_pyramid._messages import format_point
from basix_pyramid._periods import Periods, mismatch, translations
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import sub_entities
from basix_pyramid.mesh._building.checks import match_faces
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._curving.lattice import linear_blend, node_keys

#: An image may miss its place by this share of the mesh, as files with six digits do.
_NEAR = 1e-5
#: Images of a curved face should agree to this share of their cell.
_BENT_ALIKE = 0.02
_ADVICE = "Mesh the part with --periodic, or in gmsh, make its opposite faces Periodic"


class TooCoarse(MeshError):
    """So few cells lie between two walls that their vertices cannot tell their edges apart."""


def with_periods(mesh: SerialMesh, periods: Periods) -> SerialMesh:
    """Return a mesh with its `leaders`."""
    triangles, quadrilaterals = (
        faces.vertices.T[faces.boundary] for faces in (match_faces(mesh, 3), match_faces(mesh, 4))
    )
    faces = np.vstack([triangles[:, [0, 1, 2, 2]], quadrilaterals])
    corners = mesh.x[faces]
    centres = np.vstack([mesh.x[own].mean(axis=1) for own in (triangles, quadrilaterals)])
    lengths = np.ptp(corners, axis=(0, 1))
    shortest = np.linalg.norm(corners[:, :2] - corners[:, 1:3], axis=2).min()
    tolerance = min(_NEAR * lengths.max(), shortest / 10)
    pairs = []
    for translation in (steps := translations(periods, lengths)):
        ends = np.sort(close_pairs(np.vstack([centres + translation, centres]), tolerance), axis=0)
        low, high = ends[:, (ends[0] < len(faces)) & (ends[1] >= len(faces))] % len(faces)
        misses = np.linalg.norm(corners[low, :, None] + translation - corners[high, None], axis=3)
        fits = (misses.min(axis=2) <= tolerance).all(axis=1)
        for matched, step in ((low[fits], translation), (high[fits], -translation)):
            if (alone := _unmatched(corners, matched, step, tolerance)).any():
                raise mismatch(centres[alone.argmax()], step, _ADVICE)
        images = np.take_along_axis(faces[high], misses.argmin(axis=2), axis=1)
        pairs.append([faces[low][fits].ravel(), images[fits].ravel()])
    periodic = dataclasses.replace(mesh, leaders=components(len(mesh.x), *np.hstack(pairs)))
    _check_edges(periodic, float(np.linalg.norm(steps, axis=1).min()))
    if mesh.degree > 1:
        _compare_bends(periodic, np.unique(np.hstack(pairs)))
    return periodic


def _unmatched(corners: Floats, matched: Ints, step: Floats, tolerance: float) -> Bools:
    """Return the other faces in the planes of those that have an image, or if none has, one."""
    alone = np.zeros(len(corners), bool)
    if not len(matched):
        alone[(corners @ step).max(axis=1).argmin()] = True
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    areas = np.linalg.norm(normals, axis=1)
    left = matched[np.argsort(-areas[matched])]
    while len(left):
        heights = (corners - corners[left[0], 0]) @ normals[left[0]] / areas[left[0]]
        alone |= np.abs(heights).max(axis=1) <= 10 * tolerance
        left = left[1:][~alone[left[1:]]]
    alone[matched] = False
    return alone


def _check_edges(mesh: SerialMesh, shortest: float) -> None:
    """Refuse two edges between the same vertices, which would span the shortest period."""
    assert mesh.leaders is not None
    in_walls = np.bincount(mesh.leaders)[mesh.leaders] > 1
    near = [mesh.x[v[in_walls[v].any(axis=1)]] for v in mesh.vertices.values()]
    if all(np.linalg.norm(x - x[:, :1], axis=2).max(initial=0) < shortest / 4.1 for x in near):
        return
    tables = [v[in_walls[v].any(axis=1)][:, sub_entities(c, 1)] for c, v in mesh.vertices.items()]
    edges = np.vstack([table.reshape(-1, 2) for table in tables])
    edges = edges[np.argsort(keys := set_keys(mesh.leaders[edges]))]
    sense = np.sign(np.diff(mesh.leaders[edges], axis=1))
    vectors = sense * (mesh.x[edges[:, 1]] - mesh.x[edges[:, 0]])
    differ = (
        np.linalg.norm(np.diff(vectors, axis=0), axis=1) > np.linalg.norm(vectors[1:], axis=1) / 2
    )
    if (bad := np.append(differ & (np.diff(np.sort(keys)) == 0), False) | (sense[:, 0] == 0)).any():
        place = format_point(mesh.x[edges[bad.argmax(), 0]])
        raise TooCoarse(
            f"the mesh is too coarse to be periodic at {place}: "
            "it needs about three cells from wall to wall. Refine it, as with mesh.uniform_refine"
        )


def _compare_bends(mesh: SerialMesh, in_walls: Ints) -> None:
    """Warn where the images of a node are not bent alike."""
    keys, rows = [], []
    for cell, vertices in mesh.vertices.items():
        near = np.isin(vertices, in_walls).any(axis=1)
        blend, corners = linear_blend(cell, mesh.degree), mesh.x[vertices[near]]
        x = mesh.x[mesh.cells[cell][near]]
        sizes = np.ptp(corners, axis=1).max(axis=1).repeat(len(blend))
        keys.append(node_keys(mesh.identified(vertices[near]), blend).ravel())
        rows.append(
            np.column_stack([(x - blend @ corners).reshape(-1, 3), sizes, x.reshape(-1, 3)])
        )
    _, first, kinds = np.unique(np.concatenate(keys), True, True)
    bends, sizes, x = np.hsplit(np.vstack(rows), [3, 4])
    if (
        shares := np.linalg.norm(bends - bends[first[kinds]], axis=1) / sizes[:, 0]
    ).max() > _BENT_ALIKE:
        warnings.warn(
            f"the walls match in their vertices, but are curved differently, by {shares.max():.0%} "
            f"of a cell at {format_point(x[shares.argmax()])}",
            stacklevel=2,
        )


def periodic_cell(mesh: SerialMesh) -> tuple[Bools, float]:
    """Return the axes along which a periodic mesh repeats, and the volume of its cell with pores.

    Across the periods, the cell reaches as far as the mesh does.
    """
    nodes = np.unique(np.concatenate([vertices.ravel() for vertices in mesh.vertices.values()]))
    x = mesh.x[nodes]
    steps = x - mesh.x[mesh.identified(nodes)]
    steps = steps[steps.any(axis=1)]
    tolerance = 100 * _NEAR * np.linalg.norm(steps, axis=1).min()
    steps = steps[np.unique(np.rint(steps / tolerance), return_index=True, axis=0)[1]]
    _, values, frame = np.linalg.svd(steps)
    rank = int((values > 10 * tolerance).sum())
    axes = np.linalg.norm(frame[:rank], axis=0) > 1 - _NEAR
    across = np.eye(3)[~axes] if axes.sum() == rank else frame[rank:]
    sizes = np.abs(np.linalg.det(np.array([*itertools.combinations(steps @ frame[:rank].T, rank)])))
    return axes, float(sizes[sizes > sizes.max() / 100].min() * np.ptp(x @ across.T, axis=0).prod())
