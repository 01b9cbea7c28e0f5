"""Function spaces."""

import dataclasses
import weakref
from collections.abc import Sequence

import numpy as np
import ufl
from basix import CellType

from basix_pyramid._backend.counterparts import Counterpart
from basix_pyramid._backend.index_maps import Layout, local_size
from basix_pyramid._backend.parallel import warn
from basix_pyramid._errors import InputError, MeshError, UnsupportedError
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import ENRICHED
from basix_pyramid.fem._spaces.broken import BrokenNumbering, break_along
from basix_pyramid.fem._spaces.dofmap import (
    DofMap,
    Part,
    all_indices,
    new_dofmap,
    parts_in,
    whole_part,
)
from basix_pyramid.fem._spaces.element import AnyElement, Element
from basix_pyramid.fem._spaces.element_names import ElementLike, as_element
from basix_pyramid.fem._spaces.memory_estimates import check_room_for_space
from basix_pyramid.fem._spaces.numbering import Numbering, dof_points, number_by_entity, number_dofs
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import (
    AnyMesh,
    as_mesh,
    count_distorted,
    count_moves,
    count_tangled,
)

#: What each family loses on hexahedra, prisms and pyramids that are not affine.
_LOSSES = {
    "serendipity": "the serendipity family loses its order of convergence on them, unlike the "
    "tensor family",
    "N1curl": "N1curl loses an order of convergence in its curl on them",
    "RT": "RT loses an order of convergence on them, and its divergence two, so choose a degree "
    "to spare",
}
#: The spaces whose loss of order has been warned of.
_warned: weakref.WeakSet[Numbering] = weakref.WeakSet()


class FunctionSpace(ufl.FunctionSpace, Counterpart):
    """A finite element space on a hybrid mesh. Make one with `functionspace`.

    Attributes:
        mesh: The mesh, as it was given.
        element: The element.
        dofmap: The DOFs.
    """

    def __init__(
        self,
        mesh: AnyMesh,
        element: AnyElement,
        dofmap: DofMap,
        component: tuple[FunctionSpace, int] | None = None,
    ) -> None:
        super().__init__(mesh.ufl_domain(), element)
        self.mesh = mesh
        self._mesh = as_mesh(mesh)
        self.element = element
        self.dofmap = dofmap
        self._component = component

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FunctionSpace) and self.contains(other) and other.contains(self)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((id(self._whole), *self.component()))

    def ufl_function_space(self) -> FunctionSpace:
        """Return the space itself."""
        return self

    @property
    def num_sub_spaces(self) -> int:
        """The number of elements that are mixed, or else of components, or 0 for a scalar space."""
        return self.element.num_sub_elements

    def sub(self, i: int) -> FunctionSpace:
        """Return a view of one element of a mixed space, or of one component.

        Those of a matrix are counted row by row: in its lower triangle, if it is symmetric.

        Args:
            i: The number of the element, or of the component.

        Raises:
            InputError: If there is none with that number.
        """
        if not 0 <= i < self.num_sub_spaces:
            raise InputError(f"the space has {self.num_sub_spaces} components, so no component {i}")
        elements = self.element.sub_elements
        element = elements[i]
        if self.element.is_mixed:
            first = sum(len(earlier.parts) for earlier in elements[:i])
            parts = parts_of(self)[first : first + len(element.parts)]
        else:
            parts = (dataclasses.replace(part_of(self), element=element.parts[0], components=(i,)),)
        dofmap = DofMap(self._mesh, layout_of(self), parts, blocked=False)
        return FunctionSpace(self.mesh, element, dofmap, (self, i))

    def component(self) -> list[int]:
        """Return the arguments of `sub` that lead here from the whole space."""
        return [*self._component[0].component(), self._component[1]] if self._component else []

    def contains(self, V: FunctionSpace) -> bool:
        """Return whether V is this very space, or a subspace of it.

        Args:
            V: Another space.
        """
        path = self.component()
        return V._whole is self._whole and V.component()[: len(path)] == path

    def clone(self) -> FunctionSpace:
        """Return a twin that boundary conditions on this space do not apply to."""
        return _space(self.mesh, self.element, parts_of(self))

    def collapse(self) -> tuple[FunctionSpace, list[Ints]]:
        """Return a subspace as a space of its own, and the indices of its DOFs in the whole.

        DOLFINx gives a list with an array for each cell type. Here the list has one array for all.

        Raises:
            InputError: If this is no subspace.
        """
        if not self._component:
            raise InputError("only a component of a space can be collapsed")
        V = self.clone()
        indices = np.empty(vector_size(V), np.int32)
        indices[all_indices(V.dofmap)] = all_indices(self.dofmap)
        return V, [indices]

    def tabulate_dof_coordinates(self) -> Floats:
        """Return the point of each DOF, with shape (DOFs, 3). The DOFs must be point values.

        Raises:
            UnsupportedError: If some DOFs are moments.
        """
        part = part_of(self)
        if not all(element.interpolation_is_identity for element in part.numbering.elements):
            raise UnsupportedError(
                f"tabulate_dof_coordinates: some DOFs of {self.element} are moments, not points"
            )
        return dof_points(self._mesh, part.numbering)[0]

    @property
    def _whole(self) -> FunctionSpace:
        return self._component[0]._whole if self._component else self


