"""The shape functions of H(curl) and H(div) on the cells where Basix has none.

On the pyramid they are the reduced spaces of Nigam and Phillips (2012), with w = 1 - z, s = x / w
and t = y / w. Each function here gives a basis of a space, as `Calculus` takes fields. All are
made of orthogonal polynomials, since monomials would lose digits.
"""

import functools
import itertools

import basix
import numpy as np
from basix import CellType, ElementFamily
from basix.finite_element import FiniteElement

from basix_pyramid._types import Floats
from basix_pyramid.elements._calculus import calculus
from basix_pyramid.elements._spaces import jacobi, polyset, pyramid

#: Basix's name for each family.
_BASIX_FAMILIES = {"N1curl": ElementFamily.N1E, "RT": ElementFamily.RT}
APEX = np.array([0.0, 0.0, 1.0])


@functools.cache
def partner(family: str, cell: CellType, k: int, discontinuous: bool, dtype: str) -> FiniteElement:
    """Return Basix's element on a cell where it has one, as DOLFINx takes it."""
    return basix.create_element(
        _BASIX_FAMILIES[family],
        cell,
        k,
        basix.LagrangeVariant.legendre,
        discontinuous=discontinuous,
        dtype=np.dtype(dtype),
    )


def pyramid_hcurl(k: int) -> Floats:
    """Tabulate E_k + grad Y_k^-."""
    on = calculus(CellType.pyramid, k)
    return np.vstack([_rotational(k, on.points), on.grad(pyramid(False, k, on.points)[1:])])


def pyramid_hdiv(k: int) -> Floats:
    """Tabulate curl E_k + (x - apex) Y_(k-1)^-."""
    on = calculus(CellType.pyramid, k)
    radial = pyramid(False, k - 1, on.points)[:, None] * (on.points - APEX).T
    return np.vstack([on.curl(_rotational(k, on.points)), radial])


def enriched_hcurl(k: int) -> Floats:
    """Tabulate N1curl_k + Y_(k-1)^- grad ρ, with ρ = x y / (1 - z).

    The map of a pyramid that is not affine adds a multiple of ρ to an affine one. So the pullbacks
    of polynomials need its gradient. Bergot and Duruflé (2013) study such spaces.
    """
    on = calculus(CellType.pyramid, k)
    more = pyramid(False, k - 1, on.points)[:, None] * _grad_rho(on.points)
    return on.orthonormal(np.vstack([pyramid_hcurl(k), more]))


def enriched_hdiv(k: int) -> Floats:
    """Tabulate RT_k + the curls of `enriched_hcurl` + Y_(k-2)^- (e_i × grad ρ)."""
    on = calculus(CellType.pyramid, k)
    crosses = np.cross(np.eye(3)[:, :, None], _grad_rho(on.points)[None], axis=1)
    more = [pyramid(False, k - 2, on.points)[:, None] * own for own in crosses] if k > 1 else []
    return on.orthonormal(np.vstack([pyramid_hdiv(k), on.curl(enriched_hcurl(k)), *more]))


def _grad_rho(points: Floats) -> Floats:
    s, t = points[:, :2].T / (1 - points[:, 2])
    return np.array([t, s, s * t])


def _rotational(k: int, points: Floats) -> Floats:
    """Tabulate E_k: s^a t^b w^(c+1) grad s and s^b t^a w^(c+1) grad t, for a < c and b ≤ c ≤ k."""
    w = 1 - points[:, 2]
    s, t = points[:, :2].T / w
    S, T = (polyset(CellType.interval, k, x[:, None]) for x in (s, t))
    grad_s = np.array([w**0, 0 * w, s]) / w
    grad_t = np.array([0 * w, w**0, t]) / w
    values = []
    for a, b in itertools.product(range(k), range(k + 1)):
        m = max(a + 1, b)
        for j in range(k - m + 1):
            height = w ** (m + 1) * jacobi(j, 2 * m + 2, 1 - 2 * w)
            values += [S[a] * T[b] * height * grad_s, S[b] * T[a] * height * grad_t]
    return np.array(values)


def prism_hcurl(k: int) -> Floats:
    """Tabulate N1curl_k × P_k across the prism, and P_k × P_(k-1) along it."""
    x = calculus(CellType.prism, k).points
    return np.vstack([_extruded(_across("N1curl", k, x), k, x), _extruded(_along(k, x), k - 1, x)])


def prism_hdiv(k: int) -> Floats:
    """Tabulate RT_k × P_(k-1) across the prism, and P_(k-1) × P_k along it."""
    x = calculus(CellType.prism, k).points
    return np.vstack([_extruded(_across("RT", k, x), k - 1, x), _extruded(_along(k - 1, x), k, x)])


def _across(family: str, k: int, points: Floats) -> Floats:
    """Tabulate Basix's space on the triangle, with no third component."""
    element = partner(family, CellType.triangle, k, False, "float64")
    values = element.wcoeffs.reshape(element.dim, 2, -1) @ polyset(
        CellType.triangle, k, points[:, :2]
    )
    return np.pad(values, ((0, 0), (0, 1), (0, 0)))


def _along(degree: int, points: Floats) -> Floats:
    """Tabulate P_degree of the triangle, as the third component."""
    return polyset(CellType.triangle, degree, points[:, :2])[:, None] * np.eye(3)[:, 2:]


def _extruded(fields: Floats, degree: int, points: Floats) -> Floats:
    """Multiply some fields by the polynomials of a degree in z."""
    heights = polyset(CellType.interval, degree, points[:, 2:])
    return (fields[:, None] * heights[:, None]).reshape(-1, 3, len(points))


_SPACES = {
    ("N1curl", CellType.pyramid): pyramid_hcurl,
    ("RT", CellType.pyramid): pyramid_hdiv,
    ("N1curl", CellType.prism): prism_hcurl,
    ("RT", CellType.prism): prism_hdiv,
}
_ENRICHED = {"N1curl": enriched_hcurl, "RT": enriched_hdiv}


@functools.cache
def vector_coefficients(family: str, cell: CellType, k: int, enriched: bool) -> Floats:
    """Expand the basis of a space in Basix's polyset of degree k: its `wcoeffs`."""
    space = _ENRICHED[family] if enriched else _SPACES[family, cell]
    wcoeffs = calculus(cell, k).coefficients(space(k))
    wcoeffs /= np.linalg.norm(wcoeffs, axis=1, keepdims=True)
    # Most are zero. Their rounding errors would grow a thousandfold in derivatives near the apex.
    return np.where(np.abs(wcoeffs) < 1e-12, 0, wcoeffs)
