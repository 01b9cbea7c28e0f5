"""From children on the first rank to a distributed mesh that knows their parents."""

import functools
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement
from dolfinx.mesh import GhostMode

from basix_pyramid._arrays import chunks, rows_by_value
from basix_pyramid._backend import cpp
from basix_pyramid._backend.cpp import Partitioner
from basix_pyramid._errors import InputError
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.mesh._building.checks import match_faces
from basix_pyramid.mesh._building.distribute import distribute
from basix_pyramid.mesh._building.gather import Whole
from basix_pyramid.mesh._building.quality import affine_cells, check_shapes
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._core.mesh import Mesh, blocks_of
from basix_pyramid.mesh._core.origin import origin_of
from basix_pyramid.mesh._core.topology import Topology, dolfinx_topology
from basix_pyramid.mesh._curving.lattice import linear_blend, with_degree
from basix_pyramid.mesh._refining.children import Children, Family, Marks, corner_prints

#: A quadrilateral is warped if it leaves its plane by this share of its size.
_WARPED = 1e-12


class Lineage(NamedTuple):
    """Where the cells of a refined mesh on this rank come from.

    Attributes:
        coarse: DOLFINx's topology of the mesh that was refined.
        children: The cells of each block. Their parents are original indices, and their labels are
            the parents' blocks.
    """

    coarse: object
    children: list[Children]


_lineages: weakref.WeakKeyDictionary[Topology, Lineage] = weakref.WeakKeyDictionary()


def children_of(coarse: Topology, fine: Mesh) -> list[Children]:
    """Return the `children` of a mesh's lineage, given the topology that it must come from."""
    lineage = _lineages.get(fine.topology)
    if lineage is None or lineage.coarse is not cpp.handle_of(dolfinx_topology(coarse)):
        raise InputError("the new mesh does not come from one refining or grading of this mesh")
    return lineage.children


