"""The cut of a plane through a mesh, as triangles with values and as the outlines of cells."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from basix_pyramid import _backend  # noqa: F401

# isort: split
from mpi4py import MPI

import basix
import numpy as np

from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import midpoint, outward_normals, sub_entities
from basix_pyramid.fem._internal import Evaluator
from basix_pyramid.io._internal import as_tetrahedra, subdivision
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Patch, blocks_of, cell_patches, samples

#: The edges of a tetrahedron that bound the triangles of a cut, by the number of corners below the
#: plane, which are numbered first.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Cut(NamedTuple):
    """The cut through the cells of one type.

    Attributes:
        cell: The type.
        triangles: The cut itself. The last axis is x, y, z, the value, and the cell's number.
        outlines: The lines between cells, likewise.
    """

    cell: str
    triangles: Floats
    outlines: Floats


def bounds(mesh: Mesh) -> tuple[Floats, Floats]:
    """Return the corners of the box around the whole mesh."""
    low = mesh.geometry.x.min(axis=0, initial=np.inf)
    high = mesh.geometry.x.max(axis=0, initial=-np.inf)
    mesh.comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    mesh.comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
    return low, high


def check_view(
    mesh: Mesh, axis: str | None, position: float | None, zoom: Sequence[float] | None
) -> None:
    """Refuse a plane or a zoom that shows no cell, whatever the field. Collective."""
    window = None if zoom is None else np.reshape(zoom, (2, 2))
    low, high = bounds(mesh)
    if axis is None or position is None:
        if window is not None:
            _planes_in(mesh, window)
        return
    normal = "xyz".index(axis)
    level = into_the_mesh(mesh, normal, position)
    own = cut(mesh, Evaluator(0.0), normal, level, window)
    if not mesh.comm.allreduce(sum(len(part.triangles) for part in own)):
        raise InputError(
            f"the plane {axis} = {position:g} misses the mesh"
            + " within the zoom" * (zoom is not None)
            + f": the mesh spans {format_point(low)} to {format_point(high)}"
        )


def into_the_mesh(mesh: Mesh, axis: int, position: float) -> float:
    """Move a plane a little towards the middle, off any face that it lies in. Collective."""
    low, high = (corner[axis] for corner in bounds(mesh))
    return position + 1e-9 * (high - low) * (1 if position < (low + high) / 2 else -1)


def _planes_in(mesh: Mesh, window: Floats) -> list[tuple[int, float]]:
    """Return for each axis that has any a plane through a cell within a window. Collective."""
    positions = np.full(3, -np.inf)
    for patch in cell_patches(mesh):
        nodes = patch.nodes()
        for axis in range(3):
            seen = nodes[_within(nodes.min(axis=1), nodes.max(axis=1), axis, window), :, axis]
            positions[axis] = max(positions[axis], seen.mean(axis=1).max(initial=-np.inf))
    mesh.comm.Allreduce(MPI.IN_PLACE, positions, MPI.MAX)
    if np.isinf(positions).all():
        low, high = map(format_point, bounds(mesh))
        raise InputError(f"the zoom misses the mesh in every plane: it spans {low} to {high}")
    return [(axis, float(positions[axis])) for axis in (2, 1, 0) if np.isfinite(positions[axis])]


def _within(low: Floats, high: Floats, axis: int, window: Floats | None) -> Bools:
    """Return which boxes, with corners of shape (boxes, 3), show in a window along an axis."""
    if window is None:
        return np.ones(len(low), bool)
    across = [other for other in range(3) if other != axis]
    return ((low[:, across] <= window[:, 1]) & (high[:, across] >= window[:, 0])).all(axis=1)


def best_plane(mesh: Mesh, evaluator: Evaluator, window: Floats | None = None) -> tuple[int, float]:
    """Choose the plane on which a field varies most, and among equals one with all cell types."""
    low, high = bounds(mesh)
    cells = []
    steepest = [(0.0, ((low + high) / 2).tolist())]
    with together(mesh.comm):
        for patch in cell_patches(mesh):
            X = np.vstack([basix.geometry(patch.block.cell), midpoint(patch.block.cell)])
            parts = [
                np.concatenate([s.x, np.nan_to_num(evaluator(s))]) for _, s in samples(patch, X)
            ]
            points = np.concatenate(parts, axis=1)
            cells.append((patch.block.index, points.min(axis=2), points.max(axis=2)))
            changes = np.ptp(points[3], axis=1)
            steepest.append((float(changes.max()), points[:3, changes.argmax(), -1].tolist()))
    _, centre = max(mesh.comm.allreduce(steepest))
    shares = (0.513, 0.437, 0.613, 0.313, 0.737, 0.137, 0.913)  # Off the planes of regular meshes.
    planes = [(axis, low[axis] + s * (high - low)[axis]) for s in shares for axis in (2, 1, 0)]
    planes += [(axis, centre[axis]) for axis in (2, 1, 0)]
    planes += [] if window is None else _planes_in(mesh, window)
    counts = np.zeros((len(planes), len(blocks_of(mesh))))
    variation = np.zeros(len(planes))
    extremes = np.full((2, len(planes)), -np.inf)
    for index, starts, ends in cells:
        for k, (axis, position) in enumerate(planes):
            depths = (position - starts[axis]) / (ends - starts)[axis]
            weights = (4 * depths * (1 - depths)).clip(0)  # Grazing counts less.
            weights *= _within(starts[:3].T, ends[:3].T, axis, window)
            counts[k, index] = weights.sum()
            variation[k] += weights @ (ends[3] - starts[3]) ** 2
            middles = (starts[3] + ends[3])[weights > 0] / 2
            extremes[:, k] = np.maximum(
                extremes[:, k], [side.max(initial=-np.inf) for side in (middles, -middles)]
            )
    counts, variation = mesh.comm.allreduce(counts), mesh.comm.allreduce(variation)
    mesh.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)

    def share(values: Floats) -> Floats:
        return values / (values.max() or 1)

    # The range of the field counts most, and then its changes, the cell types and the cells.
    scores = (
        share(extremes.sum(axis=0).clip(0))
        + 0.3 * share(variation)
        - 0.004 * np.arange(len(planes))
    )
    scores += 0.15 * np.count_nonzero(counts, axis=1) + 0.3 * share(np.log1p(counts).mean(axis=1))
    return planes[int(np.where(counts.any(axis=1), scores, -np.inf).argmax())]


def cut(
    mesh: Mesh, evaluator: Evaluator, axis: int, position: float, window: Floats | None = None
) -> list[Cut]:
    """Cut this rank's cells with a plane, perhaps only within ranges of its two coordinates."""
    result = []
    for patch in cell_patches(mesh):
        nodes = patch.nodes()
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        bulge = 0.25 * (high - low) * (mesh.geometry.degree > 1)
        low, high = low - bulge, high + bulge
        crossed = (low[:, axis] <= position) & (position <= high[:, axis])
        patch = patch.part(crossed & _within(low, high, axis, window))
        if len(patch.cells):
            steps = int(
                np.clip(
                    120 / len(patch.cells) ** 0.5,
                    1,
                    2 * max(evaluator.degree, mesh.geometry.degree),
                )
            )
            result.append(
                _cut_patch(patch, evaluator, axis, position, max(steps, mesh.geometry.degree))
            )
    return result


