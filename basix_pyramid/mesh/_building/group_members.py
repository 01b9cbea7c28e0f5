"""Finding the members of groups among the entities of the cells."""

import warnings

import numpy as np

from basix_pyramid._arrays import ragged_range, set_keys
from basix_pyramid._messages import format_point, listing
from basix_pyramid._types import Ints
from basix_pyramid.elements._internal import padded_sub_entities
from basix_pyramid.mesh._building.serial import Group, SerialMesh

#: For each cell type, an array of (cell, local entity) pairs.
type Incidences = list[Ints]

#: What the points, lines and faces of a file that are no part of a cell are likely to be.
_STRAYS = ("reference points", "beams", "shells")


def find_groups(mesh: SerialMesh) -> list[Incidences]:
    """Return the incidences of each group, and warn of the elements that belong to no cell."""
    groups = [*mesh.groups, *mesh.loose]
    # A part has hundreds of small groups, and most cells are near none.
    near = {dim: _near(mesh, [g for g in groups if g.dim == dim], dim) for dim in range(3)}
    found = [_find(mesh, group, near.get(group.dim, [])) for group in groups]
    for dim, likely in enumerate(_STRAYS):
        strays = [
            (g, lost)
            for g, (_, lost) in zip(groups, found, strict=True)
            if g.dim == dim and len(lost)
        ]
        if strays:
            owners = listing(
                f"group {group}" if group.tag >= 0 else "no group" for group, _ in strays
            )
            lost = sum(len(rows) for _, rows in strays)
            total = sum(len(group.members) for group, _ in strays)
            warnings.warn(
                f"{lost} of the {total} elements of {owners} belong to no cell and are left out, "
                f"first at {format_point(mesh.x[strays[0][1][0, 0]])}: they are {likely}, or else "
                "a volume is missing from the file",
                stacklevel=2,
            )
    return [incidences for incidences, _ in found[: len(mesh.groups)]]


def _near(mesh: SerialMesh, groups: list[Group], dim: int) -> list[tuple[Ints, Ints]]:
    """Return the incidences whose vertices are all in some groups, sorted by key, and the keys."""
    in_groups = np.zeros(len(mesh.x), bool)
    for group in groups:
        in_groups[group.members] = True
    result = []
    for cell, vertices in mesh.vertices.items() if groups else ():
        local = padded_sub_entities(cell, dim)
        flags = in_groups[vertices]
        near = np.flatnonzero(flags.any(axis=1))
        which, entities = np.nonzero(flags[near][:, local].all(axis=2))
        keys = set_keys(vertices[near[which, None], local[entities]])
        order = np.argsort(keys)
        result.append((np.column_stack([near[which], entities])[order], keys[order]))
    return result


def _find(mesh: SerialMesh, group: Group, near: list[tuple[Ints, Ints]]) -> tuple[Incidences, Ints]:
    """Find the members of a group as entities of cells. Also return those that are none."""
    if group.dim == 3:
        rows = [group.members - mesh.offsets[cell] for cell in mesh.cells]
        rows = [r[(r >= 0) & (r < len(n))] for r, n in zip(rows, mesh.cells.values(), strict=True)]
        return [np.column_stack([r, np.zeros_like(r)]) for r in rows], group.members[:0]
    keys = set_keys(group.members)
    unmatched = np.ones(len(keys), bool)
    result = []
    for incidences, candidates in near:
        starts, ends = (candidates.searchsorted(keys, side) for side in ("left", "right"))
        counts = ends - starts
        unmatched &= counts == 0
        rows_of_keys, steps = ragged_range(counts)
        own = incidences[np.unique(starts[rows_of_keys] + steps)]
        result.append(own[np.lexsort(own.T[::-1])])
    return result, group.members[unmatched]
