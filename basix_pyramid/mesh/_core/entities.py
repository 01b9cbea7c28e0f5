"""Finding and tagging entities."""

from types import SimpleNamespace

import dolfinx
import numpy as np
import numpy.typing as npt

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._backend import cpp
from basix_pyramid._backend.counterparts import Counterpart
from basix_pyramid._backend.index_maps import local_size
from basix_pyramid._backend.lifetimes import known_comm
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError
from basix_pyramid._types import Bools, Floats, Ints, Marker
from basix_pyramid.elements._internal import as_cell, padded_sub_entities
from basix_pyramid.mesh._core.coordinate_maps import coordinate_element
from basix_pyramid.mesh._core.geometry import Geometry
from basix_pyramid.mesh._core.mesh import AnyMesh, Mesh, as_mesh, corner_nodes
from basix_pyramid.mesh._core.patches import boundary_patches, split_cells
from basix_pyramid.mesh._core.topology import (
    Topology,
    as_topology,
    cell_entities,
    dolfinx_topology,
    entity_cells,
    entity_mask,
    exterior_mask,
)


class MeshTags(Counterpart):
    """Values on some entities of one dimension.

    An entity that is in several groups of a mesh file is listed once for each of them.

    Attributes:
        topology: The topology that the entities belong to.
        dim: Their dimension.
        indices: The entities, in ascending order.
        values: The value on each of them.
        name: A name, which is free to change.
    """

    def __init__(self, topology: Topology, dim: int, indices: Ints, values: np.ndarray) -> None:
        order = np.argsort(indices, kind="stable")
        self.topology = topology
        self.dim = dim
        self.indices = indices[order].astype(np.int32)
        self.values = values[order]
        self.name = "mesh_tags"

    def find(self, value: float) -> Ints:
        """Return the entities that have a value.

        Args:
            value: The tag to look for.
        """
        return np.unique(self.indices[self.values == value])

    def ufl_id(self) -> int:
        """Identify these tags in a UFL form.

        Returns:
            A number that no other tags have.
        """
        return id(self)


#: What users may pass as tags.
type AnyTags = MeshTags | dolfinx.mesh.MeshTags


def meshtags(msh: AnyMesh, dim: int, entities: npt.ArrayLike, values: npt.ArrayLike) -> MeshTags:
    """Tag entities. Collective the first time that the entities are needed.

    Args:
        msh: The mesh.
        dim: The dimension of the entities.
        entities: Their indices on this rank, in any order.
        values: A value for each entity, or one for all of them.

    Returns:
        The tags.

    Raises:
        InputError: If an index is no entity, or the values are too few or too many.
    """
    topology = as_mesh(msh).topology
    indices = np.asarray(entities).ravel()
    tags = np.asarray(values)
    entity_mask(topology, dim, indices)
    if tags.ndim == 0:
        tags = np.full(len(indices), tags, np.int32 if isinstance(values, int) else None)
    if tags.shape != indices.shape:
        raise InputError(f"there are {indices.size} entities but {tags.size} values")
    return MeshTags(topology, dim, indices, tags)


def tagged(mesh: Mesh, tags: AnyTags | None, dim: int, value: float) -> Bools:
    """Return which entities have a value, in our tags or in those of DOLFINx."""
    if not isinstance(tags, MeshTags | dolfinx.mesh.MeshTags):
        raise InputError(f"expected MeshTags, not {type(tags).__name__}")
    owner = (
        cpp.handle_of(dolfinx_topology(tags.topology))
        if isinstance(tags, MeshTags)
        else tags.topology
    )
    if owner is not cpp.handle_of(dolfinx_topology(mesh.topology)):
        raise InputError("the tags belong to another mesh")
    if tags.dim != dim:
        raise InputError(f"the tags are on entities of dimension {tags.dim}, not {dim}")
    if (
        not isinstance(tags, MeshTags)
        and len(dolfinx_topology(mesh.topology).entity_types[dim]) > 1
    ):
        raise InputError("DOLFINx's tags know one shape of facet: use basix_pyramid.mesh.meshtags")
    return entity_mask(mesh.topology, dim, tags.find(value))


def exterior_facet_indices(topology: Topology | dolfinx.mesh.Topology) -> Ints:
    """Return the owned facets that are on the boundary of the whole mesh.

    Collective the first time that the entities are needed.

    Args:
        topology: The topology of the mesh.
    """
    if not isinstance(topology, Topology):
        if len(topology.entity_types[2]) == 1:
            topology.create_connectivity(2, 3)
            return dolfinx.mesh.exterior_facet_indices(topology)
        topology = as_topology(topology)
    owned = exterior_mask(topology)[: topology.index_map(2).size_local]
    return np.flatnonzero(owned).astype(np.int32)


def locate_entities(msh: AnyMesh, dim: int, marker: Marker) -> Ints:
    """Return the entities all of whose vertices satisfy a marker.

    Collective the first time that the entities are needed.

    Args:
        msh: The mesh.
        dim: The dimension of the entities.
        marker: Takes points of shape (3, n), and returns n booleans.
    """
    marked = _marked_entities(as_mesh(msh), dim, marker)
    _connect_as_dolfinx(msh, (dim, 0))
    return np.flatnonzero(marked).astype(np.int32)


