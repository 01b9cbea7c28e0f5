"""The hybrid mesh: one block of cells for each cell type."""

import copy
from collections.abc import Container

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._backend import cpp
from basix_pyramid._backend.counterparts import Counterpart
from basix_pyramid._backend.lifetimes import known_comm
from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import CELLS, num_vertices
from basix_pyramid.mesh._core.block import Block, Domain, distances_from_affine
from basix_pyramid.mesh._core.coordinate_maps import AFFINE_TOLERANCE
from basix_pyramid.mesh._core.geometry import Geometry, Motion, geometry_of
from basix_pyramid.mesh._core.topology import Topology, cell_entities, entity_mask, entity_vertices

_CARGO = "_basix_pyramid_mesh"


class _FormDomain(Domain):
    def ufl_cargo(self) -> Mesh:
        return getattr(self, _CARGO)


class Mesh(Counterpart):
    """A distributed mesh of tetrahedra, pyramids, prisms and hexahedra.

    Make one with `create_mesh`, or read one with `basix_pyramid.io`.

    Attributes:
        comm: The MPI communicator.
        topology: The entities and their numbers.
        geometry: The nodes.
        name: A name, which is free to change.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        elements: list[FiniteElement],
        geometry: Geometry,
        domain: ufl.Mesh | None = None,
        original_cells: Ints | None = None,
    ) -> None:
        self._dolfinx = mesh
        self.comm: MPI.Intracomm = known_comm(mesh.comm) or mesh.comm
        self.topology = Topology(mesh.topology, original_cells)
        self.geometry = geometry
        self.name = "mesh"
        self._motion = Motion(geometry.x)
        self._blocks: list[Block] = []
        for element, cells in zip(elements, mesh.topology.index_maps(3), strict=True):
            index = len(self._blocks)
            numbers = cell_entities(self.topology, 3)[index][:, 0]
            block = Block(index, element, geometry, self._motion, numbers, cells.size_local)
            self._blocks.append(block)
        if domain is None:
            # Forms are written on this stand-in. UFL simplifies forms on a simplex in ways that
            # other cells do not allow, and the tetrahedron is last only if it is alone.
            domain = _FormDomain(self._blocks[-1].domain.ufl_coordinate_element())
        # The domain leads back to a copy, since a cycle would hold on to MPI communicators.
        setattr(domain, _CARGO, copy.copy(self))
        self._domain = domain

    def ufl_domain(self) -> ufl.Mesh:
        """Return the domain to write forms on."""
        return self._domain

    def ufl_cell(self) -> ufl.Cell:
        """Return the cell of `ufl_domain`. On a hybrid mesh it stands in for all cell types."""
        return self._domain.ufl_cell()

    def basix_cell(self) -> CellType:
        """Return `ufl_cell` as a Basix cell type."""
        return self._blocks[-1].cell

    def h(self, dim: int, entities: Ints) -> Floats:
        """Return the greatest distance between the vertices of each entity.

        Args:
            dim: The dimension of the entities.
            entities: The indices of the entities on this rank.
        """
        entity_mask(self.topology, dim, entities)  # This checks them.
        x = self.geometry.x[entity_nodes(self, dim)[np.asarray(entities, np.int32)]]
        return np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))

    def cell_counts(self) -> dict[str, int]:
        """Return the number of cells in the whole mesh, by the name of their type."""
        maps = self._dolfinx.topology.index_maps(3)
        return {b.cell.name: m.size_global for b, m in zip(self._blocks, maps, strict=True)}

    def count_non_affine(self) -> int:
        """Return the number of cells in the whole mesh that are not affine. Collective."""
        distances = np.concatenate([distances_from_affine(b)[: b.num_owned] for b in self._blocks])
        return self.comm.allreduce(int((distances > AFFINE_TOLERANCE).sum()))


#: What users may pass as a mesh.
type AnyMesh = Mesh | dolfinx.mesh.Mesh


def as_mesh(mesh: AnyMesh | ufl.Mesh) -> Mesh:
    """Return a hybrid mesh as it is, and a view of a DOLFINx mesh or of a UFL domain's mesh."""
    if isinstance(mesh, Mesh):
        return mesh
    if not isinstance(mesh, ufl.Mesh | dolfinx.mesh.Mesh):
        raise InputError(f"expected a mesh, not {type(mesh).__name__}")
    domain = mesh if isinstance(mesh, ufl.Mesh) else mesh.ufl_domain()
    if hasattr(domain, _CARGO):
        view = copy.copy(getattr(domain, _CARGO))
        view._domain = domain
        return view
    if domain is None or domain.ufl_cargo() is None:
        raise UnsupportedError(
            "a DOLFINx mesh without a UFL domain, or a UFL domain without a mesh, is not "
            "supported: use basix_pyramid.mesh.create_mesh, and the ufl_domain() of its result"
        )
    plain = cpp.mesh_of_domain(domain)
    if plain.topology.dim != 3 or plain.geometry.x.dtype != np.float64:
        raise UnsupportedError("only three-dimensional meshes in double precision are supported")
    element = domain.ufl_coordinate_element().basix_element
    return Mesh(plain, [element], geometry_of(plain, element.degree), domain)


def entity_nodes(mesh: Mesh, dim: int) -> Ints:
    """Return the nodes at the corners of each entity. Short rows repeat their last."""
    return entity_vertices(mesh.topology, dim, mesh.geometry.dofmaps)


def corner_nodes(mesh: Mesh) -> tuple[Ints, list[Ints]]:
    """Return the nodes at the corners of cells, and which of those each cell has, by block."""
    tables = [block.cell_nodes[:, : num_vertices(block.cell)] for block in mesh._blocks]
    is_corner = np.zeros(len(mesh.geometry.x), bool)
    for table in tables:
        is_corner[table] = True
    places = is_corner.cumsum() - 1
    return np.flatnonzero(is_corner), [places[table] for table in tables]


def vertex_coordinates(mesh: Mesh) -> Floats:
    return mesh.geometry.x[entity_nodes(mesh, 0)[:, 0]]


def blocks_of(mesh: Mesh) -> list[Block]:
    """Return the blocks, in the order of `topology.cell_types`."""
    return mesh._blocks


def count_distorted(mesh: Mesh, among: Container[CellType] = CELLS[1:]) -> int:
    """Count the cells on which all but the tensor family lose order. Collective.

    Those are all that are not affine, but for tetrahedra, which only a curved boundary bends.
    """
    others = [block for block in mesh._blocks if block.cell in among]
    counts = [(distances_from_affine(b)[: b.num_owned] > AFFINE_TOLERANCE).sum() for b in others]
    return mesh.comm.allreduce(int(sum(counts)))


def count_moves(mesh: Mesh) -> int:
    """Return a number that grows whenever nodes on any rank have moved. Collective."""
    return mesh.comm.allreduce(mesh._motion.count())
