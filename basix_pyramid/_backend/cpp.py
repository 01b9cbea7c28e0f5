"""Every use of DOLFINx's private interface: `dolfinx.cpp` and `_cpp_object`.

The objects that these functions return are opaque to the rest of the package, except for index
maps. A new release of DOLFINx should call for changes in this package alone.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from basix import CellType
from basix.finite_element import FiniteElement
from dolfinx import cpp, la
from dolfinx.common import IndexMap
from dolfinx.fem import IntegralType
from petsc4py import PETSc

from basix_pyramid._arrays import chunks
from basix_pyramid._backend.index_maps import Layout
from basix_pyramid._backend.lifetimes import MeshHolder, known_comm
from basix_pyramid._backend.transformations import KernelTransformations, own_kernels
from basix_pyramid._errors import UnsupportedError
from basix_pyramid._types import Floats, Ints

#: One of DOLFINx's C++ objects.
type Handle = Any
type Partitioner = Callable[..., Handle]
NewtonSolver: Any = cpp.nls.petsc.NewtonSolver


# Meshes


class Graph(NamedTuple):
    """The links of node i lead to `targets[starts[i] : starts[i + 1]]`."""

    starts: Ints
    targets: Ints

    def sources(self) -> Ints:
        """Return the node that each link starts from."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class _Mesh(MeshHolder, dolfinx.mesh.Mesh):
    """A DOLFINx mesh that is safe to free while an error is on its way."""

    @property
    def comm(self) -> MPI.Intracomm:
        """A communicator of its ranks that outlives it, if there is one."""
        return known_comm(self._cpp_object.comm) or self._cpp_object.comm


def guarded(mesh: dolfinx.mesh.Mesh) -> dolfinx.mesh.Mesh:
    """Return the same mesh, as one that is safe to free while an error is on its way."""
    return _Mesh(mesh._cpp_object, mesh.ufl_domain())


def _cell_type(cell: CellType) -> Handle:
    return dolfinx.mesh.to_type(cell.name)


def _adjacency(table: Ints) -> Handle:
    return cpp.graph.AdjacencyList_int32(np.ascontiguousarray(table, np.int32))


