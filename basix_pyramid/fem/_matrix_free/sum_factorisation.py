"""The reference part B of a cell's matrix B^T G B, as a cheap product of sparse factors.

B takes the DOFs of a cell to the reference gradient and the value at some points, times the square
roots of their weights. G holds the geometry and the coefficients. Sum factorisation is due to
Orszag, J. Comput. Phys. 37 (1980).
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements import tabulate
from basix_pyramid.elements._internal import rule
from basix_pyramid.fem._matrix_free import panels
from basix_pyramid.fem._matrix_free.panels import Stage, along, stages

#: The derivatives that B gives are 0, 1 and 2 along the reference axes, and this for the value.
VALUE = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Factors:
    """B, as tables and as a program for the kernel, whose first rows are the DOFs.

    Attributes:
        gradients: The table (3, points, DOFs), which may have no points.
        values: The table (points, DOFs), which may have none too.
        program: The stages that apply both tables.
        gradient_rows: Where it leaves the gradients.
        value_rows: Where it leaves the values.
    """

    gradients: Floats
    values: Floats
    program: list[Stage]
    gradient_rows: Ints
    value_rows: Ints

    @property
    def cost(self) -> int:
        """An estimate of the time that B^T G B takes on a cell."""
        return 2 * panels.cost(self.program) + 5 * self.gradient_rows.size

    @property
    def dim(self) -> int:
        """The number of DOFs."""
        return self.values.shape[1]

    def table(self, derivative: int) -> Floats:
        """Return the table (points, DOFs) of a derivative."""
        return self.values if derivative == VALUE else self.gradients[derivative]

    def rows(self, derivative: int) -> Ints:
        """Return where the program leaves a derivative."""
        return self.value_rows if derivative == VALUE else self.gradient_rows[derivative]


class Needs(NamedTuple):
    """What a term needs of B.

    Attributes:
        gradients: Whether it needs gradients.
        values: Whether it needs values.
        points: Whether the rows must stand for points. They need not if G is the same at all of
            them, and does not couple values with gradients.
    """

    gradients: bool
    values: bool
    points: bool


class _Rows:
    """Hands out the kernel's rows."""

    def __init__(self) -> None:
        self._next = 0

    def __call__(self, *shape: int) -> Ints:
        rows = self._next + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._next += rows.size
        return rows


@functools.lru_cache(maxsize=256)
def cell_factors(element: FiniteElement, degree: int, needs: Needs) -> Factors:
    """Return the cheapest B for the integral over a cell, with this package's rule of a degree."""
    gradients, values = _tables(element, *rule(element.cell_type, degree), needs)
    options = [_dense(gradients, values)]
    if element.cell_type in _SUM_FACTORISED and 2 < 2 * element.degree <= degree:
        program, gradient_rows, value_rows = _SUM_FACTORISED[element.cell_type](element, degree)
        gradient_rows = gradient_rows[:, : gradients.shape[1]]
        value_rows = value_rows[: len(values)]
        program = panels.leading_to(program, np.concatenate([*gradient_rows, value_rows]))
        options.append(Factors(gradients, values, program, gradient_rows, value_rows))
    if not needs.points and 4 * element.dim**2 < min(factors.cost for factors in options):
        options.append(_compressed(gradients, values))
    return min(options, key=lambda factors: factors.cost)


def factors_at(element: FiniteElement, X: Floats, weights: Floats, needs: Needs) -> Factors:
    """Return B for any rule, as on a facet. The signs of the weights are left to G."""
    return _factors_at(element, X.tobytes(), weights.tobytes(), needs)


@functools.lru_cache(maxsize=256)
def _factors_at(element: FiniteElement, X: bytes, weights: bytes, needs: Needs) -> Factors:
    tables = _tables(element, np.frombuffer(X).reshape(-1, 3), np.frombuffer(weights), needs)
    return _dense(*tables) if needs.points else _compressed(*tables)


@functools.lru_cache(maxsize=256)
def jump_factors(factors: Factors, closure: tuple[int, ...]) -> Factors:
    """Return B of the difference between some DOFs' values, and those of as many more."""
    values = factors.values[:, closure]
    return _dense(np.zeros((3, 0, 2 * len(closure))), np.hstack([values, -values]))


def _tables(
    element: FiniteElement, X: Floats, weights: Floats, needs: Needs
) -> tuple[Floats, Floats]:
    table = tabulate(element, 1, X)[..., 0]
    table[0][:, np.abs(table[0]).max(axis=0) < 1e-13] = 0  # Most vanish on a facet.
    table *= np.sqrt(np.abs(weights))[:, None]
    return table[1:, : len(X) * needs.gradients], table[0, : len(X) * needs.values]


def _dense(gradients: Floats, values: Floats) -> Factors:
    rows = _Rows()
    dofs = rows(values.shape[1])
    gradient_rows = rows(*gradients.shape[:2])
    value_rows = rows(len(values))
    program = [
        Stage(table.reshape(-1, len(dofs)), targets.ravel(), dofs)
        for table, targets in ((gradients, gradient_rows), (values, value_rows))
        if table.size
    ]
    return Factors(gradients, values, program, gradient_rows, value_rows)


