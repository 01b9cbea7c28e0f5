"""The DOFs of each cell, oriented so that neighbours agree on shared edges and faces."""

import dataclasses
import functools

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.common import IndexMap

from basix_pyramid._arrays import chunks
from basix_pyramid._backend import cpp
from basix_pyramid._backend.index_maps import global_indices, local_size, new_index_map, stack
from basix_pyramid._backend.parallel import together
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import sub_entities
from basix_pyramid.fem._spaces.element import Element
from basix_pyramid.fem._spaces.entity_numbering import number_by_cells
from basix_pyramid.fem._spaces.transformations import Way, orient, transformations_of
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import (
    Patch,
    blocks_of,
    cell_entities,
    dolfinx_topology,
    from_nearest_nodes,
    is_from_dolfinx,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Numbering:
    """The DOFs of an element on a mesh. All components of a space of scalars share one numbering.

    A cell's DOFs in the basis of the reference element are `to_local` of those in `cell_dofs`.

    Attributes:
        index_map: The parallel layout of the DOFs.
        elements: The element of each block.
        cell_dofs: For each block, the DOFs of each cell.
        codes: For each block, the code of each cell, or None if its element has no transformations.
            Of the scalars only the serendipity family has any, from degree 5.
    """

    index_map: IndexMap
    elements: list[FiniteElement]
    cell_dofs: list[Ints]
    codes: list[Ints | None]

    @property
    def size(self) -> int:
        """The number of DOFs on this rank, ghosts included."""
        return local_size(self.index_map)

    def dofs(self, patch: Patch) -> Ints:
        """Return the DOFs of some cells, with shape (cells, basis functions)."""
        return self.cell_dofs[patch.block.index].take(patch.cells, axis=0)

    def facet_dofs(self, patch: Patch) -> Ints:
        """Return the DOFs on some facets and on their edges and vertices, a row for each facet."""
        closure = self.elements[patch.block.index].entity_closure_dofs[2][patch.facet]
        return self.dofs(patch)[:, closure]

    def to_local(self, patch: Patch, values: Floats) -> Floats:
        """Take DOFs (..., cells, basis functions) from the global basis to the local one."""
        return self._transformed(patch.block.index, patch.cells, values, Way.TO_LOCAL)

    def to_global(self, patch: Patch, values: Floats) -> Floats:
        """Undo `to_local`."""
        return self._transformed(patch.block.index, patch.cells, values, Way.TO_GLOBAL)

    def add(self, patch: Patch, values: Floats, into: Floats) -> None:
        """Add cells' integrals of their local basis functions to a vector without components."""
        values = self._transformed(patch.block.index, patch.cells, values, Way.TESTED)
        np.add.at(into, self.dofs(patch).ravel(), values.ravel())

    def _transformed(self, block: int, cells: Ints | slice, values: Floats, way: Way) -> Floats:
        if (codes := self.codes[block]) is None or not values.size:
            return values
        result = np.array(values, float, order="C")
        for component in result.reshape(-1, *values.shape[-2:]):
            transformations_of(((self.elements[block], 1),), way).apply(codes[cells], component)
        return result

    @functools.cached_property
    def signs(self) -> list[Ints | None]:
        """A scalar's transformations, for the matrix-free kernels: their diagonals, or None."""
        signs: list[Ints | None] = [None] * len(self.codes)
        for k, dofs in enumerate(self.cell_dofs):
            if self.codes[k] is not None:
                signs[k] = own = np.empty(dofs.shape, np.int8)
                for run in chunks(*dofs.shape):
                    own[run] = self._transformed(k, run, np.ones(own[run].shape), Way.TO_LOCAL)
        return signs

    def signs_on(self, patch: Patch) -> Ints:
        """Return the `signs` of some cells, with ones in place of None."""
        if (signs := self.signs[patch.block.index]) is None:
            return np.ones((patch.size, self.elements[patch.block.index].dim), np.int8)
        return signs[patch.cells]

    def setters(self, ghosts: bool = False) -> list[Bools]:
        """Mark each owned DOF, or each DOF, once in `cell_dofs`: an entity's all in one cell."""
        starts = np.cumsum([0, *(table.size for table in self.cell_dofs)])
        last = np.full(self.size, -1)
        for table, start in zip(self.cell_dofs, starts, strict=False):
            last[table.ravel()] = np.arange(start, start + table.size)
        marked = np.zeros(starts[-1], bool)
        last = last[: None if ghosts else self.index_map.size_local]
        marked[last[last >= 0]] = True
        runs = zip(np.split(marked, starts[1:-1]), self.cell_dofs, strict=True)
        return [run.reshape(table.shape) for run, table in runs]

    @functools.cached_property
    def one(self) -> Floats:
        """The DOFs of the function 1. Those that are moments need not be 1."""
        one = np.ones(self.size)
        for element, dofs in zip(self.elements, self.cell_dofs, strict=True):
            if not element.interpolation_is_identity:
                # A moment that can change sign is odd, and so is zero here.
                one[dofs] = element.interpolation_matrix.sum(axis=1)
        return one


def number_dofs(mesh: Mesh, element: Element) -> Numbering:
    """Number the DOFs, and orient them. Collective.

    DOLFINx numbers them where scripts can count on its order: on its own meshes, and for scalars
    of degree 1, whose DOFs are in the order of the nodes. Elsewhere a way that is several times as
    fast does.
    """
    if element.is_real or element.is_quadrature:
        return (_number_once if element.is_real else _number_in_cells)(mesh, element)
    if element.degree == 0:  # Scripts index such a function by cell.
        return number_by_entity(mesh, element, 3)
    topology = mesh.topology
    elements = [element.on(cell) for cell in topology.cell_types]
    if (element.degree == 1 and not element.is_piola) or is_from_dolfinx(topology):
        index_map, cell_dofs = cpp.create_dofmaps(dolfinx_topology(topology), elements)
    else:
        index_map, cell_dofs = number_by_cells(mesh, elements)
    numbers = global_indices(topology.index_map(0))
    tables = zip(elements, cell_dofs, cell_entities(topology, 0), strict=True)
    with together(mesh.comm):
        codes = [orient(e, dofs, vertices, numbers) for e, dofs, vertices in tables]
    return Numbering(index_map, elements, cell_dofs, codes)


def number_by_entity(mesh: Mesh, element: Element, dim: int) -> Numbering:
    """Give DOFs the numbers of their vertices, or of their cells, if each of those has just one."""
    elements = [element.on(cell) for cell in mesh.topology.cell_types]
    tables = cell_entities(mesh.topology, dim)
    return Numbering(mesh.topology.index_map(dim), elements, tables, [None] * len(tables))


def _number_in_cells(mesh: Mesh, element: Element) -> Numbering:
    """Number DOFs that no cells share, cell after cell."""
    elements = [element.on(cell) for cell in mesh.topology.cell_types]
    maps = dolfinx_topology(mesh.topology).index_maps(3)
    joined = stack([(cells, own.dim) for cells, own in zip(maps, elements, strict=True)])
    tables = [
        rows.reshape(-1, own.dim) for rows, own in zip(joined.indices(), elements, strict=True)
    ]
    return Numbering(joined.index_map(mesh.comm), elements, tables, [None] * len(tables))


def _number_once(mesh: Mesh, element: Element) -> Numbering:
    """Give all cells one DOF, which the rank with the first cell owns."""
    start, end = mesh.topology.index_map(3).local_range
    owned = int(start == 0 < end)
    by_cell = number_by_entity(mesh, element, 3)
    index_map = new_index_map(mesh.comm, owned, np.zeros(1 - owned, np.int64))
    return dataclasses.replace(
        by_cell, index_map=index_map, cell_dofs=[0 * own for own in by_cell.cell_dofs]
    )


def dof_points(mesh: Mesh, numbering: Numbering) -> tuple[Floats, Bools]:
    """Return the point of each DOF, and whether it has one. A moment gets its entity's midpoint."""
    x = np.zeros((numbering.size, 3))
    is_point = np.zeros(numbering.size, bool)
    for block, element, table in zip(
        blocks_of(mesh), numbering.elements, numbering.cell_dofs, strict=True
    ):
        X = np.empty((element.dim, 3))
        for dim, entities in enumerate(element.entity_dofs):
            for corners, local in zip(sub_entities(block.cell, dim), entities, strict=True):
                X[local] = basix.geometry(block.cell)[corners].mean(axis=0)
        if element.value_size == 1:
            matrix = element.interpolation_matrix
            rows = np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1)
            X[rows] = element.points[matrix[rows].argmax(axis=1)]
            is_point[table[:, rows]] = True
        weights = block.element.tabulate(0, X)[0, :, :, 0].T
        for coordinate, nodes in zip(x.T, block.nodes().transpose(2, 0, 1), strict=True):
            coordinate[table] = from_nearest_nodes(weights, nodes)
    return x, is_point
