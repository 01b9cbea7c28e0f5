"""Joining the bodies of an STL file that touch or overlap."""

import importlib
import itertools
from typing import Any

import numpy as np

from basix_pyramid._arrays import components, rows_by_value, two_colours
from basix_pyramid._errors import MeshError
from basix_pyramid._mesher.contacts import HAIRLINE
from basix_pyramid._mesher.triangles import area_vectors, paired_sides, sides_of
from basix_pyramid._messages import format_point
from basix_pyramid._types import Floats, Ints

#: Volumes that agree to this share are equal.
_ROUNDING = 1e-9


def joined_bodies(
    x: Floats, triangles: Ints, sections: Ints, warnings: list[str], mend: bool
) -> tuple[Floats, Ints, Ints]:
    """Return the surface of the union of the bodies, with the section of each triangle.

    A closed surface inside another is a cavity, unless the file has both face the same way.
    With `mend`, or if a triangle has no area, even a single body is rebuilt, without such faults.
    """
    # Where two bodies share an edge, each has its two triangles together in the file.
    _, first, second = paired_sides(x, triangles)
    shells = components(len(triangles), first // 3, second // 3)
    mend = mend or not area_vectors(x[triangles]).any(axis=1).all()
    if not mend and not shells.any():
        return x, triangles, sections
    walks = sides_of(triangles)
    flipped = two_colours(
        len(triangles), first // 3, second // 3, walks[first, 0] == walks[second, 0]
    )
    oriented = np.where(flipped[:, None], triangles[:, ::-1], triangles)
    solids = []
    senses = []
    for _, rows in rows_by_value(shells):
        sense = np.sign(np.linalg.det(x[oriented[rows]] - x[oriented[rows[0], 0]]).sum())
        solids.append(_solid(x, oriented[rows, :: 1 if sense > 0 else -1], sections[rows]))
        senses.append(0 if flipped[rows].any() else sense)

    # From the largest down, so that a body may lie in the cavity of another.
    bodies: list[tuple[Any, float]] = []
    for solid, sense in sorted(zip(solids, senses, strict=True), key=lambda own: -own[0].volume()):
        for k, (body, outer_sense) in enumerate(bodies):
            is_inside = (solid - body).volume() < _ROUNDING * solid.volume()
            if is_inside and (sense != outer_sense or not sense):
                bodies[k] = body - solid, outer_sense
                break
        else:
            bodies.append((solid, sense))
    manifold = importlib.import_module("manifold3d")
    union = manifold.Manifold.batch_boolean([body for body, _ in bodies], manifold.OpType.Add)
    _warn_of_gaps([piece for piece in union.decompose() if piece.volume() > 0], warnings)
    apart = sum(solid.surface_area() for solid in solids)
    if union.surface_area() < (1 - _ROUNDING) * apart:
        warnings.append(f"some of its {len(bodies)} bodies touch or overlap, and are joined")
    elif not mend:
        return x, triangles, sections
    mesh = union.simplify().to_mesh64()
    triangles, sections = (np.array(table, np.int64) for table in (mesh.tri_verts, mesh.face_id))
    return np.array(mesh.vert_properties), triangles, sections


def _solid(x: Floats, triangles: Ints, sections: Ints) -> Any:
    manifold = importlib.import_module("manifold3d")
    used, local = np.unique(triangles, return_inverse=True)
    corners = local.reshape(-1, 3).astype(np.uint64)
    solid = manifold.Manifold(manifold.Mesh64(x[used], corners, face_id=sections.astype(np.uint64)))
    if solid.is_empty():
        raise MeshError(f"its surface at {format_point(x[used[0]])} encloses no body")
    return solid


def _warn_of_gaps(bodies: list[Any], warnings: list[str]) -> None:
    boxes = [np.reshape(body.bounding_box(), (2, 3)) for body in bodies]
    for (a, box_a), (b, box_b) in itertools.combinations(zip(bodies, boxes, strict=True), 2):
        reach = HAIRLINE * min(np.linalg.norm(box[1] - box[0]) for box in (box_a, box_b))
        low, high = np.maximum(box_a[0], box_b[0]), np.minimum(box_a[1], box_b[1])
        if (low < high + reach).all() and (width := a.min_gap(b, reach)) < reach:
            place = format_point((low + high) / 2)
            warnings.append(f"a gap of {width:.2g} insulates two of its bodies, near {place}")
            return
