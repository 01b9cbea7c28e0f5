"""Fields sampled on a subdivided mesh, as the arrays of a VTK unstructured grid."""

import importlib
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import ufl
from ufl.core.expr import Expr

from basix_pyramid._arrays import cofactors
from basix_pyramid._backend.memory import check_memory
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError
from basix_pyramid._messages import free_name
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import CELLS, midpoint, num_vertices
from basix_pyramid.fem import Function
from basix_pyramid.fem._internal import Evaluator, ExpressionLike, cell_counts, check_mesh
from basix_pyramid.io._writing.names import check_name, writable_names
from basix_pyramid.io._writing.subdivide import MIRROR, as_tetrahedra, subdivision
from basix_pyramid.io._writing.vtk_cells import LINEAR_TYPES
from basix_pyramid.mesh import Mesh, MeshData
from basix_pyramid.mesh._internal import (
    AnyMesh,
    Sample,
    as_mesh,
    cell_patches,
    list_groups,
    samples,
    smallest_groups,
    without_groups,
)

type Fields = Function | Sequence[Function] | Mapping[str, ExpressionLike]

#: VTK's number for a straight cell, by its number of corners.
_VTK_TYPES = {num_vertices(cell): LINEAR_TYPES[cell.name] for cell in CELLS}


class Grid:
    """This rank's share of a grid. Each cell has points of its own, so that fields may jump.

    Attributes:
        shapes: The shape of each field's values.
        mesh: The mesh.
        comm: The mesh's communicator.
        connectivity: The points of all small cells, by their numbers in the whole grid.
        ends: Where each small cell ends in the connectivity of the whole grid.
        types: VTK's type of each small cell.
        cell_data: `group`, `cell_type` and `rank`.
    """

    def __init__(self, fields: Fields, data: MeshData | None, subdivisions: int | None) -> None:
        named = _named(fields)
        if data is not None and not hasattr(data, "cell_tags"):
            raise InputError(
                f"data must be the result of reading a mesh, not {type(data).__name__}"
            )
        self._evaluators = {
            name: Evaluator.to_show(expression) for name, expression in named.items()
        }
        meshes = [evaluator.mesh for evaluator in self._evaluators.values() if evaluator.mesh]
        if data is None and not meshes:
            raise InputError("nothing to write: give a function, or the mesh's data")
        mesh = as_mesh(data.mesh) if data else meshes[0]
        for evaluator in self._evaluators.values():
            check_mesh(evaluator, mesh)
        if subdivisions is None:
            degrees = [evaluator.degree for evaluator in self._evaluators.values()]
            subdivisions = max([mesh.geometry.degree, *degrees])
        if subdivisions not in range(1, 33):
            raise InputError(f"the subdivisions must be from 1 to 32, not {subdivisions}")
        components = sum(math.prod(e.shape) for e in self._evaluators.values())
        check_room_to_write(mesh, subdivisions, components)
        self.shapes = {name: evaluator.shape for name, evaluator in self._evaluators.items()}
        self.mesh = mesh
        self.comm = mesh.comm
        self._coordinates = Evaluator(ufl.SpatialCoordinate(mesh))
        self._parts = [(p, *subdivision(p.block.cell, subdivisions)) for p in cell_patches(mesh)]

        data = data or without_groups(mesh)
        group = smallest_groups(data, 3)
        self._group_tags: dict[str, int] = {}
        for dim, tag, name, _ in list_groups(data):
            if dim == 3 and name:
                self._group_tags[free_name(name, self._group_tags)] = tag

        self._table_sizes = [
            (patch.size * len(table), table.shape[1])
            for patch, _, tables in self._parts
            for table in tables
        ]
        counts, widths = np.array(self._table_sizes, np.int64).reshape(-1, 2).T
        points = sum(patch.size * len(X) for patch, X, _ in self._parts)
        entries = int(counts @ widths)
        index: Any = np.int32 if self.comm.allreduce(max(entries, points)) < 2**31 else np.int64
        first = self.comm.exscan(points) or 0
        rows = []
        kinds = []
        for patch, X, tables in self._parts:
            mirrored = cofactors(Sample(patch, midpoint(patch.block.cell)).jacobian)[1][:, 0] < 0
            starts = first + len(X) * np.arange(patch.size, dtype=index)
            first += len(X) * patch.size
            for table in tables:
                both = np.array([table, table[:, MIRROR[table.shape[1]]]], index)
                small = both.reshape(2, -1)[mirrored.astype(int)]
                small += starts[:, None]
                rows.append(small.ravel())
                kinds.append(_VTK_TYPES[num_vertices(patch.block.cell)])
        self.connectivity = _join(rows, index)
        self.ends = widths.astype(index).repeat(counts).cumsum(dtype=index)
        self.ends += self.comm.exscan(entries) or 0
        self.types = np.array([_VTK_TYPES[width] for width in widths], np.uint8).repeat(counts)
        self.cell_data = {
            "group": self._on_small_cells(group),
            "cell_type": np.array(kinds, np.int32).repeat(counts),
            "rank": np.full(len(self.types), self.comm.rank, np.int32),
        }

    def group_names(self, forbidden: str = "") -> dict[str, int]:
        """Return the number of each named group of cells, for a format that lacks some signs."""
        names = writable_names(list(self._group_tags), forbidden)
        return dict(zip(names, self._group_tags.values(), strict=True))

    def _on_small_cells(self, values: np.ndarray) -> np.ndarray:
        parts = [
            values[patch.block.numbers[patch.cells]].repeat(len(table))
            for patch, _, tables in self._parts
            for table in tables
        ]
        return np.concatenate([values[:0], *parts])

    def add_cell_data(self, name: str, u: Function) -> None:
        """Give each small cell the value that a function has on its cell."""
        _named({name: u})
        if (
            not isinstance(u, Function)
            or u.function_space.element.degree
            or u.ufl_shape
            or u.function_space.element.is_real
            or u.function_space.component()
        ):
            raise InputError(f"the cell data {name} must be a scalar Function of degree 0")
        if name in self.cell_data or re.search("[/.]", name):
            raise InputError(f"cell data cannot have the name {name!r}")
        check_mesh(Evaluator(u), self.mesh)
        self.cell_data[name] = self._on_small_cells(u.x.array)

    def tetrahedra(self) -> Ints:
        """Return the small cells, cut into tetrahedra, with this rank's numbers of their points."""
        runs = np.split(self.connectivity, np.cumsum([*map(math.prod, self._table_sizes)]))
        tables = [
            as_tetrahedra(run.reshape(s)) for run, s in zip(runs, self._table_sizes, strict=False)
        ]
        joined: Ints = np.vstack([np.zeros((0, 4), np.int64), *tables])
        return joined - (self.connectivity.min() if len(joined) else 0)

    def points(self) -> Floats:
        """Return the points, where they are now."""
        return self._sample(self._coordinates)

    def point_data(self) -> dict[str, Floats]:
        """Return the present values of the fields, with shape (points,) or (points, components)."""
        with together(self.comm):
            return {name: self._sample(evaluator) for name, evaluator in self._evaluators.items()}

    def to_pyvista(self) -> Any:
        """Return this rank's share as PyVista's grid. Collective."""
        try:
            pyvista = importlib.import_module("pyvista")
        except ImportError:
            raise ImportError("this needs PyVista: run `pip install pyvista`") from None
        points, fields = self.points(), self.point_data()
        widths = np.diff(self.ends, prepend=self.comm.exscan(len(self.connectivity)) or 0)
        local = self.connectivity - (self.comm.exscan(len(points)) or 0)
        cells = np.insert(local, widths.cumsum() - widths, widths)
        grid = pyvista.UnstructuredGrid(cells, self.types, points)
        grid.point_data.update(fields)
        grid.cell_data.update(self.cell_data)
        grid.set_active_scalars(next(iter(fields)))
        return grid

    def _sample(self, evaluator: Evaluator) -> Floats:
        size = int(np.prod(evaluator.shape))
        parts = [
            evaluator(s).reshape(size, -1) for p, X, _ in self._parts for _, s in samples(p, X)
        ]
        values = np.ascontiguousarray(np.hstack([np.zeros((size, 0)), *parts]).T)
        return values if evaluator.shape else values[:, 0]


