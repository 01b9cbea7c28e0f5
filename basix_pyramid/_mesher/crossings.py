"""Finding the triangles of a surface that cross each other, as the chords of a thin wall do."""

import numpy as np

from basix_pyramid._arrays import chunks, ragged_range
from basix_pyramid._types import Bools, Floats, Ints


def crossing_pairs(x: Floats, triangles: Ints, suspects: Bools) -> Ints:
    """Return the pairs with a suspect in which a side of one triangle goes through the other."""
    pairs = _pairs_whose_boxes_meet(x[triangles])
    pairs = pairs[suspects[pairs].any(axis=1)]
    found = [pairs[:0]]
    for run in chunks(len(pairs), 1, 1 << 15):
        a, b = triangles[pairs[run].T]
        found.append(pairs[run][_pierces(x, a, b) | _pierces(x, b, a)])
    return np.vstack(found)


def _pairs_whose_boxes_meet(corners: Floats) -> Ints:
    """List each triangle in the cells of a grid that its box meets, and compare within cells."""
    low, high = corners.min(axis=1), corners.max(axis=1)
    step = np.sqrt(np.mean((high - low).max(axis=1) ** 2))
    first, last = (np.floor(bound / step + 0.37).astype(np.int64) for bound in (low, high))
    spans = last - first + 1
    owners, serial = ragged_range(spans.prod(axis=1))
    rest, k = np.divmod(serial, spans[owners, 2])
    cells = first[owners] + np.column_stack([*np.divmod(rest, spans[owners, 1]), k])
    keys = np.ravel_multi_index(
        tuple((cells - first.min(axis=0)).T), np.ptp([first, last], (0, 1)) + 1
    )
    # Within a cell the boxes are swept along x.
    order = np.lexsort((low[owners, 0], keys))
    owners, cells, keys = owners[order], cells[order], keys[order]
    pairs = [np.zeros((0, 2), np.int64)]
    active = np.arange(len(owners))
    for ahead in range(1, len(owners)):
        active = active[active + ahead < len(owners)]
        a, b = owners[active], owners[active + ahead]
        going = (keys[active] == keys[active + ahead]) & (low[b, 0] <= high[a, 0])
        if not len(active := active[going]):
            break
        a, b = a[going], b[going]
        meet = ((low[a] <= high[b]) & (low[b] <= high[a])).all(axis=1)
        # Of the cells that two boxes share, the lowest reports them.
        meet[meet] = (np.maximum(first[a[meet]], first[b[meet]]) == cells[active[meet]]).all(axis=1)
        pairs.append(np.column_stack([a[meet], b[meet]]))
    return np.vstack(pairs)


def _pierces(x: Floats, a: Ints, b: Ints) -> Bools:
    """Return whether a side of each triangle of a, with no end in that of b, goes through that."""
    origin = x[b[:, :1]]
    own, other = x[a] - origin, x[b] - origin  # (pairs, corners, 3)
    normals = np.cross(other[:, 1], other[:, 2])
    heights = np.einsum("pci,pi->pc", own, normals)
    noise = 1e-9 * np.linalg.norm(normals, axis=1, keepdims=True) ** 1.5
    heights[(a[:, :, None] == b[:, None]).any(axis=2) | (np.abs(heights) < noise)] = 0
    pair, start = np.nonzero(heights * np.roll(heights, -1, axis=1) < 0)
    end = (start + 1) % 3
    share = heights[pair, start] / (heights[pair, start] - heights[pair, end])
    points = own[pair, start] + share[:, None] * (own[pair, end] - own[pair, start])
    rays = other[pair] - points[:, None]
    turns = np.einsum("pci,pi->pc", np.cross(rays, np.roll(rays, -1, axis=1)), normals[pair])
    result = np.zeros(len(a), bool)
    result[pair[(turns >= 0).all(axis=1)]] = True
    return result
