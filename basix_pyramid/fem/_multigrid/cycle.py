"""The V-cycle, whatever its levels are made of."""

from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from basix_pyramid._types import Ints
from basix_pyramid.fem._matrix_free.products import AnyVector, Product


class Solver(Protocol):
    """Approximately solves for `x` given `b`, both of which are zero at the indices `fixed`."""

    x: AnyVector
    b: AnyVector
    fixed: Ints

    def solve(self) -> None:
        """Overwrite x."""

    def recalibrate(self) -> None:
        """Become more robust, at some cost."""

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe each level, from here down."""


class Smoother(Solver, Protocol):
    """A solver that can also go on from a first guess."""

    def improve(self) -> None:
        """Do to the present x what `solve` does to zero."""

    def residual(self) -> AnyVector:
        """Return b − A x, in a vector that the next call of any method may overwrite."""


class Level:
    """Smooths, corrects on the level below, and smooths again."""

    def __init__(
        self, smoother: Smoother, prolong: Product, restrict: Product, below: Solver
    ) -> None:
        self.x = smoother.x
        self.b = smoother.b
        self.fixed = smoother.fixed
        self._smoother = smoother
        self._prolong = prolong
        self._restrict = restrict
        self._below = below

    def solve(self) -> None:
        below = self._below
        self._smoother.solve()
        residual = self._smoother.residual()
        residual.array[self.fixed] = 0
        below.b.array[:] = 0
        self._restrict(residual, below.b)
        below.b.array[below.fixed] = 0
        below.solve()
        self._prolong(below.x, self.x)
        self.x.array[self.fixed] = 0
        self._smoother.improve()

    def recalibrate(self) -> None:
        self._smoother.recalibrate()
        self._below.recalibrate()

    def view(self, viewer: PETSc.Viewer) -> None:
        self._smoother.view(viewer)
        self._below.view(viewer)


class Hierarchy(NamedTuple):
    """The levels of one operator.

    Attributes:
        top: The first.
        factor: They have the operator times this, which suits single precision in any unit.
        is_uniform: Whether the operator is known to have neither thin cells nor great contrasts.
        can_factorise: Whether `recalibrate` would change to a factorisation at degree 1.
    """

    top: Solver
    factor: float = 1.0
    is_uniform: bool = False
    can_factorise: bool = False

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """Set z to a cycle applied to r. The levels get a vector of norm 1, for the same reason."""
        top = self.top
        residual = r.array_r
        result = z.array_w
        norm = r.norm() or 1.0
        n = len(residual)
        np.multiply(residual, 1 / norm, out=top.b.array[:n], casting="same_kind")
        top.b.array[top.fixed] = 0
        top.solve()
        np.multiply(top.x.array[:n], np.float64(norm * self.factor), out=result)
        result[top.fixed] = residual[top.fixed]
