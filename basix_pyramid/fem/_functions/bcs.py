"""Dirichlet conditions."""

from collections.abc import Iterable, Sequence

import dolfinx
import numpy as np
import numpy.typing as npt

from basix_pyramid._backend.counterparts import Counterpart
from basix_pyramid._errors import InputError
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._functions.function import Constant, Function
from basix_pyramid.fem._functions.interpolate import interpolate
from basix_pyramid.fem._spaces.dofmap import all_indices, patch_indices, unroll
from basix_pyramid.fem._spaces.element import stored_components
from basix_pyramid.fem._spaces.locate_dofs import check_alike
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of, parts_of, vector_size
from basix_pyramid.mesh._internal import Patch, blocks_of


class DirichletBC(Counterpart):
    """Values for some DOFs. Make one with `dirichletbc`.

    Attributes:
        g: The function or the constant that the values are read from, each time they are used.
        function_space: The space, or the component, that they apply to.
    """

    def __init__(self, g: Function | Constant, V: FunctionSpace, dofs: Ints, source: Ints) -> None:
        order = np.argsort(dofs)
        self.g = g
        self.function_space = V
        self._dofs = dofs[order].astype(np.int32)
        self._source = source[order]
        if not (isinstance(g, Function) or V.element.has_piola):
            # A DOF that is a moment is a multiple of the constant.
            ones = [part.numbering.one.repeat(len(part.components)) for part in parts_of(V)]
            self._factors = np.concatenate(ones)[_positions(V, self._dofs, "this space")]

    def dof_indices(self) -> tuple[Ints, int]:
        """Return the indices of the DOFs in a vector, and how many of them this rank owns."""
        dofmap = self.function_space.dofmap
        return self._dofs, int(
            (self._dofs < dofmap.index_map.size_local * dofmap.index_map_bs).sum()
        )

    def set(self, x: Floats, x0: Floats | None = None, alpha: float = 1) -> None:
        """Set x = alpha (g - x0) at the DOFs. The array may leave out the ghosts.

        Args:
            x: The array of a vector.
            x0: The array to subtract from g, or None for zero.
            alpha: The factor.
        """
        count = np.searchsorted(self._dofs, len(x))
        dofs = self._dofs[:count]
        source = self._source[:count]
        if isinstance(self.g, Function):
            values = self.g.x.array[source]
        elif self.function_space.element.has_piola:
            values = self._interpolant()[dofs]
        else:
            values = self.g.value.ravel()[source] * self._factors[:count]
        x[dofs] = alpha * (values if x0 is None else values - x0[dofs])

    def _interpolant(self) -> Floats:
        """Interpolate the constant at the DOFs, which then depend on where the nodes are now."""
        V = self.function_space
        values = np.zeros(vector_size(V))
        if self.g.value.any():
            fixed = fixed_mask(V, [self])
            cells = [Patch.whole(block) for block in blocks_of(mesh_of(V))]
            near = [p.part(fixed[patch_indices(V.dofmap, p)].any(axis=1)) for p in cells]
            interpolate(V, self.g.value.tolist(), near, values)
        return values


type Conditions = Sequence[DirichletBC]


