"""Matrices from the DOFs of one space to those of another: grad, curl and interpolation."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import la
from petsc4py import PETSc

from basix_pyramid._arrays import chunks
from basix_pyramid._backend import cpp
from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements import tabulate
from basix_pyramid.elements._internal import EXTERIOR, derivative_of
from basix_pyramid.fem._functions.interpolate import Interpolator
from basix_pyramid.fem._spaces.dofmap import block_transformations, patch_codes, unroll
from basix_pyramid.fem._spaces.element import count_indices
from basix_pyramid.fem._spaces.space import (
    FunctionSpace,
    element_of,
    layout_of,
    mesh_of,
    numbering_of,
)
from basix_pyramid.fem._spaces.transformations import Way
from basix_pyramid.mesh._internal import Patch, Sample, Tables, blocks_of

#: An entry this much smaller than the largest of its cell is a rounding error.
_ZERO = 1e-12
#: The most numbers that are worked on at once.
_BUDGET = 1 << 20

#: Gives the matrix of each cell of a patch, from the local DOFs of one space to the other's global.
type _CellMatrices = Callable[[Patch], Floats]


def discrete_gradient(space0: FunctionSpace, space1: FunctionSpace) -> la.MatrixCSR:
    """Return the matrix that interpolates the gradient of a scalar into `"N1curl"`. Collective.

    That is exact if the second space has at least the degree of the first. As in DOLFINx, the rows
    of ghosts are set too, so do not call `scatter_reverse`.

    Args:
        space0: A continuous space of scalars.
        space1: A space of `"N1curl"` on the same mesh.
    """
    return gradient_map(space0, space1).to_csr(ghosts=True)


def discrete_curl(V0: FunctionSpace, V1: FunctionSpace) -> la.MatrixCSR:
    """Return the matrix that interpolates the curl of `"N1curl"` into `"RT"`. Collective.

    What `discrete_gradient` says holds here too.

    Args:
        V0: A space of `"N1curl"`.
        V1: A space of `"RT"` on the same mesh.
    """
    return curl_map(V0, V1).to_csr(ghosts=True)


def interpolation_matrix(space0: FunctionSpace, space1: FunctionSpace) -> la.MatrixCSR:
    """Return the matrix that interpolates from one space into another on its mesh. Collective.

    The owned rows are complete, and those of ghosts are empty.

    Args:
        space0: The space to interpolate from.
        space1: The space to interpolate into.
    """
    return interpolation_map(space0, space1).to_csr(ghosts=False)


class LinearMap(NamedTuple):
    """A map between two spaces, in which the DOFs of each entity come from one cell at it.

    Attributes:
        source: The space of the columns.
        target: The space of the rows.
        on_block: Takes a patch of a block, and returns what computes that block's matrices.
    """

    source: FunctionSpace
    target: FunctionSpace
    on_block: Callable[[Patch], _CellMatrices]

    def to_csr(self, ghosts: bool) -> la.MatrixCSR:
        """Return one of DOLFINx's matrices, with or without the rows of ghosts."""

        def create(pattern: cpp.Handle) -> la.MatrixCSR:
            pattern.finalize()
            return la.matrix_csr(pattern)

        return self.fill(create, ghosts)

    def fill(
        self, create: Callable[[cpp.Handle], la.MatrixCSR | PETSc.Mat], ghosts: bool
    ) -> la.MatrixCSR | PETSc.Mat:
        """Create a matrix from its sparsity pattern, and add the entries."""
        pieces = list(self._pieces(ghosts))
        comm = mesh_of(self.target).comm
        pattern = cpp.sparsity_pattern(comm, layout_of(self.target), layout_of(self.source))
        for rows, columns, _ in pieces:
            cpp.add_to_pattern(pattern, rows, columns)
        A = create(pattern)
        for rows, columns, values in pieces:
            indices = unroll(rows, self.target.dofmap.bs), unroll(columns, self.source.dofmap.bs)
            cpp.add_tensors(A, *indices, values)
        return A

    def _pieces(self, ghosts: bool) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield for some entities their DOFs, the DOFs that those depend on, and the entries."""
        source, target = self.source, self.target
        setters = numbering_of(target).setters(ghosts)
        for block, sets in zip(blocks_of(mesh_of(target)), setters, strict=True):
            cells = Patch(block, np.flatnonzero(sets.any(axis=1)))
            if not cells.size:
                continue
            matrices = self.on_block(cells)
            element = element_of(target).on(block.cell)
            cost = 3 * len(element.points) * count_indices(source.element.parts, block.cell)
            for patch in map(cells.part, chunks(cells.size, cost, _BUDGET)):
                A = np.ascontiguousarray(matrices(patch))
                codes = patch_codes([source.dofmap], patch)
                block_transformations(source.dofmap, block, Way.TESTED).apply(codes, A, axis=2)
                A[np.abs(A) < _ZERO * np.abs(A).max(axis=(1, 2), keepdims=True)] = 0
                rows, columns = (numbering_of(V).dofs(patch) for V in (target, source))
                A = A.reshape(patch.size, element.dim, target.dofmap.bs, columns.shape[1], -1)
                for local in (own for row in element.entity_dofs for own in row if own):
                    chosen = np.flatnonzero(sets[patch.cells, local[0]])
                    values = A[chosen, local[0] : local[-1] + 1]
                    if (used := values.any(axis=(0, 1, 2, 4))).any():
                        yield (
                            rows[chosen][:, local],
                            columns[chosen][:, used],
                            values[:, :, :, used],
                        )


def gradient_map(V0: FunctionSpace, V1: FunctionSpace) -> LinearMap:
    """Return the map of `discrete_gradient`."""
    _check_spaces("discrete_gradient", V0, V1)
    if V0.value_shape or element_of(V1).family != "N1curl":
        raise InputError(_wrong_spaces("discrete_gradient", "scalars to N1curl", V0, V1))
    return _derivative_map(V0, V1)


def curl_map(V0: FunctionSpace, V1: FunctionSpace) -> LinearMap:
    """Return the map of `discrete_curl`."""
    _check_spaces("discrete_curl", V0, V1)
    if (element_of(V0).family, element_of(V1).family) != ("N1curl", "RT"):
        raise InputError(_wrong_spaces("discrete_curl", "N1curl to RT", V0, V1))
    return _derivative_map(V0, V1)


def interpolation_map(V0: FunctionSpace, V1: FunctionSpace) -> LinearMap:
    """Return the map of `interpolation_matrix`."""
    _check_spaces("interpolation_matrix", V0, V1)
    if V0.value_size != V1.value_size:
        raise InputError(
            f"cannot interpolate values of shape {V0.value_shape} into {V1.value_shape}"
        )
    return LinearMap(V0, V1, functools.partial(_interpolation_matrices, V0, V1))


def _check_spaces(name: str, *spaces: FunctionSpace) -> None:
    if not all(isinstance(V, FunctionSpace) for V in spaces):
        raise InputError(f"{name} takes two spaces from basix_pyramid.fem.functionspace")
    if any(V.component() or V.element.is_mixed for V in spaces):
        raise InputError(f"{name} needs whole spaces that are not mixed: use V.sub(i).collapse()")
    if mesh_of(spaces[0]).topology is not mesh_of(spaces[1]).topology:
        raise InputError(f"{name} needs two spaces on the same mesh")


def _wrong_spaces(name: str, wanted: str, *spaces: FunctionSpace) -> str:
    first, second = (f"{V.element} with values of shape {V.value_shape}" for V in spaces)
    return f"{name} goes from {wanted}, not from {first} to {second}"


def _derivative_map(V0: FunctionSpace, V1: FunctionSpace) -> LinearMap:
    if element_of(V0).discontinuous and not element_of(V1).discontinuous:
        raise InputError(f"the derivatives of {V0.element} jump, so they are not in {V1.element}")
    return LinearMap(V0, V1, functools.partial(_derivative_matrices, V0, V1))


def _derivative_matrices(V0: FunctionSpace, V1: FunctionSpace, cells: Patch) -> _CellMatrices:
    """The derivatives commute with the maps to a cell, so all cells have one local matrix."""
    local = _derivative(*(element_of(V).on(cells.block.cell) for V in (V0, V1)))

    def matrices(patch: Patch) -> Floats:
        A = np.tile(local, (patch.size, 1, 1))
        block_transformations(V1.dofmap, patch.block, Way.TO_GLOBAL).apply(
            patch_codes([V1.dofmap], patch), A
        )
        return A

    return matrices


def _derivative(source: FiniteElement, target: FiniteElement) -> Floats:
    """Interpolate the gradient of each scalar basis function, or the curl of each vector."""
    # (derivatives, entries, points, functions)
    table = tabulate(source, 1, target.points).transpose(0, 3, 1, 2)
    if source.value_size == 1:
        values = table[1:]
    else:
        values = np.array([derivative_of(source, table, EXTERIOR, i) for i in range(3)])
    return target.interpolation_matrix @ values.reshape(-1, source.dim)


def _interpolation_matrices(V0: FunctionSpace, V1: FunctionSpace, cells: Patch) -> _CellMatrices:
    source = element_of(V0)
    basis = source.on(cells.block.cell)
    interpolator = Interpolator(V1, 0, cells)
    tables: Tables = {}

    def matrices(patch: Patch) -> Floats:
        sample = Sample(patch, interpolator.X, tables=tables)
        values = np.zeros((V0.value_size, basis.dim, source.block_size, *sample.shape))
        for component, (_, row, entry) in zip(values, source.storage, strict=True):
            component[:, row] = sample.table(basis, (), entry)[:, None]
        if source.is_piola:
            values = sample.push_forward(source.pullback, values)
        dofs = interpolator.dofs(sample, values.reshape(len(values), -1, *sample.shape))
        # From (components of V1, columns, cells, functions) to (cells, rows, columns).
        return dofs.transpose(2, 3, 0, 1).reshape(patch.size, -1, dofs.shape[1])

    return matrices
