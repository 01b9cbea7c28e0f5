"""What the runs of NGSolve share: its preconditioners, and reading a mesh."""

from pathlib import Path

import meshio
import netgen.meshing
import ngsolve
import numpy as np

PRECONDITIONERS = {
    "bddc": ("bddc", {"inverse": "sparsecholesky"}),
    "bddc+amg": ("bddc", {"coarsetype": "h1amg"}),
    "jacobi": ("local", {}),
}
#: For each of meshio's cells: its corners in Netgen's order, and then the edges that have a node.
NETGEN = {
    "tetra": ([0, 2, 1, 3], "01 02 03 12 13 23"),
    "pyramid": ([0, 1, 2, 3, 4], "01 23 03 12 04 14 24 34"),
    "wedge": ([0, 2, 1, 3, 5, 4], ""),
    "hexahedron": ([0, 1, 2, 3, 4, 5, 6, 7], "01 23 03 12 45 67 47 56 04 15 26 37"),
    "triangle": ([0, 1, 2], "12 02 01"),
    "quad": ([0, 1, 2, 3], "01 23 03 12"),
}


def netgen_nodes(shape: str, x: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Order the nodes for Netgen, which has none on the faces of quadratic cells."""
    order, edges = NETGEN[shape]
    corners = nodes[:, order]
    if nodes.shape[1] == len(order):
        return corners
    middles = []
    for a, b in edges.split():
        centres = (x[corners[:, int(a)]] + x[corners[:, int(b)]]) / 2
        distances = np.linalg.norm(x[nodes] - centres[:, None], axis=2).sum(axis=0)
        middles.append(nodes[:, distances.argmin()])
    return np.column_stack([corners, *middles])


def read(path: Path) -> ngsolve.Mesh:
    """Read an MSH file, and set NGSolve to one thread."""
    file, source = meshio.gmsh.read(path), netgen.meshing.Mesh(dim=3)
    tables = [
        (b.dim, netgen_nodes(b.type.rstrip("0123456789"), file.points, b.data)) for b in file.cells
    ]
    # Netgen wants the vertices first.
    corners = np.unique(
        np.concatenate(
            [b.data[:, : len(NETGEN[b.type.rstrip("0123456789")][0])].ravel() for b in file.cells]
        )
    )
    used = np.concatenate(
        [corners, np.setdiff1d(np.concatenate([t.ravel() for _, t in tables]), corners)]
    )
    numbers = np.zeros(len(file.points), np.int32)
    numbers[used] = np.arange(len(used))
    source.AddPoints(file.points[used])
    regions = {3: source.AddRegion("domain", dim=3), 2: source.AddRegion("boundary", dim=2)}
    points = [netgen.meshing.PointId(i + 1) for i in range(len(used))]
    # A second region has the faces at x = 0, where solids are clamped.
    left = source.AddRegion("left", dim=2)
    for dim, table in tables:
        kind = netgen.meshing.Element3D if dim == 3 else netgen.meshing.Element2D
        at_zero = (file.points[table, 0] == 0).all(axis=1)
        for row, is_left in zip(numbers[table].tolist(), at_zero, strict=True):
            source.Add(kind(left if is_left else regions[dim], [points[i] for i in row]))
    ngsolve.SetNumThreads(1)
    ngsolve.SetHeapSize(10**8)
    return ngsolve.Mesh(source)
