"""Which condition, with which value, holds on which faces."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from basix_pyramid._backend.parallel import warn
from basix_pyramid._errors import InputError
from basix_pyramid._group_keys import GroupKey, key_text
from basix_pyramid._types import Bools
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import (
    Groups,
    entity_mask,
    exterior_mask,
    facets_of,
    outer_patches,
)
from basix_pyramid.poisson._data import ByGroup, Data, Value


class BoundaryPart(NamedTuple):
    """Some facets, as a flag for each facet of the mesh, and the value of a condition on them."""

    facets: Bools
    value: Value


class Boundary(NamedTuple):
    """The parts of each kind of condition. Those of one kind do not overlap.

    The faces of the terminals and of the floating groups are among the Dirichlet parts too.
    """

    dirichlet: list[BoundaryPart]
    neumann: list[BoundaryPart]
    robin: list[BoundaryPart]
    convection: list[BoundaryPart]
    contact: list[BoundaryPart]
    terminals: list[Bools]
    floating: list[Bools]


def divide_boundary(mesh: Mesh, groups: Groups, data: Data) -> Boundary:
    """Give each value its faces. Collective.

    Dirichlet groups come first. The other conditions get what those leave of their faces, and a
    Dirichlet value with no group gets the rest of the boundary.
    """
    exterior = exterior_mask(mesh.topology)
    dirichlet: ByGroup = data.dirichlet if data.has_boundary_data else {None: 0.0}
    terminals, floating = (
        [groups.surface(k) for k in own] for own in (data.terminals, data.floating)
    )
    given = [
        BoundaryPart(groups.faces(k), value) for k, value in dirichlet.items() if k is not None
    ]
    _check_periodic_images(mesh, [key for key in dirichlet if key is not None], given)
    # If nothing else drives u, it is the first load case.
    first = [BoundaryPart(own, float(k == 0)) for k, own in enumerate(terminals)]
    named = (
        [BoundaryPart(own, 0.0) for own in terminals] + given if data.is_driven else given + first
    )
    for key, facets in zip(data.floating, floating, strict=True):
        if _count(mesh, facets & union(mesh, named)):
            raise InputError(
                f"the floating group {key_text(key)} has faces that are fixed or float"
            )
        named.append(BoundaryPart(facets, 0.0))
    fixed = union(mesh, named)
    kinds = {"Neumann": data.neumann, "Robin": data.robin, "convection": data.convection}
    natural = [_natural_parts(mesh, groups, kind, own, fixed) for kind, own in kinds.items()]
    rest = exterior & ~union(mesh, [part for parts in natural for part in parts])
    unnamed = [BoundaryPart(rest, dirichlet[None])] if None in dirichlet else []
    contact = [
        BoundaryPart(_contact_faces(mesh, groups, k, fixed), H) for k, H in data.contact.items()
    ]
    parts = (_last_decides(mesh, own) for own in (unnamed + named, *natural, contact))
    return Boundary._make([*parts, terminals, floating])


def _check_periodic_images(mesh: Mesh, keys: list[GroupKey], parts: list[BoundaryPart]) -> None:
    """Refuse Dirichlet `parts`, with some `keys`, that give two values to one wall. Collective."""
    if not mesh.topology.is_periodic or len(parts) < 2:
        return
    is_wall = union(mesh, [])
    for patch in outer_patches(mesh):
        is_wall[facets_of(mesh, patch)] = True
    is_wall &= ~exterior_mask(mesh.topology)
    for (key, part), (other_key, other) in itertools.combinations(zip(keys, parts, strict=True), 2):
        if not _are_equal(part.value, other.value) and _count(
            mesh, part.facets & other.facets & is_wall
        ):
            raise InputError(
                f"dirichlet gives different values on {key_text(key)} and {key_text(other_key)}, "
                "which are periodic images: leave that axis out of periodic, or use homogenise "
                "for a mean gradient"
            )


def _are_equal(first: Any, second: Any) -> bool:
    try:
        return float(first) == float(second)
    except TypeError, ValueError:
        return first is second or (isinstance(first, str) and first == second)


def _count(mesh: Mesh, flags: Bools) -> int:
    return mesh.comm.allreduce(int(flags.sum()))


def _contact_faces(mesh: Mesh, groups: Groups, key: GroupKey, fixed: Bools) -> Bools:
    if key is None:
        raise InputError(
            "a contact needs a group of faces, such as A/B for those between two solids"
        )
    faces, exterior = groups.faces(key), exterior_mask(mesh.topology)
    label = f"the contact on {key_text(key)}"
    if not _count(mesh, faces & ~exterior):
        raise InputError(
            f"{label} needs interior faces, but the group is on the boundary: if two solids should "
            "touch there, try --join"
        )
    if _count(mesh, faces & fixed & ~exterior):
        raise InputError(f"{label} has faces on which u is given, or floats")
    if _count(mesh, faces & exterior):
        warn(f"{label} leaves out the group's faces on the boundary")
    return faces & ~exterior


def union(mesh: Mesh, parts: list[BoundaryPart]) -> Bools:
    """Return the facets that are in any of some parts."""
    facets = entity_mask(mesh.topology, 2, [])
    for part in parts:
        facets |= part.facets
    return facets


def _natural_parts(
    mesh: Mesh, groups: Groups, kind: str, values: ByGroup, fixed: Bools
) -> list[BoundaryPart]:
    """Return the exterior faces of each value that have no Dirichlet condition."""
    exterior = exterior_mask(mesh.topology)
    parts = []
    for key, value in values.items():
        faces = exterior if key is None else groups.faces(key)
        free = faces & exterior & ~fixed
        counts = np.array([(faces & exterior).sum(), (faces & ~exterior).sum(), free.sum()])
        on_boundary, inside, left = mesh.comm.allreduce(counts)
        label = f"the {kind} condition on {'the boundary' if key is None else key_text(key)}"
        if not on_boundary:
            raise InputError(f"{label} needs boundary faces, but the group has interior ones")
        if not left:
            raise InputError(f"{label} has no effect: all its faces have a Dirichlet condition")
        if inside:
            warn(f"{label} leaves out the group's interior faces")
        parts.append(BoundaryPart(free, value))
    return parts


def _last_decides(mesh: Mesh, parts: list[BoundaryPart]) -> list[BoundaryPart]:
    """Take out of each part the facets of those that follow it."""
    taken = union(mesh, [])
    result = []
    for facets, value in reversed(parts):
        result.append(BoundaryPart(facets & ~taken, value))
        taken |= facets
    return result[::-1]
