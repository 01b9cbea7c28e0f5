"""How far the tetrahedra of a part's mesh are from a more accurate surface of the part."""

import itertools

import numpy as np
from basix import CellType

from basix_pyramid._arrays import chunks, matches, rows_by_value, set_keys
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import rule
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._core.coordinate_maps import coordinate_element
from basix_pyramid.mesh._core.origin import DeviationColumn

#: The three corners of each face of a tetrahedron. Face i is opposite corner i.
_FACES = np.array([*itertools.combinations(range(4), 3)])[::-1]
#: A face is exact if its nodes are within this fraction of its size of the reference's.
_ROUNDING = 1e-13


def measure_deviations(
    mesh: SerialMesh, vertices: Ints, x: Floats, points: Floats, order: int
) -> Floats:
    """Return a row of `DeviationColumn` for each cell of `mesh`, whose tetrahedra come first.

    Args:
        mesh: The mesh.
        vertices: The vertices of the reference triangles in `mesh`, with shape (triangles, 3).
        x: The nodes of those triangles, with shape (triangles, nodes, 3).
        points: Where the nodes lie in the reference triangle, with shape (nodes, 2).
        order: The order of the triangles, which is at least that of `mesh`.
    """
    tetrahedra = mesh.cells[CellType.tetrahedron]
    faces, triangles = matches(set_keys(vertices), set_keys(tetrahedra[:, _FACES].reshape(-1, 3)))
    cells, opposite_corners = np.divmod(faces, 4)
    corners = (vertices[triangles][:, :, None] == tetrahedra[cells, None, :4]).argmax(axis=2)
    exact = x[triangles]
    actual = _evaluate_faces(mesh, tetrahedra[cells], corners, points)
    tolerances = _ROUNDING * np.abs(exact).max(axis=(1, 2))
    rows = np.flatnonzero(np.abs(exact - actual).max(axis=(1, 2)) > tolerances)

    origins = actual[rows, :1]
    displacements, volumes, area_errors, areas = _compare_surfaces(
        actual[rows] - origins, exact[rows] - origins, points, order
    )
    # The triangles' normals point into some of the cells.
    apexes = mesh.x[tetrahedra[cells[rows], opposite_corners[rows]]]
    volumes *= np.sign(np.linalg.det(mesh.x[vertices[triangles[rows]]] - apexes[:, None]))

    cell_count = sum(map(len, mesh.cells.values()))
    edges = mesh.x[tetrahedra[cells[rows], 1:4]] - mesh.x[tetrahedra[cells[rows], :1]]
    cell_volumes = np.abs(np.linalg.det(edges)) / 6
    deviations = np.zeros((cell_count, len(DeviationColumn)))
    for column, values in (
        (DeviationColumn.DISPLACEMENT, displacements / cell_volumes),
        (DeviationColumn.VOLUME, volumes / cell_volumes),
        (DeviationColumn.AREA, area_errors / np.bincount(cells[rows], areas)[cells[rows]]),
    ):
        deviations[:, column] = np.bincount(cells[rows], values, cell_count)
    return deviations


def _evaluate_faces(mesh: SerialMesh, tetrahedra: Ints, corners: Ints, points: Floats) -> Floats:
    """Map `points` of the reference triangle to each tetrahedron's face with some `corners`."""
    element = coordinate_element(CellType.tetrahedron, mesh.degree)
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    x = np.empty((len(tetrahedra), len(points), 3))
    for _, rows in rows_by_value(np.ravel_multi_index(tuple(corners.T), (4, 4, 4))):
        table = element.tabulate(0, barycentric @ np.eye(4, 3, -1)[corners[rows[0]]])[0, :, :, 0]
        nodes = mesh.x[tetrahedra[rows]]
        x[rows] = nodes[:, :1] + table @ (nodes - nodes[:, :1])
    return x


def _compare_surfaces(actual: Floats, exact: Floats, points: Floats, order: int) -> Floats:
    """Compare triangles whose nodes, of shape (triangles, nodes, 3), lie at reference `points`.

    Returns:
        Four rows: the unsigned and the signed volume that is swept from `actual` to `exact`, the
        area that is gained, and the area of `actual`.
    """
    element = coordinate_element(CellType.triangle, order)
    quadrature_points, weights = rule(CellType.triangle, 2 * order)
    to_dofs = np.linalg.inv(element.tabulate(0, points)[0, :, :, 0])
    table = element.tabulate(1, quadrature_points)[:, :, :, 0] @ to_dofs
    result = np.empty((4, len(actual)))
    for chunk in chunks(len(actual), len(weights), 1 << 16):
        start, end = table[:, None] @ actual[chunk], table[:, None] @ exact[chunk]
        first, middle, last = (np.cross(*stage[1:]) for stage in (start, (start + end) / 2, end))
        # The area vector is quadratic along the sweep, so Simpson's rule is exact.
        swept = ((end[0] - start[0]) * (first + 4 * middle + last)).sum(axis=2) / 6
        areas = np.linalg.norm([first, last], axis=3)
        result[:, chunk] = np.array([np.abs(swept), swept, areas[1] - areas[0], areas[0]]) @ weights
    return result
