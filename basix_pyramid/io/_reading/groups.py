"""From a file's sets of elements to the groups of a mesh, each of one dimension."""

import numpy as np

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._errors import MeshError
from basix_pyramid._messages import listing
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import dimension
from basix_pyramid._types import Ints
from basix_pyramid.elements._internal import num_vertices
from basix_pyramid.mesh._internal import Group, SerialMesh


def add_groups(mesh: SerialMesh, raw: RawMesh, cell_ids: Ints) -> list[str]:
    """Give a mesh its groups, and return the names of the sets that have no members.

    Args:
        mesh: The mesh.
        raw: What was read.
        cell_ids: The id in `raw` of each cell of the mesh.
    """
    dims, rows, corners = _entities(raw, cell_ids)
    is_inner = np.zeros(len(mesh.x), bool)
    for cell, table in mesh.cells.items():
        is_inner[table[:, num_vertices(cell) :]] = True
    for cell, table in mesh.cells.items() if is_inner.any() else ():
        is_inner[table[:, : num_vertices(cell)]] = False  # As where cells of two orders meet.
    without_vertices = []
    in_no_group = dims >= 0
    taken: set[tuple[int, int]] = set()
    highest = max((tag or 0 for _, tag, _ in raw.groups if (tag or 0) < 2**30), default=0)
    empty = []
    for name, given, ids in raw.groups:
        if given is not None and not 0 <= given < 2**31:
            raise MeshError(f"the group number {given} is out of range")
        ids = ids[dims[ids] >= 0]
        in_no_group[ids] = False
        parts = list(rows_by_value(dims[ids]))
        if not parts:
            empty.append(name or str(given))
            continue
        tag = given
        if tag is None or any((dim, tag) in taken for dim, _ in parts):
            tag = highest = highest + 1
        for dim, own in parts:
            taken.add((dim, tag))
            members = rows[ids[own]] if dim == 3 else corners[dim][rows[ids[own]]]
            if dim == 0:  # A set of nodes has those on edges and faces too.
                members = members[~is_inner[members[:, 0]]]
                without_vertices += [name or str(tag)] * (len(parts) == 1 and not len(members))
            # A set that has lost its number to another keeps it as its name.
            label = name or ("" if given in (None, tag) else f"{given} (again)")
            mesh.groups.append(Group(dim, tag, label, members))
    if without_vertices:
        raw.warnings.append(
            f"these groups are empty, since their nodes are no corners: {listing(without_vertices)}"
        )
    mesh.groups.sort(key=lambda group: (group.dim, group.tag))
    for dim in (1, 2):
        if len(loose := np.flatnonzero(in_no_group & (dims == dim))):
            mesh.loose.append(Group(dim, -1, "", corners[dim][rows[loose]]))
    return empty


def _entities(raw: RawMesh, cell_ids: Ints) -> tuple[Ints, Ints, list[Ints]]:
    """Return the dimension of each id, or -1; its cell or its row; and the rows of each dimension.

    Those rows have the corners of points, edges and faces. A triangle repeats its last.
    """
    dims = np.full(raw.num_ids, -1, np.int8)
    rows = np.zeros(raw.num_ids, np.int64)
    dims[cell_ids] = 3
    rows[cell_ids] = np.arange(len(cell_ids))
    corners: list[Ints] = []
    for dim in range(3):
        blocks = [e for e in raw.elements if dimension(e.shape) == dim]
        tables = [e.nodes[:, np.minimum(range(2**dim), e.nodes.shape[1] - 1)] for e in blocks]
        table = np.vstack([np.zeros((0, 2**dim), np.int64), *tables])
        ids = np.concatenate([cell_ids[:0], *(e.ids for e in blocks)])
        distinct = 1 + np.count_nonzero(np.diff(np.sort(table, axis=1), axis=1), axis=1)
        dims[ids[distinct > dim]] = dim  # A face at an axis has no area.
        rows[ids] = np.arange(len(ids))
        corners.append(table)
    return dims, rows, corners
