"""Saving a mesh with its functions, and loading them on any number of ranks."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from basix import CellType

from basix_pyramid import fem
from basix_pyramid._backend.cpp import Partitioner
from basix_pyramid._backend.parallel import on_root
from basix_pyramid._errors import InputError, MeshError, UnsupportedError
from basix_pyramid._types import Filename, Ints
from basix_pyramid.elements import create_element
from basix_pyramid.elements._internal import rule
from basix_pyramid.fem._internal import (
    AnyElement,
    Element,
    MixedElement,
    field_of,
    mesh_of,
    parts_of,
)
from basix_pyramid.io._overwriting import check_path
from basix_pyramid.io._reading.node_order import to_lagrange
from basix_pyramid.io._reading.read import naming
from basix_pyramid.io._saved import layout
from basix_pyramid.io._saved.layout import Stored, StoredFunction, Tabulated
from basix_pyramid.mesh import MeshData
from basix_pyramid.mesh._internal import (
    Patch,
    SerialMesh,
    Whole,
    as_mesh,
    blocks_of,
    checked_as_it_is,
    distribute,
    origin_of,
    with_groups,
    without_groups,
)


def save(
    filename: Filename, functions: Mapping[str, fem.Function], data: MeshData | None = None
) -> None:
    """Store a mesh, its groups and some functions. If that fails, an older file stays. Collective.

    Args:
        filename: The `.h5` file.
        functions: Functions on the mesh, by name.
        data: The result of reading the mesh, for its groups and its own `functions`.

    Raises:
        InputError: If a function is on another mesh, or the file cannot be written.

    Example:
        >>> from basix_pyramid import io, poisson
        >>> solution = poisson.solve("meshes/box.msh", source=1)
        >>> io.save("box.h5", {"u": solution.u}, solution.data)
        >>> data, functions = io.load("box.h5")
        >>> list(functions)
        ['u']
    """
    named = dict(functions) if isinstance(functions, Mapping) else None
    if named is None or not all(
        isinstance(k, str) and isinstance(u, fem.Function) for k, u in named.items()
    ):
        raise InputError("save takes a dictionary from names to basix_pyramid.fem.Function")
    if data is None and named:
        data = without_groups(mesh_of(next(iter(named.values())).function_space))
    if data is None or not hasattr(data, "cell_tags"):
        raise InputError("nothing to save: give a function, or the result of reading a mesh")
    mesh = as_mesh(data.mesh)
    arrays = getattr(data, "functions", {})
    for name, u in named.items():
        if mesh_of(u.function_space).topology is not mesh.topology:
            raise InputError(f"the function {name} is on another mesh")
    path = check_path(mesh.comm, filename, [".h5"], origin_of(mesh).files)
    whole = Whole(mesh)
    serial = with_groups(data, whole)
    references = {block.cell: block.element.points for block in blocks_of(mesh)}
    kinds = [{name: _stored(u, whole) for name, u in own.items()} for own in (named, arrays)]
    on_root(mesh.comm, lambda: layout.write(path, Stored(serial, references, *kinds)))


def _stored(u: fem.Function, whole: Whole) -> StoredFunction:
    """Put a function's values at points of each cell together."""
    V = u.function_space
    parts = []
    for k, part in enumerate(V.element.parts):
        tables = {}
        for block in blocks_of(mesh_of(V)):
            element = part.on(block.cell)
            values = field_of(u).gather(Patch(block, np.arange(block.num_owned)), k)
            points = element.points
            if part.is_piola:
                points, _ = rule(block.cell, 2 * part.degree)
                values = values[0] @ element.tabulate(0, points)[0].T
            elif not element.interpolation_is_identity:
                points = create_element("tensor", block.cell, part.degree).points
                values = values @ element.tabulate(0, points)[0, :, :, 0].T
            by_cell = values.transpose(1, 2, 0)  # (cells, points, components)
            tables[block.cell] = Tabulated(points, whole.in_block(block, by_cell))
        parts.append(tables)
    return StoredFunction(json.dumps(_described(V.element)), parts)


def _described(element: AnyElement) -> Any:
    if isinstance(element, MixedElement):
        return [*map(_described, element.sub_elements)]
    names = ("family", "degree", "variant", "discontinuous")
    facts = {name: getattr(element, name) for name in names}
    if element.custom_rule:
        facts["rule"] = element.custom_rule
    return {**facts, "shape": element.value_shape, "symmetric": element.is_symmetric}


