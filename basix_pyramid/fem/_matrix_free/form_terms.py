"""From an integrand of a form to the terms of the sweep.

The factors of its `Terms`, times the volume element, are the entries of G.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from basix_pyramid._arrays import components, rows_by_value
from basix_pyramid._errors import UnsupportedError
from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._assembly.integrand import Integrand
from basix_pyramid.fem._compiler.leaf import Leaf
from basix_pyramid.fem._compiler.operations import Values
from basix_pyramid.fem._matrix_free.sum_factorisation import VALUE, Needs, cell_factors, factors_at
from basix_pyramid.fem._matrix_free.sweep import BATCH, MOST_COUPLED, aligned, batched
from basix_pyramid.fem._matrix_free.terms import Coupling, Term, batch_samples, pack
from basix_pyramid.fem._quadrature.rules import QuadratureRule
from basix_pyramid.fem._spaces.space import FunctionSpace, element_of
from basix_pyramid.mesh._internal import Patch, Sample

#: A component of an argument and one of its derivatives: a row of B.
type _Row = tuple[int, int]
#: Two entries of G that differ by less than this share of their diagonal entries are stored as one.
_SYMMETRY_TOLERANCE = 1e-13


class _Pattern(NamedTuple):
    """The rows of a coupling, and the factors of each of its entries that is not zero."""

    rows: tuple[_Row, ...]
    factors: dict[tuple[int, int], list[int]]


class _Unsymmetric(Exception):
    """Two entries of G that were taken to be equal are not."""


class BilinearIntegrand:
    """An integrand with a test and a trial function in one space, whose data are read at each use.

    Raises:
        UnsupportedError: If it has a second derivative of either.
    """

    def __init__(self, integrand: Integrand) -> None:
        self.integrand = integrand
        products, self._factors, _ = integrand.terms(affine=False)
        self._patterns = _patterns([(_row(test), _row(trial)) for test, trial in products])

    def terms(self, V: FunctionSpace, patch: Patch, rule: QuadratureRule) -> list[Term]:
        """Return the terms on some cells or facets, in V at any degree."""
        if not self._patterns:
            return []
        return [self._term(V, part, affine, rule) for part, affine in patch.by_affinity()]

    def _term(self, V: FunctionSpace, patch: Patch, affine: bool, rule: QuadratureRule) -> Term:
        X, weights = rule.on(patch)
        probe = self._factors([Sample(patch.part(slice(1)), X, affine=affine)])
        uniform = affine and (weights > 0).all()
        # What does not vary over a cell comes without an axis for the points.
        constant = [
            bool(uniform) and all(np.size(probe[k]) == 1 for ks in p.factors.values() for k in ks)
            for p in self._patterns
        ]
        used = [{derivative == VALUE for _, derivative in p.rows} for p in self._patterns]
        needs = Needs(
            gradients=any(False in kinds for kinds in used),
            values=any(True in kinds for kinds in used),
            points=not all(constant) or any(len(kinds) > 1 for kinds in used),
        )
        element = element_of(V).on(patch.block.cell)
        if patch.facet is None and rule.scheme == "own":
            factors = cell_factors(element, rule.degree, needs)
        else:
            factors = factors_at(element, X, weights, needs)
        if all(constant):
            X, weights = X[:1], weights[:1]
        try:
            couplings = self._couplings(patch, affine, X, weights, constant, symmetric=True)
        except _Unsymmetric:
            couplings = self._couplings(patch, affine, X, weights, constant, symmetric=False)
        return Term(V, patch.block, batched(patch.cells), factors, couplings)

    def _couplings(
        self,
        patch: Patch,
        affine: bool,
        X: Floats,
        weights: Floats,
        constant: list[bool],
        symmetric: bool,
    ) -> list[Coupling]:
        batches = -(-patch.size // BATCH)
        couplings = []
        for pattern, is_constant in zip(self._patterns, constant, strict=True):
            slots = _slots(pattern, symmetric)
            G = aligned((batches, 1 if is_constant else len(X), slots.max() + 1, BATCH), float)
            couplings.append(Coupling(pattern.rows, slots, G))
        for run, sample in batch_samples(patch, X, affine):
            values = self._factors([sample])
            scale = sample.scale if (weights > 0).all() else sample.scale * np.sign(weights)
            for pattern, coupling in zip(self._patterns, couplings, strict=True):
                entries = _stored(pattern, coupling.slots, values)
                shape = (sample.shape[0], coupling.G.shape[1])
                pack((np.broadcast_to(e * scale, shape) for e in entries), coupling.G[run])
        return couplings

    def least_bytes(self, patch: Patch, rule: QuadratureRule) -> int:
        """Return the memory that G takes on some cells, at the least."""
        X, _ = rule.on(patch)
        entries = sum(int(_slots(pattern, True).max()) + 1 for pattern in self._patterns)
        size = 0
        for part, affine in patch.by_affinity():
            probe = self._factors([Sample(part.part(slice(1)), X, affine=affine)])
            size += 8 * entries * part.size * max(map(np.size, probe), default=0)
        return size


def _row(leaf: Leaf) -> _Row:
    if len(leaf.axes) > 1:
        raise UnsupportedError(
            "mat_type matfree takes no second derivative of a test or trial function"
        )
    return leaf.storage.row, leaf.axes[0] if leaf.axes else VALUE


def _patterns(products: list[tuple[_Row, _Row]]) -> list[_Pattern]:
    """Find the diagonal blocks of G, given the two rows of each factor."""
    if not products:
        return []
    rows = sorted({row for pair in products for row in pair})
    pairs = np.array([[rows.index(row) for row in pair] for pair in products])
    labels = components(len(rows), *pairs.T)
    patterns = []
    for _, members in rows_by_value(labels):
        if len(members) > MOST_COUPLED:
            raise UnsupportedError("mat_type matfree cannot couple so many components")
        own = tuple(rows[k] for k in members)
        factors: dict[tuple[int, int], list[int]] = {}
        for k, (test, trial) in enumerate(products):
            if test in own:
                factors.setdefault((own.index(test), own.index(trial)), []).append(k)
        patterns.append(_Pattern(own, factors))
    return patterns


def _slots(pattern: _Pattern, symmetric: bool) -> Ints:
    """Give each entry a place to be stored in. All that are zero share one."""
    n = len(pattern.rows)
    places: dict[tuple[int, int] | None, int] = {}
    slots = np.empty((n, n), np.int32)
    for i, j in itertools.product(range(n), repeat=2):
        key = (min(i, j), max(i, j)) if symmetric else (i, j)
        is_zero = key not in pattern.factors and not (symmetric and key[::-1] in pattern.factors)
        slots[i, j] = places.setdefault(None if is_zero else key, len(places))
    return slots


def _stored(pattern: _Pattern, slots: Ints, values: list[Values]) -> list[Values]:
    """Return the entry of each slot, and check that those which share a slot agree."""
    zero = np.float64(0)
    entries = {
        key: functools.reduce(np.add, (values[k] for k in ks))
        for key, ks in pattern.factors.items()
    }
    stored: dict[int, Values] = {}
    for (i, j), slot in np.ndenumerate(slots):
        entry = entries.get((i, j), zero)
        first = stored.setdefault(int(slot), entry)
        if first is not entry:
            size = np.sqrt(np.abs(entries.get((i, i), zero) * entries.get((j, j), zero)))
            if (np.abs(first - entry) > _SYMMETRY_TOLERANCE * (size + np.abs(entry))).any():
                raise _Unsymmetric
    return list(stored.values())
