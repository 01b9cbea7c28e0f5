"""Relaxation at a contact that conducts far better than the cells beside it.

Its term fills the diagonal, so that Jacobi's method cannot move both sides together. The sum of the
basis functions of both sides does not feel that term, and gets a step of its own.
"""

import numpy as np
import numpy.typing as npt

from basix_pyramid._arrays import components
from basix_pyramid._backend.index_maps import global_indices
from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._matrix_free.discretisation import Discretisation
from basix_pyramid.fem._matrix_free.products import AnyVector
from basix_pyramid.fem._multigrid.smoothers.chebyshev import Relaxation
from basix_pyramid.fem._spaces.broken import BrokenNumbering
from basix_pyramid.fem._spaces.space import numbering_of


def with_stiff_contacts(
    operator: Discretisation, rest: Relaxation | None, dtype: npt.DTypeLike, factor: float
) -> Relaxation | None:
    """Add those steps to a relaxation, or to Jacobi's method, if there are any. Collective."""
    if not isinstance(numbering_of(operator.V), BrokenNumbering):
        return rest
    numbers, sums, weights = _sums(operator)
    if not len(weights):
        return rest
    members = numbers - operator.V.dofmap.index_map.local_range[0]
    is_owned = (members >= 0) & (members < operator.owned)
    members, sums = members[is_owned], sums[is_owned]
    inverse = (~operator.fixed / (factor * operator.diagonal))[: operator.owned].astype(dtype)

    def relax(vector: AnyVector) -> None:
        r = vector.array
        steps = (
            operator.comm.allreduce(np.bincount(sums, r[members], len(weights))) * weights / factor
        )
        if rest:
            rest(vector)
        else:
            r[: len(inverse)] *= inverse
        r[members] += steps[sums]

    return relax


def _sums(operator: Discretisation) -> tuple[Ints, Ints, Floats]:
    """Return the global DOFs that are in a sum, the sum of each, and one over each sum's energy."""
    numbers = global_indices(operator.V.dofmap.index_map)
    diagonal = np.where(operator.fixed, np.inf, operator.diagonal)
    rows = [np.zeros((5, 0))]
    for term in operator.terms:
        i = np.arange(term.size // 2)
        for patch, values in term.entries(i, i) if term.dofs else ():
            a, b = (own.ravel() for own in np.hsplit(operator.indices(patch, term.dofs), 2))
            rows.append(
                np.array([numbers[a], numbers[b], diagonal[a], diagonal[b], values.ravel()])[
                    :, a != b
                ]
            )
    table = np.hstack(operator.comm.allreduce(rows))
    dofs, first, ends = np.unique(table[:2].ravel(), True, True)
    diagonal = table[2:4].ravel()[first]
    low, high = np.sort(ends.reshape(2, -1), axis=0)
    keys, pairs = np.unique(low * len(dofs) + high, return_inverse=True)
    (low, high), ties = np.divmod(keys, len(dofs)), np.bincount(pairs, table[4])
    of_cells = diagonal - np.bincount(np.append(low, high), np.tile(ties, 2), len(dofs))
    is_stiff = ties > np.maximum(of_cells[low], of_cells[high])
    labels = components(len(dofs), low[is_stiff], high[is_stiff])
    inner = np.bincount(labels[low], ties * (labels[low] == labels[high]), len(dofs))
    energies = np.bincount(labels, diagonal, len(dofs)) - 2 * inner
    members = np.union1d(low[is_stiff], high[is_stiff])
    leaders, sums = np.unique(labels[members], return_inverse=True)
    return dofs[members].astype(np.int64), sums, 1 / energies[leaders]