def cell_partitioner(
    ghost_mode: dolfinx.mesh.GhostMode,
    choose: Callable[[MPI.Comm, Graph, list[CellType], list[int]], Ints],
) -> Partitioner:
    """Return a partitioner for cells that are all on one rank.

    Args:
        ghost_mode: Whether ranks get copies of the cells across their faces.
        choose: Gives the rank of each cell, from the ranks, the graph of the cells that share a
            face, the cell types, and the number of cells of each.
    """

    def partition(comm: MPI.Comm, size: int, types: list[Handle], cells: list[Ints]) -> Handle:
        shapes = [CellType[cell.name] for cell in types]
        counts = [len(v) // len(basix.geometry(s)) for s, v in zip(shapes, cells, strict=True)]

        def ranks(comm: MPI.Comm, _: int, dual: Handle, ghosts: bool) -> Handle:
            graph = Graph(dual.offsets, dual.array)
            owners = choose(comm, graph, shapes, counts).astype(np.int32)
            # A cell's owner comes first, and then the other owners of its neighbours.
            nodes = graph.sources()
            others = owners[graph.targets]
            across = np.unique((nodes * size + others)[(others != owners[nodes]) & ghosts])
            offsets = np.append(0, 1 + np.bincount(across // size, minlength=len(owners)))
            listed = np.insert(owners, across // size + 1, across % size)
            return cpp.graph.AdjacencyList_int32(listed, offsets.cumsum(dtype=np.int32))

        return cpp.mesh.create_cell_partitioner(ranks, ghost_mode, 2)(comm, size, types, cells)

    return partition


def partition_graph(comm: MPI.Comm, graph: Graph) -> Ints:
    """Return a rank for each node of a graph that is all on one rank. Collective."""
    # ParMETIS fails on a graph without edges.
    if not comm.allreduce(len(graph.targets)):
        return np.arange(len(graph.starts) - 1, dtype=np.int32) % comm.size
    # With SCOTCH wherever it exists, all builds of DOLFINx give the same partition.
    partitioner = getattr(cpp.graph, "partitioner_scotch", cpp.graph.partitioner)()
    links = cpp.graph.AdjacencyList_int64(
        graph.targets.astype(np.int64), graph.starts.astype(np.int32)
    )
    return partitioner(comm, comm.size, links, False).array.copy()


def partition(
    comm: MPI.Comm, cells: dict[CellType, Ints], x: Floats, partitioner: Partitioner | None
) -> dolfinx.mesh.Mesh:
    """Distribute straight cells of several types. Only one rank needs no partitioner."""
    maps = [dolfinx.fem.coordinate_element(_cell_type(cell), 1)._cpp_object for cell in cells]
    flat = [np.ascontiguousarray(vertices, np.int64).ravel() for vertices in cells.values()]
    mesh = cpp.mesh.create_mesh(comm, flat, maps, np.ascontiguousarray(x), partitioner, 2)
    return _Mesh(mesh, None)


def original_cells(mesh: dolfinx.mesh.Mesh, partitioned: bool) -> list[Ints]:
    """Return, by cell type, the row of each cell in the array that `partition` was given."""
    indices = mesh.topology._cpp_object.original_cell_indices
    # Without a partitioner DOLFINx counts on from one cell type to the next.
    return [i.copy() if partitioned else i - i.min() for i in indices]


def entities_of_cells(
    topology: dolfinx.mesh.Topology, cell_type: int, dim: int, entity_type: int
) -> Ints:
    """Return the entities of one type of all cells of one type, as a flat array."""
    return topology._cpp_object.connectivity([3, cell_type], [dim, entity_type]).array


def mesh_of_domain(domain: ufl.Mesh) -> dolfinx.mesh.Mesh:
    """Return the mesh of one of DOLFINx's UFL domains, without a reference to that domain."""
    return _Mesh(domain.ufl_cargo(), None)


def handle_of(topology: dolfinx.mesh.Topology) -> Handle:
    """Return what DOLFINx's tags give as their `topology`."""
    return topology._cpp_object


def topology_of(handle: Handle) -> dolfinx.mesh.Topology:
    """Undo `handle_of`."""
    return dolfinx.mesh.Topology(handle)


def serial_mesh(element: FiniteElement, nodes: Ints, x: Floats) -> dolfinx.mesh.Mesh:
    """Create a mesh of one cell type on this rank alone. It gets a copy of `x`."""
    return _unshared_mesh(element, nodes, x, _serial_map(len(x)), _serial_map(len(nodes)))


def _unshared_mesh(
    element: FiniteElement, nodes: Ints, x: Floats, node_map: IndexMap, cell_map: IndexMap
) -> dolfinx.mesh.Mesh:
    cell = _cell_type(element.cell_type)
    vertices = _adjacency(nodes[:, : cpp.mesh.cell_num_vertices(cell)])
    topology = cpp.mesh.Topology(cell, node_map, cell_map, vertices, None)
    geometry = cpp.mesh.Geometry_float64(
        node_map,
        np.ascontiguousarray(nodes, np.int32),
        dolfinx.fem.coordinate_element(element)._cpp_object,
        x,
        np.arange(len(x)),
    )
    return dolfinx.mesh.Mesh(cpp.mesh.Mesh_float64(node_map.comm, topology, geometry), None)


# Spaces


def _element(element: FiniteElement) -> Handle:
    return cpp.fem.FiniteElement_float64(element._e, None, False)


def create_dofmaps(
    topology: dolfinx.mesh.Topology, elements: Sequence[FiniteElement]
) -> tuple[IndexMap, list[Ints]]:
    """Number the DOFs of one element for each cell type. DOLFINx does not orient them."""
    wrapped = [_element(element) for element in elements]
    dofmaps = cpp.fem.create_dofmaps(topology.comm, topology._cpp_object, wrapped)
    cells = [d.map().reshape(-1, e.dim).copy() for d, e in zip(dofmaps, elements, strict=True)]
    return dofmaps[0].index_map, cells


@functools.lru_cache(maxsize=32)
def _serial_map(size: int) -> IndexMap:
    # Cached, because each index map holds one of MPI's limited number of communicators.
    return IndexMap(MPI.COMM_SELF, size)


@functools.cache
def _constant_element(name: str) -> Handle:
    cell = CellType[name]
    return _element(basix.create_element(basix.ElementFamily.P, cell, 0, discontinuous=True))


def block_space(mesh: dolfinx.mesh.Mesh, size: int, bs: int, dofs: Ints) -> Handle:
    """Create a space on a `serial_mesh` whose DOFs are the `size` local ones of a parallel space.

    DOLFINx's assemblers need only the table of DOFs. So the element is a stand-in, for which they
    ask for no entity permutations.
    """
    everything = [[list(range(dofs.shape[1]))]]
    dof_layout = cpp.fem.ElementDofLayout(bs, everything, everything, [], [])
    dofmap = cpp.fem.DofMap(dof_layout, _serial_map(size), bs, _adjacency(dofs), bs)
    element = _constant_element(mesh.topology.cell_name())
    return cpp.fem.FunctionSpace_float64(mesh._cpp_object, element, dofmap)


def linear_functions(
    comm: MPI.Comm, cells: Ints, x: Floats, shapes: dict[str, tuple[int, ...]]
) -> tuple[dolfinx.mesh.Mesh, list[dolfinx.fem.Function]]:
    """Create tetrahedra that no two ranks share, and functions whose DOFs are their points."""
    scalar = basix.ufl.element("P", "tetrahedron", 1)
    points = IndexMap(comm, len(x))
    bare = _unshared_mesh(scalar.basix_element, cells, x, points, IndexMap(comm, len(cells)))
    mesh = _Mesh(bare._cpp_object, ufl.Mesh(basix.ufl.blocked_element(scalar, (3,))))
    functions = []
    for name, shape in shapes.items():
        bs = math.prod(shape)
        layout = cpp.fem.ElementDofLayout(
            bs, scalar.entity_dofs, scalar.entity_closure_dofs, [], []
        )
        dofmap = cpp.fem.DofMap(layout, points, bs, _adjacency(cells), bs)
        element = cpp.fem.FiniteElement_float64(scalar.basix_element._e, shape or None, False)
        space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, element, dofmap)
        blocked = basix.ufl.blocked_element(scalar, shape) if shape else scalar
        functions.append(
            dolfinx.fem.Function(dolfinx.fem.FunctionSpace(mesh, blocked, space), name=name)
        )
    return mesh, functions


# Assembly

#: The packed coefficients of each integral of a form.
type _Coefficients = dict[tuple[IntegralType, int], Floats]


def _integral_type(entities: Ints) -> IntegralType:
    return IntegralType.cell if entities.ndim == 1 else IntegralType.exterior_facet


def _form(mesh: dolfinx.mesh.Mesh, spaces: list[Handle], kernel: int, entities: Ints) -> Handle:
    flat = np.ascontiguousarray(entities, np.int32).ravel()
    integrals = {_integral_type(entities): [(0, kernel, flat, np.zeros(0, np.int8))]}
    return cpp.fem.Form_float64(spaces, integrals, [], [], False, [], mesh._cpp_object)


class Integral:
    """One FFCx kernel, over some cells or some (cell, local facet) pairs of a `serial_mesh`.

    The caller packs the coefficients, one row for each entity.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        spaces: list[Handle],
        kernel: int,
        entities: Ints,
        transformations: KernelTransformations | None,
    ) -> None:
        self.spaces = spaces
        self._type = _integral_type(entities)
        self._header: Floats = np.zeros(0)
        self._codes = np.zeros((len(entities), 0))
        if transformations is not None:
            kernel, self._header = transformations.wrap(kernel)
            self._codes = transformations.codes[:, None].astype(float)
        self.form = _form(mesh, spaces, kernel, entities)

    def bind(self, constants: Floats, coefficients: list[Floats]) -> Bound:
        """Join the integral with the present values of its data."""
        rows = np.ascontiguousarray(np.hstack([self._codes, *coefficients]))
        return Bound(self, np.concatenate([self._header, constants]), {(self._type, 0): rows})


class Bound(NamedTuple):
    """An integral with its data. DOFs count components, and `fixed` ones are left out."""

    integral: Integral
    constants: Floats
    coefficients: _Coefficients

    def _data(self) -> tuple[Handle, Floats, _Coefficients]:
        return self.integral.form, self.constants, self.coefficients

    def _condition(self, side: int, fixed: Ints, values: Floats | float = 0.0) -> Handle:
        space = self.integral.spaces[side]
        g = cpp.fem.Function_float64(space)
        g.x.array[:] = values
        return cpp.fem.DirichletBC_float64(g, [fixed, fixed], space)

    def scalar(self) -> float:
        """Return the value of a functional."""
        return cpp.fem.assemble_scalar(*self._data())

    def add_to_vector(self, b: Floats) -> None:
        """Assemble a linear form."""
        cpp.fem.assemble_vector(b, *self._data())

    def add_to_matrix(
        self, A: la.MatrixCSR | PETSc.Mat, fixed: Sequence[Ints], unrolled: bool
    ) -> None:
        """Assemble a bilinear form. `unrolled` says that a PETSc matrix has no blocks."""
        bcs = [self._condition(side, dofs) for side, dofs in enumerate(fixed) if len(dofs)]
        if isinstance(A, la.MatrixCSR):
            cpp.fem.assemble_matrix(A._cpp_object, *self._data(), bcs)
        else:
            cpp.fem.petsc.assemble_matrix(A, *self._data(), bcs, unrolled)

    def lift(self, b: Floats, fixed: Ints, g: Floats, x0: Floats | None, alpha: float) -> None:
        """Subtract alpha A (g - x0) from b, over the fixed columns of a bilinear form."""
        form, constants, coefficients = self._data()
        bcs = [[self._condition(1, fixed, g)]]
        x0s = [] if x0 is None else [x0]
        cpp.fem.apply_lifting(b, [form], [constants], [coefficients], bcs, x0s, alpha)


# Matrices


def sparsity_pattern(comm: MPI.Comm, rows: Layout, columns: Layout) -> Handle:
    """Create an empty sparsity pattern."""
    return cpp.la.SparsityPattern(comm, [rows[0], columns[0]], [rows[1], columns[1]])


#: DOLFINx fills patterns and matrices quickly only from a form. So tables of rows and of columns
#: become the dofmaps of one, on a mesh that has a cell for each of so many lines.
_LINES = 1 << 15


@functools.cache
def _mesh_for_tables() -> dolfinx.mesh.Mesh:
    element = basix.create_element(basix.ElementFamily.P, CellType.interval, 1)
    return serial_mesh(element, np.tile([0, 1], (_LINES, 1)), np.eye(2, 3))


def add_to_pattern(pattern: Handle, rows: Ints, columns: Ints) -> None:
    """Reserve, for each line of `rows` and the same line of `columns`, all their combinations."""
    mesh = _mesh_for_tables()
    for part in chunks(len(rows), 1, _LINES):
        spaces = [block_space(mesh, 1, 1, dofs[part]) for dofs in (rows, columns)]
        lines = np.arange(part.stop - part.start)
        cpp.fem.build_sparsity_pattern(pattern, _form(mesh, spaces, 0, lines))


def add_tensors(A: la.MatrixCSR | PETSc.Mat, rows: Ints, columns: Ints, tensors: Floats) -> None:
    """Add a small matrix at each line of `rows` and of `columns`, which count components."""
    mesh = _mesh_for_tables()
    kernel = own_kernels().copy_kernel_address()
    for part in chunks(len(rows), 1, _LINES):
        spaces = [block_space(mesh, 1, 1, dofs[part]) for dofs in (rows, columns)]
        entries = tensors[part].reshape(part.stop - part.start, -1)
        integral = Integral(mesh, spaces, kernel, np.arange(len(entries)), None)
        size = np.array([entries.shape[1]], float)
        Bound(integral, size, {(IntegralType.cell, 0): entries}).add_to_matrix(A, (), True)


def petsc_matrix(comm: MPI.Comm, pattern: Handle, kind: str | None) -> PETSc.Mat:
    """Create a PETSc matrix with room for a pattern. DOLFINx calls the default kind "mpi"."""
    pattern.finalize()
    leaked = cpp.la.petsc.create_matrix(comm, pattern, None if kind == "mpi" else kind)
    # DOLFINx's wrapper has a reference too many, and is never freed. A copy shares its matrix.
    A = copy.copy(leaked)
    leaked.destroy()
    if "sbaij" in A.getType():  # DOLFINx leaves it no room, and then drops the entries in silence.
        A.destroy()
        raise UnsupportedError("PETSc's matrix type sbaij is not supported: Cholesky takes aij too")
    return A