def locate_entities_boundary(msh: AnyMesh, dim: int, marker: Marker) -> Ints:
    """Like `locate_entities`, among the entities of this rank's exterior facets. Collective.

    Args:
        msh: The mesh.
        dim: The dimension of the entities, from 0 to 2.
        marker: A function that takes points of shape (3, n), and returns n booleans.

    Returns:
        The indices of the entities on this rank.

    Raises:
        InputError: If the dimension is that of cells.
    """
    if dim == 3:
        raise InputError("cells are not on the boundary: use a dimension of 0, 1 or 2")
    mesh = as_mesh(msh)
    mesh.topology.create_entities(dim)
    _connect_as_dolfinx(msh, (2, 3), (2, dim), (dim, 0))
    on_boundary = np.zeros(local_size(mesh.topology.index_map(dim)), bool)
    for block, cells, facet in boundary_patches(mesh):
        corners = padded_sub_entities(block.cell, 2)[facet]
        local = np.isin(padded_sub_entities(block.cell, dim), corners).all(axis=1)
        on_boundary[cell_entities(mesh.topology, dim)[block.index][cells][:, local]] = True
    return np.flatnonzero(on_boundary & _marked_entities(mesh, dim, marker)).astype(np.int32)


def _connect_as_dolfinx(msh: AnyMesh, *dims: tuple[int, int]) -> None:
    """Give a plain mesh the connectivities that DOLFINx's function leaves, as scripts expect."""
    if not isinstance(msh, Mesh) and len(msh.topology.entity_types[2]) == 1:
        for d0, d1 in dims:
            msh.topology.create_connectivity(d0, d1)


def _marked_entities(mesh: Mesh, dim: int, marker: Marker) -> Bools:
    """Return whether all vertices of each entity satisfy a marker."""
    marked = entity_mask(mesh.topology, dim, [])
    nodes, tables = corner_nodes(mesh)
    inside = apply_marker(marker, mesh.geometry.x[nodes])
    for cell, entities, corners in zip(
        mesh.topology.cell_types, cell_entities(mesh.topology, dim), tables, strict=True
    ):
        marked[entities[inside[corners][:, padded_sub_entities(cell, dim)].all(axis=2)]] = True
    return marked


def apply_marker(marker: Marker, x: Floats) -> Bools:
    """Call a marker on points of shape (n, 3)."""
    marked = np.asarray(marker(x.T))
    if marked.shape != (len(x),):
        raise InputError(f"a marker must return one boolean for each point, not {marked.shape}")
    return marked.astype(bool)


def compute_midpoints(msh: AnyMesh, dim: int, entities: npt.ArrayLike) -> Floats:
    """Return the mean of the nodes of each entity, with shape (entities, 3).

    Collective the first time that the entities are needed.

    Args:
        msh: The mesh.
        dim: The dimension of the entities.
        entities: The indices of the entities on this rank.
    """
    mesh = as_mesh(msh)
    entity_mask(mesh.topology, dim, entities)  # This checks them.
    cells, local = entity_cells(mesh.topology, dim)[np.asarray(entities, int).ravel()].T
    midpoints = np.empty((len(cells), 3))
    for entity, rows in rows_by_value(local):
        for patch, own in split_cells(mesh, cells[rows]):
            closure = patch.block.element.entity_closure_dofs[dim][entity]
            midpoints[rows[own]] = patch.nodes()[:, closure].mean(axis=1)
    return midpoints


def compute_incident_entities(
    topology: Topology | dolfinx.mesh.Topology, entities: npt.ArrayLike, d0: int, d1: int
) -> Ints:
    """Return the entities of dimension `d1` that meet any of some entities of dimension `d0`.

    Collective the first time that the entities are needed.

    Args:
        topology: The topology of the mesh.
        entities: The indices of the entities on this rank.
        d0: Their dimension.
        d1: The dimension of the result.
    """
    own = as_topology(topology)
    links = own.connectivity(d0, d1)
    chosen = entity_mask(own, d0, entities).repeat(np.diff(links.offsets))
    return np.unique(links.array[chosen])


def mesh_of_tags(tags: AnyTags, geometry: Geometry | dolfinx.mesh.Geometry) -> Mesh:
    """Return a mesh with the topology of some tags, and with a geometry."""
    if not isinstance(tags, MeshTags | dolfinx.mesh.MeshTags):
        raise InputError(f"expected MeshTags, not {type(tags).__name__}")
    if not isinstance(geometry, Geometry | dolfinx.mesh.Geometry):
        raise InputError(f"expected the geometry of the tags' mesh, not {type(geometry).__name__}")
    own = tags.topology
    topology = dolfinx_topology(own) if isinstance(own, Topology) else cpp.topology_of(own)
    cells = [as_cell(cell) for cell in topology.entity_types[3]]
    with together(known_comm(topology.comm) or topology.comm):
        if [*map(local_size, topology.index_maps(3))] != [*map(len, geometry.dofmaps)]:
            raise InputError("the tags belong to another mesh")
    degree = geometry.degree if isinstance(geometry, Geometry) else geometry.cmaps[0].degree
    nodes = Geometry(geometry.x, geometry.dofmaps, degree, geometry.input_global_indices)
    elements = [coordinate_element(cell, degree) for cell in cells]
    original = own.original_cell_index if isinstance(own, Topology) else None
    return Mesh(
        SimpleNamespace(topology=topology, comm=topology.comm), elements, nodes, None, original
    )
