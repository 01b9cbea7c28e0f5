"""The tensors of cells and exterior facets, from an integrand's terms, by BLAS."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._assembly.tensors import TensorIntegral, runs_of
from basix_pyramid.fem._compiler.leaf import Leaf
from basix_pyramid.fem._compiler.program import Product
from basix_pyramid.fem._spaces.dofmap import patch_codes, patch_indices
from basix_pyramid.fem._spaces.element import count_indices
from basix_pyramid.fem._spaces.space import FunctionSpace
from basix_pyramid.mesh._internal import CellData, Patch, Sample, Tables

#: The most numbers that the integrals over the reference cell may take, in one tile.
_MOST_STORED = 1 << 24


class CellTensors(TensorIntegral[Patch]):
    """An integrand of dx or ds."""

    def indices(self, V: FunctionSpace, run: Patch) -> Ints:
        return patch_indices(V.dofmap, run)

    def add_vectors(self, b: Floats, vectors: Iterator[tuple[Patch, Floats]]) -> None:
        for run, values in vectors:
            np.add.at(b, self.indices(self.spaces[0], run).ravel(), values.ravel())

    def tensors(
        self, data: Sequence[CellData] = (), only_nonzero: bool = False
    ) -> Iterator[tuple[Patch, Floats, list[np.ndarray]]]:
        for whole in self.integrand.region:
            chosen = whole.part(data[0](whole).any(axis=1)) if only_nonzero else whole
            for patch, affine in chosen.by_affinity() if chosen.size else ():
                for run, tensors in self._local_tensors(patch, affine):
                    codes = patch_codes([V.dofmap for V in self.spaces], run)
                    self.transform(tensors, [(run.block, codes)])
                    yield run, tensors, [datum(run) for datum in data]

    def _local_tensors(self, patch: Patch, affine: bool) -> Iterator[tuple[Patch, Floats]]:
        terms = self.integrand.terms(affine)
        X, weights = self.integrand.rule_on(patch).on(patch)
        tables: Tables = {}
        tiles = _tiles(terms.products, Sample(patch, X, tables=tables), weights)
        sizes = [count_indices(V.element.parts, patch.block.cell) for V in self.spaces]
        rows, columns = sizes + [1] * (2 - len(sizes))
        for run in runs_of(patch, rows * columns, len(X)):
            sample = Sample(run, X, affine=affine, tables=tables)
            factors = terms.factors([sample])
            tensors = np.zeros((run.size, rows, columns))
            for tile in tiles:
                tile.add(tensors, [factors[k] * sample.scale for k in tile.terms])
            yield run, tensors if len(sizes) == 2 else tensors.reshape(run.size, 1, -1)


class _Tile:
    """The terms between one component of a part of each argument, on one block with one rule.

    Args:
        place: The rows and columns that it has in a tensor.
        terms: For the number of each of its terms, which of the tests and of the trials it has.
        tests: Derivatives of the test functions, times the weights, as (these, functions, points).
        trials: The same of the trial functions, without the weights.
    """

    def __init__(
        self,
        place: Sequence[slice],
        terms: dict[int, tuple[int, int]],
        tests: Floats,
        trials: Floats,
    ) -> None:
        self.terms = terms
        self._place = (slice(None), *place)
        self._tests = tests
        self._trials = trials
        self._integrals: dict[tuple[tuple[int, int], ...], Floats] = {}

    def add(self, tensors: Floats, factors: list[Floats]) -> None:
        """Add the terms, given their factors, which have the shape (cells, 1 or points)."""
        pairs = list(zip(self.terms.values(), factors, strict=True))
        into = tensors[self._place]
        if len(pairs) * into[0].size > _MOST_STORED:
            pairs = [
                (pair, np.broadcast_to(f, (len(f), self._tests.shape[2]))) for pair, f in pairs
            ]
        if constant := [(pair, f[:, 0]) for pair, f in pairs if f.shape[1] == 1]:
            own, values = zip(*constant, strict=True)
            into += (np.transpose(values) @ self._integrated(own)).reshape(into.shape)
        if varying := [(pair, f) for pair, f in pairs if f.shape[1] > 1]:
            into += self._by_quadrature(varying)

    def _integrated(self, pairs: tuple[tuple[int, int], ...]) -> Floats:
        """Return the integral of each product over the reference cell, which all cells share."""
        if pairs not in self._integrals:
            rows = [(self._tests[a] @ self._trials[b].T).ravel() for a, b in pairs]
            self._integrals[pairs] = np.array(rows)
        return self._integrals[pairs]

    def _by_quadrature(self, terms: list[tuple[tuple[int, int], Floats]]) -> Floats:
        """Return B^T (G B) for each cell, where G has a small matrix at each point."""
        pairs, factors = zip(*terms, strict=True)
        (tests, rows), (trials, columns) = (
            np.unique(own, return_inverse=True) for own in zip(*pairs, strict=True)
        )
        cells, points = factors[0].shape
        G = np.zeros((len(trials), points, len(tests), cells))
        for a, b, factor in zip(rows, columns, factors, strict=True):
            G[b, :, a] += factor.T
        # (points, tests × cells, trials) times (points, trials, columns)
        G_by_point = G.reshape(len(trials), points, -1).transpose(1, 2, 0)
        GB = G_by_point @ np.ascontiguousarray(self._trials[trials].transpose(2, 0, 1))
        # (rows, points × tests) times (points × tests, cells × columns)
        B = self._tests[tests].transpose(1, 2, 0).reshape(-1, points * len(tests))
        by_row = (B @ GB.reshape(B.shape[1], -1)).reshape(len(B), cells, -1)
        return by_row.transpose(1, 0, 2)  # (cells, rows, columns)


def _tiles(products: list[Product], sample: Sample, weights: Floats) -> list[_Tile]:
    """Sort terms into tiles. The function 1 stands in for an argument that a form lacks."""
    cell = sample.patch.block.cell
    ones = np.ones((1, len(weights)))
    indices = functools.cache(lambda leaf: leaf.indices(cell) if leaf else range(1))
    by_place: dict[tuple[range, ...], dict[int, list[Leaf | None]]] = {}
    for k, product in enumerate(products):
        both: list[Leaf | None] = [*product, None, None][:2]
        by_place.setdefault(tuple(map(indices, both)), {})[k] = both

    def table(leaf: Leaf | None) -> Floats:
        if leaf is None:
            return ones
        return sample.table(leaf.part.on(cell), leaf.axes, leaf.storage.entry)

    tiles = []
    for place, members in by_place.items():
        tests, trials = (list(dict.fromkeys(own)) for own in zip(*members.values(), strict=True))
        terms = {k: (tests.index(v), trials.index(u)) for k, (v, u) in members.items()}
        tables = np.array([*map(table, tests)]) * weights, np.array([*map(table, trials)])
        tiles.append(_Tile([slice(r.start, r.stop, r.step) for r in place], terms, *tables))
    return tiles
