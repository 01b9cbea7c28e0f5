"""The mesh of the faces, curves and points of gmsh's present model."""

import dataclasses
import time

import numpy as np

from basix_pyramid._arrays import set_keys
from basix_pyramid._errors import MeshError
from basix_pyramid._mesher.crossings import crossing_pairs
from basix_pyramid._mesher.sizes import SizeField, Sizes
from basix_pyramid._mesher.triangles import check_closed, sides_of
from basix_pyramid._messages import format_point, listing
from basix_pyramid._readers.gmsh_kinds import gmsh_errors, kind_of, node_count, quiet_gmsh
from basix_pyramid._readers.process import tell
from basix_pyramid._readers.tables import Labels
from basix_pyramid._types import Floats, Ints

#: An entity of gmsh: its dimension and its number.
type Entity = tuple[int, int]

SIMPLICES = ("point", "interval", "triangle")
#: gmsh's methods for faces, in the order in which they are tried: Frontal, and MeshAdapt.
_ALGORITHMS = (6, 1)
#: Triangles that cross are halved so many times, unless that has taken so many seconds.
_REFINEMENTS = 6
_PATIENCE = 15
#: A pinched edge belongs to a tip within this share of its face's size.
_TIP = 0.1
#: The options that a script may have set, and that would give other cells.
_OFF = "RecombineAll SubdivisionAlgorithm SecondOrderLinear SecondOrderIncomplete HighOrderOptimize"


@dataclasses.dataclass
class Surfaces:
    """Straight simplices, and the nodes that curve them.

    Attributes:
        x: The nodes.
        simplices: The simplices of each entity, as rows of vertices.
        curved: All triangles, with all their nodes, if their order is above 1.
        reference: Where those nodes lie in the reference triangle.
    """

    x: Floats
    simplices: dict[Entity, Ints]
    curved: Ints
    reference: Floats

    def triangles(self, faces: list[int]) -> Ints:
        """Return those of some faces."""
        return np.vstack([np.zeros((0, 3), np.int64), *(self.simplices[2, tag] for tag in faces)])


def mesh_surfaces(
    solids: dict[int, list[int]],
    sizes: Sizes,
    order: int,
    scale: float = 1.0,
    may_cross: bool = False,
) -> Surfaces:
    """Mesh all faces, given those of each solid. The result has the model's lengths times scale."""
    gmsh = quiet_gmsh()
    gmsh.option.setNumber("Mesh.ElementOrder", 1)
    for name in _OFF.split():
        gmsh.option.setNumber(f"Mesh.{name}", 0)
    entities = [entity for entity in gmsh.model.getEntities() if entity[0] < 3]
    field = SizeField(sizes, order)
    start = time.process_time()
    for attempt in range(_REFINEMENTS + 1):
        field.apply()
        surfaces = _generate(solids, entities, scale)
        corners, faces = _crossing(surfaces, {} if may_cross else solids)
        if not len(corners):
            break
        if attempt == _REFINEMENTS or time.process_time() - start > _PATIENCE:
            raise MeshError(
                f"its faces {listing(map(str, faces))} touch or cross near "
                f"{format_point(corners[0].mean(axis=0))}, even with finer triangles. Give the "
                "wall there a thickness, or if two solids should touch, try --join"
            )
        tell(f"refining {len(corners):,} triangles that cross")
        gmsh.model.mesh.clear([entity for entity in entities if entity[0]])
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        field.shrink(corners.mean(axis=1) / scale, longest / 2 / scale, 3 * (attempt + 1))
    # gmsh will not curve an edge that two curves have, as around a face that is a mere hair.
    owners: dict[frozenset[int], int] = {}
    for (dim, tag), edges in surfaces.simplices.items():
        if dim == len(edges) == 1 and owners.setdefault(frozenset(edges[0]), tag) != tag:
            gmsh.model.mesh.removeElements(1, tag)
    with gmsh_errors("curve its faces"):
        gmsh.model.mesh.setOrder(order)
    return _extract(entities, order, scale) if order > 1 else surfaces


