"""Giving the opposite walls of a periodic cell the same triangles."""

from typing import NamedTuple

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._mesher.contacts import box_of
from basix_pyramid._mesher.solids import Solids, imprinted
from basix_pyramid._mesher.surfaces import is_plane
from basix_pyramid._messages import format_point
from basix_pyramid._periods import Periods, mismatch, translations
from basix_pyramid._readers.gmsh_kinds import gmsh_errors, quiet_gmsh
from basix_pyramid._types import Floats

#: Points are the same within this share of the part.
_NEAR = 1e-6
_ADVICE = "Cut the cell out of the periodic body with parallel planes"


class _Face(NamedTuple):
    """A plane face: its number, its normal, its corners, its number of curves, and its box."""

    tag: int
    normal: Floats
    corners: Floats
    curves: int
    box: Floats

    def is_image(self, other: _Face, step: Floats, tolerance: float) -> bool:
        if (self.curves, len(self.corners)) != (other.curves, len(other.corners)):
            return False
        misses = np.linalg.norm(other.corners[:, None] + step - self.corners, axis=2).min(axis=1)
        # OpenCASCADE's boxes are loose, but tell faces apart that have the same corners.
        slack = 0.05 * np.ptp(self.box, axis=0).max()
        return bool(misses.max() < tolerance and np.abs(other.box + step - self.box).max() < slack)


def with_matching_walls(solids: Solids, periods: Periods, scale: float) -> tuple[Solids, float]:
    """Make each face of a wall a copy of its image. Also return the shortest period.

    Walls that are divided differently, as by the seam of a sphere, get each other's edges.
    """
    gmsh = quiet_gmsh()
    faces = _outer_faces(solids)
    points = np.vstack([np.zeros((0, 3)), *(face.corners for face in faces)])
    if not len(points):
        raise MeshError(f"it has no plane faces that could be the walls of a cell. {_ADVICE}")
    lengths = np.ptp(points, axis=0)
    tolerance = _NEAR * lengths.max()
    steps = translations(periods, scale * lengths) / scale
    for rounds_left in range(len(steps), -1, -1):
        pairs, alone = _pairs(_outer_faces(solids), steps, tolerance, scale)
        if not alone:
            break
        if not (rounds_left and gmsh.model.occ.getEntities(3)):
            face, step = min(alone, key=lambda own: np.ptp(own[0].box, axis=0).max())
            raise mismatch(scale * face.box.mean(axis=0), scale * step, _ADVICE)
        copies = [gmsh.model.occ.copy([(2, face.tag)]) for face, _ in alone]
        for copy, (_, step) in zip(copies, alone, strict=True):
            gmsh.model.occ.translate(copy, *step)
        solids = imprinted(solids, [copy for (copy,) in copies], scale)
    gmsh.option.setNumber("Geometry.Tolerance", _NEAR)
    with gmsh_errors("match its walls"):
        for low, high, step in pairs:
            affine = np.vstack([np.column_stack([np.eye(3), step]), [0, 0, 0, 1]])
            gmsh.model.mesh.setPeriodic(2, [high], [low], affine.ravel())
    return solids, scale * float(np.linalg.norm(steps, axis=1).min())


def _outer_faces(solids: Solids) -> list[_Face]:
    """Return the plane faces that have only one solid."""
    model = quiet_gmsh().model
    tags, uses = np.unique(np.concatenate([*solids.faces.values()]), return_counts=True)
    faces = []
    for tag in filter(is_plane, tags[uses == 1].tolist()):
        curves = model.getBoundary([(2, tag)], False, False)
        points = {point for _, point in model.getBoundary(curves, False, False)}
        corners = np.array([model.getValue(0, point, []) for point in points])
        faces.append(_Face(tag, model.getNormal(tag, [0, 0]), corners, len(curves), box_of(2, tag)))
    return faces


def _pairs(
    faces: list[_Face], steps: Floats, tolerance: float, scale: float
) -> tuple[list[tuple[int, int, Floats]], list[tuple[_Face, Floats]]]:
    """Return the faces with their images and the step there, and those that have none."""
    points = np.vstack([face.corners for face in faces])
    pairs, alone = [], []
    for step in steps:
        # A wall has all of the part on one side, as far as the step reaches.
        walls: tuple[list[_Face], list[_Face]] = ([], [])
        for face in faces:
            if abs(reach := face.normal @ step) > tolerance:
                shares = (points - face.corners[0]) @ face.normal / reach
                for wall, ends in zip(walls, ([0, 1], [-1, 0]), strict=True):
                    if np.allclose([shares.min(), shares.max()], ends, 0, tolerance / abs(reach)):
                        wall.append(face)
        if not all(walls):
            raise MeshError(
                f"it has no two plane walls that are {format_point(scale * step)} apart. {_ADVICE}"
            )
        found = [
            (a.tag, b.tag, step)
            for a in walls[0]
            for b in walls[1]
            if b.is_image(a, step, tolerance)
        ]
        matched = {tag for pair in found for tag in pair[:2]}
        for wall, sense in zip(walls, (1, -1), strict=True):
            alone += [(face, sense * step) for face in wall if face.tag not in matched]
        pairs += found
    return pairs, alone