def _element(facts: Any, cells: tuple[CellType, ...]) -> AnyElement:
    if isinstance(facts, list):
        return MixedElement([_element(part, cells) for part in facts])
    names = ("family", "degree", "variant", "discontinuous")
    rule = tuple(map(tuple, facts.get("rule", ())))
    element = Element(
        *(facts[name] for name in names), tuple(facts["shape"]), cells, facts["symmetric"]
    )
    return dataclasses.replace(element, custom_rule=rule)


def load(
    filename: Filename, comm: MPI.Comm = MPI.COMM_WORLD, partitioner: Partitioner | None = None
) -> tuple[MeshData, dict[str, fem.Function]]:
    """Read what `save` has stored, on any number of ranks. Collective.

    Args:
        filename: The file.
        comm: The communicator to distribute the mesh on.
        partitioner: As from `mesh.create_cell_partitioner`. By default there are no ghost cells.

    Returns:
        The mesh with its groups, and the functions by name.

    Raises:
        MeshError: If the file is damaged, is of another kind, or has a newer version.
    """
    with naming(filename):
        stored = on_root(comm, lambda: layout.read(Path(filename)))
        data = distribute(
            comm, lambda: _serial(cast(Stored, stored)), 0, partitioner, checked_as_it_is
        )
    mesh = data.mesh
    wanted = mesh.comm.gather(
        [mesh.topology.original_cell_index[b.numbers] for b in blocks_of(mesh)]
    )
    spaces: dict[str, fem.FunctionSpace] = {}

    def shared_out(kind: str) -> dict[str, fem.Function]:
        own = getattr(stored, kind, {})
        functions = {}
        for name, element in mesh.comm.bcast([(name, u.element) for name, u in own.items()]):
            if element not in spaces:
                cells = tuple(mesh.topology.cell_types)
                try:
                    spaces[element] = fem.functionspace(mesh, _element(json.loads(element), cells))
                except KeyError, TypeError, ValueError, UnsupportedError:
                    raise MeshError(f"{filename}: the element of {name} is damaged") from None
            shares = stored and [_share(own[name], stored.mesh, rows) for rows in wanted or []]
            functions[name] = _function(spaces[element], name, mesh.comm.scatter(shares))
        return functions

    functions = shared_out("functions")
    data.functions = shared_out("arrays")
    return data, functions


def _serial(stored: Stored) -> SerialMesh:
    """Return the mesh with the nodes that this release gives a cell."""
    mesh = stored.mesh
    x = mesh.x
    cells = {}
    for cell, nodes in mesh.cells.items():
        cells[cell], added = to_lagrange(
            cell, mesh.degree, stored.references[cell], x, nodes, len(x)
        )
        x = np.vstack([x, added])
    return dataclasses.replace(mesh, x=x, cells=cells)


def _share(u: StoredFunction, mesh: SerialMesh, wanted: list[Ints]) -> list[list[Tabulated]]:
    """Return a function's tables on some cells, by part and block."""
    blocks = list(zip(mesh.offsets.items(), wanted, strict=True))
    return [
        [
            tables[cell]._replace(values=tables[cell].values[rows - start])
            for (cell, start), rows in blocks
        ]
        for tables in u.parts
    ]


def _function(V: fem.FunctionSpace, name: str, parts: list[list[Tabulated]]) -> fem.Function:
    u = fem.Function(V, name=name)
    for part, tables in zip(parts_of(V), parts, strict=True):
        for block, (points, values) in zip(blocks_of(mesh_of(V)), tables, strict=True):
            element = part.numbering.elements[block.index]
            dofs = values.transpose(2, 0, 1)  # (components, cells, points)
            if not (element.interpolation_is_identity and np.array_equal(points, element.points)):
                table = element.tabulate(0, points)[0].transpose(2, 0, 1).reshape(-1, element.dim)
                if part.element.is_piola:
                    dofs = np.concatenate(dofs, axis=1)[None]
                dofs = dofs @ np.linalg.pinv(table).T
            patch = Patch.whole(block)
            indices = part.indices(part.numbering.dofs(patch))
            u.x.array[indices] = part.numbering.to_global(patch, dofs)
    u.x.scatter_forward()
    return u
