"""The faces and the solids of a part, measured without a mesh of its volume."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from basix_pyramid._mesher.part import default_size, load
from basix_pyramid._mesher.sizes import Sizes
from basix_pyramid._mesher.surfaces import mesh_surfaces
from basix_pyramid._mesher.triangles import area_vectors
from basix_pyramid._readers.gmsh_kinds import quiet_gmsh
from basix_pyramid._types import Floats, Ints, Record


class Survey(NamedTuple):
    """What `info --faces` tells.

    Attributes:
        groups: As those of `mesh.summarise`, without their numbers of elements.
        unit: The unit of the lengths.
        warnings: What the user should know.
        skin: If asked for, the corners of the outer triangles, with the smallest group of the face
            and of the solid of each, or -1.
    """

    groups: list[Record]
    unit: str | None
    warnings: list[str]
    skin: tuple[Floats, Ints, Ints] | None


def survey(path: Path, unit: str | None, join: float | None, with_skin: bool) -> Survey:
    """Measure the groups of a part: by OpenCASCADE, or else on triangles."""
    solids, unit, scale = load(path, unit, join, is_report=True)
    occ = quiet_gmsh().model.occ
    is_exact = len(occ.getEntities(3)) == len(solids.faces)
    if with_skin or not is_exact:
        sizes = Sizes(default_size(solids) / scale, wishes=solids.wishes)
        surfaces = mesh_surfaces(solids.faces, sizes, 1, scale, may_cross=True)
    volumes = {tag: volume for tag, (volume, _) in zip(solids.faces, solids.measures, strict=True)}

    def moments(dim: int, tag: int) -> Floats:
        if is_exact:
            centre = scale * np.array(occ.getCenterOfMass(dim, tag))
            return abs(occ.getMass(dim, tag)) * scale**dim * np.append(1, centre)
        if dim == 3:
            return np.array([volumes[tag], *[np.nan] * 3])
        corners = surfaces.x[surfaces.triangles([tag])]
        areas = np.linalg.norm(area_vectors(corners), axis=1)
        return np.append(areas.sum(), areas @ corners.mean(axis=1))

    groups = []
    for dim, tag, name, entities in sorted(group for group in solids.groups if group.dim > 1):
        size, *firsts = np.sum([moments(dim, entity) for entity in entities], axis=0).tolist()
        centre = {} if np.isnan(firsts[0]) else {"centre": [x / size for x in firsts]}
        groups.append({"dim": dim, "tag": tag, "name": name, ("area", "volume")[dim - 2]: size})
        groups[-1] |= centre
    if not with_skin:
        return Survey(groups, unit, solids.warnings, None)
    largest_first = sorted(solids.groups, key=lambda group: -len(group.entities))
    tags = {(g.dim, entity): g.tag for g in largest_first for entity in g.entities}
    sides = [(face, solid) for solid, faces in solids.faces.items() for face in faces]
    uses = np.bincount([face for face, _ in sides])
    outer = [(face, solid) for face, solid in sides if uses[face] == 1]
    numbers = [(tags.get((2, face), -1), tags.get((3, solid), -1)) for face, solid in outer]
    of_faces, of_solids = np.repeat(numbers, [len(surfaces.simplices[2, f]) for f, _ in outer], 0).T
    corners = surfaces.x[surfaces.triangles([face for face, _ in outer])]
    return Survey(groups, unit, solids.warnings, (corners, of_faces, of_solids))
