"""Loading the solids of a part into gmsh, with their groups."""

import dataclasses
import re
import tempfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._group_keys import GroupKey, matching_groups
from basix_pyramid._mesher.contacts import box_of, describe, gaps, slivers
from basix_pyramid._mesher.sizes import Sizes, Wishes
from basix_pyramid._mesher.step_names import MADE_UP, name_of_colour, paint_names
from basix_pyramid._mesher.surfaces import Entity, mesh_surfaces
from basix_pyramid._mesher.triangles import measure_solid
from basix_pyramid._messages import format_point, listing
from basix_pyramid._readers.gmsh_kinds import gmsh_errors, quiet_gmsh
from basix_pyramid._readers.gmsh_scripts import run_script

#: gmsh's name for the format of each suffix. Its importer runs nothing, whatever a file holds.
_FORMATS = {".step": "step", ".stp": "step", ".iges": "iges", ".igs": "iges", ".brep": "brep"}
CAD_SUFFIXES = (*_FORMATS, ".stl")
#: The tolerances with which loose faces are sewn, as shares of the whole.
_SEWING = (1e-6, 1e-5, 1e-4, 1e-3)


class EntityGroup(NamedTuple):
    """A group of the mesh to be, with the numbers of its entities."""

    dim: int
    tag: int
    name: str
    entities: list[int]


@dataclasses.dataclass
class Solids:
    """What is known of gmsh's present model, beyond its geometry.

    Attributes:
        faces: The faces around each solid.
        inside: The faces, curves and points that are embedded in each.
        measures: The volume and the area of each, roughly.
        groups: The groups.
        warnings: What the user should know.
        wishes: The sizes that the facets of an STL file ask for, or the points of a model.
        field: The model's own size field.
    """

    faces: dict[int, list[int]]
    inside: dict[int, list[Entity]]
    measures: list[tuple[float, float]]
    groups: list[EntityGroup]
    warnings: list[str]
    wishes: Wishes | None = None
    field: int | None = None


def load_solids(path: Path, scale: float, join: float | None) -> Solids:
    """Load a CAD file, or run a `.geo` script, and make solids that touch share their faces.

    Args:
        path: The file.
        scale: The factor from the lengths of gmsh's model to the user's.
        join: The distance, in the user's unit, within which faces are taken to touch.
    """
    warnings: list[str] = []
    wishes = field = None
    gmsh = quiet_gmsh()
    model = gmsh.model
    if (suffix := path.suffix.lower()) in _FORMATS:
        labels = _import(path, _FORMATS[suffix], scale, join, warnings)
    else:
        labels = {}
        run_script(path, {})
        model.mesh.clear()
        if suffix == ".geo_unrolled":  # A live model. A script's sizes are for its own mesh.
            wishes, field = _own_sizes(path)
        model.mesh.removeConstraints()
    if not model.getEntities(3):
        raise MeshError(f"it has no solid{_why_none(path, scale)}")
    groups = [
        EntityGroup(dim, tag, model.getPhysicalName(dim, tag).strip(), list(map(int, entities)))
        for dim, tag in model.getPhysicalGroups()
        if len(entities := model.getEntitiesForPhysicalGroup(dim, tag))
    ]
    model.removePhysicalGroups()
    # Without groups of the user's own, solids keep their numbers, and named faces their names.
    if all(group.dim != 3 for group in groups):
        groups += numbered_groups(
            3, [(labels.get((3, tag), ""), [tag]) for _, tag in model.getEntities(3)]
        )
    has_face_groups = any(group.dim == 2 for group in groups)
    names = {t: name for (dim, t), name in labels.items() if dim == 2 and name}
    if len(model.occ.getEntities(3)) == len(model.getEntities(3)) > 1:
        followed = {(g.dim, tag) for g in groups for tag in g.entities} | {
            (2, tag) for tag in names
        }
        pieces = _fragment(followed, scale, join, warnings)
        names = {new: name for tag, name in names.items() for new in pieces[2, tag]}
        groups = _in_pieces(groups, pieces)

    faces, inside, measures, loose = _bodies(scale)
    if loose:
        warnings.append(f"{loose} faces belong to no solid, and are left out")
    if not has_face_groups:
        groups += numbered_groups(
            2, [(names.get(t, ""), [t]) for _, t in sorted(model.getEntities(2))]
        )
    return Solids(faces, inside, measures, groups, warnings, wishes, field)


