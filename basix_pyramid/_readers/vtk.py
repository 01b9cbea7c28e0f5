"""From VTK's datasets to a mesh."""

import importlib
import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import (
    vtkCellTypeUtilities,
    vtkDataSet,
    vtkDataSetAttributes,
    vtkFieldData,
    vtkUnstructuredGrid,
)

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._errors import MeshError
from basix_pyramid._readers import text
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import CORNERS, dimension, pad_faces
from basix_pyramid._readers.tables import runs
from basix_pyramid._readers.vtk_files import read_pieces
from basix_pyramid._readers.welding import weld
from basix_pyramid._types import Floats, Ints

#: For each shape, VTK's types with their numbers of nodes. gmsh writes its quadratic pyramids as
#: linear ones that have more nodes.
_TYPES = {
    "point": {1: [1], 2: [1]},
    "interval": {3: [2], 4: [2], 21: [3], 35: [4]},
    "triangle": {5: [3], 22: [6], 34: [7]},
    "quadrilateral": {8: [4], 9: [4], 23: [8], 28: [9], 30: [6]},
    "tetrahedron": {10: [4], 24: [10]},
    "pyramid": {14: [5, 13, 14], 27: [13, 14], 37: [19]},
    "prism": {13: [6], 26: [15], 32: [18]},
    "hexahedron": {11: [8], 12: [8], 25: [20], 29: [27]},
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
#: The Lagrange types, of any order. Their Bézier twins have numbers that are 7 higher.
_LAGRANGE = {68: "interval", 69: "triangle", 70: "quadrilateral", 71: "tetrahedron"}
_LAGRANGE |= {72: "hexahedron", 73: "prism", 74: "pyramid"}
#: Pixels and voxels count their corners along the axes, instead of walking round.
_AXIAL = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
_EMPTY = 0
_POLYGON = 7
_POLYHEDRON = 42
_TETRAHEDRON = 10
_WEDGE = 13
#: The bits of vtkGhostType for cells that are copies, and for those and the refined or blanked.
_COPY = 1
_NOT_IN_THE_MESH = _COPY | 8 | 32


def read_vtk(path: Path) -> RawMesh:
    """Read any of VTK's formats. Cell data with a few integers make groups, and so do blocks."""
    raw = RawMesh()
    found = [piece for piece in read_pieces(path, raw) if piece.dataset.GetNumberOfCells()]
    pieces = [_unstructured(piece.dataset) for piece in found]
    left_out: Counter[str] = Counter()
    tags: dict[str, list[tuple[Ints, Ints]]] = {}
    blocks: dict[tuple[str, ...], list[Ints]] = {}
    for grid, (_, names) in zip(pieces, found, strict=True):
        nodes = raw.add_nodes(vtk_to_numpy(grid.GetPoints().GetData()))
        ids = _add_cells(raw, grid, nodes, left_out)
        for depth in range(len(names)):
            blocks.setdefault(names[: depth + 1], []).append(ids)
        for name, values in _arrays(raw, grid.GetPointData(), len(nodes)):
            raw.set_values(False, name, nodes, values)
        for name, values in _arrays(raw, grid.GetCellData(), len(ids)):
            raw.set_values(True, name, ids, values)
            if values.dtype.kind in "iu" and name != "gmsh:geometrical":
                tags.setdefault(name, []).append((ids, values))
    for name in sorted(tags, key=lambda name: name != "gmsh:physical"):
        ids, values = (np.concatenate(parts) for parts in zip(*tags[name], strict=True))
        raw.add_groups_of_array(name, ids, values)
        if name == "gmsh:physical":
            physical = _physical_names(pieces[0].GetFieldData())
            raw.groups = [g._replace(name=physical.get(g.tag or 0, g.name)) for g in raw.groups]
    uses = Counter(names[-1] for names in blocks)
    for names, members in blocks.items():
        label = names[-1] if uses[names[-1]] == 1 else "/".join(names)
        raw.add_group(label, np.concatenate(members))
    if len(pieces) == 1 and (_ghost_bits(pieces[0]) & _COPY).any():
        raw.warn_of_decomposition("it has ghost cells", "read the .pvtu file that lists all")
    if len(pieces) > 1:
        sizes = [grid.GetNumberOfPoints() for grid in pieces]
        weld(raw, np.arange(len(raw.x)), np.repeat(np.arange(len(pieces)), sizes))
    raw.not_read("cells that are not solids, faces or lines", +left_out)
    return raw


def _unstructured(dataset: vtkDataSet) -> vtkUnstructuredGrid:
    if dataset.IsA("vtkUnstructuredGrid"):
        return dataset
    converter = importlib.import_module("vtkmodules.vtkFiltersCore").vtkAppendFilter()
    converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
    converter.AddInputData(dataset)
    converter.Update()
    return converter.GetOutput()


def _arrays(
    raw: RawMesh, data: vtkDataSetAttributes, count: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays of numbers, but for VTK's own."""
    others = []
    for i in range(data.GetNumberOfArrays()):
        name = data.GetArrayName(i) or f"array_{i}"
        name = text.as_utf8(name).decode() if isinstance(name, bytes) else name
        array = data.GetArray(i)
        if name.startswith("vtk") or name == "HigherOrderDegrees":
            continue
        if array is None or array.GetNumberOfTuples() != count:
            others.append(name)
        elif array.IsA("vtkBitArray"):
            yield name, np.array([array.GetValue(k) for k in range(array.GetNumberOfValues())])
        else:
            yield name, vtk_to_numpy(array)
    raw.not_read("arrays that have no numbers for each cell or node", others)


def _physical_names(data: vtkFieldData) -> dict[int, str]:
    """Return the names of gmsh's groups, which meshio writes as pairs of a tag and a dimension."""
    arrays = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
    return {
        int(vtk_to_numpy(array).ravel()[0]): array.GetName()
        for array in arrays
        if array is not None and array.GetNumberOfValues() == 2
    }


def _add_cells(
    raw: RawMesh, grid: vtkUnstructuredGrid, nodes: Ints, left_out: Counter[str]
) -> Ints:
    """Add the cells of a piece, and return their ids."""
    types = vtk_to_numpy(grid.GetCellTypes()).astype(np.int64)
    bounds = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    flat = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    if len(types) != len(bounds) - 1 or (np.diff(bounds) < 0).any() or bounds[-1] > len(flat):
        raise MeshError(
            "the file is damaged: its cells, their types and their offsets do not match"
        )
    flat = _own(flat, nodes)
    types[_ghost_bits(grid) & _NOT_IN_THE_MESH != 0] = _EMPTY
    ids = raw.new_ids(len(types))
    sizes = np.diff(bounds)
    if (original := grid.GetCellData().GetArray("cell_type")) is not None:  # As `io.write` has.
        cut = (types == _TETRAHEDRON) & (sizes == 4) & (vtk_to_numpy(original).T == _WEDGE)
        rows = np.flatnonzero(cut) if cut.ndim == 1 else ids[:0]
        if (prisms := _uncut_prisms(runs(flat, bounds[rows], 4))) is not None:
            raw.add("prism", prisms, ids[rows[::3]])
            types[rows] = _EMPTY
    for kind, of_kind in rows_by_value(types):
        if kind == _POLYHEDRON:
            _add_polyhedra(raw, grid, nodes, of_kind, ids[of_kind])
        elif kind == _POLYGON:
            faces = pad_faces(flat, bounds[of_kind], sizes[of_kind])
            left_out["polygons"] += raw.add_faces(faces, ids[of_kind])
        elif kind != _EMPTY:
            for size, of_size in rows_by_value(sizes[of_kind]):
                rows = of_kind[of_size]
                if (shape := _shape(kind, size)) is None:
                    left_out[vtkCellTypeUtilities.GetClassNameFromTypeId(kind)] += len(rows)
                    continue
                table = runs(flat, bounds[rows], size)[:, _AXIAL.get(kind, slice(None))]
                if kind == 37:
                    table = _without_triangle_nodes(raw, table)
                is_curved = (
                    kind in _LAGRANGE and dimension(shape) == 3 and size > len(CORNERS[shape])
                )
                raw.add(shape, table, ids[rows], _reference(grid, rows) if is_curved else None)
    return ids


def _ghost_bits(grid: vtkUnstructuredGrid) -> Ints:
    ghosts = grid.GetCellData().GetArray("vtkGhostType")
    return np.zeros(grid.GetNumberOfCells(), np.uint8) if ghosts is None else vtk_to_numpy(ghosts)


def _uncut_prisms(tetrahedra: Ints) -> Ints | None:
    """Return the prisms that `io.write` has cut up, whose faces would not fit their neighbours'.

    A prism ABC, abc has become (A, a, b, c), (A, B, b, c) and (A, B, C, c), with the two middle
    corners in either order. The result is None if the tetrahedra are not such triples.
    """
    if len(tetrahedra) % 3:
        return None
    first, second, third = tetrahedra.reshape(-1, 3, 4).transpose(1, 2, 0)
    A, c = first[0], first[3]
    b = np.where((second[1:3] == first[1]).any(axis=0), first[1], first[2])
    a = first[1] + first[2] - b
    B = second[1] + second[2] - b
    C = third[1] + third[2] - B
    expected = np.array([[A, a, b, c], [A, B, b, c], [A, B, C, c]])
    fits = np.array_equal(np.sort(expected, axis=1), np.sort([first, second, third], axis=1))
    return np.column_stack([A, B, C, a, b, c]) if fits else None


def _own(indices: Ints, nodes: Ints) -> Ints:
    """Turn a piece's numbers of nodes into the mesh's."""
    if not 0 <= indices.min(initial=0) <= indices.max(initial=0) < len(nodes):
        raise MeshError("a cell refers to a node that does not exist")
    return indices + nodes[0]


def _shape(kind: int, size: int) -> str | None:
    """Return the shape of a type of cell, or None for one that is no part of a solid's mesh."""
    shape = _SHAPES.get(kind) or _LAGRANGE.get(kind) or _LAGRANGE.get(kind - 7)
    if shape is not None:
        corners = len(CORNERS[shape])
        is_lagrange = kind in _LAGRANGE or (kind not in _SHAPES and dimension(shape) < 3)
        if size >= corners if is_lagrange else size in _TYPES[shape].get(kind, [corners]):
            return shape
    if kind in (2, 4, 6):  # Chains of points, of lines and of triangles.
        return None
    name = vtkCellTypeUtilities.GetClassNameFromTypeId(kind)
    raise MeshError(f"cells of VTK's type {kind} with {size} nodes ({name}) are not supported")


def _without_triangle_nodes(raw: RawMesh, table: Ints) -> Ints:
    """Return 19-node pyramids as 14-node ones, and warn if that changes their triangles."""
    x = raw.x[table] - raw.x[table[:, :1]]
    for i, j in itertools.pairwise([0, 1, 2, 3, 0]):
        centre = (4 * x[:, [5 + i, 9 + i, 9 + j]].sum(axis=1) - x[:, [i, j, 4]].sum(axis=1)) / 9
        if (np.abs(x[:, 14 + i] - centre).max(axis=1) > 1e-4 * np.abs(x).max(axis=(1, 2))).any():
            raw.warnings.append("the nodes inside the triangles of 19-node pyramids are not used")
    return table[:, :14]


def _reference(grid: vtkUnstructuredGrid, rows: Ints) -> Floats:
    """Return where VTK has the nodes of some Lagrange cells, in its reference cell and in ours."""
    degrees = grid.GetCellData().GetHigherOrderDegrees()
    if degrees is not None and np.ptp(vtk_to_numpy(degrees)[rows]):
        raise MeshError("Lagrange cells whose orders differ between their axes are not supported")
    cell = grid.GetCell(int(rows[0]))
    return np.reshape(cell.GetParametricCoords(), (-1, 3))


def _add_polyhedra(
    raw: RawMesh, grid: vtkUnstructuredGrid, nodes: Ints, rows: Ints, ids: Ints
) -> None:
    faces, locations = grid.GetPolyhedronFaces(), grid.GetPolyhedronFaceLocations()
    if faces is None or locations is None:
        raise MeshError("the file is damaged: its polyhedra have no faces")
    bounds = vtk_to_numpy(faces.GetOffsetsArray())
    flat = _own(vtk_to_numpy(faces.GetConnectivityArray()), nodes)
    counts = np.diff(vtk_to_numpy(locations.GetOffsetsArray()))
    position = np.full(len(counts), -1)
    position[rows] = np.arange(len(rows))
    cells = np.repeat(position, counts)
    listed = vtk_to_numpy(locations.GetConnectivityArray())
    padded = pad_faces(flat, bounds[:-1], np.diff(bounds))
    raw.add_polyhedra(padded, listed[cells >= 0], cells[cells >= 0], ids)
