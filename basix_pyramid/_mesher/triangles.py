"""Facts about a surface of triangles."""

import numpy as np

from basix_pyramid._arrays import SKEW_DIRECTION, ragged_range
from basix_pyramid._errors import MeshError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Floats, Ints


def area_vectors(corners: Floats) -> Floats:
    """Return the normal times the area of each triangle."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def sides_of(triangles: Ints) -> Ints:
    """Return the two ends of each side, three rows for a triangle, in the order of its corners."""
    return np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)


def check_closed(x: Floats, triangles: Ints, most: int = 2**31) -> Ints:
    """Refuse a surface with a rim, or with too many triangles at an edge, and return all sides."""
    ends = np.sort(sides_of(triangles), axis=1)
    _, rows, counts = np.unique(ends[:, 0] * len(x) + ends[:, 1], True, return_counts=True)
    for bad, fault in (
        ((counts == 1) | ((counts % 2 == 1) & (counts <= most)), "is open along"),
        (counts > most, "has more than two triangles at"),
    ):
        if bad.any():
            where = format_point(x[ends[rows[bad.argmax()]]].mean(axis=0))
            raise MeshError(f"its surface {fault} {bad.sum():,} edges, first at {where}")
    return ends


def paired_sides(x: Floats, triangles: Ints, most: int = 2**31) -> tuple[Ints, Ints, Ints]:
    """Return each edge, and its two places among all sides. More pair up in their order."""
    ends = check_closed(x, triangles, most)
    order = np.argsort(ends[:, 0] * len(x) + ends[:, 1], kind="stable")
    return ends[order[::2]], order[::2], order[1::2]


def nest(shells: list[Floats]) -> list[list[int]]:
    """Sort closed surfaces into regions: the outer one of each, and then those of its cavities."""
    around = [
        [
            k
            for k, other in enumerate(shells)
            if other is not own and encloses(other, own[0].mean(0))
        ]
        for own in shells
    ]
    regions = {k: [k] for k, outer in enumerate(around) if len(outer) % 2 == 0}
    for k, outer in enumerate(around):
        if k not in regions:
            parent = max(outer, key=lambda other: len(around[other]))
            if parent not in regions:
                raise MeshError(
                    f"its surfaces cross each other near {format_point(shells[k][0, 0])}"
                )
            regions[parent].append(k)
    return list(regions.values())


def encloses(corners: Floats, point: Floats) -> bool:
    """Return whether a ray from a point goes through an odd number of some triangles."""
    if (point < corners.min(axis=(0, 1))).any() or (point > corners.max(axis=(0, 1))).any():
        return False
    rays = corners - point
    turns = np.sign(np.cross(rays, np.roll(rays, -1, axis=1)) @ SKEW_DIRECTION)
    is_ahead = (turns == np.sign(np.linalg.det(rays))[:, None]).all(axis=1) & turns.all(axis=1)
    return bool(is_ahead.sum() % 2)


def measure_solid(corners: Floats) -> tuple[float, float]:
    """Return the volume in a closed surface, however its triangles are turned, and its area."""
    local = corners @ part_axes(corners).T
    steps = np.ptp(local, axis=(0, 1)).clip(np.finfo(float).tiny) / [100, 100, 1]
    columns, heights = crossings((local - local.min(axis=(0, 1))) / steps - 0.5, (100, 100))
    paired = np.bincount(columns)[columns] % 2 == 0
    heights = heights[paired][np.lexsort((heights[paired], columns[paired]))]
    area = np.linalg.norm(area_vectors(corners), axis=1).sum()
    return float((heights[1::2] - heights[::2]).sum() * steps.prod()), float(area)


def part_axes(corners: Floats) -> Floats:
    """Return three axes, as rows, along which most of the area faces. By default, x, y and z."""
    vectors = area_vectors(corners)
    areas = np.linalg.norm(vectors, axis=1)
    normals = vectors[areas > 0] / areas[areas > 0, None]
    areas = areas[areas > 0] / areas.sum()
    axes: list[Floats] = []
    for _ in range(2):
        allowed = np.abs(normals @ axes[0]) < 1e-3 if axes else np.ones(len(areas), bool)
        signs = np.sign(normals[allowed] @ SKEW_DIRECTION)[:, None]
        keys = np.rint(normals[allowed] * signs * 1e3 + 0.123) @ [1, 2e3 + 3, 4e6 + 2e4]
        _, rows, labels = np.unique(keys, True, True)
        shares = np.bincount(labels, areas[allowed])
        if shares.max(initial=0) > _NOTABLE:
            axis = normals[allowed][rows[shares.argmax()]]
        elif axes:
            axis = np.eye(3)[np.abs(axes[0]).argmin()]
        else:  # With no flat face, a long or a flat part has one axis that few normals share.
            sizes, directions = np.linalg.eigh((normals.T * areas) @ normals)
            odd = 0 if sizes[1] - sizes[0] > sizes[2] - sizes[1] else 2
            axis = directions[:, odd] if np.ptp(sizes) > 0.1 else np.eye(3)[0]
        axis = axis - sum((axis @ other) * other for other in axes)
        axis[np.abs(axis) < 1e-9] = 0
        axes.append(axis / np.linalg.norm(axis))
    return np.array([*axes, np.cross(axes[0], axes[1])])


#: A direction counts if this share of the area faces it.
_NOTABLE = 0.02


def crossings(corners: Floats, shape: tuple[int, ...]) -> tuple[Ints, Floats]:
    """Return the column and the height wherever a triangle crosses a line (i, j, ·) of a grid."""
    corners = corners - [1.37e-6, 0.83e-6, 0]  # Keeps the lines off all edges.
    low = np.ceil(corners[:, :, :2].min(axis=1)).clip(0).astype(np.int64)
    high = np.minimum(np.floor(corners[:, :, :2].max(axis=1)) + 1, shape[:2]).astype(np.int64)
    spans = (high - low).clip(0)
    counts = spans.prod(axis=1)
    columns = [np.zeros(0, np.int64)]
    heights = [np.zeros(0)]
    for run in np.split(np.arange(len(counts)), np.flatnonzero(np.diff(counts.cumsum() >> 18)) + 1):
        rows, serial = ragged_range(counts[run])
        own = run[rows]
        lines = low[own] + np.column_stack(np.divmod(serial, spans[own, 1]))
        a, b = (corners[own, :, axis] - lines[:, [axis]] for axis in (0, 1))
        weights = np.roll(a * np.roll(b, -1, axis=1) - b * np.roll(a, -1, axis=1), -1, axis=1)
        hit = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
        columns.append(lines[hit] @ [shape[1], 1])
        heights.append(
            (weights[hit] * corners[own[hit], :, 2]).sum(axis=1) / weights[hit].sum(axis=1)
        )
    return np.concatenate(columns), np.concatenate(heights)