def _bodies(
    scale: float,
) -> tuple[dict[int, list[int]], dict[int, list[Entity]], list[tuple[float, float]], int]:
    """Return the first three fields of `Solids`. Remove the faces of no solid, and count them."""
    model = quiet_gmsh().model
    volumes = [tag for _, tag in model.getEntities(3)]
    faces = {v: sorted({abs(t) for _, t in model.getBoundary([(3, v)], False)}) for v in volumes}
    inside = {v: list(model.mesh.getEmbedded(3, v)) for v in volumes}
    used = {tag for own in faces.values() for tag in own}
    used |= {tag for own in inside.values() for dim, tag in own if dim == 2}
    if loose := [entity for entity in model.getEntities(2) if entity[1] not in used]:
        model.removeEntities(loose, True)
    measures = [(scale**3 * volume, scale**2 * area) for volume, area in _measures(faces)]
    return faces, inside, measures, len(loose)


def imprinted(solids: Solids, tools: list[Entity], scale: float) -> Solids:
    """Divide the faces of the solids where some other faces lie on them. The groups follow."""
    followed = {(group.dim, tag) for group in solids.groups for tag in group.entities}
    pieces = _fragment(followed, scale, None, [], tools)
    faces, inside, measures, _ = _bodies(scale)
    groups = _in_pieces(solids.groups, pieces)
    return dataclasses.replace(solids, faces=faces, inside=inside, measures=measures, groups=groups)


def _in_pieces(groups: list[EntityGroup], pieces: dict[Entity, list[int]]) -> list[EntityGroup]:
    return [
        g._replace(entities=sorted({new for tag in g.entities for new in pieces[g.dim, tag]}))
        for g in groups
    ]


def _own_sizes(path: Path) -> tuple[Wishes | None, int | None]:
    """Return the sizes at the points of a model that has been written out, and its size field."""
    model = quiet_gmsh().model
    points = model.getEntities(0)
    sizes = model.mesh.getSizes(points)
    x = np.reshape([model.getValue(0, tag, []) for _, tag in points], (-1, 1, 3))[sizes > 0]
    field = re.search(r"Background Field = (\d+)", path.read_text())
    wishes = Wishes(x.repeat(2, axis=1), sizes[sizes > 0]) if len(x) else None
    return wishes, int(field[1]) if field else None


def _why_none(path: Path, scale: float) -> str:
    text = path.read_text("latin-1")
    if names := re.findall(r"DOCUMENT_FILE\s*\(\s*'([^']+)'", text):
        return (
            f": it is an assembly whose parts are in other files ({listing(sorted(set(names)))}). "
            "Put those beside it, or export the assembly as one file"
        )
    if not (rims := _rims()):
        return ""
    place = format_point(scale * box_of(1, rims[0]).mean(axis=0))
    return f": its surfaces are open along {len(rims)} edges, first near {place}. Try --join"


def _rims() -> list[int]:
    """Return the curves that only one face has, and that are neither its seam nor a pole."""
    model = quiet_gmsh().model
    uses = Counter(abs(t) for _, t in model.getBoundary(model.getEntities(2), False, False))
    size = np.ptp(box_of(-1, -1), axis=0).max() if uses else 0
    return [
        t for t, n in uses.items() if n == 1 and np.ptp(box_of(1, t), axis=0).max() > 1e-5 * size
    ]


def _measures(faces: dict[int, list[int]]) -> list[tuple[float, float]]:
    """Ask OpenCASCADE. gmsh's own kernel cannot tell, so its solids get a coarse mesh."""
    model = quiet_gmsh().model
    if len(model.occ.getEntities(3)) == len(faces):
        mass = model.occ.getMass
        return [(abs(mass(3, v)), sum(mass(2, tag) for tag in own)) for v, own in faces.items()]
    extent = np.ptp(box_of(-1, -1), axis=0).max()
    surfaces = mesh_surfaces(faces, Sizes(float(extent) / 10), 1)
    return [measure_solid(surfaces.x[surfaces.triangles(own)]) for own in faces.values()]


def _import(
    path: Path, kind: str, scale: float, join: float | None, warnings: list[str]
) -> dict[Entity, str]:
    """Import a file, and return the name of each entity, which may be empty."""
    model = quiet_gmsh().model
    copy = Path(tempfile.mkdtemp(), "part.step")
    painted = paint_names(path, copy) if kind == "step" else []
    try:
        model.occ.importShapes(str(copy if painted else path), False, kind)
    except Exception:
        raise MeshError(f"this is not a valid {kind.upper()} file, or it holds no shape") from None
    with gmsh_errors("make solids of it"):
        if model.occ.getEntities(2) and not model.occ.getEntities(3):
            _sew(scale, join, warnings)
        model.occ.synchronize()
    names = {e: name_of_colour(painted, e[0], model.getColor(*e)) for e in model.getEntities()}
    bodies = defaultdict(set)
    for volume in model.getEntities(3):
        bodies[_label(volume)].add(names[volume])
    for entity, own in names.items():
        # A product's name tells more than that of its body, unless it has several.
        label = _label(entity)
        if label and (not own or (entity[0] == 3 and len(bodies[label]) == 1)):
            names[entity] = label
    return names


