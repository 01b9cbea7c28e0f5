"""Finding the DOFs on some entities, or at some points."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from basix_pyramid._backend.index_maps import shared_any
from basix_pyramid._backend.parallel import together, warn
from basix_pyramid._errors import InputError
from basix_pyramid._types import Bools, Ints, Marker
from basix_pyramid.elements._internal import padded_sub_entities
from basix_pyramid.fem._spaces.numbering import Numbering, dof_points
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of, parts_of
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import (
    apply_marker,
    cell_entities,
    corner_nodes,
    entity_mask,
)

type Spaces = FunctionSpace | Sequence[FunctionSpace]
#: The DOFs of one space, or an array for each space of a pair.
type LocatedDofs = Ints | list[Ints]


def locate_dofs_topological(
    V: Spaces, entity_dim: int, entities: npt.ArrayLike, remote: bool = True
) -> LocatedDofs:
    """Return the DOFs on some entities and on their boundaries. Collective.

    Args:
        V: A space or a component, or a pair of them with the same element.
        entity_dim: The dimension of the entities.
        entities: Their indices.
        remote: Whether to add the DOFs that only other ranks found.

    Returns:
        DOFs for a whole space, indices in the vector for a subspace or a mixed space, and two
        arrays of indices for a pair.
    """
    space = _first(V)
    topology = mesh_of(space).topology
    topology.create_entities(entity_dim)
    with together(topology.comm):
        chosen = entity_mask(topology, entity_dim, np.asarray(entities))
    flags = [chosen[table] for table in cell_entities(topology, entity_dim)]
    masks = []
    for part in parts_of(space):
        marked = _dofs_on(part.numbering, entity_dim, flags, closure=True)
        masks.append(shared_any(part.numbering.index_map, marked) if remote else marked)
    return _located(V, masks)


def locate_dofs_geometrical(V: Spaces, marker: Marker) -> LocatedDofs:
    """Return the DOFs whose points satisfy a marker, in the form of `locate_dofs_topological`.

    A moment has no point. One of `"N1curl"` or `"RT"` is chosen if the vertices and the midpoint of
    its edge, face or cell satisfy the marker. For one of a scalar the vertices suffice.

    Not collective.

    Args:
        V: A space or a component, or a pair of them with the same element.
        marker: A function that takes points of shape (3, n), and returns n booleans.

    Warns:
        UserWarning: If the vertices and the midpoints disagree so that the result is in doubt.
    """
    space = _first(V)
    return _located(V, [_marked(mesh_of(space), p.numbering, marker) for p in parts_of(space)])


def _marked(mesh: Mesh, numbering: Numbering, marker: Marker) -> Bools:
    x, is_point = dof_points(mesh, numbering)
    # One call, whatever this rank has, since the marker may communicate.
    nodes, tables = (slice(0), []) if is_point.all() else corner_nodes(mesh)
    found = apply_marker(marker, np.vstack([x, mesh.geometry.x[nodes]]))
    at_point, inside = np.split(found, [len(x)])
    if is_point.all():
        return at_point
    at_vertices = np.zeros(len(x), bool)
    corners = [inside[table] for table in tables]
    for dim in (1, 2, 3):
        pairs = zip(corners, mesh.topology.cell_types, strict=True)
        flags = [c[:, padded_sub_entities(cell, dim)].all(axis=2) for c, cell in pairs]
        at_vertices |= _dofs_on(numbering, dim, flags, closure=False) & ~is_point
    if numbering.elements[0].value_size > 1:
        marked = at_vertices & at_point
        is_in_doubt = at_vertices.any() and not marked.any()
    else:
        marked = np.where(is_point, at_point, at_vertices)
        is_in_doubt = (at_vertices & ~at_point).any()
    if is_in_doubt:
        warn(
            "the marker holds at all vertices of some edges, faces or cells, but not at their "
            "midpoints: use locate_entities_boundary and locate_dofs_topological"
        )
    return marked


def _dofs_on(numbering: Numbering, dim: int, flags: list[Bools], closure: bool) -> Bools:
    """Mark the DOFs of entities, flagged by block and cell, with or without their boundaries."""
    marked = np.zeros(numbering.size, bool)
    for element, chosen, dofs in zip(numbering.elements, flags, numbering.cell_dofs, strict=True):
        local = (element.entity_closure_dofs if closure else element.entity_dofs)[dim]
        for column, rows in zip(chosen.T, local, strict=True):
            marked[dofs[column][:, rows]] = True
    return marked


def _first(V: Spaces) -> FunctionSpace:
    if isinstance(V, FunctionSpace):
        return V
    if not isinstance(V, Sequence) or len(V) != 2:
        raise InputError("expected a space from basix_pyramid.fem.functionspace, or a pair of them")
    check_alike(*V)
    return V[0]


def check_alike(V: FunctionSpace, W: FunctionSpace) -> None:
    """Refuse two spaces unless they number their DOFs alike."""
    if V.element != W.element or mesh_of(V).topology is not mesh_of(W).topology:
        names = "" if str(V.element) == str(W.element) else f", not {V.element} and {W.element}"
        raise InputError(f"the two spaces must have the same mesh and the same element{names}")


def _located(V: Spaces, masks: list[Bools]) -> LocatedDofs:
    """Turn a mask for the DOFs of each part into the result."""
    dofs = [np.flatnonzero(mask).astype(np.int32) for mask in masks]
    if isinstance(V, FunctionSpace) and not (V.component() or V.element.is_mixed):
        return dofs[0]
    found = [
        np.concatenate([p.unrolled(own) for p, own in zip(parts_of(space), dofs, strict=True)])
        for space in ([V] if isinstance(V, FunctionSpace) else V)
    ]
    order = np.argsort(found[0])
    return found[0][order] if isinstance(V, FunctionSpace) else [own[order] for own in found]
