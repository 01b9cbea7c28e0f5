"""Vector calculus on Basix's polyset, whose functions are given by their values at a rule's points.

A scalar function has the shape (points,), and a vector field (3, points). A first axis lists
several. On the pyramid the polyset of degree k is spanned by s^a t^b w^c for a, b, c ≤ k.
"""

import functools

import basix
import numpy as np
from basix import CellType

from basix_pyramid._types import Floats
from basix_pyramid.elements._quadrature import rule


class Calculus:
    """The operators on the polyset of a cell and a degree.

    Attributes:
        points: The points of the rule that is exact for products of two of its functions.
        weights: Their weights.
        projection: Takes values to the coefficients of their L2 projection on the polyset.
    """

    def __init__(self, cell: CellType, k: int) -> None:
        self.points, self.weights = rule(cell, 2 * k)
        table = basix.polynomials.tabulate_polynomial_set(
            cell, basix.PolysetType.standard, k, 1, self.points
        )
        self._polyset = table[0]
        self.projection: Floats = table[0] * self.weights
        self._derivatives = self.projection.T @ table[1:]

    def grad(self, f: Floats) -> Floats:
        """Return the gradients of some functions."""
        return (f @ self._derivatives).transpose(1, 0, 2)

    def curl(self, u: Floats) -> Floats:
        """Return the curls of some fields."""
        return _cross(u, self._derivatives)

    def after_curl(self, functionals: Floats) -> Floats:
        """Return u ↦ ℓ(curl u), for each ℓ, which is given by its weights on the values."""
        return -_cross(functionals, self._derivatives.transpose(0, 2, 1))

    def div(self, u: Floats) -> Floats:
        """Return the divergences of some fields."""
        return np.einsum("fip,ipq->fq", u, self._derivatives, optimize=True)

    def after_div(self, functionals: Floats) -> Floats:
        """Return u ↦ ℓ(div u), for each ℓ."""
        return (functionals @ self._derivatives.transpose(0, 2, 1)).transpose(1, 0, 2)

    def coefficients(self, u: Floats) -> Floats:
        """Expand some fields in the polyset, one component after another."""
        return (u @ self.projection.T).reshape(len(u), 3 * len(self.projection))

    def values(self, coefficients: Floats) -> Floats:
        """Undo `coefficients`."""
        return coefficients.reshape(len(coefficients), 3, len(self.projection)) @ self._polyset

    def orthonormal(self, u: Floats) -> Floats:
        """Return an L2-orthonormal basis of the span of some fields."""
        _, sizes, directions = np.linalg.svd(self.coefficients(u), full_matrices=False)
        return self.values(_in_order(directions[sizes > 1e-9 * sizes.max(initial=0)]))


calculus = functools.cache(Calculus)


def _cross(u: Floats, D: Floats) -> Floats:
    return np.stack([u[:, j] @ D[i] - u[:, i] @ D[j] for i, j in ((1, 2), (2, 0), (0, 1))], axis=1)


def _in_order(basis: Floats) -> Floats:
    """Replace an orthonormal basis by one that depends on its span alone.

    LAPACK's choice turns with the rounding errors, and ranks must agree on what a DOF means. This
    is Gram and Schmidt's process on the projections of the unit vectors, without the short ones.
    """
    rank, size = basis.shape
    chosen = np.zeros((0, rank))
    for vector in basis.T:
        for _ in range(2):
            vector = vector - chosen @ vector @ chosen
        # The squares of what is left of all vectors add up to the missing rank, so enough pass.
        if vector @ vector > 1 / (np.e * size):
            chosen = np.vstack([chosen, vector / np.linalg.norm(vector)])
    return chosen @ basis