def dirichletbc(
    value: Function | Constant | npt.ArrayLike, dofs: npt.ArrayLike, V: FunctionSpace | None = None
) -> DirichletBC:
    """Create a Dirichlet condition. Not collective.

    Args:
        value: A `Function`, a `Constant`, or a number or an array of the shape of the values.
        dofs: The result of `locate_dofs_topological` or `locate_dofs_geometrical`. Of a pair of
            arrays, the first has the indices to set, and the second those to read in the function.
        V: The space or the component. It may be left out if it is the space of `value`.

    Returns:
        The condition.

    Raises:
        InputError: If the value, the DOFs and the space do not fit each other.

    Example:
        >>> from mpi4py import MPI
        >>> from basix_pyramid import fem, mesh
        >>> cube = mesh.create_hybrid_cube(MPI.COMM_WORLD, 2)
        >>> V = fem.functionspace(cube.mesh, ("tensor", 2))
        >>> dofs = fem.locate_dofs_topological(V, 2, cube.facet_tags.find(1))
        >>> bc = fem.dirichletbc(20.0, dofs, V)
    """
    if isinstance(value, dolfinx.fem.Function):
        raise InputError("the value must be a basix_pyramid.fem.Function, not one of DOLFINx")
    if V is None and isinstance(value, Function):
        V = value.function_space
    if not isinstance(V, FunctionSpace):
        raise InputError("a constant value needs its space, from basix_pyramid.fem.functionspace")
    if not isinstance(value, Function | dolfinx.fem.Constant):
        value = Constant(V.mesh, value)
    if value.ufl_shape != V.value_shape:
        raise InputError(f"the value has shape {value.ufl_shape}, and the space {V.value_shape}")

    located = np.asarray(dofs)
    is_pair = located.ndim == 2 and len(located) == 2
    if (located.size and located.dtype.kind not in "iu") or not (located.ndim == 1 or is_pair):
        raise InputError("the DOFs must be an array of integers, or a pair of such arrays")
    located = located.astype(np.int32)
    indices = located[0] if is_pair else unroll(located, V.dofmap.bs)
    positions = _positions(V, indices, "this space or component")
    if not isinstance(value, Function):
        return DirichletBC(value, V, indices, _components(V)[positions])
    W = value.function_space
    if is_pair:
        _positions(W, located[1], "the space of the value")
        return DirichletBC(value, V, indices, located[1])
    check_alike(V, W)
    return DirichletBC(value, V, indices, all_indices(W.dofmap)[positions])


def _positions(V: FunctionSpace, indices: Ints, name: str) -> Ints:
    """Return where some indices in a vector are among `all_indices`."""
    own = all_indices(V.dofmap)
    positions = np.full(vector_size(V) + 1, -1, np.int32)
    positions[own] = np.arange(len(own))
    found = positions[indices.clip(-1, vector_size(V))]
    if (found < 0).any():
        raise InputError(f"the DOFs were not located in {name}")
    return found


def _components(V: FunctionSpace) -> Ints:
    """Return which component of the values each of `all_indices` is."""
    return np.concatenate(
        [
            np.tile(stored_components(V.element, k)[: len(part.components)], part.numbering.size)
            for k, part in enumerate(parts_of(V))
        ]
    )


def bcs_by_block(
    spaces: Iterable[FunctionSpace | None], bcs: Iterable[DirichletBC]
) -> list[list[DirichletBC]]:
    """Return, for each space, the conditions on it or on its components. None has none.

    Not collective.

    Args:
        spaces: The space of each block, or None.
        bcs: The Dirichlet conditions.

    Returns:
        A list of conditions for each.
    """
    conditions = list(bcs)
    return [[bc for bc in conditions if V and V.contains(_space_of(bc))] for V in spaces]


def fixed_mask(V: FunctionSpace, bcs: Iterable[DirichletBC] | None) -> Bools:
    """Return, for each index in V's vectors, whether one of the conditions sets it."""
    fixed = np.zeros(vector_size(V), bool)
    for bc in bcs_by_block([V], bcs or ())[0]:
        fixed[bc._dofs] = True
    return fixed


def fixed_dofs(V: FunctionSpace, bcs: Iterable[DirichletBC] | None) -> Ints:
    """Return the indices in V's vectors that the conditions set."""
    return np.flatnonzero(fixed_mask(V, bcs)).astype(np.int32)


def check_conditions(spaces: Sequence[FunctionSpace], bcs: Iterable[DirichletBC]) -> None:
    """Refuse a condition that would have no effect."""
    for bc in bcs:
        if not any(V.contains(_space_of(bc)) for V in spaces):
            raise InputError("a boundary condition is on a space that is not one of the unknowns'")


def _space_of(bc: DirichletBC) -> FunctionSpace:
    if not isinstance(bc, DirichletBC):
        raise InputError("a boundary condition must come from basix_pyramid.fem.dirichletbc")
    return bc.function_space