class Coarse:
    """A mesh that is to be refined. Collective.

    Attributes:
        whole: The numbers of its nodes and cells.
        serial: On the first rank, all of it.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.whole = whole = Whole(mesh)
        self.serial = whole.serial()
        self._indices = whole.in_cells(mesh.topology.original_cell_index)
        self._ranks = whole.in_cells(
            np.full(len(mesh.topology.original_cell_index), mesh.comm.rank)
        )

    def keeping_ranks(self, family: Family, ghost_mode: GhostMode) -> Partitioner | None:
        """Return the partitioner that leaves each child on its parent's rank."""
        ranks = np.concatenate(
            [self._ranks[:0], *(self._ranks[c.parents] for c in family.values())]
        )
        is_parallel = self.whole.mesh.comm.size > 1
        return cpp.cell_partitioner(ghost_mode, lambda *_: ranks) if is_parallel else None

    @functools.cached_property
    def is_curved(self) -> bool:
        """On the first rank, whether tetrahedral children may need a geometry degree above 1."""
        return self.serial.degree > 1 or bool(len(self._warped_boundary))

    def map_points(self, children: Children, weights: Floats) -> Floats:
        """Return points of some children in space, as `refined` with `follows_maps` places them.

        Args:
            children: The children, on the first rank.
            weights: Those of the corners, with shape (points, corners) or (cells, points, corners).

        Returns:
            The points, with shape (cells, points, 3).
        """
        x = weights @ children.x
        for element, rows, nodes in self._find_bent_parents(children) if self.is_curved else ():
            X = (weights @ children.X)[rows]
            for chunk in chunks(len(rows), x.shape[1] * element.dim, 1 << 20):
                parents = self.serial.x[nodes[chunk]]
                table = element.tabulate(0, X[chunk].reshape(-1, 3))
                table = table.reshape(len(parents), x.shape[1], -1)
                x[rows[chunk]] = parents[:, :1] + table @ (parents - parents[:, :1])
        return x

    def refined(
        self, family: Family, partitioner: Partitioner | None = None, follows_maps: bool = False
    ) -> Mesh:
        """Return the mesh of the children that the first rank has. Collective.

        With `follows_maps`, their nodes lie on the parents' maps if the mesh `is_curved`.
        """

        def check(mesh: SerialMesh) -> SerialMesh:
            """Children fit together as their parents do, and a tetrahedron's have its very map."""
            count = len(self.serial.cells.get(CellType.tetrahedron, ()))
            for cell, own in family.items():
                doubtful = SerialMesh(
                    mesh.x, {cell: mesh.cells[cell][own.parents >= count]}, mesh.degree
                )
                if doubtful.cells:
                    check_shapes(
                        doubtful, cell, ", since its parent is too distorted to be refined"
                    )
            return mesh

        comm = self.whole.mesh.comm
        fine = distribute(
            comm, lambda: self._serial(family, follows_maps), 0, partitioner, check
        ).mesh
        return self.adopted(fine, family)

    def adopted(self, fine: Mesh, family: Family) -> Mesh:
        """Record that a mesh consists of some children, and return it. Collective."""
        coarse = self.whole.mesh
        comm = coarse.comm
        wanted = comm.gather(
            [fine.topology.original_cell_index[b.numbers] for b in blocks_of(fine)]
        )
        shares = wanted and [[*self._share(family, rows)] for rows in wanted]
        handle = cpp.handle_of(dolfinx_topology(coarse.topology))
        _lineages[fine.topology] = Lineage(handle, comm.scatter(shares))
        origin_of(fine).files = origin_of(coarse).files
        return fine

    def _share(self, family: Family, wanted: list[Ints]) -> Iterator[Children]:
        start = 0
        for own, rows in zip(family.values(), wanted, strict=True):
            part = own.part(rows - start)
            yield part._replace(parents=self._indices[part.parents], labels=self._blocks(part))
            start += own.size

    def _blocks(self, own: Children) -> Ints:
        return np.searchsorted([*self.serial.offsets.values()], own.parents, "right") - 1

    def _serial(self, family: Family, follows_maps: bool) -> SerialMesh:
        is_curved = self.is_curved if follows_maps else self._splits_warped_boundary(family)
        degree = max(self.serial.degree, 1 + is_curved)
        keys = [own.ids for own in family.values()]
        if self.serial.leaders is None:
            return self._placed(family, keys, degree)
        # The images of a vertex lie between different nodes of the coarse mesh.
        prints = corner_prints(self.serial.vertices.values())
        fine = self._placed(
            family, [own.ids + own.holders(0, prints) for own in family.values()], degree
        )
        fine.identify(keys)
        return fine

    def _placed(self, family: Family, keys: list[Ints], degree: int) -> SerialMesh:
        """Number the corners by their keys, and place the nodes by the parents' maps."""
        ids = np.concatenate([own.ravel() for own in keys])
        _, first, numbers = np.unique(ids, True, True)
        numbers = first.argsort().argsort()[numbers]  # In the order of the cells.
        x = np.vstack([own.x.reshape(-1, 3) for own in family.values()])[np.sort(first)]
        runs = np.split(numbers, np.cumsum([own.ids.size for own in family.values()])[:-1])
        cells: dict[CellType, Ints] = {
            c: run.reshape(family[c].ids.shape) for c, run in zip(family, runs, strict=True)
        }
        if degree == 1:
            return SerialMesh(x, cells)
        fine = with_degree(SerialMesh(x, cells), degree)
        for cell, own in family.items():
            blend = linear_blend(cell, degree)
            for element, rows, nodes in self._find_bent_parents(own):
                parents = self.serial.x[nodes]
                offsets = _evaluate(element, parents - parents[:, :1], blend, own.X[rows])
                fine.x[fine.cells[cell][rows]] = parents[:, :1] + offsets
        return fine

    @functools.cached_property
    def _is_bent(self) -> Bools:
        """Whether each cell is not affine."""
        return np.concatenate(
            [
                ~affine_cells(block.element, self.serial.x, self.serial.cells[block.cell])
                for block in blocks_of(self.whole.mesh)
            ]
        )

    def _find_bent_parents(self, children: Children) -> Iterator[tuple[FiniteElement, Ints, Ints]]:
        """Yield, by type of non-affine parent: its map, its rows in `children`, and its nodes."""
        block_indices = self._blocks(children)
        for block in blocks_of(self.whole.mesh):
            rows = np.flatnonzero(self._is_bent[children.parents] & (block_indices == block.index))
            cells = children.parents[rows] - self.serial.offsets[block.cell]
            yield block.element, rows, self.serial.cells[block.cell][cells]

    @functools.cached_property
    def _warped_boundary(self) -> Ints:
        """The vertices of the boundary's quadrilaterals that are not plane."""
        faces = match_faces(self.serial, 4)
        quadrilaterals = faces.vertices.T[faces.boundary]
        sides = self.serial.x[quadrilaterals[:, 1:]] - self.serial.x[quadrilaterals[:, :1]]
        scale = np.abs(self.serial.x).max() * np.abs(sides).max(axis=(1, 2), initial=0) ** 2
        return quadrilaterals[abs(np.linalg.det(sides)) > _WARPED * scale]

    def _splits_warped_boundary(self, family: Family) -> bool:
        """Return whether triangles need degree 2 to lie in a quadrilateral of the boundary."""
        if self.serial.degree > 1 or CellType.tetrahedron not in family:
            return False
        marks = Marks(self.serial, [(self._warped_boundary, 1)])
        return bool(marks.on(family[CellType.tetrahedron], 2).any())


def _evaluate(element: FiniteElement, dofs: Floats, blend: Floats, X: Floats) -> Floats:
    """Return fields (cells, functions, 3) at points that are blends of each cell's corners X."""
    result = np.empty((len(X), len(blend), 3))
    # Few children differ in their corners, and those that agree share a table.
    keys = X.reshape(len(X), blend.shape[1] * 3) @ np.sin(np.arange(blend.shape[1] * 3) + 1.0)
    _, first, kinds = np.unique(keys, True, True)
    runs = [rows for _, rows in rows_by_value(kinds)]
    for chunk in chunks(len(first), len(blend) * element.dim, 1 << 20):
        tables = element.tabulate(0, (blend @ X[first[chunk]]).reshape(-1, 3))
        for table, rows in zip(
            tables.reshape(-1, len(blend), element.dim), runs[chunk], strict=True
        ):
            result[rows] = table @ dofs[rows]
    return result
