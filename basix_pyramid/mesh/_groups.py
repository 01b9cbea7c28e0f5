"""Physical groups: by name or by number, and put together on the first rank."""

import re
from collections.abc import Mapping

import numpy as np
from ufl.core.expr import Expr

from basix_pyramid._errors import InputError
from basix_pyramid._group_keys import PREFIXES, GroupKey, key_text, matching_groups, matching_items
from basix_pyramid._messages import ENTITY_KINDS
from basix_pyramid._types import Bools, Ints
from basix_pyramid.mesh._building.gather import Whole
from basix_pyramid.mesh._building.serial import Group, SerialMesh
from basix_pyramid.mesh._core.entities import MeshTags, tagged
from basix_pyramid.mesh._core.mesh import as_mesh
from basix_pyramid.mesh._core.mesh_data import MeshData, PhysicalGroup, list_groups
from basix_pyramid.mesh._core.topology import (
    entity_mask,
    entity_vertices,
    exterior_mask,
    sum_at_facets,
)
from basix_pyramid.mesh._summary import smallest_groups


class Groups:
    """Looks up the groups of a mesh. Collective."""

    def __init__(self, data: MeshData) -> None:
        self._mesh = as_mesh(data.mesh)
        self._tags = (data.peak_tags, data.ridge_tags, data.facet_tags, data.cell_tags)
        self.arrays: Mapping[str, Expr] = getattr(data, "functions", {})
        self.names = {(group.dim, group.tag): group.name for group in list_groups(data)}
        self._data = data

    def members(self, dim: int, tag: int) -> Bools:
        """Return which entities are in a group."""
        return tagged(self._mesh, self._tags[dim], dim, tag)

    def cells(self, key: GroupKey) -> Bools:
        """Return the cells of a group."""
        return self.first_kind(key, 3)[1]

    def any_kind(self, key: GroupKey, highest: int = 3) -> tuple[int, Bools]:
        """Return the dimension, up to `highest`, and the members of a group that is unambiguous."""
        dim, members = self.first_kind(key, *range(highest, -1, -1))
        if others := matching_groups(self.names, key).keys() & range(dim):
            raise _create_ambiguity_error(key, dim, max(others))
        return dim, members

    def faces(self, key: GroupKey) -> Bools:
        """Return the faces of a group. A group of points stands for the boundary that it covers."""
        dim, members = self.first_kind(key, 2, 0)
        if dim == 0:
            topology = self._mesh.topology
            members = members[entity_vertices(topology, 2)].all(axis=1) & exterior_mask(topology)
        if not self._mesh.comm.allreduce(int(members.sum())):
            raise InputError(f"the group {key} has no faces")
        return members

    def surface(self, key: GroupKey) -> Bools:
        """Return the faces of a group, or if it has only cells, the faces around those."""
        dims = matching_groups(self.names, key).keys()
        if dims == {3}:
            return sum_at_facets(self._mesh.topology, self.cells(key)) == 1
        # A number may be that of a solid too. If that is the whole mesh, it cannot be meant.
        is_number = re.fullmatch(r"[\d,\s-]+", key_text(key))
        if (
            is_number
            and dims >= {2, 3}
            and self._mesh.comm.allreduce(int((~self.cells(key)).sum()))
        ):
            raise _create_ambiguity_error(key, 3, 2)
        return self.faces(key)

    def has(self, key: GroupKey) -> bool:
        """Return whether a key stands for groups of any kind."""
        return bool(matching_groups(self.names, key) or self._two_solids(key))

    def sides(self, key: GroupKey) -> tuple[bool, Ints]:
        """Return whether a key is `A/B`, and for each cell whether it is not in A, or its solid."""
        if pair := self._two_solids(key):
            return True, (~self.cells(pair[0])).astype(np.int32)
        return False, smallest_groups(self._data, 3)

    def _two_solids(self, key: GroupKey) -> list[str]:
        """Return A and B, if a key is `A/B` and no name."""
        pair = [] if matching_groups(self.names, key) else key_text(key).split("/")
        return pair * (len(pair) == 2 and all(matching_groups(self.names, own) for own in pair))

    def _between(self, first: str, second: str) -> Bools:
        a, b = self.cells(first), self.cells(second)
        counts = [sum_at_facets(self._mesh.topology, own) for own in (a, b, a | b, a & b)]
        return np.all([counts[0], counts[1], counts[2] == 2, counts[3] < 2], axis=0)

    def first_kind(self, key: GroupKey, *dims: int) -> tuple[int, Bools]:
        """Return the first of some dimensions in which a key fits, and the members there."""
        if 2 in dims and (pair := self._two_solids(key)):
            return 2, self._between(*pair)
        matches = matching_groups(self.names, key)
        for dim in dims:
            if dim in matches:
                return dim, np.any([self.members(dim, tag) for tag in matches[dim]], axis=0)
        items = matching_items(self.names, key)
        text, matches = next(
            (item for item in items if not item[1].keys() & dims), (key_text(key), {})
        )
        known = [f"{n} ({t})" if n else str(t) for (d, t), n in self.names.items() if d == dims[0]]
        kind = ENTITY_KINDS[dims[0]]
        if len(dims) == len(ENTITY_KINDS):
            known += [
                f"{n or t} (of {ENTITY_KINDS[d]})" for (d, t), n in self.names.items() if d < 3
            ]
        choices = (
            f"the groups of {kind} are {', '.join(known)}"
            if known
            else f"the mesh has no groups of {kind}"
        )
        if matches:
            raise InputError(
                f"the group {text!r} holds {ENTITY_KINDS[max(matches)]}, not {kind}: {choices}"
            )
        raise InputError(f"unknown group {text!r}: {choices}")


