"""Bending tetrahedra so that they follow curved triangles.

The shift of an edge, λ_a λ_b q(λ_b − λ_a), and that of a face, go into the cell as the same
polynomials of the barycentric coordinates. So the k-th derivative of a cell's map is of order h^k,
which is what the full order of convergence needs.
"""

import functools
import itertools

import basix
import numpy as np
from basix import CellType

from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.mesh._core.coordinate_maps import coordinate_element
from basix_pyramid.mesh._curving.lattice import linear_blend, node_keys

_TETRAHEDRON = CellType.tetrahedron


class Bends:
    """How far the nodes of some curved triangles are from straight ones.

    Args:
        x: The nodes.
        triangles: The nodes of each triangle, vertices first.
        reference: Where those lie in the reference triangle.
        degree: The degree of the triangles.
    """

    def __init__(self, x: Floats, triangles: Ints, reference: Floats, degree: int) -> None:
        self.degree = degree
        blend = np.column_stack([1 - reference.sum(axis=1), reference])[3:]
        corners = x[triangles[:, :3]]
        shifts = x[triangles[:, 3:]] - corners[:, :1] - blend @ (corners - corners[:, :1])
        sizes = np.ptp(corners, axis=1).max(axis=1)[:, None, None]
        shifts *= np.abs(shifts).max(axis=2, keepdims=True) > 1e-9 * sizes
        is_bent = shifts.any(axis=(1, 2))
        keys = node_keys(triangles[is_bent, :3], blend).ravel()
        self._keys, rows = np.unique(keys, return_index=True)
        self._shifts = shifts[is_bent].reshape(-1, 3)[rows]
        self._vertices = np.unique(triangles[is_bent, :3])
        self._triangles = triangles[:, :3]

    def near(self, tetrahedra: Ints) -> Bools:
        """Return which tetrahedra may have a bent edge."""
        return np.isin(tetrahedra, self._vertices).sum(axis=1) > 1

    def shifts(self, tetrahedra: Ints) -> Floats:
        """Return those of all nodes of some tetrahedra, which are given by their vertices."""
        keys = node_keys(tetrahedra, linear_blend(_TETRAHEDRON, self.degree))
        given, known = self._at(keys)
        shifts = np.zeros((*keys.shape, 3))
        for nodes, extension in _extensions(self.degree):
            own = np.flatnonzero(known[:, nodes[0]])
            shifts[own] += extension @ (given[own][:, nodes] - shifts[own][:, nodes])
        return shifts

    def follow(self, x: Floats, edges: Ints) -> None:
        """Bend inner edges as the surface bends at their ends, as those across a thin wall must.

        The middle of an edge e moves by Q(e, e), where the quadratic form Q of each vertex is
        fitted to the edges of its triangles.
        """
        t = coordinate_element(CellType.interval, self.degree).points[2:, 0]
        blend = np.column_stack([1 - t, t])
        profile = 4 * t * (1 - t)
        edges = edges[np.isin(edges, self._vertices).all(axis=1)]
        if not len(edges):
            return
        ends, local = np.unique(edges, return_inverse=True)
        sides = self._triangles[:, [[0, 1], [1, 2], [2, 0], [1, 0], [2, 1], [0, 2]]].reshape(-1, 2)
        sides = sides[np.isin(sides[:, 0], ends)]
        middles = profile @ self._at(node_keys(sides, blend))[0] / (profile @ profile)

        def squares(pairs: Ints) -> Floats:
            e = x[pairs[:, 1]] - x[pairs[:, 0]]
            return (e[:, :, None] * e[:, None]).reshape(-1, 9)

        rows, own = squares(sides), ends.searchsorted(sides[:, 0])
        normal, right = np.zeros((len(ends), 9, 9)), np.zeros((len(ends), 9, 3))
        np.add.at(normal, own, rows[:, :, None] * rows[:, None])
        np.add.at(right, own, rows[:, :, None] * middles[:, None])
        # The edges are nearly tangent, and so tell nothing of the other directions.
        forms = np.linalg.pinv(normal, 1e-2, hermitian=True) @ right
        moves = np.einsum("ek,evki->ei", squares(edges), forms[local.reshape(-1, 2)]) / 2
        keys = np.concatenate([self._keys, node_keys(edges, blend).ravel()])
        shifts = np.vstack([self._shifts, (profile[:, None] * moves[:, None]).reshape(-1, 3)])
        self._keys, first = np.unique(keys, return_index=True)
        self._shifts = shifts[first]

    def _at(self, keys: Ints) -> tuple[Floats, Bools]:
        """Return the shifts of some nodes, and which have one."""
        rows = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        known = self._keys[rows] == keys
        return self._shifts[rows] * known[..., None], known

    def has(self, tetrahedra: Ints) -> Bools:
        """Return which nodes of some tetrahedra lie on a bent triangle."""
        return np.isin(node_keys(tetrahedra, linear_blend(_TETRAHEDRON, self.degree)), self._keys)

    def straighten(self, tetrahedra: Ints) -> None:
        """Halve the shifts on the edges and faces of some tetrahedra."""
        keys = node_keys(tetrahedra, linear_blend(_TETRAHEDRON, self.degree))
        self._shifts[np.isin(self._keys, keys)] /= 2


@functools.cache
def _extensions(degree: int) -> list[tuple[list[int], Floats]]:
    """Return the inner nodes of each edge and then of each face, and the map from them to all."""
    element = coordinate_element(_TETRAHEDRON, degree)
    barycentric = linear_blend(_TETRAHEDRON, degree)
    result: list[tuple[list[int], Floats]] = []
    for dim in (1, 2):
        for corners, nodes in zip(
            basix.topology(_TETRAHEDRON)[dim], element.entity_dofs[dim], strict=True
        ):
            if nodes:
                own = barycentric[:, corners]
                centred = (own - own.mean(axis=1, keepdims=True))[:, 1:]
                powers = itertools.product(range(degree - dim), repeat=dim)
                table = np.column_stack(
                    [
                        own.prod(axis=1) * (centred**p).prod(axis=1)
                        for p in powers
                        if sum(p) < degree - dim
                    ]
                )
                result.append((nodes, table @ np.linalg.inv(table[nodes])))
    return result
