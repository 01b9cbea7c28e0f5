"""Functions and constants."""

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import la
from ufl.core.expr import Expr

from basix_pyramid._backend.counterparts import Counterpart
from basix_pyramid._backend.index_maps import local_size
from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Floats
from basix_pyramid.fem._compiler.evaluator import Evaluator
from basix_pyramid.fem._compiler.field import FieldCoefficient, StoredField, field_of
from basix_pyramid.fem._compiler.terminals import leaves
from basix_pyramid.fem._functions.expression import check_dtype
from basix_pyramid.fem._functions.interpolate import Source, interpolate
from basix_pyramid.fem._functions.point_values import values_in_cells
from basix_pyramid.fem._functions.transfer import transfer
from basix_pyramid.fem._spaces.element import discontinuous
from basix_pyramid.fem._spaces.space import (
    FunctionSpace,
    functionspace,
    layout_of,
    mesh_of,
    vector_size,
)
from basix_pyramid.mesh._internal import (
    AnyMesh,
    as_mesh,
    as_points,
    entity_mask,
    pull_back_points,
    split_cells,
)


class Constant(dolfinx.fem.Constant):
    """A real constant whose `value` can change without recompiling the forms that hold it.

    Args:
        domain: The mesh, or its UFL domain.
        c: The value: a number, or an array.
    """

    def __init__(self, domain: AnyMesh | ufl.Mesh, c: npt.ArrayLike) -> None:
        if np.iscomplexobj(c):
            raise UnsupportedError("complex constants are not supported")
        super().__init__(domain, np.array(c, float))


