"""From a whole mesh on one rank to a distributed mesh with tags."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from basix import CellType

from basix_pyramid._backend import cpp
from basix_pyramid._backend.cpp import Partitioner
from basix_pyramid._backend.index_maps import shared_any
from basix_pyramid._backend.lifetimes import lasting_comm
from basix_pyramid._backend.parallel import on_root
from basix_pyramid._types import Ints
from basix_pyramid.elements._internal import num_vertices
from basix_pyramid.mesh._building.checks import checked
from basix_pyramid.mesh._building.group_members import Incidences, find_groups
from basix_pyramid.mesh._building.partition import partitioner_for
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._core.coordinate_maps import coordinate_element
from basix_pyramid.mesh._core.entities import MeshTags
from basix_pyramid.mesh._core.geometry import Geometry, geometry_of
from basix_pyramid.mesh._core.mesh import Mesh
from basix_pyramid.mesh._core.mesh_data import MeshData, PhysicalGroup
from basix_pyramid.mesh._core.topology import cell_entities, entity_mask

#: The measured peak of checking and partitioning a mesh, on the rank that has all of it.
BYTES_TO_CREATE_A_CELL = 410


def distribute(
    comm: MPI.Comm,
    produce: Callable[[], SerialMesh],
    root: int = 0,
    partitioner: Partitioner | None = None,
    check: Callable[[SerialMesh], SerialMesh] = checked,
) -> MeshData:
    """Produce and check a mesh on one rank, and share it out."""
    comm = lasting_comm(comm)

    def prepare() -> tuple[SerialMesh, list[Incidences]]:
        serial = check(produce())
        return serial, find_groups(serial)

    serial, incidences = on_root(comm, prepare, root) or (SerialMesh(np.zeros((0, 3)), {}), [])
    headers = [(group.dim, group.tag, group.name) for group in serial.groups]
    names = [c.name for c in serial.cells]
    starts = list(serial.offsets.values())
    facts = names, starts, serial.degree, serial.leaders is not None, headers
    names, starts, degree, is_periodic, headers = comm.bcast(facts, root)
    cells = [CellType[name] for name in names]

    # DOLFINx gets the vertices alone, since it cannot orient the nodes of curved pyramids.
    vertices = {c: serial.vertices.get(c, np.zeros((0, num_vertices(c)), int)) for c in cells}
    vertices = {cell: serial.identified(nodes) for cell, nodes in vertices.items()}
    straight = cpp.partition(comm, vertices, serial.x, partitioner or partitioner_for(comm))
    original = cpp.original_cells(straight, comm.size > 1 or bool(partitioner))
    wanted = comm.gather(original, root)

    geometry = geometry_of(straight, 1)
    if degree > 1 or is_periodic:
        geometry = comm.scatter(wanted and [_share_nodes(serial, rows) for rows in wanted], root)
    elements = [coordinate_element(cell, degree) for cell in cells]
    owned = [index_map.size_local for index_map in straight.topology.index_maps(3)]
    runs = [np.split(r + start, [n]) for r, start, n in zip(original, starts, owned, strict=True)]
    numbers = np.concatenate([run[is_ghost] for is_ghost in (0, 1) for run in runs])
    mesh = Mesh(straight, elements, geometry, original_cells=numbers)
    mesh.topology.is_periodic = is_periodic
    shares = wanted and [_share_incidences(serial, incidences, rows) for rows in wanted]
    return _with_groups(mesh, headers, comm.scatter(shares, root))


def _share_nodes(mesh: SerialMesh, wanted: list[Ints]) -> Geometry:
    tables = [nodes[rows] for nodes, rows in zip(mesh.cells.values(), wanted, strict=True)]
    is_used = np.zeros(len(mesh.x), bool)
    for table in tables:
        is_used[table] = True
    numbers = is_used.cumsum(dtype=np.int32) - 1
    dofmaps: list[Ints] = [numbers.take(table) for table in tables]
    used = np.flatnonzero(is_used)
    return Geometry(mesh.x[used], dofmaps, mesh.degree, used)


def _share_incidences(
    mesh: SerialMesh, groups: list[Incidences], wanted: list[Ints]
) -> list[Incidences]:
    result: list[Incidences] = [[] for _ in groups]
    for block, (nodes, rows) in enumerate(zip(mesh.cells.values(), wanted, strict=True)):
        local = np.full(len(nodes), -1)
        local[rows] = np.arange(len(rows))
        for share, group in zip(result, groups, strict=True):
            pairs = np.column_stack([local[group[block][:, 0]], group[block][:, 1]])
            share.append(pairs[pairs[:, 0] >= 0])
    return result


def _with_groups(
    mesh: Mesh, headers: list[tuple[int, int, str]], groups: list[Incidences]
) -> MeshData:
    topology = mesh.topology
    indices: dict[int, list[Ints]] = {}
    values: dict[int, list[Ints]] = {}
    for (dim, tag, _), group in zip(headers, groups, strict=True):
        pairs = zip(cell_entities(topology, dim), group, strict=True)
        marked = entity_mask(
            topology, dim, np.concatenate([table[*rows.T] for table, rows in pairs])
        )
        entities = np.flatnonzero(shared_any(topology.index_map(dim), marked))
        indices.setdefault(dim, []).append(entities)
        values.setdefault(dim, []).append(np.full(len(entities), tag, np.int32))
    cells, facets, ridges, peaks = (
        MeshTags(topology, dim, np.concatenate(indices[dim]), np.concatenate(values[dim]))
        if dim in indices
        else None
        for dim in (3, 2, 1, 0)
    )
    named: dict[str, PhysicalGroup] = {}
    for dim, tag, name in sorted(headers, key=lambda header: (-header[0], header[1])):
        if name:
            named[f"{name} ({dim}, {tag})" if name in named else name] = PhysicalGroup(dim, tag)
    return MeshData(mesh, cells, facets, ridges, peaks, named)
