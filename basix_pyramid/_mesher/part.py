"""The steps from a part to straight cells."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._mesher.contacts import box_of
from basix_pyramid._mesher.core import NO_CORE, find_core
from basix_pyramid._mesher.reference_surface import ReferenceSurface, create_reference_surface
from basix_pyramid._mesher.shell import DELAUNAY, fill, nodes_of_field
from basix_pyramid._mesher.sizes import Sizes
from basix_pyramid._mesher.solids import Solids, find_groups, load_solids
from basix_pyramid._mesher.stl import load_stl
from basix_pyramid._mesher.surfaces import SIMPLICES, Entity, is_flat, mesh_surfaces
from basix_pyramid._mesher.units import UNITS, choose_unit
from basix_pyramid._mesher.walls import with_matching_walls
from basix_pyramid._periods import Periods
from basix_pyramid._readers.includes import files_read
from basix_pyramid._readers.process import tell
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._types import Floats, Ints

#: The default size is this share of the mean wall, as far as that gives a number of cells in this
#: range, beside those that small features add.
_SHARE_OF_WALL = 0.55
_DEFAULT_CELLS = (4_000, 20_000)
#: A periodic cell gets at least so many from wall to wall.
_ACROSS = 4
#: The measured tetrahedra in a volume of 1, and cells of the shell on an area of 1, at size 1.
_TETRAHEDRA_PER_VOLUME = 4.5
_SHELL_PER_AREA = 8.0


class Request(NamedTuple):
    """What to make of a part.

    Attributes:
        size: The size of the cells, or None for one that suits the part.
        order: The order of the geometry.
        keeps_order: Whether to have that order even if all faces are planes.
        hybrid: Whether solids get cores.
        algorithm: gmsh's for tetrahedra.
        unit: The unit of the result, or None for the default.
        join: The distance within which faces are taken to touch, or None.
        group_sizes: The sizes on some groups of faces or of solids.
        coarseness: A factor on the default size.
        finer: Rows of a point and a size there.
        with_deviations: Whether to return a `ReferenceSurface`, to measure them against.
        periods: The periods whose walls must match, or None.
        is_report: Whether the mesh is only described, so that an ambiguous unit is no error.
    """

    size: float | None
    order: int
    keeps_order: bool
    hybrid: bool
    algorithm: int
    unit: str | None
    join: float | None
    group_sizes: dict[str | int, float]
    coarseness: float = 1.0
    finer: Floats = np.zeros((0, 4))
    with_deviations: bool = False
    periods: Periods | None = None
    is_report: bool = False


class Plan(NamedTuple):
    """What is told ahead of the work: the size, the order, and roughly the cells there will be."""

    size: float
    order: int
    tetrahedra: float
    hexahedra: float


class MeshedPart(NamedTuple):
    """Straight cells, the triangles that curve them, as in `Surfaces`, and a finer surface."""

    plan: Plan
    raw: RawMesh
    curved: Ints
    reference: Floats
    unit: str | None
    reference_surface: ReferenceSurface | None


def load(
    path: Path, unit: str | None, join: float | None, is_report: bool
) -> tuple[Solids, str | None, float]:
    """Give gmsh a part. Return its solids, its unit, and the factor from gmsh's lengths to that.

    With `is_report`, an ambiguous unit is a warning, and no error.
    """
    tell(f"reading {path.name}")
    warnings: list[str] = []
    unit = choose_unit(path, unit, warnings if is_report else None)
    scale = 1 / UNITS[unit] if unit else 1.0
    if path.suffix.lower() != ".stl":
        solids = load_solids(path, scale, join)
    elif join is None:
        solids = load_stl(path)
    else:
        raise MeshError("the bodies of an STL file are joined only where they touch or overlap")
    if not sum(volume for volume, _ in solids.measures) > 0:
        raise MeshError("it encloses no volume")
    solids.warnings[:0] = warnings
    return solids, unit, scale


def mesh_part(path: Path, request: Request) -> MeshedPart:
    """Mesh the solids of a file. It tells its stages, and its `Plan`."""
    solids, unit, scale = load(path, request.unit, request.join, request.is_report)
    period = math.inf
    if request.periods is not None:
        solids, period = with_matching_walls(solids, request.periods, scale)
    size = request.size or min(default_size(solids, request.coarseness), period / _ACROSS)
    in_solid, on_face = _sizes_of_groups(solids, request.group_sizes, size)
    order = request.order if request.keeps_order or not is_flat() else 1
    counts = _counts(solids, np.array([*in_solid.values()]), request.hybrid)
    # A face's box bounds its area, near enough to refuse a size that cannot fit in memory.
    on_fine_faces = sum(
        3.4 * np.sort(np.ptp(box_of(2, face), axis=0))[1:].prod() * (scale / own) ** 2
        for face, own in on_face.items()
        if own < min(in_solid.values())
    )
    tell(plan := Plan(size, order, counts[0] + float(on_fine_faces), counts[1]))
    tell(f"meshing the faces, with size {plan.size:g}")
    by_face = {tag: own / scale for tag, own in on_face.items()}
    sizes = Sizes(plan.size / scale, by_face, solids.wishes, solids.field, request.finer / scale)
    surfaces = mesh_surfaces(solids.faces, sizes, plan.order, scale)
    raw = RawMesh(surfaces.x, warnings=solids.warnings, files=[path, *files_read])
    is_measured = request.with_deviations and not is_flat()
    reference_surface = create_reference_surface(order, scale) if is_measured else None
    wanted = {} if solids.field is None else nodes_of_field([*solids.faces], size / scale)
    ids: dict[Entity, Ints] = {}
    for number, tag in enumerate(solids.faces, start=1):
        tell(f"meshing solid {number} of {len(solids.faces)}")
        boundary = surfaces.triangles(solids.faces[tag])
        inside = [
            table for entity in solids.inside[tag] if len(table := surfaces.simplices[entity])
        ]
        if len(wanted.get(tag, ())):
            inside.append(raw.add_nodes(scale * wanted[tag])[:, None])
        core = NO_CORE
        if request.hybrid:
            core = find_core(raw.x[boundary], [raw.x[table] for table in inside], in_solid[tag])
        numbers = raw.add_nodes(core.x)
        walls = [boundary, numbers[core.skin]][: 1 + bool(len(core.skin))]
        is_bulky = len(core.hexahedra) > len(boundary)
        try:
            x, tetrahedra = fill(raw.x, walls, inside, in_solid[tag], request.algorithm, is_bulky)
        except MeshError:  # The slower of gmsh's methods copes with some surfaces that HXT cannot.
            x, tetrahedra = fill(raw.x, walls, inside, in_solid[tag], DELAUNAY)
        raw.add_nodes(x)
        cells = {
            "tetrahedron": tetrahedra,
            "pyramid": numbers[core.pyramids],
            "hexahedron": numbers[core.hexahedra],
        }
        ids[3, tag] = np.concatenate([raw.add(shape, table) for shape, table in cells.items()])
    for dim, tag, name, entities in solids.groups:
        for entity in entities if dim < 3 else ():
            if (dim, entity) not in ids and (dim, entity) in surfaces.simplices:
                ids[dim, entity] = raw.add(SIMPLICES[dim], surfaces.simplices[dim, entity])
        members = [ids[dim, entity] for entity in entities if (dim, entity) in ids]
        raw.add_group(name, np.concatenate([np.zeros(0, np.int64), *members]), tag)
    return MeshedPart(plan, raw, surfaces.curved, surfaces.reference, unit, reference_surface)


def _sizes_of_groups(
    solids: Solids, given: dict[str | int, float], size: float
) -> tuple[dict[int, float], dict[int, float]]:
    """Return the size in each solid, and on each face. A face with none takes its solids' least."""
    found: dict[int, dict[int, float]] = {2: {}, 3: {}}
    for key, own in given.items():
        for group in find_groups(solids.groups, key):
            found[group.dim] |= dict.fromkeys(group.entities, own)
    in_solid = {tag: found[3].get(tag, size) for tag in solids.faces}
    coarsest_first = sorted(in_solid, key=lambda tag: -in_solid[tag])
    on_face = {face: in_solid[tag] for tag in coarsest_first for face in solids.faces[tag]}
    return in_solid, on_face | found[2]


def _counts(solids: Solids, sizes: float | Floats, hybrid: bool = True) -> tuple[float, float]:
    """Return about how many tetrahedra and hexahedra the size in each solid gives."""
    volumes, areas = np.transpose(solids.measures)
    shells = np.minimum(volumes, areas * sizes) if hybrid else volumes
    tetrahedra = (_SHELL_PER_AREA if hybrid else _TETRAHEDRA_PER_VOLUME) * shells / sizes**3
    # A thin solid still has three tetrahedra for each pair of triangles.
    tetrahedra = np.maximum(tetrahedra, 3.4 * areas / sizes**2)
    return float(tetrahedra.sum()), float(((volumes - shells) / sizes**3).sum())


def default_size(solids: Solids, factor: float = 1.0) -> float:
    """Return a size that suits some solids, with two digits."""
    volume, area = np.sum(solids.measures, axis=0)
    wanted = _SHARE_OF_WALL * 2 * volume / area
    size = math.sqrt(area)
    while sum(_counts(solids, size)) < _DEFAULT_CELLS[int(size > wanted)]:
        size *= 0.98
    return float(f"{factor * size:.2g}")
