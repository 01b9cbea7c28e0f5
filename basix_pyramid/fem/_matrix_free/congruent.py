"""Congruent cells, as structured meshes have: one dense matrix serves each class of them."""

import itertools
from typing import NamedTuple

import numpy as np

from basix_pyramid._arrays import fingerprints
from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._matrix_free.sweep import BATCH, batched
from basix_pyramid.fem._matrix_free.terms import Term

#: Cells are congruent if their G agree to this relative tolerance.
_TOLERANCE = 1e-12
#: A smaller class would leave too many of the kernel's lanes idle.
_SMALLEST = 2 * BATCH
#: One batch in so many shows whether there are any classes.
_SAMPLE = 16


class Classes(NamedTuple):
    """Batches of congruent cells, with the class of each batch and the matrix of each class."""

    cells: Ints
    classes: Ints
    matrices: Floats


def split(term: Term) -> list[Term | Classes]:
    """Take out of a term the classes on which a dense matrix is faster than the factors."""
    n = term.size
    plain = term.components == 1 and all(c.is_constant and c.is_symmetric for c in term.couplings)
    if not plain or n * n > term.factors.cost or not _may_have_classes(term):
        return [term]
    cells = term.cells[term.cells >= 0]
    if (keys := _keys(term, slice(None))) is None:
        return [term]
    _, first, inverse, counts = np.unique(keys, True, True, True)
    if not len(common := np.flatnonzero(counts >= _SMALLEST)):
        return [term]
    members = cells[np.argsort(inverse, kind="stable")]
    ends = counts.cumsum()
    batches = [batched(members[ends[c] - counts[c] : ends[c]]) for c in common]
    table = np.vstack(batches)
    classes = np.repeat(np.arange(len(common)), list(map(len, batches)))
    entries = term.subset(first[common]).entries(*np.indices((n, n)).reshape(2, -1))
    matrices = np.vstack([values for _, values in entries]).reshape(-1, n, n)
    shared = Classes(table, classes, matrices)
    others = np.flatnonzero(counts[inverse] < _SMALLEST)
    return [shared, term.subset(others)] if len(others) else [shared]


def _may_have_classes(term: Term) -> bool:
    step = _SAMPLE if len(term.cells) > _SAMPLE**2 else 1
    keys = _keys(term, slice(None, None, step))
    return (
        keys is not None and int(np.unique(keys, return_counts=True)[1].max()) * step >= _SMALLEST
    )


def _keys(term: Term, batches: slice) -> Ints | None:
    """Return a key for each cell's G, from features that make the tolerance a relative one.

    There is none if a zero on the diagonal leaves an entry with nothing to be relative to.
    """
    count = np.count_nonzero(term.cells[batches] >= 0)
    keys: Ints = np.zeros(count, np.uint64)
    for coupling in term.couplings:
        # From (batches, entries, BATCH) to (entries, cells).
        G = coupling.G[batches, 0].transpose(1, 0, 2).reshape(coupling.G.shape[2], -1)[:, :count]
        diagonal = G[np.diag(coupling.slots)]
        roots = np.sqrt(np.abs(diagonal))
        if len(roots) > 1 and not roots.all():
            return None
        cosines = [
            G[coupling.slots[a, b]] / roots[a] / roots[b]
            for a, b in itertools.combinations(range(len(roots)), 2)
        ]
        logarithms = np.log(np.abs(diagonal) + np.finfo(float).tiny)
        for feature in (*np.sign(diagonal), *logarithms, *cosines):
            rounded = np.rint(feature / _TOLERANCE) + 0.0  # The sum turns -0 into 0.
            keys = fingerprints(keys + rounded.view(np.uint64))
    return keys
