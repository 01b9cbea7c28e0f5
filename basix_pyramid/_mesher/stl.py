"""The solids that the triangles of an STL file enclose."""

import re
from pathlib import Path

import numpy as np

from basix_pyramid._arrays import close_pairs, components, rows_by_value, set_keys, two_colours
from basix_pyramid._errors import MeshError
from basix_pyramid._mesher.sizes import Wishes
from basix_pyramid._mesher.solids import Solids, numbered_groups
from basix_pyramid._mesher.stl_bodies import joined_bodies
from basix_pyramid._mesher.triangles import (
    area_vectors,
    measure_solid,
    nest,
    paired_sides,
    sides_of,
)
from basix_pyramid._readers.gmsh_kinds import gmsh_errors, kind_of, quiet_gmsh
from basix_pyramid._types import Floats, Ints

#: Triangles that meet at more than this angle belong to different faces.
_FEATURE_ANGLE = np.radians(40)
#: A new triangle may turn by the first of these angles. One below the second may be noise.
_TURN = np.radians(30)
_NOISE = np.radians(3)
#: Where gmsh cannot map a face to the plane, it is cut at ever slighter edges.
_CUTTING_ANGLES = np.radians([180, 20, 5, 0.5]).tolist()
#: Triangles that meet at less than this lie in one plane, which is large with this share of all.
_LEVEL = np.radians(0.02)
_LARGE = 0.02
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def load_stl(path: Path, mend: bool = False) -> Solids:
    """Give gmsh faces that it can mesh anew. They end at sharp edges, and at named sections."""
    corners, sections, names = _read(path.read_bytes())
    x, numbers = np.unique(corners.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    triangles = _closing_gaps(x, numbers.reshape(-1, 3))
    proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    triangles = triangles[proper]
    sections = sections[proper]
    if not len(triangles):
        raise MeshError("it has no triangles")
    warnings: list[str] = []
    x, triangles, sections = joined_bodies(x, triangles, sections, warnings, mend)
    edges, first, second = paired_sides(x, triangles, most=2)
    normals = area_vectors(x[triangles])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    # Two triangles that are oriented alike walk along their edge in opposite senses.
    walks = sides_of(triangles)
    agree = walks[first, 0] != walks[second, 0]
    first, second = first // 3, second // 3
    cosines = (normals[first] * normals[second]).sum(axis=1) * np.where(agree, 1, -1)
    smooth = (cosines > np.cos(_FEATURE_ANGLE)) & (sections[first] == sections[second])
    faces = components(len(triangles), first[smooth], second[smooth])
    shells = components(len(triangles), first, second)
    flipped = two_colours(len(triangles), first, second, ~agree)
    triangles = np.where(flipped[:, None], triangles[:, ::-1], triangles)

    areas = np.linalg.norm(area_vectors(x[triangles]), axis=1)
    # gmsh maps a plane exactly. Within a curved face, its long triangles would spoil the map.
    is_level = cosines > np.cos(_LEVEL)
    planes = components(len(triangles), first[is_level], second[is_level])
    is_large = np.bincount(planes, areas)[planes] > _LARGE * areas.sum()
    around_planes = (planes[first] != planes[second]) & (is_large[first] | is_large[second])
    try:
        pieces = _parametrise(x, triangles, edges[~smooth | around_planes])
    except MeshError:
        if mend:
            raise
        return load_stl(path, mend=True)
    angles = np.arccos(cosines.clip(-1, 1))
    bent = _bent_edges(x, edges[smooth], (areas[first] + areas[second])[smooth], angles[smooth])
    named = len(names) > 1
    parts = [
        (names[sections[face]] * named, [tag for tag, own in pieces.items() if faces[own] == face])
        for face in np.unique(faces)
    ]
    corners_of = {label: x[triangles[rows]] for label, rows in rows_by_value(shells)}
    nested = [[[*corners_of][k] for k in own] for own in nest([*corners_of.values()])]
    solids = {
        number: [tag for tag, own in pieces.items() if shells[own] in around]
        for number, around in enumerate(nested, start=1)
    }
    groups = numbered_groups(2, parts) + numbered_groups(3, [("", [tag]) for tag in solids])
    measures = [measure_solid(x[triangles[np.isin(shells, own)]]) for own in nested]
    return Solids(solids, {tag: [] for tag in solids}, measures, groups, warnings, bent)


def _read(data: bytes) -> tuple[Floats, Ints, list[str]]:
    """Return the corners of each triangle, its section, and the names of the sections."""
    count = int.from_bytes(data[80:84], "little")
    is_text = bool(re.match(rb"\s*solid", data, re.IGNORECASE)) and b"\0" not in data[:400]
    if len(data) == 84 + count * _RECORD.itemsize or not is_text:
        if len(data) < 84 + count * _RECORD.itemsize:
            raise MeshError("this is not a valid STL file, or it is cut short")
        parts = [np.frombuffer(data, _RECORD, count, 84)["corners"].astype(float)]
        names = [""]
    else:
        _, *sections = re.split(rb"(?im)^\s*solid\b[ \t]*(.*)$", data)
        names = [name.decode(errors="replace").strip() for name in sections[::2]]
        found = [re.findall(rb"(?i)vertex\s+(\S+)\s+(\S+)\s+(\S+)", s) for s in sections[1::2]]
        try:
            parts = [np.array(rows, float).reshape(-1, 3, 3) for rows in found]
        except ValueError:
            raise MeshError("this is not a valid STL file, or it is cut short") from None
    corners = np.concatenate([np.zeros((0, 3, 3)), *parts])
    if not np.isfinite(corners).all():
        raise MeshError("some of its coordinates are not finite")
    return corners, np.repeat(np.arange(len(parts)), [*map(len, parts)]), names


def _closing_gaps(x: Floats, triangles: Ints) -> Ints:
    """Merge the corners on a rim that differ only by the rounding of single precision."""
    sides = sides_of(triangles)
    _, rows, counts = np.unique(set_keys(sides), True, return_counts=True)
    if not len(rim := np.unique(sides[rows[counts == 1]])):
        return triangles
    first, second = close_pairs(x[rim], 1e-6 * np.abs(x).max())
    return components(len(x), rim[first], rim[second])[triangles]


def _bent_edges(x: Floats, edges: Ints, areas: Floats, angles: Floats) -> Wishes:
    """Return the sizes that the curvature asks for. gmsh's own estimate sees each sharp edge.

    Args:
        x: The nodes.
        edges: The edges that are not sharp.
        areas: The area of the two triangles at each.
        angles: The angle between their normals.
    """
    is_bent = angles > _NOISE
    ends = x[edges[is_bent]]
    widths = areas[is_bent] / np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    return Wishes(ends, widths / angles[is_bent] * _TURN)


def _parametrise(x: Floats, triangles: Ints, borders: Ints) -> dict[int, int]:
    """Have gmsh cut the surface into pieces that it can mesh, and return a triangle of each."""
    gmsh = quiet_gmsh()
    model = gmsh.model
    for angle in _CUTTING_ANGLES:
        gmsh.clear()
        surface = model.addDiscreteEntity(2)
        model.mesh.addNodes(2, surface, np.arange(len(x)) + 1, x.ravel())
        model.mesh.addElementsByType(surface, kind_of("triangle", 1), [], triangles.ravel() + 1)
        if len(borders):
            curve = model.addDiscreteEntity(1)
            model.mesh.addElementsByType(curve, kind_of("interval", 1), [], borders.ravel() + 1)
        try:
            with gmsh_errors("cut its surface into faces"):
                model.mesh.classifySurfaces(angle, True, True, _FEATURE_ANGLE)
                model.mesh.createGeometry()
            break
        except MeshError:
            if angle == _CUTTING_ANGLES[-1]:
                raise
    model.geo.synchronize()  # Only now does gmsh measure the model. It would keep sizes below 1.
    keys = set_keys(triangles)
    order = np.argsort(keys)
    pieces = {}
    for _, tag in model.getEntities(2):
        own = model.mesh.getElementsByType(kind_of("triangle", 1), tag)[1].astype(np.int64)
        if len(own):
            key = set_keys(own[None, :3] - 1)[0]
            pieces[tag] = int(order[keys.searchsorted(key, sorter=order)])
    return pieces