def _compressed(gradients: Floats, values: Floats) -> Factors:
    """Replace the points by an orthonormal basis of what the tables span, which is smaller."""

    def basis(table: Floats) -> Floats:
        vectors, sizes, _ = np.linalg.svd(table, full_matrices=False)
        return vectors[:, sizes > 1e-11 * sizes.max(initial=0)].T

    return _dense(basis(np.hstack([*gradients])) @ gradients, basis(values) @ values)


def _nodal(shape: CellType, r: int) -> FiniteElement:
    return basix.create_element(basix.ElementFamily.P, shape, r, basix.LagrangeVariant.gll_warped)


def _at_rule(nodal: FiniteElement, degree: int) -> Floats:
    """Return the weighted table (derivatives, points, nodes) of an element at its rule."""
    points, weights = rule(nodal.cell_type, degree)
    return nodal.tabulate(1, points)[..., 0] * np.sqrt(weights)[:, None]


def _collocation(points: Floats, weights: Floats) -> Floats:
    """Return the matrix that takes weighted values at points to the weighted derivative there."""
    tabulate = basix.polynomials.tabulate_polynomial_set
    table = tabulate(CellType.interval, basix.PolysetType.standard, len(points) - 1, 1, points)
    values, derivatives = table * np.sqrt(weights)
    return np.linalg.solve(values, derivatives).T


def _on_grid(element: FiniteElement, axes: list[Floats], rows: _Rows) -> tuple[list[Stage], Ints]:
    """Return the stages that give the values on a product of point sets, and their rows."""
    dofs = rows(element.dim)
    grid = np.array([np.concatenate(point) for point in itertools.product(*axes)])
    table = element.tabulate(0, grid)[0, :, :, 0]
    shape = [len(axis) for axis in axes]
    if len(table) == element.dim and np.allclose(table @ table.T, np.eye(len(table)), atol=1e-12):
        return [], table.argmax(axis=1).reshape(shape)  # The DOFs are these values already.
    nodes = rows(*shape)
    table[np.abs(table) < 1e-13] = 0
    return stages(table, nodes.ravel(), dofs), nodes


type _Factorisation = tuple[list[Stage], Ints, Ints]


def _hexahedron(element: FiniteElement, degree: int) -> _Factorisation:
    """Interpolate along each axis in turn, and then differentiate along each."""
    rows = _Rows()
    line = _nodal(CellType.interval, element.degree)
    program, values = _on_grid(element, [line.points] * 3, rows)
    interpolation = _at_rule(line, degree)[0]
    for axis in range(3):
        following = rows(*[len(interpolation)] * (axis + 1), *values.shape[axis + 1 :])
        program += along(interpolation, axis, following, values)
        values = following
    gradients = rows(3, *values.shape)
    derivative = _collocation(*rule(CellType.interval, degree))
    for axis in range(3):
        program += along(derivative, axis, gradients[axis], values)
    return program, gradients.reshape(3, -1), values.ravel()


def _prism(element: FiniteElement, degree: int) -> _Factorisation:
    """Interpolate along the prism, and then across it."""
    rows = _Rows()
    triangle, line = (_nodal(s, element.degree) for s in (CellType.triangle, CellType.interval))
    program, nodes = _on_grid(element, [triangle.points, line.points], rows)
    across = _at_rule(triangle, degree)
    interpolation = _at_rule(line, degree)[0]
    layers = rows(triangle.dim, len(interpolation))
    values = rows(across.shape[1], len(interpolation))
    gradients = rows(3, across.shape[1], len(interpolation))
    program += along(interpolation, 1, layers, nodes)
    program += along(np.vstack([*across]), 0, np.vstack([values, *gradients[:2]]), layers)
    program += along(_collocation(*rule(CellType.interval, degree)), 1, gradients[2], values)
    return program, gradients.reshape(3, -1), values.ravel()


def _pyramid(element: FiniteElement, degree: int) -> _Factorisation:
    """Differentiate the values at the points in collapsed coordinates, where they are polynomial.

    With s = x / (1 - z) and t = y / (1 - z): d/dx = d/ds / (1 - z), and d/dz gains s d/dx + t d/dy.
    """
    rows = _Rows()
    count = degree // 2 + 1
    points, weights = rule(CellType.pyramid, degree)
    dofs = rows(element.dim)
    values = rows(*[count] * 3)
    gradients = rows(3, *[count] * 3)
    table = element.tabulate(0, points)[0, :, :, 0] * np.sqrt(weights)[:, None]
    program = [Stage(table, values.ravel(), dofs)]
    s, s_weights = rule(CellType.interval, degree)
    z, z_weights = basix.quadrature.gauss_jacobi_rule(2.0, count)
    derivative = _collocation(s, s_weights)
    for k, axis in itertools.product(range(count), range(2)):
        program += along(derivative / (1 - z[k]), axis, gradients[axis, ..., k], values[..., k])
    program += along(_collocation(z[:, None], z_weights), 2, gradients[2], values)
    for i, j, k in np.ndindex(values.shape):
        program.append(Stage(s[[i, j]].T, gradients[2:, i, j, k], gradients[:2, i, j, k]))
    return program, gradients.reshape(3, -1), values.ravel()


_SUM_FACTORISED: dict[CellType, Callable[[FiniteElement, int], _Factorisation]] = {
    CellType.hexahedron: _hexahedron,
    CellType.prism: _prism,
    CellType.pyramid: _pyramid,
}
