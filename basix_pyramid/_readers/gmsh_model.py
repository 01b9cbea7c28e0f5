"""The mesh of a live gmsh model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from basix_pyramid._readers.gmsh_kinds import KINDS, is_curved_cell, node_count
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.tables import Labels
from basix_pyramid._types import Floats, Ints

#: `gmsh.model`, which is a class that is used as a module.
type Model = Any


def extract(
    model: Model, find_references: Callable[[list[int]], dict[int, Floats | None]]
) -> RawMesh:
    """Copy out all volume elements, and the other elements that are in a physical group.

    Args:
        model: The model.
        find_references: Gives `gmsh_kinds.references`, which needs a session to itself.
    """
    labels, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    raw = RawMesh(np.reshape(coordinates, (-1, 3)))
    nodes = Labels(labels, "node")
    kinds = []
    members: dict[tuple[int, int], list[Ints]] = {}
    for dim, entity in model.getEntities():
        tags = {abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dim, entity)}
        if dim == 3 or tags:
            for kind, _, table in zip(*model.mesh.getElements(dim, entity), strict=True):
                rows = table.reshape(-1, node_count(int(kind)))
                if len(rows):
                    kinds.append(int(kind))
                    ids = raw.add(KINDS[kind].shape, nodes.indices(rows, "an element"))
                    for tag in tags:
                        members.setdefault((dim, tag), []).append(ids)
    for (dim, tag), parts in sorted(members.items()):
        raw.add_group(model.getPhysicalName(dim, tag).strip(), np.concatenate(parts), tag)
    if curved := sorted(filter(is_curved_cell, set(kinds))):
        found = find_references(curved)
        pairs = zip(raw.elements, kinds, strict=True)
        raw.elements = [elements._replace(reference=found.get(kind)) for elements, kind in pairs]
    return raw