def _create_ambiguity_error(key: GroupKey, *dims: int) -> InputError:
    kinds = " or ".join(ENTITY_KINDS[dim] for dim in dims)
    choices = " or ".join(f"{PREFIXES[dim]}:{key_text(key)}" for dim in dims)
    return InputError(f"the group {key_text(key)} could be one of {kinds}: write {choices}")


def with_groups(data: MeshData, whole: Whole) -> SerialMesh:
    """Return a whole mesh with its groups. Collective."""
    mesh = as_mesh(data.mesh)
    all_tags = (data.peak_tags, data.ridge_tags, data.facet_tags, data.cell_tags)
    serial = whole.serial()
    for dim, tag, name, _ in list_groups(data):
        if not isinstance(tag, int):
            raise InputError(f"only tags that are integers can be saved, not {tag}")
        own = all_tags[dim]
        marked = entity_mask(mesh.topology, dim, [] if own is None else own.find(tag))
        if dim == 3:
            members: Ints = np.flatnonzero(whole.in_cells(marked))
        else:
            owned = np.flatnonzero(marked[: mesh.topology.index_map(dim).size_local])
            members = whole.vertices_of(dim, owned)
        serial.groups.append(Group(dim, tag, name, members))
    return serial


def with_group(data: MeshData, dim: int, name: str, members: Bools) -> MeshData:
    """Return a mesh's data with one more group, which gets the next number. Collective."""
    field = ("peak_tags", "ridge_tags", "facet_tags", "cell_tags")[dim]
    tag = 1 + max((group.tag for group in list_groups(data) if group.dim == dim), default=0)
    entities = np.flatnonzero(members)
    values = np.full(len(entities), tag, np.int32)
    if (old := getattr(data, field)) is not None:
        entities, values = np.append(old.indices, entities), np.append(old.values, values)
    label = f"{name} ({dim}, {tag})" if name in data.physical_groups else name
    return data._replace(
        **{field: MeshTags(as_mesh(data.mesh).topology, dim, entities, values)},
        physical_groups={**data.physical_groups, label: PhysicalGroup(dim, tag)},
    )
