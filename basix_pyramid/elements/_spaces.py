"""The shape functions of each scalar element (section 3 of the paper).

Each function here gives an L2-orthogonal basis of a space, as its values at some points, with
shape (functions, points). Monomials span the same spaces, but lose most digits by degree 10.
"""

import itertools

import basix
import numpy as np
from basix import CellType

from basix_pyramid._types import Floats
from basix_pyramid.elements._quadrature import rule


def superlinear_degree(*exponents: int) -> int:
    """Return the degree of a monomial, not counting the variables that enter linearly."""
    return sum(exponent for exponent in exponents if exponent != 1)


def polyset(shape: CellType, degree: int, points: Floats) -> Floats:
    """Tabulate Basix's polyset: P_r on a simplex, Q_r on a box, rational on a pyramid."""
    if degree < 0:
        return np.zeros((0, len(points)))
    points = np.ascontiguousarray(points)
    return basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, degree, points)


def legendre_products(indices: list[tuple[int, ...]], points: Floats) -> Floats:
    """Tabulate the product of Legendre polynomials on [0, 1] for each multi-index."""
    values = np.ones((len(indices), len(points)))
    for axis, degrees in enumerate(zip(*indices, strict=True)):
        values *= polyset(CellType.interval, max(degrees), points[:, [axis]])[list(degrees)]
    return values


def total_degree(degree: int, points: Floats) -> Floats:
    """Tabulate P_degree as products of Legendre polynomials."""
    indices = itertools.product(range(degree + 1), repeat=points.shape[1])
    return legendre_products([i for i in indices if sum(i) <= degree], points)


def jacobi(n: int, alpha: int, t: Floats) -> Floats:
    """Evaluate the Jacobi polynomial P_n^(alpha, 0), which Basix does not expose."""
    previous = np.ones_like(t)
    current = ((alpha + 2) * t + alpha) / 2
    for k in range(2, n + 1):
        s = 2 * k + alpha
        following = (s - 1) * (s * (s - 2) * t + alpha**2) * current
        following -= 2 * (k + alpha - 1) * (k - 1) * s * previous
        previous = current
        current = following / (2 * k * (k + alpha) * (s - 2))
    return current if n else previous


def bubble(points: Floats) -> Floats:
    """Evaluate the rational bubble b of section 3.3, away from the apex."""
    x, y, z = points.T
    return x * y * z * (1 - z - x) * (1 - z - y) / (1 - z) ** 2


def pyramid(serendipity: bool, r: int, points: Floats) -> Floats:
    """Tabulate Y_r or Y_r^-, away from the apex.

    With s = x / (1 - z) and t = y / (1 - z), the paper's x^a y^b / (1 + z)^c is s^a t^b (1 - z)^c,
    for m ≤ c ≤ r. The families differ only in m.
    """
    z = points[:, 2]
    s, t = (polyset(CellType.interval, r, points[:, [i]] / (1 - z[:, None])) for i in (0, 1))
    values = []
    for a, b in itertools.product(range(r + 1), repeat=2):
        m = max(a, b, superlinear_degree(a, b) if serendipity else 0)
        for k in range(r - m + 1):
            values.append(s[a] * t[b] * (1 - z) ** m * jacobi(k, 2 * m + 2, 2 * z - 1))
    return np.array(values)


def tetrahedron(serendipity: bool, r: int, points: Floats) -> Floats:
    """Tabulate P_r, the partner of both families."""
    return polyset(CellType.tetrahedron, r, points)


def hexahedron(serendipity: bool, r: int, points: Floats) -> Floats:
    """Tabulate S_r or Q_r."""
    indices = itertools.product(range(r + 1), repeat=3)
    kept = [i for i in indices if not serendipity or superlinear_degree(*i) <= r]
    return legendre_products(kept, points)


def prism(serendipity: bool, r: int, points: Floats) -> Floats:
    """Tabulate P_r × P_r, or its part of superlinear degree ≤ r with (x, y) as one variable."""
    across = polyset(CellType.triangle, r, points[:, :2])
    degrees = [d for d in range(r + 1) for _ in range(d + 1)]
    along = polyset(CellType.interval, r, points[:, 2:])
    return np.array(
        [
            p * q
            for d, p in zip(degrees, across, strict=True)
            for c, q in enumerate(along)
            if not serendipity or superlinear_degree(d, c) <= r
        ]
    )


_SPACES = {
    CellType.tetrahedron: tetrahedron,
    CellType.pyramid: pyramid,
    CellType.prism: prism,
    CellType.hexahedron: hexahedron,
}


def scalar_space(cell: CellType, serendipity: bool, r: int, points: Floats) -> Floats:
    """Tabulate the space of a cell."""
    return _SPACES[cell](serendipity, r, points)


def coefficients(cell: CellType, serendipity: bool, r: int) -> Floats:
    """Expand an orthonormal basis of a space in Basix's polyset of degree r: its `wcoeffs`."""
    points, weights = rule(cell, 2 * r)
    wcoeffs = (scalar_space(cell, serendipity, r, points) * weights) @ polyset(cell, r, points).T
    return wcoeffs / np.linalg.norm(wcoeffs, axis=1, keepdims=True)
