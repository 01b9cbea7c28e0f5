"""The tensors of interior facets, from an integrand's terms.

FFCx cannot compile `dS` between two cell types. Each cell has its own view of a facet, and so its
own table of the basis, which suits the loops of `facets.c` and not BLAS.
"""

import functools
import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid._errors import UnsupportedError
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._assembly.integrand import Integrand
from basix_pyramid.fem._assembly.tensors import TensorIntegral, runs_of
from basix_pyramid.fem._compiler.field import FieldCoefficient, FieldDofs, field_of
from basix_pyramid.fem._compiler.quantities import PER_ENTITY
from basix_pyramid.fem._compiler.terminals import leaves
from basix_pyramid.fem._interior_facets.halo_dofs import pair_dofs
from basix_pyramid.fem._interior_facets.pairs import FacetPairs, halo_of
from basix_pyramid.fem._interior_facets.sample import InteriorFacetSample, of_all_cells
from basix_pyramid.fem._interior_facets.tables import by_apexes
from basix_pyramid.fem._interior_facets.terms import FacetTerms, integrate_terms, tabulate_terms
from basix_pyramid.fem._quadrature.rules import CONTINUOUS
from basix_pyramid.fem._spaces.dofmap import (
    needs_transformations,
    patch_codes,
    patch_indices,
    unroll,
)
from basix_pyramid.fem._spaces.element import count_indices
from basix_pyramid.fem._spaces.space import FunctionSpace
from basix_pyramid.mesh._internal import CellData, Patch


class FacetTensors(TensorIntegral[FacetPairs]):
    """An integrand of dS. Where cells are borrowed, assembly is collective."""

    def __init__(self, spaces: list[FunctionSpace], integrand: Integrand) -> None:
        if integrand.metadata.get("quadrature_rule", "default") != "default":
            raise UnsupportedError("a quadrature_rule in dS is not supported: give a degree")
        super().__init__(spaces, integrand)
        self._halo = halo_of(self.mesh)
        self._needed = [_affine_cells, *_cell_data(self.integrand.expression)]
        self._layouts: dict[Hashable, FacetTerms] = {}
        self._groups: list[tuple[FacetPairs, tuple[int, ...]]] = []
        for pairs in integrand.region:
            self._groups += by_apexes(pairs) if integrand.pole_order > CONTINUOUS else [(pairs, ())]

    def indices(self, V: FunctionSpace, run: FacetPairs) -> Ints:
        return unroll(pair_dofs(V, run), V.dofmap.bs)

    def add_vectors(self, b: Floats, vectors: Iterator[tuple[FacetPairs, Floats]]) -> None:
        """Add the facets' vectors. What belongs to a borrowed cell goes to its owner."""
        dofmap = self.spaces[0].dofmap
        parts = self.spaces[0].element.parts
        widths = [count_indices(parts, cell) for cell in self.mesh.topology.cell_types]
        owed = [np.zeros(shape) for shape in zip(self._halo.sizes, widths, strict=True)]
        for pairs, both in vectors:
            halves = np.hsplit(both, [widths[pairs.plus.patch.block.index]])
            for (patch, _, is_borrowed), values in zip(pairs.sides, halves, strict=True):
                if is_borrowed:
                    owed[patch.block.index][patch.cells] = values
                else:
                    np.add.at(b, patch_indices(dofmap, patch).ravel(), values.ravel())
        for patch, values in self._halo.give_back(self.mesh, owed):
            np.add.at(b, patch_indices(dofmap, patch).ravel(), values.ravel())

    def tensors(
        self, data: Sequence[CellData] = (), only_nonzero: bool = False
    ) -> Iterator[tuple[FacetPairs, Floats, list[np.ndarray]]]:
        """Do so with the plus cell's DOFs first."""
        dofmaps = [V.dofmap for V in self.spaces]
        codes = functools.partial(patch_codes, dofmaps)
        is_transformed = any(map(needs_transformations, dofmaps))
        fetched = self._halo.fetch(
            self.mesh, [*self._needed, *([codes] if is_transformed else []), *data]
        )
        kept = functools.cache(of_all_cells)  # So it looks for moved nodes only once.
        for pairs, apexes in self._groups:
            affine = bool(pairs.rows(_affine_cells, fetched).all())
            blocks = tuple(side.patch.block for side in pairs.sides)
            rule = self.integrand.rule(blocks, pairs.shape, affine, apexes)
            terms = self.integrand.terms(affine)
            if (key := (blocks, rule, affine)) not in self._layouts:
                cells = [block.cell for block in blocks]
                self._layouts[key] = tabulate_terms(self.spaces, terms.products, cells, rule)
            layout = self._layouts[key]
            if only_nonzero:
                pairs = pairs.part(pairs.rows(data[0], fetched).any(axis=1))
            for run in runs_of(pairs, math.prod(layout.shape), len(layout.weights)):
                sides = [InteriorFacetSample(s, rule, affine, fetched, kept) for s in run.sides]
                tensors = integrate_terms(layout, run, sides[0].scale, terms.factors(sides))
                if is_transformed:
                    coded = [(side.patch.block, side.rows(codes, fetched)) for side in run.sides]
                    self.transform(tensors, coded)
                yield run, tensors, [run.rows(datum, fetched) for datum in data]


def _cell_data(expression: Expr) -> list[CellData]:
    """Return what an expression reads of cells, in one order on all ranks, as UFL's is not."""
    data: list[CellData] = [Patch.nodes]
    for u in sorted(leaves(expression, FieldCoefficient), key=ufl.Coefficient.count):
        data += [FieldDofs(field_of(u), part) for part in range(len(u.ufl_element().parts))]
    used = {type(quantity) for quantity in leaves(expression, classes.GeometricCellQuantity)}
    return data + [size for quantity, size in PER_ENTITY.items() if quantity in used]


def _affine_cells(patch: Patch) -> Bools:
    return patch.block.affine_mask().take(patch.cells)