def check_room_to_write(mesh: Mesh, subdivisions: int, components: int) -> None:
    """Refuse a grid that cannot fit. Collective."""
    size = small_cells = 0
    for cell, count in cell_counts(mesh).items():
        X, tables = subdivision(cell, subdivisions)
        small_cells += count * sum(map(len, tables))
        # Each array is there twice while its parts are joined.
        size += 8 * count * (2 * len(X) * max(3, components) + sum(table.size for table in tables))
    job = f"writing {small_cells:,} small cells"
    check_memory(mesh.comm, job, "take fewer subdivisions or a lower degree", spread=size)


def _join(arrays: Sequence[np.ndarray], dtype: type) -> Ints:
    return np.concatenate([np.zeros(0, dtype), *arrays]).astype(dtype, copy=False)


def _named(fields: Fields) -> dict[str, ExpressionLike]:
    if not isinstance(fields, Mapping):
        several = isinstance(fields, Iterable) and not isinstance(fields, Expr)
        functions = [*cast(Iterable[Function], fields)] if several else [cast(Function, fields)]
        if not all(isinstance(function, Function) for function in functions):
            raise InputError("only a Function has a name: give other fields in a dictionary")
        fields = {function.name: function for function in functions}
        if len(fields) < len(functions):
            raise InputError("two functions have the same name: set their `name`")
    for name, field in fields.items():
        check_name(name)
        if isinstance(field, np.ndarray) and field.size > 9:
            raise InputError(f"the field {name} is an array: give the Function that it belongs to")
    return dict(fields)


def stream(comm: MPI.Comm, array: np.ndarray, consume: Callable[[np.ndarray], None]) -> None:
    """Hand each rank's array in turn to a function on the first rank, which holds one at a time."""
    for rank in range(comm.size):
        part = array
        if rank:
            shape = comm.bcast(array.shape, rank)
            part = np.empty(shape if comm.rank == 0 else 0, array.dtype)
            counts = [math.prod(shape) * (other == rank) for other in range(comm.size)]
            own = np.ascontiguousarray(array if comm.rank == rank else array[:0])
            comm.Gatherv(own, (part, counts))
        with together(comm):
            if comm.rank == 0:
                consume(part)


def grid_of(output: AnyMesh | Fields) -> Grid:
    """Return the grid of a mesh alone, or of some functions."""
    if isinstance(output, Mesh | dolfinx.mesh.Mesh):
        return Grid({}, without_groups(as_mesh(output)), None)
    return Grid(output, None, None)
