"""Filling a solid with tetrahedra, around its core."""

import numpy as np

from basix_pyramid._arrays import fingerprints, joined_by_rows, rows_by_value, set_keys
from basix_pyramid._errors import MeshError
from basix_pyramid._mesher.crossings import crossing_pairs
from basix_pyramid._mesher.surfaces import SIMPLICES
from basix_pyramid._mesher.triangles import encloses, nest, sides_of
from basix_pyramid._messages import format_point
from basix_pyramid._readers.gmsh_kinds import gmsh_errors, kind_of, quiet_gmsh
from basix_pyramid._types import Floats, Ints

#: gmsh's methods for volumes.
HXT = 10
DELAUNAY = 1


def fill(
    x: Floats,
    walls: list[Ints],
    inside: list[Ints],
    size: float,
    algorithm: int,
    is_bulky: bool = False,
) -> tuple[Floats, Ints]:
    """Return the new nodes and the tetrahedra between some surfaces, in a model of their own.

    Args:
        x: The nodes so far. The new ones are numbered on from them.
        walls: The triangles of the solid's surface, and of the core's skin.
        inside: Triangles, lines and points that must be part of the mesh too.
        size: The greatest size of a tetrahedron.
        algorithm: gmsh's.
        is_bulky: Whether most of the solid is its core.
    """
    walls = _shells(np.vstack(walls))
    gmsh = quiet_gmsh()
    model = gmsh.model
    gmsh.clear()
    used = np.unique(np.concatenate([table.ravel() for table in walls + inside]))
    # gmsh's tolerances are absolute here and there, so it gets a solid of size 1 at the origin.
    origin = x[used].mean(axis=0)
    unit = np.ptp(x[used], axis=0).max()
    tags = {}
    placed = np.zeros(len(used), bool)
    for table in sorted(walls + inside, key=lambda table: table.shape[1]):
        dim = table.shape[1] - 1
        tags[id(table)] = tag = model.addDiscreteEntity(dim)
        local = used.searchsorted(table)
        own = np.unique(local[~placed[local]])
        placed[own] = True
        model.mesh.addNodes(dim, tag, own + 1, ((x[used[own]] - origin) / unit).ravel())
        model.mesh.addElementsByType(tag, kind_of(SIMPLICES[dim], 1), [], local.ravel() + 1)
    regions = [[walls[k] for k in own] for own in nest([x[wall] for wall in walls])]
    volumes = [
        model.geo.addVolume([model.geo.addSurfaceLoop([tags[id(wall)]]) for wall in own])
        for own in regions
    ]
    model.geo.synchronize()
    for table in inside:
        point = x[table[0]].mean(axis=0)
        holds = [sum(encloses(x[wall], point) for wall in own) % 2 for own in regions]
        model.mesh.embed(table.shape[1] - 1, [tags[id(table)]], 3, volumes[np.argmax(holds)])
    options = {"MeshSizeMax": size / unit, "MeshSizeMin": 0, "MeshSizeFromCurvature": 0}
    options |= {"MeshSizeExtendFromBoundary": 1, "Algorithm3D": algorithm, "Renumber": 0}
    for name, value in {**options, "Optimize": 1, "OptimizeNetgen": 0, "ElementOrder": 1}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    # After an error that it raises, gmsh meshes nothing more. `_check_fit` sees any failure.
    gmsh.option.setNumber("General.AbortOnError", 0)
    with gmsh_errors("fill it with tetrahedra"):
        # HXT's own optimiser takes minutes over the cells of a thin wall, so it gets the flat ones.
        gmsh.option.setNumber("Mesh.OptimizeThreshold", 0.3 if is_bulky else 1e-3)
        model.mesh.generate(3)
        gmsh.option.setNumber("Mesh.OptimizeThreshold", 0.3)
        model.mesh.optimize()
    gmsh.option.setNumber("General.AbortOnError", 2)
    labels, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    corners = model.mesh.getElementsByType(kind_of("tetrahedron", 1))[1].astype(np.int64) - 1

    is_new = labels > len(used)
    numbers = np.zeros(int(labels.max()), np.int64)
    numbers[: len(used)] = used
    numbers[labels[is_new] - 1] = len(x) + np.arange(is_new.sum())
    tetrahedra = numbers[corners].reshape(-1, 4)
    _check_fit(x, tetrahedra, np.vstack(walls))
    new = origin + unit * coordinates.reshape(-1, 3)[is_new]
    if algorithm == HXT and _has_flat_cell(np.vstack([x, new])[tetrahedra]):
        raise MeshError("gmsh could not fill it without flat tetrahedra")
    return new, tetrahedra


def _has_flat_cell(corners: Floats) -> bool:
    edges = corners[:, 1:] - corners[:, :1]
    return bool((np.linalg.det(edges) < 1e-9 * np.linalg.norm(edges, axis=2).prod(axis=1)).any())


def nodes_of_field(volumes: list[int], size: float) -> dict[int, Floats]:
    """Return the inner nodes of each solid where the model's own field is below a size.

    gmsh cannot be asked for a field's values, so it meshes the solids.
    """
    gmsh = quiet_gmsh()
    mesh = gmsh.model.mesh
    gmsh.option.setNumber("Mesh.Algorithm3D", DELAUNAY)
    with gmsh_errors("follow the model's size field"):
        mesh.setOrder(1)
        mesh.generate(3)
    result = {}
    for volume in volumes:
        cells, corners = mesh.getElementsByType(kind_of("tetrahedron", 1), volume)
        is_small = mesh.getElementQualities(cells, "maxEdge") < 1.2 * size  # Others have 1.5.
        labels, x, _ = mesh.getNodes(3, volume)
        result[volume] = x.reshape(-1, 3)[np.isin(labels, corners.reshape(-1, 4)[is_small])]
    return result


def _shells(triangles: Ints) -> list[Ints]:
    """Split triangles into the closed surfaces that gmsh wants. Two may share a vertex."""
    edges = np.unique(set_keys(sides_of(triangles)), return_inverse=True)[1].reshape(-1, 3)
    labels = joined_by_rows(edges.size, [edges])[edges[:, 0]]
    return [triangles[rows] for _, rows in rows_by_value(labels)]


def _check_fit(x: Floats, tetrahedra: Ints, walls: Ints) -> None:
    """Refuse tetrahedra whose outer faces are not the walls: gmsh may change those in silence."""
    keys = fingerprints(tetrahedra)
    faces, copies = np.unique(keys.sum(axis=1, keepdims=True) - keys, return_counts=True)
    wanted = fingerprints(walls).sum(axis=1)
    if not np.array_equal(faces[copies == 1], np.sort(wanted)):
        raise MeshError(
            f"gmsh could not fill it with tetrahedra{_where_touching(x, walls)}: "
            "give the wall there a thickness, or try another size"
        )


def _where_touching(x: Floats, walls: Ints) -> str:
    """Name a place where triangles touch, if any do: there they cross once the nodes are shaken."""
    rng = np.random.default_rng(0)
    for _ in range(12):
        shaken = x + 1e-5 * np.ptp(x, axis=0).max() * rng.normal(size=x.shape)
        if len(pairs := crossing_pairs(shaken, walls, np.ones(len(walls), bool))):
            smallest = min(x[walls[pairs[0]]], key=lambda corners: np.ptp(corners, axis=0).max())
            return f", for faces that touch near {format_point(smallest.mean(axis=0))}"
    return ", as happens where faces nearly touch"
