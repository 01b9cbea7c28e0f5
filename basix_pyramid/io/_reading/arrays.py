"""The data of a mesh file, as functions on the distributed mesh."""

from collections.abc import Mapping

import numpy as np
from basix import CellType

from basix_pyramid import fem
from basix_pyramid._messages import free_name
from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._internal import numbering_of, with_shape
from basix_pyramid.io._reading.interpret import Contents
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Patch, SerialMesh, blocks_of, coordinate_element


def as_functions(mesh: Mesh, contents: Contents | None, root: int) -> Mapping[str, fem.Function]:
    """Share out the arrays that one rank has read. Collective.

    Cell data become functions of degree 0. Data at nodes become continuous functions that have the
    order of the file's cells, even if those were straight.
    """
    comm = mesh.comm
    if not comm.bcast(contents and bool(contents.cell_arrays or contents.node_arrays), root):
        return {}
    wanted = comm.gather(mesh.topology.original_cell_index, root)
    shares = [_share(contents, cells) for cells in wanted] if contents and wanted else None
    own: Contents = comm.scatter(shares, root)
    patches = [Patch.whole(block) for block in blocks_of(mesh)]

    functions = {}
    if own.cell_arrays:
        V = fem.functionspace(mesh, ("DG", 0))
        for name, array in own.cell_arrays.items():
            functions[name], table = _new_function(V, name, array)
            table[:] = array
    if own.node_arrays:
        V = fem.functionspace(mesh, ("tensor", own.mesh.degree))
        for name, array in own.node_arrays.items():
            label = free_name(f"{name} (nodes)" if name in own.cell_arrays else name, functions)
            functions[label], table = _new_function(V, label, array)
            for patch in patches:
                if len(patch.cells):
                    cell = patch.block.cell
                    at_nodes = array[own.mesh.cells[cell]]
                    table[numbering_of(V).dofs(patch)] = _to_dofs(cell, V, at_nodes)
    return functions


def _share(contents: Contents, cells: Ints) -> Contents:
    """Return the data of some cells, with the nodes that those have."""
    whole = contents.mesh
    tables = {}
    for cell, start in whole.offsets.items() if contents.node_arrays else ():
        rows = cells - start
        tables[cell] = whole.cells[cell][rows[(rows >= 0) & (rows < len(whole.cells[cell]))]]
    used = np.zeros(len(whole.x), bool)
    for table in tables.values():
        used[table] = True
    numbers = used.cumsum() - 1
    return Contents(
        SerialMesh(whole.x[:0], {cell: numbers[t] for cell, t in tables.items()}, whole.degree),
        {name: array[cells] for name, array in contents.cell_arrays.items()},
        {name: array[used] for name, array in contents.node_arrays.items()},
    )


def _new_function(V: fem.FunctionSpace, name: str, array: Floats) -> tuple[fem.Function, Floats]:
    """Return a function with the components of an array, and its DOFs with a column for each."""
    components = array.shape[1]
    function = fem.Function(with_shape(V, (components,) if components > 1 else ()), name=name)
    return function, function.x.array.reshape(-1, components)


def _to_dofs(cell: CellType, V: fem.FunctionSpace, at_nodes: Floats) -> Floats:
    """Turn values (cells, nodes, components) at equispaced nodes into those at V's points."""
    matrix = coordinate_element(cell, V.element.degree).tabulate(0, V.element.on(cell).points)[
        0, :, :, 0
    ]
    if V.element.degree > 2:
        return matrix @ at_nodes
    return at_nodes[:, matrix.argmax(axis=1)]  # The points are the same, and a NaN must not spread.