def _cut_patch(patch: Patch, evaluator: Evaluator, axis: int, position: float, steps: int) -> Cut:
    cell = patch.block.cell
    X, tables = subdivision(cell, steps)
    tetrahedra = np.vstack([as_tetrahedra(table) for table in tables])
    faces = tetrahedra[:, list(itertools.combinations(range(4), 3))].reshape(-1, 3)
    anchors = basix.geometry(cell)[[face[0] for face in sub_entities(cell, 2)]]
    on_facet = np.abs(((X[:, None] - anchors) * outward_normals(cell)).sum(axis=2)) < 1e-9
    skin = faces[on_facet[faces].all(axis=1).any(axis=1)]
    triangles = []
    outlines = []
    for _, sample in samples(patch, X):
        numbers = np.broadcast_to(patch.block.numbers[sample.patch.cells, None], sample.shape)
        columns = [sample.x, evaluator(sample), numbers[None].astype(float)]
        points = np.concatenate(columns).transpose(1, 2, 0)
        for below, edges in _CUT_EDGES.items():
            triangles.append(_crossings(points, tetrahedra, axis, position, below, edges))
        for below, ends in ((1, [(0, 1), (0, 2)]), (2, [(0, 2), (1, 2)])):
            outlines.append(_crossings(points, skin, axis, position, below, [ends]))
    return Cut(cell.name, np.vstack(triangles), np.vstack(outlines))


def _crossings(
    points: Floats,
    simplices: Ints,
    axis: int,
    position: float,
    below: int,
    edges: list[list[tuple[int, int]]],
) -> Floats:
    """Return where some edges cross the plane, in the simplices that have so many corners below."""
    cells, which = np.nonzero((points[:, :, axis] < position)[:, simplices].sum(axis=2) == below)
    corners = points[cells[:, None], simplices[which]]
    corners = np.take_along_axis(corners, corners[:, :, axis].argsort(axis=1)[:, :, None], axis=1)
    start, end = (corners[:, np.array(edges)[:, :, side]] for side in (0, 1))
    share = (position - start[..., [axis]]) / (end - start)[..., [axis]]
    return (start + share * (end - start)).reshape(-1, len(edges[0]), points.shape[2])
