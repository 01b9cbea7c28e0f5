"""A field on the cells of a refined mesh, each of which evaluates its parent's."""

import numpy as np
import ufl
from basix.finite_element import FiniteElement

from basix_pyramid._arrays import chunks
from basix_pyramid._types import Floats
from basix_pyramid.elements import tabulate
from basix_pyramid.fem._compiler.field import Field
from basix_pyramid.fem._functions.interpolate import Interpolator
from basix_pyramid.fem._spaces.element import Element
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of
from basix_pyramid.mesh._internal import (
    Patch,
    Sample,
    blocks_of,
    children_of,
    coordinate_element,
    of_parents,
)

#: A child is its parent's map after its own, unless it misses a point by this share of the parent.
_EXACT = 1e-13


def transfer(field: Field, V: FunctionSpace, target: Floats) -> None:
    """Write a field's DOFs in the same space on a refinement of its mesh. Collective."""
    coarse, fine = mesh_of(field.V), mesh_of(V)
    children = children_of(coarse.topology, fine)
    for parent in blocks_of(coarse):
        owned = Patch(parent, np.arange(parent.num_owned))
        numbers = parent.numbers[owned.cells]
        for block, own in zip(blocks_of(fine), children, strict=True):
            patch = Patch(block, np.flatnonzero(own.labels == parent.index))
            wanted = own.parents[patch.cells]
            nodes = of_parents(coarse, numbers, owned.nodes(), wanted)
            for part, element in enumerate(field.V.element.parts):
                table = field.gather(owned, part).transpose(1, 0, 2)
                dofs = of_parents(coarse, numbers, table, wanted)
                interpolator = Interpolator(V, part, patch)
                blend = coordinate_element(block.cell, 1).tabulate(0, interpolator.X)[0, :, :, 0]
                scalar = element.on(parent.cell)
                for run in chunks(
                    patch.size, len(blend) * (scalar.dim + parent.element.dim), 1 << 19
                ):
                    sample = Sample(patch.part(run), interpolator.X)
                    X, J = _in_parents(
                        parent.element, nodes[run], blend @ own.X[sample.patch.cells], sample
                    )
                    basis = scalar.tabulate(0, X.reshape(-1, 3)).reshape(
                        *X.shape[:2], scalar.dim, -1
                    )
                    values = np.einsum("ckn,cpne->kecp", dofs[run], basis)
                    interpolator.write_part(sample, _physical(element, values, J), target)


def _in_parents(
    element: FiniteElement, nodes: Floats, X: Floats, sample: Sample
) -> tuple[Floats, Floats]:
    """Return where a sample's points lie in the parents, from a guess, and the Jacobians there.

    The guess is right, unless a parent that is not affine has been divided into tetrahedra.
    """
    offsets = nodes - nodes[:, :1]
    targets = sample.x.transpose(1, 2, 0) - nodes[:, :1]
    noise = _EXACT * np.abs(nodes).max(axis=(1, 2))[:, None]
    for _ in range(8):
        table = tabulate(element, 1, X.reshape(-1, 3)).reshape(4, *X.shape[:2], -1)
        image, *columns = table @ offsets
        J = np.stack(columns, axis=3)
        if not (astray := np.abs(targets - image).max(axis=2) > noise).any():
            break
        X[astray] += np.linalg.solve(J[astray], (targets - image)[astray, :, None])[:, :, 0]
    return X, J


def _physical(element: Element, values: Floats, J: Floats) -> Floats:
    """Take (components, entries, cells, points) on the parents to (components, cells, points)."""
    if not element.is_piola:
        return values[:, 0]
    is_covariant = element.pullback == ufl.covariant_piola
    matrices = (
        np.linalg.inv(J).swapaxes(2, 3) if is_covariant else J / np.linalg.det(J)[..., None, None]
    )
    return np.einsum("cpij,jcp->icp", matrices, values[0])