def functionspace(
    mesh: AnyMesh, element: ElementLike, *, variant: str | None = None
) -> FunctionSpace:
    """Create a finite element space. Collective.

    Args:
        mesh: A hybrid mesh, or a plain DOLFINx mesh.
        element: `(family, degree)` or `(family, degree, shape)`, where the family is `"tensor"`
            (also `"Lagrange"` or `"P"`), `"serendipity"`, `"DG"`, `"N1curl"` or `"RT"`, under any
            of DOLFINx's names. Or such an element on any cell, from `basix_pyramid.ufl.element`,
            `basix.ufl.element` or `V.ufl_element()`. Or `basix.ufl.mixed_element` or
            `blocked_element` of those, or `basix.ufl.quadrature_element` or `real_element`.
        variant: `"gll"`, the default, or `"moments"`. For `"N1curl"` and `"RT"` the default is
            `"enriched"` if some pyramid is not affine.

    Returns:
        The space.

    Raises:
        UnsupportedError: If there is no such element here.

    Warns:
        UserWarning: If `"serendipity"`, `"N1curl"` or `"RT"` would lose order on non-affine cells.

    Example:
        >>> from mpi4py import MPI
        >>> from basix_pyramid import fem, mesh
        >>> cube = mesh.create_hybrid_cube(MPI.COMM_WORLD, 2)
        >>> fem.functionspace(cube.mesh, ("tensor", 2)).dofmap.index_map.size_global
        125
    """
    hybrid = as_mesh(mesh)
    chosen = as_element(element, hybrid.topology.cell_types, variant)
    if chosen.has_piola and count_distorted(hybrid, [CellType.pyramid]):
        chosen = as_element(element, hybrid.topology.cell_types, variant, is_warped=True)
    numberings = {}
    for scalar in dict.fromkeys(part.reshaped(()) for part in chosen.parts):
        check_room_for_space(hybrid, scalar)
        numberings[scalar] = number_dofs(hybrid, scalar)
    V = _space(mesh, chosen, [whole_part(e, numberings[e.reshaped(())]) for e in chosen.parts])
    _warn_of_lost_order(V)
    return V


def _space(mesh: AnyMesh, element: AnyElement, parts: Sequence[Part]) -> FunctionSpace:
    return FunctionSpace(mesh, element, new_dofmap(as_mesh(mesh), parts, element.is_mixed))


def check_moved_cells(V: FunctionSpace) -> None:
    """Refuse cells that a move of the nodes has tangled, and warn of a lost order. Collective."""
    if count_moves(V._mesh):
        if count := count_tangled(V._mesh):
            raise MeshError(f"moving the nodes has flattened or tangled {count} cells")
        _warn_of_lost_order(V)


def _warn_of_lost_order(V: FunctionSpace) -> None:
    at_risk = {
        part.numbering: _LOSSES[part.element.family]
        for part in parts_of(V)
        if part.element.is_piola or (part.element.family in _LOSSES and part.element.degree > 1)
    }
    if not _warned.issuperset(at_risk) and (count := count_distorted(V._mesh)):
        _warned.update(at_risk)
        losses = "; ".join(dict.fromkeys(at_risk.values()))
        is_small = any(
            e.is_piola and e.degree > 1 and e.variant != ENRICHED for e in V.element.parts
        )
        if is_small and count_distorted(V._mesh, [CellType.pyramid]):
            losses += '; on such pyramids it stops converging, unless its variant is "enriched"'
        warn(f"{count} of {sum(V._mesh.cell_counts().values())} cells are not affine: {losses}")


def mesh_of(V: FunctionSpace) -> Mesh:
    """Return the mesh of a space, as a hybrid one even if it was given as DOLFINx's."""
    return V._mesh


def parts_of(V: FunctionSpace) -> tuple[Part, ...]:
    """Return the parts of a space."""
    return parts_in(V.dofmap)


def part_of(V: FunctionSpace) -> Part:
    """Return the one part of a space that is not mixed."""
    if V.element.is_mixed:
        raise UnsupportedError("this is not supported on a mixed space: use V.sub(i).collapse()")
    return parts_of(V)[0]


def element_of(V: FunctionSpace) -> Element:
    """Return the element of a space that is not mixed."""
    return part_of(V).element


def numbering_of(V: FunctionSpace) -> Numbering:
    """Return the DOFs of a space that is not mixed, without regard to its components."""
    return part_of(V).numbering


def layout_of(V: FunctionSpace) -> Layout:
    """Return the parallel layout of a space's vectors."""
    return V.dofmap.index_map, V.dofmap.index_map_bs


def vector_size(V: FunctionSpace) -> int:
    """Return the length of a space's vectors on this rank, ghosts included."""
    return local_size(V.dofmap.index_map) * V.dofmap.index_map_bs


def space_at_degree(V: FunctionSpace, degree: int) -> FunctionSpace:
    """Return a level of multigrid for a continuous space. Collective."""
    element = dataclasses.replace(element_of(V), degree=degree)
    numbering = (
        number_by_entity(V._mesh, element, 0) if degree == 1 else number_dofs(V._mesh, element)
    )
    coarse = _space(V.mesh, element, [whole_part(element, numbering)])
    own = numbering_of(V)
    return broken_space(coarse, own.facets) if isinstance(own, BrokenNumbering) else coarse


def broken_space(V: FunctionSpace, facets: Bools) -> FunctionSpace:
    """Return a space of scalars that may jump across some flagged interior facets. Collective.

    Its element is still V's, so users get its functions in a discontinuous space.
    """
    numbering = break_along(V._mesh, numbering_of(V), facets)
    _warned.add(numbering)
    return _space(V.mesh, V.element, [whole_part(element_of(V), numbering)])


def with_shape(V: FunctionSpace, shape: tuple[int, ...]) -> FunctionSpace:
    """Return a new space with the numbering of V, and values of another shape."""
    element = element_of(V).reshaped(shape)
    return _space(V.mesh, element, [whole_part(element, numbering_of(V))])
