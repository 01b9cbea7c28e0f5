"""Array algorithms that NumPy lacks. SciPy has some, but is slow to import."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from basix_pyramid._types import Bools, Floats, Ints

#: A batch of 3 × 3 matrices, as `matrix[i][j]` arrays of one shape.
type Matrices = Sequence[Sequence[Floats]] | Floats

#: A direction of length just under 1 that no mesh is likely to be aligned with.
SKEW_DIRECTION = np.array([0.5403023, 0.6931472, 0.4771213])


def chunks(count: int, cost: int, budget: int = 1 << 14) -> Iterator[slice]:
    """Split `count` items of `cost` numbers each into runs whose arrays stay in the cache."""
    step = max(1, budget // max(1, cost))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def cofactors(J: Matrices) -> tuple[Floats, Floats]:
    """Return the cofactors C and the determinant of 3 × 3 matrices: inv(J) = C^T / det."""
    C = np.empty_like(J, float)
    for i, (i1, i2) in enumerate(((1, 2), (2, 0), (0, 1))):
        for j, (j1, j2) in enumerate(((1, 2), (2, 0), (0, 1))):
            np.multiply(J[i1][j1], J[i2][j2], out=C[i, j])
            C[i, j] -= J[i1][j2] * J[i2][j1]
    return C, J[0][0] * C[0, 0] + J[0][1] * C[0, 1] + J[0][2] * C[0, 2]


def components(size: int, first: Ints, second: Ints) -> Ints:
    """Label each node of a graph, given by its edges, with the lowest node that it is joined to."""
    labels = np.arange(size, dtype=first.dtype)  # `minimum.at` is slow on mixed types.
    while len(first):
        np.minimum.at(labels, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(jumped := labels.take(labels), labels):
            labels = jumped
        first = labels.take(first)
        second = labels.take(second)
        apart = first != second
        first = first[apart]
        second = second[apart]
    return labels


def close_pairs(points: Floats, tolerance: float) -> tuple[Ints, Ints]:
    """Return enough pairs of close points to link all that are close, the later of a sweep first.

    The sweep orders the points by their height along a direction. Each looks back at those that
    are within the tolerance in height, until it meets its double, which has looked further.
    """
    heights = (points - points[:1]) @ SKEW_DIRECTION
    order = np.argsort(heights)
    points = points[order]
    heights = heights[order]
    pairs = [np.zeros((2, 0), np.intp)]
    looking = np.arange(len(points))
    for gap in itertools.count(1):
        looking = looking[looking >= gap]
        looking = looking[heights[looking] - heights[looking - gap] <= tolerance]
        if not len(looking):
            break
        distances = np.linalg.norm(points[looking] - points[looking - gap], axis=1)
        close = looking[distances <= tolerance]
        pairs.append(np.array([close, close - gap]))
        looking = looking[distances > 1e-3 * tolerance]
    later, earlier = order[np.hstack(pairs)]
    return later, earlier


def rows_by_value(values: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each distinct value of an array, in rising order, with the indices that have it."""
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    for rows in np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1):
        if len(rows):
            yield int(values[rows[0]]), rows


def joined_by_rows(size: int, tables: Sequence[Ints]) -> Ints:
    """Return the `components` of the graph in which each row of each table is connected."""
    first = np.concatenate([np.repeat(t[:, 0], t.shape[1] - 1) for t in tables])
    return components(size, first, np.concatenate([t[:, 1:].ravel() for t in tables]))


def fingerprints(labels: Ints) -> Ints:
    """Scramble integers into 64 bits, so that the sum over a set identifies that set.

    Among a hundred million sets, two share a sum about once in four thousand meshes.
    """
    z = (labels.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return z ^ (z >> np.uint64(31))


def sort_keys(keys: Ints) -> tuple[Ints, Ints]:
    """Return random 64-bit keys in order, and their `argsort`, through the much faster `sort`."""
    low = np.uint64(2 ** len(keys).bit_length() - 1)
    packed = keys & ~low
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    order = np.bitwise_and(packed, low, out=packed).view(np.int64)
    ordered = keys.take(order)
    # Only keys that agree in their high bits can be out of order.
    highs = ordered | low
    runs = highs[:-1][ordered[:-1] > ordered[1:]]
    for start, end in zip(highs.searchsorted(runs), highs.searchsorted(runs, "right"), strict=True):
        within = start + ordered[start:end].argsort()
        order[start:end] = order[within]
        ordered[start:end] = ordered[within]
    return ordered, order


def set_keys(rows: Ints) -> Ints:
    """Return a key for the set of values in each row, whatever their order and repetitions."""
    ordered = np.sort(rows, axis=1)
    keys = fingerprints(ordered)
    keys[:, 1:] *= ordered[:, 1:] != ordered[:, :-1]
    return keys.sum(axis=1)


def interleaved(tables: Sequence[tuple[Ints, Ints]]) -> Ints:
    """Join the rows of tables end to end. Each table comes with the positions of its rows."""
    widths = np.zeros(sum(len(positions) for positions, _ in tables), np.int64)
    for positions, table in tables:
        widths[positions] = table.shape[1]
    starts = widths.cumsum() - widths
    result = np.empty(widths.sum(), np.int64)
    for positions, table in tables:
        result[starts[positions, None] + np.arange(table.shape[1])] = table
    return result


def two_colours(size: int, first: Ints, second: Ints, differ: Bools) -> Bools:
    """Colour a graph so that the ends of just some links differ. Each lowest node gets False."""
    ends = (
        np.concatenate([2 * first, 2 * first + 1]),
        np.concatenate([2 * second + differ, 2 * second + ~differ]),
    )
    return components(2 * size, *ends)[::2] % 2 == 1


def ragged_range(counts: Ints) -> tuple[Ints, Ints]:
    """Count from 0 up to each of some counts. Return which each step belongs to, and the steps."""
    owners = np.arange(len(counts)).repeat(counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]


def matches(known: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """Return the places in the flat `wanted`, and in `known`, of all pairs of equal entries."""
    order = np.argsort(known, kind="stable")
    found = np.flatnonzero(np.isin(wanted, known))
    starts, ends = (
        known[order].searchsorted(wanted.flat[found], side) for side in ("left", "right")
    )
    rows, steps = ragged_range(ends - starts)
    return found[rows], order[starts[rows] + steps]