class Function(FieldCoefficient, Counterpart):
    """A finite element function.

    Args:
        V: The function's space.
        x: A vector to share, instead of a new one of zeros.
        name: The function's name in output files.
        dtype: Must be `numpy.float64`.
    """

    def __init__(
        self,
        V: FunctionSpace,
        x: la.Vector | None = None,
        name: str | None = None,
        dtype: npt.DTypeLike | None = None,
    ) -> None:
        if not isinstance(V, FunctionSpace):
            raise InputError("a Function needs a space from basix_pyramid.fem.functionspace")
        check_dtype(dtype if x is None else x.array.dtype)
        if x is None and V.component():
            raise InputError("a Function needs a whole space: collapse this component first")
        if x is not None and x.array.size != vector_size(V):
            raise InputError("the vector does not have the size of the space")
        self._V = V
        self._x = la.vector(*layout_of(V)) if x is None else x
        super().__init__(StoredField(V, self._x))
        self.name = "f" if name is None else name

    def __str__(self) -> str:
        return self.name

    @property
    def function_space(self) -> FunctionSpace:
        """The space."""
        return self._V

    @property
    def x(self) -> la.Vector:
        """The DOFs, as one of DOLFINx's vectors."""
        return self._x

    @property
    def dtype(self) -> np.dtype[np.float64]:
        """The type of the DOFs."""
        return np.dtype(np.float64)

    def copy(self) -> Function:
        """Return a function with the same space and name, and a vector of its own."""
        x = la.vector(*layout_of(self._V))
        x.array[:] = self._x.array
        return Function(self._V, x, self.name)

    def sub(self, i: int) -> Function:
        """Return a view of one component.

        Args:
            i: The number of the component.
        """
        return Function(self._V.sub(i), self._x, f"{self.name}_{i}")

    def split(self) -> tuple[Function, ...]:
        """Return views of all components."""
        return tuple(self.sub(i) for i in range(self._V.num_sub_spaces))

    def collapse(self) -> Function:
        """Return a copy of a component, in a space of its own."""
        V, (indices,) = self._V.collapse()
        u = Function(V, name=self.name)
        u.x.array[:] = self._x.array[indices]
        return u

    def interpolate(
        self, u0: Source, cells0: npt.ArrayLike | None = None, cells1: npt.ArrayLike | None = None
    ) -> None:
        """Set the DOFs from another function.

        As in DOLFINx, this does not communicate, and a callable is called once on each rank. From
        another mesh it is collective. Points that lie just outside that mesh, as on a curved
        boundary, get the values at its boundary, with a warning.

        Args:
            u0: A `Function`, an `Expression` or a UFL expression, on any mesh. Or a callable that
                takes points of shape (3, n) and returns values of shape (components, n). Or the
                address of a C function, as in DOLFINx. Any other number is a constant.
            cells0: The cells of this function's mesh to interpolate in. By default, all. A
                callable gets their points cell by cell, in this order.
            cells1: If given, must equal `cells0`.

        Raises:
            InputError: If the values have another shape, or points are far outside the other mesh.
        """
        mesh = mesh_of(self._V)
        if cells1 is not None and not np.array_equal(np.asarray(cells0), np.asarray(cells1)):
            raise UnsupportedError("cells1 is not supported: give the cells to fill as cells0")
        cells = np.arange(local_size(mesh.topology.index_map(3)))
        if cells0 is not None:
            entity_mask(mesh.topology, 3, cells0)  # This checks them.
            cells = np.asarray(cells0, int).ravel()
        split = list(split_cells(mesh, cells))
        # Into a copy, since the source may read this very function.
        target = self._x.array.copy()
        interpolate(self._V, u0, [patch for patch, _ in split], target, [rows for _, rows in split])
        self._x.array[:] = target

    def transfer(self, msh1: AnyMesh) -> Function:
        """Return this function on the mesh that comes from refining or grading its own. Collective.

        It is interpolated in the same element, cell by cell from each parent. So a polynomial of
        the space stays exact, and a discontinuous function keeps its jumps. On the mesh
        from `make_periodic` it is discontinuous, since it may differ between opposite walls.

        Args:
            msh1: The new mesh.
        """
        element = self._V.element
        if as_mesh(msh1).topology.is_periodic > mesh_of(self._V).topology.is_periodic:
            element = discontinuous(element)
        u = Function(functionspace(msh1, element), name=self.name)
        transfer(field_of(self), u.function_space, u.x.array)
        u.x.scatter_forward()
        return u

    def eval(
        self,
        x: npt.ArrayLike,
        cells: npt.ArrayLike,
        u: Floats | None = None,
        tol: float = 1e-6,
        maxit: int = 15,
    ) -> Floats:
        """Evaluate at points whose cells are known. `fem.evaluate` finds the cells too.

        Args:
            x: The points, with shape (points, 3).
            cells: The cell of each point. A point with a negative cell is skipped, and gives zero.
            u: An array to write the result into.
            tol: How far outside its cell a point may be, relative to the size of the cell.
            maxit: Has no effect.

        Returns:
            The values, with shape (points, components), or (components,) for a single point.

        Raises:
            InputError: If a point is outside its cell.
        """
        mesh = mesh_of(self._V)
        points = as_points(x)
        owners = np.asarray(cells, np.int32).ravel()
        if len(owners) != len(points):
            raise InputError(f"there are {len(points)} points but {len(owners)} cells")
        X, miss = pull_back_points(mesh, points, owners)
        if (astray := (miss > tol) & (owners >= 0)).any():
            first = astray.argmax()
            raise InputError(
                f"the point {format_point(points[first])} is outside cell {owners[first]}"
            )
        values = values_in_cells(Evaluator(self), mesh, owners, X)
        if u is not None:
            u[...] = values.reshape(u.shape)
        return values[0] if len(points) == 1 else values


def frozen[T](expression: T) -> T:
    """Return an expression with copies of its functions and constants, as they are now."""
    if not isinstance(expression, Expr):
        return expression
    copies: dict[Expr, Expr] = {u: u.copy() for u in leaves(expression, Function)}
    for constant in leaves(expression, dolfinx.fem.Constant):
        copies[constant] = Constant(constant.ufl_domain(), constant.value)
    if expression in copies or not copies:  # UFL takes milliseconds to start a replacement.
        return copies.get(expression, expression)
    return ufl.replace(expression, copies)
