"""Tabulation that is right at the apex."""

import basix
import numpy as np
import numpy.typing as npt
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._types import Floats
from basix_pyramid.elements._quadrature import rule
from basix_pyramid.elements._spaces import polyset

#: Points this close to the top of the reference pyramid count as its apex.
_AT_APEX = 1e-13
#: The rounding error of Basix's gradients grows like 1 / (1 - z): this close, it starts to show.
_NEAR_APEX = 1e-3
#: This close, the rounding error of a pole would show in the sums in which it cancels.
_AT_POLE = 1e-5

#: Basix's values of a basis are this close to the true ones, up to degree 8.
TABLE_ROUNDING = 2e-13

#: In place of the axes of a derivative: the curl in H(curl), and the divergence in H(div).
EXTERIOR = (3,)


def derivative_of(
    element: FiniteElement, table: Floats, axes: tuple[int, ...], entry: int
) -> Floats:
    """Take one component of one derivative from a table whose first axes are those two."""
    if axes != EXTERIOR:
        return table[basix.index(*(axes.count(axis) for axis in range(3))), entry]
    if element.map_type == basix.MapType.contravariantPiola:
        return table[1, 0] + table[2, 1] + table[3, 2]
    i, j = (entry + 1) % 3, (entry + 2) % 3
    return table[1 + i, j] - table[1 + j, i]


def tabulate(element: FiniteElement, n: int, points: npt.ArrayLike) -> Floats:
    """Tabulate basis functions and derivatives, like `element.tabulate(n, points)`.

    A pyramid's rational functions have no single gradient at the apex, and the one that Basix
    gives there is wrong even for linear functions. This gives the limit from inside, along the
    line from the centre of the base. For a polynomial that is its derivative.

    The fields of `"N1curl"` and `"RT"` have such a limit too, but their derivatives, like the
    second derivatives of a scalar, may have a pole. Within 1e-5 of the apex it is left out. It
    cancels in the curl of the first and in the divergence of the second, so those are right.

    Args:
        element: Any Basix element.
        n: The highest order of derivative.
        points: Reference points, with shape (points, 3).

    Returns:
        An array with shape (derivatives, points, basis functions, value size).
    """
    x = np.ascontiguousarray(points, dtype=element.dtype)
    table = element.tabulate(n, x)
    if element.cell_type == CellType.pyramid:
        near = np.abs(1 - x[:, 2]) < _NEAR_APEX
        # A scalar is continuous, and Basix has its values right.
        first = int(element.value_size == 1)
        if n >= first and near.any():
            table[first:, near] = _along_rays(element, n, x[near].astype(float))[first:]
    return table


def _along_rays(element: FiniteElement, n: int, x: Floats) -> Floats:
    """Tabulate by extrapolation: on a ray from the apex, all is a polynomial in z, and a pole."""
    r = element.embedded_superdegree
    depth = 1 - x[:, 2:]
    foot = np.full((len(x), 2), 0.5)
    np.divide(x[:, :2], depth, out=foot, where=np.abs(depth) >= _AT_APEX)
    inverse = np.divide(1, depth, out=np.zeros_like(depth), where=np.abs(depth) >= _AT_POLE)
    t, _ = rule(CellType.interval, 2 * (r + n))
    rays = np.column_stack([foot.clip(0, 1), np.full(len(x), -1)])[:, None] * t + [0, 0, 1]
    table = element.tabulate(n, rays.reshape(-1, 3).astype(element.dtype))
    table = table.reshape(len(table), len(x), len(t), *table.shape[2:])
    by_order = np.split(table, [basix.index(order, 0, 0) for order in range(1, n + 1)])
    results = []
    for order, derivatives in enumerate(by_order):
        poles = np.arange(1, order + (element.value_size > 1))
        known = np.hstack([polyset(CellType.interval, r, t).T, t**-poles])
        wanted = np.hstack([polyset(CellType.interval, r, depth).T, inverse**poles])
        results.append(np.einsum("xt,dxtiv->dxiv", wanted @ np.linalg.pinv(known), derivatives))
    return np.concatenate(results)


def rounded_table(element: FiniteElement, n: int, points: npt.ArrayLike) -> Floats:
    """Tabulate, with exact zeros and ones in place of what differs from them by rounding.

    So a function is exactly zero where its DOFs say so, as a root or a comparison of it needs.
    """
    table = tabulate(element, n, points)
    table[np.abs(table) < TABLE_ROUNDING] = 0
    table[np.abs(table - 1) < TABLE_ROUNDING] = 1
    return table
