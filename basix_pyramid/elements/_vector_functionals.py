"""The degrees of freedom of H(curl) and H(div) on pyramids and prisms.

Those of edges and faces are Basix's, from the tetrahedron and the hexahedron, so all four cells
conform. Those inside are chosen so that interpolation commutes with grad, curl and div.
"""

import functools

import numpy as np
from basix import CellType

from basix_pyramid._types import Floats
from basix_pyramid.elements._calculus import calculus
from basix_pyramid.elements._cells import axes_of, embed, sub_entities
from basix_pyramid.elements._functionals import Functionals, functionals, joined
from basix_pyramid.elements._quadrature import rule
from basix_pyramid.elements._spaces import polyset, scalar_space
from basix_pyramid.elements._vector_spaces import APEX, partner, vector_coefficients


def vector_functionals(
    family: str, cell: CellType, k: int, enriched: bool
) -> list[list[Functionals]]:
    """Return the degrees of freedom of each entity, by dimension, with their points in the cell.

    Those inside are the interpolant's moments against orthonormal bubbles. That gives the same
    interpolant as `_commuting` does, and a basis up to a thousand times better conditioned.
    """
    on = calculus(cell, k)
    boundary = _on_boundary(family, cell, k)
    bubbles = on.coefficients(_bubbles(family, cell, k, enriched))
    if not len(bubbles):
        return [*boundary, [Functionals(on.points[:0], np.zeros((0, 3, 0)))]]
    space = vector_coefficients(family, cell, k, enriched)
    together = joined([*boundary, [_commuting(family, cell, k, enriched)]])
    moments = bubbles @ space.T @ np.linalg.inv(_on_polyset(together, cell, k) @ space.T)
    return [*boundary, [Functionals(together.points, np.tensordot(moments, together.matrix, 1))]]


def _on_polyset(own: Functionals, cell: CellType, k: int) -> Floats:
    """Return the matrix that applies some functionals to `Calculus.coefficients`."""
    return (own.matrix @ polyset(cell, k, own.points).T).reshape(len(own.matrix), -1)


@functools.cache
def _on_boundary(family: str, cell: CellType, k: int) -> list[list[Functionals]]:
    return [
        [_borrowed(family, cell, k, dim, entity) for entity in range(len(sub_entities(cell, dim)))]
        for dim in range(3)
    ]


def _borrowed(family: str, cell: CellType, k: int, dim: int, entity: int) -> Functionals:
    """Move the moments of a partner's entity, whose axes are those of x and y, onto this one."""
    corners = len(sub_entities(cell, dim)[entity])
    lender = CellType.tetrahedron if corners == 3 else CellType.hexahedron
    source = sub_entities(lender, dim).index(list(range(corners)))
    element = partner(family, lender, k, False, "float64")
    points = embed(cell, dim, entity, element.x[dim][source][:, :dim])
    frame = np.zeros((3, 3))
    frame[:dim] = axes_of(cell, dim, entity)
    frame[2] = np.cross(frame[0], frame[1])
    return Functionals(points, frame.T @ element.M[dim][source][..., 0])


@functools.cache
def _bubbles(family: str, cell: CellType, k: int, enriched: bool) -> Floats:
    """Return an orthonormal basis of the fields whose tangential, or normal, trace is zero."""
    on = calculus(cell, k)
    space = vector_coefficients(family, cell, k, enriched)
    boundary = _on_polyset(joined(_on_boundary(family, cell, k)), cell, k) @ space.T
    return on.orthonormal(on.values(np.linalg.svd(boundary)[2][len(boundary) :] @ space))


def _commuting(family: str, cell: CellType, k: int, enriched: bool) -> Functionals:
    """Return functionals inside a cell with which interpolation commutes with the derivatives.

    With ψ for the bubbles of H(curl), and q in the tensor space of degree k - 1, they are

        H(curl):  ∫ curl u · curl ψ,  and `_potential_moments`
        H(div):   ∫ u · curl ψ,       and ∫ u · grad q.
    """
    on = calculus(cell, k)
    curls = on.curl(_bubbles("N1curl", cell, k, enriched))
    if family == "RT":
        gradients = on.grad(scalar_space(cell, False, k - 1, on.points))
        moments = on.orthonormal(np.vstack([curls, gradients])) * on.weights
        return Functionals(
            on.points, np.vstack([moments, _further_divergences(k)]) if enriched else moments
        )
    of_curl = on.after_curl(on.orthonormal(curls) * on.weights)
    return Functionals(on.points, np.vstack([of_curl, _potential_moments(cell, k)]))


def _further_divergences(k: int) -> Floats:
    """Return ∫ div u q, for the divergences q of the enriched pyramid beyond Y_(k-1)^-."""
    on = calculus(CellType.pyramid, k)
    roots = np.sqrt(on.weights)
    known = np.linalg.qr((scalar_space(CellType.pyramid, False, k - 1, on.points) * roots).T)[0]
    new = on.div(on.values(vector_coefficients("RT", CellType.pyramid, k, True))) * roots
    _, sizes, q = np.linalg.svd(new - new @ known @ known.T, full_matrices=False)
    return on.after_div(q[sizes > 1e-8] * roots)


def _potential_moments(cell: CellType, k: int) -> Floats:
    """Return the paper's interior moments of the integral of u along the rays from (0, 0, 1).

    That point is a vertex. So of a gradient they are combinations of its potential's own DOFs.
    """
    points, moments = functionals(cell, "tensor", k, "moments")
    on = calculus(cell, k)
    if not len(moments):
        return np.zeros((0, 3, len(on.points)))
    rays = points - APEX
    steps = zip(*rule(CellType.interval, 2 * k), strict=True)
    means = sum(weight * polyset(cell, k, APEX + t * rays) for t, weight in steps)
    return (moments[:, None] * rays.T) @ (on.projection.T @ means).T
