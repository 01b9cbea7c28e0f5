"""An operator as a PETSc matrix."""

import functools
from typing import Protocol

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from basix_pyramid._backend.lifetimes import collect_garbage, outlive_collection
from basix_pyramid._types import Floats
from basix_pyramid.fem._matrix_free.discretisation import Discretisation
from basix_pyramid.fem._matrix_free.terms import Coupling, Term
from basix_pyramid.fem._spaces.space import FunctionSpace, layout_of, mesh_of


class Action:
    """The products with an operator, in double precision, on owned entries. Collective.

    Attributes:
        operator: The operator.
        V: The operator's space.
    """

    def __init__(self, operator: Discretisation) -> None:
        self.operator = operator
        self.V = operator.V
        self._fixed = np.flatnonzero(operator.fixed[: operator.owned])
        self._x, self._y = (la.vector(*layout_of(operator.V)) for _ in range(2))
        self._product = operator.product(np.float64)

    def present(self) -> Action:
        """Return these very products, which never change."""
        return self

    def unconstrained(self, x: Floats) -> Floats:
        """Return A x without regard to the conditions, in an array that the next call reuses."""
        self._x.array[: self.operator.owned] = x[: self.operator.owned]
        return self._multiply()

    def constrained(self, x: Floats, y: Floats) -> None:
        """Set y = A x, where the fixed rows and columns are those of the identity."""
        self._x.array[: len(x)] = x
        self._x.array[self._fixed] = 0
        y[:] = self._multiply()
        y[self._fixed] = x[self._fixed]

    def _multiply(self) -> Floats:
        self._y.array[:] = 0
        self._product(self._x, self._y)
        return self._y.array[: self.operator.owned]

    @functools.cached_property
    def transposed(self) -> Action:
        """The products with the transpose."""
        return Action(self.operator.with_each(Coupling.transposed))


class ShellOperator(Protocol):
    """What a matrix and its multigrid need of an operator. All but `terms_in` is collective.

    Attributes:
        V: The space of its rows and its columns.
        is_homogeneous: Whether its coefficients are known to be the same everywhere.
    """

    V: FunctionSpace
    is_homogeneous: bool

    def present(self) -> Action:
        """Return the products."""

    def for_smoothing(self) -> Discretisation:
        """Return the operator, with a cheaper rule if its own is far richer than need be."""

    def terms_in(self, V: FunctionSpace) -> list[Term]:
        """Return the terms in the space of a level, with no richer a rule than that needs."""


def shell_matrix(operator: ShellOperator | Action) -> PETSc.Mat:
    """Return a matrix that can multiply and give its diagonal."""
    V = operator.V
    index_map, bs = layout_of(V)
    sizes = (bs * index_map.size_local, bs * index_map.size_global)
    A = PETSc.Mat().create(collect_garbage(mesh_of(V).comm))
    A.setSizes((sizes, sizes), bs)
    A.setType("python")
    A.setPythonContext(_Shell(operator))
    A.setUp()
    return A


def operator_of(A: PETSc.Mat) -> ShellOperator | None:
    """Return the operator of such a matrix, or None for any other."""
    context = A.getPythonContext() if A.getType() == "python" else None
    if isinstance(context, _Shell) and not isinstance(context.operator, Action):
        return context.operator
    return None


class _Shell:
    """The methods that PETSc calls."""

    def __init__(self, operator: ShellOperator | Action) -> None:
        self.operator = operator

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.operator.present().constrained(x.array_r, y.array_w)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        action = self.operator.present()
        transposed = action if action.operator.is_symmetric else action.transposed
        transposed.constrained(x.array_r, y.array_w)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        operator = self.operator.present().operator
        diagonal.array_w[:] = np.where(operator.fixed, 1, operator.diagonal)[: operator.owned]

    def destroy(self, _: PETSc.Mat) -> None:
        outlive_collection(self)
