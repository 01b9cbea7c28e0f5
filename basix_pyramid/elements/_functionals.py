"""The degrees of freedom of each scalar element (section 4 of the paper).

The functionals of an entity depend on its shape alone, never on the cell that it bounds: that is
what makes different cells conform. Every symmetry of an edge or a face permutes its functionals,
up to sign, which is all that the matrix-free kernels can undo.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np
from basix import CellType

from basix_pyramid._types import Floats
from basix_pyramid.elements import _spaces
from basix_pyramid.elements._quadrature import Rule, rule


class Functionals(NamedTuple):
    """The functionals u ↦ matrix @ u(points).

    On the reference shape of an entity the matrix has the shape (functionals, points), and in a
    cell (functionals, components, points).
    """

    points: Floats
    matrix: Floats


def joined(dofs: list[list[Functionals]]) -> Functionals:
    """Return as one the functionals of some entities of a cell, which are listed by dimension."""
    points = np.vstack([own.points for row in dofs for own in row])
    blocks = [own.matrix for row in dofs for own in row]
    matrix = np.zeros((sum(map(len, blocks)), blocks[0].shape[1], len(points)))
    i = j = 0
    for m in blocks:
        matrix[i : i + m.shape[0], :, j : j + m.shape[2]] = m
        i = i + m.shape[0]
        j = j + m.shape[2]
    return Functionals(points, matrix)


@functools.cache
def functionals(shape: CellType, family: str, r: int, variant: str) -> Functionals:
    """Return the degrees of freedom on the inside of an entity."""
    if shape == CellType.point:
        return Functionals(np.zeros((1, 0)), np.ones((1, 1)))
    simplex = shape in (CellType.interval, CellType.triangle, CellType.tetrahedron)
    if variant == "gll" and (simplex or family == "tensor"):
        points = _gll_points(shape, r)
        return Functionals(points, np.eye(len(points)))
    if variant == "gll":
        return _energy_moments(shape, r)
    points, weights = _symmetric_rule(shape, 2 * r)
    matrix = _INDEX_SPACES[shape][family == "serendipity"](r, points) * weights
    return Functionals(points, matrix) if len(matrix) else Functionals(points[:0], matrix[:, :0])


def count_dofs(shape: CellType, family: str, r: int) -> int:
    """Return the number of degrees of freedom on the inside of an entity."""
    return len(functionals(shape, family, r, "gll").matrix)


def _gll_points(shape: CellType, r: int) -> Floats:
    """Return the inner points of the Gauss–Lobatto–Legendre lattice."""
    if shape != CellType.pyramid:
        warp = basix.LatticeSimplexMethod.warp
        return basix.create_lattice(shape, r, basix.LatticeType.gll, False, warp)
    # Basix has no such lattice on the pyramid: stack shrinking squares at the GLL heights.
    heights = np.sort(_gll_points(CellType.interval, r)[:, 0])
    layers = [np.zeros((0, 3))]
    for level, z in enumerate(heights[:-1], start=1):
        square = (1 - z) * _gll_points(CellType.quadrilateral, r - level)
        layers.append(np.column_stack([square, np.full(len(square), z)]))
    return np.vstack(layers)


def _energy_moments(shape: CellType, r: int) -> Functionals:
    """Return u ↦ ∫ grad u · grad q + σ u q, for orthonormal bubbles q of the serendipity space.

    That space has no symmetric lattice of points. With these functionals the other basis functions
    have the least energy that they can, which conditions the basis better than plain moments do.
    """
    points, weights = rule(shape, 2 * r)
    least, bubble = _POLYNOMIAL_BUBBLES[shape]
    if r < least:
        return Functionals(points[:0], np.zeros((0, 0)))
    table = basix.polynomials.tabulate_polynomial_set(
        shape, basix.PolysetType.standard, r, 1, points
    )
    if shape != CellType.quadrilateral:
        table = _spaces.coefficients(shape, True, r) @ table
    projection = table[0] * weights
    energy = sum((t * weights) @ t.T for t in table[1:]) + _SIGMA * np.eye(len(projection))
    bubbles = (bubble(*points.T) * _spaces.total_degree(r - least, points)) @ projection.T
    # Löwdin's orthonormalisation, unlike Gram and Schmidt's, commutes with the symmetries. A
    # second pass removes the rounding errors of the first.
    for _ in range(2):
        sizes, vectors = np.linalg.eigh(bubbles @ energy @ bubbles.T)
        bubbles = (vectors / np.sqrt(sizes)) @ vectors.T @ bubbles
    return Functionals(points, bubbles @ energy @ projection)


def _symmetric_rule(shape: CellType, degree: int) -> Rule:
    """Return a rule that both cells at a face place on the same points."""
    points, weights = rule(shape, degree)
    if shape != CellType.triangle:
        return points, weights
    barycentric = np.column_stack([points, 1 - points.sum(axis=1)])
    images = [barycentric[:, pair] for pair in itertools.permutations(range(3), 2)]
    return np.vstack(images), np.tile(weights / 6, 6)


def _lagrange(shape: CellType, degree: int, points: Floats) -> Floats:
    """Tabulate a Lagrange basis, which the symmetries of its shape permute."""
    if degree <= 0:
        return np.ones((1 if degree == 0 else 0, len(points)))
    variant = basix.LagrangeVariant.gll_warped
    element = basix.create_element(basix.ElementFamily.P, shape, degree, variant)
    return element.tabulate(0, points)[0, :, :, 0].T


def _pyramid_tensor(r: int, points: Floats) -> Floats:
    """Tabulate b · Y_(r-3)^-."""
    if r < 3:
        return np.zeros((0, len(points)))
    return _normalised(_spaces.bubble(points) * _spaces.pyramid(False, r - 3, points), r)


def _pyramid_serendipity(r: int, points: Floats) -> Floats:
    """Tabulate b · P_(r-5).

    Table 1 of the paper has b · Y_(r-5) here. That is the same at r = 5, but above it has more
    functions than the C(r - 2, 3) that vanish on the boundary.
    """
    polynomials = _spaces.polyset(CellType.tetrahedron, r - 5, points)
    return _normalised(_spaces.bubble(points) * polynomials, r)


def _normalised(values: Floats, r: int) -> Floats:
    """Return an L2-orthonormal basis of the span of functions given at the pyramid's rule."""
    root = np.sqrt(rule(CellType.pyramid, 2 * r)[1])
    q, triangle = np.linalg.qr((values * root).T)
    return (q * np.sign(np.diag(triangle))).T / root