def _sew(scale: float, join: float | None, warnings: list[str]) -> None:
    """Make solids of loose faces, as IGES has as a rule, with the least tolerance that serves."""
    model = quiet_gmsh().model
    model.occ.synchronize()
    size = float(np.linalg.norm(np.ptp(box_of(-1, -1), axis=0)))
    tolerances = [share * size for share in _SEWING] + ([join / scale] if join else [])
    for tolerance in tolerances:
        model.occ.healShapes([], tolerance, False, False, False, True, True)
        if model.occ.getEntities(3):
            if tolerance > tolerances[0] and not join:
                warnings.append(
                    f"its loose faces are sewn across gaps of up to {scale * tolerance:.1g}"
                )
            return


def _label(entity: Entity) -> str:
    """Return the last part of gmsh's label of an entity, unless a program has made that up."""
    label = quiet_gmsh().model.getEntityName(*entity).partition(" & ")[0]  # A material may follow.
    # Pro/ENGINEER's solids have a nameless link and a nameless body below their product.
    name = re.sub(r"/=>[^/]*/SOLID$", "", label).rpartition("/")[2].strip()
    return "" if re.fullmatch(MADE_UP, name) else name


def find_groups(groups: list[EntityGroup], key: GroupKey) -> list[EntityGroup]:
    """Return the groups of faces or of solids that a key stands for."""
    fitting = {(group.dim, group.tag): group for group in groups if group.dim > 1}
    found = matching_groups({own: group.name for own, group in fitting.items()}, key)
    if len(found) > 1:
        raise MeshError(f"two groups could take the size of {key}: write face:{key} or solid:{key}")
    if not found:
        names = [group.name or str(group.tag) for group in fitting.values()]
        raise MeshError(f"it has no group {key} of faces or solids, only {listing(names)}")
    return [fitting[dim, tag] for dim, tags in found.items() for tag in tags]


def numbered_groups(dim: int, parts: list[tuple[str, list[int]]]) -> list[EntityGroup]:
    """Give each part a group, from 1 on. A name that several have gets a further one for all."""
    by_name = defaultdict(list)
    for name, entities in parts:
        by_name[name].append(entities)
    groups = [
        EntityGroup(dim, tag, name if len(by_name[name]) == 1 else "", entities)
        for tag, (name, entities) in enumerate(parts, start=1)
    ]
    for name, lists in by_name.items():
        if name and len(lists) > 1:
            groups.append(
                EntityGroup(dim, len(groups) + 1, name, [e for own in lists for e in own])
            )
    return groups


def _fragment(
    followed: set[Entity],
    scale: float,
    join: float | None,
    warnings: list[str],
    tools: Sequence[Entity] = (),
) -> dict[Entity, list[int]]:
    """Cut the solids with each other, and return the numbers of the pieces of some entities."""
    model = quiet_gmsh().model
    volumes = model.getEntities(3)
    others = sorted(entity for entity in followed & set(model.occ.getEntities()) if entity[0] < 3)
    quiet_gmsh().option.setNumber("Geometry.ToleranceBoolean", (join or 0) / scale)
    with gmsh_errors("join its solids"):
        # OpenCASCADE forgets what becomes of a solid's own face, but not of a copy that lies on it.
        copies = [model.occ.copy([e])[0] if len(model.getAdjacencies(*e)[0]) else e for e in others]
        _, results = model.occ.fragment(volumes, [*copies, *tools])
        model.occ.synchronize()
    counts = Counter(piece for own in results[: len(volumes)] for piece in own)
    if shared := {piece for piece, count in counts.items() if count > 1}:
        which = [str(k) for k in range(1, len(volumes) + 1) if shared & {*results[k - 1]}]
        warnings.append(
            f"solids overlap in {len(shared)} places, whose cells are in the groups of both, and "
            f"take the value that is given last: the solids {listing(which)}"
        )
    by_solid = {
        k: [tag for _, tag in own] for k, own in enumerate(results[: len(volumes)], start=1)
    }
    advice = "if they should just touch, give --join a distance above that"
    warnings += describe([*gaps(by_solid)], "a gap insulates", scale, advice)
    warnings += describe([*slivers(by_solid)], "a sliver of overlap lies between", scale, advice)
    pieces = {entity: [entity[1]] for entity in followed}
    for entity, own in zip([*volumes, *others], results, strict=False):
        pieces[entity] = [tag for _, tag in own]
    return pieces
