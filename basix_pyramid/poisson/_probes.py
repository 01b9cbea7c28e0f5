"""Points that the user gives, which may lie just outside the cells that approximate a surface."""

import numpy as np
import ufl

from basix_pyramid._errors import InputError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Floats
from basix_pyramid.fem._internal import Evaluator, patch_rule, values_at
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Sample, boundary_patches

#: A point is moved if it misses a cell by at most this share of that cell's size.
_REACH = 0.15
#: Normals that differ by an angle between these belong to one curved surface.
_SMOOTH = np.cos(np.radians([50, 0.01]))


def onto_curved_boundary(mesh: Mesh, points: Floats, name: str) -> tuple[Floats, list[str]]:
    """Return some points, which all ranks give, as points of the mesh, and a note on each move.

    Raises:
        InputError: If a point is further outside, or outside a flat face.
    """
    points = points.copy()
    if not len(points):
        return points, []
    coordinates = Evaluator(ufl.SpatialCoordinate(mesh))
    outside = np.flatnonzero(np.isinf(values_at(coordinates, mesh, points)[1]))
    notes = []
    for row in outside:
        (nearest,), (miss,) = values_at(coordinates, mesh, points[[row]], _REACH)
        distance = float(np.linalg.norm(nearest - points[row]))
        if np.isinf(miss) or not _is_curved(mesh, nearest, distance / miss):
            raise InputError(f"the point {format_point(points[row])} is outside the mesh")
        notes.append(
            f"the {name} at {format_point(points[row])} lies {distance:.1g} outside the curved "
            "boundary, and is moved onto it"
        )
        points[row] = nearest
    return points, notes


def _is_curved(mesh: Mesh, point: Floats, size: float) -> bool:
    """Return whether the normals of the boundary turn smoothly within a cell's size of a point."""
    rows = [np.zeros((0, 4))]
    for patch in boundary_patches(mesh):
        distances = np.linalg.norm(patch.nodes() - point, axis=2).min(axis=1)
        if (near := patch.part(distances < 1.5 * size)).size:
            sample = Sample(near, patch_rule(near, 4)[0])
            away = np.linalg.norm(sample.x - point[:, None, None], axis=0)
            rows.append(
                np.vstack([away[None], np.broadcast_to(sample.normal, sample.x.shape)])
                .reshape(4, -1)
                .T
            )
    table = np.vstack(mesh.comm.allreduce(rows))
    cosines = table[:, 1:] @ table[table[:, 0].argmin(), 1:] if len(table) else np.zeros(0)
    return bool(((cosines > _SMOOTH[0]) & (cosines < _SMOOTH[1])).any())
