"""The terms of −div(k grad u) + c u, and of Robin and contact conditions.

They are those that `BilinearIntegrand` makes of the UFL form. But UFL takes longer to lower that
form than a small problem takes to solve, and does not know that an affine cell has one metric.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats
from basix_pyramid.elements._internal import midpoint
from basix_pyramid.fem._matrix_free.coefficients import Datum, TensorDatum
from basix_pyramid.fem._matrix_free.metrics import batch_room, measure
from basix_pyramid.fem._matrix_free.sum_factorisation import (
    VALUE,
    Needs,
    cell_factors,
    factors_at,
    jump_factors,
)
from basix_pyramid.fem._matrix_free.sweep import Dofs, batched
from basix_pyramid.fem._matrix_free.terms import Coupling, Term, batch_samples, pack
from basix_pyramid.fem._quadrature.degree import operator_degree
from basix_pyramid.fem._quadrature.rules import patch_rule
from basix_pyramid.fem._spaces.broken import Jumps
from basix_pyramid.fem._spaces.space import FunctionSpace, numbering_of
from basix_pyramid.mesh._internal import Patch

#: Where each entry of the metric is among the six that are stored.
_SLOTS = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
_GRADIENT = ((0, 0), (0, 1), (0, 2))


def _mass(G: Floats) -> Coupling:
    return Coupling(((0, VALUE),), np.zeros((1, 1), int), G)


def _values(datum: Datum, patch: Patch, X: Floats, affine: bool) -> Floats:
    """Return the values of a coefficient, as something that broadcasts to an entry of G."""
    if datum.number is not None:
        return np.full((1, 1, 1, 1), datum.number)
    X = X[:1] if datum.cellwise_constant else X
    values = batch_room(patch, len(X), 1)
    for run, sample in batch_samples(patch, X, affine):
        pack([datum(sample)], values[run])
    return values


def _stiffness(
    patch: Patch, X: Floats, affine: bool, k: Datum | TensorDatum
) -> tuple[Coupling, Floats]:
    """Return the coupling of the gradients, and |det J|."""
    if isinstance(k, TensorDatum):
        constant = affine and k.cellwise_constant
        metric = batch_room(patch, 1 if constant else len(X), 6)
        for run, sample in batch_samples(patch, X[:1] if k.cellwise_constant else X, affine):
            pack(k(sample), metric[run])
        return Coupling(_GRADIENT, _SLOTS, metric), measure(patch, X, constant, metric, has_k=True)
    metric = batch_room(patch, 1 if affine else len(X), 6)
    volumes = measure(patch, X, affine, metric)
    scale = _values(k, patch, X, affine)
    if affine and scale.shape[1] > 1:
        return Coupling(_GRADIENT, _SLOTS, metric, scale), volumes
    if k.number != 1:
        metric *= scale
    return Coupling(_GRADIENT, _SLOTS, metric), volumes


def cell_term(
    V: FunctionSpace,
    patch: Patch,
    affine: bool,
    k: Datum | TensorDatum,
    c: Datum | None,
    degree: int,
) -> Term:
    """Return the term ∫ k grad u · grad v + c u v on some cells, with the rule of a degree."""
    cell = patch.block.cell
    constant = affine and k.cellwise_constant and (c is None or c.cellwise_constant)
    X = midpoint(cell) if constant else patch_rule(patch, degree)[0]
    stiffness, volumes = _stiffness(patch, X, affine, k)
    couplings = [stiffness]
    if c is not None:
        couplings.append(_mass(_values(c, patch, X, affine) * volumes))
    needs = Needs(gradients=True, values=c is not None, points=not constant)
    factors = cell_factors(V.element.on(cell), degree, needs)
    return Term(V, patch.block, batched(patch.cells), factors, couplings)


def facet_term(V: FunctionSpace, patch: Patch, alpha: Datum) -> Term:
    """Return the term ∫ α u v on some facets."""
    X, weights = patch_rule(patch, operator_degree(V.element.degree, patch.block), alpha.pole_order)
    G = batch_room(patch, len(X), 1)
    for run, sample in batch_samples(patch, X, False):
        pack([np.broadcast_to(alpha(sample) * sample.scale, sample.shape)], G[run])
    needs = Needs(gradients=False, values=True, points=True)
    factors = factors_at(V.element.on(patch.block.cell), X, weights, needs)
    return Term(V, patch.block, batched(patch.cells), factors, [_mass(G)])


def jump_term(V: FunctionSpace, jumps: Jumps, H: Datum) -> Term:
    """Return the term ∫ H [u] [v] on some facets."""
    block, _, facet = jumps.patch
    term = facet_term(V, jumps.patch, H)
    if (term.couplings[0].G < 0).any():
        raise InputError("the conductance of a contact must not be negative")
    factors = jump_factors(term.factors, (*V.element.on(block.cell).entity_closure_dofs[2][facet],))
    return dataclasses.replace(term, factors=factors, dofs=Dofs(jumps.dofs, jumps.signs))


def add_load(
    b: Floats, V: FunctionSpace, patch: Patch, affine: bool, f: Datum, F: Sequence[Datum] = ()
) -> None:
    """Add ∫ f v + F · grad v over some cells or facets to a local vector."""
    degree = operator_degree(V.element.degree, patch.block, affine)
    X, weights = patch_rule(patch, degree, max(datum.pole_order for datum in (f, *F)))
    element = V.element.on(patch.block.cell)
    if f.number == 0 and not F:
        return
    volumes = measure(patch, X, affine)[:, :, 0] if patch.facet is None else None
    for run, sample in batch_samples(patch, X, affine):
        if volumes is None:
            scale = sample.scale
        else:
            # From (batches, points, BATCH) to (cells, points), without the padding.
            scale = volumes[run].transpose(0, 2, 1).reshape(-1, volumes.shape[1])[: sample.shape[0]]
        table = (sample.table(element) * weights).T
        values = f(sample) * scale
        local = values @ table if values.shape[1] == len(X) else values * table.sum(axis=0)
        if F:
            C, det = sample.cofactors
            vector = [component(sample) * np.sign(det) * weights for component in F]
            for j in range(3):
                pulled = sum(C[i, j] * vector[i] for i in range(3))
                local += pulled @ sample.table(element, (j,)).T
        numbering_of(V).add(sample.patch, local, b)