def _prism_tensor(r: int, points: Floats) -> Floats:
    """Tabulate P_(r-3) × P_(r-2)."""
    across = _spaces.polyset(CellType.triangle, r - 3, points[:, :2])
    along = _spaces.polyset(CellType.interval, r - 2, points[:, 2:])
    return (across[:, None] * along).reshape(-1, len(points))


#: The weight of the values in `_energy_moments`. The condition number hardly depends on it.
_SIGMA = 10.0

#: The polynomial of least degree that vanishes on the boundary of each shape, with that degree.
_POLYNOMIAL_BUBBLES: dict[CellType, tuple[int, Callable[..., Floats]]] = {
    CellType.quadrilateral: (4, lambda x, y: x * y * (1 - x) * (1 - y)),
    CellType.pyramid: (5, lambda x, y, z: x * y * z * (1 - z - x) * (1 - z - y)),
    CellType.prism: (5, lambda x, y, z: x * y * z * (1 - x - y) * (1 - z)),
    CellType.hexahedron: (6, lambda x, y, z: x * y * z * (1 - x) * (1 - y) * (1 - z)),
}

type _IndexSpace = Callable[[int, Floats], Floats]

#: The functions that the moments of degree r are taken against, for the tensor family and for
#: the serendipity family. The edge, the faces and the pyramid are table 1 of the paper.
_INDEX_SPACES: dict[CellType, tuple[_IndexSpace, ...]] = {
    CellType.interval: 2 * (lambda r, x: _lagrange(CellType.interval, r - 2, x),),
    CellType.triangle: 2 * (lambda r, x: _lagrange(CellType.triangle, r - 3, x),),
    CellType.quadrilateral: (
        lambda r, x: _lagrange(CellType.quadrilateral, r - 2, x),
        lambda r, x: _spaces.total_degree(r - 4, x),
    ),
    CellType.pyramid: (_pyramid_tensor, _pyramid_serendipity),
    CellType.tetrahedron: 2 * (lambda r, x: _spaces.polyset(CellType.tetrahedron, r - 4, x),),
    CellType.prism: (_prism_tensor, lambda r, x: _spaces.total_degree(r - 5, x)),
    CellType.hexahedron: (
        lambda r, x: _spaces.polyset(CellType.hexahedron, r - 2, x),
        lambda r, x: _spaces.total_degree(r - 6, x),
    ),
}
