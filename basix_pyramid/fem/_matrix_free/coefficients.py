"""Coefficients and loads whose values are checked at the quadrature points."""

import numbers

import numpy as np

from basix_pyramid._errors import InputError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Floats
from basix_pyramid.fem._compiler.evaluator import Evaluator, ExpressionLike
from basix_pyramid.fem._functions.expression import check_mesh
from basix_pyramid.fem._functions.function import Constant
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Sample


class Datum:
    """A scalar UFL expression whose values are checked whenever they are computed.

    Attributes:
        cellwise_constant: Whether it has one value on each cell.
        pole_order: As that of an `Evaluator`.
        number: The value, if it is a number or a `Constant` that passes the check, and else None.
    """

    def __init__(
        self, mesh: Mesh, name: str, expression: ExpressionLike, positive: bool = False
    ) -> None:
        self._name = name
        self._positive = positive
        self._evaluator = Evaluator(expression)
        check_mesh(self._evaluator, mesh)
        if self._evaluator.shape:
            raise InputError(f"the {name} must be a scalar, but has shape {self._evaluator.shape}")
        self.cellwise_constant = self._evaluator.cellwise_constant
        self.pole_order = self._evaluator.pole_order
        given = expression.value if isinstance(expression, Constant) else expression
        value = float(given) if isinstance(given, numbers.Real | np.ndarray) else np.nan
        self.number = value if np.isfinite(value) and (value > 0 or not positive) else None

    def __call__(self, sample: Sample) -> Floats:
        """Return the values, with shape (cells, points), or (cells, 1) if they are constant."""
        shape = (sample.shape[0], 1) if self.cellwise_constant else sample.shape
        values = np.asarray(self._evaluator.components(sample)[0])
        values = np.broadcast_to(values[:, : shape[1]] if values.ndim else values, shape)
        good = np.isfinite(values) & (values > 0) if self._positive else np.isfinite(values)
        if not good.all():
            cell, point = np.argwhere(~good)[0]
            raise InputError(
                f"the {self._name} must be finite{' and positive' * self._positive}, "
                f"but is {values[cell, point]:g} at {format_point(sample.x[:, cell, point])}"
            )
        return values


class TensorDatum:
    """A 3 × 3 UFL expression whose values must be symmetric and positive definite."""

    number = None

    def __init__(self, mesh: Mesh, name: str, expression: ExpressionLike) -> None:
        self._name = name
        self._evaluator = Evaluator(expression)
        check_mesh(self._evaluator, mesh)
        self.cellwise_constant = self._evaluator.cellwise_constant

    def __call__(self, sample: Sample) -> list[Floats]:
        """Return xx, yy, zz, xy, xz and yz, each with the shape that a `Datum` gives."""
        shape = (sample.shape[0], 1) if self.cellwise_constant else sample.shape
        entries = [
            np.asarray(v)[..., : shape[1]] if np.ndim(v) else v
            for v in self._evaluator.components(sample)
        ]
        k = [entries[row : row + 3] for row in (0, 3, 6)]
        with np.errstate(all="ignore"):
            roots = [np.sqrt(k[i][i]) for i in range(3)]
            (a, a2), (b, b2), (c, c2) = (
                (k[i][j] / roots[i] / roots[j], k[j][i] / roots[i] / roots[j]) for i, j in _ABOVE
            )
            # Files often have six digits.
            symmetric = np.abs(a - a2) + np.abs(b - b2) + np.abs(c - c2) < 1e-6
            definite = (np.abs(a) < 1) & (1 + 2 * a * b * c - a * a - b * b - c * c > 1e-14)
            definite = definite & np.isfinite(roots[0] + roots[1] + roots[2])
        for good, what in ((definite, "finite and positive definite"), (symmetric, "symmetric")):
            if not np.all(good):
                cell, point = np.argwhere(~np.broadcast_to(good, shape))[0]
                rows = [
                    [float(f"{np.broadcast_to(v, shape)[cell, point]:g}") for v in row] for row in k
                ]
                where = format_point(sample.x[:, cell, point])
                raise InputError(f"the {self._name} must be {what}, but is {rows} at {where}")
        stored = [k[i][i] for i in range(3)] + [(k[i][j] + k[j][i]) / 2 for i, j in _ABOVE]
        return [np.broadcast_to(entry, shape) for entry in stored]


_ABOVE = ((0, 1), (0, 2), (1, 2))