def _generate(solids: dict[int, list[int]], entities: list[Entity], scale: float) -> Surfaces:
    gmsh = quiet_gmsh()
    for algorithm in _ALGORITHMS:
        gmsh.option.setNumber("Mesh.Algorithm", algorithm)
        try:
            with gmsh_errors("mesh its faces"):
                gmsh.model.mesh.generate(1)
                gmsh.model.mesh.generate(2)
            surfaces = _extract(entities, 1, scale)
            for faces in solids.values():
                check_closed(surfaces.x, surfaces.triangles(faces))
            return surfaces
        except MeshError:
            if algorithm == _ALGORITHMS[-1]:
                raise
    raise AssertionError


def _crossing(surfaces: Surfaces, solids: dict[int, list[int]]) -> tuple[Floats, list[int]]:
    """Return the corners of the triangles that cross another of their solid, and their faces."""
    corners: list[Floats] = [np.zeros((0, 3, 3))]
    culprits: set[int] = set()
    for faces in solids.values() if not is_flat() else ():
        triangles = surfaces.triangles(faces)
        owners = np.repeat(faces, [len(surfaces.simplices[2, tag]) for tag in faces])
        is_chord = np.isin(owners, [tag for tag in faces if not is_plane(tag)])
        rows = np.unique(crossing_pairs(surfaces.x, triangles, is_chord))
        corners.append(surfaces.x[triangles[rows]])
        culprits.update(owners[rows].tolist())
    return np.vstack(corners), sorted(culprits)


def _extract(entities: list[Entity], order: int, scale: float) -> Surfaces:
    model = quiet_gmsh().model
    labels, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    nodes = Labels(labels, "node")
    tables = {}
    for dim, shape in enumerate(SIMPLICES):
        kind = kind_of(shape, order)
        for entity in (entity for entity in entities if entity[0] == dim):
            listed = model.mesh.getElementsByType(kind, entity[1])[1]
            tables[entity] = nodes.indices(listed.reshape(-1, node_count(kind)), "an element")
    reference = model.mesh.getElementProperties(kind)[4].reshape(-1, 2)
    x = scale * x.reshape(-1, 3)
    merged = _merge_tips(x, tables)
    curved = np.vstack([table for (dim, _), table in tables.items() if dim == 2])
    curved = curved[(merged[curved[:, :3]] == curved[:, :3]).all(axis=1) & (order > 1)]
    simplices = {(dim, tag): table[:, : dim + 1] for (dim, tag), table in tables.items()}
    for entity, own in simplices.items() if (merged != np.arange(len(x))).any() else ():
        # What a merged tip has collapsed goes, and so do two triangles that it has made one.
        corners = merged[own]
        _, kinds, copies = np.unique(set_keys(corners), return_inverse=True, return_counts=True)
        is_alone = (copies[kinds] == 1) | (entity[0] < 2)
        simplices[entity] = corners[(np.diff(np.sort(corners)) > 0).all(axis=1) & is_alone]
    return Surfaces(x, simplices, curved, reference)


def _merge_tips(x: Floats, tables: dict[Entity, Ints]) -> Ints:
    """Return the node that stands for each. Those near the tip of a cone all become that tip.

    There the cone is narrower than the least triangle, and some edges have four triangles.
    """
    merged = np.arange(len(x))
    points = np.concatenate([merged[:0], *(t.ravel() for (dim, _), t in tables.items() if not dim)])
    for triangles in (table[:, :3] for (dim, _), table in tables.items() if dim == 2):
        sides = sides_of(triangles)
        keys = np.sort(sides.min(axis=1) * len(x) + sides.max(axis=1))
        if not len(pinched := np.column_stack(np.divmod(keys[2:][keys[2:] == keys[:-2]], len(x)))):
            continue
        nodes = np.unique(triangles)
        tips = np.intersect1d(nodes, points)
        for edge in pinched if len(tips) else ():
            distances = np.linalg.norm(x[tips, None] - x[edge], axis=2).max(axis=1)
            tip, reach = tips[distances.argmin()], distances.min()
            close = nodes[np.linalg.norm(x[nodes] - x[tip], axis=1) <= reach]
            if reach < _TIP * np.linalg.norm(np.ptp(x[nodes], axis=0)):
                merged[close] = tip
    return merged


def is_flat() -> bool:
    """Return whether all faces of the model are planes."""
    return all(is_plane(tag) for _, tag in quiet_gmsh().model.getEntities(2))


def is_plane(face: int) -> bool:
    return bool(quiet_gmsh().model.getType(2, face) == "Plane")
